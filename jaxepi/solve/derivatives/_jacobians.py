"""Derivatives by forward sensitivities: one direction for each element of the inputs that move.

The tangents are then contracted with that Jacobian. That is linear, so reverse mode works, and the Jacobian is itself
a solve, so any order does.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...runtime import Status
from ...solvers import Duals
from .._problem import Result
from ..stepping import Plan
from ._primitives import Solver


def with_jacobian(
    solve: Solver, plan: Plan, leaves: Sequence[Any], moved: tuple[int, ...], changes: Sequence[Any]
) -> tuple[Result, Duals]:
    """The result, and the change in its outputs for these `changes` in the leaves that `moved` lists."""
    scales, directions = _directions([leaves[position] for position in moved])
    duals = solve(plan.with_order(moved), [*leaves, *directions])
    values, derivatives = duals.ys
    return duals._replace(ys=values), _contract(derivatives, duals.status, scales, list(changes))


def direction_count(leaves: Sequence[Any], moved: tuple[int, ...]) -> int:
    return sum(math.prod(leaves[position].shape[1:]) for position in moved)


def scale_of(leaf: Any) -> Array:
    """A typical change in each element. A direction of this length gives a derivative in the state's own units."""
    smallest = float(jnp.finfo(leaf.dtype).tiny) ** 0.25
    return jnp.where(jnp.isfinite(leaf) & (leaf != 0), jnp.maximum(jnp.abs(leaf), smallest), 1)


@jax.jit
def mixed_direction(leaves: list[Any]) -> list[Array]:
    """One direction that moves every element, by irregular amounts so that their effects do not cancel."""
    weights = (1.5 + np.cos(np.arange(math.prod(leaf.shape[1:])) + i) / 2 for i, leaf in enumerate(leaves))
    return [
        (scale_of(leaf) * w.reshape(1, *leaf.shape[1:]).astype(leaf.dtype))[:, None]
        for leaf, w in zip(leaves, weights, strict=True)
    ]


@jax.jit
def _directions(leaves: list[Any]) -> tuple[list[Array], list[Array]]:
    sizes = [math.prod(leaf.shape[1:]) for leaf in leaves]
    scales = list(map(scale_of, jax.lax.stop_gradient(leaves)))
    units = np.split(np.eye(sum(sizes), dtype=bool), np.cumsum(sizes)[:-1], axis=1)
    return scales, [
        jnp.where(unit.reshape(1, -1, *scale.shape[1:]), scale[:, None], 0)
        for unit, scale in zip(units, scales, strict=True)
    ]


@jax.jit
def _contract(derivatives: Duals, status: Array, scales: list[Array], changes: list[Any]) -> Duals:
    count = len(status)
    relative = [change / scale for change, scale in zip(changes, scales, strict=True)]
    parts = [jnp.broadcast_to(part.reshape(len(part), -1), (count, math.prod(part.shape[1:]))) for part in relative]
    # Transposed, this selection stops a failed member's NaN cotangent from reaching inputs that others share.
    weights = jnp.where((status == Status.OK.value)[:, None], jnp.concatenate(parts, axis=1), 0)
    return jax.tree.map(lambda x: (x * weights.reshape(count, -1, *[1] * (x.ndim - 2))).sum(1), derivatives)
