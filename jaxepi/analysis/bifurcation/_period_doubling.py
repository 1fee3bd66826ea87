"""`period_doubling`: where the cycle of a forced model gives way to one of twice the period."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from ...model import InitialState, Model, Params, by_labels, dynamics_of
from ...runtime import on_host, warn, whole_number
from .._shooting import Segments
from ._arguments import FreeParameter, check_eager, kept_params, ordered_range, positive_number
from ._cycle_result import LimitCycle, no_cycle
from ._forced import ForcedModel, changes_in_time

# A step is halved until the cycle is found again, within this share of each state's size. A larger move may be a jump
# to another cycle.
_LARGEST_MOVE = 0.5
_MOST_HALVINGS = 12
# Of the range. The multipliers are no more accurate than this.
_XTOL = 1e-10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PeriodDoubling:
    """The point at which a Floquet multiplier of a forced cycle passes through -1.

    Attributes:
        parameter: The name of the parameter that was varied.
        value: Its value there.
        params: The whole parameter set there.
        cycle: The cycle there.
        ok: False if no such point was found. `value` is then NaN.
    """

    parameter: str
    value: float
    params: dict[str, Any]
    cycle: LimitCycle
    ok: bool

    def __repr__(self) -> str:
        if not self.ok:
            return "PeriodDoubling(none found)"
        return f"PeriodDoubling({self.parameter}={self.value:.7g}, from period {self.cycle.period:.7g})"


def period_doubling(
    model: Model,
    params: Params | Callable[[float], Params],
    parameter: str,
    bounds: tuple[float, float],
    guess: InitialState,
    *,
    period: float,
    samples: int = 21,
) -> PeriodDoubling:
    """The least value of `parameter` at which the period of a forced model's cycle doubles, or halves.

    The cycle is found at the lower of `bounds`, as by `limit_cycle`, and followed upwards until a Floquet multiplier
    passes through -1. That is where yearly epidemics give way to epidemics every other year.

    >>> import jax.numpy as jnp
    >>> def measles(amplitude):
    ...     beta = lambda t: 1250 * (1 + amplitude * jnp.cos(2 * jnp.pi * t))
    ...     return {"beta1": 0, "beta2": beta, "epsilon": 365 / 8, "r": 365 / 5, "mu": 1 / 50}
    >>> guess = {"S": 0.06, "E": 4e-4, "I": 3e-4, "R": 0.94}
    >>> found = period_doubling(je.models.seir_latent, measles, "amplitude", (0, 0.2), guess, period=1)
    >>> print(f"{found.value:.3f}")
    0.045

    Args:
        model: A model without events.
        params: One set of parameters, which may leave `parameter` out. Or a function from the value of `parameter` to
            such a set, for a value that a function of `t` reads.
        parameter: The name of a parameter or of one element, such as "beta[2]". If `params` is a function, any name.
        bounds: The range (low, high).
        guess: A state at t = 0 near the cycle at the lower bound. It also gives the totals of a closed population.
        period: The exact period of the cycle to follow: that of the forcing, or a multiple of it.
        samples: At how many evenly spaced values, at least, to look at the multipliers. One that passes -1 and returns
            between two of them is missed.

    Returns:
        The value and the cycle there. If there is none, or the cycle is lost first, the call warns and it is not `ok`.
    """
    check_eager("period_doubling", params, bounds, guess, period)
    if guess is None:
        raise TypeError("guess is None. Give a state near the cycle, such as the endemic state without forcing.")
    period = positive_number(period, "period")
    if not callable(params):
        params, guess, _ = by_labels(dynamics_of(model, params), params, guess, "guess")
    params_at, (low, high) = _varied(model, params, parameter, bounds)
    longest_step = (high - low) / (whole_number(samples, "samples", 2) - 1)
    if not changes_in_time(dynamics_of(model, params_at(low)), params_at(low)):
        raise ValueError(
            "period_doubling is for forced models, but this one does not read t, and no parameter is a function of t. "
            "For a model that oscillates by itself, look at the multipliers of limit_cycle."
        )
    with on_host((params, guess)):
        first = ForcedModel(model, params_at(low), guess, period, "period_doubling")

        def forced_at(value: float) -> ForcedModel:
            return ForcedModel(model, params_at(value), guess, period, "period_doubling")

        try:
            found = _follow(forced_at, low, high, longest_step)
        except _NotFound as reason:
            warn(f"No period doubling was found, so the result is NaN and not ok. {reason.describe(parameter)}")
            return PeriodDoubling(parameter, math.nan, {}, no_cycle(first.states, first.states.size), False)
        cycle = found.forced.cycle_of(found.orbit)
    return PeriodDoubling(parameter, found.value, kept_params(params_at(found.value)), cycle, True)


def _varied(
    model: Model, params: Params | Callable[[float], Params], label: str, bounds: tuple[float, float]
) -> tuple[Callable[[float], Params], np.ndarray]:
    """The parameter set as a function of the value, and the checked range."""
    if callable(params):
        return params, ordered_range(bounds, f"The range of {label!r}")
    dynamics = dynamics_of(model, params)
    free = FreeParameter.of(dynamics, params, label)
    if callable(params.get(free.name)):
        raise ValueError(
            f"params[{free.name!r}] changes in time, so it is not one number to vary. Give params as a function from "
            "the number to the whole parameter set."
        )
    return lambda value: free.set_to(np.asarray(value), params), free.checked_range(dynamics, bounds)


class _NotFound(Exception):
    """Its arguments are a message, with a place for the parameter and its value, and that value."""

    def describe(self, parameter: str) -> str:
        message, value = self.args
        return message.format(f"{parameter} = {value:.6g}")


class _Sample(NamedTuple):
    """The cycle at one value of the parameter."""

    value: float
    forced: ForcedModel
    orbit: Segments

    @property
    def test(self) -> float:
        """det(M + I) for the monodromy matrix M, which changes sign where a multiplier passes through -1."""
        multipliers = self.forced.multipliers(self.orbit)
        return float(np.prod((multipliers + 1) / (abs(multipliers) + 1)).real)


def _follow(forced_at: Callable[[float], ForcedModel], low: float, high: float, longest_step: float) -> _Sample:
    """Natural-parameter continuation until the test function changes sign, and then Brent's method."""
    forced = forced_at(low)
    orbit = forced.search()
    if orbit is None:
        raise _NotFound("There is no cycle of this period near the guess at {}. Try limit_cycle there first.", low)
    here = _Sample(low, forced, orbit)
    step = longest_step
    while here.value < high:
        following = _neighbour(forced_at, here, min(here.value + step, high))
        if following is None:
            step /= 2
            if step < longest_step / 2**_MOST_HALVINGS:
                raise _NotFound(
                    "The cycle could not be followed beyond {}, where it may fold back, or its infection die out.",
                    here.value,
                )
            continue
        # The lower bound may be without forcing, which has any period.
        if here.value == low:
            following.forced.check_period(following.orbit.starts)
        if here.test * following.test <= 0:
            return _locate(forced_at, here, following, _XTOL * (high - low))
        here = following
        step = min(2 * step, longest_step)
    raise _NotFound("The cycle was followed to {}, and no multiplier passed -1. Widen bounds, or raise samples.", high)


def _neighbour(forced_at: Callable[[float], ForcedModel], known: _Sample, value: float) -> _Sample | None:
    forced = forced_at(value)
    orbit = forced.shoot(known.orbit.starts)
    if orbit is None:
        return None
    sizes = np.maximum(abs(orbit.starts), abs(known.orbit.starts)).max(axis=0)
    is_near = (abs(orbit.starts - known.orbit.starts) <= _LARGEST_MOVE * sizes).all()
    return _Sample(value, forced, orbit) if is_near else None


def _locate(forced_at: Callable[[float], ForcedModel], before: _Sample, after: _Sample, xtol: float) -> _Sample:
    known = {before.value: before, after.value: after}

    def sample_at(value: float) -> _Sample:
        if value not in known:
            nearest = min(known.values(), key=lambda sample: abs(sample.value - value))
            found = _neighbour(forced_at, nearest, value)
            if found is None:
                raise _NotFound("A multiplier passes -1 near {}, but the cycle was lost there. Raise samples.", value)
            known[value] = found
        return known[value]

    return sample_at(brentq(lambda value: sample_at(value).test, before.value, after.value, xtol=xtol))
