"""Reading and re-running jaxprs: the one place that knows their layout, which changes between versions of JAX.

A pass over a function is a `rule` given to `evaluate`. It runs under JAX's own tracing, so no jaxpr is built by hand.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
from jax.extend import core

# The primitives that just call a jaxpr on their inputs.
CALLS = frozenset({"jit", "closed_call", "remat2"})
CUSTOM_DERIVATIVES = frozenset({"custom_jvp_call", "custom_vjp_call"})

# A variable of a jaxpr, or a literal. Either has an `aval`.
Atom: TypeAlias = Any


class Equation(NamedTuple):
    """One operation. Inputs and outputs are variables, each with an `aval`; an input may also be a literal."""

    primitive: Any
    params: dict[str, Any]
    inputs: tuple[Atom, ...]
    outputs: tuple[Atom, ...]

    @property
    def name(self) -> str:
        return self.primitive.name

    @property
    def graphs(self) -> list["Graph"]:
        """The functions inside a call, a loop or a branch."""
        values = [item for value in self.params.values() for item in (value if type(value) is tuple else (value,))]
        return [graph_of(value) for value in values if is_jaxpr(value)]

    def apply(self, inputs: Sequence[Any], **changed_params: Any) -> list[Any]:
        results = self.primitive.bind(*inputs, **self.primitive.get_bind_params(self.params | changed_params))
        return list(results) if self.primitive.multiple_results else [results]


class Graph(NamedTuple):
    """A traced function. `constants` holds the value of each variable that it closed over."""

    inputs: tuple[Atom, ...]
    outputs: tuple[Atom, ...]
    equations: tuple[Equation, ...]
    constants: dict[Any, Any]


# Computes an equation's outputs from its inputs.
Rule = Callable[[Equation, list[Any]], list[Any]]


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def is_literal(atom: Atom) -> bool:
    return isinstance(atom, core.Literal)


def graph_of(jaxpr: Any) -> Graph:
    equations = tuple(Equation(e.primitive, e.params, tuple(e.invars), tuple(e.outvars)) for e in jaxpr.eqns)
    constants = dict(zip(jaxpr.constvars, getattr(jaxpr, "consts", ()), strict=True))
    return Graph(tuple(jaxpr.invars), tuple(jaxpr.outvars), equations, constants)


def traced_graph(function: Callable[..., Any], *args: Any) -> tuple[Graph, Any]:
    """The graph of `function`, without what its outputs do not need, and the shapes of those outputs."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    graph = graph_of(jaxpr)
    if not jaxpr.effects:
        graph = graph._replace(equations=needed_equations(graph.equations, graph.outputs))
    return graph, shapes


def read(values: dict[Any, Any], atom: Atom) -> Any:
    return atom.val if is_literal(atom) else values[atom]


def run_equations(equations: Iterable[Equation], values: dict[Any, Any], rule: Rule = Equation.apply) -> None:
    """Add each equation's outputs to `values`."""
    for equation in equations:
        results = rule(equation, [read(values, atom) for atom in equation.inputs])
        values.update(zip(equation.outputs, results, strict=True))


def evaluate(graph: Graph, inputs: Sequence[Any], rule: Rule = Equation.apply) -> list[Any]:
    values = graph.constants | dict(zip(graph.inputs, inputs, strict=True))
    run_equations(graph.equations, values, rule)
    return [read(values, atom) for atom in graph.outputs]


def variables_of(atoms: Iterable[Any]) -> set[Any]:
    return {atom for atom in atoms if not is_literal(atom)}


def needed_equations(
    equations: Sequence[Equation], wanted: Iterable[Any], known: Collection[Any] = ()
) -> tuple[Equation, ...]:
    """The equations that lead to the `wanted` variables from those already `known`, in their order."""
    needed = variables_of(wanted)
    kept = []
    for equation in reversed(equations):
        if any(output in needed and output not in known for output in equation.outputs):
            needed |= variables_of(equation.inputs)
            kept.append(equation)
    return tuple(reversed(kept))


def all_equations(graph: Graph) -> Iterator[Equation]:
    """Every equation, with those inside calls, loops and branches."""
    for equation in graph.equations:
        yield equation
        for inner in equation.graphs:
            yield from all_equations(inner)


def contains(equation: Equation, test: Callable[[Equation], bool]) -> bool:
    """Whether any equation inside this one passes the `test`."""
    return any(test(inner) for graph in equation.graphs for inner in all_equations(graph))


def scan_parts(equation: Equation, inputs: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """A scan's inputs as its constants, its carry and the arrays that it runs over."""
    if "num_consts" in equation.params:
        constants = equation.params["num_consts"]
        carried = equation.params["num_carry"]
    else:
        constants, carried, _ = map(len, equation.params["ft_in"].unpack())
    return list(inputs[:constants]), list(inputs[constants : constants + carried]), list(inputs[constants + carried :])


def unroll_scan(
    equation: Equation,
    inputs: Sequence[Any],
    run: Callable[[Graph, list[Any]], list[Any]],
    take: Callable[[Any, int], Any],
    stack: Callable[[list[Any]], Any],
) -> list[Any]:
    """A scan's outputs, by calling `run` on its body once for each iteration."""
    (body,) = equation.graphs
    constants, carry, arrays = scan_parts(equation, inputs)
    order = slice(None, None, -1 if equation.params["reverse"] else 1)
    rows = []
    for index in range(equation.params["length"])[order]:
        results = run(body, [*constants, *carry, *(take(array, index) for array in arrays)])
        carry = results[: len(carry)]
        rows.append(results[len(carry) :])
    return [*carry, *(stack(list(column)) for column in zip(*rows[order], strict=True))]
