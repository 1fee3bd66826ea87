"""Flows between states, and the rates that they add up to."""

import dataclasses
import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..runtime import suggestion
from ._variables import Layout

_INDEXED = re.compile(r"(\w+)\[(.*)\]")


@dataclasses.dataclass(frozen=True)
class Flow:
    """Movement from `source` to `target`, at `rate` individuals in each unit of time.

    >>> recovery = Flow("I", "R", 0.2 * 10.0)
    >>> last_stage = Flow("E[2]", "I[0]", 0.5 * 10.0)
    >>> shedding = Flow(None, "W", 3.0 * 10.0, new=False)

    Args:
        source: A state, or a part of one such as `"E[2]"` or `"E[:-1]"`. `None` is birth or immigration.
        target: The same. `None` is death or emigration. If it is the same array as `source`, the flow runs within
            that array, and `rate[i, j]` moves from element `i` to element `j`.
        rate: A number, or an array with the shape of the ends. It is a total, not a rate for each head.
        new: Whether the flow is new infection, which defines R0. By default it is if it enters an infected state
            from outside the infected states.
    """

    source: str | None
    target: str | None
    rate: ArrayLike
    new: bool | None = dataclasses.field(default=None, kw_only=True)


class Tally(Flow):
    """A flow that has neither source nor target. It moves no one, but can be saved and observed like any other."""


class Part(NamedTuple):
    """A state, or some of its elements."""

    label: str  # as the user wrote it
    state: str
    ranges: tuple[range, ...]  # the indices chosen along each axis of the state
    shape: tuple[int, ...]

    @classmethod
    def parse(cls, label: Any, states: Layout, what: str) -> "Part":
        """Read `"E"`, `"E[2]"`, `"E[-1]"` or `"E[1:, 0]"`. Errors begin with `what`."""
        match = _INDEXED.fullmatch(label) if isinstance(label, str) else None
        state = match[1] if match else label
        if not isinstance(state, str) or state not in states.names:
            raise ValueError(f"{what} names {label!r}, which is not a state. {suggestion(state, states.names)}")
        whole = states.shapes[state]
        indices = match[2].split(",") if match else []
        if len(indices) > len(whole):
            raise ValueError(
                f"{what} names {label!r}, but {state!r} has shape {whole}. Use fewer indices, or declare it with "
                "Var(shape=...)."
            )
        indices += [":"] * (len(whole) - len(indices))
        try:
            chosen = [_chosen(index, size) for index, size in zip(indices, whole, strict=True)]
        except (ValueError, IndexError, TypeError):
            raise ValueError(
                f"{what} names {label!r}, which is no part of {state!r}, of shape {whole}. Count elements from 0, as "
                f"in '{state}[0]', or give a slice that runs forwards, as in '{state}[1:]'."
            ) from None
        ranges = tuple(range(one, one + 1) if isinstance(one, int) else one for one in chosen)
        return cls(label, state, ranges, tuple(len(one) for one in chosen if isinstance(one, range)))

    def elements(self, states: Layout) -> np.ndarray:
        """Its positions in the flat state, in its own shape."""
        whole = np.arange(states.size)[states.slices[self.state]].reshape(states.shapes[self.state])
        return np.reshape(whole[np.ix_(*self.ranges)], self.shape)

    def padded(self, values: Array, states: Layout) -> Array:
        """An array of the whole state's shape that holds `values` in this part, and zeros elsewhere."""
        whole = states.shapes[self.state]
        values = values.reshape([len(chosen) for chosen in self.ranges])
        if values.shape == whole:
            return values
        # Padding fuses with the arithmetic around it, which a scatter does not.
        widths = [(one.start, size - 1 - one[-1], one.step - 1) for one, size in zip(self.ranges, whole, strict=True)]
        return lax.pad(values, np.zeros((), values.dtype), widths)


def _chosen(index: str, size: int) -> int | range:
    if ":" not in index:
        return range(size)[int(index)]
    chosen = range(size)[slice(*(int(bound) if bound.strip() else None for bound in index.split(":")))]
    if not chosen or chosen.step < 0:
        raise IndexError(index)
    return chosen


class Route(NamedTuple):
    """Where a flow runs. A single number at one end of an array-shaped flow gives or takes its sum."""

    name: str
    source_part: Part | None
    target_part: Part | None
    shape: tuple[int, ...]
    new: bool | None  # as the user declared it

    @property
    def source(self) -> str | None:
        """The name of the state that it leaves."""
        return self.source_part.state if self.source_part else None

    @property
    def target(self) -> str | None:
        """The name of the state that it enters."""
        return self.target_part.state if self.target_part else None

    @property
    def is_within(self) -> bool:
        """Whether it runs from each element of an array to each other."""
        return _are_same(self.source_part, self.target_part)

    def is_new_infection(self, infected: Collection[str]) -> bool:
        if self.new is None:
            return self.target in infected and self.source not in infected
        return self.new

    def elements(self, states: Layout) -> tuple[np.ndarray, np.ndarray]:
        """For each entry of the rate, the position in the flat state that it leaves, and that it enters.

        The outside is at `states.size`, one past the end.
        """
        sources, targets = (
            part.elements(states) if part else np.array(states.size) for part in (self.source_part, self.target_part)
        )
        if self.is_within:
            sources = sources.reshape(sources.shape + (1,) * sources.ndim)
        return np.broadcast_to(sources, self.shape), np.broadcast_to(targets, self.shape)


