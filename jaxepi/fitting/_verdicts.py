"""How well the data determine each parameter."""

import enum
from typing import NamedTuple

import numpy as np

from ._curvature import covariances
from ._fitted import Fitted
from ._wald import own_curvature, parameter_errors

# Standard errors as fractions of the estimate.
_WELL, _POORLY = 0.25, 0.5
# Knowing its partners must cut a parameter's variance by this factor, as a correlation of 0.98 does.
_RIDGE = 25
_MOST_PARTNERS = 3


class Kind(enum.Enum):
    WELL = "Well determined"
    LOOSELY = "Loosely determined"
    COMBINED = "Determined only in combination"
    NOT = "Not determined by the data"
    ON_BOUND = "On a bound"


class Verdict(NamedTuple):
    """`combinations` are sets of parameters that the data determine better together than apart."""

    kinds: dict[Kind, list[int]]
    combinations: list[list[int]]


def verdicts(fitted: Fitted) -> list[Verdict]:
    """For each region. Empty where there is no Hessian."""
    box, own, errors = fitted.box, own_curvature(fitted), parameter_errors(fitted)
    # A parameter that can be negative, such as a date, has no size of its own, so half its range stands in.
    sizes = np.where(box.low < 0, (box.high - box.low) / 2, np.maximum(fitted.values, 1e-300))
    with np.errstate(over="ignore"):
        relative, in_box = errors / sizes, errors / box.slopes(fitted.points) / own.reach
    return list(map(_verdict, relative, in_box, covariances(own), own.on_bound))


def _verdict(relative: np.ndarray, in_box: np.ndarray, covariance: np.ndarray, on_bound: np.ndarray) -> Verdict:
    if np.isnan(relative).any():
        return Verdict({}, [])
    is_open = (4 * in_box > 1) & (relative > _POORLY)
    combinations: list[set[int]] = []
    for i in np.flatnonzero(is_open | (~on_bound & (relative > _POORLY))).tolist():
        if len(together := {i, *_partners(covariance, i)}) > 1:
            together = together.union(*(other for other in combinations if other & together))
            combinations = [*(other for other in combinations if not other & together), together]
    is_combined = np.isin(np.arange(len(relative)), [i for together in combinations for i in together])
    is_undetermined = np.isinf(relative) | (is_open & ~is_combined)
    is_plain = ~(is_undetermined | is_combined | on_bound)
    masks = {
        Kind.WELL: is_plain & (relative <= _WELL),
        Kind.LOOSELY: is_plain & (relative > _WELL),
        Kind.COMBINED: is_combined,
        Kind.NOT: is_undetermined,
        Kind.ON_BOUND: on_bound,
    }
    kinds = {kind: np.flatnonzero(mask).tolist() for kind, mask in masks.items() if mask.any()}
    return Verdict(kinds, sorted(map(sorted, combinations)))


def _partners(covariance: np.ndarray, i: int) -> list[int]:
    """The fewest parameters, chosen greedily, whose values would all but settle parameter i."""
    variances = covariance.diagonal().copy()
    partners: list[int] = []
    for _ in range(min(_MOST_PARTNERS, len(variances) - 1)):
        explained = covariance[i] ** 2 / np.maximum(covariance.diagonal(), 1e-12 * variances)
        explained[[i, *partners]] = -1
        partners.append(j := int(explained.argmax()))
        covariance = covariance - np.outer(covariance[j], covariance[j]) / max(covariance[j, j], 1e-12 * variances[j])
        if _RIDGE * covariance[i, i] < variances[i]:
            return partners
    return []
