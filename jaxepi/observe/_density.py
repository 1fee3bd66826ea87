"""The log-likelihood of data, given what the model expects. Arrays have time last, after any leading axes."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ..runtime import is_traced
from ._families import NoiseFamily, Spread
from ._model import Expected
from ._series import SeriesModel

# Residuals below this fraction of the data are the solver's own error. Counting them as this much keeps the
# likelihood of data without noise finite and smooth.
_LEAST_RELATIVE_SIGMA = 1e-6
# The same for data that are all zero and are fitted exactly.
_LEAST_SQUARES = 1e-30


class Data(NamedTuple):
    """Each series' values, with NaN where missing, and the term of the likelihood that no parameter changes."""

    values: list[Any]
    constant: Float[Any, " *batch"]

    @classmethod
    def of(cls, noises: Sequence[NoiseFamily], values: Sequence[Any]) -> "Data":
        terms = [_constant_terms(noise, own).sum(-1) for noise, own in zip(noises, values, strict=True)]
        return cls(list(values), sum(terms))

    @property
    def counts(self) -> np.ndarray:
        """The number of observations along the time axes."""
        return np.sum([(~np.isnan(own)).sum(-1) for own in self.values], axis=0)


def _constant_terms(noise: NoiseFamily, values: Float[Any, "*batch time"]) -> Float[Any, "*batch time"]:
    xp, special = (jnp, jax.scipy.special) if is_traced(values) else (np, scipy.special)
    return -special.gammaln(1 + xp.nan_to_num(values)) if noise.omits_factorial else xp.zeros_like(values)


def completed(expected: Expected, data: Data) -> Expected:
    """With the least-squares sigma in place of each spread that is None."""
    pooled = [(y, mean) for y, mean, spread in zip(data.values, *expected, strict=True) if spread is None]
    if not pooled:
        return expected
    count = jnp.maximum(sum((~jnp.isnan(y)).sum(-1) for y, _ in pooled), 1)
    squares = sum((jnp.where(jnp.isnan(y), 0, jnp.nan_to_num(y) - mean) ** 2).sum(-1) for y, mean in pooled)
    least = _LEAST_RELATIVE_SIGMA**2 * sum(jnp.nansum(y**2, -1) for y, _ in pooled)
    least = least + jnp.where(squares == 0, _LEAST_SQUARES, 0)
    sigma = jnp.sqrt(jnp.maximum(squares, least) / count)[..., None]
    return expected._replace(spreads=[sigma if spread is None else spread for spread in expected.spreads])


def log_density(noises: Sequence[NoiseFamily], expected: Expected, data: Data) -> Array:
    """The log-likelihood, of completed expectations whose leading axes are those of the data."""
    total = data.constant
    for noise, values, mean, spread in zip(noises, data.values, *expected, strict=True):
        total = total + noise.log_density(values, mean, spread).sum(-1)
    return total


def pointwise_log_density(noises: Sequence[NoiseFamily], expected: Expected, data: Sequence[Array]) -> list[Array]:
    """The terms of `log_density`, row by row and with their constants. A missing value's is 0."""
    return [
        noise.log_density(values, mean, spread) + _constant_terms(noise, values)
        for noise, values, mean, spread in zip(noises, data, *expected, strict=True)
    ]


def root_information(noises: Sequence[NoiseFamily], expected: Expected, data: Data) -> Expected:
    """Weights for completed expectations. Times the expectations' Jacobian, they are a root of Fisher's information."""
    each = [
        noise.root_information(values, mean, spread)
        for noise, values, mean, spread in zip(noises, data.values, *expected, strict=True)
    ]
    return Expected([of_mean for of_mean, _ in each], [of_spread for _, of_spread in each])


def without_failures(noises: Sequence[NoiseFamily], expected: Expected) -> tuple[Expected, Array]:
    """With ones in place of each member's expectations if any is unusable; and which members' are usable."""
    is_usable = jnp.asarray(True)
    for noise, mean, spread in zip(noises, *expected, strict=True):
        is_usable = is_usable & ~jnp.isnan(mean).any(-1)
        if spread is not None:
            is_usable = is_usable & noise.is_usable(spread)
    return jax.tree.map(lambda leaf: jnp.where(is_usable[..., None], leaf, 1), expected), is_usable


def guarded_log_density(noises: Sequence[NoiseFamily], expected: Expected, data: Data) -> Array:
    """`log_density` of expectations that it completes: NaN, with derivatives of zero, where they are unusable."""
    expected, is_usable = without_failures(noises, expected)
    return jnp.where(is_usable, log_density(noises, completed(expected, data), data), jnp.nan)


@functools.partial(jax.jit, static_argnums=(3, 4))
def profiled_log_density(
    series: tuple[SeriesModel, ...], expected: Expected, data: Data, batch: tuple[int, ...], shape: tuple[int, ...]
) -> Array:
    """The log-likelihood at the best least-squares sigma and the best of any weekday factors that were left open.

    `expected` runs over the flattened `batch` of members, which broadcasts with the data's regions to `shape`.
    """

    def unflattened(leaf: Array) -> Array:
        own = leaf.shape[1:]
        return jnp.broadcast_to(jnp.broadcast_to(leaf, (math.prod(batch), *own)).reshape(batch + own), shape + own)

    noises = [one.reporting.noise for one in series]
    values = [jnp.broadcast_to(own, shape + own.shape[-1:]) for own in data.values]
    data = Data(values, jnp.broadcast_to(data.constant, shape))
    expected, is_usable = without_failures(noises, jax.tree.map(unflattened, expected))
    each = zip(series, values, *completed(expected, data), strict=True)
    expected = expected._replace(means=[_with_best_weekdays(*own) for own in each])
    return jnp.where(is_usable, log_density(noises, completed(expected, data), data), jnp.nan)


def _with_best_weekdays(series: SeriesModel, values: Array, mean: Array, spread: Spread) -> Array:
    weekdays = series.reporting.weekdays
    if not weekdays or not weekdays.is_profiled:
        return mean
    return weekdays.with_best_factors(
        lambda own: series.reporting.noise.log_density(values, own, spread), values, mean, series.days
    )
