"""`read_sbml`, and the ordinary `Model` that it makes of a file's equations."""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model import (
    UNBOUNDED,
    Flow,
    ImportedFlow,
    ImportedVar,
    InitialState,
    Model,
    NamedValues,
    Times,
    as_floats,
    as_mapping,
)
from ..runtime import listed, suggestion, warn
from ..solve import simulate
from ._events import events_of
from ._files import FilePath, existing_file, reading, require
from ._formula_trees import TIME, FormulaTree
from ._sbml_equations import SbmlEquations, amount_of, concentration_of

if TYPE_CHECKING:
    import pandas as pd

# Tighter than simulate's, since a table is mostly made to be compared with another simulator's.
_TABLE_RTOL = 1e-9
# A model needs a state, though a file may hold only constants and rules.
_PLACEHOLDER = "(none)"


def read_sbml(
    path: FilePath, *, infected: str | Sequence[str] = (), new: Mapping[str, bool] | None = None, events: bool = True
) -> "SbmlModel":
    """Read a model in SBML Level 2 or 3. It needs the extra `sbml`.

    Args:
        path: The file, which may be compressed as `.gz` or `.bz2`.
        infected: The ids of the infected species, for R0.
        new: For any reaction's id, whether it is new infection, as in `Flow`. Shedding is `{"shedding": False}`.
        events: False leaves out the file's events, which R0, equilibria and bifurcations cannot treat.

    Returns:
        The model with its parameters and initial state, ready for every function.

    Raises:
        ValueError: If the file is damaged, is past the limits on size, or uses what is not supported: algebraic rules,
            delays other than 0, priorities, fast reactions, constraints, or packages such as `comp` and `fbc`.
    """
    require("read_sbml", "libsbml")
    from ._document import read_document
    from ._translation import translate

    file = existing_file(path)
    infected = _as_names(infected)
    new = as_mapping({} if new is None else new, "new")
    with reading(file):
        equations = translate(read_document(file, with_events=events))
    for reaction in new:
        if reaction not in equations.reactions:
            raise ValueError(f"new has {reaction!r}, which is no reaction. {suggestion(reaction, equations.reactions)}")
    with reading(file):
        sbml = SbmlModel(equations, infected, new)
    if doubts := _doubts_about(equations, infected, new):
        warn(" ".join(doubts))
    return sbml


class SbmlModel:
    """A model read from SBML. Every name in it is the file's id.

    Attributes:
        model: The `Model`. Its states are the amounts of species, and whatever a rate rule or an event changes. Each
            reaction is a flow.
        params: The file's constants: parameters, sizes of compartments and fixed species. The local parameter `k` of
            the reaction `r` is `"r.k"`. What an initial assignment computes follows from these, and is not among them.
        y0: The state at time 0: a dict, or a function of `p` if it depends on any parameter.
    """

    model: Model
    params: dict[str, float]
    y0: InitialState

    def __init__(self, equations: SbmlEquations, infected: Collection[str], new: Mapping[str, bool]) -> None:
        start = equations.initial_states(equations.params)
        for state, value in start.items():
            if not math.isfinite(value):
                raise ValueError(f"{state!r} starts at {value}, and a state that is not finite is not supported")
        non_negative = [state for state in start if state in equations.compartments and start[state] >= 0]
        self._equations = equations
        self.model = build_model(equations, infected=infected, new=new, non_negative=non_negative)
        self.params = dict(equations.params)
        self.y0 = initial_state(equations)

    def __repr__(self) -> str:
        counts = f"{len(self.model.states)} states, {len(self.params)} parameters, {len(self.model.flows)} flows"
        return f"<SBML model {self.model.name}: {counts}>"

    def _repr_html_(self) -> str:
        return self.model._repr_html_()

    def table(
        self,
        ts: Times,
        names: str | Sequence[str] | None = None,
        amounts: str | Collection[str] = (),
        concentrations: str | Collection[str] = (),
        *,
        params: Mapping[str, float] | None = None,
        **options: Any,
    ) -> "pd.DataFrame":
        """Simulate from time 0, and give the value of any of the file's ids.

        Args:
            ts: The output times.
            names: Ids of species, parameters, compartments, reactions (for their rates) or stoichiometries. By default,
                all species.
            amounts: The species to give as amounts.
            concentrations: The species to give as concentrations. Any other is given as its id reads in a formula.
            params: Numbers to use in place of some of `params`.
            **options: For `simulate`. Here `rtol` is 1e-9 unless given.

        Returns:
            A column for each name, indexed by `time`. If the solve fails, the call warns and all is NaN.
        """
        import pandas as pd

        equations = self._equations
        names = list(equations.compartments) if names is None else _as_names(names)
        keys = self._keys(names, _as_names(amounts), _as_names(concentrations))
        values = self.params | as_mapping({} if params is None else params, "params")
        times = as_floats(ts, "ts")
        if times.ndim != 1 or "save" in options or any(callable(one) or np.ndim(one) for one in values.values()):
            raise ValueError(
                "table takes one list of times, one number for each parameter, and no save=. For batches, schedules "
                "and flows, pass .model, .params and .y0 to jaxepi.simulate."
            )
        options = {"t0": 0.0, "rtol": _TABLE_RTOL, **options}
        solution = simulate(self._signed_model, values, self.y0, times, **options)
        states = dict(zip(solution.names, np.asarray(solution.ys).T, strict=True))
        scope = equations.at(times, states, {name: float(value) for name, value in values.items()})
        columns = np.full((len(times), len(keys)), np.nan)
        for position, key in enumerate(keys if solution.ok else ()):
            columns[:, position] = scope.value_of(key)
        return pd.DataFrame(columns, pd.Index(times, name="time"), names)

    @functools.cached_property
    def _signed_model(self) -> Model:
        """SBML lets an amount go negative, so a table does not warn of it."""
        return build_model(self._equations)

    def _keys(self, names: list[str], amounts: list[str], concentrations: list[str]) -> list[str]:
        """The name in the equations of each column."""
        equations = self._equations
        known = {"time": TIME} | {name: name for name in equations.titles}
        for what, given in (("names", names), ("amounts", amounts), ("concentrations", concentrations)):
            for name in given:
                if name not in known:
                    raise ValueError(f"{what} has {name!r}, which is not an id of the model. {suggestion(name, known)}")
        for species in equations.compartments:
            if species in amounts and species in concentrations:
                raise ValueError(f"{species!r} is in both amounts and concentrations. Keep it in one.")
            if species in amounts or species in concentrations:
                known[species] = amount_of(species) if species in amounts else concentration_of(species)
        keys = [known[name] for name in names]
        equations.check_defined(keys)
        return keys


