"""Derivatives of roots that were found without them, and the isolation of members that failed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics import inverse, matmul
from ..runtime import detach_unless

# Each leaves the share shift / (shift + rate) of the error in a mode that decays at that rate.
_REFINEMENTS = 4


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_root(
    equations: Callable[[Any, Array], Array], arguments: Any, root: Array, start: Array, shift: Array | None
) -> Array:
    """`root`, a zero of `equations(arguments, y)`, with derivatives of every order by the implicit function theorem.

    With a small diagonal `shift` the Jacobian may be singular. Along its null space the root then moves as `start`
    does. Optimistix's rule is not used because it raises for a whole batch when one member is singular.
    """
    return root


@implicit_root.defjvp
def _implicit_jvp(equations: Callable[[Any, Array], Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    arguments, _, _, shift = primals
    arguments_change, _, change, _ = tangents
    root = implicit_root(equations, *primals)
    matrix = jax.jacfwd(equations, 1)(arguments, root)
    _, imbalance = jax.jvp(lambda arguments: equations(arguments, root), (arguments,), (arguments_change,))
    if shift is None:
        return root, -matmul(inverse(matrix), imbalance)
    # Iterative refinement, with the shifted matrix as the approximate inverse.
    near_inverse = inverse(matrix - jnp.diag(lax.stop_gradient(shift)))
    for _ in range(_REFINEMENTS):
        change = change - matmul(near_inverse, matmul(matrix, change) + imbalance)
    return root, change


def isolated(function: Callable[..., tuple[Any, Array]], *arguments: Any) -> tuple[Any, Array]:
    """One member's `(values, status)`. If it fails, its values are NaN and no derivative passes through it."""
    function = jax.jit(function)
    _, status = function(*lax.stop_gradient(arguments))
    values, _ = function(*detach_unless(status <= 0, arguments))
    return jax.tree.map(lambda value: jnp.where(status <= 0, value, jnp.nan), values), status
