"""Parameters that change in time."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ._messages import listed
from ._runtime import array_module, float_type
from ._traced import Traced, trace
from ._values import UNBOUNDED, as_floats, check_bounds, check_order


class Piecewise(eqx.Module):
    """A step function of time, made by `piecewise`."""

    times: Any
    values: Any

    def __call__(self, t: ArrayLike) -> Array:
        """The value at the time or times `t`, for a schedule without batch axes."""
        if self.times.ndim != 1 or self.values.shape[0] != self.times.size + 1:
            raise ValueError("A schedule with batch axes cannot be called. Pass it to simulate, or use jax.vmap.")
        # A plain comparison with t, which the solver recognises as a switch.
        piece = jnp.sum(jnp.asarray(t, dtype=float)[..., None] >= self.times.reshape((1,) * jnp.ndim(t) + (-1,)), -1)
        return jnp.asarray(self.values)[piece]


class NamedPiecewise(eqx.Module):
    """A step function some of whose times or values are the names of other parameters."""

    times: tuple[float | str, ...] = eqx.field(static=True)
    values: tuple[float | str, ...] = eqx.field(static=True)

    @property
    def names(self) -> list[str]:
        return [entry for entry in (*self.times, *self.values) if isinstance(entry, str)]

    def __call__(self, t: ArrayLike) -> Array:
        # Callable all the same, so that whatever passes functions of time along does so with this.
        raise ValueError(f"This schedule names {listed(self.names)}, so it has values only as an entry of params.")

    def resolve(self, params: Mapping[str, Any], own_axes: int) -> Piecewise:
        def stacked(entries: tuple[float | str, ...], axis: int) -> Any:
            arrays = [as_floats(params[e], f"params[{e!r}]") if isinstance(e, str) else e for e in entries]
            xp = array_module(arrays)
            return xp.stack(xp.broadcast_arrays(*arrays), axis)

        return Piecewise(stacked(self.times, -1), stacked(self.values, -1 - own_axes))


def piecewise(times: Any, values: Any) -> Any:
    """A parameter that is `values[0]` before `times[0]`, `values[1]` from then until `times[1]`, and so on.

    The solver stops at each jump, however brief the piece. Both arguments can be differentiated and batched: batch
    axes come first, then the pieces, then the parameter's own shape. To fit a time or a value, write the name of a
    parameter in its place: `piecewise(["lockdown"], ["before", "after"])`.

    >>> lockdown = piecewise([30, 90], [0.5, 0.1, 0.3])
    >>> float(lockdown(45))
    0.1
    """
    times = [times] if isinstance(times, str) else times
    if any(isinstance(entry, str) for part in (times, values) if isinstance(part, list | tuple) for entry in part):
        return _named_piecewise(times, values)
    times, values = as_floats(times, "piecewise times"), as_floats(values, "piecewise values")
    if times.ndim == 0:
        times = times[None]
    if times.shape[-1] + 1 not in values.shape:
        raise ValueError(
            f"piecewise has {times.shape[-1]} times, so it needs {times.shape[-1] + 1} values (one more than "
            f"times), but values has shape {values.shape}."
        )
    check_bounds(times, UNBOUNDED, "piecewise times")
    check_order(times, "piecewise times", strict=False)
    return Piecewise(times, values)


def _named_piecewise(times: Any, values: Any) -> NamedPiecewise:
    try:
        times, values = (
            tuple(entry if isinstance(entry, str) else float(entry) for entry in np.array(part, object, ndmin=1))
            for part in (times, values)
        )
    except TypeError:
        raise TypeError("Beside names, piecewise takes only single numbers. Give an array a name of its own.") from None
    piecewise(np.zeros(len(times)), np.zeros(len(values)))
    return NamedPiecewise(times, values)


def resolve_names(params: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]) -> tuple[dict[str, Any], list[str]]:
    """`params` with each named time or value filled in, and the names that were read."""
    resolved, read = dict(params), []
    for name, value in params.items():
        if isinstance(value, NamedPiecewise):
            if missing := [other for other in value.names if other not in params]:
                raise ValueError(f"params[{name!r}] names {listed(missing)}, which params lacks. Give each a value.")
            resolved[name] = value.resolve(params, len(shapes.get(name, ())))
            read += value.names
    return resolved, read


def time_function(function: Callable[[Any], Any], shape: tuple[int, ...], what: str) -> Traced:
    """A user's function of `t`, checked against the parameter's declared shape."""

    def value(t: Array) -> Array:
        result = jnp.asarray(function(t), dtype=float)
        if result.shape not in (shape, ()):
            raise ValueError(
                f"{what} is a function that returns shape {result.shape}, but the parameter has shape {shape}. For a "
                "batch of functions use jax.vmap, or make what varies a parameter of the model."
            )
        return jnp.broadcast_to(result, shape)

    try:
        return trace(value, jax.ShapeDtypeStruct((), float_type()), source=function, numbers_vary=True)[0]
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"{what} is a function that needs the value of t in Python. Write it with jax.numpy, or use "
            "jaxepi.piecewise for steps."
        ) from error


def is_schedule(value: Any) -> bool:
    return isinstance(value, Piecewise | Traced)


def values_at(params: Mapping[str, Any], t: Any) -> dict[str, Array]:
    """One member's parameters at `t`."""
    return {name: value(t) if is_schedule(value) else value for name, value in params.items()}
