"""Coordinates in which a step of a given length means the same for any units, population or range."""

from typing import NamedTuple

import numpy as np

_STATE_STEP = 0.15
# Signed states that are all smaller than this are rounding round zero, which gives no scale.
_NO_SIZE = 1e-12
_RANGE_LENGTH = 5.0
_STEPS_IN_A_RANGE = 125
_MOST_STEPS_IN_A_RANGE = 300
# A range that holds zero is logarithmic down to this share of its width, and linear below.
_LINEAR_SHARE = 1e-3


class Chart(NamedTuple):
    """A quantity is `scale * exp(u / stretch)` where `is_log`, and `scale * sinh(u / stretch)` elsewhere."""

    is_log: np.ndarray
    scale: np.ndarray
    stretch: np.ndarray
    least: np.ndarray
    most: np.ndarray
    longest_step: np.ndarray

    def quantities(self, u: np.ndarray) -> np.ndarray:
        return self.scale * np.where(self.is_log, np.exp(u / self.stretch), np.sinh(u / self.stretch))

    def slopes(self, u: np.ndarray) -> np.ndarray:
        return self.scale / self.stretch * np.where(self.is_log, np.exp(u / self.stretch), np.cosh(u / self.stretch))

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.stretch * np.where(self.is_log, np.log(x / self.scale), np.arcsinh(x / self.scale))

    def is_nearly_zero(self, x: np.ndarray) -> np.ndarray:
        return ~self.is_log & (abs(x) < 1e-6 * self.scale)

    def bounded(self, u: np.ndarray) -> np.ndarray:
        """The quantities, which at a bound are the bound itself."""
        low, high = self.coordinates(self.least), self.coordinates(self.most)
        return np.select([u <= low + 1e-13, u >= high - 1e-13], [self.least, self.most], self.quantities(u))


def joined(*charts: Chart) -> Chart:
    return Chart(*map(np.concatenate, zip(*charts, strict=True)))


def state_chart(signed: np.ndarray, bounds: np.ndarray, size: float) -> Chart:
    """Positive elements are logarithmic, so a branch cannot slip on to one that lacks them."""
    ones, (low, high) = np.ones(len(signed)), bounds
    # The slack lets a branch run along a bound, as a disease-free fraction of 1 does.
    least, most = np.where(signed, low - 1e-9 * abs(low), 0), high + 1e-9 * abs(high)
    return Chart(
        ~signed, np.where(signed, 0.1 * (size if size > _NO_SIZE else 1), 1), ones, least, most, _STATE_STEP * ones
    )


def parameter_chart(ranges: np.ndarray) -> Chart:
    low, high = ranges.T
    ones = np.ones(len(low))
    chart = Chart(low > 0, np.where(low > 0, low, _LINEAR_SHARE * (high - low)), ones, low, high, ones)
    length = chart.coordinates(high) - chart.coordinates(low)
    steps = np.maximum(_RANGE_LENGTH / _STEPS_IN_A_RANGE, length / _MOST_STEPS_IN_A_RANGE)
    return chart._replace(stretch=np.maximum(1, _RANGE_LENGTH / length), longest_step=steps)


def spread(ranges: np.ndarray, count: int) -> np.ndarray:
    """Rows of values across the `ranges`, the two ends last. None is a round number, where models degenerate."""
    chart = parameter_chart(ranges)
    low, high = chart.coordinates(chart.least), chart.coordinates(chart.most)
    inner = (np.arange(1, count - 1) + 0.0618034) / (count - 1)
    insets = np.where(ranges.T == 0, 1e-2, 1e-7)
    shares = np.concatenate([np.tile(inner[:, None], len(ranges)), [1 - insets[1], insets[0]]])
    return chart.quantities(low + shares * (high - low))
