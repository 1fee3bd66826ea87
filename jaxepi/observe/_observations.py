"""A user's observations, checked against the model and put on its clock."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..model import (
    InitialState,
    Model,
    NamedSchedule,
    Params,
    Schedule,
    as_floats,
    dynamics_of,
    resolve_dates,
)
from ..runtime import float_type, is_traced, warn
from ._clock import Start, TimesLike, after, are_dates, as_times, on_clock, time_text, weekday_of
from ._custom import CustomFamily
from ._dating import stated_periods
from ._delays import Delay
from ._formulas import Parameters, RowFunction
from ._labels import as_pandas, in_row_order, row_labels
from ._model import ObservationModel, clock_of
from ._observed import Observed, as_list
from ._periods import Period, PeriodLike, Periods, checked_period
from ._regions import Regions
from ._series import Lattice, Parts, Reporting, SeriesModel, Windows
from ._settings import Setting
from ._sources import columns_of, sources_of
from ._weekdays import RATIO_BOUNDS, Weekdays

# A period's start that misses another time by less than this fraction of its length misses it only by rounding.
_ROUNDING = 1e-9
# Where the start is a parameter, delays are followed back for twice the data's span, and at least this many steps.
_LEAST_REACH = 365


class PredictedRows(NamedTuple):
    """Rows to predict: their `times` as given, the `model` of them, and each series' `periods`."""

    times: np.ndarray
    model: ObservationModel
    periods: list[Periods]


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
        scales_by_day: With False, a scale is read once for a whole row, at its end.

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
        scales_by_day: bool = True,
    ) -> None:
        self.series = as_list(observed)
        self.regions = Regions.of(self.series)
        params = self.regions.aligned(params, "params")
        self._dynamics = dynamics_of(model, params)
        self._sources = [sources_of(one._parts, self._dynamics) for one in self.series]
        self._are_flows = [any(name in self._dynamics.flow_shapes for name in own) for own in self._sources]
        self._scales_by_day = scales_by_day
        self.periods = [one._periods(is_flow) for one, is_flow in zip(self.series, self._are_flows, strict=True)]
        self.origin, self._t0 = clock_of(self.periods, t0)
        self.params = self._with_dates_resolved(params)
        self.y0 = self.regions.aligned_start(y0)
        self._is_estimating = free is not None
        self._parameters = Parameters(self._dynamics, self.params, free or {})
        self._schedules: dict[str, Any] = {}
        self._reportings = [self._reporting(i) for i in range(len(self.series))]
        self.model = self._model_for(self.periods, self._reportings)
        for i in range(len(self.series)):
            self._check_against_model(i)
        _warn_of(periods.doubt for periods in self.periods)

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

    def at(self, ts: TimesLike, period: PeriodLike = None) -> PredictedRows:
        """Whole counts of every series at the times `ts`.

        With a `period`, the rows end at `ts`. Without, they are dated and measured as the data's are. Whatever the
        data give row by row is carried on from the last row.
        """
        times = self.checked_times(ts)
        stated = stated_periods(ts, times)
        lengths = checked_period(in_row_order(as_pandas(period), row_labels(ts, None, times)), len(times))
        periods = [self._predicted_periods(i, times, stated, lengths) for i in range(len(self.series))]
        doubts = [new.doubt for new, is_flow in zip(periods, self._are_flows, strict=True) if is_flow]
        for one, own, new, reporting in zip(self.series, self.periods, periods, self._reportings, strict=True):
            self.check_started(new.ends)
            if new.ends.max() > own.ends[-1] and reporting.scale.falls_at_the_end:
                doubts.append(
                    f"The scale of {one._label!r} falls in its last rows, and the whole forecast keeps the last "
                    "value. If those rows are only incomplete so far, give that as Observed(completeness=...). "
                    "If reporting has fallen for good, give the scale as a schedule."
                )
        _warn_of(doubts)
        reportings = [
            dataclasses.replace(one, delay=self._delay(i, periods[i]), completeness=None)
            for i, one in enumerate(self._reportings)
        ]
        return PredictedRows(times, self._model_for(periods, reportings), periods)

    def _predicted_periods(self, i: int, times: np.ndarray, stated: Periods | None, period: Period) -> Periods:
        own = self.periods[i]
        own_times = self.series[i]._times
        # Beside dated data, a number is a time on the clock, at which the period ends.
        is_on_clock = are_dates(own.ends) and not are_dates(times)
        ends = stated.ends if stated else times
        ends = after(self.origin, ends) if is_on_clock else ends
        if period is None:
            if stated:
                return Periods(ends, stated.lengths)
            return own.ending_at(ends) if is_on_clock else own.continued(own_times, times)
        new = own.stated_for(ends, period)
        if stated or is_on_clock or not own.might_begin_at(own_times, new):
            return new
        return new._replace(
            doubt=f"With period=, each count ends at its date, such as {time_text(times[0])}, though the data's begin "
            "at theirs. For rows like the data's, leave period out; or give ts as a PeriodIndex."
        )

    def rows_in(self, i: int, periods: Periods) -> np.ndarray:
        """How many of a series' own rows each of these periods amounts to."""
        return self.periods[i].rows_in(periods) if self._are_flows[i] else np.ones(len(periods.ends))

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
            completeness=None
            if observed._completeness is None
            else self._setting(i, observed._completeness, "completeness"),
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
        if observed.weekday is True and (not is_daily or len(set(weekday_of(ends))) < min(2, len(ends))):
            raise ValueError(f"weekday is for daily data, but {observed._label!r} is not daily. Leave it out.")
        is_alone = sum(one.weekday is True for one in self.series) == 1
        weekdays = Weekdays.of(observed.weekday, ends, observed._values, "weekday" if is_alone else f"weekday{i}")
        if weekdays.reads and not self._is_estimating and not any(name in self.params for name in weekdays.reads):
            return weekdays.profiled()
        return weekdays

    def _parts(self, periods: Sequence[Periods]) -> list[Parts]:
        ends = [on_clock(own.ends, self.origin) for own in periods]
        known = np.unique(np.concatenate(ends))
        each = []
        for i, (own, end) in enumerate(zip(periods, ends, strict=True)):
            parts = Parts(None, end, np.ones(len(end), int))
            if self._are_flows[i]:
                if own.lengths is None:
                    raise ValueError(
                        f"One time does not say how long {self.series[i].of!r} was counted for. Give period=."
                    )
                start = end - own.lengths
                rounding = _ROUNDING * own.lengths
                nearest = known[np.searchsorted(known, start - rounding)]
                parts = parts._replace(starts=np.where(nearest - start <= rounding, nearest, start))
                if self._differs_by_day(i, is_data=own is self.periods[i]):
                    parts = parts.by_day(are_days=self.origin is not None or bool(self._reportings[i].weekdays))
            each.append(parts)
        return each

    def _differs_by_day(self, i: int, *, is_data: bool) -> bool:
        """Whether a series' factors can differ within a row."""
        reporting = self._reportings[i]
        scale = reporting.scale
        if scale.table is not None:
            varies = scale.table.shape[1] > 1 and not is_data
        else:
            in_time = scale.formula or callable((self.params | self._schedules).get(str(scale.name)))
            varies = bool(in_time) and self._scales_by_day
        return varies or reporting.weekdays is not None

    def _model_for(self, periods: Sequence[Periods], reportings: Sequence[Reporting]) -> ObservationModel:
        parts = self._parts(periods)
        lattices = [
            Lattice.of(own.starts, own.ends, one.delay, self._known_start) if one.delay else None
            for one, own in zip(reportings, parts, strict=True)
        ]
        times = [edges for own in parts for edges in (own.starts, own.ends) if edges is not None]
        ts = np.unique(np.concatenate(times + [lattice.times for lattice in lattices if lattice]))
        needed = {name for sources in self._sources for name in sources}
        needed.update(self._dynamics.states.names if any(one.reads_state for one in reportings) else ())
        saved = {name: shape for name, shape in self._shapes.items() if name in needed}

        series = []
        for i, (reporting, lattice, own) in enumerate(zip(reportings, lattices, parts, strict=True)):
            last = np.searchsorted(ts, lattice.times if lattice else own.ends)
            before = None
            if own.starts is not None:
                before = np.concatenate([last[:1], last[:-1]]) if lattice else np.searchsorted(ts, own.starts)
            ends = own.ends if self.origin is None else after(self.origin, own.ends)
            series.append(
                SeriesModel(
                    reporting=reporting,
                    outputs=Windows.between(before, last),
                    delayed=lattice.rows if lattice else None,
                    rows=own.rows,
                    ends=np.searchsorted(ts, own.ends).astype(np.int32),
                    data_rows=self.periods[i].rows_holding(periods[i], ends, own.counts).astype(np.int32),
                    days=weekday_of(ends).astype(np.int32),
                    columns=columns_of(self._sources[i], saved),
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


def _warn_of(doubts: Iterable[str]) -> None:
    for doubt in dict.fromkeys(filter(None, doubts)):
        warn(doubt)
