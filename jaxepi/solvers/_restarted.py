"""Any Diffrax solver, in the form that jaxepi's loops drive."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from ._base import AbstractStepper, Field, Scalar, Step, Vector, nonzero_length, term_of
from ._controller import filling_atol, root_finder_norm
from ._underflow import least_atol

# The type of what an implicit solver holds in place of a tolerance that it expects from the controller.
_FromController = type(diffrax.with_stepsize_controller_tols(diffrax.VeryChord)().rtol)


class Restarted(AbstractStepper):
    """Takes each step by the `step` of `solver`, after a fresh `init`.

    What a solver remembers of earlier steps would be stale, since events and outputs change the state between them.
    Steps are meant to end on the outputs, so the interpolant need only have the right value and slope at both ends.
    """

    solver: diffrax.AbstractSolver
    rtol: Array

    def error_order(self, terms: diffrax.AbstractTerm) -> Scalar:
        return self.solver.error_order(terms)

    def _flat_step(self, field: Field, t0: Array, t1: Array, y0: Vector, slope: Vector) -> Step:
        is_implicit = isinstance(self.solver, diffrax.AbstractImplicitSolver)
        # The derivative of a root raises an error for the whole batch if one member is NaN, so none may reach it.
        guarded = _finite if is_implicit else lambda x: x
        term = term_of(lambda t, y: guarded(field(t, y)))
        start, end, y = guarded(t0), guarded(t1), guarded(y0)
        solver = _prepared(self.solver, self._root_finder_tolerances(y, end - start))
        y1, error, _, _, result = solver.step(term, start, end, y, None, solver.init(term, start, end, y, None), False)
        if error is None:
            raise TypeError(f"{type(solver).__name__}.step gave no error estimate. diffrax.HalfSolver adds one.")
        end_slope = field(t1, y1)
        is_good = (result == diffrax.RESULTS.successful) & (jnp.isfinite(slope + end_slope) if is_implicit else True)
        error = jnp.where(is_good, error, jnp.inf)

        # Hermite's cubic. A step of no length has no mean slope, and needs none.
        length = nonzero_length(t1 - t0)
        mean = jnp.where(length == t1 - t0, (y1 - y0) / length, slope)
        return Step(y1, end_slope, error, [slope, 3 * mean - 2 * slope - end_slope, slope + end_slope - 2 * mean])

    def _root_finder_tolerances(self, y: Vector, h: Array) -> dict[str, PyTree]:
        """A root finder solves for slopes or for increments, so it gets the tighter of their two tolerances."""
        rtol, y, h = lax.stop_gradient((self.rtol, y, h))
        atol = (rtol * jnp.abs(y) + filling_atol(y)) / jnp.maximum(jnp.abs(h), 1) + least_atol(y)
        return {"rtol": rtol, "atol": atol, "norm": root_finder_norm}


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _prepared(solver: diffrax.AbstractSolver, tolerances: dict[str, PyTree]) -> diffrax.AbstractSolver:
    """With what `diffeqsolve` would fill in, also in the solvers that this one wraps."""

    def is_inner_solver(node: PyTree) -> bool:
        return node is not solver and isinstance(node, diffrax.AbstractSolver)

    def prepared(path: tuple[PyTree, ...], node: PyTree) -> PyTree:
        if isinstance(node, _FromController):
            return tolerances[path[-1].name]
        return _prepared(node, tolerances) if is_inner_solver(node) else node

    result = jax.tree.map_with_path(prepared, solver, is_leaf=is_inner_solver)
    if getattr(result, "scan_kind", "") is not None:
        return result
    # Of Diffrax's loops over stages, only this kind can be differentiated in both modes.
    return eqx.tree_at(lambda solver: solver.scan_kind, result, "bounded", is_leaf=lambda node: node is None)
