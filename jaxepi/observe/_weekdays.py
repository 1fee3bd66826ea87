"""The weekly rhythm of reporting: a factor for each day of the week, with mean 1."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..model import as_floats
from ..runtime import array_module, is_traced
from ._clock import are_dates, weekday_of
from ._labels import by_weekday

# The bounds of a day's ratio to the reference day. The lower one serves days on which nothing is ever reported.
RATIO_BOUNDS = (1e-4, 100.0)
_DAY_NAMES = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
# The days in order of merit as the reference: reports are most regular in the middle of the week.
_REFERENCE_DAYS = (2, 3, 1, 4, 0, 5, 6)
# From the ratios of totals, Newton's method reaches rounding error in about four steps.
_NEWTON_STEPS = 8


class Weekdays(eqx.Module):
    """Seven factors, Monday first: the `given` ones, times each day's ratio to a reference day.

    Attributes:
        given: The user's own factors, or ones.
        has_data: The days over which the factors have mean 1. The others have the factor 1.
        names: The parameter that is each day's ratio, or None for the reference and for days with no data.
        is_profiled: Whether the factors are left for `with_best_factors` to find.
    """

    given: Float[np.ndarray, " 7"]
    has_data: Bool[np.ndarray, " 7"]
    names: tuple[str | None, ...] = eqx.field(static=True)
    is_profiled: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, weekday: Any, times: np.ndarray, values: Float[Any, "*region time"], prefix: str) -> "Weekdays":
        """From a checked `weekday` that is True or holds the factors."""
        if weekday is not True:
            return cls(weekday, np.ones(7, bool), (None,) * 7)
        days = weekday_of(times)
        rows = np.ones((1, len(times))) if is_traced(values) else values.reshape(-1, len(times))
        has_data = np.bincount(days, ~np.isnan(rows).all(0), 7) > 0
        totals = np.bincount(days, np.nansum(np.abs(rows), 0), 7)
        reference = next(day for day in _REFERENCE_DAYS if totals[day] >= totals.max() / 10)
        labels = _DAY_NAMES if are_dates(times) else range(7)
        names = (f"{prefix}_{labels[day]}" if has_data[day] and day != reference else None for day in range(7))
        return cls(np.ones(7), has_data, tuple(names))

    @property
    def reads(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name)

    def profiled(self) -> "Weekdays":
        return Weekdays(self.given, self.has_data, (None,) * 7, is_profiled=True)

    def factors(self, params: Mapping[str, Any]) -> Float[Any, "*batch 7"]:
        ratios = [params[name] if name else np.ones(()) for name in self.names]
        xp = array_module((self, ratios))
        ratios = xp.stack(xp.broadcast_arrays(*ratios), -1)
        return _with_mean_one(ratios * xp.broadcast_to(self.given, ratios.shape), self.has_data)

    def with_best_factors(
        self, log_density: Callable[[Array], Array], values: Array, mean: Array, days: Array
    ) -> Array:
        """The `mean` of rows on these `days`, times the factors under which `log_density` of it is greatest."""

        def by_day(rows: Array) -> Array:
            return jnp.where(jnp.isnan(values), 0, jnp.abs(rows)) @ jax.nn.one_hot(days, 7, dtype=mean.dtype)

        ratios = jnp.nan_to_num(by_day(values) / by_day(mean), posinf=0)
        largest = ratios.max(-1, keepdims=True)
        start = jax.lax.stop_gradient(jnp.maximum(ratios / jnp.where(largest > 0, largest, 1), RATIO_BOUNDS[0]))
        factors = _best_factors(lambda own: log_density(mean * own[..., days]), start, self.has_data)
        return mean * factors[..., days]


def checked_weekday(weekday: Any) -> Any:
    """False, True, or a copy of seven factors."""
    if weekday is None or isinstance(weekday, bool | np.bool_):
        return bool(weekday)
    factors = as_floats(by_weekday(weekday), "weekday", copy=True)
    if factors.shape != (7,) or not (is_traced(factors) or (factors.min() >= 0 and 0 < factors.sum() < np.inf)):
        raise ValueError(f"weekday is {weekday!r:.60}. Give True, or seven known factors with Monday first.")
    return factors


def _with_mean_one(factors: Float[Any, "*batch 7"], has_data: Bool[Any, " 7"]) -> Float[Any, "*batch 7"]:
    xp = array_module((factors, has_data))
    has_data = xp.broadcast_to(has_data, factors.shape)
    mean = xp.where(has_data, factors, 0).sum(-1, keepdims=True) / xp.maximum(has_data.sum(-1, keepdims=True), 1)
    return xp.where(has_data, factors / mean, 1)


def _best_factors(
    log_density: Callable[[Array], Array], start: Float[Array, "*batch 7"], has_data: Bool[np.ndarray, " 7"]
) -> Float[Array, "*batch 7"]:
    """The factors with mean 1 that maximise `log_density`, which is a sum with a term for each factor.

    It is Newton's method on their logarithms, with a Lagrange multiplier for the mean. Only the last step is
    differentiated, which at the optimum gives the exact derivative.
    """

    def improved(factors: Array) -> Array:
        gradient = jax.grad(lambda logs: log_density(jnp.exp(logs)).sum())
        slope, second = jax.jvp(gradient, (jnp.log(factors),), (jnp.ones_like(factors),))
        own = jnp.where(jnp.broadcast_to(has_data, factors.shape), factors, 0)
        multiplier = slope.sum(-1, keepdims=True) / jnp.maximum(own.sum(-1, keepdims=True), 1)
        curvature = jax.lax.stop_gradient(jnp.maximum(multiplier * own - second, jnp.abs(second) / 10))
        reach = jnp.where(curvature > 0, 1 / jnp.where(curvature > 0, curvature, 1), 0)
        weight = (own * own * reach).sum(-1, keepdims=True)
        multiplier = (own * slope * reach).sum(-1, keepdims=True) / jnp.where(weight > 0, weight, 1)
        return _with_mean_one(factors * jnp.exp(jnp.clip((slope - multiplier * own) * reach, -1, 1)), has_data)

    factors = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, f: improved(f), _with_mean_one(start, has_data))
    return improved(jax.lax.stop_gradient(factors))
