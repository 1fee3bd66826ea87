"""Shorter compilations for eager calls on a CPU, where compiling takes far longer than running."""

import functools
from collections.abc import Callable
from typing import Any

import jax


def eager_jit(function: Callable[..., Any], *, optimise: bool = False, **options: Any) -> Callable[..., Any]:
    """`jax.jit` for a function that is never called under another. Without `optimise` it compiles sooner still."""

    @functools.cache
    def jitted() -> Callable[..., Any]:
        wanted = {"xla_cpu_use_fusion_emitters": False} | ({} if optimise else {"xla_backend_optimization_level": 0})
        known = {name: value for name, value in wanted.items() if _is_known(name, value)}
        return jax.jit(function, compiler_options=known or None, **options)

    return lambda *arguments: jitted()(*arguments)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """XLA's options come and go between versions."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except (RuntimeError, ValueError):
        return False
    return True
