"""A face of the orthant: the states in which a given set of elements is present and the rest are empty."""

import functools

import numpy as np

from ...model import Dynamics
from .._states import mask_of
from .._structure import Structure
from ._arclength import End, ImplicitCurve, NodePath
from ._chart import Chart, joined, parameter_chart, state_chart
from ._family import ModelFamily


def signed_elements(dynamics: Dynamics, structure: Structure) -> np.ndarray:
    """Those that may pass through zero. Negative infection means nothing, whatever bounds were declared."""
    return structure.signed & ~mask_of(dynamics.states, dynamics.infected) & ~structure.counters


def basis_at_fixed_totals(structure: Structure, elements: np.ndarray) -> np.ndarray:
    """Columns: the change in the whole state when each of the independent `elements` moves at fixed totals."""
    return (np.eye(len(structure.infected)) - structure.total_rows)[:, elements]


class Face:
    """The equilibria of a family within one face. Its coordinates are the present elements, then the free parameters.

    The present elements are those of `y`, and any that may be negative: their steps are measured against `typical`.
    """

    def __init__(self, family: ModelFamily, y: np.ndarray, typical: float) -> None:
        structure = family.structure
        signed = signed_elements(family.dynamics, structure)
        self.family = family
        self.typical = typical
        self.present = ((y != 0) | signed) & ~structure.counters
        self.absent = ~self.present & ~structure.counters
        self.size = int(self.present.sum())
        self.independent = structure.independent[self.present[structure.independent]]
        self.basis = basis_at_fixed_totals(structure, self.independent)
        bounds = family.dynamics.states.flat_bounds[:, self.present]
        self.chart: Chart = joined(state_chart(signed[self.present], bounds, typical), parameter_chart(family.ranges))
        # Which of the derivatives in all states and free parameters belong to the coordinates.
        self._columns = np.concatenate([self.present, np.ones(len(family.names), bool)])

    @functools.cached_property
    def curve(self) -> ImplicitCurve:
        """The branch of equilibria, in a family with one free parameter."""
        return ImplicitCurve(lambda u: self.linearised(u)[:2], self.chart, self.size)

    def is_same(self, other: "Face") -> bool:
        return bool((self.present == other.present).all())

    def coordinates(self, y: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.chart.coordinates(np.concatenate([y[self.present], values]))

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole state and the free parameters, from the chart's quantities."""
        y = np.where(self.family.structure.counters, self.family.system.y0, 0.0)
        y[self.present] = x[: self.size]
        return y, x[self.size : len(self.chart.scale)]

    def at(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole state and the free parameters, from coordinates. Any further coordinates are ignored."""
        return self.split(self.chart.quantities(u[: len(self.chart.scale)]))

    def units(self, u: np.ndarray) -> np.ndarray:
        """The size of each of the `independent` elements."""
        sizes, _ = self.split(self.chart.slopes(u[: len(self.chart.scale)]))
        return sizes[self.independent]

    def restricted(self, jacobian: np.ndarray) -> np.ndarray:
        """The Jacobian of the motion that stays in the face, at fixed totals."""
        moved = self.basis.any(axis=1)
        return jacobian[np.ix_(self.independent, moved)] @ self.basis[moved]

    def own_jacobian(self, u: np.ndarray) -> np.ndarray:
        """The `restricted` Jacobian at `u`. It may exist where the field has no derivative across the face."""
        return self.restricted(self.family.linearised(*self.at(u))[1])

    def jacobian_derivatives(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The derivatives in `u` of the whole Jacobian times `v`."""
        return self.family.jacobian_derivatives(*self.at(u), v)[:, self._columns] * self.chart.slopes(u)

    def linearised(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals, each relative to its gross flux; their derivatives in `u`; and the field's own Jacobian."""
        structure = self.family.structure
        y, values = self.at(u)
        residual, matrix = self.family.linearised(y, values)
        jacobian = matrix[:, : len(y)]
        if len(structure.pivots):
            y0, y0_derivatives = self.family.y0(values)
            totals = structure.total_rows
            residual = np.where(structure.is_pivot, totals @ (y - y0), residual)
            matrix = np.where(structure.is_pivot[:, None], np.hstack([totals, -totals @ y0_derivatives]), matrix)
        residual = residual[~structure.counters]
        matrix = matrix[np.ix_(~structure.counters, self._columns)] * self.chart.slopes(u)
        gross = abs(matrix) @ self.chart.stretch + abs(residual)
        gross = np.where(gross > 0, gross, 1)
        return residual / gross, matrix / gross[:, None], jacobian

    def describe(self, u: np.ndarray) -> str:
        """The free parameters at `u`, for a message."""
        _, values = self.at(u)
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.family.names, values, strict=True))

    def lost_ends(self, path: NodePath) -> list[str]:
        """Where `path` could not be followed, for a message."""
        return [self.describe(path.nodes[i].u) for i in (0, -1) if path.ends[i] is End.LOST]
