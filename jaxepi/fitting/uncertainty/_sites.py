"""What NUTS samples: a NumPyro site for each parameter, and the density over them."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from ...model import UNBOUNDED, Model
from ...observe import Data, completed, pointwise_log_density, shielded
from ...runtime import JaxepiWarning
from ...solve import Method
from ..problem import (
    Arguments,
    NumPyroPrior,
    Prior,
    RandomWalk,
    SciPyPrior,
    checked_names,
    estimation_for,
    observed_model,
    predictor_for,
    prior_for,
)
from ..search import Effort, laplace_information, search

# A step of over twice this is a change by a factor of e, each time.
_STEP_PRIOR = SciPyPrior("halfnorm", (np.asarray(0.0), np.asarray(0.5)))
# A weekday's ratio to another's is most likely within a factor of e of 1.
_WEEKDAY_PRIOR = SciPyPrior("lognorm", (np.asarray(1.0), np.asarray(0.0), np.asarray(1.0)))
# The search for a start keeps within the range of this many draws from each prior; a walk, within so many times that.
_PRIOR_DRAWS = 4000
_WALK_ROOM = 10
# A start is kept this far inside the box, since an edge of a prior is infinitely far away for NUTS.
_INSIDE = 1e-6


class Sites:
    """Each name in `shapes` is a site. Unless it is `shared`, its first axes are those of the regions."""

    def __init__(self, arguments: Arguments) -> None:
        if not arguments.priors:
            raise ValueError("priors is empty. Map each parameter to sample to a SciPy or NumPyro distribution.")
        processes = {name: value for name, value in arguments.params.items() if isinstance(value, RandomWalk)}
        if lacking := [name for name in processes if name not in arguments.priors]:
            raise ValueError(f"params[{lacking[0]!r}] is a random_walk. Give a prior for its first value in priors.")
        self.step_names = {name: f"{name}_step" for name, process in processes.items() if process.step is None}
        estimated: dict[str, tuple[int, ...]] = {
            name: () for name in arguments.priors if name not in self.step_names.values()
        }
        assert isinstance(arguments.model, Model)
        self.observations, self.walks, self.own_shapes = observed_model(
            arguments.model, arguments.params, arguments.y0, arguments.observed, arguments.t0, estimated
        )
        self.regions = self.observations.regions
        self.params = self.observations.params
        fixed = {name: value for name, value in self.params.items() if name not in self.own_shapes}
        self.predictor = predictor_for(self.observations, fixed, self.own_shapes, self.walks)
        self.shared = checked_names(arguments.shared, "shared", self.own_shapes)

        self.shapes = {name: self.batch(name) + shape for name, shape in self.own_shapes.items()}
        self.shapes |= {step: self.batch(name) for name, step in self.step_names.items()}
        given = dict.fromkeys(self.shapes, _WEEKDAY_PRIOR) | dict.fromkeys(self.step_names.values(), _STEP_PRIOR)
        given |= arguments.priors
        self.priors: dict[str, Prior] = {}
        for name, shape in self.shapes.items():
            first = self.batch(name) + self.own_shapes[name][1:] if name in processes else shape
            self.priors[name] = prior_for(name, given[name], first)
        values = [own.reshape(self.regions.count, -1) for own in self.observations.values]
        self.data = Data.of(self.predictor.noises, values)

    def batch(self, name: str) -> tuple[int, ...]:
        return () if name in self.shared else self.regions.shape

    def support(self, name: str) -> Any:
        """As a constraint of NumPyro's."""
        from numpyro.distributions import constraints

        prior = self.priors[name]
        is_walk = any(walk.name == name for walk in self.walks)
        if isinstance(prior, NumPyroPrior) and not is_walk:
            return prior.distribution.support
        low, high = prior.support
        if is_walk:
            low, high = max(np.min(low), 0.0), np.max(high)
        if np.isinf(high).all():
            return constraints.real if np.isinf(low).all() else constraints.greater_than(low)
        return constraints.less_than(high) if np.isinf(low).all() else constraints.interval(low, high)

    def transform(self, name: str) -> Any:
        """From the unconstrained space in which NUTS moves."""
        from numpyro.distributions import biject_to

        return biject_to(self.support(name))

    def log_prior(self, values: Mapping[str, Array]) -> Array:
        total = jnp.zeros(())
        firsts = dict(values)
        for walk in self.walks:
            axis = len(self.batch(walk.name))
            logarithms = jnp.moveaxis(jnp.log(values[walk.name]), axis, 0)
            firsts[walk.name] = jnp.take(values[walk.name], 0, axis)
            size = jnp.asarray(walk.process.step or values[self.step_names[walk.name]])
            size = size.reshape((1, *size.shape) + (1,) * (logarithms.ndim - 1 - size.ndim))
            # The density is of the values, so it has the logarithm's Jacobian.
            total += (jax.scipy.stats.norm.logpdf(jnp.diff(logarithms, axis=0), scale=size) - logarithms[1:]).sum()
        return total + sum(prior.log_density(firsts[name]) for name, prior in self.priors.items())

    def pointwise_loglik(self, method: Method, values: Mapping[str, Array]) -> tuple[Array, Array]:
        """For each observation that is not missing, and each region's status. A failure is impossible, not NaN."""
        own = {
            name: jnp.broadcast_to(values[name], self.regions.shape + shape).reshape(-1, *shape)
            for name, shape in self.own_shapes.items()
        }
        noises = self.predictor.noises
        expected, status = self.predictor.expected(method, own, jnp.arange(self.regions.count, dtype=jnp.int32))
        expected, is_usable = shielded(noises, expected)
        terms = pointwise_log_density(noises, completed(expected, self.data), self.data)
        each = zip(terms, self.data.values, strict=True)
        return jnp.concatenate([jnp.where(is_usable[:, None], x, -jnp.inf)[~np.isnan(y)] for x, y in each]), status

    def numpyro_model(self, pointwise_loglik: Callable[[dict[str, Array]], tuple[Array, Array]]) -> None:
        import numpyro

        values = {}
        for name, shape in self.shapes.items():
            support = self.support(name)
            values[name] = numpyro.sample(name, numpyro.distributions.ImproperUniform(support, (), shape))
        numpyro.factor("observed", self.log_prior(values) + pointwise_loglik(values)[0].sum())

    def dimensions(self) -> dict[str, Any]:
        """ArviZ's `coords` and `dims`: the regions, and the time at which each piece of a walk begins."""
        has_regions = len(self.regions.shape) == 1
        coords = {"region": list(self.regions.index())} if has_regions else {}
        dims = {name: ["region"] if self.batch(name) else [] for name in self.own_shapes}
        dims |= {step: list(dims[name]) for name, step in self.step_names.items()}
        for walk in self.walks:
            coords[f"{walk.name}_time"] = [walk.start, *walk.times]
            dims[walk.name].append(f"{walk.name}_time")
        return {"coords": coords, "dims": dims} if len(self.regions.shape) < 2 else {}


