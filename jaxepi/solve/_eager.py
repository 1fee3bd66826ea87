"""A batch whose values can be seen, solved on a CPU in pieces of a fixed size.

A new batch size then compiles nothing, and the implicit method is compiled only when a member needs it.
"""

import collections
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ._batch import VECTOR_WIDTH, over_devices, usable_devices, widest_block
from ._block import solve_block
from ._problem import Plan, Result, member_count, select_members
from ._status import STIFF, Status

# JAX adopts a NumPy array without copying it if its address is a multiple of this.
_ALIGNMENT = 64
_PIECES_IN_FLIGHT = 3


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _solve_piece(plan: Plan, implicit: bool, devices: tuple[Any, ...], leaves: list[Any]) -> Result:
    return over_devices(functools.partial(solve_block, plan, implicit=implicit), leaves, devices)


def solve_eagerly(plan: Plan, leaves: list[Any]) -> Result:
    """The result as NumPy arrays."""
    count, problem = member_count(leaves), plan.problem(leaves)
    result = Result(
        _aligned_empty((count, problem.ts.shape[1], len(plan.rows)), problem.ts.dtype),
        np.empty(count, np.int32),
        np.empty((count, problem.dynamics.states.size), problem.ts.dtype),
    )
    _fill(result, plan, leaves, implicit=False)
    if result.status.any():
        stiff = np.flatnonzero(result.status == STIFF)
        if stiff.size:
            part = Result(*(whole[stiff] for whole in result))
            _fill(part, plan, select_members(leaves, stiff), implicit=True)
            for whole, rescued in zip(result, part, strict=True):
                whole[stiff] = rescued
        result.ys[result.status != Status.OK] = np.nan
    return result


def _fill(result: Result, plan: Plan, leaves: list[Any], *, implicit: bool) -> None:
    count, times = result.ys.shape[:2]
    for start, piece in _ahead(_pieces(plan, leaves, implicit)):
        for whole, part in zip(result, piece, strict=True):
            for shard in part.addressable_shards if len(part.devices()) > 1 else [None]:
                values = np.asarray(part if shard is None else shard.data)
                first = start + (0 if shard is None else shard.index[0].start)
                values = values[: max(count - first, 0)]
                whole[first : first + len(values)] = values[:, :times] if whole is result.ys else values


def _pieces(plan: Plan, leaves: list[Any], implicit: bool) -> Iterator[tuple[int, Result]]:
    count = member_count(leaves)
    if count == 1:
        yield 0, _solve_piece(plan, implicit, (), leaves)
        return
    lanes, devices = widest_block(plan, leaves, "cpu"), usable_devices()
    if count <= lanes:
        lanes, devices = (2 * VECTOR_WIDTH if count <= 8 * VECTOR_WIDTH else lanes), ()
    size = lanes * (len(devices) or 1)
    for start in range(0, count, size):
        members = np.minimum(np.arange(start, start + size), count - 1)
        yield start, _solve_piece(plan, implicit, devices, select_members(leaves, members))


def _ahead(pieces: Iterator[Any]) -> Iterator[Any]:
    """Keep the devices busy with later pieces while an earlier one is copied out."""
    waiting: collections.deque[Any] = collections.deque()
    for piece in pieces:
        waiting.append(piece)
        if len(waiting) == _PIECES_IN_FLIGHT:
            yield waiting.popleft()
    yield from waiting


def _aligned_empty(shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)
