"""Where the pickles of earlier releases look for their classes and functions.

A pickle names each class by its module, private or not. So a module that has moved stays importable under its old name.
"""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType

# From a released module to the module that holds its contents today. Paths are relative to `jaxepi`.
_MOVED = {
    "analysis._endemic": "analysis.equilibria._endemic",
    "analysis._equilibria": "analysis.equilibria._equilibria",
    "analysis._equilibrium": "analysis.equilibria._equilibrium",
    "analysis._figures": "analysis.thresholds._figures",
    "analysis._polynomial": "analysis.equilibria._polynomial",
    "analysis._portrait": "analysis.equilibria._portrait",
    "analysis._r0": "analysis.thresholds._r0",
    "analysis._rt": "analysis.thresholds._rt",
    "analysis._type_and_invasion": "analysis.thresholds._type_and_invasion",
    "core._dynamics": "model._dynamics",
    "core._events": "model._events",
    "core._flows": "model._flows",
    "core._messages": "runtime._messages",
    "core._model": "model._model",
    "core._named": "model._named",
    "core._power": "numerics._power",
    "core._schedules": "model._schedules",
    "core._status": "runtime._status",
    "core._tables": "model._tables",
    "core._trees": "model._trees",
    "core._variables": "model._variables",
    "solve._status": "runtime._status",
}
# Single names that were renamed, or that went elsewhere than the rest of their module, which is listed above.
_RENAMED = {
    "core._schedules.NamedPiecewise": "model._tables.NamedSchedule",
}


class _OldPaths(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Python asks this last, so only for modules that no longer exist."""

    def find_spec(self, name: str, path: object, target: object = None) -> importlib.machinery.ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "jaxepi":
            return None
        is_package = any(moved.startswith(f"{old}.") for moved in _MOVED)
        if old not in _MOVED and not is_package:
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.partition(".")[2]

        def find(name: str) -> object:
            if name.startswith("__") or old not in _MOVED:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            home, _, new_name = _RENAMED.get(f"{old}.{name}", f"{_MOVED[old]}.{name}").rpartition(".")
            return getattr(importlib.import_module(f"jaxepi.{home}"), new_name)

        vars(module)["__getattr__"] = find


def keep_old_paths() -> None:
    sys.meta_path.append(_OldPaths())
