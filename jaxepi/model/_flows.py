"""Flows between states, and the rates that they add up to."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ._routes import Count, Part, Route, routes_of_reaction, without_zeros
from ._values import Shape, as_rate, checked_rate
from ._variables import Layout

# A state or a part of one, the outside, or one side of a reaction.
End = str | Mapping[str, Count] | None


@dataclasses.dataclass(frozen=True)
class Flow:
    """Movement from `source` to `target`, at `rate` individuals in each unit of time.

    If either end is a dict, the flow is a reaction. It happens `rate` times in each unit of time, and each time takes
    the whole numbers in `source` and gives those in `target`.

    >>> recovery = Flow("I", "R", 0.2 * 10.0)
    >>> last_stage = Flow("E[2]", "I[0]", 0.5 * 10.0)
    >>> shedding = Flow(None, "W", 3.0 * 10.0, new=False)
    >>> pairing = Flow({"single": 2}, {"couple": 1}, 0.1 * 10.0)

    Args:
        source: A state, or a part of one such as `"E[2]"` or `"E[:-1]"`, or a dict from those to numbers. `None` is
            birth or immigration.
        target: The same. `None` is death or emigration. If both name one array and neither is a dict, the flow runs
            within that array, and `rate[i, j]` moves from element `i` to element `j`.
        rate: A number, or an array with the shape of the ends. It is a total, not a rate for each head.
        new: Whether the flow is new infection, which defines R0. By default it is if it enters an infected state
            from outside the infected states.
    """

    source: End
    target: End
    rate: ArrayLike
    new: bool | None = dataclasses.field(default=None, kw_only=True)


class ImportedFlow(Flow):
    """A reaction from another format. Its numbers may be fractions or traced arrays, and it may change nothing."""


# The parts at one end of a flow, each with the number that one event takes or gives. None is a number that varies.
Side = tuple[tuple[Part, float | None], ...]


class TracedFlow(NamedTuple):
    """All of a flow but its rate. The sides are as they were written, and the routes are their net effect."""

    name: str
    source: Side
    target: Side
    shape: Shape
    new: bool | None  # as the user declared it
    routes: tuple[Route, ...]


class Rates(NamedTuple):
    derivatives: dict[str, Array]
    flows: dict[str, Array]  # of each flow, and of each route of a reaction
    new_infections: dict[str, Array]


def add_up(flows: object, states: Layout, infected: Collection[str]) -> tuple[Rates, tuple[TracedFlow, ...]]:
    """Check what a flows function returned, and add it up into each state's derivative and new infections."""
    if not isinstance(flows, Mapping) or not flows:
        raise TypeError(
            f"The flows function returned a {type(flows).__name__}. It must return a dict from name to Flow, with "
            "at least one entry. For a function that returns derivatives, use Model(field, ...)."
        )
    rates = Rates({}, {}, {})

    def add(totals: dict[str, Array], part: Part | None, rate: Array) -> None:
        if part is not None:
            change = part.padded(rate if rate.shape == part.shape else rate.sum(), states)
            totals[part.state] = totals[part.state] + change if part.state in totals else change

    traced = []
    for name, flow in flows.items():
        described, counts = _described(name, flow, states, infected)
        traced.append(described)
        rates.flows[name] = _rate(flow.rate, described)
        for route, count in zip(described.routes, counts, strict=True):
            if route.name != name:
                if route.name in flows:
                    raise ValueError(f"The flow name {route.name!r} is that of a part of {name!r}. Rename the flow.")
                rates.flows[route.name] = count * rates.flows[name]
            rate = rates.flows[route.name]
            leaving, arriving = _departures_and_arrivals(rate) if route.is_within else (rate, rate)
            add(rates.derivatives, route.source_part, -leaving)
            add(rates.derivatives, route.target_part, arriving)
            if route.is_new_infection(infected):
                add(rates.new_infections, route.target_part, arriving)
    for name, shape in states.shapes.items():
        if name not in rates.derivatives:
            rates.derivatives[name] = jnp.zeros(shape)
    return rates, tuple(traced)


