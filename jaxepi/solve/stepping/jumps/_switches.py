"""The three kinds of switch, and finding them in a graph."""

import abc
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....tracing import (
    COMPARISONS,
    KINKS,
    ROUNDINGS,
    Equation,
    Graph,
    called_function,
    is_float,
    is_literal,
    is_smooth,
    library_function,
    tests_for_nan,
    truncates,
)
from ._dependence import Dependence, InTime, after, joined

# The normal form leaves these only where they do no more than guard against overflow.
_HARMLESS = ("reduce_max", "reduce_min")


class Switch(abc.ABC):
    """Each element of its argument has a mode: a whole number, held as a float, that rises with the argument.

    Methods take the values of its `operands`. `dependence` is that of the argument.
    """

    def __init__(self, operands: Sequence[Any], shape: tuple[int, ...], dependence: Dependence) -> None:
        self.operands = tuple(operands)
        self.shape = shape
        self.size = math.prod(shape)
        self.dependence = dependence
        self.equations: list[Equation] = []

    @property
    def jumps(self) -> bool:
        """Whether the two sides of an end can give different values, and not just different slopes."""
        return any(equation.name not in KINKS | {"eq", "ne"} for equation in self.equations)

    def argument(self, operands: Sequence[Any]) -> Array:
        return operands[0]

    @abc.abstractmethod
    def natural_mode(self, operands: Sequence[Any]) -> Array:
        """The mode that the operation itself would choose."""

    @abc.abstractmethod
    def ends(self, mode: Array, operands: Sequence[Any]) -> tuple[Array, Array]:
        """The least and the greatest argument in this mode."""

    def held_output(self, equation: Equation, mode: Array) -> Array:
        """What one of its equations gives in this mode."""
        return mode.astype(equation.outputs[0].aval.dtype)


class Comparison(Switch):
    """The sign of `left - right`, shared by all that compare those two. Mode 0 is for as long as they stay equal."""

    def argument(self, operands: Sequence[Any]) -> Array:
        return jnp.broadcast_to(operands[0] - operands[1] if len(operands) == 2 else operands[0], self.shape)

    def natural_mode(self, operands: Sequence[Any]) -> Array:
        argument = self.argument(operands)
        return jnp.where(argument > 0, 1.0, jnp.where(argument < 0, -1.0, 0.0))

    def ends(self, mode: Array, operands: Sequence[Any]) -> tuple[Array, Array]:
        return jnp.where(mode < 0, -jnp.inf, 0.0), jnp.where(mode > 0, jnp.inf, 0.0)

    def held_output(self, equation: Equation, mode: Array) -> Array:
        sign = self.sign_in(equation, mode)
        if equation.name == "sign":
            return super().held_output(equation, sign)
        return getattr(lax, equation.name)(sign, jnp.zeros_like(sign))

    def sign_in(self, equation: Equation, mode: Array) -> Array:
        """The sign of the equation's first input less its second."""
        return mode if _key(equation.inputs[0]) == _key(self.operands[0]) else -mode


class Staircase(Switch):
    """A rounding to whole numbers."""

    def natural_mode(self, operands: Sequence[Any]) -> Array:
        return self.equations[0].apply(operands)[0].astype(float)

    def ends(self, mode: Array, operands: Sequence[Any]) -> tuple[Array, Array]:
        name = self.equations[0].name
        if name in ROUNDINGS:
            low = mode - {"floor": 0.0, "round": 0.5, "ceil": 1.0}[name]
            return low, low + 1
        # Truncation rounds towards zero, so that step is twice as wide.
        return jnp.where(mode > 0, mode, mode - 1), jnp.where(mode < 0, mode, mode + 1)


class Lookup(Switch):
    """A `searchsorted`: its operands are the argument and the table. Only two entries are looked at in a step."""

    def natural_mode(self, operands: Sequence[Any]) -> Array:
        return self.equations[0].apply(operands[::-1])[0].astype(float)

    def ends(self, mode: Array, operands: Sequence[Any]) -> tuple[Array, Array]:
        table = jnp.asarray(operands[1], float)

        def entry(position: Array) -> Array:
            index = jnp.clip(position, 0, len(table) - 1).astype(jnp.int32)
            return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

        return jnp.where(mode > 0, entry(mode - 1), -jnp.inf), jnp.where(mode < len(table), entry(mode), jnp.inf)


class Findings(NamedTuple):
    """The switches, each after those that it depends on. `unlocated` describes whatever else may jump."""

    switches: list[Switch]
    dependences: dict[Any, Dependence]
    unlocated: list[str]


def find_switches(graph: Graph, states: int, *, with_kinks_on_states: bool) -> Findings:
    """For a graph in normal form whose inputs are `t`, then this many states, then constants."""
    time, *rest = graph.inputs
    dependences = {time: Dependence(InTime.AFFINE)} | dict.fromkeys(rest[:states], Dependence(on_state=True))
    found: dict[Any, Switch] = {}
    unlocated = []
    for equation in graph.equations:
        inputs = [Dependence() if is_literal(x) else dependences.get(x, Dependence()) for x in equation.inputs]
        result = after(equation, inputs)
        is_ignored = equation.name in KINKS and result.on_state and not with_kinks_on_states
        keyed = _switch_of(equation, inputs) if result.moves and not is_ignored else None
        if keyed:
            switch = found.setdefault(*keyed)
            switch.equations.append(equation)
            switches = result.switches | {list(found).index(keyed[0])}
            result = result._replace(switches=switches) if equation.name in KINKS else Dependence(switches=switches)
        elif result.moves and not is_ignored and not is_smooth(equation) and equation.name not in _HARMLESS:
            unlocated.append(description(equation))
        dependences |= dict.fromkeys(equation.outputs, result)
    return Findings(list(found.values()), dependences, unlocated)


def _switch_of(equation: Equation, inputs: Sequence[Dependence]) -> tuple[Any, Switch] | None:
    """A switch for this equation, with a key that is equal for equations that can share it."""
    atoms = equation.inputs
    shape = equation.outputs[0].aval.shape
    if library_function(equation) == "searchsorted":
        is_plain = len(atoms) == 2 and not inputs[0].moves and len(atoms[0].aval.shape) == 1 and is_float(atoms[1])
        return (id(equation), Lookup(atoms[::-1], shape, joined(inputs))) if is_plain else None
    if not atoms or not is_float(atoms[0]) or tests_for_nan(equation):
        return None
    if equation.name in COMPARISONS | KINKS | {"sign"}:
        keys = [*map(_key, atoms), 0.0][:2]
        return (frozenset(keys), shape), Comparison(atoms, shape, joined(inputs))
    if equation.name in ROUNDINGS or truncates(equation):
        return id(equation), Staircase(atoms, shape, inputs[0])
    return None


def _key(atom: Any) -> Any:
    return float(np.asarray(atom.val)) if is_literal(atom) and not atom.aval.shape else id(atom)


def description(equation: Equation) -> str:
    """What a user would call this operation."""
    if name := called_function(equation)[0]:
        is_own_rule = equation.name != "jit" and not library_function(equation)
        return f"the function {name}" + (", which has its own derivative rule" if is_own_rule else "")
    return "a loop" if equation.name in ("while", "scan") else equation.name
