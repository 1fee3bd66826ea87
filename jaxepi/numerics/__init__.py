"""Numerical methods that know nothing of models, once each. Internal."""

from ._elementary import horner, log
from ._linalg import folded, inverse, matmul, placed, solve, taken
from ._power import power, strict_power, strict_sqrt

__all__ = [
    "folded",
    "horner",
    "inverse",
    "log",
    "matmul",
    "placed",
    "power",
    "solve",
    "strict_power",
    "strict_sqrt",
    "taken",
]
