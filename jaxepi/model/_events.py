"""Events: sudden changes of state, at given times or on a condition."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..runtime import array_module, float_type, suggestion
from ..tracing import Traced, trace
from ._named import ModelFunction, NamedValues
from ._schedules import is_schedule
from ._values import Params, checked_rate
from ._variables import Layout


@dataclasses.dataclass(frozen=True, kw_only=True)
class Event:
    """A sudden change of some states, such as a vaccination campaign, a seeding or the start of a lockdown.

    Give either `at` or `when`. An output at an event's own time is taken after it. Events at one time happen in the
    order in which the model lists them.

    >>> campaign = Event(at=[100, "second"], do=lambda t, y, p: {"S": 0.5 * y.S, "V": y.V + 0.5 * y.S})
    >>> close = Event(when=lambda t, y, p: y.I - p.on, do=lambda t, y, p: {"closed": 1.0})

    Args:
        at: The times, as numbers or names of parameters. A time before the start of a run is ignored.
        when: A function of `(t, y, p)` that returns one number. The event fires whenever that rises through zero, and
            not if it is above zero from the start.
        do: A function of `(t, y, p)` that returns the new values of the states that change, as a dict.
    """

    at: Sequence[float | str] | float | str | None = None
    when: ModelFunction[ArrayLike] | None = None
    do: ModelFunction[Mapping[str, ArrayLike]]

    def __post_init__(self) -> None:
        if (self.at is None) == (self.when is None):
            raise ValueError("An Event needs either at=[times] or when=function, and not both.")
        for name, function in (("do", self.do), ("when", self.when)):
            if not callable(function) and (name == "do" or function is not None):
                raise TypeError(f"An Event's {name} is {function!r:.80}. Give a function of (t, y, p).")
        if self.at is not None:
            object.__setattr__(self, "at", tuple(map(_time, np.array(self.at, object, ndmin=1))))

    @property
    def _names(self) -> tuple[str, ...]:
        """The parameters that `at` names."""
        return tuple(entry for entry in self._entries if isinstance(entry, str))

    @property
    def _entries(self) -> Any:
        return self.at or ()


class StartEvent(Event):
    """An event that happens when a run starts, whenever that is. Its `at` only marks it as one that has a time."""


def _time(entry: Any) -> float | str:
    if isinstance(entry, str) and entry.isidentifier():
        return str(entry)
    try:
        if math.isfinite(time := float(entry)):
            return time
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"An Event's at has {entry!r:.80}. Each time must be a finite number or the name of a parameter. To batch, "
        "differentiate or fit a time, give it a name."
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedEvent:
    """An event as the solver sees it. `do` returns every state. `when` is None if the event has times."""

    do: Traced
    when: Traced | None
    numbers: Any
    name: str = dataclasses.field(metadata={"static": True})
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    is_at_start: bool = dataclasses.field(metadata={"static": True})

    def times(self, params: Params, t0: Any) -> Any:
        """Each member's times in order, from bound parameters. All have a leading axis over the members."""
        if self.is_at_start:
            return t0[:, None]
        for name in self.names:
            if is_schedule(params[name]):
                raise ValueError(f"The event {self.name!r} is at the time {name!r}, which must not change in time.")
        parts = [self.numbers[None], *(params[name].reshape(len(params[name]), -1) for name in self.names)]
        xp = array_module(parts)
        (count,) = np.broadcast_shapes(*(part.shape[:1] for part in parts))
        return xp.sort(xp.concatenate([xp.broadcast_to(part, (count, part.shape[1])) for part in parts], 1), axis=1)


def trace_event(name: str, event: Event, states: Layout, *arguments: Any) -> TracedEvent:
    """`arguments` are the shapes of `t`, `y` and `p`."""

    def new_states(t: Array, y: NamedValues, p: NamedValues) -> dict[str, Array]:
        changed = event.do(t, y, p)
        if not isinstance(changed, Mapping):
            raise TypeError(f"The event {name!r} must return a dict from state to its new value, such as {{'S': 0}}.")
        for state in changed:
            if state not in states.names:
                hint = suggestion(state, states.names)
                raise ValueError(f"The event {name!r} changes {state!r}, which is not a state. {hint}")
        return {
            state: checked_rate(changed.get(state, y[state]), shape, f"The value of {state!r} in the event {name!r}")
            for state, shape in states.shapes.items()
        }

    def condition(t: Array, y: NamedValues, p: NamedValues) -> Array:
        assert event.when is not None
        value = jnp.asarray(event.when(t, y, p), dtype=float)
        if value.size != 1:
            raise ValueError(
                f"The condition of the event {name!r} has shape {value.shape}, but must be one number. Sum it, or "
                "make an event for each element."
            )
        return value.reshape(())

    numbers = np.array([entry for entry in event._entries if not isinstance(entry, str)], float_type())
    when = None if event.when is None else trace(condition, *arguments, source=event.when)[0]
    do = trace(new_states, *arguments, source=event.do)[0]
    return TracedEvent(do, when, numbers, name, event._names, isinstance(event, StartEvent))
