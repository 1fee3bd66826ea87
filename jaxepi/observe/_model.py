"""The observation model: from a trajectory to what is expected of every row of every series."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..model import Dynamics, InitialState, Members, Params, Schedule, as_floats, bind
from ..runtime import detach_unless, is_traced
from ._clock import Start, after, are_dates, as_times, is_date
from ._families import NoiseFamily, Spread
from ._periods import Periods
from ._series import SeriesModel, Trajectory


class Expected(NamedTuple):
    """An entry for each series. An axis has length 1 where the value is the same all along it.

    A spread is a pytree of arrays (member, time). A least-squares spread is None until it is `completed`.
    """

    means: list[Float[Any, "member time"]]
    spreads: list[Spread]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class StartTime:
    """The time of the initial state: a number, or the name of a parameter."""

    number: Float[Any, ""]
    name: str | None = dataclasses.field(metadata={"static": True})

    def value(self, params: Params) -> Float[Array, " member"]:
        if self.name is None:
            return self.number.reshape(1)
        if getattr(params[self.name], "ndim", None) != 1:
            raise ValueError(f"{self.name!r} serves as the start time, so it must be a constant number.")
        return params[self.name]


def clock_of(periods: Sequence[Periods], t0: Start) -> tuple[np.datetime64 | None, StartTime]:
    """The date at which the model's clock reads 0, if the data have dates, and the start on that clock."""
    dated = [own for own in periods if are_dates(own.ends)]
    if dated and len(dated) < len(periods):
        raise ValueError("Some of observed have dates and some have numbers as times. Use one kind for all.")
    if is_date(t0):
        if not dated:
            raise ValueError(f"t0 is the date {t0}, but the data's times are numbers. Give t0 as a number.")
        return as_times([t0], "t0")[0], StartTime(as_floats(0, "t0"), None)
    origin = min((after(own.ends, -(1 if own.lengths is None else own.lengths)).min() for own in dated), default=None)
    if isinstance(t0, str):
        return origin, StartTime(None, t0)
    number = as_floats(0 if t0 is None else t0, "t0")
    if number.ndim or not (is_traced(number) or np.isfinite(number)):
        raise ValueError(f"t0 is {t0}. Give one number or date, or the name of a parameter, which may be an array.")
    return origin, StartTime(number, None)


# Dataclasses, since Equinox modules here and in its parts took a third of the time of an eager `loglik`.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ObservationModel:
    """A pytree, so that other data of the same shape compile nothing. `Observations` makes it.

    It says which trajectory it needs, and does not care what made it: the `saved` states and flows side by side at the
    times `ts`. A flow is its total since the time before, or since `t0`. Until `t0` the initial state holds.

    Attributes:
        dynamics: The model of the epidemic.
        ts: The times of the trajectory's outputs.
        t0: The start.
        series: How each series follows from the outputs.
        schedules: Those given as a scale or a spread, which are bound as parameters under names of their own.
        saved: The states and flows that are output, states first.
    """

    dynamics: Dynamics
    ts: Float[Any, " output"]
    t0: StartTime
    series: tuple[SeriesModel, ...]
    schedules: dict[str, Any]
    saved: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @property
    def noises(self) -> tuple[NoiseFamily, ...]:
        return tuple(one.reporting.noise for one in self.series)

    @property
    def positive_names(self) -> list[str]:
        """The parameters that serve as a scale, a spread or a weekday's ratio."""
        names = [setting.name for one in self.series for setting in one.reporting.settings]
        names += [name for one in self.series if one.reporting.weekdays for name in one.reporting.weekdays.reads]
        return [name for name in names if name and name not in self.schedules]

    @property
    def reads(self) -> list[str]:
        """The parameters that it needs beside the model's."""
        names = [self.t0.name, *(name for one in self.series for name in one.reporting.reads)]
        names += [name for schedule in self.schedules.values() for name in getattr(schedule, "names", ())]
        return [name for name in dict.fromkeys(names) if name and name not in self.schedules]

    @property
    def varies_by_region(self) -> bool:
        """Whether `expected` needs each member's region."""
        return any(setting.varies_by_region for one in self.series for setting in one.reporting.settings)

    def bind(self, params: Params, y0: InitialState, also_read: Collection[str] = (), **options: Any) -> Members:
        """As the model's `bind`, to which `options` go, with all that the observations read."""
        also_read = [*self.reads, *also_read, *self.schedules]
        members = bind(self.dynamics, {**params, **self.schedules}, y0, also_read=also_read, **options)
        bound = members.params | members.extras
        for name in self.positive_names:
            if isinstance(value := bound[name], np.ndarray) and (value <= 0).any():
                raise ValueError(f"params[{name!r}] is {value.min():g}, but a scale or a spread must be positive.")
        for name in (*self.positive_names, *self.schedules):
            if isinstance(value := getattr(bound[name], "values", None), np.ndarray) and (value < 0).any():
                raise ValueError(f"The schedule {name!r} reaches {value.min():g}, but must not be negative.")
        return members

    def expected(
        self, ys: Float[Array, "member output column"], members: Members, region: Int[Array, " member"] | None = None
    ) -> Expected:
        """From each member's trajectory. One that is NaN has failed, and its means are NaN too."""
        assert region is not None or not self.varies_by_region
        return _expected(self.series, Trajectory(self.ts, ys, self.dynamics.states.size), self.read(members), region)

    def read(self, members: Members) -> dict[str, Any]:
        """The parameters that the series read."""
        params = members.params | members.extras
        return {name: params[name] for one in self.series for name in one.reporting.reads}


@jax.jit
def _expected(
    series: tuple[SeriesModel, ...], trajectory: Trajectory, params: Params, region: Array | None
) -> Expected:
    has_failed = jnp.isnan(trajectory.ys[:, 0, 0])
    trajectory = dataclasses.replace(trajectory, ys=jnp.where(has_failed[:, None, None], 1, trajectory.ys))
    params = {name: _detached(~has_failed, value) for name, value in params.items()}
    each = [one.expected(trajectory, params, region) for one in series]
    # NaN is put back last, so that a failed member's derivatives are zero in whatever it shares with others.
    return Expected([jnp.where(has_failed[:, None], jnp.nan, mean) for mean, _ in each], [spread for _, spread in each])


def _detached(keep: Array, value: PyTree) -> PyTree:
    if isinstance(value, Schedule):
        # Shared times stay shared, so that the rows are looked up in them once and not for each member.
        return type(value)(value.times, detach_unless(keep, value.values))
    return detach_unless(keep, value)
