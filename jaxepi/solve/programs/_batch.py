"""A whole batch as one compiled program: blocks of lanes, one after another, on each device."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...runtime import STIFF, Platform, map_on_mesh, member_count, pad_members, select_members
from .._problem import Result
from ..stepping import Plan, Scheme
from ._block import block_shapes, result_shapes, solve_block
from ._loop import STRAGGLERS, Program

# The lanes of a block wait for its slowest, and on a CPU they share a cache, so there a block is narrow: a few
# vector registers, and half that for a large model. LLVM unrolls a loop over fewer lanes and does not vectorise it.
# An accelerator needs work for every thread.
_VECTOR_WIDTH = 8
_CPU_LANES = 32
_CPU_NUMBERS = 2**10
# A member with this many numbers fills the registers by itself, so a few of them are solved one at a time.
_LARGE_MEMBER = 2**8
# The adjoint keeps the model's arrays at every stage. If one is this long, a block of them overflows the cache.
_LONG_ARRAY = 2**9
_ACCELERATOR_NUMBERS = 2**19
_WARP = 32
# Below this many numbers in a batch's state, a CPU is done in some tens of milliseconds on one core.
_WORTH_EVERY_CORE = 2**12


def programs(plan: Plan, platform: Platform, count: int) -> list[Program]:
    """Each solves the members that those before it left with the status `STIFF`. The last hands none on."""
    last_resort = Program(platform, Scheme(implicit=True, slides=True))
    if not plan.positions[1].has_fused_solver:
        return [last_resort]
    has_stragglers = platform == "gpu" and count > _WARP * _VECTOR_WIDTH
    second = [Program(platform, Scheme(slides=True))] if has_stragglers or plan.system.sliding_slots else []
    return [Program(platform, Scheme(), has_stragglers), *second, last_resort]


def widest_block(plan: Plan, program: Program, leaves: Sequence[Any]) -> int:
    """The number of lanes in a full block."""
    numbers = plan.system.size * plan.dual_size(leaves)
    if program.scheme.implicit:
        numbers *= plan.system.size + 1
    if plan.adjoint:
        # Each lane has its own gradient, and its own tape.
        numbers += sum(math.prod(leaves[position].shape[1:]) for position in plan.orders[-1]) // 8
    if program.platform == "gpu":
        return max(1, 2 ** round(math.log2(_ACCELERATOR_NUMBERS / numbers)))
    if program.scheme.implicit:
        return _VECTOR_WIDTH if numbers <= 2 * _CPU_NUMBERS else 1
    if plan.adjoint and max(plan.system.size, plan.system.model.longest_array) >= _LONG_ARRAY:
        return 1
    lanes = _CPU_LANES if _CPU_LANES * numbers <= _CPU_NUMBERS else _CPU_LANES // 2
    return 1 if numbers >= _LARGE_MEMBER and member_count(leaves) < lanes else lanes


def uses_every_core(plan: Plan, leaves: Sequence[Any], cost: int = 1) -> bool:
    """Whether a batch is large enough to spread over the devices of a CPU, if each member costs this many solves."""
    count = member_count(leaves)
    work = count * plan.system.size * plan.dual_size(leaves) * cost
    return count >= _VECTOR_WIDTH * jax.local_device_count() and work >= _WORTH_EVERY_CORE


def solve_batch(plan: Plan, platform: Platform, leaves: list[Any]) -> Result:
    """With every program, or with just the first if the method defers stiff members."""
    count = member_count(leaves)
    if count == 0:
        return _zeros(result_shapes(plan, leaves, 0))
    chosen = programs(plan, platform, count // (plan.mesh.size if plan.mesh else 1))
    if plan.unpack(leaves)[1].stiff == "defer":
        chosen = [chosen[0]._replace(leaves_stragglers=False)]
    return run_programs(plan, tuple(chosen), leaves)


def run_programs(plan: Plan, chosen: tuple[Program, ...], leaves: list[Any], earlier: Result | None = None) -> Result:
    """Run the `chosen` programs in turn, on every member or on those that an `earlier` result has left."""
    count = member_count(leaves)
    is_summed = jax.tree.map(lambda like: like.shape[0] < count, result_shapes(plan, leaves, count))

    def on_share(share: tuple[list[Array], Result | None], _: int) -> Result:
        own, result = share
        for program in chosen:
            if result is None:
                result = _solve_all(plan, program, is_summed, own)
            else:
                result = _solve_remaining(plan, program, is_summed, own, result)
        assert result is not None
        return result

    def pad(batch: tuple[list[Array], Result | None], size: int) -> tuple[list[Array], Result | None]:
        return padded(plan, batch[0], size), pad_members(batch[1], size)

    # Every device would add an earlier sum to the total, so it is set aside and added once.
    start = earlier and jax.tree.map(lambda x, sums: jnp.zeros_like(x) if sums else x, earlier, is_summed)
    result = map_on_mesh(on_share, (leaves, start), count, plan.mesh, is_summed=is_summed, pad=pad)
    return jax.tree.map(lambda x, old, sums: x + old if sums else x, result, earlier, is_summed) if earlier else result


def padded(plan: Plan, leaves: list[Any], size: int) -> list[Any]:
    """With more members, which are not valid, so that they cost no steps and add nothing to a gradient.

    Each member gets its own `valid` even if none is added, so that such a batch shares the program of a padded one.
    """
    count = member_count(leaves)
    valid = leaves[plan.valid_position]
    leaves = pad_members(leaves, size)
    leaves[plan.valid_position] = pad_members(valid, size) & (np.arange(size) < count)
    return leaves


def _solve_all(plan: Plan, program: Program, is_summed: Result, leaves: list[Array]) -> Result:
    count = member_count(leaves)
    widest = widest_block(plan, program, leaves)
    blocks = math.ceil(count / widest)
    lanes = min(_VECTOR_WIDTH * math.ceil(count / blocks / _VECTOR_WIDTH), widest, count)

    def solve(block: Any, result: Result) -> Result:
        # The last block overlaps the one before it, so nothing is padded and the output is written in place.
        first = jnp.minimum(block * lanes, count - lanes)
        own = [leaf if len(leaf) == 1 else lax.dynamic_slice_in_dim(leaf, first, lanes) for leaf in leaves]
        is_new = first + jnp.arange(lanes) >= block * lanes
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return _joined(result, solve_block(plan, program, own), is_summed, is_new, put)

    result = _zeros(result_shapes(plan, leaves, count))
    return solve(0, result) if blocks == 1 else lax.fori_loop(0, math.ceil(count / lanes), solve, result)


def _solve_remaining(plan: Plan, program: Program, is_summed: Result, leaves: list[Array], result: Result) -> Result:
    """Gather the members that are left and solve them in narrow blocks, so that one does not cost a whole block."""
    count = member_count(leaves)
    lanes = min(count, widest_block(plan, program, leaves))
    if program.platform == "gpu":
        lanes = min(lanes, max(lanes // STRAGGLERS, _WARP))

    def solve(carry: tuple[Array, Result]) -> tuple[Array, Result]:
        is_left, result = carry
        (members,) = jnp.nonzero(is_left, size=lanes, fill_value=count)
        is_real = members < count
        own = select_members(leaves, jnp.minimum(members, count - 1))
        own[plan.valid_position] &= is_real
        # Always true here. XLA would otherwise move a large Jacobian's constants out of a loop that seldom runs.
        part = lax.cond(
            is_real[0], functools.partial(solve_block, plan, program), lambda own: _zeros(block_shapes(plan, own)), own
        )
        work = result.work[jnp.minimum(members, count - 1)] + part.work * lanes / is_real.sum()

        def put(whole: Array, part: Array) -> Array:
            return whole.at[members].set(part, mode="drop")

        return put(is_left, jnp.zeros(lanes, bool)), _joined(result, part._replace(work=work), is_summed, is_real, put)

    return lax.while_loop(lambda carry: carry[0].any(), solve, (result.status == STIFF, result))[1]


def _zeros(shapes: Result) -> Result:
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)


def _joined(result: Result, part: Result, is_summed: Result, is_new: Array, put: Callable[..., Array]) -> Result:
    def join(whole: Array, own: Array, sums: bool) -> Array:
        if not sums:
            return put(whole, own)
        return whole + jnp.where(is_new.reshape(-1, *[1] * (own.ndim - 1)), own, 0).sum(0, keepdims=True)

    return jax.tree.map(join, result, part, is_summed)
