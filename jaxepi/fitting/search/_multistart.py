"""The search for each group's best point: many starts, then more effort wherever they disagree."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import optax
from jaxtyping import Bool, Float, Int

from ...runtime import STIFF
from ...solve import Method, with_stiff_fallback
from ..problem import FINE, FitObjective, Tolerance
from ._descent import Descent, descend, descend_past_kinks
from ._optax import WARM_UP, run_optax
from ._progress import SearchProgress
from ._starts import Starts

# Enough to tell a wild point from a plausible one, and then to tell optima apart.
_SCREENING = Tolerance(1e-3, math.inf, is_exploratory=True)
_ROUGH = Tolerance(1e-5, 1e-3, is_exploratory=True)
# The optimum is only provisional while the steps of a random walk are yet to be estimated.
_BEFORE_WALKS = Tolerance(1e-6, 1e-3)
# A gain of 1e-6 is a thousandth of a standard error. The last step gives the estimates some more digits.
_FINAL = dataclasses.replace(FINE, takes_last_step=True)
# For an optimiser of the user's.
_OPTAX = Tolerance(1e-6, 1e-3, is_exploratory=True)
_DRAWS_FOR_EACH_START = 4
_WARM_UP_STEPS = 10
# If more of the draws than this are stiff, the whole search pays for the implicit method.
_STIFF_SHARE = 0.25
# A start gets this many rough steps, or so many for each unknown, before it must be in contention to go on.
_ROUGH_STEPS = 60
_ROUGH_STEPS_FOR_EACH_UNKNOWN = 6
# With many unknowns a descent is dear, so only the best of each few starts makes one.
_STARTS_FOR_EACH_DEAR_DESCENT = 4

# Differences in log-likelihood. Starts that end within `AGREEMENT` have found the same optimum. Rough solves cannot
# rank those within `_CONTENDING`, so all of them are refined. Another optimum within `_RIVAL` is a rival.
AGREEMENT = 0.01
_CONTENDING = 2.0
_RIVAL = 10.0
# As a fraction of the box: a rough descent that ends this near its optimum has arrived.
_ARRIVED = 0.01
# The search hops unless this share of the starts reached the best point, or a majority if it has a rival.
_SHARE = 0.2
_MAJORITY = 0.7
# The starts then double until this many agree, or that share of the first ones if it is fewer.
_QUORUM = 3

# Basin hopping (Wales and Doye 1997). How far one coordinate moves, and whether the others are drawn afresh: a short
# way, to the next dip of a rough likelihood, or to a bound, where optima with small basins hide.
_HOPS = [(move, False) for move in (-1, -0.03, 0.03, 1)] + [(-1, True), (1, True)] * 3
_HOPS_FOR_EACH_START = 4
_HELD_STEPS = 12
# The quantiles of the regions' own estimates at which a joint search starts its shared parameters.
_SHARED_QUANTILES = (0.5, 0.25, 0.75, 0.05, 0.95)


class Found(NamedTuple):
    """`best` has a point for each group. `ends` is the loss at which each start ended, or NaN if it was not needed."""

    objective: FitObjective
    best: Descent
    ends: Float[np.ndarray, "group start"]

    @property
    def excess(self) -> Float[np.ndarray, "group start"]:
        return self.ends - np.where(np.isfinite(self.best.at.value), self.best.at.value, np.nan)[:, None]

    @property
    def starts(self) -> Int[np.ndarray, " group"]:
        return (~np.isnan(self.ends)).sum(1)

    @property
    def agreed(self) -> Int[np.ndarray, " group"]:
        return (self.excess <= AGREEMENT).sum(1)


@dataclasses.dataclass(frozen=True)
class Multistart:
    """The options of `fit`. `steps` bounds each descent, and `optimizer_steps` the `optimizer`, if there is one."""

    draws: Starts
    starts: int
    max_starts: int
    steps: int
    optimizer: optax.GradientTransformation | None
    optimizer_steps: int
    progress: SearchProgress

    def run(self, objective: FitObjective, guess: np.ndarray, shared: Bool[np.ndarray, " free"]) -> Found:
        """`guess` has a point for each region, with NaN where the user gave no start."""
        self.progress.begin(objective.groups)
        everywhere = np.arange(objective.groups)
        objective, points = self._screened(objective, everywhere, self.starts, guess)
        apart = self._settled(self._descended(objective, self._warmed_up(objective, points, everywhere), everywhere))
        return self._jointly(apart, shared) if shared.any() and objective.regions > 1 else apart

    def run_optimizer_alone(
        self, objective: FitObjective, guess: np.ndarray, shared: Bool[np.ndarray, " free"]
    ) -> Found:
        """No scoring step is taken, but its test says whether the optimiser has converged."""
        assert self.optimizer is not None
        objective, points = self._screened(objective, np.arange(objective.groups), self.starts, guess)
        if shared.any() and objective.regions > 1:
            objective = objective.joint(shared, objective.datasets.data.counts == 0)
            joint = np.empty((1, self.starts, objective.size))
            joint[0][:, objective.slots] = np.where(shared, np.median(points, 0), points).swapaxes(0, 1)
            points = joint
        everywhere = np.arange(objective.groups)
        self.progress.begin(objective.groups)
        ends, values = run_optax(
            self.optimizer,
            objective,
            *_flat(points, everywhere),
            _OPTAX,
            steps=self.optimizer_steps,
            progress=self.progress,
        )
        tolerance = dataclasses.replace(FINE, gain=_OPTAX.gain)
        best = descend(objective, ends[_best_of_each(values, objective.groups)], everywhere, tolerance, iterations=0)
        return Found(objective, best, values.reshape(objective.groups, -1))

    def _screened(
        self, objective: FitObjective, groups: np.ndarray, count: int, guess: np.ndarray | None = None
    ) -> tuple[FitObjective, Float[np.ndarray, "group start free"]]:
        """`count` plausible points for each group, and the objective with the method that they need.

        Every group gets the same draws, so that a region's first starts do not depend on the other regions.
        """
        pool = np.tile(self.draws.draw(count * _DRAWS_FOR_EACH_START), (len(groups), 1, 1))
        if guess is not None:
            first = pool[:, :_DRAWS_FOR_EACH_START]
            first[:] = np.where(np.isnan(guess)[:, None], first, guess[:, None])
        points, own = _flat(pool, groups)

        def run(method: Method) -> tuple[np.ndarray, np.ndarray]:
            values, status = objective.replaced(method=method).statuses(points, own, _SCREENING)
            return values, status[np.mean(status == STIFF) > _STIFF_SHARE]

        values, _, method = with_stiff_fallback(run, objective.method)
        # The best of each few, rather than the best few, which might all lie on one plateau.
        chosen = points[_best_of_each(values, len(groups) * count)]
        return objective.replaced(method=method), chosen.reshape(len(groups), count, -1)

    def _warmed_up(self, objective: FitObjective, starts: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """After the user's optimiser, or else a few steps of Adam."""
        optimizer, steps, tolerance = WARM_UP, min(_WARM_UP_STEPS, self.steps), _SCREENING
        if self.optimizer is not None:
            optimizer, steps, tolerance = self.optimizer, self.optimizer_steps, _OPTAX
        elif self.draws.dates:
            # Dates wait until the values between them fit, or they would slide together and be wasted.
            return self._held(objective, *_flat(starts, groups), self.draws.is_date).points.reshape(starts.shape)
        elif self.draws.curves:
            # Adam would move every piece of a level curve by the same amount, whatever the data say of it.
            steps = 0
        points, values = run_optax(
            optimizer, objective, *_flat(starts, groups), tolerance, steps=steps, progress=self.progress
        )
        points = points.reshape(starts.shape)
        if not objective.has_many_unknowns:
            return points
        kept = values.reshape(len(groups), -1).argsort(1)[
            :, : math.ceil(len(starts[0]) / _STARTS_FOR_EACH_DEAR_DESCENT)
        ]
        return np.take_along_axis(points, kept[..., None], 1)

    def _descended(self, objective: FitObjective, starts: np.ndarray, groups: np.ndarray) -> Found:
        points, own = _flat(starts, groups)
        ends = self._roughly(objective, points, own)
        values = ends.at.value.reshape(starts.shape[:2])
        least = values.min(1, keepdims=True)
        margin = _CONTENDING + 10 * _ROUGH.rtol * np.abs(least)
        is_refined = (np.isfinite(values) & (values <= least + margin)).ravel()
        leaders = _best_of_each(ends.at.value, len(groups)).repeat(values.shape[1])
        is_twin = is_refined & ends.converged & (values <= least + AGREEMENT / 2).ravel()
        is_twin[leaders] = False
        rough_points = ends.points.copy()

        def refine(chosen: np.ndarray) -> None:
            if chosen.any():
                ends.put(chosen, self._finely(objective, ends.points[chosen], own[chosen]))

        # Starts that tie with the best share its fate, unless refining it shows that it had further to go.
        refine(is_refined & ~is_twin)
        had_arrived = ends.converged & (np.abs(ends.points - rough_points).max(1) < _ARRIVED)
        refine(is_twin & ~had_arrived[leaders])
        is_spared = is_twin & had_arrived[leaders]
        ends.put(is_spared, ends.take(leaders[is_spared]))
        # Of starts that tie, one that converged is taken.
        rank = np.where(is_refined, ends.at.value - 100 * FINE.gain * ends.converged, np.inf)
        return Found(objective, ends.take(_best_of_each(rank, len(groups))), values)

    def _settled(self, found: Found) -> Found:
        """Where the best point is in doubt, hop from it, and double the starts until enough agree."""
        if found.objective.has_many_unknowns:
            return found
        excess = found.excess
        has_rival = ((excess > AGREEMENT) & (excess < _RIVAL)).any(1)
        quorum = min(_QUORUM, math.ceil(_SHARE * self.starts))
        everywhere = np.arange(len(excess))
        self._hop(found, everywhere, found.agreed < np.where(has_rival, _MAJORITY, _SHARE) * self.starts)
        while (count := min(found.ends.shape[1], self.max_starts - found.ends.shape[1])) > 0:
            has_data = found.objective.datasets.data.counts > 0
            groups = np.flatnonzero(has_data & (found.agreed < quorum) & np.isfinite(found.best.at.value))
            if not groups.size or self.progress.is_out_of_time():
                break
            objective, points = self._screened(found.objective, groups, count)
            more = self._descended(objective, self._warmed_up(objective, points, groups), groups)
            self._hop(more, groups, more.agreed < quorum)
            ends = np.full((objective.groups, count), np.nan)
            ends[groups] = more.ends
            found = Found(objective, found.best, np.concatenate([found.ends, ends], axis=1))
            _keep_better(found.best, groups, more.best)
        return found

    def _hop(self, found: Found, groups: np.ndarray, is_wanted: Bool[np.ndarray, " group"]) -> None:
        """Move each coordinate of the best point in turn and descend from there, for as long as that improves it.

        What it finds counts as the end of the start that it set out from. `found` is of these `groups`.
        """
        objective, best, values = found
        active = np.flatnonzero(is_wanted & np.isfinite(best.at.value))
        while active.size and self.draws.is_explored.any() and not self.progress.is_out_of_time():
            points, held = self._hops(best.points[active])
            points, own = _flat(points, active)
            # Held at first, or it would slide straight back before the others could follow.
            ends = self._held(objective, points, groups[own], np.tile(held, (len(active), 1)))
            is_near = ends.at.value < best.at.value[own] + _RIVAL
            if is_near.any():
                ends.put(is_near, self._roughly(objective, ends.points[is_near], groups[own[is_near]]))
            winners = self._finely(objective, ends.points[_best_of_each(ends.at.value, len(active))], groups[active])
            active = _keep_better(best, active, winners)
            values[active, values[active].argmin(1)] = best.at.value[active]
            active = active[best.converged[active]]

    def _hops(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Starts for each centre, and which coordinate each has moved."""
        explored = np.flatnonzero(self.draws.is_explored)
        chosen = self.draws.random.permutation(len(explored) * len(_HOPS))[: _HOPS_FOR_EACH_START * self.starts]
        coordinates, kinds = np.divmod(chosen, len(_HOPS))
        moves, is_fresh = np.array(_HOPS)[kinds].T[..., None]
        moved = explored[coordinates, None] == np.arange(centres.shape[1])
        # A date on a bound does nothing, so it goes anywhere instead.
        goes_anywhere = (moved & self.draws.is_date).any(1, keepdims=True) & (np.abs(moves) == 1)
        targets = np.where(goes_anywhere, self.draws.random.random(moves.shape), centres[:, None] + moves)
        others = np.where((is_fresh > 0) & ~goes_anywhere, self.draws.draw(len(chosen)), centres[:, None])
        return self.draws.in_order(np.where(moved, targets, others)), moved

    def _jointly(self, apart: Found, shared: Bool[np.ndarray, " free"]) -> Found:
        """A start that is good in every region at once is never drawn, so this begins from their own fits."""
        is_fitted = (apart.objective.datasets.data.counts > 0) & np.isfinite(apart.best.at.value)
        objective = apart.objective.joint(shared, ~is_fitted)
        candidates = np.quantile(apart.best.points[is_fitted | ~is_fitted.any()], _SHARED_QUANTILES, axis=0)
        few = math.ceil(self.starts / len(candidates))
        separate = dataclasses.replace(self, progress=self.progress.unrecorded())
        points = [separate._given_shared(apart, np.where(shared, x, np.nan), objective.slots, few) for x in candidates]
        self.progress.begin(1)
        group = np.zeros(1, int)
        joint = self._descended(objective, np.stack(points)[None], group)
        # At the shared values that won, a region may have a better optimum of its own than the one it was led to.
        own = joint.best.points[0, objective.slots]
        again = separate._given_shared(apart, np.where(shared, own[0], np.nan), objective.slots, self.starts, own)
        return self._descended(objective, again[None, None], group)._replace(ends=joint.ends)

    def _given_shared(
        self, apart: Found, values: np.ndarray, slots: np.ndarray, draws: int, *others: np.ndarray
    ) -> np.ndarray:
        """A joint point with the shared `values`, and each region's best for those that are NaN."""
        objective = apart.objective
        held = ~np.isnan(values)
        fresh = np.tile(self.draws.draw(draws), (objective.groups, 1, 1))
        points = np.concatenate([np.stack([apart.best.points, *others], 1), fresh], axis=1)
        ends = self._roughly(objective, *_flat(np.where(held, values, points), np.arange(objective.groups)), held)
        point = np.empty(slots.max() + 1)
        point[slots] = ends.points[_best_of_each(ends.at.value, objective.groups)]
        return point

    def _held(self, objective: FitObjective, points: np.ndarray, groups: np.ndarray, held: np.ndarray) -> Descent:
        steps = min(_HELD_STEPS, self.steps)
        return descend(objective, points, groups, _ROUGH, held=held, iterations=steps, progress=self.progress)

    def _roughly(
        self, objective: FitObjective, points: np.ndarray, groups: np.ndarray, held: np.ndarray | None = None
    ) -> Descent:
        steps = min(max(_ROUGH_STEPS, _ROUGH_STEPS_FOR_EACH_UNKNOWN * self.draws.box.size), self.steps)
        return descend(objective, points, groups, _ROUGH, held=held, iterations=steps, progress=self.progress)

    def _finely(self, objective: FitObjective, points: np.ndarray, groups: np.ndarray) -> Descent:
        tolerance = _BEFORE_WALKS if len(objective.loss.roughness) else _FINAL
        return descend_past_kinks(objective, points, groups, tolerance, iterations=self.steps, progress=self.progress)


def _keep_better(best: Descent, groups: np.ndarray, rivals: Descent) -> np.ndarray:
    """Put each rival in place of its group's best if it is better. Returns the groups that changed."""
    is_better = rivals.at.value < best.at.value[groups] - AGREEMENT / 10
    best.put(groups[is_better], rivals.take(is_better))
    return groups[is_better]


def _best_of_each(values: np.ndarray, runs: int) -> np.ndarray:
    """The position of the least value in each of these many equal runs."""
    return values.reshape(runs, -1).argmin(1) + np.arange(0, len(values), len(values) // runs)


def _flat(points: Float[np.ndarray, "group start size"], groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return points.reshape(-1, points.shape[2]), np.repeat(groups, points.shape[1])
