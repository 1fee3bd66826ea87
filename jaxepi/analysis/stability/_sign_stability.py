"""Stability that follows from the signs of a matrix alone."""

import dataclasses
from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array

from ...model import UNBOUNDED, Numbers, check_bounds
from ...numerics import components
from ...runtime import is_traced
from .._arguments import square_matrices

# A diagonal entry below this share of the fastest rate is what is left of terms that cancel.
_ROUNDING = 1e-12


@dataclasses.dataclass(frozen=True)
class SignStability:
    """The outcome of the test of sign stability. For a batch, each field has the batch axes first.

    Attributes:
        stable: Whether every matrix with these signs is stable.
        reason: The first condition that fails, or "".
        signs: The matrix's signs, as -1, 0 and 1.
    """

    stable: Any
    reason: Any
    signs: np.ndarray = dataclasses.field(repr=False)

    def __bool__(self) -> bool:
        return bool(self.stable)


def sign_stability(matrix: Numbers, *, atol: float | None = None) -> SignStability:
    """Whether every matrix with the signs of this one is stable, by the test of Jeffries, Klee and van den Driessche.

    >>> sign_stability([[-1, -1], [1, 0]]).stable
    True
    >>> sign_stability([[-1, 1], [1, -5]]).reason
    'entries [0, 1] and [1, 0] have the same sign'

    Args:
        matrix: A square, with any batch axes in front.
        atol: Entries no larger than this count as zero. By default only a diagonal entry can: if it is below 1e-12 of
            the matrix's fastest rate, as when terms cancel at an equilibrium.

    Returns:
        Whether it is sign stable, and if not, why.
    """
    if is_traced(matrix):
        raise TypeError("sign_stability needs to see values, so it cannot run under jit, vmap or grad.")
    values = square_matrices(matrix)
    check_bounds(values, UNBOUNDED, "matrix")
    if atol is None:
        # Like the diagonal, this rate does not depend on the units of the states.
        fastest = np.abs(np.linalg.eigvals(np.abs(values))).max(axis=-1)
        negligible = _ROUNDING * fastest[..., None, None] * np.eye(values.shape[-1])
    elif not isinstance(atol, int | float) or not atol >= 0:
        raise ValueError(f"atol is {atol!r}. It must be a number, at least 0.")
    else:
        negligible = atol
    signs = np.where(np.abs(values) > negligible, np.sign(values), 0).astype(int)
    patterns, which = np.unique(signs.reshape(-1, *signs.shape[-2:]), axis=0, return_inverse=True)
    reason = np.array([_failure(pattern) for pattern in patterns], dtype=str)[which].reshape(signs.shape[:-2])
    if reason.ndim:
        return SignStability(reason == "", reason, signs)
    return SignStability(not reason.item(), reason.item(), signs)


def _failure(signs: np.ndarray) -> str:
    size = len(signs)
    diagonal = np.diag(signs)
    links = (signs != 0) & ~np.eye(size, dtype=bool)
    if (diagonal > 0).any():
        return f"entry [{diagonal.argmax()}, {diagonal.argmax()}] is positive"
    if (alike := links & (signs == signs.T)).any():
        i, j = np.argwhere(alike)[0]
        return f"entries [{i}, {j}] and [{j}, {i}] have the same sign"
    for members in components(links):
        own = links[np.ix_(members, members)]
        # With no cycle longer than two, a strongly connected part is a tree of two-way links.
        if (own != own.T).any() or own.sum() != 2 * (len(members) - 1):
            return f"there is a cycle of three or more entries among the indices {members.tolist()}"
    if csgraph.structural_rank(csr_array(signs != 0)) < size:
        return "every matrix with these signs is singular"
    if (undamped := _undamped(links & links.T, diagonal == 0)).any():
        return f"the indices {np.flatnonzero(undamped).tolist()} can oscillate without damping"
    return ""


def _undamped(neighbours: np.ndarray, white: np.ndarray) -> np.ndarray:
    """The colour test: the largest white set in which each has a white neighbour, and no black has exactly one."""
    while True:
        white_neighbours = (neighbours & white).sum(axis=1)
        exposed = neighbours[~white & (white_neighbours == 1)].any(axis=0)
        remaining = white & (white_neighbours > 0) & ~exposed
        if (remaining == white).all():
            return white
        white = remaining
