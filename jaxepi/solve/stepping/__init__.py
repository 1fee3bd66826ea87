"""What one member does from its start to its last output. The programs run that on many members at once."""

from ._curves import Sampling
from ._integrator import Attempt, Integrator, Limits, MemberState
from ._plan import Plan
from ._step import Choice, Scheme, Stepper, StepStart
from ._system import FlatSystem
from .jumps import NONE, Components, Regime, RegimeEquations, Timetable

__all__ = [
    "NONE",
    "Attempt",
    "Choice",
    "Components",
    "FlatSystem",
    "Integrator",
    "Limits",
    "MemberState",
    "Plan",
    "Regime",
    "RegimeEquations",
    "Sampling",
    "Scheme",
    "StepStart",
    "Stepper",
    "Timetable",
]
