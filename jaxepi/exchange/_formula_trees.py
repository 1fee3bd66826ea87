"""Formulas as trees of array operations, and their evaluation. No text from a file is ever run."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.scipy.special
import numpy as np
import scipy.special

from ..runtime import array_module

# Names of our own hold a character that no SBML id can.
TIME = "(time)"

# Evaluation recurses, so the depth must stay well inside Python's stack. A long sum or product is one level.
MOST_DEPTH = 200
MOST_TERMS = 100_000

COMPARISONS = frozenset({"equal", "not_equal", "less", "less_equal", "greater", "greater_equal"})
CONNECTIVES = frozenset({"logical_and", "logical_or", "logical_xor", "logical_not"})
# What each gives when it has no operands.
_IDENTITIES = {"add": 0.0, "multiply": 1.0, "logical_and": 1.0, "logical_or": 0.0, "logical_xor": 0.0}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
# Whole powers up to this are multiplied out, which is exact and quick.
_HIGHEST_WHOLE_POWER = 64


class FormulaTree:
    """A number, a symbol, or an operator with its operands.

    An operator is "piecewise", "factorial", or the name of a function that NumPy and JAX share. `terms` and `depth`
    measure the tree as if nothing in it were shared, and `reads` holds the names of its symbols.
    """

    def __init__(self, operator: str, operands: tuple["FormulaTree", ...] = (), value: Any = None) -> None:
        self.operator = operator
        self.operands = operands
        self.value = value
        self.terms: int = 1 + sum(operand.terms for operand in operands)
        self.depth: int = 1 + max((operand.depth for operand in operands), default=0)
        own = [value] if operator == "symbol" else []
        self.reads: frozenset[str] = frozenset(own).union(*(operand.reads for operand in operands))
        if self.terms > MOST_TERMS:
            raise ValueError(f"a formula has more than {MOST_TERMS:,} terms once its functions are written out")
        check_depth(self.depth)


def check_depth(depth: int) -> None:
    if depth > MOST_DEPTH:
        raise ValueError(f"a formula is nested more than {MOST_DEPTH} deep")


def number(value: float) -> FormulaTree:
    return FormulaTree("number", value=float(value))


def symbol(name: str) -> FormulaTree:
    return FormulaTree("symbol", value=name)


def apply(operator: str, *operands: FormulaTree) -> FormulaTree:
    """`operator` on any number of operands. As in MathML, `less(a, b, c)` means a < b < c."""
    if not operands and operator in _IDENTITIES:
        return number(_IDENTITIES[operator])
    if operator in COMPARISONS and len(operands) != 2:
        return apply("logical_and", *(FormulaTree(operator, pair) for pair in itertools.pairwise(operands)))
    if operator in _RECIPROCALS:
        return apply("divide", number(1), apply(_RECIPROCALS[operator], *operands))
    if operator.removeprefix("arc") in _RECIPROCALS:
        return apply("arc" + _RECIPROCALS[operator.removeprefix("arc")], apply("divide", number(1), *operands))
    if operator in ("add", "multiply", "maximum", "minimum") and len(operands) == 1:
        return operands[0]
    return FormulaTree(operator, operands)


def substituted(formula: FormulaTree, replacements: Mapping[str, FormulaTree]) -> FormulaTree:
    """`formula` with some of its symbols replaced, all at once."""
    if formula.reads.isdisjoint(replacements):
        return formula
    if formula.operator == "symbol":
        return replacements[formula.value]
    return FormulaTree(formula.operator, tuple([substituted(operand, replacements) for operand in formula.operands]))


class Scope:
    """The values of names at one moment, each worked out once, when it is first needed.

    A name is `known`, or else has one of the `definitions`, which hold no cycle, or else is asked of `outer`. Values
    are numbers or arrays that broadcast. They stay NumPy's unless they are being traced.
    """

    def __init__(
        self, definitions: Mapping[str, FormulaTree], known: Mapping[str, Any], outer: Callable[[str], Any]
    ) -> None:
        self._definitions = definitions
        self._values = dict(known)
        self._outer = outer

    def value_of(self, name: str) -> Any:
        # A stack of our own, since one rule may read another in a chain of any length.
        pending = [name]
        while pending:
            last = pending[-1]
            if last in self._values:
                pending.pop()
            elif last not in self._definitions:
                self._values[last] = self._outer(last)
            elif missing := [read for read in self._definitions[last].reads if read not in self._values]:
                pending += sorted(missing)
            else:
                self._values[last] = self.evaluate(self._definitions[last])
        return self._values[name]

    def evaluate(self, formula: FormulaTree) -> Any:
        """Its value as floats. True is 1, and false is 0."""
        with np.errstate(all="ignore"):
            return _as_number(self._walk(formula))

    def holds(self, formula: FormulaTree) -> Any:
        """Its value as booleans. Every number but 0 is true."""
        with np.errstate(all="ignore"):
            return _as_truth(self._walk(formula))

    def _walk(self, formula: FormulaTree) -> Any:
        if formula.operator == "number":
            return formula.value
        if formula.operator == "symbol":
            return self.value_of(formula.value)
        return operate(formula.operator, [self._walk(operand) for operand in formula.operands])


def operate(operator: str, operands: list[Any]) -> Any:
    """One operator, on values."""
    xp = array_module(operands)
    if operator == "piecewise":
        return _piecewise(xp, operands)
    operands = [_as_truth(x) if operator in CONNECTIVES else _as_number(x) for x in operands]
    if operator == "factorial":
        return _factorial(xp, *operands)
    if operator == "power" and xp is not np and _is_small_whole_number(operands[1]):
        return operands[0] ** int(operands[1])
    if len(operands) == 1 and operator in _IDENTITIES:
        return operands[0]
    function = getattr(xp, operator)
    return function(*operands) if len(operands) == 1 else functools.reduce(function, operands)


def _as_number(value: Any) -> Any:
    return value.astype(float) if getattr(value, "dtype", None) == np.bool_ else value


def _as_truth(value: Any) -> Any:
    return value if getattr(value, "dtype", None) == np.bool_ else array_module(value).not_equal(value, 0)


def _piecewise(xp: Any, operands: list[Any]) -> Any:
    """Values alternate with their conditions. The first that holds wins, and a last value alone is the default."""
    result = _as_number(operands[-1]) if len(operands) % 2 else math.nan
    for value, condition in reversed(list(zip(operands[::2], operands[1::2], strict=False))):
        result = xp.where(_as_truth(condition), _as_number(value), result)
    return result


def _factorial(xp: Any, x: Any) -> Any:
    gamma = xp.exp((scipy.special if xp is np else jax.scipy.special).gammaln(x + 1))
    return xp.where(x == xp.floor(x), xp.round(gamma), gamma)


def _is_small_whole_number(value: Any) -> bool:
    return isinstance(value, float) and value.is_integer() and abs(value) <= _HIGHEST_WHOLE_POWER
