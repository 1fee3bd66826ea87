"""Run a JAX function while carrying an annotation, such as an error bound, beside every intermediate value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from ...tracing import CALLS, Equation, evaluate, traced_graph

# From an operation, its inputs, their annotations and its outputs, to the annotations of its outputs.
AnnotationRule = Callable[[Equation, list[Any], list[Any], list[Any]], list[Any]]


class _Annotated(NamedTuple):
    value: Any
    annotation: Any


def propagate(
    function: Callable[[Any], Any], value: Any, annotation: Any, rule: AnnotationRule, of_constant: Callable[[Any], Any]
) -> tuple[Any, Any]:
    """The one array that `function(value)` returns, and its annotation."""

    def annotated(given: Any) -> _Annotated:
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


def is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)
