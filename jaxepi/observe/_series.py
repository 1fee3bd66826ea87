"""One series of observations as a function of a trajectory."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..model import Params
from ._custom import CustomFamily
from ._delays import Delay, convolved
from ._families import NoiseFamily, Spread
from ._formulas import RowFunction
from ._settings import Readings, Setting, parameter_at
from ._weekdays import Weekdays

# Fractions of a step that agree to this many decimals differ only by rounding.
_DECIMALS = 7
# A delayed series may need this many outputs from the solver, which take about a second for each member.
_MOST_LATTICE_POINTS = 2_000_000
_MOST_PARTS = 366


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Trajectory:
    """The outputs `ys` at the times `ts`. If anything reads the state, it is the first `state_size` columns."""

    ts: Float[Array, " output"]
    ys: Float[Array, "member output column"]
    state_size: int = dataclasses.field(metadata={"static": True})

    def states(self, outputs: Int[Array, " time"]) -> Float[Array, "member time state"]:
        return self.ys[:, outputs, : self.state_size]


class Windows(NamedTuple):
    """Each result is the sum of the inputs at its `positions`, where `is_used`.

    Differences of a running total would be cheaper, but would lose the small counts that follow large ones.
    """

    positions: Int[Any, "result piece"]
    is_used: Bool[Any, "result piece"]

    @classmethod
    def between(cls, before: np.ndarray | None, last: np.ndarray) -> "Windows":
        """Over the inputs after `before` and up to `last`, or of just the input `last`."""
        pieces = np.ones_like(last) if before is None else last - before
        back = np.arange(max(pieces.max(), 1))
        return cls(np.maximum(last[:, None] - back, 0).astype(np.int32), back < pieces[:, None])

    def take(self, results: Int[Array, " result"], first: Int[Array, ""] | int = 0) -> "Windows":
        """Those of some `results`, over the inputs from `first` on."""
        return Windows(self.positions[results] - first, self.is_used[results])

    def __call__(self, inputs: Float[Array, "member input"]) -> Float[Array, "member result"]:
        return jnp.where(self.is_used[None], inputs[:, self.positions], 0).sum(-1)


class Parts(NamedTuple):
    """Rows on the model's clock, or the days within them. Levels have no `starts`."""

    starts: np.ndarray | None
    ends: np.ndarray
    counts: Int[np.ndarray, " row"]

    def by_day(self, *, are_days: bool) -> "Parts":
        """Whole units back from each row's end. What is left over goes to its first day.

        Unless the units `are_days`, they may be as fine as seconds, so no row has more parts than a year has days.
        """
        assert self.starts is not None
        lengths = self.ends - self.starts
        units = np.ones_like(lengths) if are_days else np.maximum(lengths / _MOST_PARTS, 1)
        counts = np.maximum(np.round(lengths / units).astype(int), 1)
        lasts = np.cumsum(counts) - 1
        back = np.repeat(lasts, counts) - np.arange(counts.sum())
        ends = np.repeat(self.ends, counts) - back * np.repeat(units, counts)
        starts = np.roll(ends, 1)
        starts[lasts - counts + 1] = self.starts
        return Parts(starts, ends, counts)

    @property
    def rows(self) -> Windows | None:
        lasts = np.cumsum(self.counts) - 1
        return Windows.between(lasts - self.counts, lasts) if self.counts.max() > 1 else None


