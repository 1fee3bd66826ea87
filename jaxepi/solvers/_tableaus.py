"""The coefficients of explicit Runge-Kutta methods, read from Diffrax's solvers."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import numpy as np
from jaxtyping import Float

from ._interpolants import has_order, with_order

# Tsitouras's interpolant, multiplied out, so that the default method need not wait for it to be measured.
_TSIT5_DENSE = (
    (-2.763706197274826, 2.913255461821912, -1.0530884977290216),
    (0.13169999999999998, -0.22339999999999996, 0.1017),
    (3.930296236894751, -5.941033872131505, 2.490627285651253),
    (-12.411077166933676, 30.33818863028232, -16.548102889244902),
    (37.50931341651104, -88.1789048947664, 47.379521962819275),
    (-27.896526289197286, 65.09189467479366, -34.87065786149661),
    (1.5, -4.0, 2.5),
)
# That of Dopri8's interpolant, the highest in Diffrax.
_HIGHEST_DEGREE = 7


class DenseTableau(NamedTuple):
    """A method whose stage number `solution` is at the solution. The first stage, at the start, has no row.

    Any later stages serve only the interpolant.
    Each row of `dense` weights the slopes to give a coefficient of the interpolant, from the second on.
    """

    order: int
    solution: int
    times: Float[np.ndarray, " stage-1"]
    weights: Float[np.ndarray, "stage-1 stage-1"]
    error: Float[np.ndarray, " stage"]
    dense: Float[np.ndarray, "degree-1 stage"]


def square(rows: Sequence[Any]) -> np.ndarray:
    """A lower triangular matrix from its rows."""
    return np.array([np.pad(row, (0, len(rows) - len(row))) for row in rows])


@functools.cache
def dense_tableau(kind: type[diffrax.AbstractERK]) -> DenseTableau:
    """That of one of Diffrax's own explicit Runge-Kutta classes."""
    solver: Any = kind()
    butcher = solver.tableau
    rows = list(butcher.a_lower)
    times = list(butcher.c)
    dense = np.array(_TSIT5_DENSE).T if kind is diffrax.Tsit5 else _measured_dense(solver)
    error = np.array(butcher.b_error)
    if not butcher.fsal:
        # One more stage gives the slope at the end, with which the next step starts.
        rows.append(butcher.b_sol)
        times.append(1.0)
        error = np.append(error, 0)
        dense = np.pad(dense, [(0, 0), (0, 1)])
    order = solver.error_order(diffrax.ODETerm(lambda t, y, args: y))
    return _with_accurate_outputs(DenseTableau(order, len(rows), np.array(times), square(rows), error, dense))


def _with_accurate_outputs(tableau: DenseTableau) -> DenseTableau:
    """With more stages, if the interpolant would otherwise err by more than the step's estimate of its error."""
    weights = np.pad(tableau.weights, [(1, 0), (0, 1)])
    if has_order(weights, np.vstack([np.eye(len(weights))[0], tableau.dense]), tableau.order - 1):
        return tableau
    if not (raised := with_order(weights, tableau.order - 1)):
        return tableau
    longer, interpolant = raised
    return tableau._replace(
        times=np.concatenate([tableau.times, longer[len(weights) :].sum(1)]),
        weights=longer[1:, :-1],
        error=np.pad(tableau.error, (0, len(longer) - len(weights))),
        dense=interpolant[1:],
    )


def _measured_dense(solver: Any) -> np.ndarray:
    """The solver's interpolant is linear in the slopes, so its polynomial can be read off from unit slopes."""
    weights = np.array(solver.tableau.b_sol)
    # Chebyshev's points, which keep the fit well conditioned.
    count = 2 * _HIGHEST_DEGREE
    fractions = np.cos(np.pi * (np.arange(count) + 0.5) / count)

    def value(fraction: jax.Array) -> jax.Array:
        slopes = jax.numpy.eye(len(weights))
        interpolant = solver.interpolation_cls(t0=0.0, t1=1.0, y0=0 * slopes[0], y1=slopes @ weights, k=slopes)
        return interpolant.evaluate(fraction) / fraction

    with jax.enable_x64(True), jax.core.eval_context(), jax.numpy_rank_promotion("allow"):
        values = np.asarray(jax.jit(jax.vmap(value))(fractions))
    coefficients = np.polynomial.polynomial.polyfit(fractions, values, _HIGHEST_DEGREE - 1)
    coefficients = np.where(np.abs(coefficients) < 1e-11, 0, coefficients)
    return coefficients[1 : 1 + max(np.flatnonzero(coefficients.any(1)).max(), 1)]
