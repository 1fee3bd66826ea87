"""The formulas of PEtab's observable table, which petab's own grammar parses into SymPy's trees."""

import math

import sympy
from petab.v1.math import sympify_petab

from ._formula_trees import TIME, FormulaTree, Scope, apply, check_depth, number, symbol

MOST_CHARACTERS = 20_000

_TRIGONOMETRY = [name + suffix for name in ("sin", "cos", "tan", "sec", "csc", "cot") for suffix in ("", "h")]
_OPERATORS = {
    **{getattr(sympy, name): name for name in _TRIGONOMETRY},
    **{getattr(sympy, f"a{name}"): f"arc{name}" for name in _TRIGONOMETRY},
    sympy.Add: "add",
    sympy.Mul: "multiply",
    sympy.Pow: "power",
    sympy.exp: "exp",
    sympy.log: "log",
    sympy.Abs: "abs",
    sympy.sign: "sign",
    sympy.Min: "minimum",
    sympy.Max: "maximum",
    sympy.Piecewise: "piecewise",
    sympy.And: "logical_and",
    sympy.Or: "logical_or",
    sympy.Not: "logical_not",
    sympy.Equality: "equal",
    sympy.Unequality: "not_equal",
    sympy.StrictLessThan: "less",
    sympy.LessThan: "less_equal",
    sympy.StrictGreaterThan: "greater",
    sympy.GreaterThan: "greater_equal",
}


def parse(cell: object, what: str) -> FormulaTree:
    """A cell that holds a number or a formula. Errors begin with `what`."""
    text = str(cell)
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"{what} is longer than the limit of {MOST_CHARACTERS:,} characters")
    try:
        return _convert(sympify_petab(text, evaluate=False), 1)
    except RecursionError:
        raise ValueError(f"{what} is nested too deeply. Move parts of it into the model's rules") from None
    except (ValueError, TypeError, AssertionError, ArithmeticError) as error:
        raise ValueError(f"{what}, {text!r:.80}, is not understood: {error!s:.300}") from None


def _convert(node: sympy.Basic, depth: int) -> FormulaTree:
    check_depth(depth)
    if node.is_Symbol:
        return symbol(TIME if node.name == "time" else node.name)
    if node is sympy.true or node is sympy.false:
        return number(bool(node))
    if node.is_Number or node.is_NumberSymbol:
        return number(float(node))
    if node.func not in _OPERATORS:
        raise ValueError(f"{node.func.__name__} is not supported")
    operator = _OPERATORS[node.func]
    operands = [_convert(child, depth + 1) for child in _children(node)]
    if operator == "log" and len(operands) == 2:
        return apply("divide", *(apply("log", operand) for operand in operands))
    formula = apply(operator, *operands)
    # petab's checks work constants out to any size, and would never finish 9^9^9^9.
    if operator in ("power", "exp") and not formula.reads and not math.isfinite(Scope({}, {}, float).evaluate(formula)):
        raise ValueError("it holds a power that is not a finite number")
    return formula


def _children(node: sympy.Basic) -> list[sympy.Basic]:
    if node.func is sympy.Piecewise:
        return [part for pair in node.args for part in pair.args]
    # A long sum is parsed as a deep one.
    backwards = list(node.args[::-1])
    while node.func in (sympy.Add, sympy.Mul) and backwards[-1].func is node.func:
        backwards += backwards.pop().args[::-1]
    return backwards[::-1]
