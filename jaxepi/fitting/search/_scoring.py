"""One iteration of damped Fisher scoring in the unit box, for many points at once.

It is the method of Levenberg and Marquardt with Fisher's information for the Hessian, Nielsen's (1999) rule for the
damping, and the secant correction of Dennis, Gay and Welsch (1981). Optimistix's and SciPy's Levenberg-Marquardt are
for sums of squares, which most likelihoods are not, and take one point at a time or have no bounds.

Every function runs on NumPy arrays on the host, and on JAX's inside a compiled loop.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ...numerics import solve
from ...runtime import array_module
from ..problem import Evaluation

# A direction with less curvature than this, across the whole box, is flat.
_LEAST_DAMPING = 1e-4
_MOST_DAMPING = 1e30
# Nielsen's rule: after a step that gains as predicted, the damping falls by at most this factor.
_FASTEST_FALL = 0.2
# The growth doubles at each rejection, so beyond this the last four steps were all rejected.
_STALLED_GROWTH = 16
# A stalled point counts as converged if it promises under this many times the gain that is worth a step.
_STALLED_ALLOWANCE = 1e3
# As a fraction of the box. Longer moves land on plateaus where the epidemic never starts, or is over at once.
_LONGEST_MOVE = 0.3
# Times to pin the coordinates that would leave the box, and solve again for the others.
_PASSES = 3

Vectors = Float[Any, "point coordinate"]
Matrices = Float[Any, "point coordinate coordinate"]


class Iterate(NamedTuple):
    """The state of each point's descent.

    Attributes:
        points: Where it is.
        at: The evaluation there.
        held: The coordinates that may not move.
        damping: What is added to the curvature's diagonal.
        growth: The factor by which the damping grows if the next step is rejected.
        correction: What the information leaves out of the Hessian, learnt from the steps. It matters in a poor fit.
        is_corrected: Whether the correction predicted the last gain better than the information alone.
    """

    points: Vectors
    at: Evaluation
    held: Bool[Any, "point coordinate"]
    damping: Float[Any, " point"]
    growth: Float[Any, " point"]
    correction: Matrices
    is_corrected: Bool[Any, " point"]


class Proposal(NamedTuple):
    """The next `step`, with the gain that it should bring. A point `is_finished` if it has converged or stalled."""

    step: Vectors
    predicted: Float[Any, " point"]
    converged: Bool[Any, " point"]
    is_finished: Bool[Any, " point"]


def first_iterate(points: np.ndarray, at: Evaluation, held: np.ndarray, relative_damping: float) -> Iterate:
    """The damping is relative to the gradient. At 1, the first step is at most about as long as the box."""
    damping = relative_damping * np.maximum(np.abs(at.gradient * ~held).max(1), _LEAST_DAMPING)
    count = len(points)
    return Iterate(points, at, held, damping, np.full(count, 2.0), np.zeros_like(at.information), np.zeros(count, bool))


def propose(state: Iterate, gain: float | jax.Array, rtol: float) -> Proposal:
    """A point has converged when a full step promises less than `gain`."""
    xp = array_module(state)
    value, gradient, curvature = state.at
    if xp is not np or state.is_corrected.any():
        corrected = curvature + state.correction
        curvature = _choose(state.is_corrected & _is_positive(corrected), corrected, curvature)
    promise = _gain(gradient, curvature, _step(state, curvature, _LEAST_DAMPING, passes=0))
    step = _step(state, curvature, state.damping, _PASSES)
    step = step * (_LONGEST_MOVE / xp.maximum(xp.abs(step).max(1), _LONGEST_MOVE))[:, None]
    predicted = _gain(gradient, curvature, step)
    # A solve is good to about rtol, so a huge log-likelihood cannot be resolved as finely as a small one.
    worthwhile = xp.maximum(gain, 0.1 * rtol * xp.abs(value))
    has_stalled = (state.growth > _STALLED_GROWTH) & (xp.abs(predicted) < worthwhile / _STALLED_ALLOWANCE)
    converged = (promise < worthwhile) | (has_stalled & (promise < _STALLED_ALLOWANCE * worthwhile))
    return Proposal(step, predicted, converged & xp.isfinite(value), converged | has_stalled)


def trial_points(state: Iterate, proposal: Proposal) -> Vectors:
    return array_module(state).clip(state.points + proposal.step, 0, 1)


def advance(state: Iterate, proposal: Proposal, trial: Evaluation) -> Iterate:
    """Move to each trial point that is better. A `trial` without information updates the old by the BFGS formula."""
    xp = array_module(state)
    step, predicted = proposal.step, proposal.predicted
    accepted = (trial.value < state.at.value) & (predicted > 0)
    actual = xp.where(accepted, state.at.value, 0) - xp.where(accepted, trial.value, 0)
    gain_ratio = xp.minimum(actual, predicted) / xp.where(accepted, predicted, xp.inf)
    factor = xp.where(accepted, xp.maximum(_FASTEST_FALL, 1 - (2 * gain_ratio - 1) ** 3), state.growth)
    change = trial.gradient - state.at.gradient

    correction, is_corrected = state.correction, state.is_corrected
    if trial.information.size:
        plain = _gain(state.at.gradient, state.at.information, step)
        corrected = plain - _dot(step, _times(correction, step)) / 2
        is_corrected = xp.where(accepted, xp.abs(corrected - actual) < xp.abs(plain - actual), is_corrected)
        correction = _choose(accepted, _secant_correction(correction, trial.information, step, change), correction)
    else:
        trial = trial._replace(information=_bfgs(state.at.information, step, change))
    return Iterate(
        points=_choose(accepted, trial_points(state, proposal), state.points),
        at=Evaluation(*(_choose(accepted, new, old) for new, old in zip(trial, state.at, strict=True))),
        held=state.held,
        damping=xp.clip(state.damping * factor, _LEAST_DAMPING, _MOST_DAMPING),
        growth=xp.where(accepted, 2, 2 * state.growth),
        correction=correction,
        is_corrected=is_corrected,
    )


def _choose(condition: Bool[Any, " point"], new: Any, old: Any) -> Any:
    return array_module((new, old)).where(condition.reshape(-1, *[1] * (new.ndim - 1)), new, old)


def _dot(a: Vectors, b: Vectors) -> Float[Any, " point"]:
    return (a * b).sum(-1)


def _times(matrix: Matrices, vector: Vectors) -> Vectors:
    return (matrix @ vector[..., None])[..., 0]


def _outer(a: Vectors, b: Vectors) -> Matrices:
    return a[:, :, None] * b[:, None]


def _gain(gradient: Vectors, curvature: Matrices, step: Vectors) -> Float[Any, " point"]:
    """By the quadratic model."""
    return -_dot(gradient + _times(curvature, step) / 2, step)


def _is_positive(matrix: Matrices) -> Bool[Any, " point"]:
    xp = array_module(matrix)
    scale = xp.sqrt(xp.abs(xp.diagonal(matrix, axis1=1, axis2=2)) + _LEAST_DAMPING)
    shifted = matrix + _LEAST_DAMPING / 2 * np.eye(matrix.shape[1])[None]
    scaled = shifted / _outer(scale, scale)
    if xp is np:
        return np.linalg.eigvalsh(scaled)[:, 0] > 0

    def eliminate(k: Any, carry: Any) -> Any:
        rest, is_positive = carry
        pivot = rest[:, k, k]
        return rest - _outer(rest[:, k], rest[:, k] / pivot[:, None]), is_positive & (pivot > 0)

    # A symmetric matrix is positive definite if every pivot of its elimination is positive.
    return jax.lax.fori_loop(0, matrix.shape[1], eliminate, (scaled, xp.ones(len(matrix), bool)))[1]


def _solve(matrix: Matrices, right: Vectors) -> Vectors:
    """A compiled loop does without LAPACK, whose calls cannot be fused, and can deadlock on a CPU."""
    if array_module(matrix) is np:
        return np.linalg.solve(matrix, right[..., None])[..., 0]
    return solve(matrix.transpose(1, 2, 0), right.T[:, None])[:, 0].T


def _step(state: Iterate, curvature: Matrices, damping: Float[Any, " #point"], passes: int) -> Vectors:
    """The damped step. In each of the `passes`, a coordinate that would leave the box is pinned to its face."""
    xp = array_module(state)
    u, gradient = state.points, state.at.gradient
    identity = np.eye(u.shape[1])[None]
    # The diagonal is raised by a few hundred roundings, so that a singular matrix still factorises.
    matrix = curvature * (1 + 1e-13 * identity) + xp.reshape(damping, (-1, 1, 1)) * identity
    scale = xp.sqrt(xp.diagonal(matrix, axis1=1, axis2=2))
    matrix = matrix / _outer(scale, scale)
    pinned = state.held | ((u <= 0) & (gradient > 0)) | ((u >= 1) & (gradient < 0))
    step = xp.zeros_like(u)
    for _ in range(max(passes, 1)):
        right = xp.where(pinned, step * scale, -gradient / scale)
        unbounded = _solve(xp.where(pinned[..., None], identity, matrix), right) / scale
        if not passes:
            return unbounded
        step = xp.clip(xp.where(pinned, step, unbounded), -u, 1 - u)
        is_outside = ~pinned & (step != unbounded)
        if xp is np and not is_outside.any():
            break
        pinned = pinned | is_outside
    return step


def _secant_correction(correction: Matrices, information: Matrices, step: Vectors, change: Vectors) -> Matrices:
    """The sized update of Dennis, Gay and Welsch (1981), given the `change` in the gradient over `step`."""
    xp = array_module((correction, information))
    with np.errstate(all="ignore"):
        unexplained = change - _times(information, step)
        sizing = xp.fmin(1, xp.abs(_dot(step, unexplained) / _dot(step, _times(correction, step))))
        correction = correction * sizing[:, None, None]
        residual = unexplained - _times(correction, step)
        along = _dot(change, step)
        direction = change / along[:, None]
        half = _outer(residual - _dot(residual, step)[:, None] / 2 * direction, direction)
        updated = correction + half + half.swapaxes(1, 2)
    return _choose((along > 0) & xp.isfinite(updated).all((1, 2)), updated, xp.zeros_like(updated))


def _bfgs(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, with Powell's (1978) damping to keep the curvature positive."""
    with np.errstate(all="ignore"):
        expected = _times(curvature, step)
        before = _dot(expected, step)
        along = _dot(change, step)
        # Powell's constants: the curvature along the step may fall to a fifth, and no further.
        blend = np.where(along < 0.2 * before, 0.8 * before / (before - along), 1)[:, None]
        change = blend * change + (1 - blend) * expected
        gained = _outer(change, change / _dot(change, step)[:, None])
        updated = curvature + gained - _outer(expected, expected / before[:, None])
    return _choose((before > 0) & np.isfinite(updated).all((1, 2)), updated, curvature)
