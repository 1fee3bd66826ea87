"""Whether infection can invade: R0, its relatives, and the growth rate."""

from ._figures import plot_eigenvalues, plot_map
from ._r0 import disease_free_state, growth_rate, next_generation_matrix, r0
from ._rt import rt
from ._type_and_invasion import invasion_number, type_reproduction_number

__all__ = [
    "disease_free_state",
    "growth_rate",
    "invasion_number",
    "next_generation_matrix",
    "plot_eigenvalues",
    "plot_map",
    "r0",
    "rt",
    "type_reproduction_number",
]
