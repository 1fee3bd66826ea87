"""Rewriting a model so that each jump is one of a few operations, at the top level of its graph, and written once."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....tracing import CALLS, CUSTOM_DERIVATIVES, Equation, Graph, contains, evaluate, traced_graph, unroll_scan

COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})
KINKS = frozenset({"abs", "max", "min"})
ROUNDINGS = frozenset({"floor", "ceil", "round"})
_OTHER_JUMPS = frozenset({"sign", "rem", "argmax", "argmin", "top_k", "bitcast_convert_type"})
# Our own stand-ins compare and round inside, but are smooth.
SMOOTH_FUNCTIONS = frozenset({"strict_power", "strict_sqrt"})
# JAX's and our functions with their own derivative rules are smooth, but for these.
_PIECEWISE_IN_LIBRARIES = ("relu ", "relu6 ")
_LIBRARIES = (os.path.dirname(jax.__file__), __file__[: __file__.rindex("solve")])
# A longer loop would take too long to compile if written out.
_LONGEST_UNROLLED = 128


def is_float(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def truncates(equation: Equation) -> bool:
    """Whether this converts a float to an integer."""
    is_conversion = equation.name == "convert_element_type"
    return is_conversion and is_float(equation.inputs[0]) and not is_float(equation.outputs[0])


def may_jump(equation: Equation) -> bool:
    """Whether this operation, or one inside it, can jump as its floating-point inputs move."""
    if _is_known_smooth(equation):
        return False
    if equation.name in COMPARISONS | ROUNDINGS | _OTHER_JUMPS:
        return is_float(equation.inputs[0])
    if truncates(equation) or equation.function_name == "searchsorted":
        return True
    return any(may_jump(inner) for graph in equation.graphs for inner in graph.equations)


def _may_switch(equation: Equation) -> bool:
    def bends(inner: Equation) -> bool:
        return inner.name in KINKS | {"clamp"} and is_float(inner.outputs[0])

    return not _is_known_smooth(equation) and (may_jump(equation) or bends(equation) or contains(equation, bends))


def _is_known_smooth(equation: Equation) -> bool:
    if equation.name not in CUSTOM_DERIVATIVES:
        return equation.function_name in SMOOTH_FUNCTIONS
    source = source_of(equation)
    return any(folder in source for folder in _LIBRARIES) and not source.startswith(_PIECEWISE_IN_LIBRARIES)


def source_of(equation: Equation) -> str:
    """The name and place of a function that has its own derivative rule."""
    return equation.params["call_jaxpr"].debug_info.func_src_info


def normal_form(graph: Graph) -> Graph:
    """The same function with calls, branches and short loops written out, and no operation repeated."""
    if not any(map(_may_switch, graph.equations)):
        return graph
    avals = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in graph.inputs]
    return traced_graph(lambda *inputs: evaluate(graph, inputs, _Rewriter()), *avals)[0]


def _floor_divide(x: Array, y: Array) -> list[Array]:
    return [jnp.floor(x / y)]


def _remainder(x: Array, y: Array) -> list[Array]:
    return [x - y * jnp.floor(x / y)]


# JAX writes these with several jumps each, or with bits.
_SIMPLER: dict[str | None, Callable[..., list[Array]]] = {
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "divmod": lambda x, y: _floor_divide(x, y) + _remainder(x, y),
    "signbit": lambda x: [x < 0],
    "rem": lambda x, y: [x - y * (x / y).astype(int)],
    "clamp": lambda low, x, high: [jnp.minimum(jnp.maximum(x, low), high)],
}
# These ask whether their argument is NaN, which would make a step function look as if it moved with time.
_TESTING_FOR_NAN = frozenset({"heaviside", "_interp"})


class _Rewriter:
    """The rule that makes the normal form."""

    def __init__(self) -> None:
        # The inputs are kept so that their ids stay theirs.
        self._done: dict[Any, tuple[list[Any], list[Any]]] = {}

    def __call__(self, equation: Equation, inputs: list[Any], *, has_no_nan: bool = False) -> list[Any]:
        if has_no_nan and equation.name == "ne" and inputs[0] is inputs[1]:
            return [jnp.zeros(equation.outputs[0].aval.shape, bool)]
        params = tuple(id(value) if hasattr(value, "eqns") else str(value) for value in equation.params.values())
        key = (equation.primitive, params, *map(_identity, inputs))
        if key not in self._done or equation.graphs:
            self._done[key] = (self._rewrite(equation, inputs, has_no_nan), inputs)
        return self._done[key][0]

    def _rewrite(self, equation: Equation, inputs: list[Any], has_no_nan: bool) -> list[Any]:
        simpler = _SIMPLER.get(equation.function_name or equation.name)
        if simpler and any(map(is_float, equation.inputs)):
            return evaluate(traced_graph(simpler, *inputs)[0], inputs, self)
        if equation.name == "convert_element_type" and equation.outputs[0].aval.dtype == bool:
            return [jnp.not_equal(inputs[0], 0)]
        if equation.function_name == "searchsorted" or _is_known_smooth(equation):
            return equation.apply(inputs)
        if equation.name in CALLS or _is_piecewise_in_a_library(equation):
            has_no_nan |= equation.function_name in _TESTING_FOR_NAN
            return evaluate(equation.graphs[0], inputs, functools.partial(self, has_no_nan=has_no_nan))
        if equation.name == "cond":
            branches = [evaluate(graph, inputs[1:], self) for graph in equation.graphs]
            return [lax.select_n(inputs[0], *map(jnp.asarray, cases)) for cases in zip(*branches, strict=True)]
        if equation.name == "scan" and 0 < equation.params["length"] <= _LONGEST_UNROLLED and may_jump(equation):
            return unroll_scan(equation, inputs, self, lambda array, index: jnp.asarray(array)[index], jnp.stack)
        return equation.apply(inputs)


def _is_piecewise_in_a_library(equation: Equation) -> bool:
    return equation.name in CUSTOM_DERIVATIVES and source_of(equation).startswith(_PIECEWISE_IN_LIBRARIES)


def _identity(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer) or np.ndim(value):
        return id(value)
    number = np.asarray(value)
    return number.dtype, number.tobytes()
