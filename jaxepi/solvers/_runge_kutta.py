"""Diffrax's explicit Runge-Kutta solvers, with a step that XLA can fuse.

Diffrax's own `step` holds its stages in buffers that can be neither fused into one loop nor laid out across the
members of a batch. These subclasses take the same step, from the same tableau, in plain array arithmetic.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._base import AbstractStepper, Field, Step, Vector, weighted
from ._tableaus import dense_tableau


class AbstractFusedRungeKutta(AbstractStepper):
    """To be listed before the Diffrax class, `_original`, whose step it takes."""

    _original: ClassVar[type[diffrax.AbstractERK]]

    def _flat_step(self, field: Field, t0: Array, t1: Array, y0: Vector, slope: Vector) -> Step:
        """The stages are a loop, which compiles the model once and makes XLA store each sum of slopes."""
        tableau = dense_tableau(self._original)
        h = t1 - t0

        def sum_over(is_used: Any) -> Callable[[Array, Array], Vector]:
            # "checkpointed" is Diffrax's word for a loop over stages that is meant for reverse mode.
            is_for_reverse_mode = getattr(self, "scan_kind", None) == "checkpointed"
            return _sum_by_reduction if is_for_reverse_mode else functools.partial(_sum_of_used, is_used)

        def run_stages(rows: slice, slopes: Array) -> tuple[Array, Vector]:
            """The slopes with the stages of these rows filled in, and the point of the last."""
            summed = sum_over(tableau.weights[rows].any(0))

            def stage(carry: tuple[Array, Vector], row: Any) -> tuple[tuple[Array, Vector], None]:
                slopes, _ = carry
                weights, fraction, index = row
                point = y0 + h * summed(weights, slopes)
                slope = field(t0 + fraction * h, point)
                slopes = lax.dynamic_update_index_in_dim(slopes, slope, index, 0, allow_negative_indices=False)
                return (slopes, point), None

            # Copies, since JAX remembers an array's type even after its x64 mode has changed.
            weights, fractions = (np.array(x[rows], y0.dtype) for x in (tableau.weights, tableau.times))
            return lax.scan(stage, (slopes, y0), (weights, fractions, stages[1:][rows]))[0]

        stages = np.arange(len(tableau.error))
        slopes = jnp.concatenate([slope[None], jnp.zeros((len(stages) - 1, len(y0)), y0.dtype)])
        slopes, y1 = run_stages(slice(tableau.solution), slopes)
        has_later_stages = tableau.solution < stages[-1]
        if has_later_stages:
            slopes, last_point = run_stages(slice(tableau.solution, None), slopes)

        rows = np.vstack([tableau.error, tableau.dense]).astype(y0.dtype)
        # The slope at the end counts even with no weight, so that a NaN there rejects the step.
        summed = sum_over(rows.any(0) | (stages == tableau.solution))
        error, *higher = lax.map(lambda row: summed(row, slopes), rows)
        if has_later_stages:
            # XLA stores a loop's points only if the last one is used.
            error += 0 * last_point
        return Step(y1, slopes[tableau.solution], h * error, [slope, *higher])


def _sum_of_used(is_used: np.ndarray, weights: Array, slopes: Array) -> Vector:
    used = np.flatnonzero(is_used)
    return weighted((weights[stage] for stage in used), (slopes[stage] for stage in used))


def _sum_by_reduction(weights: Array, slopes: Array) -> Vector:
    """The same sum. Its transpose is one product, where that of slices is a sum of padded arrays."""
    return (jnp.pad(weights, (0, len(slopes) - len(weights)))[:, None] * slopes).sum(0)


class Tsit5(AbstractFusedRungeKutta, diffrax.Tsit5):
    """The default solver: `diffrax.Tsit5`, the explicit method of order 5 of Tsitouras (2011), with a step that fuses.

    It takes one `diffrax.ODETerm`.
    """

    _original: ClassVar = diffrax.Tsit5


class Dopri8(AbstractFusedRungeKutta, diffrax.Dopri8):
    """For tight tolerances: `diffrax.Dopri8`, the explicit method of order 8, with a step that fuses.

    Four more stages raise its interpolant from order 5 to 7, so that outputs between steps are as good as the steps.
    It takes one `diffrax.ODETerm`.
    """

    _original: ClassVar = diffrax.Dopri8


_OTHER_ORIGINALS = (diffrax.Dopri5, diffrax.Bosh3, diffrax.Heun, diffrax.Midpoint, diffrax.Ralston)


@functools.cache
def fused_stand_in(kind: type) -> type[AbstractFusedRungeKutta] | None:
    """The class that takes the steps of exactly this class. None for any other, since a subclass may differ."""
    for ours in (Tsit5, Dopri8):
        if kind in (ours, ours._original):
            return ours
    if kind in _OTHER_ORIGINALS:
        return type(kind.__name__, (AbstractFusedRungeKutta, kind), {"_original": kind, "__module__": __name__})
    return None
