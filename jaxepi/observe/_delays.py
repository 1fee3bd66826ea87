"""The delay from an event to its report: as weights for whole steps of time, and the convolution with them."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ..model import as_floats, named_values
from ..runtime import array_module, is_traced, listed, map_members, shared
from ..tracing import Traced, trace
from ._distributions import (
    LOG_DENSITIES,
    Ends,
    NumPyroDistribution,
    SciPyDistribution,
    log_prob,
    scipy_arguments,
    support_ends,
)
from ._formulas import Parameters, call_user
from ._labels import by_lag

# A SciPy distribution, probabilities for 0, 1, 2... days, or a function of p that returns either.
DelayLike = ArrayLike | Callable[[Any], Any] | Any

# The last lag also takes the longer delays, once their probability is below this.
_TAIL = 1e-12
# Probabilities that miss 1 by more than this were not merely rounded or cut short.
_SUM_TOLERANCE = 0.05
# A distribution may put this much below zero, as a normal one does. It counts as no delay.
_NEGATIVE_TOLERANCE = 0.01
# Not all of NumPyro's distributions have a CDF, so this many draws estimate that.
_DRAWS = 10_000
# The step is halved at most this often to resolve a narrow distribution.
_HALVINGS = 3
# Gauss-Legendre quadrature on (0, 1).
_NODES, _WEIGHTS = (np.polynomial.legendre.leggauss(12) + np.array([[1], [0]])) / 2
# Outputs in one row of the convolution's matrix product.
_BLOCK = 32
# SciPy's families that a function may return. The continuous ones need no normalising constant.
_FAMILIES: dict[str, Callable[..., Array]] = {
    **{name: LOG_DENSITIES[name] for name in ("expon", "gamma", "lognorm", "weibull_min")},
    "poisson": jax.scipy.stats.poisson.logpmf,
    "nbinom": jax.scipy.stats.nbinom.logpmf,
}


class Delay(eqx.Module):
    """The weights of delays of 0, 1, 2... times `step`: `fixed`, or a `function` of the parameters that it `reads`."""

    fixed: Float[Any, " lag"] | None
    function: Traced | None
    reads: tuple[str, ...] = eqx.field(static=True)
    lags: int = eqx.field(static=True)
    step: float = eqx.field(static=True)

    @classmethod
    def of(cls, delay: Any, parameters: Parameters, step: float, reach: float) -> "Delay":
        """From a checked `delay`. A continuous one gets steps of at most `step`, and need not `reach` further."""
        if _is_distribution(delay):
            weights, step = _discretised(delay, step, reach)
        elif callable(delay):
            return _traced_delay(delay, parameters, step, reach)
        else:
            weights, step = delay / delay.sum(), 1.0
        return cls(weights, None, (), len(weights), step)

    @property
    def shortest(self) -> float:
        """The shortest delay that can occur, as far as is known before the parameters are."""
        return 0.0 if self.fixed is None or is_traced(self.fixed) else self.step * float(np.argmax(self.fixed > 0))

    def weights(self, params: Mapping[str, Any]) -> Float[Array, "member lag"]:
        if self.function is None:
            return jnp.asarray(self.fixed)[None]
        own = {name: params[name] for name in self.reads}
        for name, value in own.items():
            if callable(value):
                raise ValueError(f"delay reads p.{name}, which changes in time. Use a constant parameter there.")
        return map_members(lambda arguments: arguments[0](arguments[1]), (shared(self.function), own))


def convolved(series: Float[Array, "member phase step"], weights: Float[Array, "member lag"]) -> Array:
    """The sum over k of weights[k] series[i - k], where the first value also stands for all earlier ones.

    It is a product with one block of the Toeplitz matrix. An FFT would lose small counts beside large ones.
    """
    steps = series.shape[-1]
    lags = weights.shape[-1]
    window = jnp.arange(_BLOCK + lags - 1) - (lags - 1)
    inputs = series[..., jnp.clip(jnp.arange(0, steps, _BLOCK)[:, None] + window[None], 0, steps - 1)]
    lag = jnp.arange(_BLOCK)[None] - window[:, None]
    toeplitz = jnp.pad(weights, ((0, 0), (_BLOCK, _BLOCK)))[:, lag + _BLOCK]
    outputs = jnp.matmul(inputs, toeplitz[:, None], precision="highest")
    return outputs.reshape(*outputs.shape[:2], -1)[..., :steps]


def checked_delay(delay: Any) -> DelayLike:
    """None, a SciPy distribution, a function of `p`, or a copy of the probabilities."""
    if delay is None:
        return None
    if hasattr(delay, "log_prob"):
        if not is_traced(low := support_ends(delay)[0]) and not is_traced(delay) and np.any(np.less(low, 0)):
            _check_seldom_negative(float((delay.sample(jax.random.key(0), (_DRAWS,)) < 0).mean()))
        return lambda p: delay
    if _is_distribution(delay):
        return _checked_distribution(delay)
    if callable(delay):
        return delay
    advice = "Give a SciPy distribution, probabilities for 0, 1, 2... days, or a function of p that returns either."
    try:
        weights = as_floats(by_lag(delay), "delay", copy=True)
    except TypeError:
        raise TypeError(f"delay is {delay!r:.60}. {advice}") from None
    if weights.ndim != 1:
        raise ValueError(f"delay is {delay!r:.60}. {advice} A delay of exactly 2 days is [0, 0, 1].")
    if not is_traced(weights) and not ((weights >= 0).all() and abs(weights.sum() - 1) <= _SUM_TOLERANCE):
        raise ValueError(
            f"delay's probabilities add up to {weights.sum():g}, and the least is {weights.min(initial=1):g}. They "
            "must not be negative, and must add up to 1. Give the fraction that is ever reported as scale."
        )
    return weights


def _is_distribution(delay: DelayLike) -> bool:
    return hasattr(delay, "cdf") and hasattr(delay, "median") and not hasattr(delay, "log_prob")


def _checked_distribution(distribution: SciPyDistribution) -> SciPyDistribution:
    if hasattr(distribution, "freeze") and not hasattr(distribution, "xk"):
        raise TypeError(f"delay is the family {distribution.name}. Give its parameters, as in gamma(3, scale=2).")
    negative = distribution.cdf(-1e-9)
    if np.ndim(negative) or np.isnan(negative):
        raise ValueError("delay's parameters are arrays, or are not valid. Give one distribution.")
    _check_seldom_negative(negative)
    return distribution


def _check_seldom_negative(probability: float) -> None:
    if probability > _NEGATIVE_TOLERANCE:
        raise ValueError(f"delay is negative with probability {probability:.2g}. Use a distribution such as gamma.")


def _discretised(distribution: SciPyDistribution, step: float, reach: float) -> tuple[np.ndarray, float]:
    """A SciPy distribution's weights, and their step."""
    # SciPy's newer classes have other names for these.
    survival = getattr(distribution, "sf", None) or distribution.ccdf
    exceeded = getattr(distribution, "isf", None) or distribution.iccdf
    horizon = np.fmin(exceeded(_TAIL), reach)
    median = distribution.median()
    if hasattr(distribution, "pmf") and distribution.pmf(np.floor(median)) > 0:
        lags = np.arange(math.ceil(horizon) + 1)
        return np.append(distribution.pmf(lags), survival(lags[-1])), 1.0
    quartiles = exceeded(0.25) - exceeded(0.75)
    step /= 2 ** np.clip(np.ceil(np.log2(2 * step / quartiles)), 0, _HALVINGS)
    # An event falls anywhere in its step, so lag k has the mean CDF over step k, less that over step k - 1: double
    # interval censoring (Park et al. 2024). The upper half comes from the survival function, to keep its digits.
    cells = np.arange(math.ceil(horizon / step) + 1)
    nodes = step * (cells[:, None] + _NODES)
    rising = np.diff(distribution.cdf(nodes) @ _WEIGHTS, prepend=0, append=1)
    falling = -np.diff(survival(nodes) @ _WEIGHTS, prepend=1, append=0)
    weights = np.where(step * np.arange(len(rising)) < median, rising, falling)
    return _sharpened(np.maximum(weights, 0)), float(step)


