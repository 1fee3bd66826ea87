"""Raising the order of a Runge-Kutta method's interpolant, by stages that lie on it (Enright et al. 1986).

Dopri8's own interpolant has order 5, so at a tight tolerance its outputs would err far more than its steps.

Here `weights` is a method's square matrix, with a row for the first stage too. Row k of an `interpolant` weights the
slopes to give the coefficient of s^(k + 1), where s is the fraction of the step.
"""

import numpy as np
from jaxtyping import Float, Int

Weights = Float[np.ndarray, "stage stage"]
Interpolant = Float[np.ndarray, "degree stage"]

# Where stages are added, in turn. Among the tenths of a step, these leave Dopri8 the least error of the next order.
_FRACTIONS = (0.1, 0.3, 0.7, 0.2)
_ROUNDING = 1e-8


def has_order(weights: Weights, interpolant: Interpolant, order: int) -> bool:
    conditions, targets = _order_conditions(weights, order)
    found = np.pad(conditions @ interpolant.T, [(0, 0), (0, order)])
    return np.allclose(found, np.pad(targets, [(0, 0), (0, len(interpolant))]), rtol=0, atol=_ROUNDING)


def with_order(weights: Weights, order: int) -> tuple[Weights, Interpolant] | None:
    """The weights with more stages after the solution's, and an interpolant of this order; or None if out of reach."""
    solution = weights[-1]
    for fraction in _FRACTIONS:
        best = _best_interpolant(weights, order)
        if len(best) == order:
            break
        weights = np.pad(weights, (0, 1))
        weights[-1, :-1] = fraction ** np.arange(1, len(best) + 1) @ best
    interpolant = _best_interpolant(weights, order)
    if len(interpolant) < order:
        return None
    # Among those of this order, the one that starts along the first slope and ends on the solution.
    interpolant[0] = np.eye(len(weights))[0]
    interpolant[-1] = np.pad(solution, (0, len(weights) - len(solution))) - interpolant[:-1].sum(0)
    return weights, interpolant


def _best_interpolant(weights: Weights, highest_order: int) -> Interpolant:
    """That of the highest order that these stages allow. Its degree is its order."""
    fitted = (_fitted(*_order_conditions(weights, order)) for order in range(highest_order, 0, -1))
    return next(interpolant for interpolant in fitted if has_order(weights, interpolant, len(interpolant)))


def _fitted(conditions: np.ndarray, targets: np.ndarray) -> Interpolant:
    """By least squares. A stage whose weights are only rounding gets exact zeros, so that a step can leave it out."""
    interpolant = np.linalg.lstsq(conditions, targets, rcond=1e-11)[0].T
    is_used = np.abs(interpolant).max(0) > _ROUNDING * np.abs(interpolant).max()
    interpolant[:, ~is_used] = 0
    interpolant[:, is_used] = np.linalg.lstsq(conditions[:, is_used], targets, rcond=1e-11)[0].T
    return interpolant


def _order_conditions(weights: Weights, order: int) -> tuple[np.ndarray, Int[np.ndarray, "tree order"]]:
    """A row for each rooted tree of up to `order` nodes, and what each row of an interpolant must make of it.

    A tree's row is its elementary weights times its density (Hairer, Norsett and Wanner 1993, II.2).
    """
    trees = {1: [np.ones(len(weights))]}
    for nodes in range(2, order + 1):
        # Every tree is a smaller one with a branch grafted on its root.
        trees[nodes] = [
            stock * (weights @ branch) * nodes / size
            for size in range(1, nodes)
            for stock in trees[size]
            for branch in trees[nodes - size]
        ]
    sizes = np.concatenate([[nodes] * len(rows) for nodes, rows in trees.items()])
    return np.concatenate(list(trees.values())), (sizes[:, None] == np.arange(1, order + 1)).astype(int)
