"""Having XLA compile a whole loop into one CPU function.

By default each of a step's hundred small operations is compiled and dispatched by itself, which costs more than its
arithmetic. XLA does better for loops that it deems small, and marks them with an attribute; here we set the mark
ourselves. XLA aborts on what such a function cannot hold, so the loop's whole graph is checked first, derivatives
included, and anything not known to work is left to the default. Results are the same either way.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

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
    if not can_fuse(graph) or jax.config.values["jax_disable_jit"]:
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
    # This marks the operation that made the value: the call.
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), [first, *rest])
