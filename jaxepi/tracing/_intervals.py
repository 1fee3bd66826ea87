"""Interval arithmetic (Moore 1966): bounds on a function of time that hold over a whole span, not just at samples."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ._jaxprs import CALLS, CUSTOM_DERIVATIVES, Equation, evaluate, traced_graph
from ._operations import COMPARISONS, KINKS, REARRANGEMENTS, ROUNDINGS, SUMS, library_function, tests_for_nan


class Interval(NamedTuple):
    low: Any
    high: Any


_RISING = (REARRANGEMENTS | SUMS | ROUNDINGS) | {
    *("reduce_max", "reduce_min", "convert_element_type", "max", "min", "clamp", "sign", "nextafter"),
    *("exp", "exp2", "expm1", "log", "log1p", "log2", "sqrt", "cbrt", "tanh", "logistic", "erf", "erf_inv"),
    *("atan", "asin", "asinh", "acosh", "atanh", "sinh", "and", "or", "reduce_and", "reduce_or"),
}
_FALLING = frozenset({"neg", "rsqrt", "acos", "erfc", "not"})
_EVEN = frozenset({"abs", "cosh", "square"})


def bounds(function: Callable[[Array], Any], start: Array, end: Array) -> list[Interval]:
    """For each output of `function`, an interval that holds all its values from `start` to `end`."""
    graph, _ = traced_graph(function, start)
    return [_interval(result) for result in evaluate(graph, [Interval(start, end)], _on_intervals)]


def plain_form(equation: Equation, inputs: list[Any]) -> list[Any]:
    """The equation in a form that can be bounded: without its derivative rule, or its care for extreme values."""
    if plain := _PLAIN.get(library_function(equation)):
        return [plain(*inputs).astype(equation.outputs[0].aval.dtype)]
    if equation.name in CALLS | CUSTOM_DERIVATIVES:
        return evaluate(equation.graphs[0], inputs, plain_form)
    return equation.apply(inputs)


def can_bound(equation: Equation) -> bool:
    if equation.name in CALLS | CUSTOM_DERIVATIVES:
        inside = (inner for inner in equation.graphs[0].equations if inner.inputs)
        return library_function(equation) in _PLAIN or all(map(can_bound, inside))
    return equation.name in _RISING | _FALLING | _EVEN | KINKS | COMPARISONS | set(_RULES)


def _interval(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def _on_intervals(equation: Equation, inputs: list[Any]) -> list[Any]:
    name = equation.name
    if not any(isinstance(value, Interval) for value in inputs):
        return equation.apply(inputs)
    if name in CALLS:
        return evaluate(equation.graphs[0], inputs, _on_intervals)
    intervals = list(map(_interval, inputs))
    if tests_for_nan(equation):
        return equation.apply([intervals[0].low] * 2)
    if name in _RISING or name in _FALLING:
        lows = equation.apply([interval.low for interval in intervals])
        highs = equation.apply([interval.high for interval in intervals])
        return list(map(Interval, *((lows, highs) if name in _RISING else (highs, lows))))
    if name in _EVEN:
        return [Interval(*(equation.apply([end])[0] for end in _magnitudes(*intervals)))]
    if name in COMPARISONS:
        return [_compared(equation, *intervals)]
    return [_RULES[name](equation, *intervals)]


def _magnitudes(x: Interval) -> Interval:
    return Interval(jnp.maximum(jnp.maximum(x.low, -x.high), 0), jnp.maximum(-x.low, x.high))


def _hull(*values: Any) -> Interval:
    return Interval(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def _at_corners(equation: Equation, *intervals: Interval) -> Interval:
    """For a function of two arguments that is monotonic in each."""
    left, right = ([x.low] if x.low is x.high else list(x) for x in intervals)
    return _hull(*(equation.apply([a, b])[0] for a in left for b in right))


def _unbounded_if(is_unbounded: Array, x: Interval) -> Interval:
    return Interval(jnp.where(is_unbounded, -jnp.inf, x.low), jnp.where(is_unbounded, jnp.inf, x.high))


def _holds_zero(x: Interval) -> Array:
    """But for zero alone, where a function has the one value that floating point gives it."""
    return jnp.logical_and(x.low <= 0, x.high >= 0) & (x.low < x.high)


def _integer_power(equation: Equation, x: Interval) -> Interval:
    exponent = equation.params["y"]
    result = _hull(*(equation.apply([end])[0] for end in (x if exponent % 2 else _magnitudes(x))))
    return _unbounded_if(_holds_zero(x), result) if exponent < 0 else result


def _power(equation: Equation, x: Interval, exponent: Interval) -> Interval:
    # Zero is the one place inside the base's interval where a power can turn.
    nearest_zero = jnp.clip(0, x.low, x.high).astype(equation.inputs[0].aval.dtype)
    middle = _at_corners(equation, Interval(nearest_zero, nearest_zero), exponent)
    result = _hull(*_at_corners(equation, x, exponent), *middle)
    return _unbounded_if(_holds_zero(x) & (exponent.low < 0), result)


def _wave(equation: Equation, x: Interval) -> Interval:
    """A sine or cosine reaches 1 or -1 if its argument passes a crest or a trough."""
    crest = math.pi / 2 if equation.name == "sin" else 0.0

    def passes(phase: float) -> Array:
        return jnp.floor((x.high - phase) / math.tau) > jnp.floor((x.low - phase) / math.tau)

    ends = _hull(*(equation.apply([end])[0] for end in x))
    return Interval(jnp.where(passes(crest + math.pi), -1, ends.low), jnp.where(passes(crest), 1, ends.high))


def _angle(equation: Equation, y: Interval, x: Interval) -> Interval:
    """`arctan2` has its extremes at the corners of any box that misses the negative axis and the origin."""
    corners = _at_corners(equation, y, x)
    meets_cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    return Interval(jnp.where(meets_cut, -math.pi, corners.low), jnp.where(meets_cut, math.pi, corners.high))


def _middle_and_radius(x: Interval) -> tuple[Array, Array | None]:
    """A constant, such as a network's weights, has no radius."""
    return (x.low, None) if x.low is x.high else ((x.low + x.high) / 2, (x.high - x.low) / 2)