def _as_names(names: str | Collection[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def build_model(
    equations: SbmlEquations,
    *,
    infected: Collection[str] = (),
    new: Mapping[str, bool] | None = None,
    non_negative: Collection[str] = (),
) -> Model:
    """States that are not listed as `non_negative` may take any value."""
    events, memory = events_of(equations)
    states = {
        name: ImportedVar(bounds=(0, math.inf) if name in non_negative else UNBOUNDED, doc=_title(equations, name))
        for name in [*equations.states, *memory] or [_PLACEHOLDER]
    }
    params = {name: ImportedVar(doc=_title(equations, name)) for name in equations.params}
    # A net rate does not say which of its terms are new infections.
    new = {f"d{state}/dt": False for state in equations.rate_rules if state in infected} | dict(new or {})
    has_flows = bool(equations.reactions or equations.rate_rules)
    function: Any = functools.partial(_flows, equations, new) if has_flows else functools.partial(_still)
    function.__doc__ = "A model read from SBML."
    make = Model.from_flows if has_flows else Model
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

    def __call__(self, p: NamedValues) -> dict[str, Any]:
        return self._equations.initial_states({name: p[name] for name in self._reads})

    def __repr__(self) -> str:
        return f"<initial state, a function of {', '.join(self._reads)}>"


def _title(equations: SbmlEquations, name: str) -> str:
    title = equations.titles.get(name, "")
    return "" if title == name else title


def _flows(
    equations: SbmlEquations, new: Mapping[str, bool], t: Array, y: NamedValues, p: NamedValues
) -> dict[str, Flow]:
    """A flow for each reaction, and for each rate rule."""
    scope = equations.at(t, y, p)

    def count(change: FormulaTree) -> float | Array:
        return change.value if change.operator == "number" else jnp.asarray(scope.evaluate(change))

    flows: dict[str, Flow] = {}
    for reaction, changes in equations.reactions.items():
        used = {species: -count(change) for species, change in changes.items() if _is_loss(change)}
        made = {species: count(change) for species, change in changes.items() if not _is_loss(change)}
        flows[reaction] = ImportedFlow(used, made, scope.value_of(reaction), new=new.get(reaction))
    for state, rate in equations.rate_rules.items():
        name = f"d{state}/dt"
        flows[name] = Flow(None, state, scope.evaluate(rate), new=new.get(name))
    return flows


def _still(t: Array, y: NamedValues, p: NamedValues) -> list[float]:
    return [0.0] * len(y)


def _is_loss(change: FormulaTree) -> bool:
    """Whether the species is on balance a reactant, taking every symbol to be positive."""
    if change.operator == "multiply":
        return _is_loss(change.operands[0])
    if change.operator == "add":
        return all(map(_is_loss, change.operands))
    return change.operator == "number" and change.value < 0


def _doubts_about(equations: SbmlEquations, infected: Collection[str], settled: Collection[str]) -> list[str]:
    """A sentence for each way in which the file leaves open what a new infection is."""
    mixed = []
    for reaction, changes in equations.reactions.items():
        kinds = {(species in infected, _is_loss(change)) for species, change in changes.items()}
        if kinds >= {(True, True), (False, True), (True, False)} and reaction not in settled:
            mixed.append(reaction)
    doubts = []
    if mixed:
        doubts.append(
            f"The reactions {listed(mixed)} use up both infected and uninfected species, and make infected ones. "
            "Plot the model to see which of their parts enter the infected states from outside, and so count in R0. "
            f"To decide yourself, pass new={{{mixed[0]!r}: True}} or False."
        )
    if ruled := [state for state in infected if state in equations.rate_rules]:
        doubts.append(
            f"The infected states {listed(ruled)} follow rate rules, no part of which counts as new infection in R0. "
            "Write their changes as reactions."
        )
    return doubts
