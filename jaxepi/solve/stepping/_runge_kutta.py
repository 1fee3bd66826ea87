"""One step of an explicit Runge-Kutta method.

Diffrax's own `step` is not used because its loop over stages cannot be fused or laid out across lanes: on W1, plain
Diffrax takes ten times as long (see the manual's page on performance).
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._tableaus import Tableau

Field = Callable[[Array, Array], Array]


class Step(NamedTuple):
    """The end of a step, the slope there, and an estimate of the error.

    Within the step the solution is z0 + (t - t0) (c[0] + c[1] s + c[2] s^2 + ...), where c are the `coefficients` and
    s is the fraction of the step that lies before t.
    """

    z: Array
    slope: Array
    error: Array
    coefficients: list[Array]


def weighted(weights: Iterable[Any], slopes: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, map(operator.mul, weights, slopes))


def _weighted_for_adjoint(weights: Array, slopes: Array) -> Array:
    """The same sum as a reduction. Its transpose is one product, where that of slices is a sum of padded arrays."""
    return (jnp.pad(weights, (0, len(slopes) - len(weights)))[:, None] * slopes).sum(0)


def _weighted_in_use(is_used: np.ndarray, weights: Array, slopes: Array) -> Array:
    used = np.flatnonzero(is_used)
    return weighted((weights[stage] for stage in used), (slopes[stage] for stage in used))


def runge_kutta_step(
    tableau: Tableau, field: Field, t: Array, z: Array, slope: Array, h: Array, *, is_adjoint: bool = False
) -> Step:
    """The stages are a loop, which compiles the model once and makes XLA store each sum of slopes, not repeat it."""

    def sum_over(is_used: Any) -> Callable[[Array, Array], Array]:
        return _weighted_for_adjoint if is_adjoint else functools.partial(_weighted_in_use, is_used)

    def run_stages(rows: slice, slopes: Array) -> tuple[Array, Array]:
        """The slopes with the stages of these rows filled in, and the point of the last."""
        summed = sum_over(tableau.weights[rows].any(0))

        def stage(carry: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], None]:
            slopes, _ = carry
            weights, fraction, index = row
            point = z + h * summed(weights, slopes)
            slope = field(t + fraction * h, point)
            slopes = lax.dynamic_update_index_in_dim(slopes, slope, index, 0, allow_negative_indices=False)
            return (slopes, point), None

        # Copies, since JAX remembers an array's type even after its x64 mode has changed.
        weights, fractions = (np.array(x[rows], z.dtype) for x in (tableau.weights, tableau.times))
        return lax.scan(stage, (slopes, z), (weights, fractions, stages[1:][rows]))[0]

    stages = np.arange(len(tableau.error))
    slopes = jnp.concatenate([slope[None], jnp.zeros((len(stages) - 1, len(z)))])
    slopes, end = run_stages(slice(tableau.solution), slopes)
    has_later_stages = tableau.solution < stages[-1]
    if has_later_stages:
        slopes, last_point = run_stages(slice(tableau.solution, None), slopes)

    rows = np.vstack([tableau.error, tableau.dense])
    # The slope at the end counts even with no weight, so that a NaN there rejects the step.
    summed = sum_over(rows.any(0) | (stages == tableau.solution))
    error, *higher = lax.map(lambda row: summed(row, slopes), rows)
    if has_later_stages:
        # XLA stores a loop's points only if the last one is used.
        error += 0 * last_point
    return Step(end, slopes[tableau.solution], h * error, [slope, *higher])