class Lattice(NamedTuple):
    """The times at which a delayed series needs the model: its rows' edges, and those whole steps of delay earlier.

    Attributes:
        times: In increasing order. They repeat with each step, in which there are `phases` of them.
        phases: 1 where all edges are whole steps apart, as days, weeks and months are.
        rows: Gives the rows from the delayed values at `times`.
    """

    times: np.ndarray
    phases: int
    rows: Windows

    @classmethod
    def of(cls, starts: np.ndarray | None, ends: np.ndarray, delay: Delay, t0: float) -> "Lattice":
        """For flows from `starts` to `ends`, or for levels at `ends`. Nothing changes before `t0`."""
        edges = ends if starts is None else np.concatenate([ends, starts])
        in_steps = np.round((edges - edges.min()) / delay.step, _DECIMALS)
        whole = np.floor(in_steps).astype(int)
        fractions, phase = np.unique(np.round(in_steps - whole, _DECIMALS), return_inverse=True)
        first = math.floor(np.clip((t0 - edges.min()) / delay.step - 1, -delay.lags, 0))
        if (whole.max() - first) * len(fractions) > _MOST_LATTICE_POINTS:
            raise ValueError(
                f"With a delay, these times need the model at over {_MOST_LATTICE_POINTS:,} others. Round them to "
                "whole days, or to a few fractions of a day."
            )
        times = edges.min() + delay.step * (np.arange(first, whole.max() + 1)[:, None] + fractions).ravel()
        positions = (whole - first) * len(fractions) + phase
        rows = Windows.between(None if starts is None else positions[len(ends) :], positions[: len(ends)])
        return cls(np.minimum(times, edges.max()), len(fractions), rows)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Reporting:
    """How a series is reported, at whatever times.

    Attributes:
        formula: What is observed, if that is a function.
        delay: The delay of its reports, if any.
        scale: The factor on its value.
        completeness: A further factor, on the data's own rows only.
        weekdays: The factors for the days of the week, if any.
        noise: The family of its noise.
        spread: The noise's own parameter. None leaves it to least squares.
    """

    formula: RowFunction | None
    delay: Delay | None
    scale: Setting
    completeness: Setting | None
    weekdays: Weekdays | None
    noise: NoiseFamily
    spread: Setting | None

    @property
    def settings(self) -> list[Setting]:
        return [one for one in (self.scale, self.completeness, self.spread) if one]

    @property
    def reads(self) -> list[str]:
        parts: list[Any] = [self.formula, self.delay, self.weekdays, self.noise, *self.settings]
        return [name for part in parts for name in getattr(part, "reads", ())]

    @property
    def reads_state(self) -> bool:
        formulas = [self.formula, *(setting.formula for setting in self.settings)]
        return any(formula and formula.reads_state for formula in formulas)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SeriesModel:
    """A series at given times.

    A row is made of parts: its days, if its factors differ from day to day, and otherwise just itself.

    Attributes:
        reporting: What does not depend on those times.
        outputs: Gives the parts from the trajectory's outputs or, with a delay, gives the values on the lattice.
        delayed: With a delay, gives the parts from the delayed values on the lattice.
        rows: Gives the rows from the parts, unless each is one part.
        ends: The position among the outputs of each part's end.
        data_rows: See `Readings`.
        days: Each part's day of the week.
        columns: The trajectory's columns that are added up, in order, unless a formula is observed.
        phases: See `Lattice`.
    """

    reporting: Reporting
    outputs: Windows
    delayed: Windows | None
    rows: Windows | None
    ends: Int[Any, " part"]
    data_rows: Int[Any, " part"]
    days: Int[Any, " part"]
    columns: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    phases: int = dataclasses.field(metadata={"static": True})

    def expected(
        self, trajectory: Trajectory, params: Params, region: Int[Array, " member"] | None
    ) -> tuple[Float[Array, "member time"], Spread]:
        """The means and the spread."""
        values = self.source(trajectory, params)
        if self.reporting.delay and self.delayed:
            by_phase = values.reshape(len(values), -1, self.phases).swapaxes(1, 2)
            by_phase = convolved(by_phase, self.reporting.delay.weights(params))
            values = self.delayed(by_phase.swapaxes(1, 2).reshape(len(by_phase), -1))
        return self.reported(values, trajectory, params, region)

    def source(self, trajectory: Trajectory, params: Params) -> Float[Array, "member result"]:
        """What is observed, in each window of `outputs`, before any delay."""
        if not self.reporting.formula:
            first, last = self.columns[0], self.columns[-1]
            is_run = last - first + 1 == len(self.columns)
            return self.outputs(
                trajectory.ys[..., slice(first, last + 1) if is_run else np.array(self.columns)].sum(-1)
            )
        at = self.outputs.positions[:, 0]
        data_rows = jnp.zeros_like(at) if self.reporting.delay else self.data_rows
        return self.reporting.formula(trajectory.ts[at], trajectory.states(at), params, data_rows)

    def reported(
        self, values: Array, trajectory: Trajectory, params: Params, region: Array | None
    ) -> tuple[Float[Array, "member time"], Spread]:
        """The means and the spread, from the parts' `values` after any delay."""
        reporting = self.reporting
        states = trajectory.states(self.ends) if reporting.reads_state else None
        readings = Readings(trajectory.ts[self.ends], self.data_rows, states, region)
        means = values * reporting.scale(params, readings)
        if reporting.weekdays:
            means = means * jnp.asarray(reporting.weekdays.factors(params)).reshape(-1, 7)[:, self.days]
        if reporting.completeness:
            means = means * reporting.completeness(params, readings)
        if self.rows:
            means = self.rows(means)
            readings = readings.take(self.rows.positions[:, 0])
        if isinstance(reporting.noise, CustomFamily):
            return means, {name: parameter_at(name, params, readings.ts) for name in reporting.noise.reads}
        return means, reporting.spread and reporting.spread(params, readings)
