"""The arguments of `fit`, checked and arranged for the search."""

import copy
import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ...model import UNBOUNDED, Model, NamedSchedule, as_floats, dynamics_of
from ...observe import Data, Normal, Observations, Observed, Regions, as_list
from ...runtime import device_of, float_type, is_eager, placed_arrays
from ...solve import Method
from ._box import Shapes, UnitBox, checked_bounds
from ._curves import CurveFunction, CurveObservations, CurvePredictor
from ._log_posterior import LogPosterior, Rows
from ._objective import Objective, chunk_size
from ._options import checked_names
from ._predictor import Predictor, predictor_for
from ._priors import prior_for, within_support
from ._random_walk import RandomWalk, Walk

DEFAULT_RTOL = 1e-9
# The step of a walk while the starts are searched. It is loose, so that no start takes a wave for noise.
FIRST_STEP = 0.3


@dataclasses.dataclass(frozen=True)
class Arguments:
    """What settles the problem, as the user gave it. `model` is a function for `fit_curves`."""

    model: Model | CurveFunction
    params: dict[str, Any]
    y0: Any
    observed: Observed | Sequence[Observed]
    free: dict[str, Any]
    priors: dict[str, Any]
    scales: dict[str, Any]
    shared: str | Collection[str] = ()
    t0: Any = None
    solver: Any = None
    adjoint: Any = None
    rtol: float = DEFAULT_RTOL
    max_steps: int | None = None

    def copied(self) -> "Arguments":
        """Safe from what the caller later does to its arrays and lists."""

        def own(value: Any) -> Any:
            if isinstance(value, dict | list):
                return type(value)(map(own, value.items() if isinstance(value, dict) else value))
            if type(value) is tuple:
                return tuple(map(own, value))
            return copy.deepcopy(value) if hasattr(value, "__array__") else value

        names = ("params", "y0", "observed", "free", "priors", "scales", "shared")
        return dataclasses.replace(self, **{name: own(getattr(self, name)) for name in names})


@dataclasses.dataclass(frozen=True)
class Estimation:
    """A checked problem. Its `objective` has a group for each region.

    Attributes:
        arguments: What it was made from.
        observations: The data, their regions and their clock.
        fixed: The parameters that are not estimated, in the order of the regions.
        walks: The random walks.
        objective: The loss.
        shared: The coordinates that have one value for all regions.
        guess: The point that `params` gives for each region, with NaN where it gives none.
    """

    arguments: Arguments
    observations: Any
    fixed: dict[str, Any]
    walks: tuple[Walk, ...]
    objective: Objective
    shared: Bool[np.ndarray, " free"]
    guess: Float[np.ndarray, "region free"]

    @property
    def regions(self) -> Regions:
        return self.observations.regions

    @property
    def box(self) -> UnitBox:
        return self.objective.posterior.box

    @property
    def named_schedules(self) -> list[NamedSchedule]:
        return named_schedules(self.fixed, self.observations.series)

    @property
    def noise_names(self) -> list[str]:
        """The parameters that set the noise, and that the model does not read."""
        observation = self.observations.model
        reportings = [one.reporting for one in observation.series]
        names = [name for one in reportings for part in (one.spread, one.noise) for name in getattr(part, "reads", ())]
        schedules = [(self.fixed | observation.schedules).get(name) for name in names]
        names += [name for schedule in schedules if isinstance(schedule, NamedSchedule) for name in schedule.names]
        others = [*observation.dynamics.params.names, *(walk.name for walk in self.walks)]
        return [name for name in names if name not in others]

    def model(self, needed_by: str) -> Model:
        if not isinstance(self.arguments.model, Model):
            raise ValueError(f"This is a fit of a function, which has no model for {needed_by}. Use fit.params.")
        return self.arguments.model


