"""Steady states from many starts at once, in NumPy, scaled so that the units of states and rates do not matter."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...numerics import Correction, newton, non_negative, solve_each
from ...runtime import float_type

# Rows of states to their residuals (start, row) and Jacobians (start, row, column).
Equations = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# The unit of an empty element, as a share of the largest.
_EMPTY_UNIT = 1e-9
_BISECTIONS = 10


class Scaled(NamedTuple):
    """Equations in units of each row's gross flux, and unknowns in units of their own size."""

    residual: np.ndarray
    matrix: np.ndarray
    row_units: np.ndarray
    units: np.ndarray


def rounding() -> float:
    return float(np.finfo(float_type()).eps)


def scaled(y: np.ndarray, residual: np.ndarray, matrix: np.ndarray) -> Scaled:
    """An element that is empty and gains nothing is held at zero, so rounding cannot seed an absent strain."""
    held = (y == 0) & (residual == 0)
    largest = abs(y).max(axis=1, keepdims=True)
    units = np.where(y != 0, abs(y), _EMPTY_UNIT * np.where(largest > 0, largest, 1))
    matrix = np.where(held[:, None, :] | held[:, :, None], 0, matrix * units[:, None, :])
    gross = (abs(matrix) * (y != 0)[:, None, :]).sum(axis=2) + abs(residual)
    gross = np.where(gross > 0, gross, 1)
    # An uneven shift of the size of rounding keeps a singular matrix from stopping the whole batch.
    diagonal = np.where(held, 1, -4 * rounding() * np.linspace(1, 1.618, y.shape[1]))
    matrix = matrix / gross[:, :, None] + diagonal[:, :, None] * np.eye(y.shape[1])
    return Scaled(residual / gross, matrix, gross, np.where(held, 0, units))


def negligible(y: np.ndarray) -> np.ndarray:
    """For each row of states, the size below which an element is zero: 2e-63 of the largest, or near underflow."""
    return np.asarray(rounding() ** 4 * abs(y).max(axis=-1, keepdims=True) + np.finfo(float_type()).tiny ** 0.6)


def steady_states(
    equations: Equations, starts: np.ndarray, signed: np.ndarray, *, hold: np.ndarray | None = None, steps: int = 80
) -> np.ndarray:
    """Where Newton's method ends, keeping all but the `signed` elements non-negative. Check the ends with `scaled`.

    With `hold`, the sum of the elements that it marks is kept as it is, by an inflow shared as they were at the start.
    """

    # A lane is a state with its start. `newton` has lanes last, and NumPy's linear algebra has them first.
    def correct(lanes: np.ndarray) -> Correction:
        y, start = lanes.mT
        system = scaled(y, *equations(y))
        if hold is None:
            step = -solve_each(system.matrix, system.residual[..., None])[..., 0]
        else:
            step = _bordered_step(system, start * hold, hold)
        # At a root the matrix may be singular. A start that has no step stays too, for the caller to judge.
        stays = (abs(system.residual).max(axis=1) <= rounding()) | ~np.isfinite(step).all(axis=1)
        step[stays] = 0
        # After a relative step of 3e-13, the next would be rounding.
        return Correction((step * system.units).T, abs(step).max(axis=1) <= rounding() ** 0.8)

    def damp(lanes: np.ndarray, correction: Correction) -> np.ndarray:
        y, start = lanes.mT
        # An element that keeps only 2e-9 of itself is on its way to zero.
        new = non_negative(y, y + correction.change.T, signed, rounding() ** 0.55 * abs(y) + negligible(y))
        return np.stack([new, start]).mT

    ends = newton(correct, np.stack([starts, starts]).mT, damp=damp, max_steps=steps, lanes=np.ones(len(starts), bool))
    return ends.y[0].T.copy()


def _bordered_step(system: Scaled, inflow: np.ndarray, hold: np.ndarray) -> np.ndarray:
    column = inflow / system.row_units
    column /= column.max(axis=1, keepdims=True)
    row = system.units * hold
    row /= row.max(axis=1, keepdims=True)
    corner = np.zeros((len(row), 1, 1))
    matrix = np.block([[system.matrix, column[:, :, None]], [row[:, None, :], corner]])
    return -solve_each(matrix, np.concatenate([system.residual[..., None], corner], axis=1))[:, :-1, 0]


def bisect(equations: Equations, steady: np.ndarray, signed: np.ndarray, hold: np.ndarray) -> np.ndarray:
    """States close to each level of `hold` at which its net growth changes sign, from states `steady` at each level.

    Newton's method overshoots a root on a steep response, from both sides.
    """

    def grows(y: np.ndarray) -> np.ndarray:
        return np.asarray(equations(y)[0][:, hold].sum(axis=1) > 0)

    with np.errstate(all="ignore"):
        ordered = steady[np.argsort(steady[:, hold].sum(axis=1))]
        is_growing = grows(ordered)
        (changes,) = np.nonzero(is_growing[1:] != is_growing[:-1])
        low = ordered[changes]
        high = ordered[changes + 1]
        for _ in range(_BISECTIONS if changes.size else 0):
            middle = steady_states(equations, (low + high) / 2, signed, hold=hold, steps=2)
            is_low = (grows(middle) == is_growing[changes])[:, None]
            low = np.where(is_low, middle, low)
            high = np.where(is_low, high, middle)
    return low
