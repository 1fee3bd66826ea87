"""What a solve is given, and what it returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from ..model import UNBOUNDED, Dynamics, Members
from ..runtime import shared
from ..tracing import Traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """What to solve. Every leaf has a leading axis over the members, or of length 1 if they share it.

    Outputs before `t0` hold the initial state. `event_times` has an entry for each event, which is None if it fires on
    a condition. `saved` names the states and flows to output, in order.
    """

    dynamics: Dynamics
    params: dict[str, Any]
    event_times: list[Any]
    y0: dict[str, Any]
    t0: Any
    ts: Any
    valid: Any
    saved: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, dynamics: Dynamics, members: Members, t0: Any, ts: Any, saved: Sequence[str]) -> "Problem":
        """From the result of `bind`. `t0` and `ts` have their member axis already."""
        assert members.y0 is not None
        times = [event.times(members.params, t0) if event.when is None else None for event in dynamics.events]
        if dynamics.function.constants or dynamics.events:
            dynamics = shared(dynamics)
        return cls(dynamics, members.params, times, members.y0, t0, ts, members.valid, tuple(saved))


def bounded_functions(problem: Problem) -> dict[str, tuple[float, float]]:
    """The parameters that are users' functions of time and have bounds, which the solver checks as it goes."""
    bounds = problem.dynamics.params.bounds
    return {
        name: bounds[name] for name in bounds if isinstance(problem.params[name], Traced) and bounds[name] != UNBOUNDED
    }


class Result(NamedTuple):
    """Each has a leading axis over the members.

    Attributes:
        ys: The outputs, of shape (member, time, row). They are NaN for a member that failed.
        status: A `Status`, or `STIFF` if the method defers stiff members.
        left_bounds: When each state, then each function of time that has bounds, first left them, or infinity.
        work: The attempts of the solver's loop that were spent on the member's lane, waiting included.
    """

    ys: Any
    status: Any
    left_bounds: Any
    work: Any
