"""The one warning that an eager solve gives."""

from collections.abc import Sequence

import numpy as np

from ..model import Layout
from ..runtime import Status, index_text, is_traced, warn
from ._problem import Problem, Result, bounded_functions


def report_trouble(problem: Problem, result: Result, shape: tuple[int, ...]) -> None:
    """Raise for a function of time that left its bounds, as for any other bad input, and warn of the rest."""
    dynamics = problem.dynamics
    status = np.asarray(result.status)
    left_bounds = np.empty((0, 1)) if is_traced(result.left_bounds) else np.asarray(result.left_bounds)
    if status.any() and (left_bounds[:, dynamics.states.size :] < np.inf).any():
        times = left_bounds[:, dynamics.states.size :].min(0)
        name, (low, high) = list(bounded_functions(problem).items())[times.argmin()]
        raise ValueError(
            f"params[{name!r}] is a function of t that is outside its bounds [{low:g}, {high:g}] at about "
            f"t = {times.min():.4g}. Keep it within them, or declare wider ones with Var(bounds=...)."
        )
    warn_of_trouble(status, left_bounds, dynamics.states, shape)


def warn_of_trouble(status: np.ndarray, left_bounds: np.ndarray, states: Layout, shape: tuple[int, ...]) -> None:
    """`status` and `left_bounds` run over the flattened batch of this `shape`."""
    sentences = []
    left_bounds = left_bounds[:, : states.size]
    if status.any():
        who = (
            f"{np.count_nonzero(status)} of {status.size} members failed and are"
            if shape
            else "The solve failed and is"
        )
        sentences.append(f"{who} NaN; see .ok and .status.")
        for code in np.unique(status[status != Status.OK]):
            members = np.flatnonzero(status == code)
            which = f" ({members.size}, first {_member(members[0], shape)})" if shape else ""
            sentences.append(f"{Status(code).name}{which}: {Status(code).message}")
        left_bounds = np.where(status[: len(left_bounds), None] == Status.OK, left_bounds, np.inf)
    if left_bounds.min(initial=np.inf) < np.inf:
        member, element = np.unravel_index(left_bounds.argmin(), left_bounds.shape)
        low, high = states.flat_bounds[:, element]
        event = "went negative" if (low, high) == (0, np.inf) else f"left its bounds [{low:g}, {high:g}]"
        others = np.count_nonzero(np.isfinite(left_bounds).any(axis=1))
        where = f" in {_member(member, shape)}, the first of {others} in which a state left its bounds" if shape else ""
        sentences.append(
            f"The state {states.labels[element]!r} {event} at about t = {left_bounds.min():.4g}{where}. It is not "
            "clipped. Make each outflow vanish with its source, or declare wider bounds with Var(bounds=...)."
        )
    if sentences:
        warn(" ".join(sentences))


def _member(flat_index: int | np.integer, shape: Sequence[int]) -> str:
    return f"member {index_text(np.unravel_index(flat_index, shape))}"
