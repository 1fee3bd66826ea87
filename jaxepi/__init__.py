"""Batched, differentiable compartmental epidemic models in JAX.

The public interface is the names in `__all__`, and in the `__all__` of the modules among them. Everything else may
change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._old_paths import keep_old_paths as _keep_old_paths
from .model import Event, Flow, Model, Var, interpolated, piecewise
from .numerics import power
from .runtime import JaxepiWarning, Status

if TYPE_CHECKING:
    from . import analysis, fitting, models, sensitivity, solvers
    from .analysis import Equilibrium, bifurcation, endemic_equilibrium, jacobian, r0, rt, stability
    from .analysis.bifurcation import continuation, limit_cycle
    from .analysis.equilibria import equilibria
    from .analysis.stability import check_lyapunov
    from .data import read_series
    from .exchange import read_petab, read_sbml
    from .fitting import Fit, fit, load_fit, loglik, random_walk
    from .observe import Binomial, LogNormal, NegBinomial, Noise, Normal, Observed, Poisson
    from .solve import Solution, simulate, sweep

__version__ = "0.2.0"

_keep_old_paths()

__all__ = [
    "Binomial",
    "Equilibrium",
    "Event",
    "Fit",
    "Flow",
    "JaxepiWarning",
    "LogNormal",
    "Model",
    "NegBinomial",
    "Noise",
    "Normal",
    "Observed",
    "Poisson",
    "Solution",
    "Status",
    "Var",
    "analysis",
    "bifurcation",
    "check_lyapunov",
    "continuation",
    "endemic_equilibrium",
    "equilibria",
    "fit",
    "fitting",
    "interpolated",
    "jacobian",
    "limit_cycle",
    "load_fit",
    "loglik",
    "models",
    "piecewise",
    "power",
    "r0",
    "random_walk",
    "read_petab",
    "read_sbml",
    "read_series",
    "rt",
    "sensitivity",
    "simulate",
    "solvers",
    "stability",
    "sweep",
]

# Loaded on first use, so that a program pays only for the libraries behind the verbs it calls.
_MODULES = {
    "analysis": ".analysis",
    "bifurcation": ".analysis.bifurcation",
    "fitting": ".fitting",
    "models": ".models",
    "sensitivity": ".sensitivity",
    "solvers": ".solvers",
    "stability": ".analysis.stability",
}
_NAMES = {
    ".analysis": ("Equilibrium", "endemic_equilibrium", "equilibria", "jacobian", "r0", "rt"),
    ".analysis.bifurcation": ("continuation", "limit_cycle"),
    ".analysis.stability": ("check_lyapunov",),
    ".data": ("read_series",),
    ".exchange": ("read_petab", "read_sbml"),
    ".fitting": ("Fit", "fit", "load_fit", "loglik", "random_walk"),
    ".observe": ("Binomial", "LogNormal", "NegBinomial", "Noise", "Normal", "Observed", "Poisson"),
    ".solve": ("Solution", "simulate", "sweep"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(_MODULES[name], __name__)
        for module, names in _NAMES.items():
            if name in names:
                return globals().setdefault(name, getattr(importlib.import_module(module, __name__), name))
        raise AttributeError(f"module 'jaxepi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
