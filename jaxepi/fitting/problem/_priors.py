"""Priors from SciPy and NumPyro, as log densities that JAX can differentiate."""

import math
import sys
from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlog1py, xlogy

from ...model import as_floats
from ...runtime import listed

# Up to a constant, inside the support, of z = (x - loc) / scale and the shape parameters in SciPy's order.
_LOG_DENSITIES: dict[str, Callable[..., Array]] = {
    "beta": lambda z, a, b: xlogy(a - 1, z) + xlog1py(b - 1, -z),
    "cauchy": lambda z: -jnp.log1p(z**2),
    "chi2": lambda z, df: xlogy(df / 2 - 1, z) - z / 2,
    "expon": lambda z: -z,
    "gamma": lambda z, a: xlogy(a - 1, z) - z,
    "halfcauchy": lambda z: -jnp.log1p(z**2),
    "halfnorm": lambda z: -(z**2) / 2,
    "invgamma": lambda z, a: -(a + 1) * jnp.log(z) - 1 / z,
    "laplace": lambda z: -jnp.abs(z),
    "logistic": lambda z: -z - 2 * jax.nn.softplus(-z),
    "loglaplace": lambda z, c: -c * jnp.abs(jnp.log(z)) - jnp.log(z),
    "lognorm": lambda z, s: -((jnp.log(z) / s) ** 2) / 2 - jnp.log(z),
    "loguniform": lambda z, a, b: -jnp.log(z),
    "norm": lambda z: -(z**2) / 2,
    "pareto": lambda z, b: -(b + 1) * jnp.log(z),
    "reciprocal": lambda z, a, b: -jnp.log(z),
    "t": lambda z, df: -(df + 1) / 2 * jnp.log1p(z**2 / df),
    "triang": lambda z, c: jnp.log(jnp.where(z < c, z, 1 - z) / jnp.where(z < c, c, 1 - c)),
    "truncnorm": lambda z, a, b: -(z**2) / 2,
    "uniform": lambda z: 0 * z,
    "weibull_min": lambda z, c: xlogy(c - 1, z) - z**c,
}


class SciPyDistribution(Protocol):
    """A frozen continuous distribution of `scipy.stats`, such as `beta(2, 6)`."""

    def logpdf(self, x: Any) -> Any: ...


class NumPyroDistribution(Protocol):
    """A continuous distribution of `numpyro.distributions`, such as `Beta(2, 6)`."""

    def log_prob(self, value: Any) -> Any: ...


Distribution = SciPyDistribution | NumPyroDistribution


class SciPyPrior(eqx.Module):
    """`numbers` are the shape parameters, then `loc` and `scale`."""

    family: str = eqx.field(static=True)
    numbers: tuple[Any, ...]

    def __check_init__(self) -> None:
        if self.family not in _LOG_DENSITIES:
            raise ValueError(f"There is no prior called {self.family!r}.")

    @classmethod
    def of(cls, frozen: Any) -> "SciPyPrior":
        names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
        return cls(frozen.dist.name, tuple(as_floats(given[name], name).copy() for name in names))

    @property
    def frozen(self) -> Any:
        import scipy.stats

        return getattr(scipy.stats, self.family)(*self.numbers)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(number.shape for number in self.numbers))

    @property
    def is_elementwise(self) -> bool:
        return True

    @property
    def support(self) -> tuple[Any, Any]:
        return self.frozen.support()

    def log_density(self, x: Array) -> Array:
        """Summed over the elements of `x`, and up to a constant."""
        *shape_parameters, loc, scale = (jnp.broadcast_to(number, x.shape) for number in self.numbers)
        return _LOG_DENSITIES[self.family]((x - loc) / scale, *shape_parameters).sum()

    def sample(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return self.frozen.rvs(shape, random_state=random)


class NumPyroPrior(eqx.Module):
    """The same interface as `SciPyPrior`."""

    distribution: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.distribution.shape()

    @property
    def is_elementwise(self) -> bool:
        return not self.distribution.event_dim

    @property
    def support(self) -> tuple[Any, Any]:
        support = getattr(self.distribution.support, "base_constraint", self.distribution.support)
        return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)

    def log_density(self, x: Array) -> Array:
        return self.distribution.log_prob(x).sum()

    def sample(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        whole = self.distribution.expand(shape[: len(shape) - self.distribution.event_dim])
        return np.asarray(whole.sample(jax.random.key(random.integers(2**31))))


Prior = SciPyPrior | NumPyroPrior


def prior_for(name: str, given: Any, shape: tuple[int, ...]) -> Prior:
    """Check an entry of `priors`, for a parameter of this shape. A scalar prior applies to each element."""
    what = f"priors[{name!r}]"
    # A distribution of NumPyro's can exist only once that optional package is loaded.
    numpyro = sys.modules.get("numpyro.distributions")
    prior: Prior
    if isinstance(given, Prior):
        prior = given
    elif numpyro is not None and isinstance(given, numpyro.Distribution):
        if given.support is None or given.is_discrete:
            raise TypeError(f"{what} is a {type(given).__name__}. Give a continuous distribution.")
        prior = NumPyroPrior(jax.tree.map(np.array, given))
    elif (family := getattr(getattr(given, "dist", None), "name", None)) is not None:
        if family not in _LOG_DENSITIES:
            raise TypeError(f"{what} is SciPy's {family}. Give one of {listed(_LOG_DENSITIES)}, or one of NumPyro's.")
        prior = SciPyPrior.of(given)
        if np.isnan(prior.support).any():
            raise ValueError(f"{what} has parameters that SciPy's {family} does not allow. Check them.")
    else:
        raise TypeError(
            f"{what} is {given!r:.60}. Give a frozen SciPy distribution, such as scipy.stats.beta(2, 6), or a NumPyro "
            "distribution, such as LogNormal(0, 1)."
        )
    padded = (1,) * (len(shape) - len(prior.shape)) + prior.shape
    if len(padded) > len(shape) or any(own not in (1, size) for own, size in zip(padded, shape, strict=True)):
        raise ValueError(f"{what} has shape {prior.shape}. Give a scalar one, or shape {shape}.")
    return prior


def within_support(name: str, prior: Prior, ends: np.ndarray) -> np.ndarray:
    """The bounds `ends` narrowed to the prior's support, so that the search can stop on its edge."""
    if isinstance(prior, NumPyroPrior):
        support = getattr(prior.distribution.support, "base_constraint", prior.distribution.support)
        if support.event_dim:
            raise TypeError(f"priors[{name!r}] ties its elements together, which fit cannot. Use sample_posterior.")
    least, most = prior.support
    low = np.maximum(ends[0], least)
    high = np.minimum(ends[1], most)
    if not (low < high).all():
        raise ValueError(f"priors[{name!r}] allows no value within its bounds in free. Make the two overlap.")
    return np.stack([low, high])
