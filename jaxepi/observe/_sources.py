"""What `of` names: states or flows, whole or in part, as columns of a trajectory."""

import math
from collections.abc import Mapping, Sequence

from ..model import Dynamics, Layout, Part, Var, slices_of
from ..runtime import listed, suggestion

# For each state or flow that is read, the flat positions of the elements that are.
Sources = dict[str, list[int]]


def sources_of(labels: Sequence[str], dynamics: Dynamics) -> Sources:
    shapes = dynamics.states.shapes | dynamics.flow_shapes
    sources: Sources = {}
    for label in labels:
        name = label if label in shapes else label.rpartition("[")[0].strip()
        if name not in shapes:
            hint = "" if dynamics.routes else " To observe a flow, make the model with Model.from_flows."
            raise ValueError(
                f"of is {label!r}, which is not a state or a flow. {suggestion(name or label, shapes)}{hint}"
            )
        own = sources.setdefault(name, [])
        own += range(math.prod(shapes[name])) if label == name else _elements(label, name, shapes[name])
        if len(set(own)) < len(own):
            raise ValueError(f"of has {label!r}, which would count some of {name!r} twice. List each part once.")
    flows = [name for name in sources if name in dynamics.flow_shapes]
    if 0 < len(flows) < len(sources):
        raise ValueError(
            f"of adds {listed(flows)}, counted over a period, to the level of a state. List only flows or only states."
        )
    return sources


def _elements(label: str, name: str, shape: tuple[int, ...]) -> list[int]:
    # A flow's name need not be an identifier, as a state's is.
    word = "".join(letter if letter.isalnum() else "_" for letter in name)
    layout = Layout("state", (word,), (Var(shape),))
    return Part.parse(word + label[label.rindex("[") :].strip(), layout, "of").elements(layout).ravel().tolist()


def columns_of(sources: Sources, saved: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Where they are in a trajectory that holds the `saved` side by side."""
    slices = slices_of(saved)
    return tuple(sorted(slices[name].start + element for name, own in sources.items() for element in own))
