"""What NUTS samples: a NumPyro site for each parameter, and the density over them."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from ...model import UNBOUNDED
from ...observe import after
from ...runtime import without_warnings
from ...solve import Method
from ..problem import (
    Arguments,
    NumPyroPrior,
    RandomWalk,
    SciPyPrior,
    Specification,
    Statuses,
    UnitBox,
    Values,
    checked_names,
    estimation_for,
    prior_for,
    specification_for,
)
from ..search import Estimate, SearchOptions, laplace_information, search

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint
    from numpyro.distributions.transforms import Transform

# A step of over twice this is a change by a factor of e, each time.
_STEP_PRIOR = SciPyPrior("halfnorm", (np.asarray(0.0), np.asarray(0.5)))
# A weekday's ratio to another's is most likely within a factor of e of 1.
_WEEKDAY_PRIOR = SciPyPrior("lognorm", (np.asarray(1.0), np.asarray(0.0), np.asarray(1.0)))
# The search for a start keeps within the range of this many draws from each prior; a walk, within so many times that.
_PRIOR_DRAWS = 4000
_WALK_ROOM = 10


class Sites:
    """Each name in `shapes` is a site. Unless it is `shared`, its first axes are those of the regions.

    Args:
        specification: What is sampled.
        priors: As users give them. Weekday ratios and the steps of walks have defaults.
        box: Bounds to keep within, beside those of the priors.
    """

    def __init__(self, specification: Specification, priors: Mapping[str, Any], box: UnitBox | None = None) -> None:
        self.specification = specification
        self.regions = specification.regions
        self.walks = {walk.name: walk for walk in specification.walks}
        self.step_names = {name: step_name(name) for name, walk in self.walks.items() if walk.process.step is None}
        self.shared = checked_names(specification.arguments.shared, "shared", specification.shapes)
        self.shapes = {name: self.batch(name) + shape for name, shape in specification.shapes.items()}
        self.shapes |= {step: self.batch(name) for name, step in self.step_names.items()}
        self._bounds = box.split(np.stack([box.low, box.high])) if box else {}

        given = dict.fromkeys(self.shapes, _WEEKDAY_PRIOR) | dict.fromkeys(self.step_names.values(), _STEP_PRIOR)
        given |= priors
        firsts = self.shapes | {name: self.batch(name) + specification.shapes[name][1:] for name in self.walks}
        self.priors = {name: prior_for(name, given[name], shape) for name, shape in firsts.items()}
        self._posterior = specification.posterior(self.priors)
        # Worked out now, since the ends of a support cannot be seen once NUTS is being traced.
        self._supports = {name: self._support(name) for name in self.shapes}

    @classmethod
    def of_arguments(cls, arguments: Arguments) -> "Sites":
        """A site for each parameter that has a prior."""
        if not arguments.priors:
            raise ValueError("priors is empty. Map each parameter to sample to a SciPy or NumPyro distribution.")
        processes = {name: value for name, value in arguments.params.items() if isinstance(value, RandomWalk)}
        if lacking := [name for name in processes if name not in arguments.priors]:
            raise ValueError(f"params[{lacking[0]!r}] is a random_walk. Give a prior for its first value in priors.")
        steps = [step_name(name) for name, process in processes.items() if process.step is None]
        specification = specification_for(arguments, {name: () for name in arguments.priors if name not in steps})
        return cls(specification, arguments.priors)

    @classmethod
    def of_fit(cls, estimate: Estimate) -> "Sites":
        """A site for each free parameter. One without a prior is uniform in the box."""
        box = estimate.box
        loss = estimate.objective.loss
        priors = {}
        for name in box.names:
            own = loss.prior_positions(name)
            low, high, is_log = box.low[own], box.high[own], box.is_log[own]
            if is_log.all():
                priors[name] = SciPyPrior("loguniform", (low, high, np.zeros(()), np.ones(())))
            else:
                priors[name] = SciPyPrior("uniform", (low, high - low))
        return cls(estimate.estimation, priors | loss.posterior.priors, box)

    def batch(self, name: str) -> tuple[int, ...]:
        return () if name in self.shared else self.regions.shape

    def _support(self, name: str) -> "Constraint":
        from numpyro.distributions import constraints

        prior = self.priors[name]
        is_plain = name not in self.walks and name not in self._bounds
        if is_plain and isinstance(prior, NumPyroPrior) and prior.declares_its_support:
            return prior.distribution.support
        low, high = self._bounds.get(name, prior.support)
        if name in self.walks and name not in self._bounds:
            low, high = max(np.min(low), 0.0), np.max(high)
        if np.ndim(low):
            low, high = (np.broadcast_to(end, self.shapes[name]) for end in (low, high))
        if np.isinf(high).all():
            return constraints.real if np.isinf(low).all() else constraints.greater_than(low)
        return constraints.less_than(high) if np.isinf(low).all() else constraints.interval(low, high)

    def transform(self, name: str) -> "Transform":
        """From the unconstrained space in which NUTS moves."""
        from numpyro.distributions import biject_to

        return biject_to(self._supports[name])

    def log_prior(self, values: Values) -> Array:
        precisions = []
        total = jnp.zeros(())
        for name, walk in self.walks.items():
            size = jnp.asarray(walk.process.step or values[self.step_names[name]])
            precisions.append(size**-2)
            # The step's size is sampled, so its normalising constant counts; and the sites are the walk's values, so
            # their density has the logarithm's Jacobian.
            later = jnp.moveaxis(values[name], len(self.batch(name)), 0)[1:]
            total -= later.size * jnp.log(size).mean() + jnp.log(later).sum()
        return total + self._posterior.log_prior(values, precisions, {})

    def pointwise_loglik(self, method: Method, values: Values) -> tuple[Array, Statuses]:
        """For each observation that is not missing, and each region's status. A failure is impossible, not NaN."""
        own = {
            name: jnp.broadcast_to(values[name], self.regions.shape + shape).reshape(-1, *shape)
            for name, shape in self.specification.shapes.items()
        }
        data = self.specification.data
        region = jnp.arange(self.regions.count, dtype=jnp.int32)
        terms, status = self._posterior.pointwise_log_likelihood(method, own, region, data)
        known = jnp.concatenate([x[~np.isnan(y)] for x, y in zip(terms, data.values, strict=True)])
        return jnp.where(jnp.isnan(known), -jnp.inf, known), status

    def numpyro_model(self, pointwise_loglik: Callable[[Values], tuple[Array, Statuses]]) -> None:
        import numpyro

        values = {}
        for name, shape in self.shapes.items():
            support = self._supports[name]
            values[name] = numpyro.sample(name, numpyro.distributions.ImproperUniform(support, (), shape))
        numpyro.factor("observed", self.log_prior(values) + pointwise_loglik(values)[0].sum())

    def dimensions(self) -> dict[str, Any]:
        """ArviZ's `coords` and `dims`: the regions, and the time at which each piece of a walk begins."""
        origin = self.specification.observations.origin
        has_regions = len(self.regions.shape) == 1
        coords: dict[str, Any] = {"region": list(self.regions.index())} if has_regions else {}
        dims = {name: ["region"] if self.batch(name) else [] for name in self.specification.shapes}
        dims |= {step: list(dims[name]) for name, step in self.step_names.items()}
        for walk in self.walks.values():
            times = np.array([walk.start, *walk.times])
            coords[f"{walk.name}_time"] = times if origin is None else after(origin, times)
            dims[walk.name].append(f"{walk.name}_time")
        return {"coords": coords, "dims": dims} if len(self.regions.shape) < 2 else {}


