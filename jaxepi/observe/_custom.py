"""The numerics of a user's own noise, from a function that returns a NumPyro distribution."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..model import named_values
from ..runtime import detach_unless, float_type, warn
from ..tracing import Traced, trace
from ._distributions import NumPyroDistribution, log_prob
from ._families import NoiseFamily, Spread
from ._formulas import Parameters

# Where NumPyro lacks a distribution's variance or CDF, this many draws estimate it: to 2% for a probability.
_DRAWS = 2000


class CustomFamily(NoiseFamily):
    """Its spread is a dict of the parameters that `function` reads."""

    log_prob: Traced
    function: Callable[[Any, Any], Any] = eqx.field(static=True)
    reads: tuple[str, ...] = eqx.field(static=True)
    has_whole_values: bool = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[[Any, Any], Any], parameters: Parameters) -> "CustomFamily":
        reads: set[str] = set()
        supports = []

        def log_density(value: Array, mean: Array, params: dict[str, Any]) -> Array:
            distribution = function(mean, named_values(params, reader="noise", reads=reads))
            if not hasattr(distribution, "log_prob"):
                raise TypeError(
                    f"The function given to Noise returns a {type(distribution).__name__}. Return a NumPyro "
                    "distribution, as in Noise(lambda mean, p: numpyro.distributions.StudentT(4, mean, p.sigma))."
                )
            if distribution.shape():
                raise ValueError(f"The noise has shape {distribution.shape()}. Return the distribution of one value.")
            supports.append(distribution.support)
            return log_prob(distribution, value)

        number = jax.ShapeDtypeStruct((), float_type())
        jax.eval_shape(log_density, number, number, parameters.examples())
        examples = parameters.examples(sorted(reads))
        for name, example in examples.items():
            if getattr(example, "shape", None) != ():
                raise ValueError(f"noise reads p.{name}, which is not a single number. Give it a parameter of its own.")
        traced, _ = trace(log_density, number, number, examples, source=function, numbers_vary=True)
        return cls(traced, function, tuple(examples), bool(supports[0].is_discrete))

    @property
    def is_discrete(self) -> bool:
        return self.has_whole_values

    def log_density(self, values: Array, mean: Array, spread: Spread) -> Array:
        values, mean, spread = _broadcast((values, mean, spread))
        is_known = ~jnp.isnan(values)
        # No stand-in for a missing value suits every distribution, so its derivatives are cut off instead.
        mean, spread = detach_unless(is_known, (mean, spread))
        return jnp.where(is_known, _elementwise(self.log_prob, jnp.nan_to_num(values), mean, spread), 0)

    def is_usable(self, spread: Spread) -> Array:
        return jnp.asarray(True)

    def root_information(self, values: Array, mean: Array, spread: Spread) -> tuple[Array, Spread]:
        def root_curvature(name: str) -> Array:
            def total(value: Array) -> Array:
                return self.log_density(values, mean, spread | {name: value}).sum()

            value = jnp.broadcast_to(spread[name], mean.shape[:-1] + spread[name].shape[-1:])
            slope, curvature = jax.jvp(jax.grad(total), (value,), (jnp.ones_like(value),))
            # Far from the optimum the curvature may vanish. The second term then limits a step to about 1 + |value|.
            return jnp.sqrt(jnp.maximum(jnp.abs(curvature), jnp.abs(slope) / (1 + jnp.abs(value))))

        of_mean = _elementwise(self._root_quasi_information, mean, spread)
        of_mean = jnp.where(jnp.isnan(values) | ~jnp.isfinite(of_mean), 0, of_mean)
        return of_mean, {name: root_curvature(name) for name in spread}

    def centre(self, mean: np.ndarray, spread: Spread) -> np.ndarray:
        try:
            own = np.asarray(_evaluate(self, "mean", mean, mean, spread), float)
        except NotImplementedError:
            warn("NumPyro does not know this noise's mean, so residuals and predicted means are of the model's value.")
            return mean
        # Cauchy's distribution and its kind have no mean.
        return np.where(np.isfinite(own) & ~np.isnan(mean), own, mean)

    def variance(self, mean: np.ndarray, spread: Spread) -> np.ndarray:
        try:
            return np.asarray(_evaluate(self, "variance", mean, mean, spread))
        except NotImplementedError:
            return self.sample(np.random.default_rng(0), mean, spread, _DRAWS).var(0)

    def cdf(self, values: np.ndarray, mean: np.ndarray, spread: Spread) -> tuple[np.ndarray, np.ndarray]:
        try:
            return super().cdf(values, mean, spread)
        except NotImplementedError:
            draws = self.sample(np.random.default_rng(0), mean + 0 * values, spread, _DRAWS)
            # The value counts as one more draw, so that neither probability is exactly 0 or 1.
            below = (draws < values).sum(0) / (_DRAWS + 1)
            at_most = ((draws <= values).sum(0) + 1) / (_DRAWS + 1)
            return np.where(np.isnan(draws[0]), np.nan, below), np.where(np.isnan(draws[0]), np.nan, at_most)

    def _distribution(self, mean: Array, params: dict[str, Array]) -> NumPyroDistribution:
        return self.function(mean, named_values(params, reader="noise"))

    def _root_quasi_information(self, mean: Array, params: dict[str, Array]) -> Array:
        """That of Wedderburn's (1974) quasi-likelihood or, without two moments, the curvature at the mean."""
        curvature = jax.grad(jax.grad(self.log_prob, 1), 1)(jnp.round(mean) if self.is_discrete else mean, mean, params)
        try:
            slope = jax.grad(lambda mean: self._distribution(mean, params).mean * 1.0)(mean)
            quasi = jnp.abs(slope) / jnp.sqrt(self._distribution(mean, params).variance)
        except NotImplementedError:
            return jnp.sqrt(jnp.abs(curvature))
        return jnp.where(quasi > 0, quasi, jnp.sqrt(jnp.abs(curvature)))

    def _draw(self, random: np.random.Generator, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return np.asarray(_draw(self, jax.random.key(random.integers(2**31)), mean, spread), float)

    def at_most(self, values: np.ndarray, mean: np.ndarray, spread: Spread) -> np.ndarray:
        return np.where(np.isnan(values), np.nan, _evaluate(self, "cdf", np.nan_to_num(values), mean, spread))


def _broadcast(tree: PyTree) -> PyTree:
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(tree)))
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), tree)


