"""A user's function as a pytree, so that it can cross `jit` and custom derivatives."""

import collections
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics import strict_power, strict_sqrt
from ._jaxprs import (
    CUSTOM_DERIVATIVES,
    Equation,
    Graph,
    contains,
    evaluate,
    is_jaxpr,
    is_literal,
    needed_equations,
    traced_graph,
    variables_of,
)
from ._operations import is_float, is_smooth_function, library_function

_STAND_INS = {"pow": jax.jit(strict_power), "sqrt": jax.jit(strict_sqrt)}
# For each of the latest functions: the numbers in its first trace, and which of them have since been seen to change.
_NUMBERS_SEEN: collections.OrderedDict[Any, tuple[list[bytes], set[int]]] = collections.OrderedDict()
_FUNCTIONS_REMEMBERED = 256
# Derivative rules are compared up to this order.
_RULE_ORDERS = 3


class _Program:
    """A graph that equals any other trace of the same code with the same fixed numbers, so compilations are shared.

    Its inputs are the constants, then the function's own arguments.
    """

    def __init__(self, graph: Graph, output_tree: Any, key: object) -> None:
        self.graph = graph
        self.output_tree = output_tree
        self._key = key
        self._hash = hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self._key == other._key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function traced for fixed shapes. The arrays it closed over are its leaves, so they can be differentiated.

    Its powers and square roots are replaced by ones that are faster and have finite derivatives at zero.
    """

    constants: list[Any]
    _program: _Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        graph = self._program.graph
        leaves = [*self.constants, *jax.tree.leaves(args)]
        inputs = [jnp.asarray(leaf, var.aval.dtype) for leaf, var in zip(leaves, graph.inputs, strict=True)]
        return jax.tree.unflatten(self._program.output_tree, evaluate(graph, inputs, _with_safe_powers))

    def reads(self, position: int) -> bool:
        """Whether the function uses the leaf of its arguments at this position."""
        graph = self._program.graph
        inputs = (atom for equation in needed_equations(graph.equations, graph.outputs) for atom in equation.inputs)
        return graph.inputs[len(self.constants) + position] in variables_of([*graph.outputs, *inputs])


def trace(function: Callable[..., Any], *args: Any, source: object, numbers_vary: bool = False) -> tuple[Traced, Any]:
    """Trace `function`, which wraps the user's `source`. Returns it with the shapes of its output.

    A number in the function is compiled in, which is fastest, until another trace of the same code has a different
    one. From then on it is a leaf, so that functions made in a loop share one compilation. If `numbers_vary` is
    expected, all floats are leaves from the start.
    """
    graph, shapes = traced_graph(function, *args)
    if any(inner.constants for equation in graph.equations for inner in equation.graphs if equation.name == "jit"):
        graph, _ = traced_graph(lambda *leaves: evaluate(graph, leaves, _with_constants_exposed), *_avals(graph))
    numbers = [atom for atom in _atoms(graph) if _is_number(atom)]
    values = [np.asarray(number.val).tobytes() for number in numbers]
    form = (getattr(source, "__code__", type(source)), jax.tree.structure(shapes), form_of(graph, with_numbers=False))
    varying = _varying(form, values)
    varying |= {index for index, number in enumerate(numbers) if numbers_vary and is_float(number)}
    varying |= {index for index, number in enumerate(numbers) if number.aval.shape}

    graph, constants = _with_constants_as_inputs(graph, varying)
    fixed = tuple(None if index in varying else value for index, value in enumerate(values))
    return Traced(constants, _Program(graph, jax.tree.structure(shapes), (form, fixed))), shapes


def _avals(graph: Graph) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in graph.inputs]


def _atoms(graph: Graph) -> Iterator[Any]:
    for equation in graph.equations:
        yield from equation.inputs
    yield from graph.outputs


def _is_number(atom: Any) -> bool:
    if not is_literal(atom) or is_float(atom):
        return is_literal(atom)
    # Leaves may travel as floats, so an integer must be one that they hold exactly.
    return jnp.issubdtype(atom.aval.dtype, jnp.signedinteger) and bool(np.all(np.abs(atom.val) < 2**24))


def _varying(form: Any, values: list[bytes]) -> set[int]:
    first, varying = _NUMBERS_SEEN.pop(form, (values, set()))
    varying |= {index for index, value in enumerate(values) if value != first[index]}
    _NUMBERS_SEEN[form] = (first, varying)
    if len(_NUMBERS_SEEN) > _FUNCTIONS_REMEMBERED:
        _NUMBERS_SEEN.popitem(last=False)
    return set(varying)


@dataclasses.dataclass(eq=False)
class _Variable:
    """Stands where a literal stood."""

    aval: Any


def _with_constants_as_inputs(graph: Graph, varying: set[int]) -> tuple[Graph, list[Any]]:
    """The graph with its constants and its `varying` numbers as its first inputs, and copies of their values."""
    values = dict(graph.constants)
    count = -1

    def replaced(atom: Any) -> Any:
        nonlocal count
        count += _is_number(atom)
        if not _is_number(atom) or count not in varying:
            return atom
        variable = _Variable(atom.aval)
        values[variable] = atom.val
        return variable

    equations = tuple(equation._replace(inputs=tuple(map(replaced, equation.inputs))) for equation in graph.equations)
    outputs = tuple(map(replaced, graph.outputs))
    constants = [
        value if isinstance(value, jax.core.Tracer) else np.array(value, var.aval.dtype)
        for var, value in values.items()
    ]
    return Graph((*values, *graph.inputs), outputs, equations, {}), constants


def form_of(graph: Graph, *, with_numbers: bool = True, rule_orders: int = _RULE_ORDERS) -> tuple[Any, ...]:
    """A hashable description that is equal for graphs that compute the same thing, with the same derivatives."""
    outputs = (var for equation in graph.equations for var in equation.outputs)
    positions = {var: position for position, var in enumerate([*graph.constants, *graph.inputs, *outputs])}

    def of_atom(atom: Any) -> Any:
        if not is_literal(atom):
            return positions[atom]
        is_fixed = with_numbers or not _is_number(atom)
        return atom.aval.shape, atom.aval.dtype, np.asarray(atom.val).tobytes() if is_fixed else None

    def of_equation(equation: Equation) -> Any:
        params = tuple(_form_of_param(name, value) for name, value in equation.params.items())
        inner = tuple(form_of(graph, rule_orders=rule_orders) for graph in equation.graphs)
        has_own_rule = equation.name in CUSTOM_DERIVATIVES and not library_function(equation)
        rule = _form_of_rule(equation, rule_orders - 1) if has_own_rule and rule_orders else None
        return equation.name, params, inner, rule, tuple(map(of_atom, equation.inputs))

    constants = tuple(np.asarray(value).tobytes() for value in graph.constants.values()) if with_numbers else ()
    types = tuple((var.aval.shape, var.aval.dtype) for var in (*graph.constants, *graph.inputs))
    return types, constants, tuple(map(of_equation, graph.equations)), tuple(map(of_atom, graph.outputs))


def _form_of_rule(equation: Equation, rule_orders: int) -> object:
    """That of a user's derivative rule, found by tracing it. One that cannot be read equals no other."""
    # What the function closed over comes first, and has no derivative.
    moving = [i for i, atom in enumerate(equation.inputs) if is_float(atom) and i >= equation.params["num_consts"]]

    def derivative(*inputs: jax.Array) -> Any:
        def of_floats(*floats: jax.Array) -> list[jax.Array]:
            replaced = dict(zip(moving, floats, strict=True))
            outputs = equation.apply([replaced.get(position, value) for position, value in enumerate(inputs)])
            return [value for value, atom in zip(outputs, equation.outputs, strict=True) if is_float(atom)]

        # Any tangents will do that differ from the inputs.
        floats = [inputs[position] for position in moving]
        if equation.name == "custom_jvp_call":
            return jax.jvp(of_floats, floats, [jnp.sin(x) for x in floats])
        outputs, transposed = jax.vjp(of_floats, *floats)
        return transposed([jnp.sin(x) for x in outputs])

    try:
        shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.inputs]
        return form_of(traced_graph(derivative, *shapes)[0], rule_orders=rule_orders)
    except Exception:  # The rule is the user's code, and the model may never be differentiated.
        return object()


