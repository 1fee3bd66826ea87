"""Which parameters drive an outcome: local elasticities, global indices, and smooth outcomes to apply them to."""

from ._dgsm import DGSM, dgsm
from ._elasticities import Elasticities, elasticities
from ._morris import Morris, morris
from ._outcomes import endemic_prevalence, final_size
from ._peak import peak_size, peak_time
from ._prcc import PRCC, prcc
from ._sobol import Sobol, sobol

__all__ = [
    "DGSM",
    "PRCC",
    "Elasticities",
    "Morris",
    "Sobol",
    "dgsm",
    "elasticities",
    "endemic_prevalence",
    "final_size",
    "morris",
    "peak_size",
    "peak_time",
    "prcc",
    "sobol",
]
