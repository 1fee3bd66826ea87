"""Estimating parameters from data, and saying how sure the estimates are."""

from ._bayes import sample_posterior
from ._bootstrap import Bootstrap
from ._compare import compare
from ._fit import fit
from ._loglik import loglik
from ._noise import NegBinomial, Normal, Poisson
from ._observed import Observed
from ._prediction import Prediction
from ._profile import Profile
from ._result import Fit
from ._wald import Wald

__all__ = [
    "Bootstrap",
    "Fit",
    "NegBinomial",
    "Normal",
    "Observed",
    "Poisson",
    "Prediction",
    "Profile",
    "Wald",
    "compare",
    "fit",
    "loglik",
    "sample_posterior",
]
