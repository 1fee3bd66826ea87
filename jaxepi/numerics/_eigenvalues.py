"""Eigenvalues, and tests of stability that need no eigensolver.

`jnp.linalg.eigvals` has first derivatives only, which are NaN if any block of the matrix is defective. So what is
batched or differentiated uses powers of the matrix instead.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime import array_module, in_threads, is_traced
from ._linalg import AnyArray, inverse, matmul

_MATRICES_FOR_A_THREAD = 8192
# The exponential of more would overflow.
_LARGEST_LOG = 700


def eigenvalue_resolution(array: AnyArray) -> float:
    """A real part below this share of the fastest rate cannot be told from zero."""
    return 256 * float(np.finfo(array.dtype).eps)


def sorted_eigenvalues(matrices: AnyArray) -> AnyArray:
    """By decreasing real part, then imaginary part. NaN for a matrix that is not finite."""
    if is_traced(matrices):
        return _eigenvalues(matrices)
    matrices = np.asarray(matrices)
    if matrices[..., :1, :1].size <= _MATRICES_FOR_A_THREAD:
        return _eigenvalues(matrices)
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    parts = in_threads(_eigenvalues, np.array_split(flat, len(flat) // _MATRICES_FOR_A_THREAD))
    return np.concatenate(parts).reshape(matrices.shape[:-1])


def _eigenvalues(matrices: AnyArray) -> AnyArray:
    xp = array_module(matrices)
    finite = xp.isfinite(matrices).all(axis=(-2, -1))[..., None]
    stand_in = np.diag(np.arange(matrices.shape[-1], dtype=matrices.dtype))
    values = xp.linalg.eigvals(xp.where(finite[..., None], matrices, xp.broadcast_to(stand_in, matrices.shape))) + 0j
    return xp.where(finite, xp.sort(values, axis=-1)[..., ::-1], complex(np.nan, np.nan))


def real_signs(eigenvalues: np.ndarray) -> np.ndarray:
    """The sign of each real part, or 0 within rounding."""
    margin = eigenvalue_resolution(eigenvalues) * abs(eigenvalues).max(axis=-1, keepdims=True, initial=0)
    return np.sign(eigenvalues.real) * (abs(eigenvalues.real) > margin)


def all_decay(eigenvalues: np.ndarray) -> np.ndarray:
    """Whether every real part is negative by more than rounding."""
    return np.asarray((real_signs(eigenvalues) < 0).all(axis=-1))


def fastest_rate(matrix: Array) -> Array:
    """About the largest eigenvalue's modulus. Unlike a norm, it does not depend on the units of the states."""
    return jnp.sqrt(abs(matrix * matrix.T).sum())


@jax.jit
def is_stable(matrices: Array) -> Array:
    """`all_decay` with no eigensolver: the Cayley transform of a stable matrix has powers that vanish."""

    def one(matrix: Array) -> Array:
        # A mode at the resolution falls by exp(-32), which is about 1e-14.
        power = _power(_cayley(matrix / fastest_rate(matrix)), 16 / eigenvalue_resolution(matrix))
        return (abs(power) < 1e-14).all()

    return jnp.vectorize(one, signature="(n,n)->()")(lax.stop_gradient(matrices))


def comes_to_rest(matrix: Array) -> Array:
    """Whether every solution of `y' = matrix y` has a limit: each eigenvalue is zero, or has a negative real part.

    Growth or oscillation slower than about 1e-9 of the fastest rate goes unseen.
    """
    rate = fastest_rate(matrix)
    matrix = matrix / jnp.where(rate > 0, rate, 1)
    return powers_converge(_cayley(matrix), matrix, float(jnp.finfo(matrix.dtype).eps) ** 0.6)


def powers_converge(step: Array, change: Array, resolution: float) -> Array:
    """Whether iterating the matrix `step` leaves only modes in which the matrix `change` is below `resolution`."""
    return fastest_rate(matmul(change, _power(step, 2 / resolution))) < resolution


def _cayley(matrix: Array) -> Array:
    """The Cayley transform, which takes eigenvalues from the left half-plane into the unit circle."""
    identity = jnp.eye(len(matrix))
    return matmul(inverse(identity - matrix), identity + matrix)


def _power(matrix: Array, exponent: float) -> Array:
    """By squaring, with the exponent rounded down to a power of two."""
    power: Array = lax.fori_loop(0, int(np.log2(exponent)), lambda _, power: matmul(power, power), matrix)
    return power


def perron_root(matrix: Array) -> Array:
    """The spectral radius of a non-negative matrix, which is one of its eigenvalues."""
    return matrix[0, 0] if len(matrix) == 1 else _root(matrix)


def spectral_abscissa(matrix: Array) -> Array:
    """The largest real eigenvalue of a matrix that is non-negative off its diagonal."""
    if len(matrix) == 1:
        return matrix[0, 0]
    shift = lax.stop_gradient(-jnp.diag(matrix).min())
    return _root(matrix + shift * jnp.eye(len(matrix))) - shift


@jax.custom_jvp
def _root(matrix: Array) -> Array:
    return jnp.sum(_projector(matrix).T * matrix)


@_root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    weights = _projector(*primals).T
    return jnp.sum(weights * primals[0]), jnp.sum(weights * tangents[0])


@jax.custom_jvp
def _projector(matrix: Array) -> Array:
    """The projector on the dominant eigenvector: a huge power, by squaring, in which nothing cancels."""
    matrix = jnp.maximum(matrix, 0)
    # The shift breaks the tie in modulus when infection alternates between hosts.
    shift = jnp.sqrt(matmul(matrix, matrix).max())

    def square(_: int, power: Array) -> Array:
        power = power / power.max()
        return matmul(power, power)

    shifted = matrix + jnp.where(shift > 0, shift, 1) * jnp.eye(len(matrix))
    power = lax.fori_loop(0, jnp.finfo(matrix.dtype).nmant, square, shifted)
    return power / jnp.trace(power)


@_projector.defjvp
def _projector_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """First-order perturbation of a simple eigenvalue's projector, by its reduced resolvent (Kato 1966)."""
    (matrix,) = primals
    (change,) = tangents
    projector = _projector(matrix)
    root = jnp.sum(projector.T * matrix)
    scale = lax.stop_gradient(jnp.where(root > 0, root, 1))
    resolvent = inverse(root * jnp.eye(len(matrix)) - matrix + scale * projector) - projector / scale
    return projector, matmul(resolvent, matmul(change, projector)) + matmul(projector, matmul(change, resolvent))


def floquet_multipliers(*blocks: Iterable[np.ndarray]) -> np.ndarray:
    """The eigenvalues of each diagonal block of the monodromy matrix, given as its factors in order of time.

    They are sorted by decreasing modulus.
    """
    values = np.concatenate([_eigenvalues_of_product(list(factors)) for factors in blocks])
    return values[np.lexsort((-values.imag, -abs(values)))]


def _eigenvalues_of_product(factors: list[np.ndarray]) -> np.ndarray:
    product = np.eye(len(factors[0]))
    log_size = 0.0
    for factor in factors:
        product = factor @ product
        size = abs(product).max(initial=0) or 1.0
        product /= size
        log_size += np.log(size)
    return np.linalg.eigvals(product) * np.exp(min(log_size, _LARGEST_LOG)) + 0j
