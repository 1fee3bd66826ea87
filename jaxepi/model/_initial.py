"""The initial state, in each of the forms that users may give it."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime import array_module, detach_unless, float_type, is_traced, listed, suggestion
from ._labels import LabelMatcher, axes_of
from ._named import NamedValues, named_values
from ._schedules import is_schedule
from ._values import Params, Shape, States, as_floats, as_mapping, batch_shape, common_shape
from ._variables import Layout


def named_states(states: Layout, y: Any, what: str = "y0", labels: LabelMatcher | None = None) -> dict[str, Any]:
    """Each state's array, batch axes first, from a mapping or from an array with states last."""
    labels = labels or LabelMatcher()
    given = _by_name(y, what)
    if given is not None:
        for name in given:
            if name not in states.names:
                raise ValueError(f"{what} names {name!r}, which is not a state. {suggestion(name, states.names)}")
        return {
            name: _state(given.get(name, 0.0), shape, f"{what}[{name!r}]", labels)
            for name, shape in states.shapes.items()
        }
    flat = as_floats(labels.array(y, 1, what), what)
    if flat.shape[-1:] != (states.size,):
        raise ValueError(
            f"{what} has shape {flat.shape}, but its last axis must hold the {states.size} values of "
            f"{listed(states.names)}. Or give a mapping from state to value."
        )
    return states.split(flat)


def _by_name(y: Any, what: str) -> dict[str, Any] | None:
    """None if it has the states by position."""
    if axes := axes_of(y):
        if not any(isinstance(label, str | tuple) for label in axes[-1]):
            return None
        return as_mapping(y if hasattr(y, "keys") else y.to_dataset(y.dims[-1]), what)
    if isinstance(y, list | tuple) and not hasattr(y, "_asdict") and any(map(axes_of, y)):
        raise TypeError(f"{what} is a list of labelled rows. Make them one DataFrame, with a column for each state.")
    return as_mapping(y, what) if hasattr(y, "_asdict") or hasattr(y, "keys") else None


def _state(value: Any, shape: Shape, what: str, labels: LabelMatcher) -> Any:
    value = as_floats(labels.array(value, len(shape), what), what)
    if value.ndim == 0 and shape:
        return value + np.zeros(shape, float_type())
    batch_shape(value, shape, what)
    return value


def evaluate_initial(
    function: Callable[[NamedValues], States],
    states: Layout,
    params: Params,
    batches: Mapping[str, Shape],
    labels: LabelMatcher,
) -> tuple[dict[str, Any], set[str]]:
    """Call `function` for each member, as if it were alone. Returns the states and the parameters it read."""
    reads: set[str] = set()

    def for_member(values: Params) -> dict[str, Any]:
        return named_states(states, function(named_values(values, reader="y0", reads=reads)), "y0(p)", labels)

    first = {name: _first_member(value, batches[name]) for name, value in params.items()}
    initial = for_member(first)
    varying = {name: batches[name] for name in params if name in reads and batches[name]}
    if not varying:
        return initial, reads
    if any(value.shape != states.shapes[name] for name, value in initial.items()):
        # The function holds batch axes of its own, so they must meet those of the parameters.
        return for_member(params), reads

    def guarded(own: dict[str, Any]) -> dict[str, Any]:
        # One member's NaN must not reach, through the chain rule, a parameter that all members share.
        values = {name: own.get(name, first[name]) for name in reads}
        finite = jnp.all(jnp.array([jnp.isfinite(value).all() for value in jax.tree.leaves(values)]))
        return for_member(first | detach_unless(finite, values))

    shape = common_shape({f"params[{name!r}]": batch for name, batch in varying.items()})
    own = {name: flatten_batch(params[name], batch, shape, share=False) for name, batch in varying.items()}
    initial = {name: as_floats(value, "y0(p)") for name, value in jax.vmap(guarded)(own).items()}
    return {name: value.reshape(shape + states.shapes[name]) for name, value in initial.items()}, reads


def _first_member(value: Any, batch: Shape) -> Any:
    if is_schedule(value) or not batch:
        return value
    return value[(0,) * len(batch)] if value.size else value.sum()


def flatten_batch(value: Any, batch: Shape, shape: Shape, *, share: bool = True) -> Any:
    """Replace the leading axes `batch` by one axis over the members of `shape`, or of length 1 if they share it."""
    if is_traced(value):
        return _flattened_in_one_call(value, batch, shape, share)
    return _flattened(value, batch, shape, share)


def _flattened(value: Any, batch: Shape, shape: Shape, share: bool) -> Any:
    own = value.shape[len(batch) :]
    if share and math.prod(batch) == 1:
        return value.reshape((1, *own))
    return array_module(value).broadcast_to(value, shape + own).reshape((math.prod(shape), *own))


# An eager `grad` traces every plain operation anew, but remembers a compiled call.
_flattened_in_one_call = jax.jit(_flattened, static_argnums=(1, 2, 3), inline=True)
