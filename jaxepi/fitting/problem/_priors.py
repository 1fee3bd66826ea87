"""Priors from SciPy and NumPyro, as log densities that JAX can differentiate."""

import sys
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model import as_floats
from ...observe import LOG_DENSITIES, declared_ends, log_prob, scipy_arguments, support_ends
from ...runtime import float_type, listed

_ROUNDINGS = 256


class HasLogPdf(Protocol):
    """A frozen continuous distribution of `scipy.stats`, such as `beta(2, 6)`."""

    def logpdf(self, x: Any) -> Any: ...


class HasLogProb(Protocol):
    """A continuous distribution of `numpyro.distributions`, such as `Beta(2, 6)`."""

    def log_prob(self, value: Any) -> Any: ...


Distribution = HasLogPdf | HasLogProb


class SciPyPrior(eqx.Module):
    """`numbers` are the shape parameters, then `loc` and `scale`."""

    family: str = eqx.field(static=True)
    numbers: tuple[Any, ...]

    def __check_init__(self) -> None:
        if self.family not in LOG_DENSITIES:
            raise ValueError(f"There is no prior called {self.family!r}.")

    @classmethod
    def of(cls, frozen: Any) -> "SciPyPrior":
        numbers = tuple(as_floats(value, name, copy=True) for name, value in scipy_arguments(frozen).items())
        return cls(frozen.dist.name, numbers)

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
        return LOG_DENSITIES[self.family]((x - loc) / scale, *shape_parameters).sum()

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
        low, high = map(np.asarray, support_ends(self.distribution))
        if self.declares_its_support:
            return low, high
        # A little inside, since the way back through a transform may round an end to just outside its base.
        margin = _ROUNDINGS * np.finfo(float_type()).eps
        return low * (1 + margin * np.sign(low)), high * (1 - margin * np.sign(high))

    @property
    def declares_its_support(self) -> bool:
        each = zip(support_ends(self.distribution), declared_ends(self.distribution), strict=True)
        return all(np.all(found == declared) for found, declared in each)

    def log_density(self, x: Array) -> Array:
        return log_prob(self.distribution, x).sum()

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
        if family not in LOG_DENSITIES:
            raise TypeError(f"{what} is SciPy's {family}. Give one of {listed(LOG_DENSITIES)}, or one of NumPyro's.")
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


def within_support(name: str, prior: Prior, ends: np.ndarray, *, as_declared: bool) -> np.ndarray:
    """The bounds `ends` narrowed to the prior's support, so that the search can stop on its edge."""
    least, most = prior.support
    if isinstance(prior, NumPyroPrior):
        support = getattr(prior.distribution.support, "base_constraint", prior.distribution.support)
        if support.event_dim:
            raise TypeError(f"priors[{name!r}] ties its elements together, which fit cannot. Use sample_posterior.")
        if as_declared:
            least, most = declared_ends(prior.distribution)
    low = np.maximum(ends[0], least)
    high = np.minimum(ends[1], most)
    if not (low < high).all():
        raise ValueError(f"priors[{name!r}] allows no value within its bounds in free. Make the two overlap.")
    return np.stack([low, high])
