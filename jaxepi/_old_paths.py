"""Where the pickles of earlier releases look for their classes and functions.

A pickle names each class by its module, private or not. So a module that has moved stays importable under its old name.
"""

import importlib
import importlib.abc
import importlib.machinery
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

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
    "analysis.bifurcation._cycle": "analysis.bifurcation",
    "analysis.stability._along": "analysis.stability",
    "analysis.stability._at_states": "analysis.stability",
    "analysis.stability._signs": "analysis.stability",
    "core._dynamics": "model._dynamics",
    "core._events": "model._events",
    "core._flows": "model._flows",
    "core._messages": "runtime._messages",
    "core._model": "model._model",
    "core._named": "model._named",
    "core._power": "numerics._power",
    "core._schedules": "model._schedules",
    "core._status": "runtime._status",
    "core._tables": "model._schedules",
    "core._trees": "model._trees",
    "core._variables": "model._variables",
    "exchange._building": "exchange._sbml",
    "exchange._equations": "exchange._sbml_equations",
    "exchange._formulas": "exchange._formula_trees",
    "exchange._reactions": "exchange._sbml",
    "exchange._petab_curves": "exchange._petab_predictor",
    "exchange._petab_priors": "exchange._petab_tables",
    "exchange._petab_translation": "exchange._petab_tables",
    "fitting._noise": "observe",
    "fitting._observed": "observe",
    "fitting._profile": "fitting",
    "fitting._regions": "observe",
    "fitting._wald": "fitting",
    "fitting.problem._curves": "exchange._petab_predictor",
    "fitting.uncertainty._forecast": "fitting.forecasts",
    "fitting.uncertainty._path": "fitting",
    "fitting.uncertainty._prediction": "fitting",
    "fitting.uncertainty._wald": "fitting",
    "observe._loglik": "fitting",
    "sensitivity._endemic_prevalence": "sensitivity",
    "sensitivity._final_size": "sensitivity",
    "solve._status": "runtime._status",
}
# Single names that were renamed, or that went elsewhere than the rest of their module, which is listed above.
_RENAMED = {
    "core._schedules.NamedPiecewise": "model._schedules.NamedSchedule",
    "exchange._building._flows": "_old_paths._sbml_flows",
    "exchange._building._still": "_old_paths._sbml_still",
    "exchange._equations.Equations": "exchange._sbml_equations.SbmlEquations",
    "exchange._formulas.Formula": "exchange._formula_trees.FormulaTree",
    "exchange._reactions.Transfer": "_old_paths._SbmlTransfer",
    "exchange._petab_curves.Curves": "exchange._petab_predictor.PetabPredictor",
    "exchange._petab_translation.Unknowns": "exchange._petab_tables.PetabUnknowns",
    "fitting.problem._curves.CurveFunction": "exchange._petab_predictor.PetabPredictor",
    "fitting.uncertainty._forecast.Forecast": "fitting.forecasts.Predictive",
}

# An object's attributes, as a pickle holds them.
_Fields = dict[str, Any]


def _restore(instance: Any, fields: _Fields) -> None:
    getattr(instance, "__setstate__", vars(instance).update)(fields)


def _first_cycle(cycle: Any, fields: _Fields) -> None:
    structure = vars(fields.pop("_structure"))
    _restore(cycle, fields | {"_infected": structure["infected"], "_counters": structure["counters"]})


def _first_profile(profile: Any, fields: _Fields) -> None:
    low, high = fields["interval"]
    _restore(profile, fields | {"ok": low <= high})


def _first_observed(observed: Any, fields: _Fields) -> None:
    import pandas as pd

    times, values, regions = fields["_times"], fields["_values"], fields["_regions"]
    data: Any = (times, values)
    if regions is not None:
        data = pd.DataFrame(values.T, times, regions)
    elif values.ndim == 1:
        data = pd.Series(values, times, name=fields["_label"])
    observed.__init__(data, fields["of"], fields["noise"], fields["scale"], fields["_period"])


# Classes of modules that are gone, whose fields have changed since. Each function fills an instance of today's class.
_UPGRADES: dict[str, Callable[[Any, _Fields], None]] = {
    "analysis.bifurcation._cycle.LimitCycle": _first_cycle,
    "fitting._observed.Observed": _first_observed,
    "fitting._profile.Profile": _first_profile,
}


class _SbmlTransfer(NamedTuple):
    """The second release cut each reaction into these, and its models hold them."""

    source: str | None
    target: str | None
    rate: Any
    new: bool | None


def _sbml_flows(equations: Any, transfers: dict[str, _SbmlTransfer], t: Any, y: Any, p: Any) -> dict[str, Any]:
    from .model import ImportedFlow

    scope = equations.at(t, y, p)
    return {
        name: ImportedFlow(source, target, scope.evaluate(rate), new=new)
        for name, (source, target, rate, new) in transfers.items()
    }


def _sbml_still(equations: Any, transfers: Any, t: Any, y: Any, p: Any) -> list[float]:
    return [0.0] * len(y)


def _stand_in(cls: type, upgrade: Callable[[Any, _Fields], None]) -> type:
    """A class whose instances turn into those of `cls` when a pickle hands them their fields."""

    def become(instance: Any, fields: _Fields) -> None:
        object.__setattr__(instance, "__class__", cls)
        upgrade(instance, fields)

    return type(cls.__name__, (cls,), {"__setstate__": become})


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
            found = getattr(importlib.import_module(f"jaxepi.{home}"), new_name)
            upgrade = _UPGRADES.get(f"{old}.{name}")
            return _stand_in(found, upgrade) if upgrade else found

        vars(module)["__getattr__"] = find


def keep_old_paths() -> None:
    sys.meta_path.append(_OldPaths())
