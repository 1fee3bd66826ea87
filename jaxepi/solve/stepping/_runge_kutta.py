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


def weighted_for_adjoint(weights: Array, slopes: Array) -> Array:
    """The same sum as a reduction. Its transpose is one product, where that of slices is a sum of padded arrays."""
    return (jnp.pad(weights, (0, len(slopes) - len(weights)))[:, None] * slopes).sum(0)


def runge_kutta_step(
    tableau: Tableau, field: Field, t: Array, z: Array, slope: Array, h: Array, *, is_adjoint: bool = False
) -> Step:
    """The stages are a loop, which compiles the model once and makes XLA store each sum of slopes, not repeat it."""
    later_stages = len(tableau.times)
    summed = weighted_for_adjoint if is_adjoint else weighted

    def stage(carry: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], None]:
        slopes, _ = carry
        weights, fraction, index = row
        point = z + h * summed(weights, slopes)
        slope = field(t + fraction * h, point)
        return (lax.dynamic_update_index_in_dim(slopes, slope, index, 0, allow_negative_indices=False), point), None

    first = jnp.concatenate([slope[None], jnp.zeros((later_stages, len(z)))])
    # Copies, since JAX remembers an array's type even after its x64 mode has changed.
    rows = (np.array(tableau.weights, z.dtype), np.array(tableau.times, z.dtype), 1 + np.arange(later_stages))
    (slopes, end), _ = lax.scan(stage, (first, z), rows)
    error, *higher = lax.map(lambda row: summed(row, slopes), np.vstack([tableau.error, tableau.dense]))
    return Step(end, slopes[-1], h * error, [slope, *higher])
