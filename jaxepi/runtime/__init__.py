"""Where and how a call runs: batches, devices, compiling, statuses and warnings. Internal."""

from ._batching import detach_unless, map_members, member_count, pad_members, select_members, shared
from ._compiling import eager_jit
from ._devices import (
    PROGRAMS,
    Platform,
    ProgramName,
    device_of,
    eager_mesh,
    forced_program,
    free_devices,
    mesh_for,
    on_automatic_axes,
    on_host,
    place_like,
    placed_arrays,
    placement_of,
    platform_of,
    running_beside,
    with_placement,
    without_mesh,
)
from ._executor import Blockwise, map_in_blocks, map_in_chunks, map_on_devices, map_on_mesh
from ._jax_state import (
    array_module,
    check_precision,
    configure_jax,
    core_count,
    float_type,
    in_threads,
    is_eager,
    is_traced,
)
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
    "free_devices",
    "in_threads",
    "index_text",
    "is_eager",
    "is_traced",
    "listed",
    "map_in_blocks",
    "map_in_chunks",
    "map_members",
    "map_on_devices",
    "map_on_mesh",
    "member_count",
    "mesh_for",
    "on_automatic_axes",
    "on_host",
    "pad_members",
    "place_like",
    "placed_arrays",
    "placement_of",
    "platform_of",
    "running_beside",
    "select_members",
    "shared",
    "suggestion",
    "warn",
    "whole_number",
    "with_placement",
    "without_mesh",
    "without_warnings",
]

# Here, so that it precedes the first model whichever module is imported first.
configure_jax()
