"""Conserved totals, and the counters that merely add up what happens elsewhere."""

import numpy as np

from ._probe import Probe


def sampled_derivatives(probe: Probe) -> np.ndarray:
    """Rows of derivatives, each scaled to 1. A total is conserved if its weights are orthogonal to them all."""
    count = 2 * probe.size + 64
    params = np.concatenate([probe.params(count), probe.params(count, wide=True)])
    rows = probe(probe.states(2 * count), params)
    rows = rows[np.isfinite(rows).all(axis=1) & rows.any(axis=1)]
    return rows / abs(rows).max(axis=1, keepdims=True)


def conserved_totals(samples: np.ndarray, order: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    """The weights of each total among the elements `order`, and its pivot: an element that only it holds, at weight 1.

    Pivots come as early in `order` as they can.
    """
    padded = np.concatenate([samples[:, order], np.zeros((len(order), len(order)))])
    _, strengths, directions = np.linalg.svd(padded, full_matrices=False)
    basis = directions[strengths <= rounding * np.sqrt(len(samples))]
    noise = rounding**0.5
    pivots: list[int] = []
    for column in range(len(order)):
        row = len(pivots)
        if row < len(basis) and abs(basis[row:, column]).max() > noise:
            best = row + abs(basis[row:, column]).argmax()
            basis[[row, best]] = basis[[best, row]]
            pivot_row = basis[row] / basis[row, column]
            basis -= np.outer(basis[:, column], pivot_row)
            basis[row] = pivot_row
            pivots.append(column)
    weights = np.zeros((len(basis), samples.shape[1]))
    weights[:, order] = np.where(abs(basis - basis.round()) < noise, basis.round() + 0.0, basis)
    return weights, order[pivots]


def counters(probe: Probe, samples: np.ndarray, infected: np.ndarray) -> np.ndarray:
    """The elements that nothing else depends on and that no population needs to make up its total.

    Cumulative cases are a counter. R in a closed SIR model is read by nothing either, but completes S + I + R.
    """
    size = probe.size
    states, params = probe.states(12)[:, None], probe.params(12)[:, None]
    changed = probe(np.where(np.eye(size, dtype=bool), probe.states(12)[:, None], states), params)
    unchanged = probe(states, params)
    reads = ((changed != unchanged) & ~(np.isnan(changed) & np.isnan(unchanged))).any(axis=0).T
    unread = np.zeros(size, bool)
    for _ in range(size):
        unread = ~reads[~unread].any(axis=0) & ~infected

    def totals(kept: np.ndarray) -> np.ndarray:
        return conserved_totals(samples, np.flatnonzero(kept), probe.rounding)[0]

    kept = np.ones(size, bool)
    if unread.any():
        covered = totals(kept).any(axis=0) & ~unread
        for element in np.flatnonzero(unread)[::-1]:
            kept[element] = False
            kept[element] = not totals(kept)[:, covered].any(axis=0).all()
        weights = totals(kept)
        # A balance such as S + I + deaths - births bounds nothing.
        kept &= ~(unread & weights[(weights < 0).any(axis=1)].any(axis=0))
    return ~kept