def _sharpened(weights: Float[Any, " lag"]) -> Float[Any, " lag"]:
    """Sheppard's correction: take out the variance of 1/6 step^2 that censoring adds, keeping the sum and the mean.

    That variance makes counts that grow by 0.3 a step 0.75% too large. No weight gives a neighbour over half of itself.
    """
    xp = array_module(weights)
    moved = xp.minimum(weights[1:-1] / 12, xp.minimum(weights[:-2], weights[2:]) / 2)
    return weights - xp.diff(xp.pad(moved, 2), 2)


def _traced_delay(function: Callable[[Any], Any], parameters: Parameters, step: float, reach: float) -> Delay:
    reads: set[str] = set()
    steps = []

    def weights(params: dict[str, Any]) -> Array:
        delay = by_lag(call_user(function, "delay", named_values(params, reader="delay", reads=reads)))
        if hasattr(delay, "log_prob") or _is_distribution(delay):
            log_density, ends = _log_density_of(delay)
            steps.append(step if ends else 1.0)
            if ends:
                return _from_log_density(log_density, ends, step, math.ceil(reach / step))
            delay = jnp.exp(log_density(jnp.arange(math.ceil(reach) + 1.0)))
            return jnp.append(delay, jnp.maximum(1 - delay.sum(), 0))
        steps.append(1.0)
        delay = jnp.asarray(delay, float)
        if delay.ndim != 1:
            raise ValueError(f"delay returns shape {delay.shape}. Return probabilities for 0, 1, 2... days.")
        return jnp.where((delay >= 0).all(), delay / delay.sum(), jnp.nan)

    jax.eval_shape(weights, parameters.examples())
    examples = parameters.examples(sorted(reads))
    traced, output = trace(weights, examples, source=function, numbers_vary=True)
    return Delay(None, traced, tuple(examples), output.shape[0], steps[0])


