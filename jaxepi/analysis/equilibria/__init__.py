"""Disease-free and endemic states, every equilibrium of a parameter set, and their local stability."""

from ._disease_free import (
    DiseaseFree,
    checked_disease_free,
    find_disease_free,
    has_unlisted_carriers,
    population_note,
    return_to_origins,
    seeded,
    uninfected_start,
)
from ._endemic import AtEndemicState, checked_endemic, endemic_equilibrium, endemic_states
from ._equilibria import equations_of, equilibria, equilibrium_at, search
from ._equilibrium import Equilibrium
from ._polynomial import characteristic_polynomial, routh_hurwitz
from ._portrait import plot_portrait

__all__ = [
    "AtEndemicState",
    "DiseaseFree",
    "Equilibrium",
    "characteristic_polynomial",
    "checked_disease_free",
    "checked_endemic",
    "endemic_equilibrium",
    "endemic_states",
    "equations_of",
    "equilibria",
    "equilibrium_at",
    "find_disease_free",
    "has_unlisted_carriers",
    "plot_portrait",
    "population_note",
    "return_to_origins",
    "routh_hurwitz",
    "search",
    "seeded",
    "uninfected_start",
]
