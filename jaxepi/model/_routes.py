"""Where a flow runs: parts of states, and the routes between them."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from ..runtime import suggestion
from ._values import Shape
from ._variables import Layout

_INDEXED = re.compile(r"(\w+)\[(.*)\]")


class Part(NamedTuple):
    """A state, or some of its elements."""

    label: str  # as the user wrote it
    state: str
    ranges: tuple[range, ...]  # the indices chosen along each axis of the state
    shape: Shape

    @classmethod
    def parse(cls, label: object, states: Layout, what: str) -> "Part":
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
        return cls(str(label), state, ranges, tuple(len(one) for one in chosen if isinstance(one, range)))

    def is_same(self, other: "Part | None") -> bool:
        """Whether both are the same elements, however they are spelt."""
        return other is not None and (self.state, self.ranges) == (other.state, other.ranges)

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
    """Movement from one part to another. A plain flow is one route, and a reaction may be several.

    A single number at one end of an array-shaped route gives or takes its sum.
    """

    name: str  # under which `Rates.flows` has its rate
    flow: str  # the flow that it belongs to
    source_part: Part | None
    target_part: Part | None
    shape: Shape
    new: bool | None  # None leaves it to the ends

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
        return self.source_part is not None and self.source_part.is_same(self.target_part)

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


# How many one event of a flow takes or gives. It is an array where an imported stoichiometry is a formula.
Count = float | Array


def routes_of_reaction(
    name: str,
    used: Mapping[Part, Count],
    made: Mapping[Part, Count],
    shape: Shape,
    new: bool | None,
    infected: Collection[str],
) -> list[tuple[Route, Count]]:
    """A reaction's net changes as routes, each with the number that one event moves along it.

    R0 needs to know who becomes what, which stoichiometry does not say. So what is used up is paired in order with what
    is made, and the uninfected go first to the infected: S + I -> 2 I is a new infection, and E -> 2 I is none.
    """
    sources = sorted(used, key=lambda part: part.state in infected)
    targets = sorted(made, key=lambda part: part.state not in infected)
    pairs = _paired({part: used[part] for part in sources}, {part: made[part] for part in targets})
    uses_the_infected = any(part.state in infected for part in used)
    routes = []
    for source, target, count in pairs:
        is_new = new
        if target is None or target.state not in infected:
            is_new = None
        elif new is None and source is None and uses_the_infected:
            # Where the infected turn into more of them, no one else has been infected.
            is_new = False
        is_whole_flow = len(pairs) == 1 and isinstance(count, float) and count == 1
        ends = ">".join(part.label if part else "" for part in (source, target))
        routes.append((Route(name if is_whole_flow else f"{name}:{ends}", name, source, target, shape, is_new), count))
    return routes


def _paired(used: dict[Part, Count], made: dict[Part, Count]) -> list[tuple[Part | None, Part | None, Count]]:
    """Empties each source into the targets in turn. What is left over, or is not a fixed number, meets the outside."""
    pairs: list[tuple[Part | None, Part | None, Count]] = []
    for source in used:
        for target in made:
            left, room = used[source], made[target]
            if isinstance(left, float) and isinstance(room, float) and (count := min(left, room)):
                pairs.append((source, target, count))
                used[source] = left - count
                made[target] = room - count
    pairs += [(source, None, left) for source, left in without_zeros(used).items()]
    return pairs + [(None, target, room) for target, room in without_zeros(made).items()]


def without_zeros(counts: Mapping[Part, Count]) -> dict[Part, Count]:
    return {part: count for part, count in counts.items() if not isinstance(count, float) or count}
