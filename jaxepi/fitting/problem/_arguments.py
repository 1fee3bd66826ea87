"""The arguments that settle a problem, and checks of the options that several functions share."""

import copy
import dataclasses
import numbers
from collections.abc import Collection, Sequence
from typing import Any, Literal

import diffrax

from ...model import InitialState, Model
from ...observe import Observed, Start
from ...runtime import ProgramName, suggestion
from ...solve import Method
from ._predictor import Predictor

DEFAULT_RTOL = 1e-9
# Of saved fits. A fit of version 1 keeps the two rules that it was made by, or its optimum would not be one: a scale is
# read once at the end of each row, and bounds are narrowed only to the support that a NumPyro prior declares.
VERSION = 2


@dataclasses.dataclass(frozen=True)
class Arguments:
    """What settles the problem, as the user gave it. A `Predictor` as `model` needs no `y0`."""

    model: Model | Predictor
    params: dict[str, Any]
    y0: InitialState | None
    observed: Observed | Sequence[Observed]
    free: dict[str, Any]
    priors: dict[str, Any]
    scales: dict[str, Any]
    shared: str | Collection[str] = ()
    t0: Start = None
    solver: diffrax.AbstractSolver | None = None
    adjoint: diffrax.AbstractAdjoint | None = None
    rtol: float = DEFAULT_RTOL
    max_steps: int | None = None
    program: ProgramName | None = None
    version: int = VERSION

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"version": 1} | state)

    def method(self, stiff: Literal["solve", "defer"] = "defer") -> Method:
        """How every solve of the problem is made, in the search and in whatever follows it."""
        return Method.of(
            self.rtol, None, self.max_steps, solver=self.solver, adjoint=self.adjoint, program=self.program, stiff=stiff
        )

    def copied(self) -> "Arguments":
        """Safe from what the caller later does to its arrays and lists."""

        def own(value: Any) -> Any:
            if isinstance(value, dict | list):
                return type(value)(map(own, value.items() if isinstance(value, dict) else value))
            if type(value) is tuple:
                return tuple(map(own, value))
            return copy.deepcopy(value) if hasattr(value, "__array__") else value

        names = ("params", "y0", "observed", "free", "priors", "scales", "shared")
        return dataclasses.replace(self, **{name: own(getattr(self, name)) for name in names})


def checked_count(value: object, what: str) -> int:
    if not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{what} is {value!r}. Give a positive integer.")
    return int(value)


def checked_level(level: object) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level is {level!r}. Give a probability between 0 and 1, such as 0.95.")
    return float(level)


def checked_names(given: str | Collection[str], what: str, estimated: Collection[str]) -> list[str]:
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if name not in estimated:
            raise ValueError(f"{what} names {name!r}, which is not being estimated. {suggestion(name, estimated)}")
    return names
