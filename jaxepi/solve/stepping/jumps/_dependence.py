"""What each value in a model depends on, while every switch holds its mode."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

from ....tracing import KINKS, PRODUCTS, REARRANGEMENTS, SUMS, Equation, is_float, is_literal

_LINEAR = REARRANGEMENTS | SUMS | {"sub", "neg", "convert_element_type", "scatter-sub"}
# These can be NaN or infinite for finite inputs.
_SINGULAR = frozenset({"log", "log1p", "pow", "rsqrt", "sqrt", "exp", "jit", "custom_jvp_call"})


class InTime(enum.IntEnum):
    """How a value depends on t itself, rather than through the states."""

    CONSTANT = 0
    AFFINE = 1
    POLYNOMIAL = 2
    # Time and states together pass through a nonlinear function, as in a neural network.
    MIXED = 3
    # Time alone passes through one, which can make a bump of any width.
    CURVED = 4


class Dependence(NamedTuple):
    """`switches` holds the positions of the switches that the value depends on."""

    in_time: InTime = InTime.CONSTANT
    on_state: bool = False
    switches: frozenset[int] = frozenset()
    may_be_singular: bool = False

    @property
    def moves(self) -> bool:
        return self.on_state or self.in_time > InTime.CONSTANT


def joined(dependences: Sequence[Dependence]) -> Dependence:
    return Dependence(
        max((one.in_time for one in dependences), default=InTime.CONSTANT),
        any(one.on_state for one in dependences),
        frozenset().union(*(one.switches for one in dependences)),
        any(one.may_be_singular for one in dependences),
    )


def after(equation: Equation, inputs: Sequence[Dependence]) -> Dependence:
    """The dependence of this equation's outputs. A kink counts as linear, since it is so on each side."""
    result = joined(inputs)
    result = result._replace(may_be_singular=result.may_be_singular or _is_singular(equation))
    return result._replace(in_time=max(result.in_time, nonlinearity(equation, inputs)))


def nonlinearity(equation: Equation, inputs: Sequence[Dependence]) -> InTime:
    """The form in time that this equation itself gives to its outputs, whatever form its inputs have."""
    timed = [one for one in inputs if one.in_time > InTime.CONSTANT]
    if not timed or _keeps_form(equation, inputs):
        return InTime.CONSTANT
    if equation.name in PRODUCTS and not _is_singular(equation):
        return InTime.POLYNOMIAL
    return InTime.MIXED if all(one.on_state for one in timed) else InTime.CURVED


def _is_singular(equation: Equation) -> bool:
    if equation.name == "div":
        return not is_literal(equation.inputs[1])
    return equation.name in _SINGULAR or (equation.name == "integer_pow" and equation.params["y"] < 0)


def _keeps_form(equation: Equation, inputs: Sequence[Dependence]) -> bool:
    """Whether the equation is linear in those of its inputs that depend on t."""
    name = equation.name
    timed = [position for position, one in enumerate(inputs) if one.in_time > InTime.CONSTANT]
    if not all(map(is_float, [*equation.outputs, *(equation.inputs[position] for position in timed)])):
        return False
    if name in ("mul", "dot_general", "conv_general_dilated", "scatter-mul"):
        return len(timed) == 1
    if name == "div":
        return timed == [0]
    return name in _LINEAR | KINKS | {"select_n"}
