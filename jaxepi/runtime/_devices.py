"""Where a call will run, and which of the two programs suits that place."""

import contextlib
import inspect
import os
from collections.abc import Callable, Iterator
from typing import Any, Literal, cast

import jax
import numpy as np

from ._jax_state import is_eager

Platform = Literal["cpu", "gpu"]
ProgramName = Literal["cpu", "gpu", "diffrax"]
PROGRAMS = ("cpu", "gpu", "diffrax")


def placed_arrays(tree: Any) -> list[jax.Array]:
    """The leaves that the user has put on a device or sharded."""
    leaves = (x for x in jax.tree.leaves(tree) if type(x) not in (float, np.ndarray))
    return [x for x in leaves if isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer) and x.committed]


def device_of(tree: Any = None) -> Any:
    """A device on which a call with these arguments will run."""
    for array in placed_arrays(tree):
        return next(iter(array.devices()))
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def forced_program() -> ProgramName | None:
    """The program that the environment variable `JAXEPI_PROGRAM` asks for, if any."""
    forced = os.environ.get("JAXEPI_PROGRAM") or None
    if forced not in (None, *PROGRAMS):
        raise ValueError(
            f"The environment variable JAXEPI_PROGRAM is {forced!r}. Set it to cpu, gpu or diffrax, or unset it."
        )
    return cast("ProgramName | None", forced)


def platform_of(tree: Any = None) -> Platform:
    """The program for a call with these arguments: "gpu" for any accelerator, unless another is forced."""
    forced = forced_program()
    if forced == "cpu" or forced == "gpu":
        return forced
    return "cpu" if device_of(tree).platform == "cpu" else "gpu"


@contextlib.contextmanager
def on_host(tree: Any = None) -> Iterator[None]:
    """Run a small sequential job on the host's CPU, unless the user has placed its arguments or chosen a device.

    Such a job is many tiny calls that each wait for the last, which an accelerator only slows.
    """
    if not free_devices() or placed_arrays(tree) or device_of().platform == "cpu":
        yield
        return
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield


def placement_of(tree: Any) -> Any:
    """Where the user has placed these arguments: a device, a sharding that puts a whole array on several, or None."""
    for array in sorted(placed_arrays(tree), key=lambda array: -len(array.devices())):
        if isinstance(array.sharding, jax.NamedSharding):
            return jax.NamedSharding(array.sharding.mesh, jax.P())
        return next(iter(array.devices()))
    if jax.sharding.get_abstract_mesh().empty or not is_eager(()):
        return None
    # JAX would take an eager `grad` for a `jit`, under which it does not give the mesh.
    with jax.core.eval_context():
        return jax.NamedSharding(jax.sharding.get_mesh(), jax.P())


def with_placement(array: Any, arguments: Any) -> Any:
    """A small `array`, put wherever the `arguments` are."""
    placement = placement_of(arguments)
    return array if placement is None or not is_eager(array) else jax.device_put(array, placement)


def place_like(array: Any, placement: Any) -> jax.Array:
    """An eager result, put where its inputs were, and split by member if the devices can take equal shares."""
    if isinstance(placement, jax.NamedSharding) and array.ndim and len(array) % placement.mesh.size == 0:
        placement = jax.NamedSharding(placement.mesh, jax.P(placement.mesh.axis_names))
    return jax.device_put(array, placement)


def trimmed(array: jax.Array, count: int) -> Any:
    """The first `count` members of an eager result. A CPU needs no compilation for that."""
    if len(array) <= count:
        return array
    if next(iter(array.devices())).platform == "cpu":
        return np.asarray(array)[:count]
    if count % len(array.devices()):
        # JAX cannot hold unequal shares outside jit, and would otherwise put a whole copy on each device.
        return jax.device_put(array, min(array.devices(), key=lambda device: device.id))[:count]
    return jax.jit(lambda x: x[:count], out_shardings=array.sharding)(array)


def on_automatic_axes(function: Callable[[Any], Any], tree: Any) -> Any:
    """`function(tree)`, for a function that knows nothing of shardings, even if the user's mesh has explicit axes.

    Its results are split by member where the devices can take equal shares.
    """
    mesh = mesh_for(tree, use_every_core=False)
    if mesh is None or not mesh.explicit_axes:
        return function(tree)
    count = max(map(len, jax.tree.leaves(tree)))
    sharding = jax.NamedSharding(mesh, jax.P() if count % mesh.size else jax.P(mesh.explicit_axes))
    automatic = jax.sharding.auto_axes(function, out_sharding=sharding)
    # Outside jit, what a gradient stores would come back on explicit axes, and JAX refuses that. So it stores nothing.
    return jax.jit(jax.checkpoint(automatic) if is_eager(()) else automatic)(tree)


def free_devices() -> list[Any]:
    """The local devices, or none where the caller has already decided where things run."""
    is_chosen = jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty
    return [] if is_chosen else jax.local_devices()


def without_mesh() -> contextlib.AbstractContextManager[Any]:
    """Set aside the mesh of `jax.set_mesh`, for eager work that chooses its own devices."""
    return contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


def eager_mesh(tree: Any, *, use_every_device: bool) -> Any:
    """The devices that share an eager batch: the user's, or else all that are free. None stands for one device."""
    placement = placement_of(tree)
    if isinstance(placement, jax.NamedSharding):
        return _mesh_of(list(placement.mesh.devices.flat))
    return _mesh_of(free_devices()) if use_every_device and placement is None else None


def _mesh_of(devices: list[Any]) -> jax.sharding.Mesh | None:
    return jax.sharding.Mesh(np.array(devices), ("members",)) if len(devices) > 1 else None


def mesh_for(tree: Any, *, use_every_core: bool) -> Any:
    """The devices that share a batch under `jit`: those of the user's mesh, if any. None stands for one device.

    A compiled loop runs on one core of a CPU, so `use_every_core` spreads it over the CPU's devices, unless the user
    has chosen a device.
    """
    arrays = (leaf for leaf in jax.tree.leaves(tree) if type(leaf) is not np.ndarray)
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(array).sharding.mesh for array in arrays)]
    for mesh in meshes:
        if not mesh.empty:
            return None if mesh.manual_axes or mesh.size == 1 else mesh
    if use_every_core and device_of().platform == "cpu" and not _a_caller_has_placed_arguments():
        return _mesh_of(free_devices())
    return None


def _a_caller_has_placed_arguments() -> bool:
    """Whether a `jit` that is now being traced was given an array on a chosen device.

    Tracers do not say so, and JAX refuses a program that names other devices than its arguments'.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == "jax._src.pjit":
            arguments = [frame.f_locals.get(name) for name in ("args", "kwargs")]
            if placed_arrays(arguments):
                return True
        frame = frame.f_back
    return False
