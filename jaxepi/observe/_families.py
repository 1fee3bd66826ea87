"""The numerics of each kind of noise. In every method `spread` is the noise's own parameter, and arrays broadcast."""

import math
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy.special import gammaln

from ..numerics import log

# NumPy refuses larger Poisson means, whose noise would be lost in rounding anyway.
_LARGEST_POISSON_MEAN = 1e18
# Stirling's series, to the terms kept below, is good to 1e-12 from here up.
_STIRLING_SHIFT = 8

# An array; for a user's own noise, a dict of them; and for least squares, None until it is estimated.
Spread: TypeAlias = Any


class NoiseFamily(eqx.Module):
    """A family of distributions about a mean. Densities and information are JAX; the rest takes and gives NumPy."""

    # Whether `log_density` leaves out -log(values!), which no parameter changes.
    omits_factorial: ClassVar[bool] = False

    @property
    def is_discrete(self) -> bool:
        return self.omits_factorial

    @property
    def is_positive(self) -> bool:
        """Whether only positive values can be observed."""
        return False

    def log_density(self, values: Array, mean: Array, spread: Spread) -> Array:
        """Of each value, or 0 where it is missing."""
        is_missing = jnp.isnan(values)
        terms = self._log_density(jnp.where(is_missing, 1, values), jnp.where(is_missing, 1, mean), spread)
        return jnp.where(is_missing, 0, terms)

    def is_usable(self, spread: Spread) -> Array:
        """Whether each member's spread is valid at every time."""
        return (spread > 0).all(-1)

    def root_information(self, values: Array, mean: Array, spread: Spread) -> tuple[Array, Spread]:
        """The roots of the curvatures that Fisher scoring assumes, in each mean and in each spread."""
        is_known = ~jnp.isnan(values)
        of_mean = jnp.where(is_known, self._root_mean_information(jnp.nan_to_num(values), mean, spread), 0)
        information = jnp.where(is_known, self._log_spread_information(mean, spread), 0)
        # Far from its optimum the slope exceeds the information. Raising the one to the other keeps steps in
        # log(spread) below 1.
        slope = jax.jvp(lambda s: self.log_density(values, mean, s).sum(-1, keepdims=True), (spread,), (spread,))[1]
        total = information.sum(-1, keepdims=True)
        shortfall = jnp.maximum(jnp.abs(slope) - total, 0)
        if spread.shape[-1] == 1:
            return of_mean, jnp.sqrt(total + shortfall) / spread
        return of_mean, jnp.sqrt(information + shortfall / spread.shape[-1]) / spread

    def sample(self, random: np.random.Generator, mean: np.ndarray, spread: Spread, count: int) -> np.ndarray:
        """`count` draws, on a new first axis. NaN where the mean or the spread is."""
        shape = (count, *np.broadcast_shapes(*map(np.shape, jax.tree.leaves((mean, spread)))))
        is_known = np.broadcast_to(np.isfinite(sum(jax.tree.leaves((mean, spread)))), shape)
        mean, spread = jax.tree.map(lambda x: np.where(is_known, x, 1), (mean, spread))
        return np.where(is_known, self._draw(random, mean, spread), np.nan)

    def centre(self, mean: np.ndarray, spread: Spread) -> np.ndarray:
        """What an observation is expected to be, where the model's value is `mean`."""
        return mean

    def for_total(self, spread: Spread, rows: np.ndarray) -> Spread:
        """The spread of the total of so many independent `rows` that each have this one. They need not be whole."""
        return spread

    def residuals(self, values: np.ndarray, mean: np.ndarray, spread: Spread) -> np.ndarray:
        """Pearson's residuals: each value less what is expected, over its standard deviation."""
        errors = values - self.centre(mean, spread)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(errors == 0, 0, errors / np.sqrt(self.variance(mean, spread)))

    def cdf(self, values: np.ndarray, mean: np.ndarray, spread: Spread) -> tuple[np.ndarray, np.ndarray]:
        """P(Y < value) and P(Y <= value), between which a randomised quantile residual is drawn."""
        with np.errstate(divide="ignore", invalid="ignore"):
            at_most = self.at_most(values, mean, spread)
            if not self.is_discrete:
                return at_most, at_most
            return np.where(values < 1, 0, self.at_most(np.maximum(values - 1, 0), mean, spread)), at_most

    def variance(self, mean: np.ndarray, spread: Spread) -> np.ndarray:
        raise NotImplementedError

    def _log_density(self, values: Array, mean: Array, spread: Array) -> Array:
        raise NotImplementedError

    def _root_mean_information(self, values: Array, mean: Array, spread: Array) -> Array:
        """Near the data, one over the standard deviation."""
        raise NotImplementedError

    def _log_spread_information(self, mean: Array, spread: Array) -> Array:
        """What one observation tells of log(spread)."""
        raise NotImplementedError

    def _draw(self, random: np.random.Generator, mean: np.ndarray, spread: Spread) -> np.ndarray:
        raise NotImplementedError

    def at_most(self, values: np.ndarray, mean: np.ndarray, spread: Spread) -> np.ndarray:
        """P(Y <= value), exactly. A user's own noise may lack it."""
        raise NotImplementedError


