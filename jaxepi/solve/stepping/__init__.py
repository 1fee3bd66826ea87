"""The numerical methods, written for one member. The programs run them on many members at once."""

from ._controller import Controller, Limits, Progress, Scheme, Turn
from ._error_control import initial_floor, updated_floor
from ._jets import Jet, value_of, with_value
from ._plan import Plan
from ._step import Choice, Point, Stepper
from ._system import System
from ._tableaus import tableau_of
from .jumps import Regime, Timetable

__all__ = [
    "Choice",
    "Controller",
    "Jet",
    "Limits",
    "Plan",
    "Point",
    "Progress",
    "Regime",
    "Scheme",
    "Stepper",
    "System",
    "Timetable",
    "Turn",
    "initial_floor",
    "tableau_of",
    "updated_floor",
    "value_of",
    "with_value",
]
