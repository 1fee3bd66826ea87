"""Why a member failed."""

import enum


class Status(enum.IntEnum):
    """The codes in `Solution.status`. Each has a `message` that says what to try.

    >>> Status(0)
    <Status.OK: 0>
    """

    OK = 0
    INVALID_INPUT = 1
    NOT_FINITE = 2
    STEP_TOO_SMALL = 3
    MAX_STEPS = 4
    UNDERFLOW = 5
    ENDLESS_EVENTS = 6
    OUT_OF_BOUNDS = 7

    @property
    def message(self) -> str:
        return _MESSAGES[self]


# Not a final status: the member waits for a slower program, such as the implicit method.
STIFF = -1

_MESSAGES = {
    Status.OK: "Solved.",
    Status.INVALID_INPUT: (
        "A parameter, initial value or time is NaN, out of bounds or out of order. Call without jit to see which."
    ),
    Status.NOT_FINITE: (
        "The model gave NaN or infinity. Look for 0/0, the logarithm or root of a negative number, or growth without "
        "limit."
    ),
    Status.STEP_TOO_SMALL: (
        "The step size shrank to nothing. The solution probably blows up in finite time: check the model and its "
        "parameters. In float32, two jumps may also be too close for the time to tell apart: start it nearer zero."
    ),
    Status.MAX_STEPS: (
        "The solver ran out of steps. Raise max_steps, loosen rtol or set atol. If you chose the solver or the program "
        "and the model is stiff, give solver=jaxepi.solvers.Rodas4()."
    ),
    Status.UNDERFLOW: (
        "A state fell below what floating point can hold and then grew again, so the time of its return is unknown. "
        "Add a small import of infection, or end the run sooner."
    ),
    Status.ENDLESS_EVENTS: (
        "Events or switches followed one another without end, and time stood still. Leave a gap between the levels "
        "that turn a policy on and off, or have each event move the state away from its own condition."
    ),
    Status.OUT_OF_BOUNDS: (
        "A parameter that is a function of t left its bounds. Call without jit to see which and when. Keep it within "
        "them, or declare wider ones with Var(bounds=...)."
    ),
}
