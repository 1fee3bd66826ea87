"""What is fixed when a solve is compiled."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from ...solvers import Duals, differentiated
from .._method import Method
from .._problem import Problem
from ._system import FlatSystem


class Plan(NamedTuple):
    """A solve is a plan and a flat list of leaves.

    The leaves are those of a problem and a method. Then, for each order of derivative, come the directions in which to
    move the earlier leaves that `orders` lists, with an axis over the directions after the members'. In an `adjoint`
    solve the last leaf is the cotangent, and the result is the gradient in the leaves of the last order.
    """

    structure: Any
    system: FlatSystem
    orders: tuple[tuple[int, ...], ...] = ()
    adjoint: bool = False
    # The devices that share the batch under jit, or None for one.
    mesh: Any = None

    def unpack(self, leaves: Sequence[Any]) -> tuple[Problem, Method]:
        return jax.tree.unflatten(self.structure, leaves[: self.structure.num_leaves])

    def with_order(self, moved: tuple[int, ...]) -> "Plan":
        return self._replace(orders=(*self.orders, moved))

    def on_duals(self, function: Callable[..., list[Any]]) -> Callable[..., list[Duals]]:
        """Turn `function(problem, method, *arrays, constants)` into one of `(leaves, duals, constants)`."""

        def of_leaves(leaves: list[Any], arrays: list[Any], constants: Any) -> list[Any]:
            return function(*self.unpack(leaves), *arrays, constants)

        result: Callable[..., list[Duals]] = of_leaves
        for moved in self.orders:
            result = differentiated(result, moved)
        return result

    @property
    def positions(self) -> tuple[Problem, Method]:
        """The problem and the method, with the position of each leaf in its place."""
        return self.unpack(range(self.structure.num_leaves))

    @property
    def can_be_sharded(self) -> bool:
        """Diffrax's implicit solvers fail under `shard_map`, so a user's own solver is kept out of it."""
        return not self.positions[1].has_own_solver

    @property
    def valid_position(self) -> int:
        return self.positions[0].valid

    def direction_counts(self, leaves: Sequence[Any]) -> list[int]:
        counts = []
        position = self.structure.num_leaves
        for moved in self.orders:
            counts.append(leaves[position].shape[1])
            position += len(moved)
        return counts

    def dual_size(self, leaves: Sequence[Any]) -> int:
        """How many numbers the solver carries for each value: itself and all its derivatives."""
        return math.prod(1 + count for count in self.direction_counts(leaves))
