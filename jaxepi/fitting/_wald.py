"""Standard errors, correlations and intervals from the curvature at the optimum."""

from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from ._curvature import Curvature, covariances, standard_errors
from ._fitted import Fitted
from ._options import checked_level
from ._quantity import Derived, Quantity, position_of


class Wald(NamedTuple):
    """A quantity's estimate, its standard error, and the interval (low, high) that those imply."""

    estimate: Any
    stderr: Any
    interval: tuple[Any, Any]


def own_curvature(fitted: Fitted) -> Curvature:
    """With each region's rows in place of each group's."""
    return Curvature(*map(fitted.own, fitted.curvature))


def parameter_errors(fitted: Fitted) -> Float[np.ndarray, "region free"]:
    """Also for parameters on a bound, where they say only whether the data hold it there."""
    gradients = fitted.box.slopes(fitted.points)[..., None] * np.eye(fitted.points.shape[1])
    return standard_errors(own_curvature(fitted), fitted.values, gradients)


def stderr(fitted: Fitted) -> Float[np.ndarray, "region free"]:
    return np.where(fitted.own(fitted.curvature.on_bound), np.nan, parameter_errors(fitted))


def correlation(fitted: Fitted) -> Float[np.ndarray, "region free free"]:
    own = own_curvature(fitted)
    covariance = covariances(own)
    spread = np.where(own.on_bound, np.nan, np.sqrt(covariance.diagonal(axis1=1, axis2=2)))
    return fitted.masked(np.clip(covariance / spread[:, None] / spread[..., None], -1, 1))


def wald(fitted: Fitted, quantity: Quantity, level: float) -> Wald:
    z = scipy.special.ndtri((1 + checked_level(level)) / 2)
    if callable(quantity):
        values, gradients = Derived(fitted, quantity)(fitted.points, np.arange(fitted.regions.count))
        values, is_log = fitted.masked(values), False
        errors = standard_errors(own_curvature(fitted), values[:, None], gradients[:, None])[:, 0]
    else:
        i = position_of(fitted.box, quantity)
        values, errors, is_log = fitted.values[:, i], stderr(fitted)[:, i], fitted.box.is_log[i]
    with np.errstate(over="ignore"):
        low, high = (values * np.exp(side * errors / values) if is_log else values + side * errors for side in (-z, z))
    return Wald(fitted.shaped(values), fitted.shaped(errors), (fitted.shaped(low), fitted.shaped(high)))
