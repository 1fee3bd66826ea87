"""A whole batch as one compiled program: blocks of lanes, spread over the local devices."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from ._block import solve_block
from ._problem import Plan, Result, component_count, member_count, select_members
from ._status import STIFF, Status
from ._step import value_of, with_value

VECTOR_WIDTH = 8
# Numbers in one block's state: on a CPU its stages should stay in cache, and an accelerator needs work for every thread.
_BLOCK_SIZE = {"cpu": 2**10}
_ACCELERATOR_BLOCK_SIZE = 2**19
_LEAST_LANES_FOR_A_DEVICE = 64


def widest_block(plan: Plan, leaves: Sequence[Any], platform: str) -> int:
    """The number of lanes in a full block on this kind of device: a power of two."""
    size = component_count(plan, plan.problem(leaves).dynamics) * math.prod(plan.jet_shape(leaves))
    lanes = _BLOCK_SIZE.get(platform, _ACCELERATOR_BLOCK_SIZE) / size
    return max(4 * VECTOR_WIDTH, 2 ** round(math.log2(lanes)))


def usable_devices() -> tuple[Any, ...]:
    """The local devices, or none where the caller has already decided where things run."""
    is_placed = not jax.sharding.get_abstract_mesh().empty or jax.config.jax_default_device is not None
    return () if is_placed else tuple(jax.local_devices())


def over_devices(function: Any, leaves: Sequence[Any], devices: Sequence[Any]) -> Any:
    """`function` of each device's equal share of the members."""
    if len(devices) < 2:
        return function(list(leaves))
    split = PartitionSpec("members")
    specs = [PartitionSpec() if len(leaf) == 1 else split for leaf in leaves]
    mesh = Mesh(np.array(devices), ("members",))
    return jax.shard_map(function, mesh=mesh, in_specs=(specs,), out_specs=split, check_vma=False)(list(leaves))


@functools.partial(jax.jit, static_argnums=0)
def solve_batch(plan: Plan, leaves: list[Any]) -> Result:
    count, devices = member_count(leaves), usable_devices()
    if count < _LEAST_LANES_FOR_A_DEVICE * len(devices):
        devices = ()
    shares = len(devices) or 1
    blocks = math.ceil(count / shares / widest_block(plan, leaves, jax.default_backend()))
    lanes = 1 if count == 1 else VECTOR_WIDTH * math.ceil(count / shares / blocks / VECTOR_WIDTH)
    padded = shares * blocks * lanes
    if padded > count:
        leaves = select_members(leaves, np.minimum(np.arange(padded), count - 1))
    result = over_devices(functools.partial(_solve_share, plan, blocks), leaves, devices)
    return jax.tree.map(lambda x: x[:count], result)


def _solve_share(plan: Plan, blocks: int, leaves: list[Any]) -> Result:
    lanes = member_count(leaves) // blocks

    def solve(block: Any) -> Result:
        own = [leaf if len(leaf) == 1 else lax.dynamic_slice_in_dim(leaf, block * lanes, lanes) for leaf in leaves]
        return _finished_block(plan, own, implicit=False)

    if blocks == 1:
        result = solve(0)
    else:
        result = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), lax.map(solve, jnp.arange(blocks)))
    return _rescued(plan, leaves, result) if plan.rescue else result


def _rescued(plan: Plan, leaves: list[Any], result: Result) -> Result:
    """Solve the stiff members again, a few at a time, so that one of them does not cost a whole block."""
    count = member_count(leaves)
    lanes = min(count, widest_block(plan, leaves, jax.default_backend()) // 16)

    def rescue(result: Result) -> Result:
        is_stiff = result.status == STIFF
        (members,) = jnp.nonzero(is_stiff, size=lanes, fill_value=is_stiff.argmax())
        solved = _finished_block(plan, select_members(leaves, members), implicit=True)
        return jax.tree.map(lambda whole, part: whole.at[members].set(part), result, solved)

    return lax.while_loop(lambda result: (result.status == STIFF).any(), rescue, result)


def _finished_block(plan: Plan, leaves: list[Any], *, implicit: bool) -> Result:
    """A block's result with its spare times cut off. Failed members are NaN, with derivatives of zero."""
    result = solve_block(plan, leaves, implicit=implicit)
    ys = result.ys[:, : plan.problem(leaves).ts.shape[1]]
    blank = jnp.zeros(ys.shape[2:], ys.dtype)
    blank = with_value(blank, jnp.full_like(value_of(blank, own_axes=1), jnp.nan))
    ok = (result.status == Status.OK.value).reshape(-1, *[1] * (ys.ndim - 1))
    return result._replace(ys=jnp.where(ok, ys, blank[None, None]))
