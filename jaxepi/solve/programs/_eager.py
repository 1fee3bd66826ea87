"""Solving a batch whose values can be seen, so that the slower programs are compiled only when a member needs them.

A CPU solves it in chunks of a fixed size, in threads on every core, and a new batch size then compiles nothing. An
accelerator, and the adjoint, take it whole.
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
    Platform,
    Status,
    core_count,
    eager_jit,
    eager_mesh,
    float_type,
    map_in_chunks,
    map_on_devices,
    member_count,
    running_beside,
    select_members,
)
from ...solvers import Duals
from .._problem import Result
from ..stepping import Plan
from ._batch import padded, programs, run_programs, uses_every_core, widest_block
from ._block import result_shapes, series_shape, solve_block, solve_block_into
from ._loop import Program
from ._output import Series, dual_of, failed_dual
from ._queue import in_order_of_cost, split_off_sample

# A chunk's output is small enough for its memory to be used again, yet its work dwarfs that of calling it.
_CHUNK_BYTES = 2**22
_MOST_BLOCKS = 8

_zeros = eager_jit(jnp.zeros, static_argnums=(0, 1))
_run_programs = jax.jit(run_programs, static_argnums=(0, 1))


def solve_eagerly(plan: Plan, platform: Platform, leaves: list[Any]) -> Result:
    """The result, in arrays of either kind. `place_like` makes them JAX's."""
    if platform == "gpu" or plan.adjoint:
        return _solve_on_devices(plan, platform, leaves)
    with running_beside(leaves):
        return _solve_in_threads(plan._replace(mesh=None), leaves)


def _solve_on_devices(plan: Plan, platform: Platform, leaves: list[Any]) -> Result:
    count = member_count(leaves)
    mesh = eager_mesh(leaves, count, is_large=uses_every_core(plan, leaves) if platform == "cpu" else None)
    plan = plan._replace(mesh=mesh if plan.can_be_sharded else None)

    def solve(leaves: list[Any], size: int) -> Result:
        *explicit, implicit = programs(plan, platform, size // (plan.mesh.size if plan.mesh else 1))
        result = _run_programs(plan, tuple(explicit or [implicit]), leaves)
        is_finished = (np.asarray(result.status) != STIFF).all()
        return result if is_finished else _run_programs(plan, (implicit,), leaves, result)

    pad = functools.partial(padded, plan)
    return map_on_devices(solve, leaves, count, plan.mesh, rounds_up=platform == "gpu", pad=pad)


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
def _solve_chunk(
    plan: Plan, program: Program, packing: _Packing, shared: Any, own: Any, series: Series
) -> tuple[Series, Array]:
    """For `own` of shape (block, lane, value). The `series` of an earlier chunk is used again, and not cleared."""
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


def _solve_in_threads(plan: Plan, leaves: list[Any]) -> Result:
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
    lanes = widest_block(plan, program, leaves)
    blocks = 1
    if count > 2 * _MOST_BLOCKS * lanes:
        block_bytes = sum(part.size for part in jax.tree.leaves(shapes.ys)) // count * lanes * own.itemsize
        blocks = min(max(_CHUNK_BYTES // block_bytes, 1), _MOST_BLOCKS)
    shared = jax.device_put(shared)
    size = blocks * lanes
    directions = plan.direction_counts(leaves)
    times = plan.unpack(leaves)[0].ts.shape[1]
    spare_series: dict[int, Series] = {}

    def solve_chunk(inputs: np.ndarray) -> tuple[Duals, Array]:
        thread = threading.get_ident()
        if thread not in spare_series:
            shape = series_shape(plan, program, size, plan.dual_size(leaves), times)
            spare_series[thread] = _zeros(shape, own.dtype)
        inputs = inputs.reshape(blocks, lanes, own.shape[1])
        spare_series[thread], notes = _solve_chunk(plan, program, packing, shared, inputs, spare_series[thread])
        return dual_of(np.asarray(spare_series[thread]), directions, times), notes

    solve = functools.partial(map_in_chunks, solve_chunk, own, size, threads=True)
    sample, rest = split_off_sample(count, own.shape[1], lanes, size * core_count())
    ys, notes = solve(members=sample, into=(shapes.ys, np.empty((count, 2 + shapes.left_bounds.shape[1]), own.dtype)))
    if len(sample):
        rest = in_order_of_cost(own, sample, _result(ys, notes[sample]).work, rest, lanes)
    result = _result(*solve(members=rest, into=(ys, notes)))
    for whole, filler in zip(jax.tree.leaves(ys), jax.tree.leaves(failed_dual(ys)), strict=True):
        whole[result.status != Status.OK] = filler
    # So far `work` is each member's own attempts, but its lane was kept until its block's slowest had finished.
    order = np.concatenate([sample, rest])
    result.work[order] = np.maximum.reduceat(result.work[order], np.arange(0, count, lanes)).repeat(lanes)[:count]
    return result


def _result(ys: Any, notes: Any) -> Result:
    notes = np.asarray(notes)
    return Result(ys, notes[:, 0].astype(np.int32), notes[:, 2:], notes[:, 1])
