"""Having XLA compile a whole loop into one CPU function.

By default each of a step's hundred small operations is compiled and dispatched by itself, which costs more than its
arithmetic. XLA does better for loops that it deems small, and marks them with an attribute; here we set the mark
ourselves. Results are the same either way, so anything not known to work is left to the default.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

_FIRST_UNTESTED_JAX = (0, 13)
# XLA hands matrix products, and reductions of this many numbers, to libraries that such a function cannot call.
TOO_LARGE_TO_FUSE = 4096
_PLAIN_PRIMITIVES = frozenset(
    """
    abs add add_any and argmax argmin atan bitcast_convert_type broadcast_in_dim ceil clamp concatenate
    convert_element_type copy cos cosh custom_jvp_call div dynamic_slice eq erf exp exp2 expm1 floor gather
    ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow reduce_and
    reduce_max reduce_min reduce_or reduce_sum rem reshape rev round rsqrt select_n shift_left shift_right_arithmetic
    sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack xor
    """.split()  # noqa: SIM905
)


def can_fuse(field: Any, width: int, own_size: int) -> bool:
    """Whether a loop can be fused that holds `width` copies of this jaxpr, and of arrays of `own_size`."""
    equations = list(_equations(field))
    reduced = [e.invars[0].aval.size for e in equations if e.primitive.name.startswith(("reduce", "arg"))]
    return (
        jax.default_backend() == "cpu"
        and jax.__version_info__ < _FIRST_UNTESTED_JAX
        and all(equation.primitive.name in _PLAIN_PRIMITIVES for equation in equations)
        and width * max([own_size, *reduced]) < TOO_LARGE_TO_FUSE
    )


def fused(function: Callable[[list[Array], Any], Any], leaves: list[Array]) -> Any:
    """`function(leaves, true)`, whose loop must depend on `true`.

    That flag is always true, but reads every leaf: XLA aborts on a fused function with an argument that proves unused.
    """

    def call(leaves: list[Array]) -> Any:
        total = sum(leaf.ravel()[0].astype(float) for leaf in leaves if leaf.size)
        return function([leaf if leaf.size else jnp.zeros_like(leaf) for leaf in leaves], ~((total < 0) & (total > 0)))

    first, *rest = jax.tree.leaves(result := jax.jit(call)(leaves))
    # This marks the operation that made the value: the call.
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(result), [first, *rest])


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)
