"""A verb's arguments as a batch of systems, and a computation run over it in blocks of bounded size."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core._compiling import eager_jit
from ..core._dynamics import Dynamics
from ..core._members import Members, bind, shared
from ..core._messages import listed
from ..core._runtime import array_module, float_type, for_each_in_threads, is_eager
from ._structure import Structure, structure_of
from ._system import System

# Matrix entries in a block: a CPU's cache should hold them, and an accelerator needs enough to be kept busy.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**12, 2**24
_BLOCKS_FOR_A_CALL = 64
Blockwise = Callable[[Any, int], Any]


def bind_systems(
    dynamics: Dynamics, params: Any, y0: Any, verb: str, *, any_scale: bool = False
) -> tuple[Members, System]:
    """Check an equilibrium verb's arguments. With `any_scale` its answer does not depend on the unit of population."""
    if dynamics.reads_time:
        raise ValueError(
            f"The model's equations read the time t, but {verb} needs equations that do not change in time. Make what "
            "varies a parameter and give its value at the time that interests you, or use rt along a solution."
        )
    members = bind(dynamics, params, y0, constant_for=verb)
    structure = structure_of(dynamics, members.params)
    initial = members.y0 or _population(dynamics, structure, members.params, verb, any_scale)
    flat = np.zeros((1, dynamics.states.size), float_type()) if initial is None else flat_states(dynamics, initial)
    return members, System(shared(dynamics), members.params, flat, members.valid, structure, initial is not None)


def flat_states(dynamics: Dynamics, states: dict[str, Any]) -> Any:
    """Join states that each have the leading axis of `Members`."""
    xp, layout = array_module(states), dynamics.states
    (count,) = np.broadcast_shapes(*(value.shape[:1] for value in states.values()))
    sizes = {name: part.stop - part.start for name, part in layout.slices.items()}
    parts = [xp.broadcast_to(states[name].reshape(-1, size), (count, size)) for name, size in sizes.items()]
    return xp.concatenate(parts, axis=1)


def _population(
    dynamics: Dynamics, structure: Structure, params: dict[str, Any], verb: str, any_scale: bool
) -> dict[str, Any] | None:
    """What stands in for a missing y0: a parameter N, all of it susceptible, or any number if it cannot matter."""
    states = dynamics.states
    home = next((name for name, part in states.slices.items() if structure.susceptible[part].any()), None)
    unknown = structure.totals
    if home is not None:
        size = params["N"] if dynamics.params.shapes.get("N") == states.shapes[home] else None
        if size is None and any_scale and structure.is_scale_free and len(unknown) == 1 and not states.shapes[home]:
            size = np.ones(1, float_type())
        if size is not None:
            others = unknown[~unknown[:, states.slices[home]].any(axis=1)]
            unknown = others[others[:, structure.susceptible].any(axis=1)]
            if not len(unknown):
                empty = {name: np.zeros((1, *shape), float_type()) for name, shape in states.shapes.items()}
                return empty | {home: size}
    if len(unknown):
        names = [name for name, part in states.slices.items() if unknown[:, part].any()]
        raise ValueError(
            f"The total of {listed(names)} is conserved, so {verb} needs y0 to know how large it is. Give one, such as "
            f"y0={{{names[0]!r}: 1.0}} if the states are fractions."
        )
    return None


def in_blocks(function: Blockwise, tree: Any, members: Members, dynamics: Dynamics, *, repeats: int = 1) -> Any:
    """`function(block, lanes)` over all members, with the batch axes restored. Each holds `repeats` Jacobians.

    An eager call pads to a few fixed sizes, so that other batch sizes need no compilation, and uses every core.
    """
    on_cpu, count = jax.default_backend() == "cpu", members.count
    room = (_CPU_ENTRIES if on_cpu else _ACCELERATOR_ENTRIES) // (repeats * dynamics.states.size**2)
    most = 1 << max(room, 16).bit_length() - 1
    if count == 0:
        one = jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape[1:]), leaf.dtype), tree)
        shapes = jax.eval_shape(lambda block: function(block, 1), one)
        return jax.tree.map(lambda leaf: jnp.zeros(members.shape + leaf.shape[1:], leaf.dtype), shapes)
    if not is_eager(tree):
        return jax.tree.map(members.unflatten, _traced(function, tree, count, most))
    sizes = [size for size in (1, 4096, 65536) if size < most] + [most]
    lanes = next((size for size in sizes if size >= count), most)
    if on_cpu and count >= 4 * _BLOCKS_FOR_A_CALL * most:
        lanes *= _BLOCKS_FOR_A_CALL

    compiled = _eager_one if lanes == 1 else _eager_many

    def run(first: int) -> Any:
        rows = (
            slice(first, first + lanes)
            if first + lanes <= count
            else np.arange(first, first + lanes).clip(0, count - 1)
        )
        block = jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[rows], tree)
        result = compiled(function, block, lanes, most)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: count - first], result)

    tree = jax.tree.map(np.asarray, tree)
    firsts = range(0, count, lanes)
    parts = for_each_in_threads(run, firsts) if on_cpu else list(map(run, firsts))
    return jax.tree.map(lambda *leaves: jax.device_put(members.unflatten(np.concatenate(leaves))), *parts)


def _mapped(function: Blockwise, tree: Any, count: int, most: int) -> Any:
    if count <= most:
        return function(tree, count)
    blocks = -(-count // most)
    lanes = -(-count // blocks)
    leaves, layout = jax.tree.flatten(tree)

    def stacked(leaf: Any) -> Any:
        padding = [(0, blocks * lanes - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(blocks, lanes, *leaf.shape[1:])

    def run(own: dict[int, Any]) -> Any:
        return function(jax.tree.unflatten(layout, [own.get(i, leaf) for i, leaf in enumerate(leaves)]), lanes)

    own = {i: stacked(leaf) for i, leaf in enumerate(leaves) if len(leaf) > 1}
    results = jax.lax.map(jax.checkpoint(run), own)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


_traced = jax.jit(_mapped, static_argnums=(0, 2, 3))
_eager_one = eager_jit(_mapped, static_argnums=(0, 2, 3))
_eager_many = eager_jit(_mapped, effort="most", static_argnums=(0, 2, 3))
