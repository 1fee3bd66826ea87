"""What is estimated from which data: all that a search and a sampler have in common."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from ...model import Model, NamedSchedule, Params, dynamics_of
from ...observe import Data, Observations, Observed, Regions, as_list
from ...runtime import is_eager
from ._arguments import Arguments
from ._box import Shapes
from ._log_posterior import LogPosterior
from ._predictor import Predictor, predictor_for
from ._priors import Prior
from ._random_walk import RandomWalk, Walk


class BareObservations:
    """As much of `Observations` as a problem has that brings its own `Predictor`."""

    origin = None

    def __init__(self, observed: Observed | Sequence[Observed], params: Params) -> None:
        self.series = as_list(observed)
        self.regions = Regions.of(self.series)
        self.params = dict(params)
        self.values = [one._values for one in self.series]
        self.own_parameters: dict[str, tuple[float, float]] = {}

    def weekday_factors(self, params: Params) -> dict[str, np.ndarray]:
        return {}

    def at(self, *arguments: object) -> NoReturn:
        raise ValueError("This is a fit of a PEtab problem, which gives values only at the data's times. Leave out ts.")


@dataclasses.dataclass(frozen=True)
class Specification:
    """Checked `Arguments`.

    Attributes:
        arguments: What it was made from.
        observations: The series, their regions and their clock: `Observations`, or else `BareObservations`.
        fixed: The parameters that are not estimated, in the order of the regions.
        shapes: Of those that are, in one region. A random walk has a first axis over its pieces.
        walks: The random walks.
        predictor: From their values to what is expected.
        data: With a leading axis over the regions.
    """

    arguments: Arguments
    observations: Any
    fixed: dict[str, Any]
    shapes: Shapes
    walks: tuple[Walk, ...]
    predictor: Predictor
    data: Data

    @property
    def regions(self) -> Regions:
        return self.observations.regions

    @property
    def named_schedules(self) -> list[NamedSchedule]:
        return _named_schedules(self.fixed, self.observations.series)

    def model(self, needed_by: str) -> Model:
        if not isinstance(self.arguments.model, Model):
            raise ValueError(
                f"This is a fit of a PEtab problem, which has no one model for {needed_by}. Use fit.params."
            )
        return self.arguments.model

    def posterior(self, priors: dict[str, Prior]) -> LogPosterior:
        return LogPosterior(self.predictor, priors, tuple((w.name, -len(self.shapes[w.name])) for w in self.walks))


def specification_for(arguments: Arguments, estimated: Shapes) -> Specification:
    """`estimated` has each name to estimate, with a shape to fall back on. Raises if anything is wrong."""
    model = arguments.model
    _check_eager((arguments.params, arguments.y0, arguments.free))
    observations: Observations | BareObservations
    if isinstance(model, Model):
        observations, walks, shapes = _observed_model(model, arguments, estimated)
    else:
        observations, walks, shapes = BareObservations(arguments.observed, arguments.params), (), estimated
    _check_eager(observations.values)
    fixed = {name: value for name, value in observations.params.items() if name not in shapes}
    predictor = predictor_for(observations, fixed, shapes, walks) if isinstance(observations, Observations) else model
    assert not isinstance(predictor, Model)
    data = Data.of(predictor.noises, [own.reshape(observations.regions.count, -1) for own in observations.values])
    if not data.counts.any():
        raise ValueError("Every observation is missing. Give data with at least one value.")
    return Specification(arguments, observations, fixed, shapes, walks, predictor, data)


def _check_eager(values: object) -> None:
    if not is_eager(values):
        raise TypeError("fit cannot run under jit, vmap or grad. Give it many regions at once, or use loglik.")


def _observed_model(
    model: Model, arguments: Arguments, estimated: Shapes
) -> tuple[Observations, tuple[Walk, ...], Shapes]:
    """The observations, the random walks on their clock, and the shape of all that is to be estimated."""
    processes = {name: value for name, value in arguments.params.items() if isinstance(value, RandomWalk)}
    series = as_list(arguments.observed)
    # Until the clock is known, a constant function of time stands in for each walk.
    params = Regions.of(series).aligned(arguments.params, "params") | dict.fromkeys(processes, _unit)
    dynamics = dynamics_of(model, params)
    for name in estimated:
        if name in dynamics.trees:
            raise ValueError(
                f"{name!r} is a pytree, which cannot be estimated here. Train it with Optax on jaxepi.loglik, or make "
                "its weights array parameters."
            )
    declared = dynamics.params.shapes
    in_schedules = _shapes_in_schedules(params, series, declared)
    shapes = {name: (in_schedules | declared).get(name, shape) for name, shape in estimated.items()}
    free = {name: shape for name, shape in shapes.items() if name not in processes}
    observations = Observations(model, series, params, arguments.y0, arguments.t0, free, arguments.version > 1)

    walks = tuple(_walk(name, process, observations) for name, process in processes.items())
    shapes |= {walk.name: (len(walk.times) + 1, *declared.get(walk.name, ())) for walk in walks}
    shapes |= dict.fromkeys(observations.own_parameters, ())
    return observations, walks, shapes


def _unit(t: float) -> float:
    return 1.0


def _named_schedules(params: Params, series: Sequence[Observed]) -> list[NamedSchedule]:
    candidates = [*params.values(), *(part for one in series for part in (one.scale, one._spread))]
    return [value for value in candidates if isinstance(value, NamedSchedule)]


def _shapes_in_schedules(params: Params, series: Sequence[Observed], declared: Shapes) -> Shapes:
    """Of the arrays that schedules name, where the schedule's other part tells their length."""
    shapes: Shapes = {}
    for schedule in _named_schedules(params, series):
        own = next((declared.get(name, ()) for name, value in params.items() if value is schedule), ())
        times, values = schedule.times, schedule.values
        if isinstance(values, str) and not isinstance(times, str):
            shapes[values] = (len(times) + schedule.kind.spare_values, *own)
        elif isinstance(values, str) and isinstance(times, str) and np.ndim(params.get(times, 0)):
            shapes[values] = (np.shape(params[times])[-1] + schedule.kind.spare_values, *own)
        elif isinstance(times, str) and not isinstance(values, str):
            count = (len(values) if values else schedule.array.shape[-1 - len(own)]) - schedule.kind.spare_values
            shapes[times] = (count,) if count > 1 else ()
    return shapes


def _walk(name: str, process: RandomWalk, observations: Observations) -> Walk:
    times = observations.model.ts
    t0 = observations.model.t0
    # Before a start that is itself estimated, the walk keeps its first value.
    start = min(0.0, float(times.min())) if t0.name else float(t0.number)
    walk = Walk(name, process, start, process.change_times(start, times.max()))
    if not len(walk.times):
        raise ValueError(
            f"params[{name!r}] steps every {process.every:g}, but the data end {times.max() - start:g} after the "
            "start, so it never steps. Give a shorter every, or fit a constant."
        )
    return walk
