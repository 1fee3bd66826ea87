"""Opening an SBML file, and refusing one that is damaged, too large or beyond what is supported.

Errors here, as in the rest of the translation, are clauses. The caller puts the file's name in front.
"""

import bz2
import gzip
import re
import zlib
from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml

from ._mathml import described

MOST_BYTES = 50_000_000
MOST_ELEMENTS = 1_000_000
# libSBML recurses in C++, once for each level of XML and once for each term of a sum, and would overflow its stack.
MOST_XML_DEPTH = 1000
MOST_OPERANDS = 5000

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}
_PACKAGE = re.compile(r"sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
# These say how to draw or group a model's parts, and change no value.
_DESCRIPTIVE_PACKAGES = frozenset({"layout", "render", "groups"})
# Formulas are checked as they are read. Units and ontology terms change no value, and many models break their rules.
_UNCHECKED = (
    libsbml.LIBSBML_CAT_MATHML_CONSISTENCY,
    libsbml.LIBSBML_CAT_UNITS_CONSISTENCY,
    libsbml.LIBSBML_CAT_SBO_CONSISTENCY,
    libsbml.LIBSBML_CAT_MODELING_PRACTICE,
    libsbml.LIBSBML_CAT_OVERDETERMINED_MODEL,
)


def read_document(path: Path, *, with_events: bool = True) -> Any:
    """libSBML's document, which has a model with nothing in it that is refused outright."""
    _check_size(_contents(path))
    document = libsbml.readSBMLFromFile(str(path))
    _check_packages(document)
    _raise_first_error(document)
    if document.getLevel() < 2:
        raise ValueError("SBML Level 1 is not supported. Convert the file to Level 2 or 3 with libSBML")
    if document.getModel() is None:
        raise ValueError("it holds no model")
    if not with_events:
        document.getModel().getListOfEvents().clear()
    _check_features(document.getModel())
    return document


def validate(document: Any) -> None:
    """Run libSBML's checks of ids and structure, on a copy whose formulas are all 0.

    The translation checks the formulas itself, because libSBML's search for circles among them is too slow: it takes
    a second for 50 functions that each call the next, and grows faster than the cube of their number.
    """
    copy = document.clone()
    for package in _DESCRIPTIVE_PACKAGES:
        if plugin := copy.getPlugin(package):
            copy.disablePackage(plugin.getURI(), plugin.getPrefix())
    model = copy.getModel()
    laws = [reaction.getKineticLaw() for reaction in model.getListOfReactions()]
    zero = libsbml.parseL3Formula("0")
    for element in [*model.getListOfRules(), *model.getListOfInitialAssignments(), *laws]:
        if element.isSetMath():
            element.setMath(zero)
    constant = libsbml.parseL3Formula("lambda(x, 0)")
    for function in model.getListOfFunctionDefinitions():
        function.setMath(constant)
    for category in _UNCHECKED:
        copy.setConsistencyChecks(category, False)
    copy.checkConsistency()
    _raise_first_error(copy)


def _contents(path: Path) -> bytes:
    if path.suffix == ".zip":
        raise ValueError("zip archives are not supported. Unpack it")
    with _OPENERS.get(path.suffix, open)(path, "rb") as file:
        try:
            contents = file.read(MOST_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"it is damaged: {error}") from None
    if len(contents) > MOST_BYTES:
        raise ValueError(f"it is larger than the limit of {MOST_BYTES // 10**6} MB")
    return contents


def _check_size(contents: bytes) -> None:
    """Measure the XML with Expat, which does not recurse, before libSBML sees it."""
    parser = expat.ParserCreate(namespace_separator=" ")
    elements = 0
    # For each open element: whether it is a MathML apply, and how many operands it and those around it have so far.
    is_apply = [False]
    operands = [0]
    # For each open element: the longest chain of operands in any child that has closed.
    longest = [0]

    def start(name: str, attributes: Any) -> None:
        nonlocal elements
        elements += 1
        operands[-1] += is_apply[-1]
        is_apply.append(name.rpartition(" ")[2] == "apply")
        operands.append(0)
        longest.append(0)
        if elements > MOST_ELEMENTS:
            raise ValueError(f"it has more than the limit of {MOST_ELEMENTS:,} XML elements")
        if len(is_apply) > MOST_XML_DEPTH:
            raise ValueError(f"its XML is nested more than {MOST_XML_DEPTH} deep at line {parser.CurrentLineNumber}")
        check_operands(operands[-2])

    def end(name: str) -> None:
        is_apply.pop()
        chain = operands.pop() + longest.pop()
        longest[-1] = max(longest[-1], chain)
        check_operands(chain)

    def check_operands(count: int) -> None:
        if count > MOST_OPERANDS:
            line = parser.CurrentLineNumber
            raise ValueError(f"a formula at line {line} has more than the limit of {MOST_OPERANDS:,} operands in a row")

    def refuse_entity(name: str, *details: Any) -> None:
        raise ValueError(f"it declares the XML entity {name!r}, and entities are not supported. Write it out")

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(contents, True)
    except (expat.ExpatError, LookupError):
        # libSBML stops at the same place, and says why.
        return


def _raise_first_error(document: Any) -> None:
    """A unit that is named but not defined changes no value, nor does a fault in a drawing. Both are let pass."""
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        is_harmless = error.getErrorId() == libsbml.DanglingUnitReference or error.getPackage() in _DESCRIPTIVE_PACKAGES
        if (error.isError() or error.isFatal()) and not is_harmless:
            message = " ".join(error.getMessage().split()).removesuffix(".")
            raise ValueError(f"libSBML reports error {error.getErrorId()} at line {error.getLine()}: {message}")


def _check_packages(document: Any) -> None:
    namespaces = document.getNamespaces()
    for index in range(namespaces.getLength() if namespaces else 0):
        package = _PACKAGE.search(namespaces.getURI(index))
        if package and package[1] not in _DESCRIPTIVE_PACKAGES:
            mend = ". Flatten the model with libSBML first" if package[1] == "comp" else ""
            raise ValueError(f"the SBML package {package[1]!r} is not supported{mend}")


def _check_features(model: Any) -> None:
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            raise ValueError(f"algebraic rules are not supported, as in {described(rule)}. Make it an assignment rule")
    for constraint in model.getListOfConstraints():
        if constraint.isSetMath():
            raise ValueError(f"constraints are not supported, as in {described(constraint)}. Remove it")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise ValueError(f"fast reactions are not supported, as in {described(reaction)}. Give it a large rate")
        if not reaction.isSetKineticLaw() or not reaction.getKineticLaw().isSetMath():
            raise ValueError(f"{described(reaction)} has no kinetic law, so its rate is unknown. Give it one")
    for event in model.getListOfEvents():
        if event.isSetDelay() and event.getDelay().isSetMath() and not _is_zero(event.getDelay().getMath()):
            raise ValueError(f"an event's delay, other than the number 0, is not supported, as in {described(event)}")
        if event.isSetPriority() and event.getPriority().isSetMath():
            raise ValueError(f"an event's priority is not supported, as in {described(event)}")


def _is_zero(node: Any) -> bool:
    return bool(node.isNumber()) and node.getValue() == 0
