"""Parameters of every kind as named arrays, and the derivatives of a batched function in them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..model import UNBOUNDED, NamedSchedule, Schedule, as_floats, check_bounds
from ..solve import Function, Shape

# About how many forward derivatives cost as much as one reverse derivative.
_REVERSE_COST = 16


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


def _flatten_pytree(name: str, tree: PyTree) -> FlatParams:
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


def _is_real(leaf: object) -> bool:
    return isinstance(leaf, float | np.floating) or eqx.is_inexact_array(leaf)


def scaled_derivatives(
    fn: Function,
    values: Mapping[str, Any],
    scales: Mapping[str, Any],
    own: Mapping[str, Shape],
    batch: Shape,
    output: Shape,
) -> dict[str, jax.Array]:
    """For each name, its scale times the derivative of `fn`, of shape (*batch, *output, *own[name]).

    It takes the cheaper of forward and reverse mode, or the other if `fn` does not allow that one.
    """

    def moved(moves: Mapping[str, Any]) -> jax.Array:
        return jnp.asarray(fn({name: values[name] + scales[name] * moves[name] for name in values}), dtype=float)

    def forward() -> dict[str, jax.Array]:
        # Members are independent, so one move that they all share gives each its own derivative.
        return jax.jacfwd(moved)({name: jnp.zeros(shape) for name, shape in own.items()})

    def reverse() -> dict[str, jax.Array]:
        batch_axes = tuple(range(len(batch)))
        moves = {name: jnp.zeros(batch + shape) for name, shape in own.items()}
        found = jax.jacrev(lambda moves: moved(moves).sum(batch_axes))(moves)
        return {name: jnp.moveaxis(x, [len(output) + i for i in batch_axes], batch_axes) for name, x in found.items()}

    inputs = sum(map(math.prod, own.values()))
    try:
        if inputs > _REVERSE_COST * math.prod(output):
            try:
                return reverse()
            except ValueError as error:
                if "Reverse-mode" not in str(error):
                    raise
        try:
            return forward()
        except TypeError as error:
            if "custom_vjp" not in str(error):
                raise
        return reverse()
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "fn cannot be differentiated, because it turns a parameter into a NumPy array or a Python number. Write "
            "it with jax.numpy, or use sobol, prcc or morris, which need no derivatives."
        ) from error
