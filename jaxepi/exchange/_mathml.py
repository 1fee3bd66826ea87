"""libSBML's trees of MathML, as formulas."""

import graphlib
import math
from collections.abc import Container, Iterator, Mapping
from typing import Any

import libsbml

from ._formula_trees import TIME, FormulaTree, apply, check_depth, number, substituted, symbol

# Of all the formulas of a model together.
MOST_TERMS_IN_ALL = 500_000

_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    # SBML Level 3 fixes this value, which is older than today's SI.
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,
}
_TRIGONOMETRY = [
    prefix + name + suffix
    for prefix in ("", "arc")
    for name in ("sin", "cos", "tan", "sec", "csc", "cot")
    for suffix in ("", "h")
]
# Each operator's name, with the fewest and the most operands that it takes.
_OPERATORS: dict[int, tuple[str, int, float]] = {
    **{getattr(libsbml, f"AST_FUNCTION_{name.upper()}"): (name, 1, 1) for name in _TRIGONOMETRY},
    libsbml.AST_PLUS: ("add", 0, math.inf),
    libsbml.AST_MINUS: ("subtract", 1, 2),
    libsbml.AST_TIMES: ("multiply", 0, math.inf),
    libsbml.AST_DIVIDE: ("divide", 2, 2),
    libsbml.AST_POWER: ("power", 2, 2),
    libsbml.AST_FUNCTION_POWER: ("power", 2, 2),
    libsbml.AST_FUNCTION_ROOT: ("root", 1, 2),
    libsbml.AST_FUNCTION_ABS: ("abs", 1, 1),
    libsbml.AST_FUNCTION_EXP: ("exp", 1, 1),
    libsbml.AST_FUNCTION_LN: ("log", 1, 1),
    libsbml.AST_FUNCTION_LOG: ("logarithm", 1, 2),
    libsbml.AST_FUNCTION_FLOOR: ("floor", 1, 1),
    libsbml.AST_FUNCTION_CEILING: ("ceil", 1, 1),
    libsbml.AST_FUNCTION_FACTORIAL: ("factorial", 1, 1),
    libsbml.AST_FUNCTION_QUOTIENT: ("quotient", 2, 2),
    libsbml.AST_FUNCTION_REM: ("fmod", 2, 2),
    libsbml.AST_FUNCTION_MAX: ("maximum", 1, math.inf),
    libsbml.AST_FUNCTION_MIN: ("minimum", 1, math.inf),
    libsbml.AST_FUNCTION_PIECEWISE: ("piecewise", 1, math.inf),
    libsbml.AST_FUNCTION_RATE_OF: ("rateOf", 1, 1),
    libsbml.AST_LOGICAL_AND: ("logical_and", 0, math.inf),
    libsbml.AST_LOGICAL_OR: ("logical_or", 0, math.inf),
    libsbml.AST_LOGICAL_XOR: ("logical_xor", 0, math.inf),
    libsbml.AST_LOGICAL_NOT: ("logical_not", 1, 1),
    libsbml.AST_LOGICAL_IMPLIES: ("implies", 2, 2),
    libsbml.AST_RELATIONAL_EQ: ("equal", 1, math.inf),
    libsbml.AST_RELATIONAL_NEQ: ("not_equal", 2, 2),
    libsbml.AST_RELATIONAL_LT: ("less", 1, math.inf),
    libsbml.AST_RELATIONAL_LEQ: ("less_equal", 1, math.inf),
    libsbml.AST_RELATIONAL_GT: ("greater", 1, math.inf),
    libsbml.AST_RELATIONAL_GEQ: ("greater_equal", 1, math.inf),
}


def rate_of(name: str) -> str:
    """The name of the derivative of `name` in time."""
    return f"rateOf({name})"


def described(element: Any) -> str:
    """An element of the file, for messages."""
    name = f" {element.getId()!r}" if element.getId() else ""
    return f"the {element.getElementName()}{name} at line {element.getLine()}"


