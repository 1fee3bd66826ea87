"""Values that carry their derivatives with them, as dual numbers do."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
from jax import Array
from jaxtyping import PyTree


class Dual(NamedTuple):
    """`tangent` has the structure of `primal`, and each of its arrays has one more axis, over the directions.

    For a higher order of derivative, both are themselves duals.
    """

    primal: Any
    tangent: Any


# An array with its derivatives up to some order. At order 0 it is the plain array. What is absent is None at any order.
Duals: TypeAlias = Any
# A function of (leaves, duals, constants) that returns duals.
OnDuals: TypeAlias = Callable[[list[Array], list[Duals], PyTree], list[Duals]]


def value_of(dual: Duals) -> Array:
    return jax.tree.leaves(dual)[0]


def derivatives_of(dual: Duals) -> list[Array]:
    return jax.tree.leaves(dual)[1:]


def with_value(dual: Duals, value: Array | float) -> Duals:
    return jax.tree.unflatten(jax.tree.structure(dual), [value, *derivatives_of(dual)])


def differentiated(function: OnDuals, moved: tuple[int, ...]) -> OnDuals:
    """`function` for duals of one order more. Its last leaves are then the directions of those that `moved` lists."""

    def on_duals(leaves: list[Array], duals: list[Duals], constants: PyTree) -> list[Duals]:
        directions = list(leaves[-len(moved) :])
        leaves = leaves[: -len(moved)]

        def of_moved(values: list[Array], primals: list[Duals]) -> list[Duals]:
            replaced = dict(zip(moved, values, strict=True))
            return function([replaced.get(i, leaf) for i, leaf in enumerate(leaves)], primals, constants)

        def along(*tangents: list[Duals]) -> tuple[list[Duals], list[Duals]]:
            return jax.jvp(of_moved, ([leaves[i] for i in moved], [dual and dual.primal for dual in duals]), tangents)

        results = jax.vmap(along, out_axes=(None, 0))(directions, [dual and dual.tangent for dual in duals])
        return [None if primal is None else Dual(primal, tangent) for primal, tangent in zip(*results, strict=True)]

    return on_duals
