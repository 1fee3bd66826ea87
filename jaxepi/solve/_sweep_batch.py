"""Parameters whose batch is never built whole: members are gathered a chunk at a time."""

import dataclasses
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ..model import (
    LabelMatcher,
    Schedule,
    array_names,
    as_floats,
    as_mapping,
    batch_shape,
    common_shape,
    is_surely_a_tree,
)
from ..runtime import float_type, is_traced, suggestion

Shape = tuple[int, ...]


def own_shapes(shapes: Any, names: Mapping[str, Any]) -> dict[str, Shape]:
    """The `shapes` option, checked: for each array-shaped parameter, the last axes that belong to one member."""
    checked = {}
    for name, shape in as_mapping({} if shapes is None else shapes, "shapes").items():
        if name not in names:
            raise ValueError(f"shapes names {name!r}, which params lacks. {suggestion(name, names)}")
        sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        if not all(isinstance(size, numbers.Integral) and int(size) > 0 for size in sizes):
            raise ValueError(f"shapes[{name!r}] is {shape!r}. It must hold positive integers, as in (16, 16).")
        checked[name] = tuple(map(int, sizes))
    return checked


@dataclasses.dataclass(frozen=True)
class _Column:
    """An array with the batch axes `batch` in front."""

    array: np.ndarray
    batch: Shape

    @classmethod
    def of(cls, value: Any, own: Shape, what: str) -> "_Column":
        # Converting a view or a memory map to floats here would copy all of it.
        is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
        array = np.asarray(value) if is_numeric else as_floats(value, what)
        return cls(array, batch_shape(array, own, what) if array.ndim else ())

    def take(self, index: tuple[np.ndarray, ...]) -> np.ndarray:
        own_index = index[len(index) - len(self.batch) :]
        chosen = tuple(i if size != 1 else np.zeros_like(i) for i, size in zip(own_index, self.batch, strict=True))
        return self.array[chosen].astype(float_type(), copy=False)


@dataclasses.dataclass(frozen=True)
class _Table:
    kind: type[Schedule]
    times: _Column
    values: _Column


def _is_tree(value: Any) -> bool:
    """A mapping, a module, or a list of arrays that do not stack, such as the layers of a network."""
    if not isinstance(value, list | tuple):
        return is_surely_a_tree(value)
    return len({np.shape(leaf) for leaf in jax.tree.leaves(value)}) > 1 or any(map(is_surely_a_tree, value))


class Batch:
    """The members of `params`, numbered in row-major order."""

    def __init__(self, params: Any, shapes: Any) -> None:
        given = as_mapping(params, "params")
        if is_traced(given):
            raise TypeError(
                "params is traced, but sweep runs in Python and cannot be used under jit, vmap or grad. Put the "
                "transformation inside fn, as in sweep(jax.vmap(jax.grad(loss)), params)."
            )
        own = own_shapes(shapes, given)
        own = array_names(given, own) | own
        given = LabelMatcher().params(given, own)
        self._columns: dict[str, _Column] = {}
        self._params = {name: self._read(name, value, own.get(name, ())) for name, value in given.items()}
        try:
            self.shape = common_shape({what: column.batch for what, column in self._columns.items()})
        except ValueError as error:
            raise ValueError(f"{error} Name array-shaped parameters in shapes, as in {{'N': (16,)}}.") from None
        self.count = math.prod(self.shape)

    def _read(self, name: str, value: Any, own: Shape) -> Any:
        def column(array: Any, own: Shape, part: str = "") -> _Column:
            what = f"params[{name!r}]{part}"
            return self._columns.setdefault(what, _Column.of(array, own, what))

        if isinstance(value, Schedule):
            count = value.times.shape[-1]
            values = column(value.values, (count + value.spare_values, *own), ".values")
            return _Table(type(value), column(value.times, (count,), ".times"), values)
        return value if callable(value) or _is_tree(value) else column(value, own)

    def members(self, start: int, size: int) -> dict[str, Any]:
        """`size` members along one axis; past the end, the last is repeated. What all share has no such axis."""
        numbers = np.minimum(np.arange(start, start + size), self.count - 1)
        index = np.unravel_index(numbers, self.shape) if self.shape else ()

        def take(value: Any) -> Any:
            if isinstance(value, _Table):
                return value.kind(value.times.take(index), value.values.take(index))
            return value.take(index) if isinstance(value, _Column) else value

        return {name: take(value) for name, value in self._params.items()}

    def varies(self) -> dict[str, Any]:
        """For each array that `members` gives, whether it has the member axis. Functions of time are left out."""
        varies: dict[str, Any] = {}
        for name, value in self._params.items():
            if isinstance(value, _Table):
                varies[name] = value.kind(bool(value.times.batch), bool(value.values.batch))
            elif isinstance(value, _Column):
                varies[name] = bool(value.batch)
        return varies

    def sample(self) -> Iterator[bytes]:
        """Enough of the batch to tell it from one drawn with another seed."""
        for what, column in sorted(self._columns.items()):
            stride = max(1, column.array.size // 1000)
            yield f"{what}{column.array.shape}".encode() + column.array.flat[::stride].astype(float).tobytes()
