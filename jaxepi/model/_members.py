"""The arguments that every verb shares, checked and broadcast into a flat batch of members."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import numpy as np

from ..runtime import (
    array_module,
    float_type,
    index_text,
    is_traced,
    listed,
    map_members,
    shared,
    suggestion,
    with_placement,
)
from ._dynamics import Dynamics
from ._initial import evaluate_initial, flatten_batch, named_states
from ._labels import LabelMatcher
from ._schedules import Schedule, array_names, is_schedule, resolve_names, time_function
from ._trees import ParameterTree, is_surely_a_tree
from ._values import (
    UNBOUNDED,
    Bounds,
    InitialState,
    Params,
    Shape,
    as_floats,
    as_mapping,
    batch_shape,
    check_bounds,
    check_order,
    common_shape,
)


@dataclasses.dataclass(frozen=True)
class Members:
    """A checked batch. Every leaf has one leading axis: over the members, or of length 1 if they all share it.

    Leaves are NumPy arrays where their values can be seen. `valid` is false for members whose traced input is bad.
    It also lies on the devices where the user placed any argument, so that whatever computes with it follows them.
    """

    shape: Shape
    params: dict[str, Any]
    extras: dict[str, Any]
    y0: dict[str, Any] | None
    valid: Any

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def flatten(self, value: Any, own_axes: int = 0) -> Any:
        """Give the leading axis to another argument, whose batch shape was among those passed to `bind`."""
        return flatten_batch(value, value.shape[: value.ndim - own_axes], self.shape)

    def unflatten(self, value: Any) -> Any:
        """Restore the batch axes of a result."""
        return value.reshape(self.shape + value.shape[1:])


def by_labels(
    dynamics: Dynamics, params: Params, y0: InitialState | None = None, y0_name: str = "y0"
) -> tuple[dict[str, Any], Any, LabelMatcher]:
    """`params` and `y0` with their labelled values in one order, and the matcher that puts other inputs in it.

    `bind` does this itself. It is for a function that has further inputs, or that binds more than once.
    """
    params = as_mapping(params, "params")
    labels = LabelMatcher()
    params = labels.params(params, array_names(params, dynamics.params.shapes) | dynamics.params.shapes)
    if callable(y0):
        return params, lambda p: named_states(dynamics.states, y0(p), "y0(p)", labels), labels
    # Plain arrays are left as they are, and so on their devices.
    is_plain = all(isinstance(leaf, jax.Array | np.ndarray | float | int) for leaf in jax.tree.leaves(y0))
    return params, y0 if is_plain else named_states(dynamics.states, y0, y0_name, labels), labels


def bind(
    dynamics: Dynamics,
    params: Params,
    y0: InitialState | None = None,
    *,
    also_read: Collection[str] = (),
    batches: Mapping[str, Shape] | None = None,
    own_shapes: Mapping[str, Shape] | None = None,
    constant_for: str | None = None,
    y0_name: str = "y0",
    check_shape: Callable[[Shape], None] = lambda shape: None,
    labels: LabelMatcher | None = None,
) -> Members:
    """Check `params` and `y0`, and broadcast them with the `batches` of the verb's other arguments.

    Names outside the model go to `extras`; `y0` must read them, or `also_read` list them. Those that are arrays have
    their shapes in `own_shapes`. A verb that cannot take parameters that change in time gives its name as
    `constant_for`. `check_shape` may refuse the batch before any memory is spent on it. `labels` has the order in
    which the verb's other arguments were put.
    """
    params = as_mapping(params, "params")
    shapes = array_names(params, dynamics.params.shapes) | dict(own_shapes or {}) | dynamics.params.shapes
    labels = labels or LabelMatcher()
    given, in_schedules = resolve_names(labels.params(params, shapes), dynamics.params.shapes)
    _check_missing(dynamics, given, also_read)
    names = [*dynamics.params.names, *(name for name in given if name not in dynamics.params.names)]
    values: dict[str, Any] = {}
    own_batches: dict[str, Shape] = {}
    validity = []
    for name in names:
        if name in dynamics.trees or is_surely_a_tree(given[name]):
            checked = _tree_parameter(name, given[name])
        elif constant_for and callable(given[name]):
            raise ValueError(
                f"params[{name!r}] changes in time, but {constant_for} needs constant parameters. Give its value at "
                "the time that interests you."
            )
        else:
            checked = _parameter(name, given[name], shapes.get(name, ()), dynamics.params.bounds.get(name, UNBOUNDED))
        values[name], own_batches[name], valid = checked
        validity.append(valid)
    all_batches = {f"params[{name!r}]": batch for name, batch in own_batches.items()} | dict(batches or {})
    check_shape(common_shape(all_batches))

    reads: set[str] = set()
    initial = None
    if callable(y0):
        initial, reads = evaluate_initial(y0, dynamics.states, values, own_batches, labels)
    elif y0 is not None:
        initial = named_states(dynamics.states, y0, y0_name, labels)
    _check_unread(dynamics, names, {*reads, *also_read, *in_schedules})
    for name, value in (initial or {}).items():
        what, own_shape = f"{y0_name}[{name!r}]", dynamics.states.shapes[name]
        all_batches[what] = batch_shape(value, own_shape, what)
        validity.append(check_bounds(value, dynamics.states.bounds[name], what, len(own_shape)))

    shape = common_shape(all_batches)
    check_shape(shape)
    flat = {name: _flatten_parameter(values[name], len(shapes.get(name, ())), shape) for name in names}
    model_params = {name: flat.pop(name) for name in dynamics.params.names}
    if initial is not None:
        initial = {name: flatten_batch(v, all_batches[f"{y0_name}[{name!r}]"], shape) for name, v in initial.items()}
    valid = all_true(validity)
    valid = flatten_batch(valid, valid.shape, shape) & _check_constraints(dynamics, model_params, shape)
    return Members(shape, model_params, flat, initial, with_placement(valid, (params, y0)))


def all_true(verdicts: Collection[Any]) -> Any:
    """Join the results of `check_bounds` and `check_order`."""
    return functools.reduce(operator.and_, (v for v in verdicts if v is not True), np.asarray(True))


def _check_missing(dynamics: Dynamics, given: Params, also_read: Collection[str]) -> None:
    needed = [*dynamics.params.names, *also_read]
    if missing := [name for name in dict.fromkeys(needed) if name not in given]:
        strangers = [name for name in given if name not in needed]
        hint = f" It has {listed(strangers)}, which the model does not: check the spelling." if strangers else ""
        raise ValueError(f"params lacks {listed(missing)}. Give a value for each of {listed(needed)}.{hint}")


def _check_unread(dynamics: Dynamics, names: Collection[str], reads: set[str]) -> None:
    known = [*dynamics.params.names, *sorted(reads - set(dynamics.params.names))]
    for name in names:
        if name not in known:
            raise ValueError(
                f"params has {name!r}, which nothing reads. Remove or rename it. {suggestion(name, known)}"
            )


def _tree_parameter(name: str, value: Any) -> tuple[ParameterTree, Shape, Any]:
    tree = ParameterTree.of(value, f"params[{name!r}]")
    verdicts = [check_bounds(array, UNBOUNDED, f"An array in params[{name!r}]", array.ndim) for array in tree.arrays]
    return tree, (), all_true(verdicts)


def _parameter(name: str, value: Any, shape: Shape, bounds: Bounds) -> tuple[Any, Shape, Any]:
    """A parameter's checked value, its batch shape, and which of its members are valid."""
    if type(value) is float and not shape and bounds[0] <= value <= bounds[1] and math.isfinite(value):
        # The commonest case, in a call that may take less time to solve than to check.
        return np.array(value, float_type()), (), True
    what = f"params[{name!r}]"
    if isinstance(value, Schedule):
        times, levels = as_floats(value.times, f"{what}.times"), as_floats(value.values, f"{what}.values")
        own = (times.shape[-1] + value.spare_values, *shape)
        batches = {f"{what}.times": times.shape[:-1], f"{what}.values": batch_shape(levels, own, f"{what}.values")}
        batch = common_shape(batches)
        verdicts = [
            check_bounds(levels, bounds, f"{what}.values", len(own)),
            check_bounds(times, UNBOUNDED, f"{what}.times", 1),
            check_order(times, f"{what}.times", strict=False),
        ]
        return type(value)(times, levels), batch, all_true(verdicts)
    if callable(value):
        return time_function(value, shape, what), (), True
    value = as_floats(value, what)
    if value.ndim == 0 and shape:
        value = array_module(value).broadcast_to(value, shape)
    return value, batch_shape(value, shape, what), check_bounds(value, bounds, what, len(shape))


