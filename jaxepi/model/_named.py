"""The `y` and the `p` that users' functions read."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime import suggestion
from ._trees import ParameterTree


class UnknownName(AttributeError, ValueError):
    """A user's function read a state or parameter that does not exist."""


class NamedValues(tuple):
    """A named tuple that can also be read as `p["name"]`, and that notes which names were read. See `named_values`."""

    _kind: str
    _values: Mapping[str, Any]
    _reader: str | None
    _reads: set[str]

    def __getattribute__(self, name: str) -> Any:
        # Not __getattr__, under which a parameter called count or index would be the tuple's method.
        if name.startswith("_") or (name in ("count", "index") and name not in self._values):
            return super().__getattribute__(name)
        return self._read(name)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return tuple(map(self._read, self._fields[key]))
        return self._read(key if isinstance(key, str) else self._fields[key])

    def __iter__(self) -> Iterator[Any]:
        return map(self._read, self._values)

    def __repr__(self) -> str:
        entries = ", ".join(f"{name}={value!r}" for name, value in self._values.items())
        return f"{self._kind.capitalize()}s({entries})"

    @property
    def _fields(self) -> tuple[str, ...]:
        return tuple(self._values)

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._values, self, strict=True))

    def _replace(self, **changes: Any) -> "NamedValues":
        for name in changes:
            self._read(name)
        return named_values({**self._values, **changes}, self._kind, reader=self._reader, reads=self._reads)

    def _read(self, name: str) -> Any:
        if name not in self._values:
            problem = f"There is no {self._kind} {name!r}."
            if self._reader:
                problem = f"{self._reader} reads p.{name}, which params lacks. Add it."
            raise UnknownName(f"{problem} {suggestion(name, self._values)}")
        value = self._values[name]
        if callable(value) and self._reader:
            raise ValueError(f"{self._reader} reads p.{name}, which changes in time. Use a constant parameter there.")
        self._reads.add(name)
        if isinstance(value, ParameterTree):
            return value.unpacked()
        return jnp.asarray(value) if isinstance(value, np.ndarray | np.generic | float) else value


_Result = TypeVar("_Result")
# A function of (t, y, p), for one member.
ModelFunction: TypeAlias = Callable[[jax.Array, NamedValues, NamedValues], _Result]


def named_values(
    values: Mapping[str, Any], kind: str = "parameter", *, reader: str | None = None, reads: set[str] | None = None
) -> Any:
    """What a user's function gets as `y` or `p`.

    Args:
        values: The value of each name.
        kind: "state" or "parameter", for messages.
        reader: The function's name in messages, if it may read parameters that are not the model's.
        reads: A set that gains each name that is read.
    """
    named = NamedValues(values.values())
    named._kind = kind
    named._values = values
    named._reader = reader
    named._reads = set() if reads is None else reads
    return named


jax.tree_util.register_pytree_node(
    NamedValues,
    lambda named: (
        tuple(named._values.values()) if named._reader is None else tuple(named),
        (named._kind, named._fields),
    ),
    lambda kind_and_names, leaves: named_values(dict(zip(kind_and_names[1], leaves, strict=True)), kind_and_names[0]),
)
