"""Refusing an output that cannot fit, before any work is done."""

import math
from collections.abc import Sequence

from jax import Array
from jaxtyping import PyTree

from ..runtime import Room, float_type, forced_program, is_eager, member_count, room_for
from ._method import Method
from .stepping import Plan

_SURELY_FITS = 2**22
# The share of a device's memory that an output may take, and that a Jacobian may if the adjoint could do instead.
_ROOM_FOR_OUTPUT = 0.8
_ROOM_FOR_JACOBIAN = 0.6


def check_output_fits(shape: tuple[int, ...], times: int, values: int, *, arguments: PyTree, method: Method) -> None:
    """Raise if the output of a batch of this `shape` is too large for the devices where it will lie."""
    if _bytes(shape, times, values) >= _SURELY_FITS:
        check_room(shape, times, values, _room(arguments, shape, method))


def check_room(shape: tuple[int, ...], times: int, values: int, room: Room) -> None:
    needed = _bytes(shape, times, values)
    if needed <= _ROOM_FOR_OUTPUT * room.each * room.holders:
        return
    mend = "Keep"
    if shape and needed <= _ROOM_FOR_OUTPUT * room.each * room.devices:
        mend = (
            f"The {room.devices} devices can share it if the first batch axis, now {shape[0]:,}, is a multiple of "
            f"{room.devices}. Or keep"
        )
    raise ValueError(
        f"The output, {math.prod(shape):,} members x {times:,} times x {values} values, needs {_size(needed)}, but the "
        f"memory here is {_size(room.each * room.holders)}. {mend} less with save=[...] or fewer times, or reduce "
        "each member to what you need inside jaxepi.sweep."
    )


def jacobian_fits(plan: Plan, leaves: Sequence[Array], directions: int) -> bool:
    shape, times, values = _jacobian_shape(plan, leaves, directions)
    needed = _bytes(shape, times, values)
    if needed < _SURELY_FITS:
        return True
    room = _room(leaves, shape, plan.positions[1])
    return needed < _ROOM_FOR_JACOBIAN * room.each * room.holders


def check_jacobian_fits(plan: Plan, leaves: Sequence[Array], directions: int) -> None:
    try:
        check_output_fits(*_jacobian_shape(plan, leaves, directions), arguments=leaves, method=plan.positions[1])
    except ValueError as error:
        raise ValueError(f"{error} Those values include the derivatives in {directions} inputs.") from None


def check_mapped_solve_fits(plan: Plan, leaves: Sequence[Array], shape: tuple[int, ...]) -> None:
    """Under an eager `vmap`, where `simulate` has checked only one slice of the batch of this `shape`."""
    if is_eager(leaves):
        _, times, values = _jacobian_shape(plan, leaves, 0)
        check_output_fits(shape, times, values, arguments=leaves, method=plan.positions[1])


def _jacobian_shape(plan: Plan, leaves: Sequence[Array], directions: int) -> tuple[tuple[int, ...], int, int]:
    values = len(plan.system.rows) * plan.dual_size(leaves) * (1 + directions)
    return (member_count(leaves),), plan.unpack(leaves)[0].ts.shape[1], values


def _room(arguments: PyTree, shape: tuple[int, ...], method: Method) -> Room:
    is_accelerators_program = (method.program or forced_program()) in (None, "gpu")
    return room_for(arguments, shape, can_be_sharded=is_accelerators_program and not method.has_own_solver)


def _bytes(shape: tuple[int, ...], times: int, values: int) -> int:
    return math.prod(shape) * times * values * float_type().itemsize


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"
