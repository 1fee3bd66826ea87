"""What our two JAX primitives share: where they run, and how `vmap` adds to their members."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from ...runtime import Platform, is_eager, lowering_mesh, place_like, platform_of, preferring_every_core, traced_mesh
from .._problem import Result
from ..programs import solve_batch, solve_eagerly, uses_every_core
from ..stepping import Plan

# Runs the solver on a plan and its leaves.
Solver = Callable[[Plan, list[Any]], Result]

# Under jit so that it is traced once, however many programs it is part of.
_solve_batch = jax.jit(solve_batch, static_argnums=(0, 1))


def define_primitive(name: str, compute: Callable[..., list[Any]], shapes: Callable[..., list[Any]]) -> Primitive:
    """A primitive with the outputs `compute(solver, *operands, plan=..., ...)`, whose `shapes` take the same.

    Which program solves it, and on how many devices, is settled last, when JAX runs it or lowers it.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True

    def eagerly(*operands: Any, plan: Plan, **params: Any) -> list[Array]:
        platform = plan.unpack(operands)[1].platform or platform_of(operands)
        results = compute(lambda plan, leaves: solve_eagerly(plan, platform, leaves), *operands, plan=plan, **params)
        return place_like(results, operands)

    def lowered(
        platform: Platform, context: mlir.LoweringRuleContext, *operands: Any, plan: Plan, **params: Any
    ) -> Any:
        platform = plan.positions[1].platform or platform
        if plan.mesh is None and plan.can_be_sharded:
            plan = plan._replace(mesh=lowering_mesh(context))
        solve = functools.partial(compute, lambda plan, leaves: _solve_batch(plan, platform, leaves))
        return mlir.lower_fun(solve)(context, *operands, plan=plan, **params)

    primitive.def_impl(eagerly)
    primitive.def_abstract_eval(
        lambda *avals, **params: [jax.core.ShapedArray(like.shape, like.dtype) for like in shapes(*avals, **params)]
    )
    mlir.register_lowering(primitive, functools.partial(lowered, "gpu"))
    mlir.register_lowering(primitive, functools.partial(lowered, "cpu"), platform="cpu")
    return primitive


def bind(primitive: Primitive, operands: Sequence[Any], plan: Plan, *, cost: int = 1, **params: Any) -> list[Array]:
    """Apply the primitive, on the devices that suit its batch. It does the work of `cost` plain solves."""
    operands = list(operands)
    if plan.mesh is None and plan.can_be_sharded:
        plan = plan._replace(mesh=traced_mesh(operands))
        if plan.mesh is None and uses_every_core(plan, operands, cost) and not is_eager(()):
            position = plan.positions[1].max_steps
            operands[position] = preferring_every_core(operands[position])
    return primitive.bind(*operands, plan=plan, **params)


def merged_members(operands: Sequence[Any], axes: Sequence[int | None]) -> tuple[list[Any], int, int]:
    """The operands with the axis of a `vmap` merged into the members; its length; and the members in each slice."""
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    stacked = [operand[None] if axis is None else jnp.moveaxis(operand, axis, 0) for operand, axis in pairs]
    count = max(operand.shape[1] for operand in stacked)

    def merged(operand: Any) -> Any:
        if operand.shape[:2] == (1, 1):
            return operand[0]
        own = operand.shape[2:]
        return jnp.broadcast_to(operand, (size, count, *own)).reshape(size * count, *own)

    return list(map(merged, stacked)), size, count
