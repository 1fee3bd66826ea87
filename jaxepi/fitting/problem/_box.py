"""The free parameters as a point in the unit box, each on its own scale."""

import math
from collections.abc import Collection, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from ...model import as_floats, labels_of, slices_of
from ...runtime import array_module, suggestion

Bounds = Mapping[str, tuple[ArrayLike, ArrayLike]]
Scales = Mapping[str, Literal["log", "linear"]]
Shapes = dict[str, tuple[int, ...]]


class UnitBox(eqx.Module):
    """A coordinate runs from 0 at `low` to 1 at `high`: evenly in the logarithm where `is_log`, and else evenly."""

    low: Float[np.ndarray, " free"]
    high: Float[np.ndarray, " free"]
    is_log: Bool[np.ndarray, " free"]
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, ends: Mapping[str, Float[np.ndarray, "2 *shape"]], scales: Scales) -> "UnitBox":
        """From each parameter's `checked_bounds`. Positive bounds mean a log scale, unless `scales` says otherwise."""
        for name, scale in scales.items():
            if name not in ends:
                raise ValueError(f"scales names {name!r}, which is not free. {suggestion(name, ends)}")
            if scale not in ("log", "linear"):
                raise ValueError(f"scales[{name!r}] is {scale!r}. Give 'log' or 'linear'.")
            if scale == "log" and ends[name].min() <= 0:
                raise ValueError(f"{name!r} is fitted on a log scale, so its bounds in free must be above zero.")
        low, high = np.concatenate([own.reshape(2, -1) for own in ends.values()], axis=1)
        is_log = np.concatenate([(own[0] > 0) & (scales.get(name) != "linear") for name, own in ends.items()], None)
        return cls(low, high, is_log, tuple((name, own.shape[1:]) for name, own in ends.items()))

    @property
    def size(self) -> int:
        return len(self.low)

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.shapes]

    @property
    def labels(self) -> tuple[str, ...]:
        return labels_of(dict(self.shapes))

    @property
    def slices(self) -> dict[str, slice]:
        return slices_of(dict(self.shapes))

    @property
    def widths(self) -> Float[Any, " free"]:
        """The distance between the bounds, on each coordinate's scale."""
        xp = array_module(self)
        ratio = xp.where(self.is_log, self.high, 1) / xp.where(self.is_log, self.low, 1)
        return xp.where(self.is_log, xp.log(ratio), self.high - self.low)

    def positions(self, name: str) -> np.ndarray:
        """Where a parameter's elements are among the coordinates, in the parameter's shape."""
        return np.arange(self.size)[self.slices[name]].reshape(dict(self.shapes)[name])

    def mask(self, names: Collection[str]) -> Bool[np.ndarray, " free"]:
        """Which coordinates belong to any of `names`."""
        return np.repeat([name in names for name in self.names], [math.prod(shape) for _, shape in self.shapes])

    def values(self, u: Float[Any, "*batch free"]) -> Float[Any, "*batch free"]:
        xp = array_module((self, u))
        parts = (self.low, self.high, self.widths, self.is_log)
        low, high, widths, is_log = (xp.broadcast_to(part, u.shape) for part in parts)
        values = xp.where(is_log, low * xp.exp(xp.where(is_log, u * widths, 0)), low + u * widths)
        # Rounding must not carry a value past a bound of the model's, yet the derivative there is still needed.
        excess = xp.maximum(values - high, 0)
        return values - (excess if xp is np else jax.lax.stop_gradient(excess))

    def slopes(self, u: Float[np.ndarray, "*batch free"]) -> Float[np.ndarray, "*batch free"]:
        """The derivative of each value with respect to its coordinate."""
        return np.where(self.is_log, self.values(u), 1) * self.widths

    def coordinates(self, values: Float[np.ndarray, "*batch free"]) -> Float[np.ndarray, "*batch free"]:
        with np.errstate(all="ignore"):
            return np.where(self.is_log, np.log(values / self.low), values - self.low) / self.widths

    def split(self, flat: Float[Any, "*batch free"]) -> dict[str, Any]:
        slices = self.slices
        return {name: flat[..., slices[name]].reshape(flat.shape[:-1] + shape) for name, shape in self.shapes}


def checked_bounds(
    name: str, given: Any, shape: tuple[int, ...], declared: tuple[float, float], *, is_positive: bool
) -> Float[np.ndarray, "2 *shape"]:
    """The entry of `free` for a parameter whose model allows the `declared` range."""
    what = f"free[{name!r}] is {given!r:.60}"
    try:
        low, high = (np.broadcast_to(as_floats(end, what), shape) for end in given)
    except (TypeError, ValueError):
        raise ValueError(f"{what}. Give its bounds as a pair of numbers, (low, high).") from None
    if not ((-math.inf < low) & (low < high) & (high < math.inf)).all():
        raise ValueError(f"{what}. Its bounds hold the starts, so they must be finite, with low < high.")
    least, most = declared
    if low.min() < least or high.max() > most:
        raise ValueError(f"{what}, which reaches outside the model's bounds [{least:g}, {most:g}]. Narrow it.")
    if is_positive and low.min() < 0:
        raise ValueError(f"{what}, but a scale or a spread must be positive. Give positive bounds.")
    return np.stack([low, high])
