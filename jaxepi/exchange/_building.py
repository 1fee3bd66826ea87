"""An ordinary `Model`, and its initial state, from the equations of a file."""

import functools
import math
from collections.abc import Collection, Mapping
from typing import Any

from ..model import UNBOUNDED, Flow, ImportedVar, InitialState, Model, Tally
from ._events import events_of
from ._reactions import Transfer, transfers_of
from ._sbml_equations import SbmlEquations

# A model needs a state, though a file may hold only constants and rules.
_PLACEHOLDER = "(none)"


def build_model(
    equations: SbmlEquations, *, infected: Collection[str] = (), non_negative: Collection[str] = ()
) -> Model:
    """States that are not listed as `non_negative` may take any value."""
    events, memory = events_of(equations)
    states = {
        name: ImportedVar(bounds=(0, math.inf) if name in non_negative else UNBOUNDED, doc=_title(equations, name))
        for name in [*equations.states, *memory] or [_PLACEHOLDER]
    }
    params = {name: ImportedVar(doc=_title(equations, name)) for name in equations.params}
    transfers = transfers_of(equations, infected)
    function: Any = functools.partial(_flows if transfers else _still, equations, transfers)
    function.__doc__ = "A model read from SBML."
    make = Model.from_flows if transfers else Model
    return make(function, states, params, infected=list(infected), name=equations.name, events=events)


def initial_state(equations: SbmlEquations) -> InitialState:
    """A dict of numbers, or a function of `p` if any of them depends on a parameter."""
    if equations.constant_sources(equations.states.values()):
        return _InitialState(equations)
    return {state: float(value) for state, value in equations.initial_states({}).items()}


class _InitialState:
    """`y0` as a function of `p`, which reads only the parameters that it needs."""

    def __init__(self, equations: SbmlEquations) -> None:
        self._equations = equations
        self._reads = sorted(equations.constant_sources(equations.states.values()))

    def __call__(self, p: Any) -> dict[str, Any]:
        return self._equations.initial_states({name: p[name] for name in self._reads})

    def __repr__(self) -> str:
        return f"<initial state, a function of {', '.join(self._reads)}>"


def _title(equations: SbmlEquations, name: str) -> str:
    title = equations.titles.get(name, "")
    return "" if title == name else title


def _flows(equations: SbmlEquations, transfers: Mapping[str, Transfer], t: Any, y: Any, p: Any) -> dict[str, Flow]:
    scope = equations.at(t, y, p)
    return {
        name: (Flow if source or target else Tally)(source, target, scope.evaluate(rate), new=new)
        for name, (source, target, rate, new) in transfers.items()
    }


def _still(equations: SbmlEquations, transfers: Mapping[str, Transfer], t: Any, y: Any, p: Any) -> list[float]:
    return [0.0] * len(y)
