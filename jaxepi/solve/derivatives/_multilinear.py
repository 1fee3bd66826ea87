"""Derivatives as solves of their own, for inputs too many to carry a direction for each.

For outputs y(x), directions v1 ... vk and a cotangent c, the number  c . D^k y(x)[v1, ..., vk]  is linear in each of
its k + 1 *slots*. The primitive here is that form with one slot left open. With c open it is a forward derivative, and
with a direction open it is the adjoint. Transposing it opens another slot, and differentiating it in x adds one, so
this one primitive serves gradients, Hessian-vector products and all beyond.

Its operands are the leaves of x, the directions of the closed slots in order, and c unless that is open.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad, batching

from ...runtime import Status, member_count
from .._memory import jacobian_fits
from ..stepping import Plan
from ._jacobians import direction_count, mixed_direction, scale_of, with_jacobian
from ._primitives import Solver, bind, define_primitive, merged_members
from ._solve import solve

# For each direction, the positions of the leaves that it moves.
Slots = tuple[tuple[int, ...], ...]
# The arrays in each slot, the cotangent's last, with None for the one that is open.
Filled = list[list[Any] | None]

# A gradient costs about this many plain solves, whatever the number of inputs.
ADJOINT_COST = 7


def derivative(plan: Plan, leaves: Sequence[Any], slots: Slots, filled: Filled) -> list[Array]:
    """The contents of the open slot. Members that are not valid give zero."""
    operands = [*leaves, *(array for arrays in filled if arrays is not None for array in arrays)]
    open_slot = next(position for position, arrays in enumerate(filled) if arrays is None)
    cost = 2 ** len(slots) if open_slot == len(slots) else ADJOINT_COST
    return bind(derivative_p, operands, plan, cost=cost, slots=slots, open_slot=open_slot)


def _unpacked(operands: Sequence[Any], plan: Plan, slots: Slots, open_slot: int) -> tuple[list[Any], Filled]:
    rest = iter(operands[plan.structure.num_leaves :])
    sizes = enumerate([*map(len, slots), 1])
    filled = [None if position == open_slot else list(itertools.islice(rest, size)) for position, size in sizes]
    return list(operands[: plan.structure.num_leaves]), filled


def _compute(solver: Solver, *operands: Any, plan: Plan, slots: Slots, open_slot: int) -> list[Array]:
    leaves, filled = _unpacked(operands, plan, slots, open_slot)
    lengths: Any = jnp.ones(1)
    for moved, arrays in zip(slots, filled, strict=False):
        if arrays is not None:
            directions, length = _normalised([leaves[position] for position in moved], arrays)
            plan = plan.with_order(moved)
            leaves += directions
            lengths = lengths * length

    if open_slot == len(slots):
        result = solver(plan, leaves)
        highest = jax.tree.leaves(result.ys)[-1]
        outputs = [highest.reshape(len(highest), *highest.shape[-2:]) * lengths[:, None, None]]
    else:
        wanted = slots[open_slot]
        cotangent = operands[-1] * lengths[:, None, None]
        leaves += [*mixed_direction([leaves[position] for position in wanted]), cotangent]
        result = solver(plan.with_order(wanted)._replace(adjoint=True), leaves)
        outputs = result.ys
    return _finished(outputs, result.status)


@jax.jit
def _normalised(leaves: list[Any], changes: list[Any]) -> tuple[list[Array], Array]:
    """The changes as a direction of typical size, as error control expects, and each member's factor to undo that."""
    relative = [jnp.abs(change / scale_of(leaf)) for leaf, change in zip(leaves, changes, strict=True)]
    length = functools.reduce(jnp.maximum, (part.reshape(len(part), -1).max(1) for part in relative))
    length = jnp.where((length > 0) & (length < jnp.inf), length, 1)
    # One factor for all members, so that a direction that they share stays shared.
    if all(len(change) == 1 for change in changes):
        length = length.max(keepdims=True)
    return [(change / length.reshape(-1, *[1] * (change.ndim - 1)))[:, None] for change in changes], length


@jax.jit
def _finished(outputs: list[Any], status: Any) -> list[Array]:
    """Zero for a member that had failed already, and NaN for one that fails only now."""
    was_invalid = status == Status.INVALID_INPUT.value
    has_failed = (status != Status.OK.value) & ~was_invalid

    def finished(x: Array) -> Array:
        if len(x) < len(status):
            return jnp.where(has_failed.any(), jnp.nan, x)
        shape = (-1, *[1] * (x.ndim - 1))
        return jnp.where(has_failed.reshape(shape), jnp.nan, jnp.where(was_invalid.reshape(shape), 0, x))

    return list(map(finished, outputs))


