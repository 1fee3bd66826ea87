"""Using every core of a CPU under `jit`, unless the call is placed elsewhere.

A compiled loop runs on one core, so a large batch wants a program compiled for all of the CPU's devices. But one trace
serves every later call, wherever its arguments lie, and JAX refuses a program that names other devices than theirs.
So the work is in two halves:

1. The trace holds only a *preference* for the CPU's devices, which yields to any other placement.
2. When JAX lowers the call, it has settled on its devices, and the batch is divided between however many they are.

JAX has no such preference. It settles a call's devices by comparing those of every sharding that the call mentions,
arguments and results first, and takes the first. Ours is a sharding whose devices differ from no others. That rests
on two private names in JAX. Without them there is no preference, and an unplaced batch runs on one core.
"""

import functools
import importlib

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import mlir

from ._devices import free_devices, mesh_of, runs_on_cpu
from ._machine import Device
from ._messages import warn

_ZERO = np.int32(0)


class _AgreeableDevices(tuple[Device, ...]):
    def __ne__(self, other: object) -> bool:
        return False


class _Preference(jax.NamedSharding):
    @property
    def _device_assignment(self) -> tuple[Device, ...]:
        return _AgreeableDevices(self.mesh.devices.flat)

    # JAX's caches must not take it for the ordinary sharding on the same devices.
    __eq__ = object.__eq__
    __hash__ = object.__hash__


# Its value is zero. JAX finds the preference in its parameter, a jaxpr that is never lowered.
_prefer_p = Primitive("jaxepi_prefer_every_core")
_prefer_p.def_impl(lambda preference: jax.device_put(_ZERO))
_prefer_p.def_abstract_eval(lambda preference: jax.core.ShapedArray((), _ZERO.dtype))
mlir.register_lowering(_prefer_p, lambda context, preference: [mlir.ir_constant(_ZERO)])


def preferring_every_core(integers: Array) -> Array:
    """The same `integers`. A jitted call that uses them, and is placed nowhere, runs on all of a CPU's devices."""
    mesh = mesh_of(free_devices()) if runs_on_cpu() else None
    preference = mesh and _preference_for(mesh)
    return integers + _prefer_p.bind(preference=preference) if preference else integers


@functools.cache
def _preference_for(mesh: jax.sharding.Mesh) -> ClosedJaxpr | None:
    try:
        # JAX names a result's sharding after one that the call mentions, by a rule that it looks up by exact type.
        rules = importlib.import_module("jax._src.interpreters.pxla")._orig_out_sharding_handlers
        named = rules[jax.NamedSharding]
    except (ImportError, AttributeError, KeyError):
        warn(
            f"With JAX {jax.__version__}, a solve under jit uses one core of a CPU unless its inputs are sharded. "
            "Call it without jit to use them all."
        )
        return None

    def on_its_own_devices(found: jax.sharding.Sharding, aval: object, _: _Preference, *rest: object) -> object:
        own = jax.sharding.Mesh(np.array(found._device_assignment), mesh.axis_names)
        return named(found, aval, jax.NamedSharding(own, jax.P()), *rest)

    rules[_Preference] = on_its_own_devices
    preference = _Preference(mesh, jax.P())
    return jax.make_jaxpr(lambda x: jax.lax.with_sharding_constraint(x, preference))(_ZERO)


def lowering_mesh(context: mlir.LoweringRuleContext) -> jax.sharding.AbstractMesh | None:
    """The devices for which a call is being lowered. None stands for one, or for a place inside `shard_map`."""
    axes = context.module_context.axis_context
    count = getattr(axes, "num_devices", 1)
    return jax.sharding.AbstractMesh((count,), ("members",), (jax.sharding.AxisType.Auto,)) if count > 1 else None