def _described(name: object, flow: object, states: Layout, infected: Collection[str]) -> tuple[TracedFlow, list[Count]]:
    """One flow, checked in all but its rate, and the number that one event of it moves along each of its routes."""
    if not isinstance(name, str) or name in states.names:
        raise ValueError(f"The flow name {name!r} must be a string that is not also a state's name. Rename the flow.")
    what = f"The flow {name!r}"
    if not isinstance(flow, Flow):
        raise TypeError(f"{what} is a {type(flow).__name__}. Write it as Flow(source, target, rate).")
    if not isinstance(flow.new, bool | np.bool_ | None):
        raise TypeError(f"{what} has new={flow.new!r}. Give True, False or None.")
    new = None if flow.new is None else bool(flow.new)
    is_imported = isinstance(flow, ImportedFlow)
    source, target = (_counts(end, states, what, is_imported) for end in (flow.source, flow.target))
    shape = _shape([*source, *target], what)
    used, made = _net(source, target)
    if isinstance(flow.source, Mapping) or isinstance(flow.target, Mapping):
        routes = routes_of_reaction(name, used, made, shape, new, infected)
    else:
        # The same part at both ends leaves no net change, and is a flow within that array if it is one.
        shape = shape if used or made else shape + shape
        route = Route(name, name, next(iter(source), None), next(iter(target), None), shape, new)
        routes = [(route, 1.0)] if used or made or shape else []
    if not routes and not is_imported:
        raise ValueError(f"{what} runs from {flow.source!r} to itself. Change its source or its target.")
    if new and not any(route.target in infected for route, _ in routes):
        entered = next((route.target for route, _ in routes), None)
        raise ValueError(
            f"{what} has new=True, but enters {entered!r}, which is not an infected state. "
            "List that state in infected=[...], or leave new= out."
        )
    described = TracedFlow(name, _side(source), _side(target), shape, new, tuple(route for route, _ in routes))
    return described, [count for _, count in routes]


def _counts(end: End, states: Layout, what: str, is_imported: bool) -> dict[Part, Count]:
    """The parts at one end, each once."""
    if not isinstance(end, Mapping):
        return {} if end is None else {Part.parse(end, states, what): 1.0}
    counts: dict[Part, Count] = {}
    for label, count in end.items():
        if not is_imported:
            count = _whole_number(count, label, what)
        part = Part.parse(label, states, what)
        part = next(filter(part.is_same, counts), part)
        counts[part] = counts[part] + count if part in counts else count
    return counts


def _whole_number(count: object, label: str, what: str) -> float:
    if isinstance(count, numbers.Real) and float(count) >= 1 and float(count).is_integer():
        return float(count)
    shown = "a traced value or an array" if isinstance(count, Array | np.ndarray) else repr(count)
    raise ValueError(
        f"{what} has {shown} for {label!r}. A reaction takes and gives fixed, positive whole numbers. For shares, or "
        "numbers that vary, write a flow for each part and multiply its rate."
    )


def _side(counts: Mapping[Part, Count]) -> Side:
    return tuple((part, count if isinstance(count, float) else None) for part, count in counts.items())


def _shape(parts: list[Part], what: str) -> Shape:
    """That of the parts that are arrays."""
    arrays = [part for part in parts if part.shape]
    for first, other in itertools.pairwise(arrays):
        if other.shape != first.shape:
            raise ValueError(
                f"{what} joins {first.label!r} of shape {first.shape} to {other.label!r} of shape {other.shape}. "
                "Give them one shape, or join parts of them, as in 'E[-1]' or 'E[:, 0]'."
            )
    return arrays[0].shape if arrays else ()


def _net(source: Mapping[Part, Count], target: Mapping[Part, Count]) -> tuple[dict[Part, Count], dict[Part, Count]]:
    """What is used up and what is made, less what is on both sides, as I is in S + I -> E + I."""
    used, made = dict(source), dict(target)
    for part in source:
        for same in filter(part.is_same, target):
            gain = made[same] - used[part]
            used[part] = max(-gain, 0.0)
            made[same] = max(gain, 0.0)
    return without_zeros(used), without_zeros(made)


def _rate(rate: ArrayLike, flow: TracedFlow) -> Array:
    what = f"The rate of the flow {flow.name!r}"
    if not any(route.is_within for route in flow.routes):
        return checked_rate(rate, flow.shape, what)
    array = as_rate(rate, what)
    axes = len(flow.shape) // 2
    # The same rate to every destination may be given once.
    to_all = flow.shape[:axes] + (1,) * axes
    if array.shape not in (flow.shape, to_all, ()):
        state = flow.routes[0].source
        raise ValueError(
            f"{what} has shape {array.shape}, but a flow within {state!r} needs shape {flow.shape}: "
            f"rate[i, j] moves from element i to element j, as in p.travel * y.{state}[:, None]."
        )
    return jnp.broadcast_to(array, flow.shape)


def _departures_and_arrivals(rate: Array) -> tuple[Array, Array]:
    """The totals of a flow within an array. Its diagonal moves no one."""
    shape = rate.shape[: rate.ndim // 2]
    size = math.prod(shape)
    moves = jnp.where(np.eye(size, dtype=bool), 0, rate.reshape(size, size))
    return moves.sum(axis=1).reshape(shape), moves.sum(axis=0).reshape(shape)