class MathReader:
    """Reads the formulas of one model, and writes out the functions that they call."""

    def __init__(self, model: Any) -> None:
        self._terms = 0
        self._ids = {element.getId() for element in _quantities(model)}
        self._functions: dict[str, tuple[list[str], FormulaTree]] = {}
        definitions = {one.getId(): one for one in model.getListOfFunctionDefinitions() if one.getBody() is not None}
        calls = {name: set(_calls(one.getBody())) & definitions.keys() for name, one in definitions.items()}
        try:
            order = list(graphlib.TopologicalSorter(calls).static_order())
        except graphlib.CycleError as error:
            raise ValueError(f"{described(definitions[error.args[1][0]])} calls itself, which SBML forbids") from None
        for name in order:
            definition = definitions[name]
            arguments = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
            self._functions[name] = (arguments, self._read(definition, definition.getBody(), set(arguments)))

    def read(self, element: Any, local: Mapping[str, str] | None = None) -> FormulaTree | None:
        """The element's formula, if it is there and has one. `local` renames the parameters of a kinetic law."""
        if element is None or not element.isSetMath():
            return None
        local = local or {}
        formula = self._read(element, element.getMath(), self._ids, local)
        return substituted(formula, _replacements(local))

    def _read(self, element: Any, node: Any, *scopes: Container[str]) -> FormulaTree:
        """`scopes` hold the ids that the formula may read."""
        try:
            formula = self._convert(node, 1)
            for name in sorted(formula.reads - {TIME}):
                bare = name.removeprefix("rateOf(").removesuffix(")")
                if not any(bare in scope for scope in scopes):
                    raise ValueError(f"the id {bare!r} is not defined")
        except ValueError as error:
            raise ValueError(f"in {described(element)}, {error}") from None
        return formula

    def _count(self, terms: int) -> None:
        self._terms += terms
        if self._terms > MOST_TERMS_IN_ALL:
            raise ValueError(f"the model's formulas pass the limit of {MOST_TERMS_IN_ALL:,} terms in all")

    def _convert(self, node: Any, depth: int) -> FormulaTree:
        check_depth(depth)
        self._count(1)
        kind = node.getType()
        if kind in _CONSTANTS:
            return number(_CONSTANTS[kind])
        if node.isNumber():
            return number(_value(node))
        if kind == libsbml.AST_NAME_TIME:
            return symbol(TIME)
        if kind == libsbml.AST_NAME:
            return symbol(node.getName())
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise ValueError("the function delay is not supported: jaxepi solves no delay differential equations")
        if kind != libsbml.AST_FUNCTION and kind not in _OPERATORS:
            raise ValueError(f"the MathML element {node.getName() or 'lambda'!r} is not supported")
        operands = [self._convert(child, depth + 1) for child in _operands(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), operands)
        name, fewest, most = _OPERATORS[kind]
        if not fewest <= len(operands) <= most:
            raise ValueError(f"{node.getName() or name} cannot take {len(operands)} arguments")
        return _operation(name, operands)

    def _call(self, name: str, operands: list[FormulaTree]) -> FormulaTree:
        if name not in self._functions:
            raise ValueError(f"the function {name!r} has no definition")
        arguments, body = self._functions[name]
        if len(operands) != len(arguments):
            raise ValueError(f"the function {name!r} takes {len(arguments)} arguments, but is given {len(operands)}")
        given = dict(zip(arguments, operands, strict=True))
        rates = {rate_of(one): _operation("rateOf", [given[one]]) for one in given if rate_of(one) in body.reads}
        formula = substituted(body, given | rates)
        self._count(max(body.terms, formula.terms))
        return formula


def _quantities(model: Any) -> Iterator[Any]:
    """The elements whose ids have a value."""
    yield from model.getListOfCompartments()
    yield from model.getListOfSpecies()
    yield from model.getListOfParameters()
    for reaction in model.getListOfReactions():
        yield reaction
        yield from reaction.getListOfReactants()
        yield from reaction.getListOfProducts()


def _replacements(local: Mapping[str, str]) -> dict[str, FormulaTree]:
    return {name: symbol(new) for name, new in local.items()} | {rate_of(name): number(0) for name in local}


def _value(node: Any) -> float:
    if node.getType() == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):
        # libSBML multiplies by a power of ten, so its 3e-1 is not 0.3.
        digits, exponent = f"{node.getMantissa():.14e}".split("e")
        if float(f"{digits}e{exponent}") == node.getMantissa():
            return float(f"{digits}e{int(exponent) + node.getExponent()}")
    return node.getValue()


def _children(node: Any) -> list[Any]:
    return [node.getChild(i) for i in range(node.getNumChildren())]


def _operands(node: Any) -> list[Any]:
    """libSBML stores a + b + c as (a + b) + c. This undoes that, so that a long sum is not a deep one."""
    kind = node.getType()
    backwards = _children(node)[::-1]
    while kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and backwards and backwards[-1].getType() == kind:
        backwards += _children(backwards.pop())[::-1]
    return backwards[::-1]


def _calls(body: Any) -> Iterator[str]:
    pending = [body]
    while pending:
        node = pending.pop()
        pending += _children(node)
        if node.getType() == libsbml.AST_FUNCTION:
            yield node.getName()


def _operation(name: str, operands: list[FormulaTree]) -> FormulaTree:
    """MathML's operators that NumPy lacks, in terms of those that it has. A degree or a base comes first."""
    match name, operands:
        case "subtract", [x]:
            return apply("negative", x)
        case "root", [*degree, x]:
            if not degree or degree[0].value == 2:
                return apply("sqrt", x)
            return apply("power", x, apply("divide", number(1), degree[0]))
        case "logarithm", [*base, x]:
            if not base or base[0].value == 10:
                return apply("log10", x)
            return apply("divide", apply("log", x), apply("log", base[0]))
        case "quotient", _:
            return apply("trunc", apply("divide", *operands))
        case "implies", [premise, conclusion]:
            return apply("logical_or", apply("logical_not", premise), conclusion)
        case "rateOf", [x]:
            if x.operator != "symbol":
                raise ValueError("rateOf is applied to something other than an id")
            return number(1) if x.value == TIME else symbol(rate_of(x.value))
    return apply(name, *operands)
