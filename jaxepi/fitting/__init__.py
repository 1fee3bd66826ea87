"""Estimating parameters from data."""

from ._fit import fit
from ._loglik import loglik
from ._noise import NegBinomial, Normal, Poisson
from ._observed import Observed
from ._result import Fit

__all__ = ["Fit", "NegBinomial", "Normal", "Observed", "Poisson", "fit", "loglik"]
