"""Refusing an output that cannot fit, before any work is done."""

import functools
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from ..runtime import device_of, float_type, is_eager, is_traced, member_count, mesh_for, placement_of
from .stepping import Plan

_SURELY_FITS = 2**26
# The share of a device's memory that an output may take, and that a Jacobian may if the adjoint could do instead.
_ROOM_FOR_OUTPUT = 0.8
_ROOM_FOR_JACOBIAN = 0.6


@functools.cache
def host_capacity() -> float:
    """The bytes of main memory, or infinity if unknown."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for container_limit in map(Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if os.access(container_limit, os.R_OK) and (text := container_limit.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def capacity(devices: Sequence[Any]) -> float:
    """The bytes of an array that these devices can hold in equal shares, which the smallest of them decides."""
    if devices[0].platform == "cpu":
        return host_capacity()
    return len(devices) * min((device.memory_stats() or {}).get("bytes_limit", math.inf) for device in devices)


def _capacity_for(arguments: Any) -> float:
    """An eager call uses every local device unless told otherwise. One under `jit` uses its mesh, or one device."""
    device = device_of(arguments)
    if device.platform == "cpu":
        return host_capacity()
    if placement := placement_of(arguments):
        return capacity(list(placement.device_set) if isinstance(placement, jax.NamedSharding) else [device])
    if is_eager(arguments) and jax.default_device.value is None:
        return capacity(jax.local_devices())
    mesh = mesh_for([leaf for leaf in jax.tree.leaves(arguments) if is_traced(leaf)], use_every_core=False)
    return capacity([device] * (mesh.size if mesh else 1))


def check_output_fits(
    members: int, times: int, values: int, *, arguments: Any = None, room: float | None = None
) -> None:
    """Raise if the output is too large for `room`, or for the devices where a call with these `arguments` runs."""
    needed = members * times * values * float_type().itemsize
    if needed < _SURELY_FITS:
        return
    room = room or _capacity_for(arguments)
    if needed > _ROOM_FOR_OUTPUT * room:
        raise ValueError(
            f"The output, {members:,} members x {times:,} times x {values} values, needs {needed / 1e9:,.1f} GB, but "
            f"the memory here is {room / 1e9:,.1f} GB. Keep less with save=[...] or fewer times, or reduce "
            "each member to what you need inside jaxepi.sweep."
        )


def _jacobian_shape(plan: Plan, leaves: Sequence[Any], directions: int) -> tuple[int, int, int]:
    values = len(plan.system.rows) * plan.dual_size(leaves) * (1 + directions)
    return member_count(leaves), plan.unpack(leaves)[0].ts.shape[1], values


def jacobian_fits(plan: Plan, leaves: Sequence[Any], directions: int) -> bool:
    needed = math.prod(_jacobian_shape(plan, leaves, directions)) * float_type().itemsize
    return needed < _SURELY_FITS or needed < _ROOM_FOR_JACOBIAN * _capacity_for(leaves)


def check_jacobian_fits(plan: Plan, leaves: Sequence[Any], directions: int) -> None:
    try:
        check_output_fits(*_jacobian_shape(plan, leaves, directions), arguments=leaves)
    except ValueError as error:
        raise ValueError(f"{error} Those values include the derivatives in {directions} inputs.") from None
