"""Where a call runs, which program suits that place, and where its results are left.

An array is *placed* if the user has put it on a device or sharded it. A call follows its placed arguments, and so do
its results. Other results are unplaced, so JAX combines them with any array. The exception is a large one, which
stays split between all the accelerators: it combines with all that are unplaced, and with others like it.
"""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Literal, NamedTuple, TypeAlias, cast

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ._jax_state import is_eager
from ._machine import Device, host_memory, machine

Platform = Literal["cpu", "gpu"]
ProgramName = Literal["cpu", "gpu", "diffrax"]
PROGRAMS = ("cpu", "gpu", "diffrax")
AnyMesh: TypeAlias = jax.sharding.Mesh | jax.sharding.AbstractMesh
# Where the user has put arrays: on a device, on each device of a mesh, or nowhere.
Placement: TypeAlias = "Device | jax.NamedSharding | None"

# On an accelerator this many members cost no more than one.
SMALLEST_SHARE = 64
# A result is large if passing it through the host would take over some milliseconds, or it crowds one device.
_LARGE_BYTES = 2**26
_LARGE_SHARE_OF_MEMORY = 1 / 4


def placed_arrays(tree: PyTree) -> list[Array]:
    leaves = (x for x in jax.tree.leaves(tree) if type(x) not in (float, np.ndarray))
    return [x for x in leaves if isinstance(x, Array) and not isinstance(x, jax.core.Tracer) and x.committed]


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


