"""How much of a computed number may be rounding: a first-order running error analysis.

Beside each value goes its size: the sum of the absolute values of the terms behind it, each weighted by its influence.
A relative error of `e` in every input, constant and operation moves the value by at most about `e * size`. So
`b - d * S` has a size of about `3 b` at `S = b / d`, however near to zero it comes out.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...tracing import Equation
from ._interpreter import is_float, propagate

# Each output element is one input element, or a sum of them.
_GATHERING = frozenset(
    {"broadcast_in_dim", "concatenate", "copy", "cumsum", "dynamic_slice", "dynamic_update_slice", "gather", "pad"}
    | {"reduce_sum", "reshape", "rev", "select_n", "slice", "split", "squeeze", "stack", "transpose", "unstack"}
)


def with_size(function: Callable[[Array], Array], y: Array, y_size: Array) -> tuple[Array, Array]:
    """`function(y)` and its size, given that of `y`."""
    return propagate(function, y, y_size, _sizes, _own_size)


def _own_size(value: Any) -> Any:
    if not is_float(value):
        return None
    return jnp.abs(value) if isinstance(value, jax.core.Tracer) else np.abs(np.asarray(value))


def _sizes(operation: Equation, values: list[Any], sizes: list[Any], outputs: list[Any]) -> list[Any]:
    name = operation.name
    if not any(map(is_float, outputs)) or all(size is None for size in sizes):
        return [_own_size(output) for output in outputs]
    if name in ("add", "add_any", "sub"):
        return [sizes[0] + sizes[1]]
    if name in ("neg", "abs", "stop_gradient"):
        return sizes
    if name in _GATHERING:
        return operation.apply([value if size is None else size for value, size in zip(values, sizes, strict=True)])
    if name in ("mul", "dot_general") and all(size is not None for size in sizes):
        (left,) = operation.apply([sizes[0], jnp.abs(values[1])])
        (right,) = operation.apply([jnp.abs(values[0]), sizes[1]])
        return [left + right + _underflow(left)]
    if name == "div":
        return [(sizes[0] + jnp.abs(outputs[0]) * sizes[1]) / jnp.abs(values[1]) + _underflow(outputs[0])]
    return _by_derivative(operation, values, sizes, outputs)


def _underflow(value: Array) -> float:
    """The size of a result that may have been flushed to zero."""
    info = np.finfo(value.dtype)
    return float(info.tiny) / float(info.eps)


def _by_derivative(operation: Equation, values: list[Any], sizes: list[Any], outputs: list[Any]) -> list[Any]:
    """For any other operation: its own rounding, and its response to errors of the given sizes."""
    inexact = {i: jnp.asarray(values[i]) for i, size in enumerate(sizes) if size is not None}
    # Inside a loop or a linear solve equal errors could cancel exactly; with uneven weights they do not.
    rng = np.random.default_rng(0)
    errors = {i: jnp.asarray(sizes[i] * rng.uniform(1, 2, x.shape), x.dtype) for i, x in inexact.items()}

    def of_inexact(inputs: dict[int, Array]) -> list[Any]:
        return operation.apply([inputs.get(i, value) for i, value in enumerate(values)])

    _, changes = jax.jvp(of_inexact, (inexact,), (errors,))
    return [
        jnp.abs(output) + jnp.abs(change) + _underflow(output) if is_float(output) else None
        for output, change in zip(outputs, changes, strict=True)
    ]
