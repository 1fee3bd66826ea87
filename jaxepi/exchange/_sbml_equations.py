"""The mathematics of an SBML model, with no libSBML left in it."""

import dataclasses
import graphlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ._formula_trees import TIME, FormulaTree, Scope, apply, symbol


def amount_of(species: str) -> str:
    return f"amount({species})"


def concentration_of(species: str) -> str:
    return f"concentration({species})"


class SbmlEvent(NamedTuple):
    """`assignments` maps each state that changes to the new value of its id, which may be a concentration."""

    name: str
    trigger: FormulaTree
    assignments: dict[str, FormulaTree]
    can_fire_at_start: bool
    is_persistent: bool
    uses_trigger_values: bool


@dataclasses.dataclass
class SbmlEquations:
    """Every name has a value at time 0: it is one of `params`, or `initial` defines it.

    Later a name is the value of a state, or `dynamic` defines it, or else it keeps the value that it had at time 0.

    Attributes:
        name: The model's id.
        params: The numbers that users may change.
        initial: Definitions at time 0.
        dynamic: Definitions at any time.
        states: For each state, the name that it is the value of: its own id, or the amount of that species.
        reactions: For each reaction, the change in each state for one unit of it. Its rate is the value of its id.
        rate_rules: The derivatives of the states that no reaction changes.
        events: The events, in the file's order.
        compartments: The compartment of each species.
        densities: The species whose id stands for a concentration.
        titles: Each id's name for people, which may be empty.
    """

    name: str
    params: dict[str, float] = dataclasses.field(default_factory=dict)
    initial: dict[str, FormulaTree] = dataclasses.field(default_factory=dict)
    dynamic: dict[str, FormulaTree] = dataclasses.field(default_factory=dict)
    states: dict[str, str] = dataclasses.field(default_factory=dict)
    reactions: dict[str, dict[str, FormulaTree]] = dataclasses.field(default_factory=dict)
    rate_rules: dict[str, FormulaTree] = dataclasses.field(default_factory=dict)
    events: list[SbmlEvent] = dataclasses.field(default_factory=list)
    compartments: dict[str, str] = dataclasses.field(default_factory=dict)
    densities: set[str] = dataclasses.field(default_factory=set)
    titles: dict[str, str] = dataclasses.field(default_factory=dict)

    def at_start(self, p: Any) -> Scope:
        return Scope(self.initial, {TIME: 0.0}, p.__getitem__)

    def at(self, t: Any, y: Any, p: Any) -> Scope:
        known = {name: y[state] for state, name in self.states.items()}
        return Scope(self.dynamic, known | {TIME: t}, self.at_start(p).value_of)

    def initial_states(self, p: Any) -> dict[str, Any]:
        scope = self.at_start(p)
        return {state: scope.value_of(name) for state, name in self.states.items()}

    def moving_sources(self, names: Iterable[str]) -> set[str]:
        """The states, and perhaps `TIME`, on which these names depend."""
        reached = _closure(names, self.dynamic)
        return {state for state, name in self.states.items() if name in reached} | (reached & {TIME})

    def clock_rates(self) -> dict[str, FormulaTree]:
        """The derivative of each state that tells the time, since it depends on no state that flows."""
        terms = {state: [rate] for state, rate in self.rate_rules.items()}
        for reaction, changes in self.reactions.items():
            for species, change in changes.items():
                terms.setdefault(species, []).append(apply("multiply", change, symbol(reaction)))
        rates = {state: apply("add", *own) for state, own in terms.items()}
        return {state: rate for state, rate in rates.items() if self.moving_sources(rate.reads).isdisjoint(rates)}

    def constant_sources(self, names: Iterable[str]) -> set[str]:
        """The names without a definition on which these depend at time 0: parameters, unless a value is missing."""
        return _closure(names, self.initial) - self.initial.keys() - {TIME}

    def check_defined(self, names: Iterable[str]) -> None:
        if missing := sorted(self.constant_sources(names) - self.params.keys()):
            raise ValueError(f"{missing[0]!r} is needed but has no value. Give it one in the file")

    def check(self) -> None:
        """Refuse definitions that run in a circle, and values that are needed but missing."""
        for definitions in (self.dynamic, self.initial):
            try:
                graphlib.TopologicalSorter({name: one.reads for name, one in definitions.items()}).prepare()
            except graphlib.CycleError as error:
                circle = " -> ".join(error.args[1][:10])
                raise ValueError(f"its rules and assignments run in a circle: {circle}") from None
        formulas = list(self.rate_rules.values())
        for changes in self.reactions.values():
            formulas += changes.values()
        for event in self.events:
            formulas += [event.trigger, *event.assignments.values()]
        self.check_defined({*self.states.values(), *self.reactions}.union(*(one.reads for one in formulas)))


def _closure(names: Iterable[str], definitions: Mapping[str, FormulaTree]) -> set[str]:
    reached = set(names)
    pending = list(reached)
    while pending:
        name = pending.pop()
        if name in definitions:
            pending += definitions[name].reads - reached
            reached |= definitions[name].reads
    return reached
