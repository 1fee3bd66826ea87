"""Whether the residuals show that the model misses the data.

Each observation becomes a quantile residual (Dunn and Smyth 1996), which is standard normal if the model is right,
whatever its noise. A count gets the mean of its randomised residual, so that the verdict needs no seed. Every test is
one-sided, since estimating parameters only shrinks residuals and makes neighbours differ more.
"""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from ...observe import NoiseFamily, Spread, on_clock
from ..search import Estimate

# The chance that a region whose model is right is called inadequate. Bonferroni's rule shares it among the tests.
FALSE_ALARMS = 0.01
# The least tail probability: 1 - p keeps few digits below it, and one outlier should not drown the other rows.
_LEAST_TAIL = 1e-12
# An interval of probability narrower than this fraction of its tail is treated as a point.
_NARROW = 1e-3
# Slow runs are sought up to a tenth of the series' length, within these lags.
_DRIFT_LAGS = (2, 14)

FINDINGS = {
    "runs": "the residuals of {} stay on one side for long stretches",
    "weekly": "the residuals of {} repeat from week to week",
    "spread": "{} scatters more than its noise allows",
}


class ResidualTest(NamedTuple):
    """One of `FINDINGS`, for one series. A test that has too few rows has a p-value of 1."""

    series: int
    name: str
    p_values: Float[np.ndarray, " region"]
    failed: Bool[np.ndarray, " region"]


def residual_tests(estimate: Estimate) -> list[ResidualTest]:
    noises = estimate.predictor.noises
    found: list[tuple[int, str, np.ndarray]] = []
    for i, own in enumerate(zip(noises, estimate.data.values, *estimate.expected, strict=True)):
        residuals = _quantile_residuals(*own)
        times = on_clock(estimate.series[i]._times, estimate.estimation.observations.origin)
        found += [(i, name, p_values) for name, p_values in _p_values(residuals, times).items()]
    threshold = FALSE_ALARMS / len(found)
    return [ResidualTest(i, name, estimate.masked(p), estimate.is_fitted & (p < threshold)) for i, name, p in found]


def is_adequate(estimate: Estimate, tests: list[ResidualTest]) -> Bool[np.ndarray, " region"]:
    return estimate.is_fitted & ~np.any([test.failed for test in tests], axis=0)


def _quantile_residuals(noise: NoiseFamily, values: np.ndarray, mean: np.ndarray, spread: Spread) -> np.ndarray:
    """NaN where the value is missing."""
    try:
        below, at_most = noise.cdf(values, mean, spread)
    except NotImplementedError:
        below = at_most = np.full_like(mean, np.nan)
    low, high = (scipy.special.ndtri(np.clip(p, _LEAST_TAIL, 1 - _LEAST_TAIL)) for p in (below, at_most))
    mass = scipy.special.ndtr(high) - scipy.special.ndtr(low)
    is_wide = mass > _NARROW * scipy.special.ndtr(-np.minimum(np.abs(low), np.abs(high)))
    # The mean of a standard normal between the two.
    between = (np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)) / np.sqrt(2 * np.pi) / np.where(is_wide, mass, 1)
    residuals = np.where(is_wide, between, (low + high) / 2)
    if (lacks_cdf := np.isnan(residuals) & ~np.isnan(values + mean)).any():
        residuals = np.where(lacks_cdf, noise.residuals(values, mean, spread), residuals)
    return np.where(np.isnan(values), np.nan, residuals)


def _p_values(residuals: Float[np.ndarray, "region time"], times: np.ndarray) -> dict[str, np.ndarray]:
    counts = np.maximum((~np.isnan(residuals)).sum(1), 1)
    squares = np.nansum(residuals**2, axis=1)
    # Never below 1, or data without noise would fail by the smoothness of the solver's own error.
    scaled = residuals / np.sqrt(np.maximum(squares / counts, 1))[:, None]
    # Neighbours are the rows that have values, however many are missing between them.
    packed = np.take_along_axis(scaled, np.argsort(np.isnan(scaled), axis=1, kind="stable"), 1)
    longest = np.clip(counts // 10, *_DRIFT_LAGS)[:, None]
    products = [packed[:, lag:] * packed[:, :-lag] for lag in range(1, _DRIFT_LAGS[1] + 1)]
    slow = np.concatenate([np.where(lag < longest, own, np.nan) for lag, own in enumerate(products)], axis=1)
    p_values = {
        "runs": np.minimum(2 * np.minimum(_p_of_products(products[0], 1), _p_of_products(slow, longest[:, 0])), 1),
        "spread": scipy.special.chdtrc(counts, squares),
    }
    if len(times) > 14 and np.isclose(np.median(np.diff(times)), 1):
        # Against the rows three and four days away, so that slow runs do not pass for a rhythm.
        contrast = _days_later(scaled, times, 7) - (_days_later(scaled, times, 3) + _days_later(scaled, times, 4)) / 2
        p_values["weekly"] = _p_of_products(scaled * contrast / np.sqrt(1.5), 2)
    return p_values


def _days_later(values: np.ndarray, times: np.ndarray, days: int) -> np.ndarray:
    rows = np.minimum(np.searchsorted(times, times + days - 0.25), len(times) - 1)
    return np.where(np.abs(times[rows] - times - days) < 0.25, values[:, rows], np.nan)


def _p_of_products(products: Float[np.ndarray, "region pair"], lags: np.ndarray | int) -> np.ndarray:
    """The chance of so large a sum of products of independent residuals, which pairs each with its next `lags`.

    Over one lag the sum is nearly normal. Over several it is skewed, as a sum of squares of block means is, so it is
    matched to a chi-squared by its first three moments (Pearson 1959).
    """
    pairs = np.maximum((~np.isnan(products)).sum(1), 1)
    z = np.nansum(products, axis=1) / np.sqrt(pairs)
    # Each row is in lags (lags - 1) / 2 triangles of pairs, and each triangle adds 6 to the third moment.
    skewness = np.maximum(3 * (lags - 1) / np.sqrt(pairs), 0.01)
    freedom = 8 / skewness**2
    return scipy.special.chdtrc(freedom, np.maximum(freedom + z * np.sqrt(2 * freedom), 0))
