"""Run a JAX function while carrying a second quantity, its shadow, beside every intermediate value."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

Operation = Callable[..., list[Any]]
# (the equation, its operation, its inputs, their shadows, its outputs) -> the shadows of its outputs
Rule = Callable[[Any, Operation, list[Any], list[Any], list[Any]], list[Any]]

_CALLS = ("jit", "closed_call")


def shadowed(
    function: Callable[[Any], Any], value: Any, shadow: Any, rule: Rule, of_constant: Callable[[Any], Any]
) -> tuple[Any, Any]:
    """The one array that `function(value)` returns, and its shadow."""
    ((result, result_shadow),) = _walk(jax.make_jaxpr(function)(value), [(value, shadow)], rule, of_constant)
    return result, result_shadow


def is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _walk(closed: Any, inputs: Sequence[Any], rule: Rule, of_constant: Callable[[Any], Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    known = {var: (value, of_constant(value)) for var, value in zip(jaxpr.constvars, closed.consts, strict=True)}
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(var: Any) -> tuple[Any, Any]:
        return (var.val, of_constant(var.val)) if isinstance(var, core.Literal) else known[var]

    for equation in _needed(jaxpr):
        pairs = [read(var) for var in equation.invars]
        if equation.primitive.name in _CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            results = _walk(inner, pairs, rule, of_constant)
        else:
            operation, values = _operation(equation), [value for value, _ in pairs]
            outputs = operation(*values)
            shadows = rule(equation, operation, values, [shadow for _, shadow in pairs], outputs)
            results = list(zip(outputs, shadows, strict=True))
        known.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _needed(jaxpr: Any) -> list[Any]:
    """The equations that the output depends on."""
    live, equations = {id(var) for var in jaxpr.outvars}, []
    for equation in reversed(jaxpr.eqns):
        if any(id(var) in live for var in equation.outvars):
            equations.append(equation)
            live.update(map(id, equation.invars))
    return equations[::-1]


def _operation(equation: Any) -> Operation:
    primitive = equation.primitive

    def apply(*values: Any) -> list[Any]:
        outputs = primitive.bind(*values, **primitive.get_bind_params(equation.params))
        return list(outputs) if primitive.multiple_results else [outputs]

    return apply
