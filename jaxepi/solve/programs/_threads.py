"""A batch whose values can be seen, solved on a CPU in pieces of a fixed size, in threads on every core.

A new batch size then compiles nothing, and the slower programs are compiled only when a member needs them.
"""

import functools
import itertools
import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...runtime import (
    STIFF,
    Status,
    core_count,
    eager_jit,
    float_type,
    in_threads,
    member_count,
    pad_members,
    select_members,
)
from .._problem import Result
from ..stepping import Plan
from ._batch import programs, widest_block
from ._block import result_shapes, series_shape, solve_block, solve_block_into
from ._loop import Program
from ._output import Series, dual_of, failed_dual
from ._queue import MemberIndices, in_order_of_cost, split_off_sample

# JAX adopts a NumPy array without copying it if its address is a multiple of this.
_ALIGNMENT = 64
# A piece's output is small enough for its memory to be used again, yet its work dwarfs that of calling it.
_PIECE_BYTES = 2**22
_MOST_BLOCKS = 8

_zeros = eager_jit(jnp.zeros, static_argnums=(0, 1))


class _Packing(NamedTuple):
    """Each argument of a compiled call has its price, so the leaves travel as two: the shared and the members' own."""

    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    is_own: tuple[bool, ...]

    @classmethod
    def of(cls, leaves: Sequence[Any]) -> "_Packing":
        return cls(*zip(*((leaf.shape[1:], leaf.dtype, len(leaf) > 1) for leaf in leaves), strict=True))

    def pack(self, leaves: Sequence[Any], dtype: np.dtype) -> list[np.ndarray]:
        shared = [np.asarray(leaf).ravel() for leaf, is_own in zip(leaves, self.is_own, strict=True) if not is_own]
        own = [np.asarray(leaf).reshape(len(leaf), -1) for leaf in itertools.compress(leaves, self.is_own)]
        return [
            np.concatenate(shared, dtype=dtype, casting="unsafe")[None],
            np.concatenate(own, axis=1, dtype=dtype, casting="unsafe") if own else np.empty((1, 0), dtype),
        ]

    def unpack(self, packed: Sequence[jax.Array]) -> list[jax.Array]:
        leaves = []
        ends = [0, 0]
        for shape, dtype, is_own in zip(*self, strict=True):
            start = ends[is_own]
            ends[is_own] += math.prod(shape)
            rows = packed[is_own][:, start : ends[is_own]]
            leaves.append(rows.reshape(len(rows), *shape).astype(jax.dtypes.canonicalize_dtype(dtype)))
        return leaves


@functools.partial(eager_jit, effort="most", static_argnums=(0, 1, 2))
def _solve_one(plan: Plan, program: Program, packing: _Packing, packed: list[Any]) -> tuple[Any, Array]:
    result = solve_block(plan, program, packing.unpack(packed))
    return result.ys, _notes(result)


@functools.partial(eager_jit, effort="most", static_argnums=(0, 1, 2), donate_argnums=5)
def _solve_piece(
    plan: Plan, program: Program, packing: _Packing, shared: Any, own: Any, series: Series
) -> tuple[Series, Array]:
    """For `own` of shape (block, lane, value). The `series` of an earlier piece is used again, and not cleared."""
    blocks, lanes, _ = own.shape

    def solve(series: Series, block: tuple[Array, Array]) -> tuple[Series, Array]:
        members, first = block
        result = solve_block_into(plan, program, packing.unpack([shared, members]), series, first)
        return result.ys, _notes(result)

    series, notes = lax.scan(solve, series, (own, lanes * np.arange(blocks, dtype=np.int32)))
    return series, notes.reshape(blocks * lanes, -1)


def _notes(result: Result) -> Array:
    """All but the outputs, in one row for each member."""
    return jnp.column_stack([result.status.astype(result.work.dtype), result.work, result.left_bounds])


def solve_in_threads(plan: Plan, leaves: list[Any]) -> Result:
    """The result as NumPy arrays, or for one member with its outputs as they come from JAX."""
    first, *later = programs(plan, "cpu", 1)
    result = _solve_all(plan, first, leaves)
    for program in later:
        if not result.status.any() or not (left := np.flatnonzero(result.status == STIFF)).size:
            break
        part = _solve_all(plan, program, select_members(list(map(np.asarray, leaves)), left))
        part = part._replace(work=part.work + result.work[left])
        if len(left) == len(result.status):
            result = part
        else:
            jax.tree.map(lambda whole, own, left=left: whole.__setitem__(left, own), result, part)
    return result


def _solve_all(plan: Plan, program: Program, leaves: list[Any]) -> Result:
    count = member_count(leaves)
    packing = _Packing.of(leaves)
    shared, own = packing.pack(leaves, float_type())
    if count == 1:
        return _result(*_solve_one(plan, program, packing, [shared, own]))

    shapes = result_shapes(plan, leaves, count)
    ys = jax.tree.map(lambda like: _aligned_empty(like.shape, like.dtype), shapes.ys)
    notes = np.empty((count, 2 + shapes.left_bounds.shape[1]), own.dtype)
    lanes = widest_block(plan, program, leaves)
    blocks = 1
    if count > 2 * _MOST_BLOCKS * lanes:
        block_bytes = sum(part.nbytes for part in jax.tree.leaves(ys)) // count * lanes
        blocks = min(max(_PIECE_BYTES // block_bytes, 1), _MOST_BLOCKS)
    shared = jax.device_put(shared)
    size = blocks * lanes
    directions = plan.direction_counts(leaves)
    times = plan.unpack(leaves)[0].ts.shape[1]
    spare_series: dict[int, Series] = {}

    def solve_piece(members: MemberIndices) -> None:
        inputs = np.broadcast_to(pad_members(own[members], size), (size, own.shape[1]))
        thread = threading.get_ident()
        if thread not in spare_series:
            shape = series_shape(plan, program, size, plan.dual_size(leaves), times)
            spare_series[thread] = _zeros(shape, own.dtype)
        piece = inputs.reshape(blocks, lanes, own.shape[1])
        spare_series[thread], own_notes = _solve_piece(plan, program, packing, shared, piece, spare_series[thread])
        outputs = dual_of(np.asarray(spare_series[thread]), directions, times)
        for whole, part in zip(jax.tree.leaves((ys, notes)), jax.tree.leaves((outputs, own_notes)), strict=True):
            whole[members] = np.asarray(part)[: len(members)]

    def solve(members: MemberIndices) -> None:
        in_threads(solve_piece, [members[start : start + size] for start in range(0, len(members), size)])

    sample, rest = split_off_sample(count, own.shape[1], lanes, size * core_count())
    if len(sample):
        solve(sample)
        rest = in_order_of_cost(own, sample, _result(ys, notes[sample]).work, rest, lanes)
    solve(rest)
    result = _result(ys, notes)
    for whole, filler in zip(jax.tree.leaves(ys), jax.tree.leaves(failed_dual(ys)), strict=True):
        whole[result.status != Status.OK] = filler
    return result


def _result(ys: Any, notes: Any) -> Result:
    notes = np.asarray(notes)
    return Result(ys, notes[:, 0].astype(np.int32), notes[:, 2:], notes[:, 1])


def _aligned_empty(shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)
