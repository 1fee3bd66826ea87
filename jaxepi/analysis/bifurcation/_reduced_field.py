"""A model's vector field at fixed totals, in the logarithms of the elements that are present."""

import numpy as np

from .._system import System
from ..equilibria import equations_of
from ._chart import state_chart
from ._face import basis_at_fixed_totals, signed_elements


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
