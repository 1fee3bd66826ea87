"""SBML's events as jaxepi's.

jaxepi fires the events of one instant in the order listed, each on the state that the last one left, and none whose
condition is true from the start. Where SBML asks for more, extra states remember what is needed:

- `(started)` turns to 1 as the run starts, so that a trigger that is true from the start can be seen to turn true.
- `event:state` holds a value from the moment of the trigger, in case another event then changes what it is made of.
- `event:pending` is 1 from the trigger on, unless another event makes the trigger false again and so cancels it.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..model import Event, NamedValues, StartEvent
from ._formula_trees import COMPARISONS, CONNECTIVES, TIME, FormulaTree, Scope, operate
from ._sbml_equations import SbmlEquations, SbmlEvent

STARTED = "(started)"
# In a trigger, times that differ by less than this fraction are equal. It is well above the error with which the
# solver places a crossing, so an output at t = 1 comes after an event at `time >= 1` and before one at `time > 1`.
_SAME_TIME = 1e-10
# `time >= 1` thus fires a little early. Assignments read the time further ahead, where floor(time) is 1.
_AHEAD = 1.01 * _SAME_TIME
# A fraction of time 0 is nothing, so `time > 0` needs this as well.
_INSTANT = 1e-30


def events_of(equations: SbmlEquations) -> tuple[dict[str, Event], list[str]]:
    """The events in the order in which they must fire, and the extra states that they need."""
    notes: dict[str, Event] = {}
    changes = {}
    memory = []
    if any(event.can_fire_at_start for event in equations.events):
        notes["(start)"] = StartEvent(at=0.0, do=functools.partial(_set, STARTED, 1.0))
        memory.append(STARTED)
    for event in equations.events:
        steps = _Steps(equations, event)
        if steps.memory:
            notes[f"{event.name}:triggered"] = Event(when=steps.is_triggered, do=steps.remember)
        if steps.can_be_cancelled:
            notes[f"{event.name}:cancelled"] = Event(when=steps.is_off, do=functools.partial(_set, steps.pending, 0.0))
        changes[event.name] = Event(when=steps.is_triggered, do=steps.execute)
        memory += steps.memory
    return notes | changes, memory


def _set(state: str, value: float, t: Array, y: NamedValues, p: NamedValues) -> dict[str, float]:
    return {state: value}


class _Steps:
    """The functions of `(t, y, p)` that make up one SBML event."""

    # The second release's pickled models mark the start only at time 0.
    _has_start_event = False

    def __init__(self, equations: SbmlEquations, event: SbmlEvent) -> None:
        self._equations = equations
        self._event = event
        self._has_start_event = True
        self._check_equalities(event.trigger)
        others_change = {state for other in equations.events if other is not event for state in other.assignments}
        # A concentration that a rate rule sets also changes with its compartment.
        others_change |= {state for state in self._diluted() if others_change & self._sizes_of(state)}
        self._slots = {
            state: f"{event.name}:{state}"
            for state, formula in event.assignments.items()
            if event.uses_trigger_values and others_change & equations.moving_sources(formula.reads)
        }
        can_be_undone = bool(others_change & equations.moving_sources(event.trigger.reads))
        self.can_be_cancelled = can_be_undone and not event.is_persistent
        self.pending = f"{event.name}:(pending)"
        self.memory = [*self._slots.values(), *([self.pending] if self.can_be_cancelled else [])]

    def is_triggered(self, t: Array, y: NamedValues, p: NamedValues) -> Any:
        holds = self._holds(self._event.trigger, t, y, p)
        if self._event.can_fire_at_start:
            has_started = y[STARTED] > 0.5
            return holds & (has_started if self._has_start_event else has_started | (t != 0))
        return holds

    def is_off(self, t: Array, y: NamedValues, p: NamedValues) -> Any:
        return jnp.logical_not(self.is_triggered(t, y, p))

    def remember(self, t: Array, y: NamedValues, p: NamedValues) -> dict[str, Any]:
        scope = self._shifted(t, y, p, _AHEAD * t)
        values = {slot: scope.evaluate(self._event.assignments[state]) for state, slot in self._slots.items()}
        return values | ({self.pending: 1.0} if self.can_be_cancelled else {})

    def execute(self, t: Array, y: NamedValues, p: NamedValues) -> dict[str, Any]:
        equations = self._equations
        before = self._shifted(t, y, p, _AHEAD * t)
        new = {}
        for state, formula in self._event.assignments.items():
            new[state] = y[self._slots[state]] if state in self._slots else before.evaluate(formula)
            if equations.states[state] != state:
                new[state] = new[state] * before.value_of(equations.compartments[state])
        for state, rate in equations.clock_rates().items():
            # A timer is set for the time ahead, and so stays in step with `time`. An amount must not go below 0.
            if state in new and state not in equations.compartments:
                new[state] = new[state] - _AHEAD * t * before.evaluate(rate)
        # A compartment that jumps keeps the amounts in it.
        after = equations.at(t + _AHEAD * t, y._asdict() | new, p)
        for state in self._diluted():
            if self._sizes_of(state) & self._event.assignments.keys():
                compartment = equations.compartments[state]
                new[state] = new.get(state, y[state]) * before.value_of(compartment) / after.value_of(compartment)
        if self.can_be_cancelled:
            return {state: jnp.where(y[self.pending] > 0.5, value, y[state]) for state, value in new.items()}
        return new

    def _diluted(self) -> list[str]:
        """The states that are concentrations."""
        return [state for state in self._equations.rate_rules if state in self._equations.densities]

    def _sizes_of(self, species: str) -> set[str]:
        """The states on which the size of its compartment depends."""
        return self._equations.moving_sources([self._equations.compartments[species]])

    def _holds(self, formula: FormulaTree, t: Array, y: NamedValues, p: NamedValues) -> Any:
        if formula.operator in CONNECTIVES:
            return operate(formula.operator, [self._holds(operand, t, y, p) for operand in formula.operands])
        equations = self._equations
        sources = equations.moving_sources(formula.reads)
        if formula.operator not in COMPARISONS or sources.isdisjoint({TIME, *equations.clock_rates()}):
            return equations.at(t, y, p).holds(formula)
        ahead = self._shifted(t, y, p, _SAME_TIME * t).holds(formula)
        if formula.operator in ("equal", "not_equal"):
            return ahead
        behind = self._shifted(t, y, p, -_SAME_TIME * t - _INSTANT).holds(formula)
        return operate("logical_and" if formula.operator in ("less", "greater") else "logical_or", [ahead, behind])

    def _shifted(self, t: Array, y: NamedValues, p: NamedValues, shift: Array) -> Scope:
        """The values at a time close by. Clocks move with it, so that `clock > 1` and `time > 1` stay one instant."""
        scope = self._equations.at(t, y, p)
        clocks = {
            state: y[state] + shift * scope.evaluate(rate) for state, rate in self._equations.clock_rates().items()
        }
        return self._equations.at(t + shift, y._asdict() | clocks, p)

    def _check_equalities(self, formula: FormulaTree) -> None:
        """Refuse a trigger that could hold for a single instant, as a state passes a value."""
        equations = self._equations
        if formula.operator in ("equal", "not_equal"):
            flowing = set(equations.rate_rules).union(*equations.reactions.values())
            for operand in formula.operands:
                if operand.operator == "symbol" and operand.value in flowing:
                    raise ValueError(
                        f"the trigger of the event {self._event.name!r} tests {operand.value!r} for equality, which "
                        "is not supported for what changes continuously. Use >= or <="
                    )
        for operand in formula.operands:
            self._check_equalities(operand)
