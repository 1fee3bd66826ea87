"""The primitive that solves a plan."""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array
from jax.interpreters import batching

from ...runtime import member_count
from .._memory import check_mapped_solve_fits
from .._problem import Result
from ..programs import result_shapes
from ..stepping import Plan
from ._primitives import Solver, bind, define_primitive, merged_members


def _compute(solver: Solver, *leaves: Any, plan: Plan) -> list[Any]:
    return jax.tree.leaves(solver(plan, list(leaves)))


def _shapes(*leaves: Any, plan: Plan) -> list[Any]:
    return jax.tree.leaves(result_shapes(plan, list(leaves), member_count(leaves)))


solve_p = define_primitive("jaxepi_solve", _compute, _shapes)


def solve(plan: Plan, leaves: Sequence[Any]) -> Result:
    structure = jax.tree.structure(result_shapes(plan, list(leaves), 1))
    return jax.tree.unflatten(structure, bind(solve_p, leaves, plan))


def _batched(leaves: Sequence[Any], axes: Sequence[int | None], *, plan: Plan) -> tuple[list[Array], list[int]]:
    merged, size, count = merged_members(leaves, axes)
    check_mapped_solve_fits(plan, merged, (size, count))
    results = [result.reshape(size, count, *result.shape[1:]) for result in bind(solve_p, merged, plan)]
    return results, [0] * len(results)


batching.primitive_batchers[solve_p] = _batched
