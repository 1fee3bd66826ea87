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
from ._families import NoiseFamily, Spread
from ._model import Expected, ObservationModel
from ._noise import Laplace, LogNormal, NegBinomial, Noise, Normal, Poisson, is_least_squares
from ._observations import Observations
from ._observed import Observed, as_list
from ._periods import PeriodLike
from ._regions import Regions, RegionsLike
from ._stepwise import StepwiseLikelihood
from ._storage import describe, restore

__all__ = [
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
    "describe",
    "guarded_log_density",
    "is_least_squares",
    "is_pandas",
    "log_density",
    "on_clock",
    "pointwise_log_density",
    "profiled_log_density",
    "restore",
    "root_information",
    "without_failures",
]
