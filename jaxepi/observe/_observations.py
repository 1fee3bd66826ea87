"""A user's observations, checked against the model and put on its clock."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..model import (
    InitialState,
    Model,
    NamedSchedule,
    Params,
    Schedule,
    as_floats,
    dynamics_of,
    labels_of,
    resolve_dates,
    slices_of,
)
from ..runtime import float_type, is_traced, suggestion, warn
from ._clock import Start, TimesLike, after, are_dates, as_times, is_date, on_clock, time_text, weekday_of
from ._custom import CustomFamily
from ._delays import Delay
from ._formulas import Parameters, RowFunction
from ._model import ObservationModel, StartTime
from ._observed import Observed, as_list
from ._periods import PeriodLike, Periods, checked_period, stated_periods
from ._regions import Regions
from ._series import Lattice, Reporting, SeriesModel, Windows
from ._settings import Setting
from ._weekdays import RATIO_BOUNDS, Weekdays

# A period's start that misses another time by less than this fraction of its length misses it only by rounding.
_ROUNDING = 1e-9
# Where the start is a parameter, delays are followed back for twice the data's span, and at least this many steps.
_LEAST_REACH = 365


class _Edges(NamedTuple):
    """The rows of one series on the model's clock. Levels have no `starts`."""

    starts: np.ndarray | None
    ends: np.ndarray


