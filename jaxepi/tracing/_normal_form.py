"""Rewriting a function so that each jump is one of a few operations, at the top level of its graph, and written once.

Those operations are comparisons, `abs`, `max`, `min`, `sign`, roundings and `searchsorted`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._jaxprs import (
    CALLS,
    CUSTOM_DERIVATIVES,
    Equation,
    Graph,
    contains,
    evaluate,
    needed_equations,
    traced_graph,
    unroll_scan,
)
from ._operations import COMPARISONS, KINKS, is_float, is_smooth, is_smooth_function, library_function
from ._traced import form_of

# A longer loop would take too long to compile if written out; and one with only kinks in it is worth less.
_LONGEST_UNROLLED = 128
_LONGEST_WITH_KINKS = 16
# Every two elements of a sorted array are compared.
_MOST_SORTED = 16
# These ask whether their argument is NaN, which would make a step function look as if it moved with time.
_TESTING_FOR_NAN = frozenset({"heaviside", "_interp"})


def normal_form(graph: Graph) -> Graph:
    """The same function with calls, branches and short loops written out, and no operation repeated."""
    avals = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in graph.inputs]
    return traced_graph(lambda *inputs: _Rewriter().evaluate(graph, inputs), *avals)[0]


class _Rewriter:
    def __init__(self) -> None:
        # Inputs are kept with their results, so that their ids stay theirs.
        self._done: dict[Any, tuple[list[Any], list[Any]]] = {}
        self._differences: dict[int, list[Any]] = {}

    def evaluate(self, graph: Graph, inputs: Any, *, has_no_nan: bool = False) -> list[Any]:
        detached = [equation.outputs[0] for equation in graph.equations if equation.name == "stop_gradient"]
        attached = {
            var for equation in needed_equations(graph.equations, graph.outputs, detached) for var in equation.outputs
        }

        def rule(equation: Equation, inputs: list[Any]) -> list[Any]:
            if has_no_nan and equation.name == "ne" and inputs[0] is inputs[1]:
                return [jnp.zeros(equation.outputs[0].aval.shape, bool)]
            if equation.name in ("reduce_max", "reduce_min") and equation.outputs[0] not in attached:
                # As in softmax, where the largest element is subtracted only to keep exp finite.
                return equation.apply(inputs)
            return self._once(equation, inputs, has_no_nan)

        return evaluate(graph, inputs, rule)

    def _once(self, equation: Equation, inputs: list[Any], has_no_nan: bool) -> list[Any]:
        if equation.name in COMPARISONS and id(inputs[0]) in self._differences and _is_zero(inputs[1]):
            # So that a - b > 0 and a > b are one switch.
            inputs = self._differences[id(inputs[0])]
        if equation.graphs:
            return self._rewritten(equation, inputs, has_no_nan)
        key = (equation.primitive, *map(_identity_of_param, equation.params.values()), *map(_identity, inputs))
        if key not in self._done:
            self._done[key] = (self._rewritten(equation, inputs, has_no_nan), inputs)
        results = self._done[key][0]
        if equation.name == "sub" and is_float(equation.outputs[0]):
            self._differences[id(results[0])] = inputs
        return results

    def _rewritten(self, equation: Equation, inputs: list[Any], has_no_nan: bool) -> list[Any]:
        function = library_function(equation)
        if simpler := _simpler(equation):
            return self.evaluate(traced_graph(simpler, *inputs)[0], inputs)
        if equation.name == "convert_element_type" and equation.outputs[0].aval.dtype == bool:
            return [jnp.not_equal(inputs[0], 0)]
        if function == "searchsorted" or is_smooth_function(equation):
            return equation.apply(inputs)
        # A library's rule for a function such as relu says no more than its pieces do. A user's rule must be kept.
        if equation.name in CALLS or (equation.name in CUSTOM_DERIVATIVES and function and not is_smooth(equation)):
            return self.evaluate(equation.graphs[0], inputs, has_no_nan=has_no_nan or function in _TESTING_FOR_NAN)
        if equation.name == "cond":
            branches = [self.evaluate(graph, inputs[1:]) for graph in equation.graphs]
            return [lax.select_n(inputs[0], *map(jnp.asarray, cases)) for cases in zip(*branches, strict=True)]
        if equation.name == "scan" and _is_worth_unrolling(equation):
            return unroll_scan(equation, inputs, self.evaluate, lambda array, i: jnp.asarray(array)[i], jnp.stack)
        return equation.apply(inputs)


def _is_worth_unrolling(scan: Equation) -> bool:
    may_jump = contains(scan, lambda inner: not (inner.graphs or inner.name in KINKS or is_smooth(inner)))
    return not is_smooth(scan) and 0 < scan.params["length"] <= (_LONGEST_UNROLLED if may_jump else _LONGEST_WITH_KINKS)


def _is_zero(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer) and np.ndim(value) == 0 and value == 0


def _identity(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer) or np.ndim(value):
        return id(value)
    number = np.asarray(value)
    return number.dtype, number.tobytes()


def _identity_of_param(value: Any) -> Any:
    return id(value) if callable(value) or isinstance(value, np.ndarray) else str(value)


def _simpler(equation: Equation) -> Callable[..., list[Array]] | None:
    """A function of the equation's inputs that gives its outputs by the few operations of the normal form."""
    if not any(map(is_float, equation.inputs)) or not equation.outputs[0].aval.size:
        return None
    name = library_function(equation)
    if name and name in _SIMPLER_FUNCTIONS and _is_exactly(equation, getattr(jnp, name)):
        return _SIMPLER_FUNCTIONS[name]
    params = equation.params
    if equation.name in _EXTREMES and equation.inputs[0].aval.size:
        return functools.partial(_extreme, equation)
    if equation.name == "sort" and params["num_keys"] == 1 and is_float(equation.inputs[0]):
        is_short = equation.inputs[0].aval.shape[params["dimension"]] <= _MOST_SORTED
        return functools.partial(_sorted, params["dimension"]) if is_short else None
    return _SIMPLER_PRIMITIVES.get(equation.name)


