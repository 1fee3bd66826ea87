"""Compound matrices and Lozinskii measures."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...model import Numbers
from .._arguments import square_matrices

Norm = float | Sequence[Sequence[int]]
CheckedNorm = float | tuple[tuple[int, ...], ...]


def second_compound(matrix: Numbers) -> Float[Array, "*batch pairs pairs"]:
    """The second additive compound, whose eigenvalues are the sums of pairs of those of `matrix`.

    >>> second_compound([[1, 2, 3], [4, 5, 6], [7, 8, 9]]).tolist()
    [[6.0, 6.0, -3.0], [8.0, 10.0, 2.0], [-7.0, 4.0, 14.0]]

    Args:
        matrix: A square of at least 2 by 2, with any batch axes in front.

    Returns:
        The compound. Its rows and columns are the pairs (0, 1), (0, 2), ..., (1, 2), ... in that order.
    """
    return _second_compound(square_matrices(matrix, least=2))


def lozinskii(matrix: Numbers, *, norm: Norm = math.inf) -> Float[Array, "*batch"]:
    """The Lozinskii measure, or logarithmic norm: the fastest rate at which `|v|` can grow under `v' = matrix v`.

    >>> float(lozinskii([[-3, 1], [2, -4]], norm=1))
    -1.0

    Args:
        matrix: A square, with any batch axes in front.
        norm: 1, 2 or `inf`. Or groups of indices, for the largest of the groups' sums of absolute values:
            `[[0], [1, 2]]` is `max(|v0|, |v1| + |v2|)`.

    Returns:
        The measure of each matrix. For groups it is the upper bound `max(g1, g2, ...)` of Li and Muldowney.
    """
    checked = square_matrices(matrix)
    return _lozinskii(checked, checked_norm(norm, checked.shape[-1]))


def checked_norm(norm: Any, size: int) -> CheckedNorm:
    try:
        if norm in (1, 2, math.inf):
            return float(norm)
        groups = tuple(tuple(group) for group in norm)
        if all(groups) and sorted(index for group in groups for index in group) == list(range(size)):
            return tuple(tuple(map(int, group)) for group in groups)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"norm is {norm!r}. It must be 1, 2, math.inf, or groups that hold each index from 0 to {size - 1} once, as "
        "[[0], [1, 2]] does for a 3 by 3 matrix."
    )


@jax.jit
def _second_compound(matrix: Array) -> Array:
    first, second = np.triu_indices(matrix.shape[-1], k=1)
    # The entry in the row (i, j) and the column (k, l).
    i, j, k, l = np.broadcast_arrays(first[:, None], second[:, None], first, second)

    def entries(row: np.ndarray, column: np.ndarray, present: np.ndarray) -> Array:
        return jnp.where(np.broadcast_to(present, matrix.shape[:-2] + present.shape), matrix[..., row, column], 0)

    return entries(i, k, j == l) + entries(j, l, i == k) - entries(i, l, j == k) - entries(j, k, i == l)


@functools.partial(jax.jit, static_argnums=1)
def _lozinskii(matrix: Array, norm: CheckedNorm) -> Array:
    if norm == 2:
        return jnp.linalg.eigvalsh((matrix + matrix.mT) / 2)[..., -1]
    on_diagonal = np.broadcast_to(np.eye(matrix.shape[-1], dtype=bool), matrix.shape)
    bound = jnp.where(on_diagonal, matrix, jnp.abs(matrix))
    if not isinstance(norm, tuple):
        return bound.sum(axis=-2 if norm == 1 else -1).max(axis=-1)
    column_sums = [bound[..., np.array(rows), :].sum(axis=-2) for rows in norm]
    rates = [sum(sums[..., np.array(columns)].max(axis=-1) for columns in norm) for sums in column_sums]
    return jnp.stack(rates).max(axis=0)
