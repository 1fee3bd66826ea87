"""Numerical methods that know nothing of models, once each. Internal."""

from ._eigenvalues import (
    all_decay,
    comes_to_rest,
    eigenvalue_resolution,
    fastest_rate,
    floquet_multipliers,
    is_stable,
    perron_root,
    powers_converge,
    real_signs,
    sorted_eigenvalues,
    spectral_abscissa,
)
from ._elementary import horner, log
from ._graphs import components, distances, reachable
from ._linalg import AnyArray, folded, inverse, matmul, placed, solve, solve_each, submatrix, taken
from ._newton import Correction, NewtonResult, implicit_root, newton, non_negative
from ._power import power, strict_power, strict_sqrt

__all__ = [
    "AnyArray",
    "Correction",
    "NewtonResult",
    "all_decay",
    "comes_to_rest",
    "components",
    "distances",
    "eigenvalue_resolution",
    "fastest_rate",
    "floquet_multipliers",
    "folded",
    "horner",
    "implicit_root",
    "inverse",
    "is_stable",
    "log",
    "matmul",
    "newton",
    "non_negative",
    "perron_root",
    "placed",
    "power",
    "powers_converge",
    "reachable",
    "real_signs",
    "solve",
    "solve_each",
    "sorted_eigenvalues",
    "spectral_abscissa",
    "strict_power",
    "strict_sqrt",
    "submatrix",
    "taken",
]
