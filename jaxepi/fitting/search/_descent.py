"""Scoring until each point has converged: on the host, or for a large batch in a loop on the accelerator."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...runtime import STIFF, eager_jit, float_type, map_in_chunks
from ...solve import Method, with_stiff_fallback
from ..problem import Datasets, Evaluation, FitObjective, Loss, Tolerance, evaluate
from ._progress import SearchProgress
from ._scoring import Iterate, advance, first_iterate, propose, trial_points

# The first damping, as a fraction of the gradient: all of it far from the data, and little beside an optimum.
_EXPLORATORY_DAMPING = 1.0
_LOCAL_DAMPING = 1e-2
# A dense Jacobian costs about one gradient for every few unknowns. Renewed this seldom, it is half of the work.
_UNKNOWNS_FOR_EACH_SECANT_STEP = 4
_LEAST_SECANT_STEPS = 10
# The host looks at the clock and the progress bar at least this often.
_STEPS_ON_DEVICE = 20
# How far to each side of a kink the slopes are compared, as a fraction of the box.
_NUDGE = 1e-6
# On a kink, the slope changes by this many times what the curvature explains, and by more than the solver's error.
_SUDDEN = 10
_LEAST_JUMP = 1e-3


class Evaluator(Protocol):
    """An `FitObjective`, or one with something added."""

    @property
    def rtol(self) -> float: ...

    def __call__(self, points: np.ndarray, groups: np.ndarray, tolerance: Tolerance) -> Evaluation: ...


class Descent(NamedTuple):
    """Where each point ended."""

    points: Float[np.ndarray, "point coordinate"]
    at: Evaluation
    converged: Bool[np.ndarray, " point"]

    def take(self, which: ArrayLike) -> "Descent":
        return _take(self, which)

    def put(self, which: ArrayLike, part: "Descent") -> None:
        _put(self, which, part)


def descend(
    objective: Evaluator,
    points: Float[np.ndarray, "point coordinate"],
    groups: Int[np.ndarray, " point"],
    tolerance: Tolerance,
    *,
    iterations: int,
    held: Bool[np.ndarray, "#point coordinate"] | None = None,
    progress: SearchProgress | None = None,
) -> Descent:
    """Go downhill from each point for at most `iterations` steps, without moving the coordinates that are `held`."""
    progress = progress or SearchProgress()
    points = np.clip(points, 0, 1)
    held = np.broadcast_to(False if held is None else held, points.shape).copy()
    relative_damping = _EXPLORATORY_DAMPING if tolerance.is_exploratory else _LOCAL_DAMPING
    state = first_iterate(points, objective(points, groups, tolerance), held, relative_damping)
    progress.note(groups, state.at.value)
    loop = _Descender(objective, state, groups, tolerance, progress)
    active = np.flatnonzero(np.isfinite(state.at.value))
    if isinstance(objective, FitObjective) and objective.prefers_gradients:
        loop.with_secant_steps(objective, active, iterations)
    else:
        if isinstance(objective, FitObjective) and len(objective.slots) == 1:
            active, iterations = loop.on_device(objective, active, iterations)
        loop.on_host(objective, active, iterations)
    return Descent(state.points, state.at, loop.converged)


def descend_past_kinks(
    objective: Evaluator,
    points: np.ndarray,
    groups: np.ndarray,
    tolerance: Tolerance,
    *,
    iterations: int,
    held: np.ndarray | None = None,
    progress: SearchProgress | None = None,
) -> Descent:
    """As `descend`. A coordinate that is stuck on a kink is then held there while the others finish.

    A kink is where the slope jumps, as it does when a fitted date meets an observation's.
    """
    progress = progress or SearchProgress()
    go = functools.partial(descend, objective, tolerance=tolerance, iterations=iterations, progress=progress)
    ends = go(points, groups, held=held)
    stuck = np.flatnonzero(~ends.converged & np.isfinite(ends.at.value))
    if not stuck.size or progress.is_out_of_time():
        return ends
    held = np.broadcast_to(False if held is None else held, points.shape)[stuck]
    left, right = _slopes_around(objective, ends.points[stuck], groups[stuck], tolerance)
    smooth_change = 2 * _NUDGE * ends.at.information[stuck].diagonal(axis1=1, axis2=2)
    on_kink = ~held & (right - left > _SUDDEN * smooth_change + _LEAST_JUMP)
    stuck, held, on_kink = (x[on_kink.any(1)] for x in (stuck, held, on_kink))
    if not stuck.size:
        return ends
    settled = go(ends.points[stuck], groups[stuck], held=held | on_kink)
    ends.put(stuck, settled)

    # With the others settled, the way may be open again on one side of the kink.
    left, right = _slopes_around(objective, settled.points, groups[stuck], tolerance)
    leaving = on_kink & ((left > 0) | (right < 0))
    if (again := leaving.any(1)).any():
        nudged = settled.points + _NUDGE * leaving * np.where(left > 0, -1, 1)
        still_held = held | (on_kink & ~leaving)
        ends.put(stuck[again], go(nudged[again], groups[stuck[again]], held=still_held[again]))
    return ends


def _slopes_around(objective: Evaluator, points: np.ndarray, groups: np.ndarray, tolerance: Tolerance) -> np.ndarray:
    """Along each coordinate, just below and just above each point."""
    size = points.shape[1]
    around = points[None, :, None] + np.reshape([-_NUDGE, _NUDGE], (2, 1, 1, 1)) * np.eye(size)
    gradients = getattr(objective, "gradients", objective)
    at = gradients(np.clip(around, 0, 1).reshape(-1, size), np.tile(np.repeat(groups, size), 2), tolerance)
    return at.gradient.reshape(around.shape).diagonal(axis1=2, axis2=3)


class _Descender:
    """Each method advances the `active` points of `state` in place."""

    def __init__(
        self, objective: Evaluator, state: Iterate, groups: np.ndarray, tolerance: Tolerance, progress: SearchProgress
    ) -> None:
        self.state = state
        self.groups = groups
        self.tolerance = tolerance
        self.progress = progress
        self.rtol = max(tolerance.rtol, objective.rtol)
        self.converged = np.zeros(len(groups), bool)

    def on_host(self, evaluator: Callable[..., Evaluation], active: np.ndarray, iterations: int) -> int:
        """Points drop out as they finish. Returns the number of steps taken."""
        own = _take(self.state, active)
        taken = 0
        while active.size:
            proposal = propose(own, self.tolerance.gain, self.rtol)
            has_last_step = self.tolerance.takes_last_step & proposal.converged & ~self.converged[active]
            self.converged[active] = proposal.converged
            is_going = (~proposal.is_finished | has_last_step) & (taken < iterations)
            if is_going.any() and self.progress.is_out_of_time():
                is_going[:] = False
            if not is_going.all():
                _put(self.state, active, own)
                active, own, proposal = _take((active, own, proposal), is_going)
            if active.size:
                own = advance(
                    own, proposal, evaluator(trial_points(own, proposal), self.groups[active], self.tolerance)
                )
                self.progress.step(self.groups[active], own.at.value)
                taken += 1
        return taken

    def with_secant_steps(self, objective: FitObjective, active: np.ndarray, iterations: int) -> None:
        """Runs of BFGS steps on gradients alone, each from a fresh information, which also judges convergence.

        Starting from the information is what makes this quick on ridges: L-BFGS-B takes no such preconditioner.
        """
        run = max(objective.loss.box.size // _UNKNOWNS_FOR_EACH_SECANT_STEP, _LEAST_SECANT_STEPS)
        while active.size:
            before = self.state.points[active]
            iterations -= self.on_host(objective.gradients, active, min(run, iterations))
            active = active[(self.state.points[active] != before).any(1)]
            if active.size:
                _put(self.state.at, active, objective(self.state.points[active], self.groups[active], self.tolerance))

    def on_device(self, objective: FitObjective, active: np.ndarray, iterations: int) -> tuple[np.ndarray, int]:
        """While the batch is large enough for an accelerator. Returns the points and the steps that are left."""
        while iterations > 0 and (lanes := objective.accelerator_lanes(len(active))):
            if self.progress.is_out_of_time():
                break
            own, converged, is_finished, taken = self._some_steps(objective, active, lanes, iterations)
            _put(self.state, active, own)
            self.converged[active] = converged
            self.progress.step(self.groups[active], own.at.value)
            active = active[~is_finished]
            iterations -= int(taken.max())
        return active, iterations

    def _some_steps(self, objective: FitObjective, active: np.ndarray, lanes: int, iterations: int) -> PyTree:
        batch = (_take(self.state, active), objective.datasets.take(self.groups[active]), np.arange(len(active)))
        limits = (np.int32(min(iterations, _STEPS_ON_DEVICE)), np.asarray(self.tolerance.gain, float_type()))

        def run(method: Method) -> PyTree:
            with objective.placed():
                return map_in_chunks(lambda own: _compiled_loop(objective.loss, method, *own, *limits), batch, lanes)

        method = objective.method_for(self.tolerance)
        return run(method)[0] if self.tolerance.is_exploratory else with_stiff_fallback(run, method)[0]


def _loop(
    loss: Loss, method: Method, state: Iterate, datasets: Datasets, index: Array, limit: Array, gain: Array
) -> tuple[Any, Any]:
    """Up to `limit` steps, while over half of the lanes have work. A lane that repeats an `index` is padding."""
    is_real = jnp.diff(index, prepend=-1) > 0

    def step(carry: PyTree) -> PyTree:
        state, proposal, taken, statuses = carry
        (trial, _, _), status = evaluate(loss, method, trial_points(state, proposal), datasets)
        is_finite = jnp.isfinite(trial.value + trial.gradient.sum(1) + trial.information.sum((1, 2)))
        moved = advance(state, proposal, trial._replace(value=jnp.where(is_finite, trial.value, jnp.inf)))
        state = jax.vmap(lambda stays, *both: jax.tree.map(lambda *x: jnp.where(stays, *x), *both))(
            proposal.is_finished, state, moved
        )
        statuses = jnp.where((status == STIFF) & ~proposal.is_finished, STIFF, statuses)
        return state, propose(state, gain, method.rtol), taken + 1, statuses

    def is_worthwhile(carry: PyTree) -> PyTree:
        _, proposal, taken, _ = carry
        working = (is_real & ~proposal.is_finished).sum()
        return (taken < limit) & (working > jnp.where(taken > 0, len(index) // 2, 0))

    first = (state, propose(state, gain, method.rtol), jnp.int32(0), jnp.zeros(len(index), jnp.int32))
    state, proposal, taken, statuses = jax.lax.while_loop(is_worthwhile, step, first)
    return (state, proposal.converged, proposal.is_finished, jnp.full(len(index), taken)), statuses


_compiled_loop = eager_jit(_loop, effort="some")


def _take(tree: PyTree, which: ArrayLike) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[which], tree)


def _put(tree: PyTree, which: ArrayLike, part: PyTree) -> None:
    for whole, new in zip(jax.tree.leaves(tree), jax.tree.leaves(part), strict=True):
        whole[which] = new
