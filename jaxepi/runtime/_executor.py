"""The one place where a batch is padded, divided between threads or devices, and put together again.

| Function | Divides the members between | Called |
|---|---|---|
| `map_in_chunks` | calls of one size, in turn or in threads | eagerly |
| `map_on_mesh` | the devices of a mesh | under `jit` |
| `map_on_devices` | the same, after padding to a size that other batches share | eagerly |
| `map_in_blocks` | whichever of those suits, for a function that needs no say in it | either way |
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from ._batching import member_count, pad_members, select_members
from ._compiling import eager_jit
from ._devices import (
    SMALLEST_SHARE,
    AnyMesh,
    eager_mesh,
    on_automatic_axes,
    place_like,
    platform_of,
    running_beside,
    traced_mesh,
    trimmed,
)
from ._jax_state import in_threads, is_eager

# function(block, lanes): `lanes` is the number of members in the block.
Blockwise = Callable[[PyTree, int], PyTree]
# pad(tree, size) adds members until there are `size`.
Padding = Callable[[PyTree, int], PyTree]

# Numbers in a block: a CPU's cache should hold them, and an accelerator needs enough to be kept busy.
_BLOCK_NUMBERS = {"cpu": 2**12, "gpu": 2**24}
# A compiled call costs about as much as one block on a CPU, so a large batch runs this many in each call.
_BLOCKS_IN_A_CALL = 64
# A block has lanes enough for two vector registers, unless each member is too large for that to matter.
_FEWEST_LANES = 16
_HUGE_MEMBER = 2**14
# An accelerator's share is padded by at most a quarter.
_SIZES_IN_AN_OCTAVE = 4
# JAX adopts a NumPy array without copying it if its address is a multiple of this.
_ALIGNMENT = 64


def map_in_chunks(
    function: Callable[[PyTree], PyTree],
    tree: PyTree,
    size: int,
    *,
    count: int | None = None,
    threads: bool = False,
    members: Int[np.ndarray, " member"] | None = None,
    into: PyTree | None = None,
) -> PyTree:
    """Call `function` eagerly on `size` members at a time, and return its results in NumPy arrays.

    The last chunk is padded, so a compiled `function` compiles once. A chunk's results are copied to their places at
    once, by the thread that made them, so `function` may use their memory again.

    Args:
        function: Of a chunk of `tree`.
        tree: The members.
        size: The members in a chunk.
        count: The members in all, if `tree` does not show it.
        threads: Whether chunks run on every core.
        members: The indices of those to run, in order. By default all are.
        into: The arrays to fill, or their shapes. Without it the first chunk goes alone, to compile and to show them.
    """
    count = member_count(tree) if count is None else count
    total = count if members is None else len(members)
    results = jax.tree.map(lambda x: x if isinstance(x, np.ndarray) else _aligned_empty(x.shape, x.dtype), into)

    def run(first: int) -> None:
        nonlocal results
        length = min(size, total - first)
        places = slice(first, first + length) if members is None else members[first : first + length]
        chunk = select_members(tree, places if length == size else np.r_[places].take(range(size), mode="clip"))
        parts = function(chunk)
        if results is None:
            results = jax.tree.map(lambda x: _aligned_empty((count, *x.shape[1:]), x.dtype), parts)
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(parts), strict=True):
            whole[places] = np.asarray(part)[:length]

    firsts = range(0, total, size)
    alone = (1 if results is None else 0) if threads else len(firsts)
    for first in firsts[:alone]:
        run(first)
    in_threads(run, firsts[alone:])
    return results


def _aligned_empty(shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def map_on_mesh(
    function: Blockwise,
    tree: PyTree,
    count: int,
    mesh: AnyMesh | None,
    *,
    is_summed: PyTree = False,
    pad: Padding = pad_members,
) -> PyTree:
    """`function` of each device's equal share of the `count` members. No device waits for another's loops.

    `is_summed` is true at each result that is a sum over the members, with a leading axis of length 1.
    """
    if mesh is None:
        return function(tree, count)
    on_mesh = functools.partial(jax.shard_map, mesh=mesh, check_vma=False)
    whole, split = jax.P(), jax.P(mesh.axis_names)
    if count < 2 * mesh.size:
        # A share of one member would look like what all share, so each device takes the whole batch.
        return on_mesh(lambda tree: function(tree, count), in_specs=whole, out_specs=whole)(tree)

    def on_share(tree: PyTree) -> PyTree:
        results = function(tree, share)
        return jax.tree.map(lambda sums, x: jax.lax.psum(x, mesh.axis_names) if sums else x, is_summed, results)

    # Padded no further than XLA itself pads an uneven array, so that cutting the result needs no communication.
    share = math.ceil(count / mesh.size)
    tree = pad(tree, share * mesh.size)
    in_specs = jax.tree.map(lambda leaf: whole if len(leaf) == 1 else split, tree)
    out_specs = jax.tree.map(lambda sums: whole if sums else split, is_summed)
    return jax.tree.map(lambda x: x[:count], on_mesh(on_share, in_specs=(in_specs,), out_specs=out_specs)(tree))


def map_on_devices(
    function: Blockwise,
    tree: PyTree,
    count: int,
    mesh: AnyMesh | None,
    *,
    rounds_up: bool,
    pad: Padding = pad_members,
) -> PyTree:
    """Call `function` eagerly, once, on a batch padded so that the devices of `mesh` can take equal shares.

    If it `rounds_up`, a share has one of a few sizes, so that batches of a near size need no compilation.
    """
    devices = mesh.size if mesh else 1
    share = math.ceil(count / devices)
    if rounds_up:
        step = max(2 ** math.floor(math.log2(share)) // _SIZES_IN_AN_OCTAVE, SMALLEST_SHARE)
        share = step * math.ceil(share / step)
    size = 1 if count == 1 else devices * share
    with running_beside(tree):
        results = function(pad(jax.tree.map(np.asarray, tree), size), size)
        return jax.tree.map(lambda x: trimmed(x, count), results)


def map_in_blocks(function: Blockwise, tree: PyTree, shape: tuple[int, ...], *, numbers: int) -> PyTree:
    """`function(block, lanes)` over a batch of this `shape`, eagerly or under `jit`, with the batch axes restored.

    `function` must be hashable, since it keys the compiled program. `numbers` is about how many numbers it holds for
    each member. An eager call pads to a few fixed sizes, so that other batch sizes need no compilation, and uses
    every core or device. The results lie where the inputs were placed.
    """
    count = math.prod(shape)
    platform = platform_of(tree)
    fewest = _FEWEST_LANES if numbers <= _HUGE_MEMBER else 1
    most = 1 << max(_BLOCK_NUMBERS[platform] // numbers, fewest).bit_length() - 1

    if count == 0:
        one = jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape[1:]), leaf.dtype), tree)
        shapes = jax.eval_shape(lambda block: function(block, 1), one)
        return jax.tree.map(lambda leaf: jnp.zeros(shape + leaf.shape[1:], leaf.dtype), shapes)
    if not is_eager(tree):
        results = on_automatic_axes(_blocks_under_jit, (function, most, count), tree)
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
    if platform == "cpu":
        results = _blocks_in_threads(function, most, count, tree)
    else:
        mesh = eager_mesh(tree, count)
        on_mesh = functools.partial(_blocks_on_mesh, function, most, mesh)
        results = map_on_devices(on_mesh, tree, count, mesh, rounds_up=most >= SMALLEST_SHARE)
    return place_like(results, tree, shape)


def _scan_blocks(function: Blockwise, most: int, tree: PyTree, count: int) -> PyTree:
    """`function` over equal blocks of at most `most` members, one after another in a compiled loop."""
    if count <= most:
        return function(tree, count)
    blocks = math.ceil(count / most)
    lanes = math.ceil(count / blocks)
    leaves, structure = jax.tree.flatten(pad_members(tree, blocks * lanes))

    def run(own: dict[int, jax.Array]) -> PyTree:
        return function(jax.tree.unflatten(structure, [own.get(i, leaf) for i, leaf in enumerate(leaves)]), lanes)

    own = {i: leaf.reshape(blocks, lanes, *leaf.shape[1:]) for i, leaf in enumerate(leaves) if len(leaf) > 1}
    results = jax.lax.map(jax.checkpoint(run), own)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


_one_member = eager_jit(_scan_blocks, static_argnums=(0, 1, 3))
_many_members = eager_jit(_scan_blocks, effort="most", static_argnums=(0, 1, 3))


def _blocks_in_threads(function: Blockwise, most: int, count: int, tree: PyTree) -> PyTree:
    size = 1 if count == 1 else most
    if count >= 4 * _BLOCKS_IN_A_CALL * most:
        size *= _BLOCKS_IN_A_CALL
    compiled = _one_member if count == 1 and most > 1 else _many_members
    with running_beside(tree):
        tree = jax.tree.map(np.asarray, tree)
        return map_in_chunks(lambda chunk: compiled(function, most, chunk, size), tree, size, count=count, threads=True)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 4))
def _blocks_on_mesh(function: Blockwise, most: int, mesh: AnyMesh | None, tree: PyTree, count: int) -> PyTree:
    return map_on_mesh(functools.partial(_scan_blocks, function, most), tree, count, mesh)


def _blocks_under_jit(function: Blockwise, most: int, count: int, tree: PyTree) -> PyTree:
    return _blocks_on_mesh(function, most, traced_mesh(tree), tree, count)
