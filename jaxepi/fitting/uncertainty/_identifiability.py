"""How well the data determine each parameter."""

import enum
from typing import NamedTuple

import numpy as np

from ..search import Estimate
from ._curvature import curvature_of, parameter_errors

# Standard errors as fractions of the estimate.
_WELL = 0.25
_POORLY = 0.5
# A 95% interval is about this many standard errors wide.
_INTERVAL_WIDTH = 4
# Knowing its partners must cut a parameter's variance by this factor, as a correlation of 0.98 does.
_RIDGE = 25
_MOST_PARTNERS = 3
# What is left of a variance below this fraction is rounding.
_ROUNDING = 1e-12


class Determined(enum.Enum):
    WELL = "Well determined"
    LOOSELY = "Loosely determined"
    COMBINED = "Determined only in combination"
    NOT = "Not determined by the data"
    ON_BOUND = "On a bound"


class Identifiability(NamedTuple):
    """`combinations` are sets of coordinates that the data determine better together than apart."""

    kinds: dict[Determined, list[int]]
    combinations: list[list[int]]


def identifiability(estimate: Estimate, among: np.ndarray) -> list[Identifiability]:
    """Of the coordinates `among`, for each region. Empty where there is no Hessian."""
    box = estimate.box
    curvature = curvature_of(estimate)
    errors = parameter_errors(estimate)
    # A parameter that can be negative, such as a date, has no size of its own, so half its range stands in.
    sizes = np.where(box.low < 0, (box.high - box.low) / 2, np.maximum(estimate.values, np.finfo(float).tiny))
    with np.errstate(over="ignore"):
        relative = errors / sizes
        in_box = errors / box.slopes(estimate.points) / curvature.reach
    each = zip(relative, in_box, curvature.covariances, curvature.on_bound, strict=True)
    return [_of_region(among, a[among], b[among], cov[np.ix_(among, among)], held[among]) for a, b, cov, held in each]


def _of_region(
    among: np.ndarray, relative: np.ndarray, in_box: np.ndarray, covariance: np.ndarray, on_bound: np.ndarray
) -> Identifiability:
    if np.isnan(relative).any():
        return Identifiability({}, [])
    is_open = (in_box > 1 / _INTERVAL_WIDTH) & (relative > _POORLY)
    combinations: list[set[int]] = []
    for i in np.flatnonzero(is_open | (~on_bound & (relative > _POORLY))).tolist():
        if len(together := {i, *_partners(covariance, i)}) > 1:
            together = together.union(*(other for other in combinations if other & together))
            combinations = [*(other for other in combinations if not other & together), together]
    is_combined = np.isin(np.arange(len(relative)), [i for together in combinations for i in together])
    is_undetermined = np.isinf(relative) | (is_open & ~is_combined)
    is_plain = ~(is_undetermined | is_combined | on_bound)
    masks = {
        Determined.WELL: is_plain & (relative <= _WELL),
        Determined.LOOSELY: is_plain & (relative > _WELL),
        Determined.COMBINED: is_combined,
        Determined.NOT: is_undetermined,
        Determined.ON_BOUND: on_bound,
    }
    kinds = {kind: among[mask].tolist() for kind, mask in masks.items() if mask.any()}
    return Identifiability(kinds, sorted(among[sorted(together)].tolist() for together in combinations))


def _partners(covariance: np.ndarray, i: int) -> list[int]:
    """The fewest parameters, chosen greedily, whose values would all but settle parameter i."""
    variances = covariance.diagonal().copy()
    partners: list[int] = []
    for _ in range(min(_MOST_PARTNERS, len(variances) - 1)):
        left = np.maximum(covariance.diagonal(), _ROUNDING * variances)
        explained = covariance[i] ** 2 / left
        explained[[i, *partners]] = -1
        partners.append(j := int(explained.argmax()))
        covariance = covariance - np.outer(covariance[j], covariance[j]) / left[j]
        if _RIDGE * covariance[i, i] < variances[i]:
            return partners
    return []
