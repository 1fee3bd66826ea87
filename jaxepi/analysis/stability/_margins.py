"""The edges of a region that is given as a condition.

`where` returns only true or false, but it is made of comparisons, and each has a margin that can be differentiated:
`a <= b` has the margin `b - a`. Margins let the search reach a thin set, and tell it where the boundary is.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...tracing import Equation
from ._interpreter import is_float, propagate

# The signs that turn the difference between the two sides into margins.
_COMPARISONS = {"ge": (1,), "gt": (1,), "le": (-1,), "lt": (-1,), "eq": (1, -1)}
_RESHAPING = frozenset({"broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "squeeze", "stack", "transpose"})


def margins_of(condition: Callable[[Array], Array], y: Array) -> Array:
    """Numbers that are all non-negative where `condition(y)` holds. They are infinite for a part with no margin."""
    return jnp.ravel(propagate(condition, y, None, _margins, _no_margin)[1])


def _no_margin(value: Any) -> Array | None:
    """A boolean's margins lie along one more axis, last: it is true when all of them are non-negative."""
    return jnp.where(value, jnp.inf, -jnp.inf)[..., None] if jnp.result_type(value) == jnp.bool_ else None


def _margins(operation: Equation, values: list[Any], margins: list[Any], outputs: list[Any]) -> list[Any]:
    name = operation.name
    shape = jnp.shape(outputs[0])
    if name in _COMPARISONS and is_float(values[0]):
        gap = jnp.asarray(values[0] - values[1])
        return [jnp.stack([sign * gap for sign in _COMPARISONS[name]], axis=-1)]
    if not margins or any(margin is None for margin in margins) or jnp.result_type(outputs[0]) != jnp.bool_:
        return [_no_margin(output) for output in outputs]
    if name == "and":
        return [jnp.concatenate([jnp.broadcast_to(m, shape + m.shape[-1:]) for m in margins], axis=-1)]
    if name == "reduce_and":
        axes = operation.params["axes"]
        return [jnp.moveaxis(margins[0], axes, range(-len(axes), 0)).reshape((*shape, -1))]
    if name in _RESHAPING and len({margin.shape[-1] for margin in margins}) == 1:
        columns = [operation.apply([m[..., i] for m in margins])[0] for i in range(margins[0].shape[-1])]
        return [jnp.stack(columns, axis=-1)]
    if name in ("convert_element_type", "copy"):
        return margins
    # The rest need one margin for each boolean: the least of its own.
    least = [margin.min(axis=-1) for margin in margins]
    if name in _RESHAPING:
        return [operation.apply(least)[0][..., None]]
    if name == "not":
        return [-least[0][..., None]]
    if name == "or":
        return [jnp.maximum(*least)[..., None]]
    if name == "reduce_or":
        return [least[0].max(axis=operation.params["axes"])[..., None]]
    return [_no_margin(output) for output in outputs]