def laplace_start(sites: Sites, arguments: Arguments, seed: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The posterior's mode, and the covariance of Laplace's approximation in NUTS's space, by sorted site.

    The pieces of a walk are so strongly correlated that NUTS would spend most of its time learning this.
    """
    random = np.random.default_rng(seed)
    free = {name: _plausible_range(sites, name, random) for name in sites.own_shapes}
    priors = {name: prior for name in free if not (prior := sites.priors[name]).shape}
    with warnings.catch_warnings():
        # Any good point will do, and NUTS has checks of its own.
        warnings.simplefilter("ignore", JaxepiWarning)
        estimation = estimation_for(dataclasses.replace(arguments, free=free, priors=priors))
        estimate = search(estimation, Effort(seed=seed, progress=False))
    points, at, _ = estimate.best
    box = estimate.box
    inside = np.clip(estimate.points, _INSIDE, 1 - _INSIDE)
    # Each entry's place among the coordinates of all groups, and then among the steps.
    places = estimate.groups[:, None] * points.shape[1] + estimate.slots
    by_region = [box.split(part) for part in (box.values(inside), box.slopes(inside), places)]
    blocks = list(np.linalg.inv(laplace_information(points, at)))
    for w, walk in enumerate(sites.walks):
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
    if any(walk.name == name for walk in sites.walks):
        drawn = drawn[drawn > 0] * np.array([[1 / _WALK_ROOM], [_WALK_ROOM]])
    least, most = sites.observations.model.dynamics.params.bounds.get(name, UNBOUNDED)
    if name in sites.observations.model.positive_names:
        least = max(least, 0.0)
    low, high = prior.support
    return max(drawn.min(), least, np.min(low)), min(drawn.max(), most, np.max(high))
