"""How JAX is set up for jaxepi, and what state it is in."""

import concurrent.futures
import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ._machine import core_count
from ._messages import warn

_FLOAT64, _FLOAT32 = np.dtype(np.float64), np.dtype(np.float32)
_PLAIN_TYPES = frozenset({np.ndarray, np.float64, float, int, bool})


def in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`function` of each item, on every core. If it is one jitted function, later callers wait for it to compile."""
    if len(items) < 2:
        return list(map(function, items))
    # Threads do not inherit JAX's context managers.
    precision, device = jax.enable_x64.value, jax.default_device.value

    def in_context(item: Any) -> Any:
        with jax.enable_x64(precision), jax.default_device(device):
            return function(item)

    return list(_threads().map(in_context, items))


@functools.cache
def _threads() -> concurrent.futures.Executor:
    # Two for each core, so that no core idles while a call is handed to XLA or its result is copied.
    return concurrent.futures.ThreadPoolExecutor(2 * core_count())


def configure_jax() -> None:
    """Ask for float64 and one CPU device for each core, unless the user has chosen otherwise."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    device_count_is_chosen = jax.config.values["jax_num_cpu_devices"] > 0 or (
        "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    )
    if not device_count_is_chosen:
        # Refused once JAX has run anything. Solves under `jit` then use one core.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", core_count())


def float_type() -> np.dtype:
    return _FLOAT64 if jax.enable_x64.value else _FLOAT32


def check_precision() -> None:
    if float_type() is _FLOAT32:
        _warn_of_float32()


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "JAX's x64 mode is off, so jaxepi computes in float32: about 7 digits, too few for large populations, deep "
        "troughs and fitting. Unset JAX_ENABLE_X64, or set it to 1, to get float64."
    )


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be seen."""
    if type(tree) in _PLAIN_TYPES:
        return False
    return any(type(leaf) not in _PLAIN_TYPES and isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


_probe = jax.jit(lambda: 0)


def is_eager(tree: Any) -> bool:
    """Whether computing on `tree` gives values now. Inside `jit` it does not, even for constants."""
    return not is_traced(tree) and not is_traced(_probe())


def array_module(tree: Any) -> Any:
    """NumPy where values can be seen, since JAX would compile each small operation for each new shape."""
    return jax.numpy if is_traced(tree) else np
