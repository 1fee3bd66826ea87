"""Parameters of every kind as named arrays, which can be differentiated one by one."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..model import UNBOUNDED, NamedSchedule, Schedule, as_floats, check_bounds
from ..solve import Shape


class FlatParams(NamedTuple):
    arrays: dict[str, Any]
    own_shapes: dict[str, Shape]  # for the arrays whose own axes are known
    rebuild: Callable[[Mapping[str, Any]], Any]  # from other values of the arrays to what was given


def flatten_params(params: Mapping[str, Any], shapes: Mapping[str, Shape]) -> FlatParams:
    """The arrays in `params`. `shapes` has the own shapes that the user declared."""
    if not params:
        raise ValueError("params is empty. Give the value of at least one parameter.")
    parts = {name: _flatten(name, value, shapes.get(name)) for name, value in params.items()}
    arrays = {label: array for part in parts.values() for label, array in part.arrays.items()}
    for label, array in arrays.items():
        check_bounds(array, UNBOUNDED, f"params[{label!r}]")
    own_shapes = {label: shape for part in parts.values() for label, shape in part.own_shapes.items()}
    return FlatParams(arrays, own_shapes, lambda new: {name: part.rebuild(new) for name, part in parts.items()})


def _flatten(name: str, value: Any, shape: Shape | None) -> FlatParams:
    if isinstance(value, NamedSchedule):
        # The parameters that it names have elasticities of their own.
        return FlatParams({}, {}, lambda _: value)
    if isinstance(value, Schedule):
        return _flatten_schedule(name, value, shape)
    if _is_pytree(value):
        return _flatten_pytree(name, value)
    if callable(value):
        raise TypeError(
            f"params[{name!r}] is a function, which has no elasticity. Build it inside fn from numbers in params, "
            "such as its mean and amplitude."
        )
    own_shapes = {} if shape is None else {name: shape}
    return FlatParams({name: as_floats(value, f"params[{name!r}]")}, own_shapes, lambda new: new[name])


def _flatten_schedule(name: str, schedule: Schedule, shape: Shape | None) -> FlatParams:
    times = f"{name}.times"
    values = f"{name}.values"
    own_shapes = {times: schedule.times.shape[-1:]}
    count = schedule.times.shape[-1] + schedule.spare_values
    if shape is not None or schedule.values.shape[-1] == count:
        own_shapes[values] = (count, *(shape or ()))
    arrays = {times: schedule.times, values: schedule.values}
    return FlatParams(arrays, own_shapes, lambda new: type(schedule)(new[times], new[values]))


def _flatten_pytree(name: str, tree: Any) -> FlatParams:
    """A pytree's arrays are shared by the batch, so all their axes are their own."""
    paths, structure = jax.tree.flatten_with_path(tree)
    leaves = {name + jax.tree_util.keystr(path): leaf for path, leaf in paths}
    arrays = {label: as_floats(leaf, f"params[{label!r}]") for label, leaf in leaves.items() if _is_real(leaf)}

    def rebuild(new: Mapping[str, Any]) -> Any:
        return jax.tree.unflatten(structure, [new.get(label, leaf) for label, leaf in leaves.items()])

    return FlatParams(arrays, {label: array.shape for label, array in arrays.items()}, rebuild)


def _is_pytree(value: Any) -> bool:
    """Whether `value` is a container of arrays. Nested lists that make one rectangular array are not."""
    if jax.tree_util.all_leaves([value]) or not any(map(_is_real, jax.tree.leaves(value))):
        return False
    if type(value) not in (list, tuple):
        return True
    try:
        as_floats(value, "a list")
    except TypeError:
        return True
    return False


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, float | np.floating) or eqx.is_inexact_array(leaf)