class AdditiveFamily(NoiseFamily):
    """A value is the mean plus the spread times an error of unit spread."""

    def for_total(self, spread: Spread, rows: np.ndarray) -> Spread:
        return spread * np.sqrt(rows)

    def _root_mean_information(self, values: Array, mean: Array, spread: Array) -> Array:
        return jnp.ones_like(mean) / spread


class NormalFamily(AdditiveFamily):
    """The spread is the standard deviation."""

    def variance(self, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return np.ones_like(mean) * spread**2

    def _log_density(self, values: Array, mean: Array, spread: Array) -> Array:
        return -0.5 * ((values - mean) / spread) ** 2 - jnp.log(spread) - 0.5 * math.log(2 * math.pi)

    def _log_spread_information(self, mean: Array, spread: Array) -> Array:
        return jnp.full_like(mean, 2)

    def _draw(self, random: np.random.Generator, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return random.normal(mean, spread)

    def at_most(self, values: np.ndarray, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return scipy.special.ndtr((values - mean) / spread)


class LaplaceFamily(AdditiveFamily):
    """The spread is the mean absolute error."""

    def variance(self, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return np.ones_like(mean) * 2 * spread**2

    def _log_density(self, values: Array, mean: Array, spread: Array) -> Array:
        return -jnp.abs(values - mean) / spread - jnp.log(2 * spread)

    def _log_spread_information(self, mean: Array, spread: Array) -> Array:
        return jnp.ones_like(mean)

    def _draw(self, random: np.random.Generator, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return random.laplace(mean, spread)

    def at_most(self, values: np.ndarray, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return 0.5 - 0.5 * np.sign(values - mean) * np.expm1(-np.abs(values - mean) / spread)


class LogFamily(NoiseFamily):
    """The logarithm of a value has the `base` noise about the logarithm of the model's value, which is the median."""

    base: AdditiveFamily

    @property
    def is_positive(self) -> bool:
        return True

    def for_total(self, spread: Spread, rows: np.ndarray) -> Spread:
        # By matching the coefficient of variation (Fenton 1960).
        return np.sqrt(np.log1p(np.expm1(spread**2) / rows))

    def variance(self, mean: np.ndarray, spread: Spread) -> np.ndarray:
        if isinstance(self.base, NormalFamily):
            return mean**2 * np.exp(spread**2) * np.expm1(spread**2)
        # From the Laplace distribution's moment generating function, 1 / (1 - (spread k)^2).
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(spread < 0.5, mean**2 * (1 / (1 - 4 * spread**2) - 1 / (1 - spread**2) ** 2), np.inf)

    def residuals(self, values: np.ndarray, mean: np.ndarray, spread: Spread) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.base.residuals(np.log(values), np.log(mean), spread)

    def _log_density(self, values: Array, mean: Array, spread: Array) -> Array:
        of_logs = self.base._log_density(jnp.log(values), log(jnp.where(mean <= 0, 1, mean)), spread)
        return jnp.where(mean <= 0, -jnp.inf, of_logs - jnp.log(values))

    def _root_mean_information(self, values: Array, mean: Array, spread: Array) -> Array:
        return self.base._root_mean_information(values, mean, spread) / jnp.where(mean > 0, mean, jnp.inf)

    def _log_spread_information(self, mean: Array, spread: Array) -> Array:
        return self.base._log_spread_information(mean, spread)

    def _draw(self, random: np.random.Generator, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return mean * np.exp(self.base._draw(random, np.zeros_like(mean), spread))

    def at_most(self, values: np.ndarray, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return self.base.at_most(np.log(values), np.log(mean), spread)


class PoissonFamily(NoiseFamily):
    """It has no spread, and is given 1."""

    omits_factorial = True

    def variance(self, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return mean

    def _log_density(self, values: Array, mean: Array, spread: Array) -> Array:
        return _xlogy(values, mean) - mean

    def _root_mean_information(self, values: Array, mean: Array, spread: Array) -> Array:
        return _root_poisson_information(values, mean)

    def _log_spread_information(self, mean: Array, spread: Array) -> Array:
        return jnp.zeros_like(mean)

    def _draw(self, random: np.random.Generator, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return _draw_poisson(random, mean)

    def at_most(self, values: np.ndarray, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return scipy.special.gammaincc(values + 1, mean)


class NegBinomialFamily(NoiseFamily):
    """The spread is phi, in the variance mean + mean^2 / phi."""

    omits_factorial = True

    def for_total(self, spread: Spread, rows: np.ndarray) -> Spread:
        return spread * rows

    def variance(self, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return mean + mean**2 / spread

    def _log_density(self, values: Array, mean: Array, spread: Array) -> Array:
        return _log_rising_ratio(values, spread) + _xlogy(values, mean) - (values + spread) * _log1p(mean / spread)

    def _root_mean_information(self, values: Array, mean: Array, spread: Array) -> Array:
        return _root_poisson_information(values, mean) / jnp.sqrt(1 + mean / spread)

    def _log_spread_information(self, mean: Array, spread: Array) -> Array:
        # The exact value is an infinite series. This has its limit for large phi, and is near it for small phi.
        return (0.5 + 0.25 / (1 + spread)) * (mean / (mean + spread)) ** 2

    def _draw(self, random: np.random.Generator, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return _draw_poisson(random, random.gamma(spread, np.maximum(mean, 0) / spread))

    def at_most(self, values: np.ndarray, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return scipy.special.betaincc(values + 1, spread, mean / (mean + spread))


class BinomialFamily(NoiseFamily):
    """The model's value is a probability, and the spread is the number tested, which is never estimated."""

    @property
    def is_discrete(self) -> bool:
        return True

    def is_usable(self, spread: Spread) -> Array:
        return (spread >= 0).all(-1)

    def root_information(self, values: Array, mean: Array, spread: Spread) -> tuple[Array, Spread]:
        # The positives and the negatives, each as a Poisson count.
        count = jnp.nan_to_num(values)
        each = (
            _root_poisson_information(count, spread * mean),
            _root_poisson_information(spread - count, spread * (1 - mean)),
        )
        return jnp.where(jnp.isnan(values), 0, spread * jnp.hypot(*each)), jnp.zeros_like(spread)

    def centre(self, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return spread * mean

    def variance(self, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return spread * mean * (1 - mean)

    def _log_density(self, values: Array, mean: Array, spread: Array) -> Array:
        tested = jax.lax.stop_gradient(spread)
        negatives = jnp.maximum(tested - values, 0)
        ways = gammaln(tested + 1) - gammaln(values + 1) - gammaln(negatives + 1)
        return ways + _xlogy(values, mean) + _xlogy(negatives, 1 - mean)

    def _draw(self, random: np.random.Generator, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return random.binomial(np.round(spread).astype(np.int64), np.clip(mean, 0, 1))

    def at_most(self, values: np.ndarray, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return np.where(values >= spread, 1, scipy.special.betaincc(values + 1, spread - values, mean))


def _draw_poisson(random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return np.where(mean < _LARGEST_POISSON_MEAN, random.poisson(np.clip(mean, 0, _LARGEST_POISSON_MEAN)), mean)


def _xlogy(count: Array, mean: Array) -> Array:
    """count log(mean), which is minus infinity where that mean cannot give that count."""
    is_impossible = (mean < 0) | ((mean == 0) & (count > 0))
    return jnp.where(is_impossible, -jnp.inf, count * log(jnp.where(mean <= 0, 1, mean)))


def _log1p(x: Array) -> Array:
    """log(1 + x) for x >= 0, on the vectorised logarithm. Below 1e-4, four terms of its Taylor series are exact."""
    return jnp.where(x < 1e-4, x * (1 - x * (1 / 2 - x * (1 / 3 - x / 4))), log(1 + x))


def _root_poisson_information(count: Array, mean: Array) -> Array:
    """With the logarithmic mean of count and mean for the variance, one step in log(mean) reaches even a far count."""
    mean = jnp.where(mean > 0, mean, jnp.inf)
    # A count of zero has no logarithm, so it aims one unit lower.
    target = jnp.where(count > 0, count, jnp.minimum(mean, 1) / math.e)
    distance = log(target) - log(mean)
    logarithmic_mean = jnp.where(jnp.abs(distance) < 1e-3, mean, (target - mean) / distance)
    return jnp.where(mean < jnp.inf, jnp.sqrt(logarithmic_mean) / mean, 0)


def _log_rising_ratio(count: Array, phi: Array) -> Array:
    """lgamma(count + phi) - lgamma(phi) - count log(phi), by Stirling's series: those terms cancel as phi grows."""

    def stirling_remainder(x: Array) -> Array:
        r = 1 / (x * x)
        return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / x

    shifted = phi + _STIRLING_SHIFT
    series = (count + shifted - 0.5) * _log1p(count / shifted) - count + count * jnp.log1p(_STIRLING_SHIFT / phi)
    unshift = log(math.prod(1 + count * (1 / (phi + i)) for i in range(_STIRLING_SHIFT)))
    return series + stirling_remainder(count + shifted) - stirling_remainder(shifted) - unshift
