"""Estimating parameters from data, and saying how sure the estimates are."""

from ..observe import NegBinomial, Normal, Observed, Poisson
from ._fit import compare, fit, fit_arguments, load_fit  # noqa: F401  (fit_arguments is for PEtab)
from ._loglik import loglik
from ._result import Fit
from .forecasts import Path, Prediction
from .problem import random_walk
from .uncertainty import Bootstrap, Profile, Wald, sample_posterior

__all__ = [
    "Bootstrap",
    "Fit",
    "NegBinomial",
    "Normal",
    "Observed",
    "Path",
    "Poisson",
    "Prediction",
    "Profile",
    "Wald",
    "compare",
    "fit",
    "load_fit",
    "loglik",
    "random_walk",
    "sample_posterior",
]
