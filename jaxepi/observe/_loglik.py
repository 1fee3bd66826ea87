"""The verb `loglik`."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model import InitialState, Model, Params, common_shape
from ..runtime import is_traced
from ..solve import Method, warn_of_trouble
from ._clock import Start
from ._density import Data, completed, log_density, shielded
from ._model import Expected
from ._observations import Observations
from ._observed import Observed
from ._series import SeriesModel
from ._weekdays import RATIO_BOUNDS, best_factors


def loglik(
    model: Model,
    params: Params,
    y0: InitialState,
    observed: Observed | Sequence[Observed],
    t0: Start = None,
    *,
    rtol: float = 1e-8,
    solver: diffrax.AbstractSolver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    max_steps: int | None = None,
) -> Array:
    """The log-likelihood of `observed`, with all its constants. Pure, batched and differentiable.

    The sigma of `Normal()`, and weekday factors that `params` lacks, take their best values for each member.

    >>> cases = je.Observed(([1, 2, 3], [6, 5, 9]), of="infection", noise=je.Poisson())
    >>> round(float(loglik(je.models.sir, {"beta": 0.5, "gamma": 0.2, "N": 1000}, [990, 10, 0], cases)), 2)
    -6.18

    Args:
        model: A `Model`.
        params: The model's parameters, and any that `y0`, `observed` or `t0` name. Their batch axes broadcast
            against the data's regions.
        y0: The initial state: a mapping from state to value, an array, or a function of `p`.
        observed: An `Observed`, or a list of them.
        t0: The start: a number, a date or the name of a parameter. By default 0, which with dates is the start of
            the first row's period.
        rtol: The error allowed in each step of the solver, relative to each state's own size.
        solver: A Diffrax solver, as in `simulate`.
        adjoint: A Diffrax adjoint, as in `simulate`.
        max_steps: The steps that a member may take, as in `simulate`.

    Returns:
        An array with the batch shape of the parameters and regions. It is NaN for a member whose solve failed, and
        minus infinity for one that could not have given the data.
    """
    method = Method.of(rtol, None, max_steps, solver=solver, adjoint=adjoint)
    observations = Observations(model, observed, params, y0, t0)
    observation_model = observations.model
    regions = observations.regions
    # Otherwise one solve serves all the regions that share its parameters.
    batches = {"the data's regions": regions.shape} if observation_model.varies_by_region else {}
    members = observation_model.bind(observations.params, observations.y0, batches=batches)
    shape = common_shape({"params": members.shape, "the data's regions": regions.shape})
    region = members.flatten(np.arange(regions.count).reshape(regions.shape)) if batches else None
    expected, status = observation_model.expected(members, method, region)
    if not is_traced(status):
        states = observation_model.dynamics.states
        warn_of_trouble(np.broadcast_to(status, members.count), np.empty((0, 1)), states, members.shape)
    data = Data.of(observation_model.noises, observations.values)
    return _log_density(observation_model.series, expected, data, members.shape, shape)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _log_density(
    series: tuple[SeriesModel, ...], expected: Expected, data: Data, batch: tuple[int, ...], shape: tuple[int, ...]
) -> Array:
    """`expected` runs over the flattened `batch` of members, which broadcasts with the data's regions to `shape`."""

    def unflattened(leaf: Array) -> Array:
        own = leaf.shape[1:]
        return jnp.broadcast_to(jnp.broadcast_to(leaf, (math.prod(batch), *own)).reshape(batch + own), shape + own)

    noises = [one.reporting.noise for one in series]
    values = [jnp.broadcast_to(own, shape + own.shape[-1:]) for own in data.values]
    data = Data(values, jnp.broadcast_to(data.constant, shape))
    expected, is_usable = shielded(noises, jax.tree.map(unflattened, expected))
    each = zip(series, values, *completed(expected, data), strict=True)
    expected = expected._replace(means=[_with_best_weekdays(*own) for own in each])
    return jnp.where(is_usable, log_density(noises, completed(expected, data), data), jnp.nan)


def _with_best_weekdays(series: SeriesModel, values: Array, mean: Array, spread: Any) -> Array:
    """The means, times the weekday factors of greatest likelihood if those were left open."""
    weekdays = series.reporting.weekdays
    if not weekdays or not weekdays.is_profiled:
        return mean

    def by_day(rows: Array) -> Array:
        return jnp.where(jnp.isnan(values), 0, jnp.abs(rows)) @ jax.nn.one_hot(series.days, 7, dtype=mean.dtype)

    def log_density_at(factors: Array) -> Array:
        return series.reporting.noise.log_density(values, mean * factors[..., series.days], spread)

    ratios = jnp.nan_to_num(by_day(values) / by_day(mean), posinf=0)
    largest = ratios.max(-1, keepdims=True)
    start = jnp.maximum(ratios / jnp.where(largest > 0, largest, 1), RATIO_BOUNDS[0])
    factors = best_factors(log_density_at, jax.lax.stop_gradient(start), weekdays.has_data)
    return mean * factors[..., series.days]
