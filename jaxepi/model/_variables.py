"""Declarations of states and parameters, and how they map to flat arrays."""

import dataclasses
import functools
import itertools
import keyword
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..runtime import suggestion
from ._named import named_values
from ._values import Bounds, Shape


@dataclasses.dataclass(frozen=True)
class Var:
    """The declaration of a state or a parameter.

    `shape` makes age groups or patches. `bounds` includes both ends, and `None` for an end leaves it open. Without
    bounds a state is non-negative and a parameter is any real number.

    >>> contacts = Var(shape=(16, 16), bounds=(0, None), doc="row: the person; column: their contacts")
    """

    shape: Shape = ()
    bounds: tuple[float | None, float | None] | None = None
    doc: str = ""

    def __post_init__(self) -> None:
        shape = tuple(self.shape) if isinstance(self.shape, Iterable) else (self.shape,)
        if not all(isinstance(size, numbers.Integral) and size > 0 for size in shape):
            raise ValueError(f"Var shape={self.shape!r} must hold positive integers, as in shape=(16,).")
        object.__setattr__(self, "shape", tuple(map(int, shape)))
        if self.bounds is not None:
            object.__setattr__(self, "bounds", _closed_interval(self.bounds))


class ImportedVar(Var):
    """A variable from another format, which keeps its name even if that can be read only as `p["lambda"]`."""


def _closed_interval(bounds: Any) -> Bounds:
    try:
        low, high = bounds
        low, high = float(-math.inf if low is None else low), float(math.inf if high is None else high)
    except (TypeError, ValueError):
        raise ValueError(f"Var bounds={bounds!r} must be a pair of numbers (low, high).") from None
    if not low < high:
        raise ValueError(f"Var bounds={bounds!r} must have low < high.")
    return low, high


Declarations = Sequence[str] | Mapping[str, Var]


@dataclasses.dataclass(frozen=True)
class Layout:
    """Named variables in order. The flat array holds them one after another, each in row-major order."""

    kind: str
    names: tuple[str, ...]
    variables: tuple[Var, ...]

    @classmethod
    def declare(cls, kind: str, declared: Declarations, default_bounds: Bounds) -> "Layout":
        if isinstance(declared, str | set | frozenset) or not isinstance(declared, Iterable):
            raise TypeError(f"The {kind}s must be a list of names or a mapping from name to Var, not {declared!r}.")
        names = tuple(declared)
        variables = []
        for name in names:
            var = declared[name] if isinstance(declared, Mapping) else Var()
            is_plain = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name) and name[0] != "_"
            if not is_plain and not isinstance(var, ImportedVar):
                raise ValueError(
                    f"The {kind} name {name!r} cannot be read as an attribute. Use a Python identifier that is not "
                    "a keyword and does not start with an underscore."
                )
            if names.count(name) > 1:
                raise ValueError(f"The {kind} {name!r} is declared twice. Give each {kind} its own name.")
            if not isinstance(var, Var):
                raise TypeError(f"The {kind} {name!r} is declared as {var!r}. Declare it with jaxepi.Var(...).")
            variables.append(dataclasses.replace(var, bounds=var.bounds or default_bounds))
        return cls(kind, names, tuple(variables))

    @property
    def declarations(self) -> dict[str, Var]:
        return dict(zip(self.names, self.variables, strict=True))

    @functools.cached_property
    def shapes(self) -> dict[str, Shape]:
        return {name: var.shape for name, var in self.declarations.items()}

    @functools.cached_property
    def bounds(self) -> dict[str, Bounds]:
        return {name: _closed_interval(var.bounds) for name, var in self.declarations.items()}

    @functools.cached_property
    def slices(self) -> dict[str, slice]:
        return slices_of(self.shapes)

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        return labels_of(self.shapes)

    @property
    def size(self) -> int:
        return len(self.labels)

    @functools.cached_property
    def flat_bounds(self) -> Float[np.ndarray, "2 size"]:
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        return np.repeat(list(self.bounds.values()), sizes, axis=0).T

    def named(self, values: Mapping[str, Any]) -> Any:
        """The named tuple that users' functions read."""
        return named_values({name: values[name] for name in self.names}, self.kind)

    def split(self, flat: Float[Array, "*batch size"]) -> dict[str, Array]:
        return {name: flat[..., self.slices[name]].reshape(flat.shape[:-1] + s) for name, s in self.shapes.items()}

    def pick(self, flat: Any, name: str) -> Any:
        """One variable of `flat`, in its declared shape, for a result's `[name]`."""
        if not isinstance(name, str) or name not in self.names:
            raise KeyError(f"There is no {self.kind} {name!r}. {suggestion(name, self.names)}")
        return flat[..., self.slices[name]].reshape(flat.shape[:-1] + self.shapes[name])[()]

    def join(self, values: Mapping[str, Any]) -> Float[Array, " size"]:
        """One member's values as a flat array."""
        return jnp.concatenate([jnp.ravel(values[name]) for name in self.names])


def slices_of(shapes: Mapping[str, Shape]) -> dict[str, slice]:
    edges = itertools.accumulate(map(math.prod, shapes.values()), initial=0)
    return {name: slice(*pair) for name, pair in zip(shapes, itertools.pairwise(edges), strict=True)}


def labels_of(shapes: Mapping[str, Shape]) -> tuple[str, ...]:
    """A label for each element: `S`, or `S[0]`, `S[1]`, ..."""
    return tuple(
        name + (f"[{','.join(map(str, index))}]" if index else "")
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    )