def _shapes(*operands: Any, plan: Plan, slots: Slots, open_slot: int) -> list[Any]:
    if open_slot < len(slots):
        return [operands[position] for position in slots[open_slot]]
    ts = plan.unpack(operands)[0].ts
    return [jax.ShapeDtypeStruct((member_count(operands), ts.shape[1], len(plan.system.rows)), ts.dtype)]


derivative_p = define_primitive("jaxepi_derivative", _compute, _shapes)


def moved_positions(tangents: Sequence[Any]) -> tuple[int, ...]:
    return tuple(
        position
        for position, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero) and tangent.dtype != jax.dtypes.float0 and tangent.size
    )


def _jvp(
    operands: Sequence[Any], tangents: Sequence[Any], *, plan: Plan, slots: Slots, open_slot: int
) -> tuple[list[Array], list[Any]]:
    leaves, filled = _unpacked(operands, plan, slots, open_slot)
    leaf_changes, filled_changes = _unpacked(tangents, plan, slots, open_slot)
    terms = []
    if moved := moved_positions(leaf_changes):
        changes = [leaf_changes[position] for position in moved]
        terms.append(derivative(plan, leaves, (moved, *slots), [changes, *filled]))
    for position, own in enumerate(filled_changes):
        if own is not None and moved_positions(own):
            replaced = [*filled[:position], list(map(ad.instantiate_zeros, own)), *filled[position + 1 :]]
            terms.append(derivative(plan, leaves, slots, replaced))
    results = derivative(plan, leaves, slots, filled)
    return results, [sum(column[1:], column[0]) for column in zip(*terms, strict=True)] or list(map(zero_like, results))


def zero_like(value: Any) -> ad.Zero:
    return ad.Zero(jax.typeof(value).to_tangent_aval())


def _transposed(cotangents: Sequence[Any], *operands: Any, plan: Plan, slots: Slots, open_slot: int) -> list[Any]:
    leaves, filled = _unpacked(operands, plan, slots, open_slot)
    linear = next(i for i, arrays in enumerate(filled) if any(map(ad.is_undefined_primal, arrays or ())))
    unknown = filled[linear] or []
    lengths = [(x.aval if ad.is_undefined_primal(x) else x).shape[0] for x in unknown]
    filled[open_slot] = list(map(ad.instantiate_zeros, cotangents))
    filled[linear] = None
    if linear < len(slots):
        leaves = _spread(leaves, slots[linear], lengths)
    results = derivative(plan, leaves, slots, filled)
    answers = {
        id(x): result.sum(0, keepdims=True) if len(result) > length else result
        for x, result, length in zip(unknown, results, lengths, strict=True)
    }
    return [answers[id(x)] if ad.is_undefined_primal(x) else None for x in operands]


def _spread(leaves: Sequence[Any], positions: Sequence[int], lengths: Sequence[int]) -> list[Any]:
    """Give each member its own copy of these leaves, so that the gradient in them is not summed."""
    leaves = list(leaves)
    for position, length in zip(positions, lengths, strict=True):
        if length > len(leaves[position]):
            leaves[position] = jnp.broadcast_to(leaves[position], (length, *leaves[position].shape[1:]))
    return leaves


def _batched(
    operands: Sequence[Any], axes: Sequence[int | None], *, plan: Plan, slots: Slots, open_slot: int
) -> tuple[list[Array], list[int]]:
    base = plan.structure.num_leaves
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    if (len(slots), open_slot) == (1, 1) and all(axis is None for axis in axes[:base]):
        # Many directions at one point, as from jacfwd, are cheaper from one solve that carries them all.
        leaves = operands[:base]
        if 2 * size >= direction_count(leaves, slots[0]) and jacobian_fits(
            plan, leaves, direction_count(leaves, slots[0])
        ):
            along = jax.vmap(
                lambda *changes: with_jacobian(solve, plan, leaves, slots[0], changes)[1], tuple(axes[base:])
            )
            return [along(*operands[base:])], [0]

    merged, size, count = merged_members(operands, axes)
    leaves, filled = _unpacked(merged, plan, slots, open_slot)
    if open_slot < len(slots):
        leaves = _spread(leaves, slots[open_slot], [size * count] * len(slots[open_slot]))
    results = [x.reshape(size, count, *x.shape[1:]) for x in derivative(plan, leaves, slots, filled)]
    if open_slot < len(slots):
        # An operand's members are on its first axis, unless vmap's own is.
        lengths = [operands[position].shape[axes[position] == 0] for position in slots[open_slot]]
        results = [x.sum(1, keepdims=True) if length < count else x for x, length in zip(results, lengths, strict=True)]
    return results, [0] * len(results)


ad.primitive_jvps[derivative_p] = _jvp
ad.primitive_transposes[derivative_p] = _transposed
batching.primitive_batchers[derivative_p] = _batched
