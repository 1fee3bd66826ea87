"""Running a function over a batch of members, a bounded number at a time.

In every tree here, each leaf has a leading axis over the members, or of length 1 if they all share it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._compiling import eager_jit
from ._devices import (
    device_of,
    eager_mesh,
    free_devices,
    mesh_for,
    on_automatic_axes,
    place_like,
    placement_of,
    platform_of,
    trimmed,
    without_mesh,
)
from ._jax_state import for_each_in_threads, is_eager, is_traced

# function(block, lanes): `lanes` is the number of members in the block.
Blockwise = Callable[[Any, int], Any]

# Numbers in a block: a CPU's cache should hold them, and an accelerator needs enough to be kept busy.
_BLOCK_NUMBERS = {"cpu": 2**12, "gpu": 2**24}
# A compiled call costs about as much as one block on a CPU, so a large batch runs this many in each call.
_BLOCKS_IN_A_CALL = 64
# A block has lanes enough for two vector registers, unless each member is too large for that to matter.
_FEWEST_LANES = 16
_HUGE_MEMBER = 2**14
# On an accelerator this many members cost no more than one. Larger batches are padded by at most a quarter.
SMALLEST_SHARE = 64
_SIZES_IN_AN_OCTAVE = 4


def member_count(tree: Any) -> int:
    lengths = {leaf.shape[0] for leaf in jax.tree.leaves(tree)} - {1}
    return max(lengths, default=1)


def shared(tree: Any) -> Any:
    """Give every leaf the leading axis of length 1 that marks it as shared by all members."""
    return jax.tree.map(lambda leaf: (leaf if is_traced(leaf) else np.asarray(leaf))[None], tree)


def select_members(tree: Any, which: Any) -> Any:
    """The members at these indices, or in this slice."""
    return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[which], tree)


def pad_members(tree: Any, count: int) -> Any:
    """Repeat the last member until there are `count`."""

    def pad(leaf: Any) -> Any:
        if len(leaf) in (1, count):
            return leaf
        xp = np if isinstance(leaf, np.ndarray) else jnp
        return xp.concatenate([leaf, xp.broadcast_to(leaf[-1:], (count - len(leaf), *leaf.shape[1:]))])

    return jax.tree.map(pad, tree)


def map_members(function: Callable[[Any], Any], tree: Any, axis: int = 0) -> Any:
    """`function` of each member of `tree`, with the member axis of its results at `axis`."""
    leaves, structure = jax.tree.flatten(tree)
    axes = [None if len(leaf) == 1 else 0 for leaf in leaves]
    leaves = [leaf[0] if len(leaf) == 1 else leaf for leaf in leaves]
    size = None if 0 in axes else 1
    mapped = jax.vmap(lambda own: function(jax.tree.unflatten(structure, own)), (axes,), axis, axis_size=size)
    return mapped(leaves)


def detach_unless(keep: Any, tree: Any) -> Any:
    """`tree`, with no derivative where `keep` is false. `keep` has the leading axes of every leaf.

    Apply it to a member's inputs: the NaN derivatives of a failed member then cannot reach what all members share.
    """

    def detach(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer) or not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        mask = jnp.reshape(keep, jnp.shape(keep) + (1,) * (leaf.ndim - jnp.ndim(keep)))
        return jnp.where(mask, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(detach, tree)


def map_in_chunks(
    function: Callable[[Any], Any], tree: Any, size: int, *, count: int | None = None, threads: bool = False
) -> Any:
    """Call `function` eagerly on `size` members at a time, and join its results as NumPy arrays.

    The last chunk is padded, so a compiled `function` compiles once. With `threads`, chunks run on every core.
    """
    count = member_count(tree) if count is None else count

    def run(first: int) -> Any:
        rows = np.minimum(np.arange(first, first + size), count - 1)
        chunk = select_members(tree, slice(first, first + size) if first + size <= count else rows)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: count - first], function(chunk))

    firsts = range(0, count, size)
    parts = for_each_in_threads(run, firsts) if threads else [run(first) for first in firsts]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def scan_blocks(function: Blockwise, tree: Any, count: int, most: int) -> Any:
    """`function` over equal blocks of at most `most` members, one after another in a compiled loop."""
    if count <= most:
        return function(tree, count)
    blocks = math.ceil(count / most)
    lanes = math.ceil(count / blocks)
    leaves, structure = jax.tree.flatten(pad_members(tree, blocks * lanes))

    def run(own: dict[int, Any]) -> Any:
        return function(jax.tree.unflatten(structure, [own.get(i, leaf) for i, leaf in enumerate(leaves)]), lanes)

    own = {i: leaf.reshape(blocks, lanes, *leaf.shape[1:]) for i, leaf in enumerate(leaves) if len(leaf) > 1}
    results = jax.lax.map(jax.checkpoint(run), own)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def usual_size(count: int) -> int:
    """The size to which an accelerator pads a batch, so that other sizes near it need no compilation."""
    step = max(2 ** math.floor(math.log2(count)) // _SIZES_IN_AN_OCTAVE, SMALLEST_SHARE)
    return step * math.ceil(count / step)


def map_in_blocks(function: Blockwise, tree: Any, shape: tuple[int, ...], *, numbers: int) -> Any:
    """`function(block, lanes)` over a batch of this `shape`, eagerly or under `jit`, with the batch axes restored.

    `function` must be hashable, since it keys the compiled program. `numbers` is about how many numbers it holds for
    each member. An eager call pads to a few fixed sizes, so that other batch sizes need no compilation, and uses
    every core or device. The results lie where the inputs were placed.
    """
    count = math.prod(shape)
    platform = platform_of(tree)
    fewest = _FEWEST_LANES if numbers <= _HUGE_MEMBER else 1
    most = 1 << max(_BLOCK_NUMBERS[platform] // numbers, fewest).bit_length() - 1

    def unflatten(leaf: Any) -> Any:
        return leaf.reshape(shape + leaf.shape[1:])

    if count == 0:
        one = jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape[1:]), leaf.dtype), tree)
        shapes = jax.eval_shape(lambda block: function(block, 1), one)
        return jax.tree.map(lambda leaf: jnp.zeros(shape + leaf.shape[1:], leaf.dtype), shapes)
    if not is_eager(tree):

        def traced(tree: Any) -> Any:
            return _on_mesh(function, tree, count, most, mesh_for(tree, use_every_core=False))

        return jax.tree.map(unflatten, on_automatic_axes(traced, tree))
    placement = placement_of(tree)
    results = (_in_threads if platform == "cpu" else _on_accelerators)(function, tree, count, most)
    return jax.tree.map(lambda leaf: place_like(unflatten(leaf), placement), results)


def _in_threads(function: Blockwise, tree: Any, count: int, most: int) -> Any:
    lanes = 1 if count == 1 else most
    if count >= 4 * _BLOCKS_IN_A_CALL * most:
        lanes *= _BLOCKS_IN_A_CALL
    compiled = _one_member if count == 1 and most > 1 else _many_members
    with without_mesh():
        tree = jax.tree.map(np.asarray, tree)
        return map_in_chunks(
            lambda chunk: compiled(function, chunk, lanes, most), tree, lanes, count=count, threads=True
        )


def _on_accelerators(function: Blockwise, tree: Any, count: int, most: int) -> Any:
    mesh = eager_mesh(tree, use_every_device=count >= SMALLEST_SHARE * len(free_devices()))
    devices = mesh.size if mesh else 1
    size = 1 if count == 1 else devices * usual_size(math.ceil(count / devices))
    if most < SMALLEST_SHARE:
        size = count
    with without_mesh(), jax.default_device(device_of(tree)):
        results = _on_mesh(function, pad_members(jax.tree.map(np.asarray, tree), size), size, most, mesh)
    return jax.tree.map(lambda leaf: trimmed(leaf, count), results)


@functools.partial(jax.jit, static_argnums=(0, 2, 3, 4))
def _on_mesh(function: Blockwise, tree: Any, count: int, most: int, mesh: Any) -> Any:
    """`scan_blocks` on each device's equal share of the members."""
    if mesh is None or count < 2 * mesh.size:
        return scan_blocks(function, tree, count, most)
    share = math.ceil(count / mesh.size)
    tree = pad_members(tree, share * mesh.size)
    results = jax.shard_map(
        lambda tree: scan_blocks(function, tree, share, most),
        mesh=mesh,
        in_specs=(member_specs(tree, mesh),),
        out_specs=jax.P(mesh.axis_names),
        check_vma=False,
    )(tree)
    return jax.tree.map(lambda leaf: leaf[:count], results)


def member_specs(tree: Any, mesh: Any) -> Any:
    """For `shard_map`: the members are split between all devices, and what they share is on each."""
    return jax.tree.map(lambda leaf: jax.P() if len(leaf) == 1 else jax.P(mesh.axis_names), tree)


_one_member = eager_jit(scan_blocks, static_argnums=(0, 2, 3))
_many_members = eager_jit(scan_blocks, effort="most", static_argnums=(0, 2, 3))
