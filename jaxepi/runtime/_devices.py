"""Where a call will run, and which of the two programs suits that place."""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Literal, TypeAlias, cast

import jax
import numpy as np
from jaxtyping import PyTree

from ._jax_state import is_eager

Platform = Literal["cpu", "gpu"]
ProgramName = Literal["cpu", "gpu", "diffrax"]
PROGRAMS = ("cpu", "gpu", "diffrax")
AnyMesh: TypeAlias = jax.sharding.Mesh | jax.sharding.AbstractMesh
# Where the user has put arrays: on a device, on each device of a mesh, or nowhere.
Placement: TypeAlias = "jax.Device | jax.NamedSharding | None"

# On an accelerator this many members cost no more than one.
SMALLEST_SHARE = 64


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


def placement_of(tree: PyTree) -> Placement:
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


def place_like(results: PyTree, arguments: PyTree, shape: tuple[int, ...] | None = None) -> PyTree:
    """Eager `results` as JAX arrays that lie where the `arguments` do, with the batch axes `shape` if it is given.

    On a mesh, each is split along its first axis if the devices can take equal shares.
    """
    placement = placement_of(arguments)

    def placed(array: Any) -> jax.Array:
        array = array if shape is None else array.reshape(shape + array.shape[1:])
        if isinstance(placement, jax.NamedSharding) and array.ndim and len(array) % placement.mesh.size == 0:
            return jax.device_put(array, jax.NamedSharding(placement.mesh, jax.P(placement.mesh.axis_names)))
        return jax.device_put(array, placement)

    return jax.tree.map(placed, results)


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


def on_automatic_axes(function: Callable[..., PyTree], fixed: tuple[Hashable, ...], tree: PyTree) -> PyTree:
    """`function(*fixed, tree)`, which knows nothing of shardings, even if the user's mesh has explicit axes.

    Its results are split by member where the devices can take equal shares.
    """
    mesh = mesh_for(tree, use_every_core=False)
    if mesh is None or not mesh.explicit_axes:
        return function(*fixed, tree)
    count = max(map(len, jax.tree.leaves(tree)))
    sharding = jax.NamedSharding(mesh, jax.P() if count % mesh.size else jax.P(mesh.explicit_axes))
    # Outside jit, what a gradient stores would come back on explicit axes, and JAX refuses that. So it stores nothing.
    return _automatic(function, fixed, sharding, is_eager(()), tree)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _automatic(
    function: Callable[..., PyTree],
    fixed: tuple[Hashable, ...],
    sharding: jax.NamedSharding,
    stores_nothing: bool,
    tree: PyTree,
) -> PyTree:
    automatic = jax.sharding.auto_axes(functools.partial(function, *fixed), out_sharding=sharding)
    return (jax.checkpoint(automatic) if stores_nothing else automatic)(tree)


def free_devices() -> list[Any]:
    """The local devices, or none where the caller has already decided where things run."""
    is_chosen = jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty
    return [] if is_chosen else jax.local_devices()


def without_mesh() -> contextlib.AbstractContextManager[Any]:
    """Set aside the mesh of `jax.set_mesh`, for eager work that chooses its own devices."""
    return contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


@contextlib.contextmanager
def running_beside(tree: PyTree) -> Iterator[None]:
    """For eager work on NumPy copies of `tree`, which no longer say on which kind of device it was placed."""
    is_anywhere_the_same = jax.local_devices()[0].platform == "cpu"
    with without_mesh(), contextlib.nullcontext() if is_anywhere_the_same else jax.default_device(device_of(tree)):
        yield


def eager_mesh(tree: PyTree, count: int, *, is_large: bool | None = None) -> jax.sharding.Mesh | None:
    """The devices that share an eager batch: the user's, or else all that are free if it `is_large`.

    By default it is large if it would keep that many accelerators busy. None stands for one device.
    """
    placement = placement_of(tree)
    if isinstance(placement, jax.NamedSharding):
        return _mesh_of(list(placement.mesh.devices.flat))
    devices = free_devices()
    is_large = count >= SMALLEST_SHARE * len(devices) if is_large is None else is_large
    return _mesh_of(devices) if is_large and placement is None else None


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