def _is_exactly(call: Equation, function: Callable[..., Any]) -> bool:
    """Whether a call does just what this function does. It may not if it was wrapped, or mapped by `vmap`."""
    (graph,) = call.graphs
    avals = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype, weak_type=var.aval.weak_type) for var in graph.inputs]
    try:
        (expected,) = traced_graph(function, *avals)[0].equations[-1].graphs
    except (TypeError, ValueError):
        return False
    return form_of(graph) == form_of(expected)


def _floor_divide(x: Array, y: Array) -> list[Array]:
    return [jnp.floor(x / y)]


def _remainder(x: Array, y: Array) -> list[Array]:
    return [x - y * jnp.floor(x / y)]


@jax.jit
def half_plane_angle(y: Array, x: Array) -> Array:
    """`arctan2` where `x` is not negative, or only just: there it is smooth."""
    return lax.atan2(y, x)


def _angle(y: Array, x: Array) -> list[Array]:
    y, x = jnp.broadcast_arrays(y, x)
    is_left = x < 0
    angle = half_plane_angle(jnp.where(is_left, -y, y), jnp.where(is_left, -x, x))
    return [angle + jnp.where(is_left, jnp.where(y < 0, -math.pi, math.pi), 0).astype(x.dtype)]


def _extreme(equation: Equation, x: Array) -> list[Array]:
    """The largest or least element, or its position, by a knockout between neighbours. The earlier wins a tie."""
    axes = equation.params["axes"]
    output = equation.outputs[0].aval
    x = jnp.moveaxis(x, axes, range(len(axes))).reshape(-1, *output.shape)
    wants_position = equation.name.startswith("arg")
    better, beats = (lax.max, lax.gt) if equation.name.endswith("max") else (lax.min, lax.lt)
    positions = lax.broadcasted_iota(output.dtype, x.shape, 0)
    while len(x) > 1:
        paired = len(x) // 2 * 2
        earlier, later = (lax.slice_in_dim(x, first, paired, 2) for first in (0, 1))
        if wants_position:
            winners = lax.select(beats(later, earlier), *(lax.slice_in_dim(positions, i, paired, 2) for i in (1, 0)))
            positions = jnp.concatenate([winners, positions[paired:]])
        x = jnp.concatenate([better(earlier, later), x[paired:]])
    return [positions[0] if wants_position else x[0]]


def _sorted(axis: int, keys: Array, *others: Array) -> list[Array]:
    """A stable sort, from each element's rank: the number of others that belong before it."""
    arrays = [jnp.moveaxis(x, axis, -1) for x in (keys, *others)]
    size = keys.shape[axis]
    if size == 1:
        return [keys, *others]
    earlier, later = np.triu_indices(size, 1)
    is_swapped = arrays[0][..., later] < arrays[0][..., earlier]
    last_of_pair = jnp.where(is_swapped, earlier, later)
    ranks = (last_of_pair[..., None] == np.arange(size)).sum(-2)
    goes_to = ranks[..., None] == np.arange(size)
    return [jnp.moveaxis(jnp.where(goes_to, x[..., None], 0).sum(-2).astype(x.dtype), -1, axis) for x in arrays]


_EXTREMES = frozenset({"argmax", "argmin", "reduce_max", "reduce_min"})
# JAX writes these with several jumps each, or with bits.
_SIMPLER_FUNCTIONS: dict[str, Callable[..., list[Array]]] = {
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "divmod": lambda x, y: _floor_divide(x, y) + _remainder(x, y),
    "signbit": lambda x: [x < 0],
}
_SIMPLER_PRIMITIVES: dict[str, Callable[..., list[Array]]] = {
    "atan2": _angle,
    "clamp": lambda low, x, high: [jnp.minimum(jnp.maximum(x, low), high)],
    "rem": lambda x, y: [x - y * (x / y).astype(int)],
}
