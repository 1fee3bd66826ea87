"""The search for each group's best point: many starts, Optax, Fisher scoring, then restarts."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ._kinks import descend_past_kinks
from ._objective import Objective
from ._optax import run_optax
from ._scoring import FINE, ROUGH, SCOUTING_RTOL, Descent, descend

_DRAWS_FOR_EACH_START = 4
_ROUGH_ITERATIONS = 60
# Starts that end within this of the best log-likelihood are refined, since rough solves cannot rank them.
_CONTENDING = 2.0
# Starts that end this close in log-likelihood have found the same optimum.
AGREEMENT = 0.01
# The best is in doubt unless a quorum of the starts reached it, or a majority if a rival optimum is this close.
_RIVAL, _QUORUM, _MAJORITY = 10.0, 0.2, 0.7
# How far one coordinate moves, and whether the others are drawn afresh: a short way, to the next dip of a rough
# likelihood, or to a bound, where optima with small basins hide.
_HOPS = [(move, False) for move in (-1, -0.03, 0.03, 1)] + [(-1, True), (1, True)] * 3
_HOPS_FOR_EACH_START, _ROUNDS_OF_HOPS, _HELD_STEPS = 4, 4, 12
_SHARED_QUANTILES = (0.5, 0.25, 0.75, 0.05, 0.95)


class Optimum(NamedTuple):
    """`best` has a point for each group, and `start_values` (group, start) is where every start ended."""

    objective: Objective
    best: Descent
    start_values: Float[np.ndarray, "group start"]


@dataclasses.dataclass(frozen=True)
class Search:
    starts: int
    random: np.random.Generator
    optimizer: Any
    steps: int
    iterations: int
    tick: Callable[[], Any]

    def run(
        self, objective: Objective, guess: Float[np.ndarray, "region free"], shared: Bool[np.ndarray, " free"]
    ) -> Optimum:
        """`guess` is NaN where the user gave no start."""
        apart = self._hopped(self._from_scratch(objective, guess))
        if not shared.any() or objective.regions == 1:
            return apart
        # A start that is good in every region at once is never drawn, so the joint search begins from their own fits.
        slots = _joint_slots(objective.regions, shared)
        is_fitted = (objective.data.counts > 0) & np.isfinite(apart.best.at.value)
        own_points = apart.best.points[is_fitted] if is_fitted.any() else apart.best.points
        candidates = np.quantile(own_points, _SHARED_QUANTILES, axis=0)
        few = -(-self.starts // len(candidates))
        points = np.stack([self._given_shared(apart, np.where(shared, x, np.nan), slots, few) for x in candidates])
        joint = self._finish(apart.objective.replaced(slots=slots, left_out=~is_fitted), points[None])
        # At the shared values that won, a region may have a better optimum of its own than the one it was led to.
        found = joint.best.points[0, slots]
        again = self._given_shared(apart, np.where(shared, found[0], np.nan), slots, self.starts, found)
        return self._finish(joint.objective, again[None, None])._replace(start_values=joint.start_values)

    def _given_shared(
        self, apart: Optimum, values: np.ndarray, slots: np.ndarray, draws: int, *others: np.ndarray
    ) -> np.ndarray:
        """A joint point with the shared `values`, and each region's best for those that are NaN."""
        objective, point, held = apart.objective, np.empty(slots.max() + 1), ~np.isnan(values)
        points = np.concatenate([np.stack([apart.best.points, *others], 1), self._draw(objective, draws)], axis=1)
        points, groups = _flat(np.where(held, values, points))
        ends = self._roughly(objective, points, groups, held)
        point[slots] = ends.points[_best_of_each(ends.at.value, objective.groups)]
        return point

    def _hopped(self, optimum: Optimum) -> Optimum:
        """Where the starts leave doubt, move each coordinate of the best point in turn, and descend from there."""
        objective, best, values = optimum
        excess = values - np.where(np.isfinite(best.at.value), best.at.value, np.nan)[:, None]
        has_rival, share = ((excess > AGREEMENT) & (excess < _RIVAL)).any(1), (excess <= AGREEMENT).mean(1)
        groups = np.flatnonzero(np.isfinite(best.at.value) & (share < np.where(has_rival, _MAJORITY, _QUORUM)))
        for _ in range(_ROUNDS_OF_HOPS):
            if not groups.size:
                break
            points, held = self._hops(objective, best.points[groups])
            points, own = _flat(points)
            # Held at first, or it would slide straight back before the others could follow.
            held = np.tile(held, (len(groups), 1))
            ends = descend(objective, points, groups[own], ROUGH, held=held, iterations=_HELD_STEPS, tick=self.tick)
            near = np.flatnonzero(ends.at.value < best.at.value[groups[own]] + _RIVAL)
            if near.size:
                ends.put(near, self._roughly(objective, ends.points[near], groups[own[near]]))
            ends = ends.take(_best_of_each(ends.at.value, len(groups)))
            ends = self._finely(objective, ends.points, groups)
            is_better = ends.at.value < best.at.value[groups] - AGREEMENT / 10
            groups = groups[is_better]
            best.put(groups, ends.take(is_better))
        return optimum

    def _hops(self, objective: Objective, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Starts for each centre, and which coordinate each has moved."""
        chosen = self.random.permutation(objective.size * len(_HOPS))[: _HOPS_FOR_EACH_START * self.starts]
        coordinates, kinds = np.divmod(chosen, len(_HOPS))
        moves, is_fresh = np.array(_HOPS)[kinds].T[..., None]
        moved = coordinates[:, None] == np.arange(objective.size)
        others = np.where(is_fresh, self._draw(objective, len(chosen))[0], centres[:, None])
        return np.where(moved, centres[:, None] + moves, others), moved

    def _from_scratch(self, objective: Objective, guess: np.ndarray) -> Optimum:
        pool = self._draw(objective, self.starts * _DRAWS_FOR_EACH_START)
        first = slice(_DRAWS_FOR_EACH_START)
        pool[:, first] = np.where(np.isnan(guess)[:, None], pool[:, first], guess[:, None])
        at = objective(*_flat(pool), SCOUTING_RTOL)
        if at.is_stiff.mean() > 0.5:
            objective = objective.replaced(rescue=True)
            at = objective(*_flat(pool), SCOUTING_RTOL)
        # The best of each few, rather than the best few, which might all lie on one plateau.
        points = _flat(pool)[0][_best_of_each(at.value, objective.groups * self.starts)]
        groups = np.repeat(np.arange(objective.groups), self.starts)
        points = run_optax(self.optimizer, self.steps, objective, points, groups, self.tick)
        return self._finish(objective, points.reshape(objective.groups, self.starts, -1))

    def _draw(self, objective: Objective, count: int) -> np.ndarray:
        """A Latin hypercube, the same for every group so that a region's fit does not depend on the others."""
        strata = self.random.permuted(np.tile(np.arange(count)[:, None], objective.size), axis=0)
        points = (strata + self.random.random(strata.shape)) / count
        # A lower bound of zero says nothing of the magnitude, so some draws range over the decades.
        by_decade = (objective.estimation.box.low == 0) & (self.random.random(strata.shape) < 0.5)
        return np.tile(np.where(by_decade, 10 ** (-12 * points**2), points), (objective.groups, 1, 1))

    def _finish(self, objective: Objective, starts: Float[np.ndarray, "group start size"]) -> Optimum:
        points, groups = _flat(starts)
        ends = self._roughly(objective, points, groups)
        values = ends.at.value.reshape(starts.shape[:2])
        met_stiffness = ends.at.is_stiff.reshape(values.shape).any(1)
        least = values.min(1, keepdims=True)
        refined = (np.isfinite(values) & (values <= least + _CONTENDING + 1e-4 * np.abs(least))).ravel()
        if refined.any():
            ends.put(refined, self._finely(objective, ends.points[refined], groups[refined]))
        # Of starts that tie, one that converged is taken.
        rank = np.where(refined, ends.at.value - 100 * FINE.gain * ends.converged, np.inf)
        best = ends.take(_best_of_each(rank, len(starts)))
        if not objective.rescue and (met_stiffness & ~best.converged).any():
            return self._finish(objective.replaced(rescue=True), ends.points.reshape(starts.shape))
        return Optimum(objective, best, values)

    def _roughly(self, objective: Objective, points: np.ndarray, groups: np.ndarray, held: Any = None) -> Descent:
        iterations = min(_ROUGH_ITERATIONS, self.iterations)
        return descend(objective, points, groups, ROUGH, held=held, iterations=iterations, tick=self.tick)

    def _finely(self, objective: Objective, points: np.ndarray, groups: np.ndarray) -> Descent:
        return descend_past_kinks(objective, points, groups, FINE, iterations=self.iterations, tick=self.tick)


def _best_of_each(values: np.ndarray, groups: int) -> np.ndarray:
    """The position of the least value in each of these many equal runs."""
    return values.reshape(groups, -1).argmin(1) + np.arange(0, len(values), len(values) // groups)


def _flat(points: Float[np.ndarray, "group start size"]) -> tuple[np.ndarray, np.ndarray]:
    return points.reshape(-1, points.shape[2]), np.repeat(np.arange(len(points)), points.shape[1])


def _joint_slots(regions: int, shared: np.ndarray) -> np.ndarray:
    slots = np.empty((regions, len(shared)), int)
    slots[:, shared] = np.arange(shared.sum())
    slots[:, ~shared] = shared.sum() + np.arange(regions * (~shared).sum()).reshape(regions, -1)
    return slots
