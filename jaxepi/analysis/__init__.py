"""Thresholds, equilibria and stability of any model, from the exact derivatives of its equations."""

from ._effective import rt
from ._endemic import endemic_equilibrium
from ._equilibria import equilibria
from ._equilibrium import Equilibrium
from ._figures import plot_eigenvalues, plot_map
from ._jacobian import jacobian
from ._polynomial import characteristic_polynomial, routh_hurwitz
from ._portrait import plot_portrait
from ._threshold import disease_free_state, growth_rate, next_generation_matrix, r0

__all__ = [
    "Equilibrium",
    "characteristic_polynomial",
    "disease_free_state",
    "endemic_equilibrium",
    "equilibria",
    "growth_rate",
    "jacobian",
    "next_generation_matrix",
    "plot_eigenvalues",
    "plot_map",
    "plot_portrait",
    "r0",
    "routh_hurwitz",
    "rt",
]
