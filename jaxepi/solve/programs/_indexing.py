"""Plainer forms of the gathers and scatters that differentiation leaves behind. A fused loop cannot hold a scatter."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...tracing import Equation

# A lookup of more entries than this is transposed by a real scatter.
_MOST_LOOKED_UP = 16


def plainer(equation: Equation) -> Callable[..., list[Array]] | None:
    """A function of the equation's inputs that gives its outputs, if there is a plainer one."""
    name = equation.name
    if name in ("reshard", "sharding_constraint", "optimization_barrier"):
        return lambda *inputs: list(inputs)
    if name not in ("gather", "scatter", "scatter-add"):
        return None
    whole, indices = (atom.aval for atom in equation.inputs[:2])
    numbers = equation.params["dimension_numbers"]
    if numbers.operand_batching_dims or equation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        return None
    if len(indices.shape) == 1:
        return functools.partial(_sliced if name == "gather" else _updated, equation)
    is_lookup = name == "scatter-add" and numbers.inserted_window_dims == (len(whole.shape) - 1,)
    if is_lookup and indices.shape[1:] == (1,) and indices.size <= _MOST_LOOKED_UP:
        return _added_at if numbers.update_window_dims == tuple(range(len(whole.shape) - 1)) else None
    return None


def is_lookup(equation: Equation) -> bool:
    """Whether a gather takes single entries of a vector."""
    return len(equation.inputs[0].aval.shape) == 1 and equation.params["slice_sizes"] == (1,)


def _corner(whole: Array, index: Array, axes: tuple[int, ...]) -> list[Any]:
    return [index[axes.index(axis)] if axis in axes else np.zeros((), index.dtype) for axis in range(whole.ndim)]


def _sliced(equation: Equation, whole: Array, index: Array) -> list[Array]:
    """A gather of one slice."""
    corner = _corner(whole, index, equation.params["dimension_numbers"].start_index_map)
    part = lax.dynamic_slice(whole, corner, equation.params["slice_sizes"], allow_negative_indices=False)
    return [part.reshape(equation.outputs[0].aval.shape)]


def _updated(equation: Equation, whole: Array, index: Array, part: Array) -> list[Array]:
    """A scatter of one slice."""
    numbers = equation.params["dimension_numbers"]
    corner = _corner(whole, index, numbers.scatter_dims_to_operand_dims)
    part = lax.expand_dims(part, numbers.inserted_window_dims)
    if equation.name == "scatter-add":
        part += lax.dynamic_slice(whole, corner, part.shape, allow_negative_indices=False)
    return [lax.dynamic_update_slice(whole, part, corner, allow_negative_indices=False)]


def _added_at(whole: Array, indices: Array, parts: Array) -> list[Array]:
    """The transpose of looking up a few entries along the last axis."""
    positions = lax.broadcasted_iota(indices.dtype, whole.shape, whole.ndim - 1)
    for entry in range(len(indices)):
        whole += jnp.where(positions == indices[entry, 0], parts[..., entry, None], 0)
    return [whole]
