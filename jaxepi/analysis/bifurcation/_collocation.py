"""Periodic orbits by collocation: a boundary value problem, which is as easy for an unstable orbit as a stable one.

The unknowns are the orbit's points and the logarithm of its period, and an integral phase condition fixes where it
starts. SciPy's `solve_bvp` takes neither an integral condition nor the amplitude condition below, and does not give
the Jacobians from which the multipliers come.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ...numerics import Correction, floquet_multipliers, newton
from .._system import System
from ..equilibria import equations_of
from ._chart import state_chart
from ._face import basis_at_fixed_totals, signed_elements
from ._orbit import BUTCHER, STAGES, Orbit

# An orbit whose states vary by a smaller share than this is an equilibrium.
SMALLEST_AMPLITUDE = 1e-5
# So is one that Newton's method shrinks to this share of the guess.
_COLLAPSED = 0.02
_MOST_INTERVALS = 1024
_NEWTON_STEPS = 20
# Newton's steps are measured against the amplitude. They are cut to the first length, and end below the second.
_LONGEST_STEP = 0.4
_CONVERGED = 1e-7
# The mesh is doubled until the period and the multipliers change by less than these.
_PERIOD_RTOL = 1e-8
_MULTIPLIER_TOL = 1e-6
# An orbit whose period changes by more than this with the mesh is an artefact of the mesh.
_SPURIOUS = 1e-3


class ReducedField:
    """The `present` elements of the state, of about this `size`, give its coordinates `u`. Leading axes are free."""

    def __init__(self, system: System, present: np.ndarray, size: float) -> None:
        structure = system.structure
        independent = structure.independent
        signed = signed_elements(system.dynamics, structure)
        self.system = system
        self._equations = equations_of(system)
        self._moves = (present | signed)[independent]
        self.elements = independent[self._moves]
        self._basis = basis_at_fixed_totals(structure, self.elements)
        # The state with the totals and counters of y0, in which every independent element is empty.
        self._origin = system.y0 - basis_at_fixed_totals(structure, independent) @ system.y0[independent]
        bounds = system.dynamics.states.flat_bounds[:, self.elements]
        self.chart = state_chart(signed[self.elements], bounds, size)

    def coordinates(self, y: np.ndarray) -> np.ndarray:
        return self.chart.coordinates(y[..., self.elements])

    def states(self, u: np.ndarray) -> np.ndarray:
        return self._origin + self.chart.quantities(u) @ self._basis.T

    def linearised(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rate of change of `u`, its Jacobian, and the Jacobian among the absent elements."""
        y = self.states(u)
        units = self.chart.slopes(u)
        moves = self._moves
        rates, matrix = self._equations(y.reshape(-1, y.shape[-1]))
        matrix = self.system.structure.reduced(matrix.reshape(*y.shape, -1))
        rates = rates.reshape(y.shape)[..., self.elements] / units
        jacobian = matrix[..., moves, :][..., moves] * units[..., None, :] / units[..., None]
        # The units change with u too.
        jacobian -= (rates * np.where(self.chart.is_log, 1, np.tanh(u)))[..., None] * np.eye(u.shape[-1])
        return rates, jacobian, matrix[..., ~moves, :][..., ~moves]


class PeriodicOrbit(NamedTuple):
    """A converged orbit. The errors are the changes at the last doubling of the mesh; the period's is relative."""

    field: ReducedField
    orbit: Orbit
    multipliers: np.ndarray
    period_error: float
    multiplier_error: float

    @property
    def stable(self) -> bool:
        others = np.delete(self.multipliers, abs(self.multipliers - 1).argmin())
        return bool((abs(others) < 1 - max(self.multiplier_error, 1e-9)).all())


class UnfoldedOrbit(NamedTuple):
    """A periodic orbit of the field plus `unfolding` times the deviation from the mean. A true one has none."""

    orbit: Orbit
    unfolding: float


def collocate(field: ReducedField, guess: Orbit, growth: float | None = None) -> UnfoldedOrbit | None:
    """The periodic orbit near `guess` by a damped Newton method, or None if that fails or shrinks it to a point.

    With a `growth`, the amplitude is held at that many times the guess's, and the unfolding parameter is freed.
    """
    deviation = guess.deviation
    weights = guess.weights
    # The phase condition and the amplitude condition: each change is orthogonal to these.
    conditions = np.stack([weights * v / (weights * v * v).sum() for v in (guess.velocity, deviation)])
    if growth is None:
        conditions[1] = 0

    def has_collapsed(orbit: Orbit) -> bool:
        return orbit.amplitude < max(SMALLEST_AMPLITUDE, _COLLAPSED * guess.amplitude)

    def correct(y: UnfoldedOrbit) -> Correction:
        change = _newton_step(field, *y, deviation, conditions)
        length = max(abs(change[:-2]).max() / min(y.orbit.amplitude, 10), abs(change[-2]))
        return Correction(change, length < _CONVERGED, has_collapsed(y.orbit), length)

    def damp(y: UnfoldedOrbit, correction: Correction) -> UnfoldedOrbit:
        mesh, points, period = y.orbit
        change = correction.change * _LONGEST_STEP / max(correction.details, _LONGEST_STEP)
        orbit = Orbit(mesh, points + change[:-2].reshape(points.shape), period * np.exp(change[-2]))
        return UnfoldedOrbit(orbit, y.unfolding + change[-1])

    start = guess._replace(points=guess.points + ((growth or 1) - 1) * deviation)
    try:
        end = newton(correct, UnfoldedOrbit(start, 0.0), damp=damp, max_steps=_NEWTON_STEPS)
    except (np.linalg.LinAlgError, RuntimeError):  # how NumPy and SuperLU say that a matrix is singular
        return None
    return end.y if end.is_converged and not has_collapsed(end.y.orbit) else None


