"""A region of state space: a box, narrowed by a condition, in which some states may follow from the others."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model import LabelMatcher, Layout, StateFunction, as_floats, as_mapping, batch_shape, checked_rate
from ...runtime import index_text, is_traced, listed, suggestion
from ...tracing import Traced
from ._annotations import margins_of
from ._functions import StateFunctions, Values

# From each state's name to a range (low, high), a fixed number, or a function of (y, p).
RegionLike: TypeAlias = Mapping[str, Any]
Bounds = dict[str, tuple[np.ndarray, np.ndarray]]


class Region(eqx.Module):
    """Everything about a region but the numbers that bound its box. `y` is one flat state."""

    where: Traced | None
    formulas: tuple[Traced, ...]
    tied_names: tuple[str, ...] = eqx.field(static=True)
    states: Layout = eqx.field(static=True)

    @property
    def tied(self) -> np.ndarray:
        """The elements of the state that follow from the others."""
        elements = np.arange(self.states.size)
        return np.concatenate([elements[:0], *(elements[self.states.slices[name]] for name in self.tied_names)])

    @property
    def free(self) -> np.ndarray:
        """The other elements, which the box bounds."""
        return np.setdiff1d(np.arange(self.states.size), self.tied)

    @property
    def is_box(self) -> bool:
        return self.where is None and not self.formulas

    def complete(self, free: Array, values: Values) -> Array:
        """The whole state, from its free elements."""
        if not self.formulas:
            return free
        y = jnp.full(self.states.size, jnp.nan).at[self.free].set(free)
        for name, formula in zip(self.tied_names, self.formulas, strict=True):
            y = y.at[self.states.slices[name]].set(formula(y, values))
        return y

    def contains(self, y: Array, values: Values) -> Array:
        """Whether a state whose free elements are in the box is in the region."""
        inside = jnp.all(self._tied_margins(y) >= 0) & jnp.all(jnp.isfinite(y))
        return inside if self.where is None else inside & self.where(y, values)

    def margins(self, y: Array, values: Values) -> Array:
        """`contains` as numbers that must not be negative."""
        where = self.where
        if where is None:
            return self._tied_margins(y)
        return jnp.concatenate([self._tied_margins(y), margins_of(lambda x: where(x, values), y)])

    def face_functions(self, y: Array, values: Values) -> Array:
        """A function for each face, that grows inwards: the box's lower ones, its upper ones, margins, formulas."""
        gaps = (y - self.complete(y[self.free], values))[self.tied]
        return jnp.concatenate([y[self.free], -y[self.free], self.margins(y, values), gaps, -gaps])

    def _tied_margins(self, y: Array) -> Array:
        low, high = self.states.flat_bounds[:, self.tied]
        has_low = np.isfinite(low)
        has_high = np.isfinite(high)
        return jnp.concatenate([y[self.tied[has_low]] - low[has_low], high[has_high] - y[self.tied[has_high]]])


def jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    """The Jacobian, by the cheaper mode."""
    return (jax.jacrev if 2 * jax.eval_shape(function, x).size < x.size else jax.jacfwd)(function)(x)


def checked_region(
    functions: StateFunctions, region: RegionLike, where: StateFunction | None
) -> tuple[Region, Bounds, dict[str, tuple[int, ...]]]:
    """The region, the bounds of its free states, and their batch shapes."""
    states = functions.dynamics.states
    given = as_mapping(region, "region")
    for name in given:
        if name not in states.names:
            raise ValueError(f"region names {name!r}, which is not a state. {suggestion(name, states.names)}")
    if missing := [name for name in states.names if name not in given]:
        raise ValueError(
            f"region lacks {listed(missing)}. Give each state a pair (low, high), a fixed value, or a function of "
            "(y, p) if it follows from the others."
        )
    formulas = {name: _formula(functions, name, entry) for name, entry in given.items() if callable(entry)}
    bounds = {
        name: _bounds(name, given[name], s, functions.labels)
        for name, s in states.shapes.items()
        if name not in formulas
    }
    if not bounds:
        raise ValueError("Every state in region is a function. Give at least one a pair (low, high).")
    batches = {
        f"region[{name!r}]": batch_shape(low, states.shapes[name], f"region[{name!r}]")
        for name, (low, _) in bounds.items()
    }
    condition = None if where is None else functions.condition(where, "where")
    return Region(condition, tuple(formulas.values()), tuple(formulas), states), bounds, batches


def _formula(functions: StateFunctions, name: str, function: StateFunction) -> Traced:
    what = f"region[{name!r}]"
    shape = functions.dynamics.states.shapes[name]
    return functions.array(function, what, lambda value: jnp.ravel(checked_rate(value, shape, f"{what}(y, p)")))


def _bounds(name: str, entry: Any, shape: tuple[int, ...], labels: LabelMatcher) -> tuple[np.ndarray, np.ndarray]:
    what = f"region[{name!r}]"
    if is_traced(entry):
        raise TypeError(f"{what} is traced, but a search needs to see values. Call it outside jit, vmap and grad.")
    is_one_number = isinstance(entry, numbers.Real) or getattr(entry, "ndim", 1) == 0
    try:
        low, high = [entry] * 2 if is_one_number else entry
    except (TypeError, ValueError):
        raise ValueError(
            f"{what} is {entry!r:.80}. It must be a pair (low, high), one number, or a function of (y, p)."
        ) from None
    low = as_floats(-np.inf if low is None else labels.array(low, len(shape), what), what)
    high = as_floats(np.inf if high is None else labels.array(high, len(shape), what), what)
    try:
        low, high, _ = np.broadcast_arrays(low, high, np.zeros(shape))
    except ValueError:
        raise ValueError(
            f"{what} has bounds of shapes {low.shape} and {high.shape}, but the state has shape {shape}. Give numbers, "
            "or arrays that end in that shape."
        ) from None
    good = (low <= high) & (low < np.inf) & (high > -np.inf)
    if not good.all():
        index = np.unravel_index(good.argmin(), good.shape)
        raise ValueError(
            f"{what}{index_text(index)} is ({low[index]:g}, {high[index]:g}). Give numbers with low <= high."
        )
    return low, high
