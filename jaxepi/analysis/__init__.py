"""Thresholds, equilibria and stability of any model, from the exact derivatives of its equations."""

# For other packages of ours, and not public: Failure, report and endemic_states.
from ._failures import Failure as Failure
from ._failures import report as report
from ._jacobian import jacobian
from .equilibria import (
    Equilibrium,
    characteristic_polynomial,
    endemic_equilibrium,
    equilibria,
    plot_portrait,
    routh_hurwitz,
)
from .equilibria import endemic_states as endemic_states
from .thresholds import (
    disease_free_state,
    growth_rate,
    invasion_number,
    next_generation_matrix,
    plot_eigenvalues,
    plot_map,
    r0,
    rt,
    type_reproduction_number,
)

# The function `equilibria` hides the folder of that name, since Python binds a submodule only when it first loads it.
__all__ = [
    "Equilibrium",
    "characteristic_polynomial",
    "disease_free_state",
    "endemic_equilibrium",
    "equilibria",
    "growth_rate",
    "invasion_number",
    "jacobian",
    "next_generation_matrix",
    "plot_eigenvalues",
    "plot_map",
    "plot_portrait",
    "r0",
    "routh_hurwitz",
    "rt",
    "type_reproduction_number",
]
