"""What the outcomes share: the span of time that they look at, and how their warnings speak of members."""

from typing import Any

import numpy as np

from ..model import UNBOUNDED, Times, as_floats, check_bounds, check_order
from ..runtime import index_text


def checked_times(ts: Times) -> Any:
    """`ts` as one row of increasing times."""
    times = as_floats(ts, "ts")
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(f"ts has shape {times.shape}. Give one row of at least two times, as in [0, 365].")
    check_bounds(times, UNBOUNDED, "ts")
    check_order(times, "ts", strict=True)
    return times


def which_members(marked: Any) -> str:
    """Words for the marked members of a batch, or nothing if there is no batch."""
    marked = np.asarray(marked)
    if not marked.ndim:
        return ""
    return f" in {marked.sum():,} of {marked.size:,} members (first at {index_text(np.argwhere(marked)[0])})"