def _flatten_parameter(value: Any, own_axes: int, shape: Shape) -> Any:
    if type(value) is np.ndarray and value.ndim == own_axes:
        return value[None]
    if isinstance(value, np.ndarray | jax.Array):
        return flatten_batch(value, value.shape[: value.ndim - own_axes], shape)
    if isinstance(value, Schedule):
        return type(value)(
            flatten_batch(value.times, value.times.shape[:-1], shape),
            flatten_batch(value.values, value.values.shape[: -1 - own_axes], shape),
        )
    return shared(value)


def _check_constraints(dynamics: Dynamics, params: dict[str, Any], shape: Shape) -> Any:
    if not dynamics.constraints or any(map(is_schedule, params.values())):
        return True
    verdicts = _test_constraints(dynamics, params)
    if is_traced(verdicts):
        return verdicts.all(axis=1)
    for (text, _), holds in zip(dynamics.constraints, np.asarray(verdicts).T, strict=True):
        if not holds.all():
            member = f" in member {index_text(np.unravel_index(holds.argmin(), shape))}" if len(holds) > 1 else ""
            raise ValueError(f"params break the model's constraint {text}{member}. Give values that satisfy it.")
    return True


@jax.jit
def _test_constraints(dynamics: Dynamics, params: dict[str, Any]) -> jax.Array:
    def test(own: dict[str, Any]) -> jax.Array:
        return jax.numpy.stack([jax.numpy.all(holds(dynamics.params.named(own))) for _, holds in dynamics.constraints])

    return map_members(test, params)
