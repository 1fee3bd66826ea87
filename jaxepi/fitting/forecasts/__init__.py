"""A fit through time, with bands: its series, its parameters and Rt, within the data and past them."""

from ._path import Path, parameter_path, rt_path
from ._prediction import Prediction, draw_predictive
from ._predictive import Predictive
from ._projection import DrawsLike, checked_draws

__all__ = [
    "DrawsLike",
    "Path",
    "Prediction",
    "Predictive",
    "checked_draws",
    "draw_predictive",
    "parameter_path",
    "rt_path",
]