def _elementwise(function: Callable[..., Array], *arguments: PyTree) -> Array:
    """`function` of single numbers, over pytrees of arrays that broadcast."""
    arguments = _broadcast(arguments)
    shape = jax.tree.leaves(arguments)[0].shape
    return jax.vmap(function)(*jax.tree.map(jnp.ravel, arguments)).reshape(shape)


@functools.partial(jax.jit, static_argnums=1)
def _evaluate(family: CustomFamily, what: str, values: Array, mean: Array, spread: Spread) -> Array:
    def of_one(value: Array, mean: Array, params: dict[str, Array]) -> Array:
        distribution = family._distribution(mean, params)
        return distribution.cdf(value) if what == "cdf" else getattr(distribution, what)

    return _elementwise(of_one, values, mean, spread)


@jax.jit
def _draw(family: CustomFamily, key: Array, mean: Array, spread: Spread) -> Array:
    def of_one(own: tuple[Array, Array, dict[str, Array]]) -> Array:
        position, mean, params = own
        return family._distribution(mean, params).sample(jax.random.fold_in(key, position))

    # Under vmap, a sampler that chooses between two rejection loops runs both, and the wrong one may never end.
    each = (jnp.arange(mean.size), *jax.tree.map(jnp.ravel, _broadcast((mean, spread))))
    return jax.lax.map(of_one, each).reshape(mean.shape)
