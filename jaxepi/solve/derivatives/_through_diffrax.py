"""Derivatives of the program "diffrax", by `jax.custom_jvp` and no primitive of ours."""

import functools

import diffrax
import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ...runtime import warn
from .._memory import check_jacobian_fits
from .._problem import Result
from ..programs import solve_with_diffrax
from ..stepping import Plan
from ._jacobians import direction_count, mixed_direction, with_jacobian


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_through_diffrax(plan: Plan, leaves: list[Array]) -> Result:
    """By default, derivatives are carried beside the state. That serves both modes and any order."""
    return solve_with_diffrax(plan, leaves)


@functools.partial(solve_through_diffrax.defjvp, symbolic_zeros=True)
def _jvp(plan: Plan, primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[Result, Result]:
    (leaves,), (changes,) = primals, tangents
    moved = tuple(i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero) and change.size)
    moved = tuple(i for i in moved if changes[i].dtype != jax.dtypes.float0)
    changes = [changes[position] for position in moved]
    adjoint = plan.positions[1].adjoint
    if plan.orders and plan.system.model.ignores_kinks:
        warn(
            'With program="diffrax", second derivatives leave out the movement of a kink that depends on the state, '
            "such as that of maximum, minimum or abs. If the solution meets one, leave out program."
        )
    if not moved:
        result = solve_through_diffrax(plan, leaves)
        change = jax.tree.map(_no_change, result.ys)
    elif adjoint is None or type(adjoint) is diffrax.ForwardMode:
        check_jacobian_fits(plan, leaves, direction_count(leaves, moved))
        result, change = with_jacobian(solve_through_diffrax, plan, leaves, moved, changes)
    else:
        result, change = _by_adjoint(plan, leaves, moved, changes, adjoint)
    return result, Result(change, *map(_no_change, result[1:]))


def _by_adjoint(
    plan: Plan, leaves: list[Array], moved: tuple[int, ...], changes: list[Array], adjoint: diffrax.AbstractAdjoint
) -> tuple[Result, Array]:
    """Diffrax's adjoint differentiates the steps. One derivative is carried as well, only to limit them at rest."""
    values = [leaves[position] for position in moved]
    directions = mixed_direction(jax.lax.stop_gradient(values))

    def outputs(*values: Array) -> tuple[Array, Result]:
        replaced = dict(zip(moved, values, strict=True))
        own = [replaced.get(position, leaf) for position, leaf in enumerate(leaves)]
        result = solve_with_diffrax(plan.with_order(moved), [*own, *directions], adjoint)
        return result.ys.primal, result

    ys, change, result = jax.jvp(outputs, values, changes, has_aux=True)
    return result._replace(ys=ys), change


def _no_change(value: Array) -> Array | np.ndarray:
    is_float = np.issubdtype(value.dtype, np.floating)
    return jax.numpy.zeros_like(value) if is_float else np.zeros(value.shape, jax.dtypes.float0)