def _matrix_product(equation: Equation, left: Interval, right: Interval) -> Interval:
    """In midpoint and radius form (Rump 1999)."""

    def product(a: Any, b: Any) -> Array:
        return equation.apply([a, b])[0]

    (left_middle, left_radius), (right_middle, right_radius) = map(_middle_and_radius, (left, right))
    middle = product(left_middle, right_middle)
    radius = 0 if left_radius is None else product(left_radius, jnp.abs(right_middle))
    if right_radius is not None:
        radius += product(jnp.abs(left_middle) + (0 if left_radius is None else left_radius), right_radius)
    return Interval(middle - radius, middle + radius)


def _compared(equation: Equation, left: Interval, right: Interval) -> Interval:
    """Whether it surely holds, and whether it may."""
    if equation.name in ("eq", "ne"):
        overlap = (left.low <= right.high) & (right.low <= left.high)
        equal = Interval(overlap & (left.low == left.high) & (right.low == right.high), overlap)
        return equal if equation.name == "eq" else Interval(~equal.high, ~equal.low)
    (first,) = equation.apply([left.low, right.high])
    (second,) = equation.apply([left.high, right.low])
    return Interval(first & second, first | second)


def _selected(equation: Equation, which: Interval, *cases: Interval) -> Interval:
    choices = [which.low] if which.low is which.high else list(which)
    return _hull(*(equation.apply([choice, *ends])[0] for choice in choices for ends in zip(*cases, strict=True)))


_RULES: dict[str, Callable[..., Interval]] = {
    "sub": lambda equation, a, b: Interval(a.low - b.high, a.high - b.low),
    "mul": _at_corners,
    "div": lambda equation, a, b: _unbounded_if(_holds_zero(b), _at_corners(equation, a, b)),
    "pow": _power,
    "integer_pow": _integer_power,
    "atan2": _angle,
    "is_finite": lambda equation, x: Interval(jnp.isfinite(x.low) & jnp.isfinite(x.high), ~jnp.isnan(x.low)),
    "sin": _wave,
    "cos": _wave,
    "dot_general": _matrix_product,
    "select_n": _selected,
    "one_minus_square": lambda equation, x: Interval(*(1 - end**2 for end in reversed(_magnitudes(x)))),
}
_PLAIN: dict[str | None, Callable[..., Array]] = {
    "strict_power": jnp.power,
    "_power": jnp.power,
    "strict_sqrt": lax.sqrt,
    "logaddexp": lambda a, b: jnp.log(jnp.exp(a) + jnp.exp(b)),
    "_ndtr": lambda x: lax.erfc(-x / math.sqrt(2)) / 2,
    "exp_neg_half_sq": lambda x: jnp.exp(-(x**2) / 2),
    "exp_neg_sq": lambda x: jnp.exp(-(x**2)),
}
