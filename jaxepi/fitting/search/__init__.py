"""Finding the best point: starts, Optax, Fisher scoring, and the step of a random walk."""

from ._descent import Descent, descend, descend_past_kinks
from ._estimate import Estimate, Optimum, PerRegion
from ._marginal import STEP_SIZES, StepPosterior, laplace_information
from ._run import SearchOptions, search

__all__ = [
    "STEP_SIZES",
    "Descent",
    "Estimate",
    "Optimum",
    "PerRegion",
    "SearchOptions",
    "StepPosterior",
    "descend",
    "descend_past_kinks",
    "laplace_information",
    "search",
]
