"""Parameters that change in time: steps and straight lines, from numbers, names and dates; and users' functions."""

import dataclasses
import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..runtime import array_module, float_type, is_traced, listed
from ..tracing import Traced, trace
from ._labels import axes_of, in_order_of_times
from ._values import UNBOUNDED, Params, Shape, as_floats, check_bounds, check_order

Entry = float | str | datetime.datetime
# Numbers, or a list that mixes them with names of parameters and with dates, or the name of one array parameter.
Entries = ArrayLike | str | Sequence[Any]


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


class NamedSchedule(eqx.Module):
    """A schedule that waits for the parameters that it names, or for the clock of its dates.

    `times` and `values` are each a tuple of entries or the name of an array. Where `values` is None, they are `array`.
    """

    kind: type[Schedule] = eqx.field(static=True)
    times: tuple[Entry, ...] | str = eqx.field(static=True)
    values: tuple[Entry, ...] | str | None = eqx.field(static=True)
    array: Any = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release had only steps, and no arrays beside names.
        vars(self).update({"kind": Piecewise, "array": None} | state)

    @property
    def names(self) -> list[str]:
        parts = [(part,) if isinstance(part, str) else part or () for part in (self.times, self.values)]
        return [entry for part in parts for entry in part if isinstance(entry, str)]

    @property
    def dates(self) -> list[np.datetime64]:
        return [np.datetime64(entry) for entry in self.times if isinstance(entry, datetime.datetime)]

    def __call__(self, t: ArrayLike) -> Array:
        # Callable all the same, so that whatever passes functions of time along does so with this.
        needs = f"names {listed(self.names)}" if self.names else "has dates"
        raise ValueError(f"This schedule {needs}, so it has values only as an entry of params.")

    def resolve(self, params: Params, own_axes: int, what: str) -> Schedule:
        def array_of(entry: Any) -> Any:
            return as_floats(params[entry], f"params[{entry!r}]") if isinstance(entry, str) else entry

        def stacked(entries: tuple[Entry, ...] | str, axis: int) -> Any:
            if isinstance(entries, str):
                return array_of(entries)
            arrays = list(map(array_of, entries))
            xp = array_module(arrays)
            return xp.stack(xp.broadcast_arrays(*arrays), axis) if arrays else np.zeros(0)

        if self.dates:
            raise ValueError(
                f"{what} has dates as its times, but here there are no dated data to set the clock. Give the times as "
                "numbers, such as days since the start."
            )
        values = self.array if self.values is None else stacked(self.values, -1 - own_axes)
        if values.ndim <= own_axes:
            raise ValueError(f"{what} takes its values from {self.values!r}, which must be an array of them all.")
        count = values.shape[-1 - own_axes] - self.kind.spare_values
        # One name stands for one time, with any batch axes, where one time is all that is needed.
        times = stacked((self.times,) if isinstance(self.times, str) and count == 1 else self.times, -1)
        if times.shape[-1:] != (count,):
            raise _mismatch(self.kind, times.shape[-1] if times.ndim else 1, values.shape)
        return self.kind(times, values)


def piecewise(times: Entries, values: Entries) -> Any:
    """A parameter that is `values[0]` before `times[0]`, `values[1]` from then until `times[1]`, and so on.

    The solver stops at each jump, however brief the piece. Both arguments can be differentiated and batched: batch
    axes come first, then the pieces, then the parameter's own shape.

    >>> lockdown = piecewise([30, 90], [0.5, 0.1, 0.3])
    >>> float(lockdown(45))
    0.1

    Args:
        times: When the value changes, in increasing order. They may be dates where the data have dates. To fit one,
            write the name of a parameter in its place: `piecewise(["lockdown"], ["before", "after"])`.
        values: One more than `times`: numbers or names of parameters, or the name of one array parameter.

    Returns:
        A schedule, to be given as an entry of `params`.
    """
    return _schedule(Piecewise, times, values)


def interpolated(times: Entries, values: Entries) -> Any:
    """A parameter that runs in straight lines through `values` at `times`, and is level beyond the first and last.

    It takes names, dates and batch axes as `piecewise` does.

    >>> easing = interpolated([30, 90], [0.1, 0.3])
    >>> round(float(easing(45)), 2)
    0.15

    Args:
        times: The times of the values, in increasing order.
        values: One for each time: numbers or names of parameters, or the name of one array parameter.

    Returns:
        A schedule, to be given as an entry of `params`.
    """
    return _schedule(Interpolated, times, values)


