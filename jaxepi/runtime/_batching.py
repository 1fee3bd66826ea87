"""Trees of members: each leaf has a leading axis over the members, or of length 1 if they all share it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ._jax_state import is_traced


def member_count(tree: PyTree) -> int:
    lengths = {leaf.shape[0] for leaf in jax.tree.leaves(tree)} - {1}
    return max(lengths, default=1)


def shared(tree: PyTree) -> PyTree:
    """Give every leaf the leading axis of length 1 that marks it as shared by all members."""
    return jax.tree.map(lambda leaf: (leaf if is_traced(leaf) else np.asarray(leaf))[None], tree)


def select_members(tree: PyTree, which: slice | list[int] | ArrayLike) -> PyTree:
    """The members at these indices, or in this slice."""
    return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[which], tree)


def pad_members(tree: PyTree, count: int) -> PyTree:
    """Repeat the last member until there are `count`."""

    def pad(leaf: jax.Array) -> ArrayLike:
        if len(leaf) in (1, count):
            return leaf
        xp = np if isinstance(leaf, np.ndarray) else jnp
        return xp.concatenate([leaf, xp.broadcast_to(leaf[-1:], (count - len(leaf), *leaf.shape[1:]))])

    return jax.tree.map(pad, tree)


def map_members(function: Callable[[PyTree], PyTree], tree: PyTree, axis: int = 0) -> PyTree:
    """`function` of each member of `tree`, with the member axis of its results at `axis`."""
    leaves, structure = jax.tree.flatten(tree)
    axes = [None if len(leaf) == 1 else 0 for leaf in leaves]
    leaves = [leaf[0] if len(leaf) == 1 else leaf for leaf in leaves]
    size = None if 0 in axes else 1
    mapped = jax.vmap(lambda own: function(jax.tree.unflatten(structure, own)), (axes,), axis, axis_size=size)
    return mapped(leaves)


def detach_unless(keep: ArrayLike, tree: PyTree) -> PyTree:
    """`tree`, with no derivative where `keep` is false. `keep` has the leading axes of every leaf.

    Apply it to a member's inputs: the NaN derivatives of a failed member then cannot reach what all members share.
    """

    def detach(leaf: jax.Array) -> ArrayLike:
        if not isinstance(leaf, jax.core.Tracer) or not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        mask = jnp.reshape(keep, jnp.shape(keep) + (1,) * (leaf.ndim - jnp.ndim(keep)))
        return jnp.where(mask, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(detach, tree)
