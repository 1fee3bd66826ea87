"""Small linear systems in plain array arithmetic, vectorised across the members of a batch.

`jax.numpy.linalg` and Lineax call LAPACK once for each member, which costs more than the arithmetic of a small system.
Large ones avoid it too: on JAX 0.10.2 and two cores, four independent batched solves of size 200 deadlock.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A NumPy array where values can be seen, or else a JAX array.
AnyArray = Any

# Sums of up to this many terms are written out.
_SHORT = 8


def matmul(left: AnyArray, right: AnyArray) -> Array:
    """A matrix times a matrix or a vector, in full precision. A short sum is written out, which XLA can fuse."""
    if np.ndim(left) != 2 or not 0 < len(right) <= _SHORT:
        return jnp.matmul(left, right, precision="highest")
    left = jnp.asarray(left, right.dtype).reshape(left.shape + (1,) * (right.ndim - 1))
    return folded(jnp.add, left * right[None], 1)[:, 0]


def placed(whole: Array, where: np.ndarray, part: Array) -> Array:
    """`whole.at[where].set(part)` for sorted, fixed indices, without the scatter that a fused loop cannot hold."""
    if len(where) == len(whole):
        return part
    source = np.arange(len(whole))
    source[where] = len(whole) + np.arange(len(where))
    return taken(jnp.concatenate([whole, part]), source)


def taken(whole: Array, where: np.ndarray) -> Array:
    """`whole[where]` for fixed indices, as slices, which vectorise better than a gather."""
    runs = np.split(where, np.flatnonzero(np.diff(where) != 1) + 1)
    return jnp.concatenate([whole[run[0] : run[-1] + 1] for run in runs])


def submatrix(matrix: Array, rows: np.ndarray, columns: np.ndarray | None = None) -> Array:
    """The `rows` and `columns` with these fixed indices. By default the columns are as the rows."""
    return taken(taken(matrix, rows).T, rows if columns is None else columns).T


def folded(combine: Callable[[Array, Array], Array], array: Array, axis: int = 0) -> Array:
    """Reduce by `jnp.add` or `jnp.maximum`, keeping the axis. XLA fuses a short chain, but not a reduction."""
    if not 0 < array.shape[axis] <= _SHORT:
        reduce = jnp.sum if combine is jnp.add else functools.partial(jnp.max, initial=-jnp.inf)
        return reduce(array, axis=axis, keepdims=True)
    parts = [lax.index_in_dim(array, i, axis) for i in range(array.shape[axis])]
    return functools.reduce(operator.add if combine is jnp.add else lax.max, parts)


def solve(matrix: Array, right: Array, *, diagonal_bias: float = 1) -> Array:
    """Gauss-Jordan elimination with row pivoting. Shapes are (n, n, *lanes) and (n, k, *lanes); singular gives NaN.

    Rows are chosen by masks, not by index, since each lane has its own pivots. The diagonal stays the pivot unless
    another entry is `diagonal_bias` times as large.
    """
    size = len(matrix)
    rows = np.arange(size, dtype=matrix.dtype).reshape((size,) + (1,) * (matrix.ndim - 1))

    def best_row(k: Array | int, table: Array) -> Array:
        strength = jnp.where(rows >= k, abs(lax.dynamic_index_in_dim(table, k, 1)), -1)
        if diagonal_bias != 1:
            strength *= jnp.where(rows == k, diagonal_bias, 1)
        return folded(jnp.maximum, jnp.where(strength == folded(jnp.maximum, strength), rows, -1))

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, best = carry
        chosen = rows == best
        column = lax.dynamic_index_in_dim(table, k, 1)
        current = lax.dynamic_index_in_dim(table, k, 0)
        pivot_row = folded(jnp.add, jnp.where(chosen, table, 0)) / folded(jnp.add, jnp.where(chosen, column, 0))
        factors = jnp.where(chosen, lax.dynamic_index_in_dim(column, k, 0), column)
        table = jnp.where(rows == k, pivot_row, jnp.where(chosen, current, table) - factors * pivot_row)
        # Carried to the next step, or XLA would choose it again for every entry.
        return table, best_row(k + 1, table)

    table = jnp.concatenate([matrix, right], axis=1)
    return lax.fori_loop(0, size, eliminate, (table, best_row(0, table)))[0][:, size:]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def inverse(matrix: Array, diagonal_bias: float = 1) -> Array:
    """The inverse of one matrix, whose rows may be on any scales. See `solve` for `diagonal_bias`."""
    if len(matrix) <= 1:
        return 1 / matrix
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
    weights = 1 / abs(matrix).max(axis=1)
    return solve(weights[:, None] * matrix, jnp.diag(weights), diagonal_bias=diagonal_bias)


@inverse.defjvp
def _inverse_jvp(diagonal_bias: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals, diagonal_bias)
    return result, -matmul(result, matmul(tangents[0], result))


def solve_each(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`np.linalg.solve` over a batch of NumPy matrices, with NaN for each singular matrix."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(matrices).logabsdet)[:, None, None]
        return np.where(regular, np.linalg.solve(np.where(regular, matrices, np.eye(right.shape[1])), right), np.nan)
