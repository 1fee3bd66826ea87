"""Compiler options for eager calls on a CPU. JAX allows them only on an outermost `jit`."""

import functools
import threading
from collections.abc import Callable
from typing import Any, Literal

import jax

from ._devices import device_of

# Of the time to compile and the time to run, "least" takes about 1/4 and 5 times "most", and "some" 1/2 and 1.2.
_LEVELS = {"least": 0, "some": 1, "most": 3}
# Unasked, XLA uses only half of an AVX-512 register.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}


def eager_jit(
    function: Callable[..., Any], *, effort: Literal["least", "some", "most"] = "least", **options: Any
) -> Callable[..., Any]:
    """`jax.jit` for a function that is never called under another, with this much `effort` spent on optimising it."""

    @functools.cache
    def jitted(level: int) -> Callable[..., Any]:
        wanted = _OPTIONS | {"xla_backend_optimization_level": level}
        known = {name: value for name, value in wanted.items() if _is_known(name, value)}
        return jax.jit(function, compiler_options=known or None, **options)

    # Threads that each made their own jitted function would each compile it.
    lock = threading.Lock()

    def call(*arguments: Any) -> Any:
        # Options given to `jit` would otherwise overrule JAX's own switch.
        level = _LEVELS["least" if jax.config.read("jax_disable_most_optimizations") else effort]
        with lock:
            compiled = jitted(level)
        return compiled(*arguments)

    return call


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """XLA's options come and go between versions."""
    if device_of().platform != "cpu":
        return False
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except (RuntimeError, ValueError):
        return False
    return True