class Observations:
    """What `loglik` and `fit` make of their arguments. It raises and warns once, outside any compiled code.

    Args:
        model: A `Model`.
        observed: An `Observed`, or a list of them.
        params: The parameters that have values.
        y0: The initial state.
        t0: The start: None, a number, a date or the name of a parameter.
        free: The shape of each parameter to be estimated, to which the caller must add `own_parameters`. With None,
            weekday factors that `params` lacks are left to be profiled out.

    Attributes:
        series: Each `Observed`.
        regions: The regions that they cover.
        origin: The date at which the model's clock reads 0, if the data have dates.
        params: In the order of the regions, and with the dates in schedules put on the clock.
        y0: In the order of the regions.
        periods: What each row of each series covers.
        model: The `ObservationModel` at the data's own times.
    """

    def __init__(
        self,
        model: Model,
        observed: Observed | Sequence[Observed],
        params: Params,
        y0: InitialState | None,
        t0: Start = None,
        free: Mapping[str, tuple[int, ...]] | None = None,
    ) -> None:
        self.series = as_list(observed)
        self.regions = Regions.of(self.series)
        params = self.regions.aligned(params, "params")
        self._dynamics = dynamics_of(model, params)
        self._sources = [self._source_of(one) for one in self.series]
        self._are_flows = [source in self._dynamics.flow_shapes for source in self._sources]
        self.periods = [one._periods(is_flow) for one, is_flow in zip(self.series, self._are_flows, strict=True)]
        self.origin, self._t0 = _clock(self.periods, t0)
        self.params = self._with_dates_resolved(params)
        self.y0 = _aligned_start(self.regions, y0)
        self._is_estimating = free is not None
        self._parameters = Parameters(self._dynamics, self.params, free or {})
        self._schedules: dict[str, Any] = {}
        self._reportings = [self._reporting(i) for i in range(len(self.series))]
        self.model = self._model_for(self.periods)
        for i in range(len(self.series)):
            self._check_against_model(i)
        for doubt in dict.fromkeys(periods.doubt for periods in self.periods if periods.doubt):
            warn(doubt)

    @property
    def values(self) -> list[Any]:
        """Each series' values, of shape (*regions, time)."""
        return [self.regions.values_of(one) for one in self.series]

    @property
    def own_parameters(self) -> dict[str, tuple[float, float]]:
        """The bounds of each parameter that the observations bring with them. A good start for each is 1."""
        return {name: RATIO_BOUNDS for one in self._reportings if one.weekdays for name in one.weekdays.reads}

    def weekday_factors(self, params: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """The factors (..., 7), Monday first, of each series that has them, by its label."""
        labels = [one._label for one in self.series]
        return {
            label if labels.count(label) == 1 else f"{label} {i}": np.asarray(one.weekdays.factors(params))
            for i, (label, one) in enumerate(zip(labels, self._reportings, strict=True))
            if one.weekdays
        }

    def at(self, ts: TimesLike, period: PeriodLike = None) -> tuple[np.ndarray, ObservationModel]:
        """The times `ts`, checked, and the model of every series at them, for forecasts.

        The new rows are dated as the data's are. Whatever the data give row by row is carried on from the last row.
        """
        times = self.checked_times(ts)
        stated = stated_periods(ts, times, {})
        period = checked_period(period, len(times))
        periods = []
        for own in self.periods:
            if are_dates(own.ends) and not are_dates(times):
                # A number is a time on the clock, at which the period ends.
                calendar = own.calendar and own.calendar._replace(is_dated_by_start=False)
                new = own._replace(calendar=calendar).continued(after(self.origin, times))
            else:
                new = stated or own.continued(times)
            periods.append(new.with_period(period))
            self.check_started(new.ends)
        return times, self._model_for(periods)

    def checked_times(self, ts: TimesLike) -> np.ndarray:
        """The argument `ts` as numbers or dates."""
        times = np.atleast_1d(as_times(ts, "ts"))
        if times.ndim != 1 or not times.size or not np.isfinite(times).all():
            raise ValueError(f"ts is {ts!r:.60}. Give a list of one or more times or dates, with none missing.")
        on_clock(times, self.origin)
        return times

    def check_started(self, times: np.ndarray) -> None:
        if on_clock(times, self.origin).min() < self._known_start:
            raise ValueError(f"ts holds {time_text(times.min())}, which is before the model starts. Give later times.")

    @property
    def _known_start(self) -> float:
        """The start time, or minus infinity if it depends on the parameters."""
        return -math.inf if self._t0.name or is_traced(self._t0) else float(self._t0.number)

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return self._dynamics.states.shapes | self._dynamics.flow_shapes

    def _source_of(self, observed: Observed) -> str | None:
        """The state or flow that a series reads, or None for a function."""
        if callable(observed.of):
            return None
        if observed.of not in self._shapes and observed.of.replace(" ", "") not in labels_of(self._shapes):
            hint = "" if self._dynamics.routes else " To observe a flow, make the model with Model.from_flows."
            raise ValueError(
                f"of is {observed.of!r}, which is not a state or a flow. {suggestion(observed.of, self._shapes)}{hint}"
            )
        return observed.of if observed.of in self._shapes else observed.of.rpartition("[")[0].strip()

    def _with_dates_resolved(self, params: Params) -> dict[str, Any]:
        if self.origin is None:
            return dict(params)
        return resolve_dates(params, lambda date: on_clock(date, self.origin))

    def _reporting(self, i: int) -> Reporting:
        observed = self.series[i]
        noise = observed.noise._family
        if noise is None:
            noise = CustomFamily.of(observed.noise._distribution, self._parameters)
            observed._check_values(noise)
        rows = len(observed._times) if observed.delay is None else None
        return Reporting(
            formula=RowFunction.of(observed.of, "of", self._parameters, rows) if callable(observed.of) else None,
            delay=self._delay(i, self.periods[i]),
            scale=self._setting(i, observed.scale, "scale"),
            weekdays=self._weekdays(i),
            noise=noise,
            spread=None if observed._spread is None else self._setting(i, observed._spread, "the noise's parameter"),
        )

    def _setting(self, i: int, value: Any, what: str) -> Setting:
        observed = self.series[i]
        if isinstance(value, Schedule | NamedSchedule):
            name = f"{what} of observed[{i}]"
            self._schedules |= self._with_dates_resolved({name: value})
            return Setting(name=name)
        if isinstance(value, str):
            return Setting(name=value)
        if callable(value):
            return Setting(formula=RowFunction.of(value, what, self._parameters, len(observed._times)))
        table = as_floats(value, what)
        if table.ndim > 1:
            return Setting(self.regions.values_of(observed, table).reshape(self.regions.count, -1))
        return Setting(table.reshape(1, -1))

    def _delay(self, i: int, periods: Periods) -> Delay | None:
        """The delay of a series, followed back far enough for rows in these `periods`."""
        if self.series[i].delay is None:
            return None
        lengths = self.periods[i].lengths
        # A day, unless time is in larger units than the rows are long.
        step = 1.0 if lengths is None or self.origin is not None else min(1.0, float(np.median(lengths)))
        ends = on_clock(periods.ends, self.origin)
        reach = ends.max() - self._known_start
        if math.isinf(reach):
            reach = max(2 * np.ptp(ends), _LEAST_REACH * step)
        return Delay.of(self.series[i].delay, self._parameters, step, max(reach, 0) + 2 * step)

    def _weekdays(self, i: int) -> Weekdays | None:
        observed = self.series[i]
        if observed.weekday is False:
            return None
        ends, lengths = self.periods[i][:2]
        is_daily = lengths is None or not self._are_flows[i] or (np.round(lengths) == 1).all()
        if not is_daily or len(set(weekday_of(ends))) < min(2, len(ends)):
            raise ValueError(f"weekday is for daily data, but {observed._label!r} is not daily. Leave it out.")
        is_alone = sum(one.weekday is True for one in self.series) == 1
        weekdays = Weekdays.of(observed.weekday, ends, observed._values, "weekday" if is_alone else f"weekday{i}")
        if weekdays.reads and not self._is_estimating and not any(name in self.params for name in weekdays.reads):
            return weekdays.profiled()
        return weekdays

    def _edges(self, periods: Sequence[Periods]) -> list[_Edges]:
        ends = [on_clock(own.ends, self.origin) for own in periods]
        known = np.unique(np.concatenate(ends))
        edges = []
        for observed, own, end, is_flow in zip(self.series, periods, ends, self._are_flows, strict=True):
            if not is_flow:
                edges.append(_Edges(None, end))
                continue
            if own.lengths is None:
                raise ValueError(f"One time does not say how long {observed.of!r} was counted for. Give period=.")
            start = end - own.lengths
            rounding = _ROUNDING * own.lengths
            nearest = known[np.searchsorted(known, start - rounding)]
            edges.append(_Edges(np.where(nearest - start <= rounding, nearest, start), end))
        return edges

    def _model_for(self, periods: Sequence[Periods]) -> ObservationModel:
        reportings = self._reportings
        if periods is not self.periods:
            reportings = [
                dataclasses.replace(one, delay=self._delay(i, periods[i])) for i, one in enumerate(reportings)
            ]
        edges = self._edges(periods)
        lattices = [
            Lattice.of(*own, one.delay, self._known_start) if one.delay else None
            for one, own in zip(reportings, edges, strict=True)
        ]
        times = [part for own in edges for part in own if part is not None]
        ts = np.unique(np.concatenate(times + [lattice.times for lattice in lattices if lattice]))
        needed = {*self._sources, *(self._dynamics.states.names if any(one.reads_state for one in reportings) else ())}
        saved = {name: shape for name, shape in self._shapes.items() if name in needed}

        series = []
        for i, (reporting, lattice, (starts, ends)) in enumerate(zip(reportings, lattices, edges, strict=True)):
            last = np.searchsorted(ts, lattice.times if lattice else ends)
            before = None
            if starts is not None:
                before = np.concatenate([last[:1], last[:-1]]) if lattice else np.searchsorted(ts, starts)
            series.append(
                SeriesModel(
                    reporting=reporting,
                    outputs=Windows.between(before, last),
                    delayed=lattice.rows if lattice else None,
                    ends=np.searchsorted(ts, ends).astype(np.int32),
                    data_rows=self.periods[i].rows_at(periods[i].ends).astype(np.int32),
                    days=weekday_of(periods[i].ends).astype(np.int32),
                    columns=_columns(self.series[i].of, saved),
                    phases=lattice.phases if lattice else 1,
                )
            )
        return ObservationModel(
            self._dynamics, ts.astype(float_type()), self._t0, tuple(series), self._schedules, tuple(saved)
        )

    def _check_against_model(self, i: int) -> None:
        observed = self.series[i]
        values = observed._values
        shape = self._shapes.get(str(observed.of))
        if shape and values.shape[-1 - len(shape) : -1] == shape:
            raise ValueError(
                f"{observed.of!r} has shape {shape}, and so have the data's regions. For one series for each group, "
                f"give a list of Observed with of='{observed.of}[0]' and so on."
            )
        if is_traced(values):
            return
        ends = on_clock(self.periods[i].ends, self.origin)
        delay = self._reportings[i].delay
        if self._are_flows[i]:
            is_too_early = (ends <= self._known_start + (delay.shortest if delay else 0)) & (values != 0)
            event = "anything can have been reported" if delay else "anything can have flowed"
        else:
            is_too_early = ends < self._known_start
            event = "the model starts"
        rows = (is_too_early & ~np.isnan(values)).reshape(-1, len(ends)).any(0)
        if rows.any():
            raise ValueError(
                f"There is an observation of {observed._label!r} at {time_text(observed._times[rows.argmax()])}, "
                f"before {event}. Give an earlier t0, or drop it."
            )


def _clock(periods: Sequence[Periods], t0: Start) -> tuple[np.datetime64 | None, StartTime]:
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


def _columns(of: Any, saved: Mapping[str, tuple[int, ...]]) -> tuple[int, int]:
    """The range of the solver's columns that holds a state, a flow or one element."""
    if callable(of):
        return 0, 0
    if of in saved:
        return slices_of(saved)[of].start, slices_of(saved)[of].stop
    column = labels_of(saved).index(of.replace(" ", ""))
    return column, column + 1


def _aligned_start(regions: Regions, y0: InitialState | None) -> InitialState:
    if y0 is None:
        raise TypeError("y0 is None. Give a mapping from state to value, or a function of p that returns one.")
    if not callable(y0):
        return regions.aligned(y0, "y0") if isinstance(y0, Mapping) else y0

    def aligned(p: Any) -> Any:
        try:
            return _aligned_start(regions, y0(p))
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(
                "y0 gives a parameter to NumPy or pandas, which cannot differentiate it. Use jax.numpy. Put a Series "
                "with a value for each region in params, and read it from p, as in p.N - p.I0."
            ) from error

    return aligned
