"""Newton's method, and the derivatives of the roots that it finds.

The caller supplies the linear solve, the test of convergence and the damping, since those are where a problem's scales
and constraints come in. Optimistix's and SciPy's solvers can neither keep a state non-negative nor leave one member
of a batch to fail alone.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..runtime import array_module
from ._linalg import AnyArray, inverse, matmul

# A truth value for each lane, or one for a single problem.
Mask = Any

# Each leaves the share shift / (shift + rate) of the error in a mode that decays at that rate.
_REFINEMENTS = 4


class Correction(NamedTuple):
    """What one linear solve gives. A lane whose `change` is not finite has failed too."""

    change: AnyArray  # the full Newton step
    is_converged: Mask  # this step is the last that is needed
    has_failed: Mask = False
    details: PyTree = None  # by-products, for the damping or for the caller


class NewtonResult(NamedTuple):
    y: PyTree
    is_converged: Mask
    is_running: Mask  # it would have gone on, had there been more steps
    details: PyTree  # of the last linear solve, which came before the last change to `y`


def newton(
    correct: Callable[[PyTree], Correction],
    start: PyTree,
    *,
    damp: Callable[[PyTree, Correction], PyTree] = lambda y, correction: y + correction.change,
    max_steps: int,
    lanes: Mask = np.True_,
) -> NewtonResult:
    """Repeat `y = damp(y, correct(y))` until each lane has converged or failed.

    A batch of problems lies along the last axis of every array, and `lanes` marks those to solve. A lane that has
    stopped never changes again, so its result does not depend on the others.

    From a `start` of NumPy arrays the loop runs in Python. It evaluates only the lanes that still run, and a batch
    keeps no `details`. From JAX arrays it is a `while_loop`: give its root to `implicit_root` for derivatives.
    """
    first = NewtonResult(start, lanes & False, lanes, None)
    if isinstance(jax.tree.leaves(start)[0], np.ndarray):
        with np.errstate(all="ignore"):
            return _python_loop(functools.partial(_step, correct, damp), first, max_steps)
    # Jitted, so that learning the shapes of the details takes no second trace.
    return _traced_loop(jax.jit(functools.partial(_step, correct, damp), inline=True), first, max_steps)


def _step(correct: Callable[..., Correction], damp: Callable[..., PyTree], y: PyTree) -> NewtonResult:
    correction = correct(y)
    change, is_converged, has_failed, details = correction
    xp = np if isinstance(change, np.ndarray) else jnp
    is_finite = xp.isfinite(change).all(axis=tuple(range(change.ndim - np.ndim(is_converged))))
    is_running = is_finite & ~xp.logical_or(is_converged, has_failed)
    return NewtonResult(damp(y, correction), is_finite & is_converged, is_running, details)


def _python_loop(step: Callable[[PyTree], NewtonResult], result: NewtonResult, max_steps: int) -> NewtonResult:
    def running(leaf: np.ndarray) -> np.ndarray:
        return leaf[..., result.is_running]

    def merged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        whole = old.copy()
        whole[..., result.is_running] = new
        return whole

    for _ in range(max_steps):
        if not result.is_running.any():
            break
        if result.is_running.ndim:
            result = jax.tree.map(merged, result, step(jax.tree.map(running, result.y)))
        else:
            result = step(result.y)
    return result


def _traced_loop(step: Callable[[PyTree], NewtonResult], first: NewtonResult, max_steps: int) -> NewtonResult:
    def advance(carry: tuple[int, NewtonResult]) -> tuple[int, NewtonResult]:
        count, result = carry

        def merged(old: Array, new: Array) -> Array:
            return jnp.where(jnp.broadcast_to(result.is_running, old.shape), new, old)

        latest = step(result.y)
        return count + 1, jax.tree.map(merged, result, latest) if result.is_running.ndim else latest

    first = first._replace(details=jax.tree.map(jnp.zeros_like, jax.eval_shape(step, first.y).details))
    return lax.while_loop(lambda carry: (carry[0] < max_steps) & carry[1].is_running.any(), advance, (0, first))[1]


def non_negative(y: AnyArray, new: AnyArray, signed: np.ndarray, negligible: AnyArray | float = 0) -> AnyArray:
    """A damping for the step from `y` to `new`, under which only the `signed` elements cross zero.

    Any other that would do so keeps at most a tenth of itself. An element that falls below `negligible` is on its way
    to zero, and is put there: Newton's method alone would only approach it, until every residual underflowed.
    """
    xp = array_module(new)
    new = xp.where(abs(new) < negligible, 0, new)
    return xp.where((new < 0) & ~signed, xp.minimum(y / 10, -new), new)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_root(
    equations: Callable[[PyTree, Array], Array],
    arguments: PyTree,
    root: Array,
    start: Array | None = None,
    shift: Array | None = None,
) -> Array:
    """`root`, a zero of `equations(arguments, y)`, with derivatives of every order by the implicit function theorem.

    With a small diagonal `shift` the Jacobian may be singular. Along its null space the root then moves as `start`
    does. Optimistix's rule is not used because it raises for a whole batch when one member is singular.
    """
    return root


@implicit_root.defjvp
def _implicit_jvp(equations: Callable[..., Array], primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    arguments, _, _, shift = primals
    arguments_change, _, change, _ = tangents
    root = implicit_root(equations, *primals)
    matrix = jax.jacfwd(equations, 1)(arguments, root)
    _, imbalance = jax.jvp(lambda arguments: equations(arguments, root), (arguments,), (arguments_change,))
    if shift is None:
        return root, -matmul(inverse(matrix), imbalance)
    # Iterative refinement, with the shifted matrix as the approximate inverse.
    near_inverse = inverse(matrix - jnp.diag(lax.stop_gradient(shift)))
    for _ in range(_REFINEMENTS):
        change = change - matmul(near_inverse, matmul(matrix, change) + imbalance)
    return root, change
