"""Finding a model's jumps in its graph, holding them fixed through a step, and locating where they change.

A *switch* is an operation that jumps or bends as its *argument* moves, such as a comparison, `floor` or `maximum`. Its
*mode* says which smooth piece it is on. With every mode held, the model is smooth, so a step keeps its full order; this
is known as discontinuity locking (Park and Barton 1996). A *gap* is how far an argument is from an end of its piece.
"""

from ._crossings import NONE, Crossings, CrossingState, JumpChoice, NextCrossing, Overshoot
from ._dependence import InTime
from ._locked import LockedModel, Regime
from ._sliding import Components, RegimeEquations
from ._timetable import Timetable

__all__ = [
    "NONE",
    "Components",
    "CrossingState",
    "Crossings",
    "InTime",
    "JumpChoice",
    "LockedModel",
    "NextCrossing",
    "Overshoot",
    "Regime",
    "RegimeEquations",
    "Timetable",
]
