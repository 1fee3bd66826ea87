"""Parameters that are pytrees, such as neural networks."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ._schedules import NamedSchedule, Schedule
from ._values import Params, as_floats


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ParameterTree:
    """A pytree split into its floating-point `arrays`, which can be differentiated, and the rest, which is fixed."""

    arrays: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})
    others: tuple[Any, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: object, what: str) -> "ParameterTree":
        leaves, structure = jax.tree.flatten(tree)
        arrays = [_copied(leaf, what) for leaf in leaves if _is_array(leaf)]
        return cls(arrays, structure, tuple(None if _is_array(leaf) else leaf for leaf in leaves))

    def unpacked(self) -> Any:
        arrays = map(jnp.asarray, self.arrays)
        return jax.tree.unflatten(self.structure, [next(arrays) if leaf is None else leaf for leaf in self.others])


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, float) or eqx.is_array(leaf)


def _copied(leaf: Any, what: str) -> Any:
    return as_floats(leaf, what) if isinstance(leaf, float) or eqx.is_inexact_array(leaf) else leaf


# What JAX and Python say when a number is called, indexed by name, unpacked or matched with a tree.
_SIGNS_OF_A_TREE = re.compile(
    r"Tracer'? (object )?(is not callable|has no attribute)|string indexing|0-d array|Too many indices|unsized object"
    r"|node type mismatch|Expected (dict|list|tuple)|must be a mapping"
)


def suggests_a_tree(error: Exception) -> bool:
    """Whether a model failed to trace because it uses as a pytree what it was given as a number."""
    return bool(_SIGNS_OF_A_TREE.search(str(error)))


def is_surely_a_tree(value: object) -> bool:
    """Whether a parameter's value can be neither numbers nor a function of time."""
    return type(value) is not float and isinstance(value, (Mapping, eqx.Module)) and not callable(value)


def candidate_trees(params: Params) -> Iterator[tuple[str, ...]]:
    """Each set of names that could be the pytrees among `params`, the likeliest first.

    A network and a function of time are both callable, and a list may be layers or numbers. Only the model's use of
    them tells which.
    """
    sure = [name for name, value in params.items() if is_surely_a_tree(value)]
    unsure = [
        name
        for name, value in params.items()
        if (callable(value) or isinstance(value, list | tuple) or _has_children(value))
        and name not in sure
        and not isinstance(value, Schedule | NamedSchedule)
    ]
    for size in range(len(unsure) + 1):
        for chosen in itertools.combinations(unsure, size):
            yield (*sure, *chosen)


def _has_children(value: object) -> bool:
    return value is not None and not jax.tree_util.all_leaves([value])