def estimation_for(arguments: Arguments) -> Estimation:
    """Raises if anything is wrong with the `arguments`."""
    if not is_eager((arguments.params, arguments.y0, arguments.free)):
        raise _traced()
    given = (arguments.params, arguments.y0)
    arguments = arguments.copied()
    free = arguments.free
    if not free:
        raise ValueError("free is empty. Map each parameter to estimate to its bounds, as in {'beta': (0.01, 10)}.")
    predictor: Predictor
    observations: Any
    if isinstance(arguments.model, CurveFunction):
        observations = CurveObservations(arguments.observed, arguments.params)
        walks: tuple[Walk, ...] = ()
        ends = {name: checked_bounds(name, free[name], (), UNBOUNDED, is_positive=False) for name in free}
        fixed = {name: value for name, value in observations.params.items() if name not in ends}
        predictor = CurvePredictor.of(arguments.model, observations.series, fixed)
    else:
        observations, walks, shapes = observed_model(
            arguments.model, arguments.params, arguments.y0, arguments.observed, arguments.t0, _shapes_of_bounds(free)
        )
        if not is_eager(observations.values):
            raise _traced()
        ends = _model_bounds(observations, walks, shapes, observations.own_parameters | free)
        fixed = {name: value for name, value in observations.params.items() if name not in ends}
        predictor = predictor_for(observations, fixed, shapes, walks)

    posterior = _posterior(predictor, ends, walks, arguments)
    box = posterior.box
    regions = observations.regions
    data = Data.of(predictor.noises, [values.reshape(regions.count, -1) for values in observations.values])
    if not data.counts.any():
        raise ValueError("Every observation is missing. Give data with at least one value.")
    steps = np.array([walk.process.step or FIRST_STEP for walk in walks], float_type())
    rows = Rows(
        data,
        region=np.arange(regions.count, dtype=np.int32),
        share=np.ones((regions.count, box.size), float_type()),
        precision=np.tile(steps**-2, (regions.count, 1)),
        tilt=np.zeros((regions.count, box.size), float_type()),
    )
    objective = Objective(
        posterior,
        Method.of(
            arguments.rtol, None, arguments.max_steps, solver=arguments.solver, adjoint=arguments.adjoint, stiff="defer"
        ),
        rows,
        slots=np.arange(box.size)[None],
        left_out=np.zeros(regions.count, bool),
        chunk=chunk_size(box.size),
        device=device_of(given) if placed_arrays(given) else None,
    )
    shared = box.mask(checked_names(arguments.shared, "shared", box.names))
    starting = dict.fromkeys(observations.own_parameters, 1.0) | observations.params
    guess = _guess(box, {name: x for name, x in starting.items() if name not in [w.name for w in walks]}, regions)
    return Estimation(arguments, observations, fixed, walks, objective, shared, guess)


def observed_model(
    model: Model, params: Mapping[str, Any], y0: Any, observed: Any, t0: Any, estimated: Shapes
) -> tuple[Observations, tuple[Walk, ...], Shapes]:
    """The observations, the random walks in `params` on their clock, and the shape of all that is to be estimated.

    `estimated` gives a shape to fall back on for each name.
    """
    processes = {name: value for name, value in params.items() if isinstance(value, RandomWalk)}
    # Until the clock is known, a constant function of time stands in for each walk.
    series = as_list(observed)
    params = Regions.of(series).aligned(params, "params") | dict.fromkeys(processes, _unit)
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
    observations = Observations(model, observed, params, y0, t0, free=list(free), shapes=free)

    walks = tuple(_walk(name, process, observations) for name, process in processes.items())
    shapes |= {walk.name: (len(walk.times) + 1, *declared.get(walk.name, ())) for walk in walks}
    shapes |= dict.fromkeys(observations.own_parameters, ())
    return observations, walks, shapes


def named_schedules(params: Mapping[str, Any], series: Sequence[Observed]) -> list[NamedSchedule]:
    candidates = [*params.values(), *(getattr(one, part, None) for one in series for part in ("scale", "_spread"))]
    return [value for value in candidates if isinstance(value, NamedSchedule)]


def _unit(t: Any) -> float:
    return 1.0


def _traced() -> TypeError:
    return TypeError("fit cannot run under jit, vmap or grad. Give it many regions at once, or use loglik.")


