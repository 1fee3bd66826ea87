"""Small linear systems in plain array arithmetic, since LAPACK would be called once for each member."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_SHORT = 8

matmul = functools.partial(jnp.matmul, precision="highest")


def folded(combine: Any, array: Array, axis: int = 0) -> Array:
    """Reduce by `jnp.add` or `jnp.maximum`, keeping the axis. XLA fuses a short chain, but not a reduction."""
    if not 0 < array.shape[axis] <= _SHORT:
        reduce = jnp.sum if combine is jnp.add else functools.partial(jnp.max, initial=-jnp.inf)
        return reduce(array, axis=axis, keepdims=True)
    parts = [lax.index_in_dim(array, i, axis) for i in range(array.shape[axis])]
    return functools.reduce(operator.add if combine is jnp.add else lax.max, parts)


def solve(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination with row pivoting. Shapes are (n, n, *lanes) and (n, k, *lanes); singular gives NaN."""
    size = len(matrix)
    rows = jnp.arange(size).reshape((size,) + (1,) * (matrix.ndim - 1))

    def eliminate(k: Array, table: Array) -> Array:
        column, current = lax.dynamic_index_in_dim(table, k, 1), lax.dynamic_index_in_dim(table, k, 0)
        strength = jnp.where(rows >= k, abs(column), -1)
        best = folded(jnp.maximum, jnp.where(strength == folded(jnp.maximum, strength), rows, -1).astype(table.dtype))
        chosen = rows == best
        pivot_row = folded(jnp.add, jnp.where(chosen, table, 0))
        pivot_row = pivot_row * (1 / folded(jnp.add, jnp.where(chosen, column, 0)))
        factors = jnp.where(chosen, lax.dynamic_index_in_dim(column, k, 0), column)
        return jnp.where(rows == k, pivot_row, jnp.where(chosen, current, table) - factors * pivot_row)

    table = jnp.concatenate([matrix, right], axis=1)
    return (lax.fori_loop(0, size, eliminate, table) if size else table)[:, size:]


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """The inverse of one matrix, whose rows may be on any scales."""
    if len(matrix) <= 1:
        return 1 / matrix
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
    weights = 1 / abs(matrix).max(axis=1)
    return solve(weights[:, None] * matrix, jnp.diag(weights))


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -matmul(result, matmul(tangents[0], result))
