"""A problem arranged for the search: bounds, the unit box, and the loss in it."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ...model import UNBOUNDED, Model, NamedSchedule, Params, as_floats
from ...observe import Regions, is_least_squares
from ...runtime import device_of, float_type, placed_arrays
from ._arguments import Arguments, checked_names
from ._box import Bounds, Shapes, UnitBox, checked_bounds
from ._loss import Datasets, Loss
from ._objective import FitObjective, chunk_size
from ._priors import prior_for, within_support
from ._specification import Specification, specification_for

# The step of a walk while the starts are searched. It is loose, so that no start takes a wave for noise.
_FIRST_STEP = 0.3


@dataclasses.dataclass(frozen=True)
class Estimation(Specification):
    """A specification with bounds.

    Attributes:
        objective: The loss, with a group for each region.
        shared: The coordinates that have one value for all regions.
        guess: The point that `params` gives for each region, with NaN where it gives none.
    """

    objective: FitObjective
    shared: Bool[np.ndarray, " free"]
    guess: Float[np.ndarray, "region free"]

    @property
    def box(self) -> UnitBox:
        return self.objective.loss.box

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


def estimation_for(arguments: Arguments) -> Estimation:
    """Raises if anything is wrong with the `arguments`."""
    if not arguments.free:
        raise ValueError("free is empty. Map each parameter to estimate to its bounds, as in {'beta': (0.01, 10)}.")
    specification = specification_for(arguments.copied(), _shapes_of_bounds(arguments.free))
    observations = specification.observations
    regions = specification.regions
    loss = _loss(specification)
    box = loss.box
    steps = np.array([walk.process.step or _FIRST_STEP for walk in specification.walks], float_type())
    datasets = Datasets(
        specification.data,
        region=np.arange(regions.count, dtype=np.int32),
        share=np.ones((regions.count, box.size), float_type()),
        precision=np.tile(steps**-2, (regions.count, 1)),
        linear_term=np.zeros((regions.count, box.size), float_type()),
    )
    given = (arguments.params, arguments.y0)
    objective = FitObjective(
        loss,
        arguments.method(),
        datasets,
        slots=np.arange(box.size)[None],
        left_out=np.zeros(regions.count, bool),
        chunk=chunk_size(box.size),
        device=device_of(given) if placed_arrays(given) else None,
    )
    shared = box.mask(checked_names(arguments.shared, "shared", box.names))
    starting = dict.fromkeys(observations.own_parameters, 1.0) | observations.params
    for walk in specification.walks:
        del starting[walk.name]
    return Estimation(**vars(specification), objective=objective, shared=shared, guess=_guess(box, starting, regions))


def _shapes_of_bounds(free: Bounds) -> Shapes:
    def shape(bounds: Any) -> tuple[int, ...]:
        try:
            return np.broadcast_shapes(*map(np.shape, bounds))
        except (TypeError, ValueError):
            # `checked_bounds` says what is wrong.
            return ()

    return {name: shape(bounds) for name, bounds in free.items()}


def _bounds(specification: Specification) -> dict[str, np.ndarray]:
    observations = specification.observations
    bounds = observations.own_parameters | specification.arguments.free
    if not isinstance(specification.arguments.model, Model):
        return {name: checked_bounds(name, ends, (), UNBOUNDED, is_positive=False) for name, ends in bounds.items()}
    declared = observations.model.dynamics.params
    walking = [walk.name for walk in specification.walks]
    if walking and any(is_least_squares(one.noise) for one in observations.series):
        raise ValueError(
            "Least squares, Normal(), cannot tell noise from the steps of a random_walk. Name its spread, as in "
            "Normal('sigma'), and put that in free."
        )
    ends = {}
    for name, shape in specification.shapes.items():
        if name not in bounds:
            raise ValueError(f"params[{name!r}] is a random_walk. Give the bounds of its values in free.")
        is_positive = name in observations.model.positive_names
        allowed = declared.bounds.get(name, UNBOUNDED)
        own = checked_bounds(name, bounds[name], shape[name in walking :], allowed, is_positive=is_positive)
        if name in walking and own.min() <= 0:
            raise ValueError(f"{name!r} is a random_walk in its logarithm, so its bounds in free must be above zero.")
        ends[name] = np.stack([np.broadcast_to(end, shape) for end in own])
    return ends


def _loss(specification: Specification) -> Loss:
    arguments = specification.arguments
    ends = _bounds(specification)
    walking = [walk.name for walk in specification.walks]
    priors = {}
    for name in checked_names(list(arguments.priors), "priors", ends):
        is_walk = name in walking
        priors[name] = prior_for(name, arguments.priors[name], ends[name].shape[1 + is_walk :])
        if not is_walk:
            ends = ends | {name: within_support(name, priors[name], ends[name], as_declared=arguments.version == 1)}
    if any(arguments.scales.get(name) == "linear" for name in walking):
        raise ValueError("A random_walk is fitted on a log scale. Leave it out of scales.")
    box = UnitBox.of(ends, arguments.scales)
    differences = [walk.differences(box) for walk in specification.walks]
    roughness = np.array([own.T @ own for own in differences], float_type()).reshape(-1, box.size, box.size)
    return Loss(specification.posterior(priors), box, roughness)


def _guess(box: UnitBox, params: Params, regions: Regions) -> np.ndarray:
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
