"""Parameters that change in time: steps, straight lines and users' functions."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..runtime import float_type
from ..tracing import Traced, trace


class Schedule(eqx.Module):
    """A function of time given by a table. Batch axes come first, then the entries, then the parameter's own shape."""

    times: Any
    values: Any
    # The name of the function that makes it, and how many more values than times it has.
    maker: ClassVar[str]
    spare_values: ClassVar[int]

    def __call__(self, t: ArrayLike) -> Array:
        """The value at the time or times `t`, for a schedule without batch axes."""
        if self.times.ndim != 1 or self.values.shape[0] != self.times.size + self.spare_values:
            raise ValueError("A schedule with batch axes cannot be called. Pass it to simulate, or use jax.vmap.")
        t = jnp.asarray(t, dtype=float)
        # The solver recognises searchsorted as a table of switches.
        return self._value(
            t, jnp.searchsorted(self.times, t, side="right") if self.times.size else jnp.zeros_like(t, int)
        )

    def _value(self, t: Array, passed: Array) -> Array:
        """The value at `t`, which has reached `passed` of the times."""
        raise NotImplementedError


class Piecewise(Schedule):
    """A step function of time, made by `piecewise`."""

    maker = "piecewise"
    spare_values = 1

    def _value(self, t: Array, passed: Array) -> Array:
        return jnp.asarray(self.values)[passed]


class Interpolated(Schedule):
    """Straight lines between values, level beyond the ends, made by `interpolated`."""

    maker = "interpolated"
    spare_values = 0

    def _value(self, t: Array, passed: Array) -> Array:
        times = jnp.asarray(self.times)
        values = jnp.asarray(self.values)
        before = jnp.maximum(passed - 1, 0)
        after = jnp.minimum(passed, len(times) - 1)
        width = times[after] - times[before]
        fraction = (t - times[before]) / jnp.where(width > 0, width, 1)
        fraction = fraction.reshape(fraction.shape + (1,) * (values.ndim - 1))
        return values[before] + fraction * (values[after] - values[before])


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
    """Whether a bound parameter changes in time."""
    return isinstance(value, Schedule | Traced)


def values_at(params: Mapping[str, Any], t: Any) -> dict[str, Array]:
    """One member's parameters at `t`."""
    return {name: value(t) if is_schedule(value) else value for name, value in params.items()}
