"""Standard errors, correlations and Wald's intervals, from the Hessian at an optimum less its flat directions."""

import weakref
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from ..problem import checked_level
from ..search import Estimate, PerRegion
from ._quantity import Derived, Quantity, position_of

# With less curvature than this, the log-likelihood falls by under 0.05 across the whole box.
_FLAT = 0.1
# An eigenvalue below this fraction of the largest is rounding.
_ROUNDING = 1e-14
# A quantity is undetermined if a flat direction moves it by this fraction of its range, or else of its own size.
_OF_RANGE = 0.05
_OF_SIZE = 0.1
# The exact Hessian costs the square of the number of unknowns in solves. Beyond this, Fisher's information serves.
_MOST_FOR_EXACT_HESSIAN = 24

_known: "weakref.WeakKeyDictionary[Estimate, Curvature]" = weakref.WeakKeyDictionary()


class Curvature(NamedTuple):
    """`root @ root.T` is the covariance apart from the `flat` columns, each of which is as long as its `reach`.

    A coordinate's reach is the box, or the parameter's own size if that is more: narrow bounds make nothing flat.
    """

    root: Float[np.ndarray, "region free direction"]
    flat: Float[np.ndarray, "region free direction"]
    reach: Float[np.ndarray, "region free"]
    on_bound: Bool[np.ndarray, "region free"]

    @property
    def covariances(self) -> Float[np.ndarray, "region free free"]:
        """In the box, with each flat direction given the least variance that would count as flat."""
        return self.root @ self.root.swapaxes(1, 2) + self.flat @ self.flat.swapaxes(1, 2) / _FLAT

    def standard_errors(
        self, values: Float[np.ndarray, "region quantity"], gradients: Float[np.ndarray, "region quantity free"]
    ) -> Float[np.ndarray, "region quantity"]:
        """By the delta method. Infinite for a quantity that a flat direction moves."""
        spread = np.linalg.norm(gradients @ self.root, axis=-1)
        drift = np.linalg.norm(gradients @ self.flat, axis=-1)
        whole_range = np.linalg.norm(gradients * self.reach[:, None], axis=-1)
        is_adrift = (drift > _OF_RANGE * whole_range) | (drift > np.maximum(_OF_SIZE * np.abs(values), spread))
        return np.where(np.isnan(spread + values), np.nan, np.where(is_adrift, np.inf, np.hypot(spread, drift)))


def has_few_unknowns(estimate: Estimate) -> bool:
    """Whether to afford exact Hessians, a profile of every parameter, and bands from the bootstrap."""
    return estimate.box.size <= _MOST_FOR_EXACT_HESSIAN and not estimate.estimation.walks


def curvature_of(estimate: Estimate) -> Curvature:
    if estimate not in _known:
        _known[estimate] = Curvature(*map(estimate.own, _by_group(estimate)))
    return _known[estimate]


def _by_group(estimate: Estimate) -> Curvature:
    objective = estimate.objective
    points, at, _ = estimate.best
    is_exact = has_few_unknowns(estimate)
    hessian = objective.hessians(points, np.arange(len(points))) if is_exact else at.information
    is_known = np.isfinite(hessian).all((1, 2), keepdims=True)

    own = points[:, objective.slots]
    reach = np.ones_like(points)
    reach[:, objective.slots] = np.maximum(1, np.abs(estimate.box.values(own)) / estimate.box.slopes(own))
    on_bound = (points <= 0) | (points >= 1)
    # A slope g holds a coordinate within about 1 / g of its bound. Dropping the coordinate instead would make the
    # partner on a ridge that ran to that bound look well determined.
    holding = (on_bound * at.gradient**2)[..., None] * np.eye(objective.size)
    reaches = reach[:, None] * reach[..., None]
    information = (at.information + holding) * reaches
    hessian = (np.where(is_known, hessian, 0) + holding) * reaches
    # Along a curved ridge the Hessian holds what is left of the gradient, but Fisher's information is truly singular.
    _, vectors, is_flat = _spectrum(information)
    kept = vectors * ~is_flat[:, None]
    projection = kept @ kept.swapaxes(1, 2)
    values, vectors, is_flat = _spectrum(projection @ hessian @ projection)
    root = vectors / np.sqrt(np.where(is_flat, np.inf, values))[:, None]
    flat = vectors * is_flat[:, None] / np.abs(vectors).max(1, keepdims=True)
    return Curvature(np.where(is_known, root * reach[..., None], np.nan), flat * reach[..., None], reach, on_bound)


def _spectrum(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrices)
    return values, vectors, values < np.maximum(_FLAT, _ROUNDING * values[:, -1:])


class Wald(NamedTuple):
    """A quantity's estimate, its standard error, and the interval (low, high) that those imply."""

    estimate: PerRegion
    stderr: PerRegion
    interval: tuple[PerRegion, PerRegion]


def parameter_errors(estimate: Estimate) -> Float[np.ndarray, "region free"]:
    """Also for parameters on a bound, where they say only whether the data hold it there."""
    gradients = estimate.box.slopes(estimate.points)[..., None] * np.eye(estimate.box.size)
    return curvature_of(estimate).standard_errors(estimate.values, gradients)


def stderr(estimate: Estimate) -> Float[np.ndarray, "region free"]:
    return np.where(curvature_of(estimate).on_bound, np.nan, parameter_errors(estimate))


def correlation(estimate: Estimate) -> Float[np.ndarray, "region free free"]:
    curvature = curvature_of(estimate)
    covariance = curvature.covariances
    spread = np.where(curvature.on_bound, np.nan, np.sqrt(covariance.diagonal(axis1=1, axis2=2)))
    return estimate.masked(np.clip(covariance / spread[:, None] / spread[..., None], -1, 1))


def wald(estimate: Estimate, quantity: Quantity, level: float) -> Wald:
    level = checked_level(level)
    if callable(quantity):
        values, gradients = Derived(estimate, quantity)(estimate.points, np.arange(estimate.regions.count))
        values = estimate.masked(values)
        errors = curvature_of(estimate).standard_errors(values[:, None], gradients[:, None])[:, 0]
        low, high = wald_ends(values, errors, False, level)
    else:
        i = position_of(estimate.box, quantity)
        values = estimate.values[:, i]
        errors = stderr(estimate)[:, i]
        low, high = wald_ends(values, errors, estimate.box.is_log[i], level)
    return Wald(estimate.shaped(values), estimate.shaped(errors), (estimate.shaped(low), estimate.shaped(high)))


def wald_ends(
    values: np.ndarray, errors: np.ndarray, is_log: np.ndarray | bool, level: float
) -> Float[np.ndarray, "2 *shape"]:
    """Symmetric in the logarithm where `is_log`."""
    margins = np.multiply.outer([-1, 1], scipy.special.ndtri((1 + level) / 2) * errors)
    with np.errstate(all="ignore"):
        return np.where(is_log, values * np.exp(margins / values), values + margins)
