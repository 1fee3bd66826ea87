"""Having XLA compile a whole loop into one CPU function.

By default each of a step's hundred small operations is compiled and dispatched by itself, which costs more than its
arithmetic. XLA does better for loops that it deems small, and marks them with an attribute; here we set the mark
ourselves. XLA aborts on what such a function cannot hold, so the loop's whole graph is checked first, derivatives
included, and anything not known to work is left to the default. Results are the same either way.

`JAXEPI_FUSE=0` turns this off. It also turns itself off if XLA does not take a small trial loop.
"""

import concurrent.futures
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from ...runtime import device_of, warn
from ...tracing import Equation, Graph, all_equations, evaluate, traced_graph
from ._lanes import ELEMENTWISE
from ._sums import TOO_LARGE_TO_REDUCE

# Larger constants are passed in as arguments, since XLA cannot always embed them.
_LARGEST_EMBEDDED = 256
FUSABLE = ELEMENTWISE | frozenset(
    """
    argmax argmin broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather iota jit pad reduce_and
    reduce_max reduce_min reduce_or reduce_sum reshape reshard rev scan slice split squeeze stack tile transpose unstack
    while
    """.split()  # noqa: SIM905
)


def is_fusion_wanted() -> bool:
    setting = os.environ.get("JAXEPI_FUSE") or "1"
    if setting not in ("0", "1"):
        raise ValueError(f"The environment variable JAXEPI_FUSE is {setting!r}. Set it to 0 or 1, or unset it.")
    return setting == "1"


@functools.cache
def _xla_takes_the_mark() -> bool:
    """Whether a small loop that bears the mark still has it, as one call, once it is compiled."""

    def loop(x: Array) -> Array:
        return lax.while_loop(lambda x: x[0] < 8, lambda x: x + 1, x)

    def compiled(device: Any) -> str:
        with jax.default_device(device):
            lowered = jax.jit(lambda x: _marked(jax.jit(loop)(x))).lower(np.zeros(1, np.float32))
            return lowered.compile().as_text() or ""

    try:
        # A new thread is outside whatever trace, mesh or shard_map the first solve is inside.
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            is_taken = any(map(_is_marked_call, thread.submit(compiled, device_of()).result().splitlines()))
    except (RuntimeError, TypeError, ValueError):
        is_taken = False
    if not is_taken:
        warn(
            f"XLA, in JAX {jax.__version__}, does not take the solver's fused loop, so it is turned off. Results are "
            "the same, but solves on a CPU are several times slower. Set JAXEPI_FUSE=0 to silence this."
        )
    return is_taken


def _is_marked_call(line: str) -> bool:
    # XLA marks small loops by itself too, but does not forbid inlining them.
    return " call(" in line and 'xla_cpu_small_call="true"' in line and 'inlineable="false"' in line


def _marked(value: Array) -> Array:
    """This marks the operation that made the value, which must be a call."""
    return set_xla_metadata(value, xla_cpu_small_call="true", inlineable="false")


def _is_fusable(equation: Equation) -> bool:
    is_reduction = equation.name.startswith(("reduce", "arg"))
    return equation.name in FUSABLE and not (is_reduction and equation.inputs[0].aval.size >= TOO_LARGE_TO_REDUCE)


def can_fuse(graph: Graph) -> bool:
    return all(map(_is_fusable, all_equations(graph)))


def fused(function: Callable[[list[Array], Array], Any], leaves: list[Array]) -> Any:
    """`function(leaves, true)`, as one compiled function if it can be. Its loop must depend on `true`.

    That flag is always true, but reads every argument: XLA aborts on a fused function with one that proves unused. For
    the same reason a barrier hides which arguments are constants.
    """
    graph, shapes = traced_graph(function, leaves, True)
    is_compiled_for_cpu = device_of().platform == "cpu" and not jax.config.values["jax_disable_jit"]
    if not (is_compiled_for_cpu and can_fuse(graph) and _xla_takes_the_mark()):
        return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(graph, [*leaves, True]))
    large = {var: value for var, value in graph.constants.items() if np.size(value) > _LARGEST_EMBEDDED}
    inputs = [*leaves, *large.values()]

    def call(arguments: list[Array]) -> list[Array]:
        total = sum(argument.ravel()[0].astype(float) for argument in arguments)
        given = iter(arguments)
        values = [next(given) if np.size(x) else jnp.zeros(x.shape, x.dtype) for x in inputs]
        constants = graph.constants | dict(zip(large, values[len(leaves) :], strict=True))
        return evaluate(graph._replace(constants=constants), [*values[: len(leaves)], ~((total < 0) & (total > 0))])

    first, *rest = jax.jit(call)(lax.optimization_barrier([x for x in inputs if np.size(x)]))
    return jax.tree.unflatten(jax.tree.structure(shapes), [_marked(first), *rest])
