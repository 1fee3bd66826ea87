"""Eigenvalues, stability and the kind of an equilibrium, from the Jacobian of its reduced system."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics import inverse, matmul
from ...runtime import array_module, for_each_in_threads, is_traced

_MATRICES_FOR_A_THREAD = 8192


def _resolution(array: Any) -> float:
    """A real part below this share of the fastest rate cannot be told from zero."""
    return 256 * float(np.finfo(array.dtype).eps)


def sorted_eigenvalues(matrices: Any) -> Any:
    """By decreasing real part, then imaginary part. NaN for a matrix that is not finite."""
    if is_traced(matrices):
        return _eigenvalues(matrices)
    matrices = np.asarray(matrices)
    if matrices[..., :1, :1].size <= _MATRICES_FOR_A_THREAD:
        return _eigenvalues(matrices)
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    parts = for_each_in_threads(_eigenvalues, np.array_split(flat, len(flat) // _MATRICES_FOR_A_THREAD))
    return np.concatenate(parts).reshape(matrices.shape[:-1])


def _eigenvalues(matrices: Any) -> Any:
    xp = array_module(matrices)
    finite = xp.isfinite(matrices).all(axis=(-2, -1))[..., None]
    stand_in = np.diag(np.arange(matrices.shape[-1], dtype=matrices.dtype))
    values = xp.linalg.eigvals(xp.where(finite[..., None], matrices, xp.broadcast_to(stand_in, matrices.shape))) + 0j
    return xp.where(finite, xp.sort(values, axis=-1)[..., ::-1], complex(np.nan, np.nan))


def _signs(eigenvalues: np.ndarray) -> np.ndarray:
    margin = _resolution(eigenvalues) * abs(eigenvalues).max(axis=-1, keepdims=True, initial=0)
    return np.sign(eigenvalues.real) * (abs(eigenvalues.real) > margin)


def all_decay(eigenvalues: np.ndarray) -> np.ndarray:
    """Whether every real part is negative by more than rounding."""
    return np.asarray((_signs(eigenvalues) < 0).all(axis=-1))


def kinds(eigenvalues: np.ndarray, is_degenerate: Any = False) -> np.ndarray:
    """The kind of each equilibrium. `is_degenerate` marks those known by other means to have a zero eigenvalue."""
    signs = _signs(eigenvalues)
    # Rounding can split a repeated real eigenvalue into a complex pair, by about its own square root.
    turns = (abs(eigenvalues.imag) > _resolution(eigenvalues) ** 0.42 * abs(eigenvalues)).any(axis=-1)
    stable = (signs < 0).all(axis=-1)
    unstable = (signs > 0).all(axis=-1)
    cases = {
        "not differentiable": np.isnan(eigenvalues).any(axis=-1),
        "non-hyperbolic": (signs == 0).any(axis=-1) | is_degenerate,
        "stable focus": stable & turns,
        "stable node": stable,
        "unstable focus": unstable & turns,
        "unstable node": unstable,
    }
    return np.select(list(cases.values()), list(cases), "saddle")


def fastest_rate(matrix: Array) -> Array:
    """About the largest eigenvalue's modulus. Unlike a norm, it does not depend on the units of the states."""
    return jnp.sqrt(abs(matrix * matrix.T).sum())


@jax.jit
def is_stable(matrices: Array) -> Array:
    """`all_decay` with no eigensolver: the Cayley transform of a stable matrix has powers that vanish."""

    def one(matrix: Array) -> Array:
        # A mode at the resolution falls by exp(-32), which is about 1e-14.
        power = _power(_cayley(matrix / fastest_rate(matrix)), 16 / _resolution(matrix))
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
