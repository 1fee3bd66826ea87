"""The dominant eigenvalue of a non-negative matrix, with derivatives of every order and no eigensolver.

`jnp.linalg.eigvals` has first derivatives only, which are NaN if any block of the matrix is defective.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics import inverse, matmul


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
