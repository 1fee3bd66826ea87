"""Choosing how to differentiate a solve."""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array
from jax.interpreters import ad

from ...runtime import Status
from .._memory import check_jacobian_fits, jacobian_fits
from ..stepping import Plan
from ._jacobians import direction_count, with_jacobian
from ._multilinear import ADJOINT_COST, derivative, moved_positions, zero_like
from ._solve import solve, solve_p

__all__ = ["solve"]


def _jvp(leaves: Sequence[Any], tangents: Sequence[Any], *, plan: Plan) -> tuple[list[Array], list[Any]]:
    moved = moved_positions(tangents)
    changes = [tangents[position] for position in moved]
    if not moved:
        result = solve(plan, leaves)
        change = jax.tree.map(zero_like, result.ys)
    elif _carries_jacobian(plan, leaves, direction_count(leaves, moved)):
        result, change = with_jacobian(solve, plan, leaves, moved, changes)
    else:
        result = solve(plan, leaves)
        leaves = list(leaves)
        leaves[plan.valid_position] = result.status == Status.OK.value
        (change,) = derivative(plan, leaves, (moved,), [changes, None])
    is_zero = lambda x: isinstance(x, ad.Zero)  # noqa: E731
    return jax.tree.leaves(result), [*jax.tree.leaves(change, is_zero), *map(zero_like, result[1:])]


def _carries_jacobian(plan: Plan, leaves: Sequence[Any], directions: int) -> bool:
    """A direction costs a little less than a plain solve, and a solve that carries some already must go on so."""
    differentiation = plan.unpack(leaves)[1].differentiation
    if plan.orders or differentiation == "forward":
        check_jacobian_fits(plan, leaves, directions)
        return True
    return differentiation == "auto" and directions <= ADJOINT_COST + 1 and jacobian_fits(plan, leaves, directions)


ad.primitive_jvps[solve_p] = _jvp
