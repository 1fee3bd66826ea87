"""The distributions that a global method draws its parameters from."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from scipy import stats

from ..model import as_floats, as_mapping
from ..runtime import whole_number

# From each parameter's name to uniform bounds (low, high), or to a frozen SciPy distribution.
Ranges: TypeAlias = Mapping[str, Any]

_DEFAULT_LEVEL = 0.95


@dataclasses.dataclass(frozen=True)
class Marginal:
    """One parameter's distribution, in either of SciPy's two interfaces."""

    distribution: Any
    quantile: Callable[[Any], np.ndarray]

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.distribution.support()).all())

    def values(self, probabilities: np.ndarray) -> np.ndarray:
        """The quantiles at these probabilities."""
        # SciPy puts the quantile 0 of a discrete distribution below its support.
        return np.clip(self.quantile(probabilities), *self.distribution.support()).astype(float)


def checked_ranges(ranges: Ranges) -> dict[str, Marginal]:
    given = as_mapping(ranges, "ranges")
    if not given:
        raise ValueError("ranges is empty. Give at least one parameter, as in {'beta': (0.2, 0.9)}.")
    return {name: _marginal(value, f"ranges[{name!r}]") for name, value in given.items()}


def _marginal(value: Any, what: str) -> Marginal:
    if isinstance(value, stats.rv_continuous | stats.rv_discrete) and value.numargs:
        raise TypeError(f"{what} is not frozen. Give the distribution its parameters, as in scipy.stats.gamma(2).")
    if quantile := getattr(value, "ppf", None) or getattr(value, "icdf", None):
        median = quantile(0.5)
        if np.ndim(median) or not np.isfinite(median):
            raise ValueError(f"{what} has the median {median}. Give one distribution, with valid scalar parameters.")
        return Marginal(value, quantile)
    bounds = as_floats(value, what).astype(float)
    if bounds.shape != (2,):
        raise ValueError(
            f"{what} is {value!r:.80}. Give a pair (low, high) or a frozen SciPy distribution. Set fixed parameters "
            "inside fn, and give each element of an array its own name."
        )
    low, high = bounds
    if not (np.isfinite(bounds).all() and low < high):
        raise ValueError(f"{what} is ({low:g}, {high:g}). Give finite bounds with low < high, or fix it inside fn.")
    uniform = stats.uniform(low, high - low)
    return Marginal(uniform, lambda u: np.minimum(uniform.ppf(u), high))


def draw(ranges: Mapping[str, Marginal], probabilities: np.ndarray) -> dict[str, np.ndarray]:
    """Each parameter's values at points of the unit cube, whose last axis is over the parameters."""
    return {name: marginal.values(probabilities[..., i]) for i, (name, marginal) in enumerate(ranges.items())}


def power_of_two(value: int) -> int:
    """`n` for a Sobol sequence."""
    n = whole_number(value, "n", 2)
    if n & (n - 1):
        above = 1 << n.bit_length()
        raise ValueError(
            f"n is {n}, but a Sobol sequence is balanced only at powers of 2. Use {above // 2} or {above}."
        )
    return n


def generator(seed: int) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed is {seed!r}. Give a whole number, at least 0.") from None


def normal_quantile(confidence: float, level: float | None) -> float:
    """How many standard errors an interval reaches on each side. `level` is another name for `confidence`."""
    if level is not None and confidence not in (_DEFAULT_LEVEL, level):
        raise ValueError(f"confidence is {confidence!r} and level is {level!r}, but they are one option. Give one.")
    name = "confidence" if level is None else "level"
    coverage = confidence if level is None else level
    if not (isinstance(coverage, numbers.Real) and 0 < float(coverage) < 1):
        raise ValueError(f"{name} is {coverage!r}. Give a number between 0 and 1, such as 0.95.")
    return float(stats.norm.ppf((1 + float(coverage)) / 2))
