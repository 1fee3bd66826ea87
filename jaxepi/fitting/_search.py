"""The search for each group's best point: many starts, Optax, then Fisher scoring."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ._kinks import descend_past_kinks
from ._objective import Objective
from ._optax import run_optax
from ._scoring import FINE, ROUGH, Descent, descend

_DRAWS_FOR_EACH_START = 4
_ROUGH_ITERATIONS = 60
# Starts that end within this of the best log-likelihood are refined, since rough solves cannot rank them.
_CONTENDING = 2.0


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
        apart = self._from_scratch(objective, guess)
        if not shared.any() or objective.regions == 1:
            return apart
        # A start that is good in every region at once is never drawn, so the joint search begins from their own fits.
        slots = _joint_slots(objective.regions, shared)
        is_fitted = (objective.data.counts > 0) & np.isfinite(apart.best.at.value)
        own_points = apart.best.points[is_fitted] if is_fitted.any() else apart.best.points
        candidates = np.quantile(own_points, [0.5, 0.2, 0.8], axis=0)
        points = np.stack([self._given_shared(apart, shared, values, slots) for values in candidates])
        joint = self._finish(apart.objective.replaced(slots=slots, left_out=~is_fitted), points[None])
        again = self._given_shared(apart, shared, joint.best.points[0, slots[0]], slots)
        final = self._finish(joint.objective, np.stack([joint.best.points[0], again])[None])
        return final._replace(start_values=np.concatenate([joint.start_values, final.start_values[:, 1:]], axis=1))

    def _given_shared(self, apart: Optimum, shared: np.ndarray, values: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """A joint point with these shared `values`, and each region's best for the rest."""
        objective, point = apart.objective, np.empty(slots.max() + 1)
        points = np.concatenate([apart.best.points[:, None], self._draw(objective, self.starts)], axis=1)
        point[slots] = self._finish(objective, np.where(shared, values, points), held=shared).best.points
        return point

    def _from_scratch(self, objective: Objective, guess: np.ndarray) -> Optimum:
        pool = self._draw(objective, self.starts * _DRAWS_FOR_EACH_START)
        first = slice(_DRAWS_FOR_EACH_START)
        pool[:, first] = np.where(np.isnan(guess)[:, None], pool[:, first], guess[:, None])
        at = objective(*_flat(pool), ROUGH.rtol)
        if at.is_stiff.mean() > 0.5:
            objective = objective.replaced(rescue=True)
            at = objective(*_flat(pool), ROUGH.rtol)
        # The best of each few, rather than the best few, which might all lie on one plateau.
        winners = at.value.reshape(-1, _DRAWS_FOR_EACH_START).argmin(1)
        points = pool.reshape(len(winners), _DRAWS_FOR_EACH_START, -1)[np.arange(len(winners)), winners]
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

    def _finish(self, objective: Objective, starts: Float[np.ndarray, "group start size"], held: Any = None) -> Optimum:
        points, groups = _flat(starts)
        rough = min(_ROUGH_ITERATIONS, self.iterations)
        ends = descend(objective, points, groups, ROUGH, held=held, iterations=rough, tick=self.tick)
        values = ends.at.value.reshape(starts.shape[:2])
        met_stiffness = ends.at.is_stiff.reshape(values.shape).any(1)
        least = values.min(1, keepdims=True)
        contending = np.flatnonzero(np.isfinite(values) & (values <= least + _CONTENDING + 1e-4 * np.abs(least)))
        if contending.size:
            rest = (groups[contending], FINE)
            ends.put(
                contending,
                descend_past_kinks(
                    objective, ends.points[contending], *rest, held=held, iterations=self.iterations, tick=self.tick
                ),
            )
        refined = np.isin(np.arange(len(points)), contending)
        # Of starts that tie, one that converged is taken.
        rank = np.where(refined, ends.at.value - 100 * FINE.gain * ends.converged, np.inf).reshape(values.shape)
        best = ends.take(rank.argmin(1) + np.arange(len(values)) * starts.shape[1])
        if not objective.rescue and (met_stiffness & ~best.converged).any():
            return self._finish(objective.replaced(rescue=True), ends.points.reshape(starts.shape), held)
        return Optimum(objective, best, values)


def _flat(points: Float[np.ndarray, "group start size"]) -> tuple[np.ndarray, np.ndarray]:
    return points.reshape(-1, points.shape[2]), np.repeat(np.arange(len(points)), points.shape[1])


def _joint_slots(regions: int, shared: np.ndarray) -> np.ndarray:
    slots = np.empty((regions, len(shared)), int)
    slots[:, shared] = np.arange(shared.sum())
    slots[:, ~shared] = shared.sum() + np.arange(regions * (~shared).sum()).reshape(regions, -1)
    return slots