def refine(field: ReducedField, orbit: Orbit, growth: float | None = None) -> PeriodicOrbit | None:
    """Double the mesh until the period and the multipliers stand still. None if the orbit does not survive that."""
    count = len(orbit.points)
    multipliers = _multipliers(field, orbit)
    cycle = None
    while count < _MOST_INTERVALS:
        count *= 2
        finer = collocate(field, orbit.remeshed(count), growth)
        if finer is None or abs(finer.unfolding) > 1e-8:
            break
        latest = _multipliers(field, finer.orbit)
        drift = abs(abs(latest) - abs(multipliers)) / np.maximum(abs(latest), 1)
        period_error = abs(finer.orbit.period / orbit.period - 1)
        # One multiplier is exactly 1.
        multiplier_error = max(drift.max(), abs(latest - 1).min())
        orbit = finer.orbit
        multipliers = latest
        cycle = PeriodicOrbit(field, orbit, multipliers, period_error, multiplier_error)
        if period_error < _PERIOD_RTOL and multiplier_error < _MULTIPLIER_TOL:
            break
    return cycle if cycle is not None and cycle.period_error < _SPURIOUS else None


def _multipliers(field: ReducedField, orbit: Orbit) -> np.ndarray:
    """Those of the absent elements tell whether they can invade the orbit."""
    _, *blocks = field.linearised(orbit.points)
    factors = [_condense(orbit, jacobians, jacobians[..., :0])[:, -1] for jacobians in blocks if jacobians.size]
    return floquet_multipliers(*factors)


def _condense(orbit: Orbit, jacobians: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """How each point moves with its interval's start, and then with each column of `forcing`.

    This is the condensation of each interval's linearised equations. Its axes are (interval, stage, element, column).
    """
    count, _, size, _ = jacobians.shape
    coupling = np.einsum("k,ij,kjab->kiajb", orbit.period * np.diff(orbit.mesh), BUTCHER, jacobians)
    matrix = np.eye(STAGES * size) - coupling.reshape(count, STAGES * size, -1)
    right = np.concatenate([np.broadcast_to(np.eye(size), jacobians.shape), forcing], axis=-1)
    return np.linalg.solve(matrix, right.reshape(count, STAGES * size, -1)).reshape(right.shape)


def _newton_step(
    field: ReducedField, orbit: Orbit, unfolding: float, deviation: np.ndarray, conditions: np.ndarray
) -> np.ndarray:
    """The changes in the points, then in the logarithm of the period, and last in the unfolding parameter."""
    count, _, size = orbit.points.shape
    rates, jacobians, _ = field.linearised(orbit.points)
    by_period = orbit.widths * (BUTCHER @ (orbit.period * rates))
    by_unfolding = orbit.widths * (BUTCHER @ deviation)
    defect = orbit.starts + by_period + unfolding * by_unfolding - orbit.points
    responses = _condense(orbit, jacobians, np.stack([by_period, by_unfolding, defect], axis=-1))
    if not np.isfinite(responses).all():
        raise np.linalg.LinAlgError

    # What is left is a cyclic system in the starts, bordered by the two conditions.
    ends = responses[:, -1]
    borders = np.einsum("rkia,kiac->rkc", conditions, responses)
    corner = borders[:, :, size:].sum(axis=1)
    if not conditions[1].any():
        corner[1, 1] = 1  # holds the unfolding parameter at zero
    starts = np.arange(count * size).reshape(count, size, 1)
    scalars = count * size + np.arange(2)
    matrix = _sparse_matrix(
        (ends[:, :, :size], starts, starts.mT),
        (-1.0, starts, np.roll(starts, -1, axis=0)),
        (ends[:, :, size:-1], starts, scalars),
        (borders[:, :, :size], scalars[:, None, None], starts[..., 0]),
        (corner[:, :2], scalars[:, None], scalars),
    )
    solution = scipy.sparse.linalg.splu(matrix, permc_spec="NATURAL").solve(-np.append(ends[:, :, -1], corner[:, 2]))
    causes = np.hstack([solution[:-2].reshape(count, size), np.tile([*solution[-2:], 1], (count, 1))])
    return np.append(np.einsum("kiac,kc->kia", responses, causes), solution[-2:])


def _sparse_matrix(*blocks: tuple[Any, Any, Any]) -> scipy.sparse.csc_array:
    """From blocks of (values, rows, columns), each of which broadcasts to one shape."""
    broadcast = [np.broadcast_arrays(*block) for block in blocks]
    values, rows, columns = (np.concatenate(parts, axis=None) for parts in zip(*broadcast, strict=True))
    return scipy.sparse.csc_array((values, (rows, columns)))
