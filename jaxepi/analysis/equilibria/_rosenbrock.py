"""Following an autonomous system until it comes to rest, to learn which equilibrium attracts a start.

Newton's method goes to any root, stable or not, and `simulate` would need to be told for how long to run.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics import fastest_rate, inverse, matmul

# The L-stable Rosenbrock 2(3) pair of Shampine and Reichelt (1997).
_DIAGONAL = 1 / (2 + 2**0.5)
_E32 = 6 + 2**0.5
# The error allowed in a step, as a share of the change that it makes: about two steps for each e-fold.
_TOLERANCE = 0.01
_SAFETY = 0.85
_STEP_FACTORS = (0.1, 8.0)
# Crossing 25 decades takes about 120 steps.
_MOST_STEPS = 1500


class _Progress(NamedTuple):
    y: Array
    step: Array
    steps_taken: Array
    is_at_rest: Array


def run_to_rest(
    field: Callable[[Array], Array], start: Array, controlled: np.ndarray, signed: np.ndarray, floor: Array
) -> tuple[Array, Array]:
    """Where the solution of `y' = field(y)` ends, to about six digits, and whether it came to rest.

    Only the error of the `controlled` elements is measured, relative to their sizes plus `floor`. Because it is held
    to a share of the change, a slow escape from a saddle is followed as closely as a fast one.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    # A relative change that is not worth following; and a step, in units of the fastest time, that outlasts all others.
    negligible = eps**0.4
    endless = eps**-0.5

    def advance(progress: _Progress) -> _Progress:
        y = progress.y
        step = progress.step
        matrix = jax.jacfwd(field)(y)
        rate = fastest_rate(matrix)
        new, error = _rosenbrock_step(field, y, matrix, step)
        sizes = jnp.maximum(abs(y), abs(new)) + floor
        change = jnp.where(controlled, abs(new - y) / sizes, 0).max()
        ratio = jnp.where(controlled, abs(error) / sizes, 0).max() / (_TOLERANCE * change + negligible)
        ratio = jnp.where(jnp.isfinite(new).all() & ~jnp.isnan(ratio), ratio, jnp.inf)
        new = jnp.where(controlled & ~signed, jnp.maximum(new, 0), new)
        return _Progress(
            y=jnp.where(ratio <= 1, new, y),
            step=step * jnp.clip(_SAFETY / jnp.sqrt(ratio), *_STEP_FACTORS),
            steps_taken=jnp.where(jnp.isfinite(rate), progress.steps_taken + 1, _MOST_STEPS),
            is_at_rest=(ratio <= 1) & (change < negligible) & ((step * rate > endless) | (field(y) == 0).all()),
        )

    rate = fastest_rate(jax.jacfwd(field)(start))
    first = _Progress(start, 0.1 / jnp.where(rate > 0, rate, 1), jnp.array(0), jnp.array(False))
    end = lax.while_loop(lambda progress: ~progress.is_at_rest & (progress.steps_taken < _MOST_STEPS), advance, first)
    return end.y, end.is_at_rest


def _rosenbrock_step(field: Callable[[Array], Array], y: Array, matrix: Array, step: Array) -> tuple[Array, Array]:
    """The new state, and an estimate of its error."""
    resolvent = inverse(jnp.eye(len(y)) - step * _DIAGONAL * matrix)
    f0 = field(y)
    k1 = matmul(resolvent, f0)
    f1 = field(y + step / 2 * k1)
    k2 = matmul(resolvent, f1 - k1) + k1
    new = y + step * k2
    k3 = matmul(resolvent, field(new) - _E32 * (k2 - f1) - 2 * (k1 - f0))
    # The resolvent filters out of the estimate the fast modes that have died away.
    return new, matmul(resolvent, step / 6 * (k1 - 2 * k2 + k3))