def _are_same(source: Part | None, target: Part | None) -> bool:
    return source is not None and target is not None and (source.state, source.ranges) == (target.state, target.ranges)


class Rates(NamedTuple):
    derivatives: dict[str, Array]
    flows: dict[str, Array]
    new_infections: dict[str, Array]


def checked_rate(rate: Any, shape: tuple[int, ...], what: str) -> Array:
    """`rate` as floats of this shape. Only a scalar is spread, since any other mismatch is likely a slip."""
    array = _as_array(rate, what)
    if array.shape not in (shape, ()):
        raise ValueError(
            f"{what} has shape {array.shape}, but needs shape {shape}. Check the shapes declared with Var, or sum "
            "over the extra axes."
        )
    return jnp.broadcast_to(array, shape)


def _as_array(rate: Any, what: str) -> Array:
    try:
        array = jnp.asarray(rate, dtype=float)
    except (TypeError, ValueError):
        array = None
    if array is None or rate is None:
        raise TypeError(f"{what} is {rate!r}. It must be a number or an array.")
    return array


def routes_of(flows: Any, states: Layout) -> tuple[Route, ...]:
    """Check what a user's flows function returned, all but the rates."""
    if not isinstance(flows, Mapping) or not flows:
        raise TypeError(
            f"The flows function returned a {type(flows).__name__}. It must return a dict from name to Flow, with "
            "at least one entry. For a function that returns derivatives, use Model(field, ...)."
        )
    return tuple(_route(name, flow, states) for name, flow in flows.items())


def _route(name: str, flow: Any, states: Layout) -> Route:
    if not isinstance(name, str) or name in states.names:
        raise ValueError(f"The flow name {name!r} must be a string that is not also a state's name. Rename the flow.")
    what = f"The flow {name!r}"
    if not isinstance(flow, Flow):
        raise TypeError(f"{what} is a {type(flow).__name__}. Write it as Flow(source, target, rate).")
    if not isinstance(flow.new, bool | np.bool_ | None):
        raise TypeError(f"{what} has new={flow.new!r}. Give True, False or None.")
    new = None if flow.new is None else bool(flow.new)
    source, target = (None if end is None else Part.parse(end, states, what) for end in (flow.source, flow.target))
    ends = [end for end in (source, target) if end is not None]
    is_within = _are_same(source, target)
    if (not ends and not isinstance(flow, Tally)) or (is_within and not ends[0].shape):
        raise ValueError(f"{what} runs from {flow.source!r} to itself. Change its source or its target.")
    shapes = {end.shape for end in ends} - {()}
    if len(shapes) > 1:
        raise ValueError(
            f"{what} joins {flow.source!r} of shape {ends[0].shape} to {flow.target!r} of shape {ends[1].shape}. "
            "Give them one shape, or join parts of them, as in 'E[-1]' or 'E[:, 0]'."
        )
    shape = shapes.pop() if shapes else ()
    return Route(name, source, target, shape + shape if is_within else shape, new)


def rates_of(flows: Mapping[str, Flow], routes: tuple[Route, ...], states: Layout, infected: tuple[str, ...]) -> Rates:
    """Add the flows up into each state's derivative, and into its new infections."""
    rates = Rates({}, {}, {})

    def add(totals: dict[str, Array], part: Part | None, rate: Array) -> None:
        if part is not None:
            change = part.padded(rate if rate.shape == part.shape else rate.sum(), states)
            totals[part.state] = totals[part.state] + change if part.state in totals else change

    for route in routes:
        if route.new and route.target not in infected:
            raise ValueError(
                f"The flow {route.name!r} has new=True, but enters {route.target!r}, which is not an infected state. "
                "List that state in infected=[...], or leave new= out."
            )
        rate = _rate(flows[route.name].rate, route)
        rates.flows[route.name] = rate
        leaving, arriving = _departures_and_arrivals(rate) if route.is_within else (rate, rate)
        add(rates.derivatives, route.source_part, -leaving)
        add(rates.derivatives, route.target_part, arriving)
        if route.is_new_infection(infected):
            add(rates.new_infections, route.target_part, arriving)
    for name, shape in states.shapes.items():
        if name not in rates.derivatives:
            rates.derivatives[name] = jnp.zeros(shape)
    return rates


def _rate(rate: Any, route: Route) -> Array:
    what = f"The rate of the flow {route.name!r}"
    if not route.is_within:
        return checked_rate(rate, route.shape, what)
    array = _as_array(rate, what)
    axes = len(route.shape) // 2
    # The same rate to every destination may be given once.
    to_all = route.shape[:axes] + (1,) * axes
    if array.shape not in (route.shape, to_all, ()):
        raise ValueError(
            f"{what} has shape {array.shape}, but a flow within {route.source!r} needs shape {route.shape}: "
            f"rate[i, j] moves from element i to element j, as in p.travel * y.{route.source}[:, None]."
        )
    return jnp.broadcast_to(array, route.shape)


def _departures_and_arrivals(rate: Array) -> tuple[Array, Array]:
    """The totals of a flow within an array. Its diagonal moves no one."""
    shape = rate.shape[: rate.ndim // 2]
    size = math.prod(shape)
    moves = jnp.where(np.eye(size, dtype=bool), 0, rate.reshape(size, size))
    return moves.sum(axis=1).reshape(shape), moves.sum(axis=0).reshape(shape)
