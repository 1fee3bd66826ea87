"""A Sphinx extension with one directive, `api`: a table of the public names that it lists, and their docstrings."""

import inspect
from operator import attrgetter
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import jaxepi

# The other classes are results, whose constructors are private.
MADE_BY_USERS = {"Event", "Flow", "LogNormal", "Model", "NegBinomial", "Noise", "Normal", "Observed", "Poisson", "Var"}
MADE_BY_USERS |= {"RelativeController"}


def entry(name: str) -> str:
    """The autodoc directive for a name such as "analysis.growth_rate"."""
    value = attrgetter(name)(jaxepi)
    if not inspect.isclass(value):
        return f".. autofunction:: jaxepi::{name}\n"
    own_bases = [base for base in value.__mro__ if base.__module__.startswith("jaxepi")]
    foreign_bases = ", ".join(base.__name__ for base in value.__mro__ if base not in own_bases)
    return f".. autoclass:: jaxepi::{name}\n   :members:\n   :inherited-members: {foreign_bases}\n"


class Api(SphinxDirective):
    has_content = True

    def run(self) -> list[nodes.Node]:
        names = " ".join(self.content).split()
        table = ".. autosummary::\n   :signatures: none\n\n" + "".join(f"   {name}\n" for name in names)
        text = "\n".join([".. currentmodule:: jaxepi\n", table, *map(entry, names)])
        return self.parse_text_to_nodes(f"```{{eval-rst}}\n{text}```")


def hide_private_constructor(app: Sphinx, what: str, name: str, value: Any, *details: Any) -> tuple[str, None] | None:
    is_result = inspect.isclass(value) and not issubclass(value, Warning) and value.__name__ not in MADE_BY_USERS
    return ("", None) if is_result else None


def skip_pytree_hooks(app: Sphinx, what: str, name: str, *details: Any) -> bool | None:
    return True if name in ("tree_flatten", "tree_unflatten") else None


def setup(app: Sphinx) -> None:
    app.add_directive("api", Api)
    app.connect("autodoc-process-signature", hide_private_constructor)
    app.connect("autodoc-skip-member", skip_pytree_hooks)