def step_name(walk: str) -> str:
    return f"{walk}_step"


def posterior_mode(sites: Sites, seed: int) -> Estimate:
    """By `fit`'s search, over the range that the priors make plausible."""
    random = np.random.default_rng(seed)
    free = {name: _plausible_range(sites, name, random) for name in sites.specification.shapes}
    priors = {name: prior for name in free if not (prior := sites.priors[name]).shape}
    arguments = dataclasses.replace(sites.specification.arguments, free=free, priors=priors)
    # Any good point will do, and NUTS has checks of its own.
    with without_warnings():
        return search(estimation_for(arguments), SearchOptions(seed=seed, progress=False))


def laplace_start(sites: Sites, estimate: Estimate) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The estimate, and the covariance of Laplace's approximation there in NUTS's space, by sorted site.

    The pieces of a walk are so strongly correlated that NUTS would spend most of its time learning this.
    """
    points, at, _ = estimate.best
    box = estimate.box
    blocks = list(np.linalg.inv(laplace_information(points, at)))
    # A bound is infinitely far away for NUTS, so a start keeps half a standard deviation from it.
    margins = estimate.own(np.sqrt(np.diagonal(blocks, axis1=1, axis2=2))) / 2
    inside = np.clip(estimate.points, margins, 1 - margins)
    # Each entry's place among the coordinates of all groups, and then among the steps.
    places = estimate.groups[:, None] * points.shape[1] + estimate.slots
    by_region = [box.split(part) for part in (box.values(inside), box.slopes(inside), places)]
    for w, walk in enumerate(sites.walks.values()):
        if step := sites.step_names.get(walk.name):
            sizes = estimate.optimum.precision[:, w] ** -0.5
            first = sum(map(len, blocks))
            for part, own in zip(by_region, (sizes, sizes, first + np.arange(len(sizes))), strict=True):
                part[step] = own
            # The variance of the logarithm of a standard deviation that is estimated from this many steps.
            blocks.append(np.eye(len(sizes)) / (2 * len(walk.times)))

    starts = {}
    scales = []
    order = []
    for name, shape in sorted(sites.shapes.items()):
        value, slope, place = (part[name].ravel()[: math.prod(shape)].reshape(shape) for part in by_region)
        starts[name] = value
        scales.append(np.ravel(jax.jvp(sites.transform(name).inv, (value,), (slope,))[1]))
        order.append(place.ravel())
    scale = np.concatenate(scales)
    chosen = np.concatenate(order)
    return starts, scipy.linalg.block_diag(*blocks)[np.ix_(chosen, chosen)] * np.outer(scale, scale)


def _plausible_range(sites: Sites, name: str, random: np.random.Generator) -> tuple[float, float]:
    prior = sites.priors[name]
    drawn = prior.sample(random, (_PRIOR_DRAWS, *prior.shape))
    if name in sites.walks:
        drawn = drawn[drawn > 0] * np.array([[1 / _WALK_ROOM], [_WALK_ROOM]])
    observation = sites.specification.observations.model
    least, most = observation.dynamics.params.bounds.get(name, UNBOUNDED)
    if name in observation.positive_names:
        least = max(least, 0.0)
    low, high = prior.support
    return max(drawn.min(), least, np.min(low)), min(drawn.max(), most, np.max(high))
