"""Running a function with an annotation beside every intermediate value: its size, or its margins.

A value's size is the sum of the absolute values of the terms behind it, each weighted by its influence.
A relative error of `e` in every input, constant and operation moves the value by at most about `e * size`. So
`b - d * S` has a size of about `3 b` at `S = b / d`, however near to zero it comes out: a running error analysis.

`where` returns only true or false, but it is made of comparisons, and each has a margin that can be differentiated:
`a <= b` has the margin `b - a`. Margins let the search reach a thin set, and tell it where the boundary is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics import AnyArray
from ...tracing import CALLS, Equation, evaluate, traced_graph

# From an operation, its inputs, their annotations and its outputs, to the annotations of its outputs.
AnnotationRule = Callable[[Equation, list[Any], list[Any], list[Any]], list[Any]]
# Each output element is one input element, or a sum of them.
_GATHERING = frozenset(
    {"broadcast_in_dim", "concatenate", "copy", "cumsum", "dynamic_slice", "dynamic_update_slice", "gather", "pad"}
    | {"reduce_sum", "reshape", "rev", "select_n", "slice", "split", "squeeze", "stack", "transpose", "unstack"}
)
# The signs that turn the difference between the two sides into margins.
_COMPARISONS = {"ge": (1,), "gt": (1,), "le": (-1,), "lt": (-1,), "eq": (1, -1)}
_RESHAPING = frozenset({"broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "squeeze", "stack", "transpose"})


class _Annotated(NamedTuple):
    value: AnyArray
    annotation: AnyArray | None


def _propagate(
    function: Callable[[Any], Any],
    value: AnyArray,
    annotation: AnyArray | None,
    rule: AnnotationRule,
    of_constant: Callable[[Any], Any],
) -> tuple[Any, Any]:
    """The one array that `function(value)` returns, and its annotation."""

    def annotated(given: AnyArray | _Annotated) -> _Annotated:
        return given if isinstance(given, _Annotated) else _Annotated(given, of_constant(given))

    def apply(operation: Equation, inputs: list[Any]) -> list[Any]:
        if operation.name in CALLS:
            return evaluate(operation.graphs[0], inputs, apply)
        arguments = [annotated(given) for given in inputs]
        values = [argument.value for argument in arguments]
        outputs = operation.apply(values)
        annotations = rule(operation, values, [argument.annotation for argument in arguments], outputs)
        return [_Annotated(*pair) for pair in zip(outputs, annotations, strict=True)]

    graph, _ = traced_graph(function, value)
    (result,) = evaluate(graph, [_Annotated(value, annotation)], apply)
    return annotated(result)


def _is_float(value: AnyArray) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def with_size(function: Callable[[Array], Array], y: Array, y_size: Array) -> tuple[Array, Array]:
    """`function(y)` and its size, given that of `y`."""
    return _propagate(function, y, y_size, _sizes, _own_size)


def _own_size(value: AnyArray) -> Any:
    if not _is_float(value):
        return None
    return jnp.abs(value) if isinstance(value, jax.core.Tracer) else np.abs(np.asarray(value))


def _sizes(operation: Equation, values: list[Any], sizes: list[Any], outputs: list[Any]) -> list[Any]:
    name = operation.name
    if not any(map(_is_float, outputs)) or all(size is None for size in sizes):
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
        jnp.abs(output) + jnp.abs(change) + _underflow(output) if _is_float(output) else None
        for output, change in zip(outputs, changes, strict=True)
    ]


def margins_of(condition: Callable[[Array], Array], y: Array) -> Array:
    """Numbers that are all non-negative where `condition(y)` holds. They are infinite for a part with no margin."""
    return jnp.ravel(_propagate(condition, y, None, _margins, _no_margin)[1])


def _no_margin(value: AnyArray) -> Array | None:
    """A boolean's margins lie along one more axis, last: it is true when all of them are non-negative."""
    return jnp.where(value, jnp.inf, -jnp.inf)[..., None] if jnp.result_type(value) == jnp.bool_ else None


def _margins(operation: Equation, values: list[Any], margins: list[Any], outputs: list[Any]) -> list[Any]:
    name = operation.name
    shape = jnp.shape(outputs[0])
    if name in _COMPARISONS and _is_float(values[0]):
        gap = jnp.asarray(values[0] - values[1])
        return [jnp.stack([sign * gap for sign in _COMPARISONS[name]], axis=-1)]
    if not margins or any(margin is None for margin in margins) or jnp.result_type(outputs[0]) != jnp.bool_:
        return [_no_margin(output) for output in outputs]
    if name == "and":
        return [jnp.concatenate([jnp.broadcast_to(m, shape + m.shape[-1:]) for m in margins], axis=-1)]
    if name == "reduce_and":
        axes = operation.params["axes"]
        return [jnp.moveaxis(margins[0], axes, range(-len(axes), 0)).reshape((*shape, -1))]
    if name in _RESHAPING and len({margin.shape[-1] for margin in margins}) == 1:
        columns = [operation.apply([m[..., i] for m in margins])[0] for i in range(margins[0].shape[-1])]
        return [jnp.stack(columns, axis=-1)]
    if name in ("convert_element_type", "copy"):
        return margins
    # The rest need one margin for each boolean: the least of its own.
    least = [margin.min(axis=-1) for margin in margins]
    if name in _RESHAPING:
        return [operation.apply(least)[0][..., None]]
    if name == "not":
        return [-least[0][..., None]]
    if name == "or":
        return [jnp.maximum(*least)[..., None]]
    if name == "reduce_or":
        return [least[0].max(axis=operation.params["axes"])[..., None]]
    return [_no_margin(output) for output in outputs]
