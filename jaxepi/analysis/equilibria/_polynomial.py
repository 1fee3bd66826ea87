"""The characteristic polynomial, and the Routh-Hurwitz conditions on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...model import LabelMatcher, Numbers, as_floats
from ...numerics import matmul
from ...runtime import is_traced
from .._arguments import square_matrices
from ._equilibrium import Equilibrium

_BALANCING_SWEEPS = 6


class RouthHurwitz(NamedTuple):
    """The leading minors of the Hurwitz matrix. Every root has a negative real part if and only if all are positive."""

    determinants: Float[Array, "*batch degree"]
    stable: Bool[Array, "*batch"]


def characteristic_polynomial(matrix: Equilibrium | Numbers) -> Array:
    """The polynomial `det(z I - matrix)`. It is batched and differentiable.

    >>> characteristic_polynomial([[-1, 5], [0, -2]]).round(9).tolist()
    [1.0, 3.0, 2.0]

    Args:
        matrix: An array of shape `(*batch, n, n)`; or an `Equilibrium`, for the polynomial whose roots are its
            `eigenvalues`.

    Returns:
        The coefficients `[1, c1, ..., cn]`, highest power first, of shape `(*batch, n + 1)`.
    """
    return _polynomials(square_matrices(matrix._reduced if isinstance(matrix, Equilibrium) else matrix))


def routh_hurwitz(coefficients: Equilibrium | Numbers) -> RouthHurwitz:
    """The Routh-Hurwitz conditions for every root of a polynomial to have a negative real part. They are batched.

    For `z^3 + c1 z^2 + c2 z + c3` the determinants are `c1`, `c1 c2 - c3` and `c3 (c1 c2 - c3)`. They are
    differentiable. The last but one passes through zero at a Hopf point.

    >>> conditions = routh_hurwitz([1, 2, 3, 10])
    >>> conditions.determinants.round(9).tolist(), bool(conditions.stable)
    ([2.0, -4.0, -40.0], False)

    Args:
        coefficients: An array with the highest power first along its last axis; or an `Equilibrium`, for its
            characteristic polynomial.

    Returns:
        A named tuple of the `determinants`, of shape `(*batch, degree)`, and whether all are positive, `stable`.
    """
    if isinstance(coefficients, Equilibrium):
        coefficients = characteristic_polynomial(coefficients)
    array = as_floats(LabelMatcher().array(coefficients, 1, "coefficients"), "coefficients")
    if array.ndim == 0 or array.shape[-1] < 2:
        raise ValueError(f"coefficients has shape {array.shape}. Its last axis must hold two or more of them.")
    if not is_traced(array) and (array[..., 0] == 0).any():
        raise ValueError(
            "coefficients starts with 0, but the highest power comes first. Drop the zero; or, if this is a Jacobian, "
            "pass it through characteristic_polynomial."
        )
    return RouthHurwitz(*_conditions(array))


@jax.jit
def _polynomials(matrices: Array) -> Array:
    def one(matrix: Array) -> Array:
        is_finite = jnp.isfinite(matrix).all()
        return jnp.where(is_finite, _polynomial(jnp.where(is_finite, matrix, 0)), jnp.nan)

    return jnp.vectorize(one, signature="(n,n)->(m)")(matrices)


@jax.custom_jvp
def _polynomial(matrix: Array) -> Array:
    """La Budde's recurrence on the Hessenberg form. Sums of powers would lose the slow rates beside the fast."""
    size = len(matrix)
    hessenberg = _hessenberg(_balanced(matrix))
    index = jnp.arange(size)
    below = jnp.append(jnp.diag(hessenberg, -1), 0)

    def extend(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Row k holds the polynomial of the leading k by k block, lowest power first.
        leading, products = carry
        products = jnp.where(index == k, 1, products * below[k - 1])
        new = jnp.roll(leading[k], 1) - matmul(hessenberg[:, k] * products, leading[:-1])
        return leading.at[k + 1].set(new), products

    leading, _ = lax.fori_loop(0, size, extend, (jnp.zeros((size + 1, size + 1)).at[0, 0].set(1), jnp.zeros(size)))
    return leading[-1, ::-1]


@_polynomial.defjvp
def _polynomial_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Jacobi's formula, with the adjugate expanded in powers of z."""
    (matrix,) = primals
    (change,) = tangents
    coefficients = _polynomial(matrix)
    identity = jnp.eye(len(matrix))
    _, terms = lax.scan(lambda term, c: (matmul(matrix, term) + c * identity, term), identity, coefficients[1:])
    return coefficients, jnp.pad(-(terms * change.T[None]).sum(axis=(1, 2)), (1, 0))


def _balanced(matrix: Array) -> Array:
    """Osborne's balancing: a similar matrix in which the states' units no longer set the sizes of the entries."""
    size = len(matrix)

    def balance(step: Array, matrix: Array) -> Array:
        k = step % size
        row = abs(matrix[k]).sum()
        column = abs(matrix[:, k]).sum()
        factor = jnp.where((row > 0) & (column > 0), jnp.sqrt(row / column), 1)
        factors = jnp.where(jnp.arange(size) == k, factor, 1)
        return matrix * (factors[None] / factors[:, None])

    return lax.fori_loop(0, _BALANCING_SWEEPS * size, balance, matrix)


def _hessenberg(matrix: Array) -> Array:
    """By Householder reflections. `jax.scipy.linalg.hessenberg` runs only on a CPU."""
    index = jnp.arange(len(matrix))

    def reflect(k: Array, matrix: Array) -> Array:
        normal = jnp.where(index > k, matrix[:, k], 0)
        normal = normal.at[k + 1].add(jnp.copysign(jnp.linalg.norm(normal), normal[k + 1]))
        normal = normal * jnp.where(normal.any(), np.sqrt(2).item() / jnp.linalg.norm(normal), 0)
        matrix = matrix - jnp.outer(normal, matmul(normal, matrix))
        return matrix - jnp.outer(matmul(matrix, normal), normal)

    return lax.fori_loop(0, max(len(matrix) - 2, 0), reflect, matrix)


@jax.jit
def _conditions(coefficients: Array) -> tuple[Array, Array]:
    return jnp.vectorize(_routh, signature="(m)->(n),()")(coefficients)


def _routh(coefficients: Array) -> tuple[Array, Array]:
    """The first column of Routh's table holds the ratios of successive determinants."""
    degree = len(coefficients) - 1
    is_finite = jnp.isfinite(coefficients).all()
    coefficients = jnp.where(is_finite, coefficients, 1)
    coefficients = jnp.pad(coefficients / coefficients[0], (0, 2 + (degree + 1) % 2))

    def next_row(rows: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        upper, lower = rows
        # A tiny number in place of a zero gives the later determinants as their limits.
        pivot = lower[0] + (lower[0] == 0) * float(jnp.finfo(lower.dtype).tiny) ** 0.25
        new = jnp.append((upper - upper[0] / pivot * lower)[1:], 0)
        return (lower.at[0].set(pivot), new), (pivot, lower[0])

    _, (pivots, column) = lax.scan(next_row, (coefficients[::2], coefficients[1::2]), length=degree)
    determinants = jnp.cumprod(jnp.append(1, pivots[:-1])) * column
    return jnp.where(is_finite, determinants, jnp.nan), is_finite & (column > 0).all()
