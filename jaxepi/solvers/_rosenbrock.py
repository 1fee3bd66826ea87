"""The implicit method for stiff members."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import inverse, matmul
from ._base import AbstractStepper, Field, Step, Vector, weighted
from ._tableaus import square

# Above this many components, a call to LAPACK for each member is quicker than elimination across the lanes.
_LARGEST_ELIMINATED = 48

_GAMMA = 0.25
_FIFTH_STAGE = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
# For each stage: its time, the weight of df/dt, and the weights of earlier stages in its state and in its right side.
_RODAS_STAGES = (
    (0.386, -0.1043, (1.544,), (-5.6688,)),
    (0.21, 0.1035, (0.9466785280815826, 0.2557011698983284), (-2.430093356833875, -0.2063599157091915)),
    (
        0.63,
        -0.0362,
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    (1, 0, _FIFTH_STAGE, (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160)),
    (
        1,
        0,
        (*_FIFTH_STAGE, 1),
        (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
    ),
)
_RODAS_DENSE = (
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872),
)
# Swapping rows would leak a large state's rounding into one that is 1e-20 of it. A compartment's own outflows lie on
# the diagonal and make a sound pivot, so it is kept unless it is far the smaller (threshold pivoting).
_DIAGONAL_BIAS = 1e6


class Rodas4(AbstractStepper):
    """The solver for stiff models: RODAS (Hairer and Wanner 1996), an L-stable Rosenbrock method of order 4.

    It is linearly implicit, so a step needs one exact Jacobian and no iteration, and all members of a batch do the same
    work. It takes one `diffrax.ODETerm`. Its interpolant has order 3.

    >>> import diffrax
    >>> term = diffrax.ODETerm(lambda t, y, args: 1e6 * (1 - y))
    >>> controller = je.solvers.RelativeController(rtol=1e-6)
    >>> solution = diffrax.diffeqsolve(term, Rodas4(), 0, 100, None, 2.0, stepsize_controller=controller)
    >>> round(float(solution.ys[0]), 6)
    1.0
    """

    def order(self, terms: diffrax.AbstractTerm) -> int:
        """The order of the method, 4."""
        return 4

    def _flat_step(self, field: Field, t0: Array, t1: Array, y0: Vector, slope: Vector) -> Step:
        h = t1 - t0
        drift, jacobian = jax.jacfwd(field, (0, 1))(t0.astype(y0.dtype), y0)
        matrix = jnp.eye(len(y0), dtype=y0.dtype) / _GAMMA - h * jacobian
        inverted = inverse(matrix, _DIAGONAL_BIAS) if len(y0) <= _LARGEST_ELIMINATED else _large_inverse(matrix)

        def stage(slopes: Array, row: Any) -> tuple[Array, None]:
            fraction, drift_weight, in_state, in_right, index = row
            right = field(t0 + fraction * h, y0 + h * weighted(in_state, slopes))
            right += h * drift_weight * drift + weighted(in_right, slopes)
            slope = matmul(inverted, right)
            return lax.dynamic_update_index_in_dim(slopes, slope, index, 0, allow_negative_indices=False), None

        times, drift_weights, in_state, in_right = zip((0, _GAMMA, (), ()), *_RODAS_STAGES, strict=True)
        rows = [np.array(x, y0.dtype) for x in (times, drift_weights, square(in_state), square(in_right))]
        slopes, _ = lax.scan(stage, jnp.zeros((len(times), len(y0)), y0.dtype), (*rows, np.arange(len(times))))
        mean = weighted((*_FIFTH_STAGE, 1, 1), slopes)
        quadratic, cubic = (weighted(weights, slopes) for weights in _RODAS_DENSE)
        y1 = y0 + h * mean
        return Step(y1, field(t0 + h, y1), h * slopes[-1], [mean + quadratic, cubic - quadratic, -cubic])


@jax.custom_jvp
def _large_inverse(matrix: Array) -> Array:
    return jnp.linalg.inv(matrix)


# By products alone, since two independent batched calls to LAPACK can deadlock on a CPU with few cores.
_large_inverse.defjvps(lambda change, inverted, _: -inverted @ change @ inverted)
