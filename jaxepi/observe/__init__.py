"""From any trajectory to expected counts and their likelihood: periods, delays, reporting and noise.

It solves nothing. Internal: the public names are `jaxepi`'s.
"""

from ._clock import Start, TimesLike, after, is_pandas, on_clock
from ._density import (
    Data,
    completed,
    guarded_log_density,
    log_density,
    pointwise_log_density,
    profiled_log_density,
    root_information,
    without_failures,
)
from ._distributions import LOG_DENSITIES, declared_ends, log_prob, scipy_arguments, support_ends
from ._families import NoiseFamily, Spread
from ._model import Expected, ObservationModel
from ._noise import Binomial, Laplace, LogNormal, NegBinomial, Noise, Normal, Poisson, is_least_squares
from ._observations import Observations
from ._observed import Observed, as_list
from ._periods import PeriodLike, Periods
from ._regions import Regions, RegionsLike
from ._stepwise import StepwiseLikelihood
from ._storage import describe, restore

__all__ = [
    "LOG_DENSITIES",
    "Binomial",
    "Data",
    "Expected",
    "Laplace",
    "LogNormal",
    "NegBinomial",
    "Noise",
    "NoiseFamily",
    "Normal",
    "ObservationModel",
    "Observations",
    "Observed",
    "PeriodLike",
    "Periods",
    "Poisson",
    "Regions",
    "RegionsLike",
    "Spread",
    "Start",
    "StepwiseLikelihood",
    "TimesLike",
    "after",
    "as_list",
    "completed",
    "declared_ends",
    "describe",
    "guarded_log_density",
    "is_least_squares",
    "is_pandas",
    "log_density",
    "log_prob",
    "on_clock",
    "pointwise_log_density",
    "profiled_log_density",
    "restore",
    "root_information",
    "scipy_arguments",
    "support_ends",
    "without_failures",
]
