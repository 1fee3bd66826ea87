"""The log posterior that `fit` maximises, that NUTS samples, and whose likelihood a PEtab problem reports."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...observe import Data, completed, guarded_log_density, pointwise_log_density, without_failures
from ...solve import Method
from ._predictor import Predictor, Statuses, Values
from ._priors import Prior


class LogPosterior(eqx.Module):
    """A function of the parameters' own values. Whoever searches or samples it brings their own coordinates.

    Attributes:
        predictor: What each region is expected to report.
        priors: By name. That of a random walk is for its first value.
        walks: The name of each random walk, and the axis over its pieces, counted from the end.
    """

    predictor: Predictor
    priors: dict[str, Prior]
    walks: tuple[tuple[str, int], ...] = eqx.field(static=True)

    def log_likelihood(
        self, method: Method, values: Values, region: Int[Array, " member"], data: Data
    ) -> tuple[Float[Array, " member"], Statuses]:
        """Of each member's `data`. It is NaN, with derivatives of zero, for a member that fails."""
        expected, status = self.predictor.expected(method, values, region)
        return guarded_log_density(self.predictor.noises, expected, data), status

    def pointwise_log_likelihood(
        self, method: Method, values: Values, region: Int[Array, " member"], data: Data
    ) -> tuple[list[Float[Array, "member time"]], Statuses]:
        """The terms of `log_likelihood`, for each series."""
        noises = self.predictor.noises
        expected, status = self.predictor.expected(method, values, region)
        expected, is_usable = without_failures(noises, expected)
        terms = pointwise_log_density(noises, completed(expected, data), data.values)
        return [jnp.where(is_usable[:, None], own, jnp.nan) for own in terms], status

    def log_prior(self, values: Values, precisions: Sequence[Array], shares: Mapping[str, Array]) -> Float[Array, ""]:
        """Up to a term in the `precisions` alone. A walk's density is that of the steps in its logarithm.

        Args:
            values: Those of one region, or with axes over the regions in front, which are summed.
            precisions: For each walk, one over the variance of a step, with those same axes.
            shares: The part of a parameter's prior to count, where that is not all of it.
        """
        total = jnp.zeros(())
        firsts = dict(values)
        for (name, axis), precision in zip(self.walks, precisions, strict=True):
            firsts[name] = jnp.take(values[name], 0, axis)
            squares = (jnp.diff(jnp.log(values[name]), axis=axis) ** 2).sum(tuple(range(axis, 0)))
            total -= shares.get(name, 1) * (precision * squares).sum() / 2
        return total + sum(shares.get(name, 1) * prior.log_density(firsts[name]) for name, prior in self.priors.items())