def _schedule(kind: type[Schedule], times: Any, values: Any) -> Schedule | NamedSchedule:
    named_times = _entries(times, f"{kind.maker} times")
    if axes_of(values) and not isinstance(named_times, str):
        (count,) = (len(named_times),) if named_times else np.shape(times)[-1:] or (1,)
        values = in_order_of_times(values, times, count + kind.spare_values, f"{kind.maker} values")
    named_values = _entries(values, f"{kind.maker} values")
    array: Any = None if named_values else as_floats(values, f"{kind.maker} values", copy=True)
    if not named_times:
        times = array_module(times).atleast_1d(as_floats(times, f"{kind.maker} times", copy=True))
        check_bounds(times, UNBOUNDED, f"{kind.maker} times")
        check_order(times, f"{kind.maker} times", strict=False)
    if not isinstance(named_times, str) and not isinstance(named_values, str):
        count = len(named_times) if named_times else times.shape[-1]
        shape = (len(named_values),) if named_values else np.shape(array)
        if count + kind.spare_values not in shape or count + kind.spare_values == 0:
            raise _mismatch(kind, count, shape)
    if not named_times and not named_values:
        return kind(times, array)
    if not named_times and (is_traced(times) or times.ndim > 1):
        raise TypeError(f"Beside names, {kind.maker} takes only single numbers. Give an array a name of its own.")
    return NamedSchedule(kind, named_times or tuple(map(float, times)), named_values, array)


def _mismatch(kind: type[Schedule], count: int, shape: Shape) -> ValueError:
    rule = "one more than times" if kind.spare_values else "one for each time, and at least one"
    return ValueError(
        f"{kind.maker} has {count} times, so it needs {count + kind.spare_values} values ({rule}), but values has "
        f"shape {shape}."
    )


def _entries(given: Any, what: str) -> tuple[Entry, ...] | str | None:
    """The entries, or the one name, if any is a name or a date. None if all are numbers."""
    if isinstance(given, str | datetime.date | np.datetime64):
        entry = _entry(given, what)
        return entry if isinstance(entry, str) else (entry,)
    kind = getattr(getattr(given, "dtype", None), "kind", "f")
    if not isinstance(given, list | tuple) and kind not in "MOU":
        return None
    if not any(isinstance(entry, str | datetime.date | np.datetime64) for entry in given):
        return None
    return tuple(_entry(entry, what) for entry in given)


def _entry(given: Any, what: str) -> Entry:
    if isinstance(given, datetime.datetime):
        given = given.replace(tzinfo=None)
    if isinstance(given, datetime.date | np.datetime64):
        return np.array(given, "datetime64[s]").item()
    if isinstance(given, str):
        try:
            return np.datetime64(given, "s").item() if given[:4].isdigit() and "-" in given else str(given)
        except ValueError:
            raise ValueError(f"{what} has {given!r}. Write a date as in '2020-03-16'.") from None
    try:
        return float(given)
    except TypeError:
        raise TypeError(f"Beside names, {what} take only single numbers. Give an array a name of its own.") from None


def resolve_dates(params: Params, time_of: Callable[[np.datetime64], float]) -> dict[str, Any]:
    """`params` with each date in a schedule replaced by its time on the model's clock."""

    def resolved(value: Any) -> Any:
        if not isinstance(value, NamedSchedule) or not value.dates:
            return value
        times = tuple(
            float(time_of(np.datetime64(t, "s"))) if isinstance(t, datetime.datetime) else t for t in value.times
        )
        value = dataclasses.replace(value, times=times)
        return value if value.names else _schedule(value.kind, times, value.array)

    return {name: resolved(value) for name, value in params.items()}


def resolve_names(params: Params, shapes: Mapping[str, Shape]) -> tuple[dict[str, Any], list[str]]:
    """`params` with each named time or value filled in, and the names that were read."""
    resolved = dict(params)
    read = []
    for name, value in params.items():
        if isinstance(value, NamedSchedule):
            if missing := [other for other in value.names if other not in params]:
                raise ValueError(f"params[{name!r}] names {listed(missing)}, which params lacks. Give each a value.")
            resolved[name] = value.resolve(params, len(shapes.get(name, ())), f"params[{name!r}]")
            read += value.names
    return resolved, read


def array_names(params: Params, shapes: Mapping[str, Shape]) -> dict[str, Shape]:
    """The own shape of each parameter that a schedule names as an array, since those axes are not batch axes."""
    own: dict[str, Shape] = {}
    for name, value in params.items():
        if not isinstance(value, NamedSchedule) or any(other not in params for other in value.names):
            continue
        shape = shapes.get(name, ())
        if isinstance(value.values, str):
            own[value.values] = np.shape(params[value.values])[-1 - len(shape) :]
            count = own[value.values][0] if own[value.values] else 0
        else:
            own |= {entry: shape for entry in value.values or () if isinstance(entry, str) and np.ndim(params[entry])}
            count = len(value.values) if value.values else value.array.shape[-1 - len(shape)]
        if isinstance(value.times, str) and count - value.kind.spare_values > 1:
            own[value.times] = (count - value.kind.spare_values,)
    return own


def time_function(function: Callable[[Array], ArrayLike], shape: Shape, what: str) -> Traced:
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


def is_schedule(value: object) -> bool:
    """Whether a bound parameter changes in time."""
    return isinstance(value, Schedule | Traced)


def values_at(params: Params, t: ArrayLike) -> dict[str, Array]:
    """One member's parameters at `t`."""
    return {name: value(t) if is_schedule(value) else value for name, value in params.items()}
