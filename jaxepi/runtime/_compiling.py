"""Compiler options for eager calls on a CPU. JAX allows them only on an outermost `jit`."""

import functools
import threading
from collections.abc import Callable
from typing import Any, Literal

import jax
from jaxtyping import PyTree

from ._devices import runs_on_cpu
from ._machine import machine

# Of the time to compile and the time to run, "least" takes about 1/4 and 5 times "most", and "some" 1/2 and 1.2.
_LEVELS = {"least": 0, "some": 1, "most": 3}
# Unasked, XLA uses only half of an AVX-512 register.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}

Effort = Literal["least", "some", "most"]
Options = tuple[tuple[str, int], ...]


def eager_jit(function: Callable[..., Any], *, effort: Effort = "least", **jit_options: Any) -> Callable[..., Any]:
    """`jax.jit` for a function that is never called under another. A CPU spends this much `effort` on optimising it."""

    @functools.cache
    def jitted(options: Options) -> Callable[..., Any]:
        return jax.jit(function, compiler_options=dict(options) or None, **jit_options)

    # Threads that each made their own jitted function would each compile it.
    lock = threading.Lock()

    def call(*arguments: Any) -> Any:
        with lock:
            compiled = jitted(_options_for(arguments, effort))
        return compiled(*arguments)

    return call


def _options_for(arguments: PyTree, effort: Effort) -> Options:
    """They belong to the device of each call, since one function may serve the host and then an accelerator."""
    if not runs_on_cpu(arguments):
        return ()
    # Options given to `jit` would otherwise overrule JAX's own switch.
    return _cpu_options(_LEVELS["least" if jax.config.read("jax_disable_most_optimizations") else effort])


@functools.cache
def _cpu_options(level: int) -> Options:
    wanted = _OPTIONS | {"xla_backend_optimization_level": level}
    return tuple(option for option in wanted.items() if _is_known(*option))


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """XLA's options come and go between versions."""
    try:
        with jax.default_device(machine().host()):
            jax.jit(lambda: 0).lower().compile({name: value})
    except (RuntimeError, ValueError):
        return False
    return True
