"""A model as data: what the user declared, from which a new model can be made."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from ..runtime import suggestion
from ._events import Event
from ._flows import Flow
from ._named import ModelFunction, NamedValues
from ._values import UNBOUNDED
from ._variables import Declarations, Layout, Var

FlowsFunction = ModelFunction[Mapping[str, Flow]]
NewInfections = ModelFunction[Mapping[str, ArrayLike]]
Constraints = Mapping[str, Callable[[NamedValues], ArrayLike]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Definition:
    """Everything that makes a model. `dataclasses.replace` gives a changed one, and `Model._of` its model.

    Attributes:
        function: Returns the flows if `has_flows`, and otherwise the derivatives.
        params: They lack the times of events that were not declared, so that those come and go with the events.
        infected: In the order of the states.
    """

    name: str
    function: ModelFunction[Any]
    has_flows: bool
    states: Mapping[str, Var]
    params: Mapping[str, Var]
    infected: tuple[str, ...]
    new_infections: NewInfections | None
    constraints: Constraints
    events: Mapping[str, Event]

    @classmethod
    def declare(
        cls,
        function: ModelFunction[object],
        states: Declarations,
        params: Declarations,
        infected: Sequence[str],
        constraints: Constraints | None,
        name: str | None,
        events: Mapping[str, Event] | None,
        *,
        has_flows: bool,
        new_infections: NewInfections | None = None,
    ) -> "Definition":
        """From the arguments of `Model`, in any of the forms that it takes."""
        if not callable(function):
            raise TypeError(f"A model is made from a function of (t, y, p), not from a {type(function).__name__}.")
        events = {} if events is None else events
        if not isinstance(events, Mapping) or not all(isinstance(event, Event) for event in events.values()):
            raise TypeError("events must be a dict from name to Event, such as {'campaign': jaxepi.Event(...)}.")
        return cls(
            name=name or str(getattr(function, "__name__", "model")),
            function=function,
            has_flows=has_flows,
            states=_state_layout(states).declarations,
            params=_parameter_layout(params).declarations,
            infected=(infected,) if isinstance(infected, str) else tuple(infected or ()),
            new_infections=new_infections,
            constraints=dict(constraints or {}),
            events=dict(events),
        )

    def __post_init__(self) -> None:
        names = self.state_layout.names
        if not names:
            raise ValueError("states is empty. A model needs at least one state.")
        for state in self.infected:
            if state not in names:
                raise ValueError(f"infected names {state!r}, which is not a state. {suggestion(state, names)}")
        if self.new_infections is not None and not self.infected:
            raise ValueError("new_infections is given without infected=[...]. Name the infected states too.")
        object.__setattr__(self, "infected", tuple(state for state in names if state in self.infected))

    @functools.cached_property
    def state_layout(self) -> Layout:
        return _state_layout(self.states)

    @functools.cached_property
    def parameter_layout(self) -> Layout:
        """The name of an event's time is a parameter, whether or not it is declared."""
        times = [name for event in self.events.values() for name in event._names if name not in self.params]
        return _parameter_layout({**self.params, **dict.fromkeys(times, Var())})

    def with_flows(self, more: FlowsFunction) -> "Definition":
        """With the flows that `more` returns as well. One with the name of an existing flow takes its place."""
        if not self.has_flows:
            raise ValueError(f"The model {self.name} gives only derivatives. Make it with Model.from_flows.")
        function = functools.partial(_joined, self.function, more)
        # The old docstring gives the old equations.
        function.__doc__ = None
        return dataclasses.replace(self, function=function)


def _state_layout(states: Declarations) -> Layout:
    return Layout.declare("state", states, (0, math.inf))


def _parameter_layout(params: Declarations) -> Layout:
    return Layout.declare("parameter", params, UNBOUNDED)


def _joined(first: FlowsFunction, second: FlowsFunction, t: Array, y: NamedValues, p: NamedValues) -> dict[str, Flow]:
    return {**first(t, y, p), **second(t, y, p)}
