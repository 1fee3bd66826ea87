"""A parameter that drifts: `random_walk`, and its pieces on the model's clock."""

import dataclasses
import datetime
import math
import numbers
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Float

from ._box import UnitBox

# A last piece shorter than this fraction of the others is only rounding.
_ROUNDING = 1e-9


@dataclasses.dataclass(frozen=True)
class RandomWalk:
    """What `random_walk` returns."""

    every: float
    step: float | None

    def __call__(self, t: object) -> NoReturn:
        # Callable all the same, so that whatever takes a function of time reaches this message.
        raise ValueError(
            "A random_walk has no values until it is estimated. Give it to fit or sample_posterior; fit.params then "
            "holds it as a piecewise schedule."
        )

    def change_times(self, start: float, end: float) -> Float[np.ndarray, " change"]:
        """When it steps, between these times."""
        pieces = math.ceil((end - start) / self.every - _ROUNDING)
        return start + self.every * np.arange(1.0, pieces)


def random_walk(every: float | datetime.timedelta, step: float | None = None) -> RandomWalk:
    """A positive parameter whose logarithm takes a normal step every `every` units of time, and is level between.

    Give it in `params` to `fit`, with bounds for its values in `free`. Its first step comes `every` after the model
    starts. Forecasts go on walking, so their bands widen.

    >>> random_walk(every=7)
    RandomWalk(every=7.0, step=None)

    Args:
        every: The time between steps: days, if the data have dates.
        step: The standard deviation of a step in the logarithm, so 0.1 is about 10%. By default it is estimated, by
            marginal likelihood.

    Returns:
        An entry for `params`.
    """
    if isinstance(every, datetime.timedelta | np.timedelta64):
        every = float(np.timedelta64(every) / np.timedelta64(1, "D"))
    if not _is_positive(every):
        raise ValueError(f"every is {every!r}. Give the time between steps, a positive number such as 7.")
    if step is not None and not _is_positive(step):
        raise ValueError(f"step is {step!r}. Give a positive number such as 0.1, or leave it out to estimate it.")
    return RandomWalk(float(every), None if step is None else float(step))


def _is_positive(value: object) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf


class Walk(NamedTuple):
    """A random walk on the model's clock. Its free parameter has a first axis over the pieces between `times`."""

    name: str
    process: RandomWalk
    start: float
    times: Float[np.ndarray, " change"]

    def until(self, end: float) -> "Walk":
        """With as many more pieces as it takes to reach `end`."""
        return max(self, self._replace(times=self.process.change_times(self.start, end)), key=lambda w: len(w.times))

    def differences(self, box: UnitBox) -> Float[np.ndarray, "step free"]:
        """The matrix that takes a point of the box to the steps in the walk's logarithm."""
        positions = box.positions(self.name)
        logarithms = np.diag(box.widths)
        return logarithms[positions[1:].ravel()] - logarithms[positions[:-1].ravel()]
