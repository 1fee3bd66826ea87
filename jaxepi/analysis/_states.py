"""Between a model's named states and the flat state: masks, weights and tables."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..model import Layout
from ..numerics import AnyArray
from ..runtime import array_module, suggestion

if TYPE_CHECKING:
    import pandas as pd


def flat_states(states: Layout, parts: Mapping[str, AnyArray]) -> AnyArray:
    """Join the named states along a last axis. Their batch axes broadcast."""
    xp = array_module(parts)
    shapes = states.shapes
    batch = np.broadcast_shapes(*(parts[name].shape[: parts[name].ndim - len(own)] for name, own in shapes.items()))
    flat = [xp.broadcast_to(parts[name], batch + own).reshape(*batch, math.prod(own)) for name, own in shapes.items()]
    return xp.concatenate(flat, axis=-1)


def mask_of(states: Layout, names: Iterable[str]) -> np.ndarray:
    """Marks the elements of the states with these names."""
    mask = np.zeros(states.size, bool)
    for name in names:
        mask[states.slices[name]] = True
    return mask


def names_of(states: Layout, mask: np.ndarray) -> list[str]:
    """The states that have a marked element."""
    return [name for name, part in states.slices.items() if mask[part].any()]


def weights_of(states: Layout, name: str) -> np.ndarray:
    """What a figure shows for `name`: one element, such as "I[2]", or the sum of a state's elements."""
    weights = np.array([name in (label, label.partition("[")[0]) for label in states.labels], float)
    if not weights.any():
        raise ValueError(f"There is no state {name!r} to draw. {suggestion(name, states.names)}")
    return weights


def state_table(columns: Mapping[str, ArrayLike], states: Layout, ys: np.ndarray) -> "pd.DataFrame":
    """These columns, then one for each element of the states `ys`."""
    import pandas as pd

    elements = pd.DataFrame(ys, columns=list(states.labels))
    return pd.concat([pd.DataFrame(dict(columns), index=elements.index), elements], axis=1)
