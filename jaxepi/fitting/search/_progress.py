"""What a search reports as it goes, and when it must stop."""

import copy
import math
import time
from collections.abc import Callable

import numpy as np
from jaxtyping import Float


class SearchProgress:
    """Keeps each group's best loss after each step, and watches the clock."""

    def __init__(self, time_limit: float | None = None, tick: Callable[[], object] = lambda: None) -> None:
        self._deadline = math.inf if time_limit is None else time.monotonic() + time_limit
        self._tick = tick
        self._best: np.ndarray | None = None
        self._history: list[np.ndarray] = []
        self._whole = self
        self.was_cut_short = False

    @property
    def history(self) -> Float[np.ndarray, "group step"]:
        return np.stack(self._history or [self._best], axis=1)  # type: ignore[list-item]

    def begin(self, groups: int) -> None:
        """Start the history of an objective with this many groups."""
        self._best = np.full(groups, np.inf)
        self._history = []

    def unrecorded(self) -> "SearchProgress":
        """For steps that have the same deadline, but another objective."""
        part = copy.copy(self)
        part._best = None
        return part

    def note(self, groups: np.ndarray, values: np.ndarray) -> None:
        """Take in the losses of points of these groups."""
        if self._best is not None:
            np.minimum.at(self._best, groups, values)

    def step(self, groups: np.ndarray, values: np.ndarray) -> None:
        """The same, at the end of a step."""
        self.note(groups, values)
        if self._best is not None:
            self._history.append(self._best.copy())
        self._tick()

    def is_out_of_time(self) -> bool:
        """Asked only when there is more to do, so a true answer means that the search was cut short."""
        self._whole.was_cut_short = time.monotonic() > self._deadline
        return self._whole.was_cut_short
