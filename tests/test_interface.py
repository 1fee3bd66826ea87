"""The public names, the manual's index of them, and the directions of imports.

After a deliberate change to the interface, write tests/interface.txt again, read its diff, and mend docs/reference.md:

    python -m tests.test_interface
"""

import ast
import dataclasses
import enum
import importlib.util
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxepi as je

ROOT = Path(__file__).parents[1]
PINNED = Path(__file__).with_name("interface.txt")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# The other classes are results, whose constructors are private.
MADE_BY_USERS = {"Event", "Flow", "LogNormal", "Model", "NegBinomial", "Noise", "Normal", "Observed", "Poisson", "Var"}
MADE_BY_USERS |= {"Binomial", "RelativeController"}
PROTOCOLS = {"__array__", "__call__", "__contains__", "__getitem__", "__iter__", "__len__"}
PYTREE_HOOKS = {"tree_flatten", "tree_unflatten"}
FOUNDATIONS = {"runtime", "numerics", "tracing", "model"}
MAY_IMPORT = {
    "runtime": set(),
    "numerics": {"runtime"},
    "tracing": {"runtime", "numerics"},
    "model": {"runtime", "numerics", "tracing"},
    "data": {"runtime"},
    "plot": set(),
    "models": FOUNDATIONS,
    "solvers": {"numerics"},
    "solve": {*FOUNDATIONS, "solvers"},
    "observe": FOUNDATIONS,
    "analysis": {*FOUNDATIONS, "solvers", "solve"},
    "fitting": {*FOUNDATIONS, "solve", "observe", "analysis", "models"},
    "exchange": {*FOUNDATIONS, "solve", "observe", "fitting"},
    "sensitivity": {*FOUNDATIONS, "solve", "analysis"},
}


def public(module=je, prefix=""):
    for name in sorted(module.__all__):
        value = getattr(module, name)
        yield prefix + name, value
        if inspect.ismodule(value):
            yield from public(value, f"{prefix}{name}.")


def signature(function):
    """Without annotations, whose text depends on the versions of Python and JAX."""
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"]))


def heading(name, value):
    has_signature = value.__name__ in MADE_BY_USERS if inspect.isclass(value) else callable(value)
    return name + signature(value) if has_signature else name


def members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("jaxepi")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    fields = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for name in sorted(names - PYTREE_HOOKS):
        if name.startswith("_") and name not in PROTOCOLS:
            continue
        value = None if name in fields else getattr(cls, name, None)
        if isinstance(value, enum.Enum):
            yield f"{name} = {value.value}"
        elif inspect.isfunction(value) or inspect.ismethod(value):
            yield name + signature(value)
        else:
            yield name


def interface():
    first_names = {}
    for name, value in sorted(public(), key=lambda item: ("." in item[0], item[0])):
        if first_names.setdefault(id(value), name) != name:
            yield f"{name} is {first_names[id(value)]}"
            continue
        yield heading(name, value)
        if inspect.isclass(value):
            yield from (f"{name}.{member}" for member in members(value))
        elif isinstance(value, je.Model):
            yield from (f"{name}.{part} = {' '.join(getattr(value, part))}" for part in ("states", "params", "flows"))


def test_the_interface_is_the_pinned_one():
    assert list(interface()) == PINNED.read_text().splitlines(), __doc__


def test_the_reference_lists_exactly_the_public_names():
    blocks = re.findall(r"^```{api}\n(.*?)^```", (ROOT / "docs/reference.md").read_text("utf-8"), re.M | re.S)
    at_root = {id(getattr(je, name)) for name in je.__all__}
    expected = [name for name, value in public() if callable(value) and ("." not in name or id(value) not in at_root)]
    assert sorted(" ".join(blocks).split()) == sorted(expected)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)


def anchors(page):
    titles = re.findall(r"^#+ (.+)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if "://" not in link and not (target.exists() and (not anchor or anchor in anchors(target))):
            broken.append(link)
    assert broken == []


def imports(node, package, is_lazy=False):
    """The full name of everything imported under `node`, and whether that waits for a function to be called."""
    if isinstance(node, ast.Import):
        yield from ((alias.name, is_lazy) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
        yield from ((f"{module}.{alias.name}", is_lazy) for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child, package, is_lazy or isinstance(node, ast.FunctionDef))


def sources(folder):
    paths = sorted((ROOT / folder).rglob("*.py"))
    assert paths
    for path in paths:
        yield path.name, ast.parse(path.read_text("utf-8")), ".".join(path.relative_to(ROOT).parent.parts)


def test_every_package_has_a_rule():
    assert {path.parent.name for path in ROOT.glob("jaxepi/*/__init__.py")} == {*MAY_IMPORT, "_cli"}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_run_one_way(layer):
    wrong = []
    for file, tree, package in sources(f"jaxepi/{layer}"):
        for name, is_lazy in imports(tree, package):
            top, other, *_ = [*name.split("."), None]
            if top == "jaxepi" and other not in {layer, *MAY_IMPORT[layer]} and not (other == "plot" and is_lazy):
                wrong.append(f"{file} imports {name}")
    assert wrong == []


def test_packages_are_entered_by_their_front_doors():
    """A package may use its own underscored modules, and its folders may use those of the package around them."""
    wrong = []
    for file, tree, package in sources("jaxepi"):
        for name, _ in imports(tree, package):
            owner = re.split(r"\._", name)[0]
            is_private = name.startswith("jaxepi.") and owner != name
            if is_private and not f"{package}.".startswith(f"{owner}."):
                wrong.append(f"{package}: {file} imports {name}")
    assert wrong == []


@pytest.mark.parametrize("folder", ["jaxepi/_cli", "experiments/interventions", "experiments/papers"])
def test_only_public_names_are_used(folder):
    names = dict(public(prefix="jaxepi.")) | {"jaxepi": je}
    wrong = []
    for file, tree, package in sources(folder):
        used = {name for name, _ in imports(tree, package) if not name.startswith(f"{package}.")}
        attributes = (ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Attribute))
        used |= {"jaxepi" + text.removeprefix("je") for text in attributes if re.fullmatch(r"je(\.\w+)+", text)}
        for name in used - set(names):
            owner, _, last = name.rpartition(".")
            is_member = owner in names and not inspect.ismodule(names[owner]) and not last.startswith("_")
            if name.startswith("jaxepi.") and not is_member:
                wrong.append(f"{file} uses {name}")
    assert wrong == []


def test_importing_loads_neither_matplotlib_nor_pandas():
    program = """
import sys
import jaxepi as je
print(sorted({"matplotlib", "pandas"} & set(sys.modules)))
for name in set(je.__all__) - {"read_series"}:
    getattr(je, name)
print(sorted({"matplotlib", "pandas"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == ["[]", "[]"]


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in interface()))