def _from_log_density(log_density: Callable[[Array], Array], ends: Ends, step: float, cells: int) -> Array:
    """The weights of `_discretised` from a density, since JAX cannot differentiate the usual CDFs twice.

    Each step is a cell, and one more reaches infinity. A cell is integrated over just its part of the support, so the
    weights are smooth in the support's `ends`.
    """
    low = jnp.where(ends[0] < 0, 0, ends[0]) / step
    high = ends[1] / step
    edges = np.arange(cells + 1.0)[:, None]
    next_edges = np.where(edges < cells, edges + 1, np.inf)
    is_used = (edges < high) & (low < next_edges)
    # An unused cell repeats the first that is used, where the density is known to be finite.
    first = jnp.minimum(jnp.floor(low), cells)
    left = jnp.where(is_used & (edges > low), edges, low)
    right = jnp.where(is_used, next_edges, jnp.where(first < cells, first + 1, np.inf))
    right = jnp.where(right < high, right, high)
    # The first cell's nodes crowd towards its start, where a density may be infinite.
    is_endless = jnp.isinf(right)
    size = jnp.where(is_endless, cells, right - left)
    kinds = [is_endless, jnp.less_equal(edges, low)]
    nodes = left + size * jnp.select(kinds, [1 / _NODES - 1, _NODES**4], _NODES)
    widths = size * _WEIGHTS * jnp.select(kinds, [1 / _NODES**2, 4 * _NODES**3], 1.0)
    logs = jnp.where(is_used, log_density(step * nodes) + jnp.log(widths), -jnp.inf)
    masses = jax.nn.softmax(logs.ravel()).reshape(logs.shape)
    to_next = (masses * jnp.minimum(nodes - edges, 1)).sum(1)
    return _sharpened(jnp.pad(masses.sum(1) - to_next, (0, 1)) + jnp.pad(to_next, (1, 0)))


def _log_density_of(
    distribution: SciPyDistribution | NumPyroDistribution,
) -> tuple[Callable[[Array], Array], Ends | None]:
    """In JAX, of a NumPyro or SciPy distribution with traced parameters; and its support, unless it is discrete."""
    if hasattr(distribution, "log_prob"):
        if distribution.shape():
            raise ValueError(f"delay is a distribution of shape {distribution.shape()}. Give that of one delay.")
        ends = None if distribution.support.is_discrete else support_ends(distribution)
        return functools.partial(log_prob, distribution), ends
    family = getattr(distribution, "dist", None)
    if family is None or family.name not in _FAMILIES:
        raise ValueError(
            f"delay returns a distribution that JAX cannot differentiate. Return one of SciPy's "
            f"{listed(_FAMILIES)}, a NumPyro distribution, or probabilities for 0, 1, 2... days."
        )
    *shapes, location, scale = scipy_arguments(distribution).values()
    if is_traced(location) or location != 0:
        raise ValueError("delay returns a distribution with a loc. Give its scale by name, as in gamma(3, scale=p.b).")
    return lambda x: _FAMILIES[family.name](x / scale, *shapes), None if hasattr(family, "pmf") else (0.0, math.inf)
