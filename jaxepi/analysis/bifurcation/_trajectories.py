"""Trajectories that serve a search, whose failures are the search's to report."""

import warnings
from typing import Any

import numpy as np

from ...model import Model, ParameterTree, Params
from ...runtime import JaxepiWarning
from ...solve import simulate
from .._system import System

# A search may run for thousands of relaxation times or periods.
_MAX_STEPS = 10**6


def simulate_quietly(model: Model, params: Params, y0: Any, ts: Any, *, t0: Any = None, rtol: float = 1e-8) -> Any:
    """The states at `ts`, or NaN for a member that fails."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxepiWarning)
        return simulate(model, params, y0, ts, t0=t0, rtol=rtol, max_steps=_MAX_STEPS).ys


def trajectories(model: Model, system: System, y0: np.ndarray, ts: Any) -> np.ndarray:
    """`simulate_quietly` of a bound system, from states that rounding may have put just beyond their bounds."""
    params = {name: x.unpacked() if isinstance(x, ParameterTree) else x for name, x in system.params.items()}
    return np.asarray(simulate_quietly(model, params, y0.clip(*system.dynamics.states.flat_bounds), ts))
