"""SciPy's and NumPyro's distributions as log densities that JAX can differentiate, and where those hold.

NumPyro's `log_prob` is a formula that is right only within the support, and checks that only if validation is on. Nor
does a transformed distribution declare the support that its base leaves it. So the support is worked out here.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlog1py, xlogy

# NumPyro is optional, and slow to import.
NumPyroDistribution: TypeAlias = Any
# A frozen one, such as `gamma(3)`. SciPy's have no public base class in common.
SciPyDistribution: TypeAlias = Any
Ends = tuple[Array | float, Array | float]

# Up to a constant, inside the support, of z = (x - loc) / scale and the shape parameters in SciPy's order.
LOG_DENSITIES: dict[str, Callable[..., Array]] = {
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
    # The power is capped where the density is zero anyway, so that its derivatives stay finite.
    "weibull_min": lambda z, c: xlogy(c - 1, z) - jnp.minimum(z, jnp.exp(50 / jax.lax.stop_gradient(c))) ** c,
}


def scipy_arguments(frozen: SciPyDistribution) -> dict[str, Any]:
    """Those of a frozen SciPy distribution by name: its shape parameters in order, then `loc` and `scale`."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return {name: given[name] for name in names}


def declared_ends(distribution: NumPyroDistribution) -> Ends:
    support = getattr(distribution.support, "base_constraint", distribution.support)
    return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)


def support_ends(distribution: NumPyroDistribution) -> Ends:
    """The least and the greatest value of each element, which JAX can differentiate."""
    import numpyro.distributions as dist

    if isinstance(distribution, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution):
        return support_ends(distribution.base_dist)
    if isinstance(distribution, dist.MixtureGeneral | dist.MixtureSameFamily):
        return _ends_of_mixture(distribution)
    if not isinstance(distribution, dist.TransformedDistribution):
        return declared_ends(distribution)
    transforms = [part for one in distribution.transforms for part in getattr(one, "parts", [one])]
    if any(one.domain.event_dim or one.codomain.event_dim for one in transforms):
        return declared_ends(distribution)
    ends = support_ends(distribution.base_dist)
    for transform in transforms:
        if isinstance(transform, dist.transforms.AbsTransform):
            if not all(isinstance(end, float) and math.isinf(end) for end in ends):
                raise TypeError("A folded distribution must have a base without bounds, such as a Normal.")
            ends = (0.0, math.inf)
        else:
            # Any other is a bijection of the line, so it takes ends to ends.
            first, second = (_transformed(transform, end) for end in ends)
            ends = (jnp.minimum(first, second), jnp.maximum(first, second))
    return ends


def _transformed(transform: Callable[[Array], Array], end: Array | float) -> Array:
    """With no derivative where either side is infinite, since it would be NaN."""
    image = jax.lax.stop_gradient(transform(jnp.asarray(end, float)))
    is_finite = jnp.isfinite(end) & jnp.isfinite(image)
    return jnp.where(is_finite, transform(jnp.where(is_finite, end, 0.5)), image)


def _ends_of_mixture(mixture: NumPyroDistribution) -> Ends:
    """A gap between its components, or an edge within the whole, would go unseen."""
    components = getattr(mixture, "component_distributions", None) or [mixture.component_distribution]
    each = [declared_ends(one) for one in components]
    are_fixed = all(isinstance(end, int | float) for ends in each for end in ends)
    if (
        not are_fixed
        or len(set(each)) > 1
        or any(type(one).__name__ == "TransformedDistribution" for one in components)
    ):
        raise TypeError(
            "The components of a mixture must all have the same fixed support, as Gamma and LogNormal do. Give a "
            "delay of any other shape as probabilities for 0, 1, 2... days."
        )
    return each[0]


def log_prob(distribution: NumPyroDistribution, x: Array) -> Array:
    """Minus infinity outside the support, with derivatives of zero there."""
    if distribution.event_dim:
        return distribution.log_prob(x)
    low, high = jax.lax.stop_gradient(support_ends(distribution))
    is_outside = (x < low) | (x > high)
    # Within the support, whether both ends are finite, one is or neither.
    stand_in = jnp.where(jnp.isfinite(high - low), (low + high) / 2, jnp.clip(0.0, low + 1, high - 1))
    if distribution.support.is_discrete:
        x = jnp.round(x)
        is_outside = ~distribution.support(x)
        stand_in = jnp.floor(stand_in)
    return jnp.where(is_outside, -jnp.inf, distribution.log_prob(jnp.where(is_outside, stand_in, x)))