def _form_of_param(name: str, value: Any) -> Any:
    if name == "callback":
        return value
    if is_jaxpr(value) or name == "branches":
        return None
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    # A derivative's rule is wrapped anew in each trace. What it does is told by `_form_of_rule`.
    is_wrapped = hasattr(value, "call_wrapped")
    return value.debug_info.func_src_info if is_wrapped else str(value)


def _with_constants_exposed(equation: Equation, inputs: list[Any]) -> list[Any]:
    """Inline each `jit` that closes over arrays, so that they too are copied."""
    if equation.name == "jit" and equation.graphs[0].constants:
        return evaluate(equation.graphs[0], inputs, _with_constants_exposed)
    return equation.apply(inputs)


def _has_stand_in(equation: Equation) -> bool:
    return equation.name in _STAND_INS and jnp.issubdtype(equation.outputs[0].aval.dtype, jnp.floating)


def _with_safe_powers(equation: Equation, inputs: list[Any]) -> list[Any]:
    if _has_stand_in(equation):
        arrays = (jnp.asarray(x, atom.aval.dtype) for x, atom in zip(inputs, equation.inputs, strict=True))
        return [_STAND_INS[equation.name](*arrays)]
    is_ours = is_smooth_function(equation)
    if equation.name == "jit" and not is_ours and contains(equation, _has_stand_in):
        return evaluate(equation.graphs[0], inputs, _with_safe_powers)
    return equation.apply(inputs)
