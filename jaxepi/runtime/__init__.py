"""Where and how a call runs: batches, devices, compiling, statuses and warnings. Internal."""

from ._batching import detach_unless, map_members, member_count, pad_members, select_members, shared
from ._compiling import eager_jit
from ._cores import lowering_mesh, preferring_every_core
from ._devices import (
    PROGRAMS,
    Platform,
    ProgramName,
    Room,
    device_of,
    eager_mesh,
    forced_program,
    on_automatic_axes,
    on_host,
    place_like,
    placed_arrays,
    platform_of,
    room_for,
    running_beside,
    runs_on_cpu,
    traced_mesh,
    with_placement,
)
from ._executor import Blockwise, map_in_blocks, map_in_chunks, map_on_devices, map_on_mesh
from ._jax_state import (
    array_module,
    check_precision,
    configure_jax,
    float_type,
    in_threads,
    is_eager,
    is_traced,
)
from ._machine import core_count, host_memory, machine
from ._messages import JaxepiWarning, index_text, listed, suggestion, warn, whole_number, without_warnings
from ._notebook import NotebookView
from ._status import STIFF, Status

__all__ = [
    "PROGRAMS",
    "STIFF",
    "Blockwise",
    "JaxepiWarning",
    "NotebookView",
    "Platform",
    "ProgramName",
    "Room",
    "Status",
    "array_module",
    "check_precision",
    "core_count",
    "detach_unless",
    "device_of",
    "eager_jit",
    "eager_mesh",
    "float_type",
    "forced_program",
    "host_memory",
    "in_threads",
    "index_text",
    "is_eager",
    "is_traced",
    "listed",
    "lowering_mesh",
    "machine",
    "map_in_blocks",
    "map_in_chunks",
    "map_members",
    "map_on_devices",
    "map_on_mesh",
    "member_count",
    "on_automatic_axes",
    "on_host",
    "pad_members",
    "place_like",
    "placed_arrays",
    "platform_of",
    "preferring_every_core",
    "room_for",
    "running_beside",
    "runs_on_cpu",
    "select_members",
    "shared",
    "suggestion",
    "traced_mesh",
    "warn",
    "whole_number",
    "with_placement",
    "without_warnings",
]

# Here, so that it precedes the first model whichever module is imported first.
configure_jax()