def _shapes_of_bounds(free: Mapping[str, Any]) -> Shapes:
    def shape(bounds: Any) -> tuple[int, ...]:
        try:
            return np.broadcast_shapes(*map(np.shape, bounds))
        except (TypeError, ValueError):
            # `checked_bounds` says what is wrong.
            return ()

    return {name: shape(bounds) for name, bounds in free.items()}


def _shapes_in_schedules(params: Mapping[str, Any], series: Sequence[Observed], declared: Shapes) -> Shapes:
    """Of the arrays that schedules name, where the schedule's other part tells their length."""
    shapes: Shapes = {}
    for schedule in named_schedules(params, series):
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


def _model_bounds(
    observations: Observations, walks: Sequence[Walk], shapes: Shapes, bounds: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    declared = observations.model.dynamics.params
    walking = [walk.name for walk in walks]
    if walks and any(map(is_least_squares, observations.series)):
        raise ValueError(
            "Least squares, Normal(), cannot tell noise from the steps of a random_walk. Name its spread, as in "
            "Normal('sigma'), and put that in free."
        )
    ends = {}
    for name, shape in shapes.items():
        if name not in bounds:
            raise ValueError(f"params[{name!r}] is a random_walk. Give the bounds of its values in free.")
        is_positive = name in observations.model.positive_names
        allowed = declared.bounds.get(name, UNBOUNDED)
        own = checked_bounds(name, bounds[name], shape[name in walking :], allowed, is_positive=is_positive)
        if name in walking and own.min() <= 0:
            raise ValueError(f"{name!r} is a random_walk in its logarithm, so its bounds in free must be above zero.")
        ends[name] = np.stack([np.broadcast_to(end, shape) for end in own])
    return ends


def is_least_squares(observed: Observed) -> bool:
    return isinstance(observed.noise, Normal) and observed.noise.sigma is None


def _posterior(
    predictor: Predictor, ends: dict[str, np.ndarray], walks: Sequence[Walk], arguments: Arguments
) -> LogPosterior:
    walking = [walk.name for walk in walks]
    priors = {}
    for name in checked_names(list(arguments.priors), "priors", ends):
        is_walk = name in walking
        priors[name] = prior_for(name, arguments.priors[name], ends[name].shape[1 + is_walk :])
        if not is_walk:
            ends = ends | {name: within_support(name, priors[name], ends[name])}
    if any(arguments.scales.get(name) == "linear" for name in walking):
        raise ValueError("A random_walk is fitted on a log scale. Leave it out of scales.")
    box = UnitBox.of(ends, arguments.scales)
    differences = [walk.differences(box) for walk in walks]
    roughness = np.array([own.T @ own for own in differences], float_type()).reshape(-1, box.size, box.size)
    positions = [np.asarray(box.positions(name)[0 if name in walking else ...]) for name in priors]
    return LogPosterior(predictor, box, roughness, list(priors.values()), positions)


def _guess(box: UnitBox, params: Mapping[str, Any], regions: Regions) -> np.ndarray:
    values = np.full((regions.count, box.size), np.nan)
    for name, shape in box.shapes:
        if name not in params:
            continue
        if callable(params[name]):
            raise ValueError(
                f"{name!r} is free, but params makes it change in time. To fit a schedule, name its parts, as in "
                "piecewise(['date'], ['before', 'after']), and free those. Or make it a random_walk."
            )
        own = box.slices[name]
        try:
            given = np.broadcast_to(as_floats(params[name], f"params[{name!r}]"), regions.shape + shape)
        except ValueError:
            raise ValueError(
                f"params[{name!r}] starts a free parameter, so give one value, or one for each region."
            ) from None
        values[:, own] = given.reshape(regions.count, -1)
        if not ((box.low[own] <= values[:, own]) & (values[:, own] <= box.high[own])).all():
            raise ValueError(
                f"params[{name!r}] = {params[name]!r:.40} starts a free parameter, but is outside its bounds in free. "
                "Widen them, or leave it out of params."
            )
    return box.coordinates(values)
