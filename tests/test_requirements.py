"""What pyproject.toml requires is what the package imports."""

import importlib.metadata
import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_requirement_is_imported():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("jaxepi/**/*.py"))
    modules = set(re.findall(r"^ *(?:import|from) (\w+)", source, re.M))
    provided_by = importlib.metadata.packages_distributions()
    imported = {name.lower().replace("_", "-") for module in modules for name in provided_by.get(module, ())}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert {re.match(r"[\w-]+", requirement)[0] for requirement in project["dependencies"]} <= imported
