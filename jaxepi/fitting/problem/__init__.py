"""What is fitted: the free parameters, their log posterior, and the loss of a batch of points."""

from ._arguments import DEFAULT_RTOL, VERSION, Arguments, checked_count, checked_level, checked_names
from ._box import Bounds, Scales, UnitBox
from ._estimation import Estimation, estimation_for
from ._log_posterior import LogPosterior
from ._loss import Datasets, Evaluation, Loss, evaluate, loss_value
from ._objective import FINE, FitObjective, Tolerance
from ._predictor import ModelPredictor, Predictor, Statuses, Values, for_all_members, solved
from ._priors import Distribution, NumPyroPrior, Prior, SciPyPrior, prior_for
from ._random_walk import RandomWalk, Walk, random_walk
from ._specification import Specification, specification_for

__all__ = [
    "DEFAULT_RTOL",
    "FINE",
    "VERSION",
    "Arguments",
    "Bounds",
    "Datasets",
    "Distribution",
    "Estimation",
    "Evaluation",
    "FitObjective",
    "LogPosterior",
    "Loss",
    "ModelPredictor",
    "NumPyroPrior",
    "Predictor",
    "Prior",
    "RandomWalk",
    "Scales",
    "SciPyPrior",
    "Specification",
    "Statuses",
    "Tolerance",
    "UnitBox",
    "Values",
    "Walk",
    "checked_count",
    "checked_level",
    "checked_names",
    "estimation_for",
    "evaluate",
    "for_all_members",
    "loss_value",
    "prior_for",
    "random_walk",
    "solved",
    "specification_for",
]
