"""The delay from an event to its report: as weights for whole steps of time, and the convolution with them."""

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
from ._formulas import Parameters, call_user

# A SciPy distribution, probabilities for 0, 1, 2... days, or a function of p that returns either.
DelayLike = ArrayLike | Callable[[Any], Any] | Any

# The last lag also takes the longer delays, once their probability is below this.
_TAIL = 1e-12
# Probabilities that miss 1 by more than this were not merely rounded or cut short.
_SUM_TOLERANCE = 0.05
# A distribution may put this much below zero, as a normal one does. It counts as no delay.
_NEGATIVE_TOLERANCE = 0.01
# The step is halved at most this often to resolve a narrow distribution.
_HALVINGS = 3
# Gauss-Legendre quadrature on (0, 1).
_NODES, _WEIGHTS = (np.polynomial.legendre.leggauss(12) + np.array([[1], [0]])) / 2
# Outputs in one row of the convolution's matrix product.
_BLOCK = 32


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


def checked_delay(delay: Any) -> Any:
    """None, a SciPy distribution, a function of `p`, or a copy of the probabilities."""
    if delay is None:
        return None
    if hasattr(delay, "log_prob"):
        return lambda p: delay
    if _is_distribution(delay):
        return _checked_distribution(delay)
    if callable(delay):
        return delay
    advice = "Give a SciPy distribution, probabilities for 0, 1, 2... days, or a function of p that returns either."
    try:
        weights = as_floats(delay, "delay", copy=True)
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


def _is_distribution(delay: Any) -> bool:
    return hasattr(delay, "cdf") and hasattr(delay, "median") and not hasattr(delay, "log_prob")


def _checked_distribution(distribution: Any) -> Any:
    if hasattr(distribution, "freeze") and not hasattr(distribution, "xk"):
        raise TypeError(f"delay is the family {distribution.name}. Give its parameters, as in gamma(3, scale=2).")
    negative = distribution.cdf(-1e-9)
    if np.ndim(negative) or np.isnan(negative):
        raise ValueError("delay's parameters are arrays, or are not valid. Give one distribution.")
    if negative > _NEGATIVE_TOLERANCE:
        raise ValueError(f"delay is negative with probability {negative:.2g}. Use a distribution such as gamma.")
    return distribution


def _discretised(distribution: Any, step: float, reach: float) -> tuple[np.ndarray, float]:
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


def _sharpened(weights: Any) -> Any:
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
        delay = call_user(function, "delay", named_values(params, reader="delay", reads=reads))
        if hasattr(delay, "log_prob") or _is_distribution(delay):
            log_density, is_discrete = _log_density_of(delay)
            steps.append(1.0 if is_discrete else step)
            if not is_discrete:
                return _from_log_density(log_density, step, math.ceil(reach / step))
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


def _from_log_density(log_density: Callable[[Array], Array], step: float, cells: int) -> Array:
    """The weights of `_discretised` from a density, since JAX cannot differentiate the usual CDFs twice."""
    # The first cell's nodes crowd towards 0, where a density may be infinite. The last cell reaches infinity.
    within = np.vstack([_NODES**4, np.tile(_NODES, (cells - 1, 1)), cells * (1 / _NODES - 1)])
    widths = _WEIGHTS * np.vstack([4 * _NODES**3, np.ones((cells - 1, len(_NODES))), cells / _NODES**2])
    logs = log_density(jnp.asarray(step * (np.arange(cells + 1)[:, None] + within))) + np.log(widths)
    masses = jax.nn.softmax(logs.ravel()).reshape(logs.shape)
    to_next = (masses * np.minimum(within, 1)).sum(1)
    to_own = (masses * np.maximum(1 - within, 0)).sum(1)
    return _sharpened(jnp.pad(to_own, (0, 1)) + jnp.pad(to_next, (1, 0)))


def _log_density_of(distribution: Any) -> tuple[Callable[[Array], Array], bool]:
    """In JAX, of a NumPyro or SciPy distribution whose parameters are traced; and whether it is discrete."""
    if hasattr(distribution, "log_prob"):
        return distribution.log_prob, distribution.support.is_discrete
    family = getattr(distribution, "dist", None)
    if family is None or family.name not in _LOG_DENSITIES:
        raise ValueError(
            f"delay returns a distribution that JAX cannot differentiate. Return one of SciPy's "
            f"{listed(_LOG_DENSITIES)}, a NumPyro distribution, or probabilities for 0, 1, 2... days."
        )
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, distribution.args, strict=False)) | distribution.kwds
    if is_traced(location := given.pop("loc", 0)) or location != 0:
        raise ValueError("delay returns a distribution with a loc. Give its scale by name, as in gamma(3, scale=p.b).")
    scale = given.pop("scale", 1.0)
    return lambda x: _LOG_DENSITIES[family.name](x / scale, **given), hasattr(family, "pmf")


# With SciPy's names, at a scale of 1. The continuous ones need no normalising constant.
_LOG_DENSITIES: dict[str, Callable[..., Array]] = {
    "expon": lambda x: -x,
    "gamma": lambda x, a: (a - 1) * jnp.log(x) - x,
    "lognorm": lambda x, s: -jnp.log(x) - (jnp.log(x) / s) ** 2 / 2,
    # The exponent is capped where the density is zero anyway, so that its derivatives stay finite.
    "weibull_min": lambda x, c: (c - 1) * jnp.log(x) - jnp.exp(jnp.minimum(c * jnp.log(x), 50)),
    "poisson": lambda x, mu: jax.scipy.stats.poisson.logpmf(x, mu),
    "nbinom": lambda x, n, p: jax.scipy.stats.nbinom.logpmf(x, n, p),
}
