"""The kinds of argument that users pass, turning them into float arrays, and checking those that can be seen."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..runtime import float_type, index_text, is_traced

# A number, an array, or nested lists of numbers. Axes in front of a declared shape are batch axes.
Numbers: TypeAlias = ArrayLike | Sequence[Any]
# From each parameter's name to numbers, a schedule, a function of t or a pytree.
Params: TypeAlias = Mapping[str, Any]
# From each state's name to its value (0 if left out), or an array with the states last.
States: TypeAlias = Mapping[str, Any] | Numbers
# States, or a function of p that returns them.
InitialState: TypeAlias = States | Callable[[Any], States]
# Times in increasing order.
Times: TypeAlias = Numbers
# A function of (y, p): one member's states and parameters, read as y.I and p.beta.
StateFunction: TypeAlias = Callable[[Any, Any], Any]
Shape: TypeAlias = tuple[int, ...]
Bounds: TypeAlias = tuple[float, float]

UNBOUNDED = (-math.inf, math.inf)


def as_floats(value: object, what: str, *, copy: bool = False) -> Any:
    """A NumPy array, or a JAX array if `value` is traced. What an object will keep must be a `copy`."""
    if type(value) is float:
        return np.array(value, float_type())
    if is_traced(value):
        return _traced_floats(value, what)
    try:
        array = np.asarray(value)
        if value is not None and array.dtype.kind in "biufO":
            return array.astype(float_type(), copy=copy)
    except (TypeError, ValueError):
        pass
    raise _not_numbers(value, what)


def _traced_floats(value: Any, what: str) -> jax.Array:
    try:
        is_ready = isinstance(value, jax.Array) and value.dtype == float_type() and not jax.typeof(value).weak_type
        array = value if is_ready else jnp.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise _not_numbers(value, what) from None
    # A model is traced once, without the marks that this check needs on every operation.
    if jax.typeof(array).manual_axis_type.varying:
        raise ValueError(f"{what} is split by a shard_map that checks its axes. Pass check_vma=False to shard_map.")
    return array


def _not_numbers(value: object, what: str) -> TypeError:
    return TypeError(f"{what} is {value!r:.80}. It must be a real number or a rectangular array of them.")


def checked_rate(rate: object, shape: Shape, what: str) -> jax.Array:
    """`rate` as floats of this shape. Only a scalar is spread, since any other mismatch is likely a slip."""
    array = as_rate(rate, what)
    if array.shape not in (shape, ()):
        raise ValueError(
            f"{what} has shape {array.shape}, but needs shape {shape}. Check the shapes declared with Var, or sum "
            "over the extra axes."
        )
    return jnp.broadcast_to(array, shape)


def as_rate(rate: object, what: str) -> jax.Array:
    try:
        array = jnp.asarray(rate, dtype=float)
    except (TypeError, ValueError):
        array = None
    if array is None or rate is None:
        raise TypeError(f"{what} is {rate!r}. It must be a number or an array.")
    return array


def as_mapping(value: Any, what: str) -> dict[str, Any]:
    """A dict from a mapping, a named tuple, a pandas Series or the columns of a DataFrame."""
    if hasattr(value, "_asdict"):
        return dict(value._asdict())
    if not hasattr(value, "keys"):
        raise TypeError(f"{what} must be a mapping from name to value, such as a dict, not a {type(value).__name__}.")
    mapping = dict(value)
    if type(value) is not dict and len(mapping) < len(names := list(value.keys())):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{what} has the label {twice!r} more than once. Keep one.")
    return mapping


def batch_shape(value: Any, shape: Shape, what: str) -> Shape:
    """The axes in front of the declared `shape`."""
    split = value.ndim - len(shape)
    if split < 0 or value.shape[split:] != shape:
        raise ValueError(
            f"{what} has shape {value.shape}, but is declared with shape {shape}. Its last axes must be those; "
            "axes in front of them are batch axes."
        )
    return tuple(value.shape[:split])


def common_shape(batches: Mapping[str, Shape]) -> Shape:
    distinct = set(batches.values()) - {()}
    try:
        return np.broadcast_shapes(*distinct) if len(distinct) > 1 else next(iter(distinct), ())
    except ValueError:
        shapes = ", ".join(f"{what} has {shape}" for what, shape in batches.items() if shape)
        raise ValueError(
            f"The batch shapes do not broadcast: {shapes}. Give them equal lengths to pair them, or separate axes "
            "for a grid, as in a[:, None] with b[None, :]."
        ) from None


def check_bounds(value: Any, bounds: Bounds, what: str, own_axes: int = 0) -> Any:
    """Raise if a visible value is not finite and within bounds. For a traced one, return which members are."""
    low, high = bounds
    if type(value) is np.ndarray and value.size:
        least, most = (value.min(), value.max()) if value.ndim else (float(value),) * 2
        if low <= least <= most <= high and -math.inf < least and most < math.inf:
            return True
    if is_traced(value):
        good, members = _within(value, low, high, own_axes)
        # Under an eager `grad` the verdicts can still be seen.
        if is_traced(good):
            return members
    else:
        good = np.isfinite(value) & (value >= low) & (value <= high)
    good = np.asarray(good)
    if not good.all():
        index = np.unravel_index(np.argmin(good), good.shape)
        found = f"{what}{index_text(index)} is {value[index]:g}"
        if not np.isfinite(value[index]):
            raise ValueError(f"{found.replace('is nan', 'is NaN')}. Give a finite number, or leave that member out.")
        raise ValueError(
            f"{found}, outside its bounds [{low:g}, {high:g}]. Give a value within them, or declare wider ones with "
            "Var(bounds=...)."
        )
    return True


@functools.partial(jax.jit, static_argnums=(1, 2, 3), inline=True)
def _within(value: jax.Array, low: float, high: float, own_axes: int) -> tuple[jax.Array, jax.Array]:
    """For each element and each member. One call, since an eager `grad` traces every plain operation anew."""
    good = jnp.isfinite(value) & (value >= low) & (value <= high)
    return good, good.all(axis=tuple(range(value.ndim - own_axes, value.ndim)))


def check_order(times: Any, what: str, *, strict: bool) -> Any:
    """Raise if visible times are out of order along their last axis. For traced ones, return which members are not."""
    good = times[..., 1:] > times[..., :-1] if strict else times[..., 1:] >= times[..., :-1]
    if isinstance(good, jax.core.Tracer):
        return good.all(axis=-1)
    if not good.all():
        *batch, i = np.unravel_index(np.argmin(good), good.shape)
        later, earlier = (*batch, i + 1), (*batch, i)
        raise ValueError(
            f"{what} must be in increasing order, but {what}{index_text(later)} = {times[later]:g} follows "
            f"{times[earlier]:g}. Sort the times{', and remove repeats' if strict else ''}."
        )
    return True