def device_of(tree: PyTree = None) -> Device:
    """A device on which a call with these arguments will run."""
    for array in placed_arrays(tree):
        return next(iter(array.devices()))
    chosen = jax.default_device.value
    return machine().devices(chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def runs_on_cpu(tree: PyTree = None) -> bool:
    return not machine().has_accelerator or machine().is_cpu(device_of(tree))


def forced_program() -> ProgramName | None:
    """The program that the environment variable `JAXEPI_PROGRAM` asks for, if any."""
    forced = os.environ.get("JAXEPI_PROGRAM") or None
    if forced not in (None, *PROGRAMS):
        raise ValueError(
            f"The environment variable JAXEPI_PROGRAM is {forced!r}. Set it to cpu, gpu or diffrax, or unset it."
        )
    return cast("ProgramName | None", forced)


def platform_of(tree: PyTree = None) -> Platform:
    """The program for a call with these arguments: "gpu" for any accelerator, unless another is forced."""
    forced = forced_program()
    if forced == "cpu" or forced == "gpu":
        return forced
    return "cpu" if runs_on_cpu(tree) else "gpu"


def free_devices() -> list[Device]:
    """The local devices, or none where the caller has already decided where things run."""
    is_chosen = jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty
    return [] if is_chosen else machine().devices()


def on_host(tree: PyTree = None) -> contextlib.AbstractContextManager[object]:
    """Run a small sequential job on the host's CPU, if JAX has one and the user has not said where it should run.

    Such a job is many tiny calls that each wait for the last, which an accelerator only slows.
    """
    is_free = not runs_on_cpu() and free_devices() and not placed_arrays(tree)
    host = machine().host() if is_free else None
    return contextlib.nullcontext() if host is None else jax.default_device(host)


def running_beside(tree: PyTree) -> contextlib.AbstractContextManager[object]:
    """For eager work on NumPy copies of `tree`, which no longer say where it was placed. A CPU's devices are alike.

    Such work chooses its own mesh, so that of `jax.set_mesh` is set aside.
    """
    if jax.sharding.get_abstract_mesh().empty:
        return jax.default_device(device_of(tree)) if machine().has_accelerator else contextlib.nullcontext()
    contexts = contextlib.ExitStack()
    contexts.enter_context(jax.set_mesh(None))
    contexts.enter_context(running_beside(tree))
    return contexts


def mesh_of(devices: Sequence[Device]) -> jax.sharding.Mesh | None:
    """With one axis, for the members. Here and below, None stands for one device."""
    return jax.sharding.Mesh(np.array(devices), ("members",)) if len(devices) > 1 else None


def eager_mesh(tree: PyTree, count: int, *, is_large: bool | None = None) -> jax.sharding.Mesh | None:
    """The devices that share an eager batch: the user's, or else all that are free if it `is_large`.

    By default it is large if it would keep that many accelerators busy.
    """
    placement = placement_of(tree)
    if isinstance(placement, jax.NamedSharding):
        return mesh_of(list(placement.mesh.devices.flat))
    devices = free_devices()
    is_large = count >= SMALLEST_SHARE * len(devices) if is_large is None else is_large
    return mesh_of(devices) if is_large and placement is None else None


def traced_mesh(tree: PyTree) -> jax.sharding.AbstractMesh | None:
    """The devices that share a traced batch, as far as the trace shows: those of the user's mesh."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if type(leaf) is not np.ndarray and isinstance(leaf, Array))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(array).sharding.mesh for array in arrays)]
    for mesh in meshes:
        if not mesh.empty:
            return None if mesh.manual_axes or mesh.size == 1 else mesh
    return None


def on_automatic_axes(function: Callable[..., PyTree], fixed: tuple[Hashable, ...], tree: PyTree) -> PyTree:
    """`function(*fixed, tree)`, which knows nothing of shardings, even if the user's mesh has explicit axes.

    Its results are split by member where the devices can take equal shares.
    """
    mesh = traced_mesh(tree)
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


class Room(NamedTuple):
    """The memory for a result. Of the `devices` that compute it, `holders` keep equal shares, in `each` bytes."""

    each: float
    holders: int = 1
    devices: int = 1


def room_for(arguments: PyTree, shape: tuple[int, ...], *, can_be_sharded: bool) -> Room:
    """For the result of a call with these `arguments` and batch axes, as `place_like` or `jit` will leave it."""
    if runs_on_cpu(arguments):
        return Room(host_memory())
    mesh: AnyMesh | None = None
    if can_be_sharded:
        mesh = eager_mesh(arguments, math.prod(shape)) if is_eager(arguments) else traced_mesh(arguments)
    if not isinstance(mesh, jax.sharding.Mesh):
        # Inside jit, XLA keeps unequal shares apart too.
        size = mesh.size if mesh else 1
        return Room(machine().memory(device_of(arguments)), size, size)
    is_even = bool(shape) and shape[0] % mesh.size == 0
    return Room(min(map(machine().memory, mesh.devices.flat)), mesh.size if is_even else 1, mesh.size)


def trimmed(array: Array, count: int) -> Array | np.ndarray:
    """The first `count` members of an eager result. It stays on several devices only if it is large and even.

    JAX cannot hold unequal shares outside `jit`, and only by way of NumPy can a placed array become unplaced again.
    """
    devices = array.devices()
    device = next(iter(devices))
    if len(devices) == 1 and len(array) <= count:
        return array
    if machine().is_cpu(device):
        return np.asarray(array)[:count]
    if len(devices) == 1:
        return _first_members(array, count, None)
    is_large = array.nbytes > min(_LARGE_BYTES, _LARGE_SHARE_OF_MEMORY * machine().memory(device))
    if count % len(devices) or not is_large:
        return np.asarray(array)[:count]
    return array if len(array) <= count else _first_members(array, count, array.sharding)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _first_members(array: Array, count: int, sharding: jax.sharding.Sharding | None) -> Array:
    return array[:count] if sharding is None else jax.lax.with_sharding_constraint(array[:count], sharding)


def place_like(results: PyTree, arguments: PyTree, shape: tuple[int, ...] | None = None) -> PyTree:
    """Eager `results` as JAX arrays that lie where the `arguments` do, with the batch axes `shape` if it is given.

    On a mesh, each is split along its first axis if the devices can take equal shares.
    """
    placement = placement_of(arguments)

    def placed(array: Array | np.ndarray) -> Array:
        if shape is not None:
            if shape and isinstance(array, Array) and shape[0] % len(array.devices()):
                # JAX would reshape it into a whole copy on each device.
                array = np.asarray(array)
            array = array.reshape(shape + array.shape[1:])
        if isinstance(placement, jax.NamedSharding) and array.ndim and len(array) % placement.mesh.size == 0:
            return jax.device_put(array, jax.NamedSharding(placement.mesh, jax.P(placement.mesh.axis_names)))
        return jax.device_put(array, placement)

    return jax.tree.map(placed, results)


def with_placement(array: Array | np.ndarray, arguments: PyTree) -> Array | np.ndarray:
    """A small `array`, put whole wherever the `arguments` are."""
    placement = placement_of(arguments)
    return array if placement is None or not is_eager(array) else jax.device_put(array, placement)
