"""What the checks share: their arguments, checked and split into members, and the report on them."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ...model import StateFunction
from ...runtime import float_type, index_text, is_eager, select_members, warn, whole_number
from ._bounds import BoundsTransform
from ._functions import StateFunctions, Values, values_of
from ._quantities import Quantity
from ._region import RegionLike, checked_region
from ._result import Check
from ._search import NO_FACE, Finding, RegionObjective, search

# A larger share of the region at which the quantity is undefined gets a warning.
_MOST_UNDEFINED = 0.01
# The running error analysis is of first order and counts no constants, so it needs this margin over one rounding.
_LEAST_ROUNDINGS = 64


class Setup:
    """Made after the check has made its own functions, so that all the parameters that are read are known."""

    def __init__(
        self,
        functions: StateFunctions,
        region: RegionLike,
        where: StateFunction | None,
        samples: int,
        rtol: float,
        seed: int,
    ) -> None:
        self._samples = whole_number(samples, "samples", 1)
        self._seed = whole_number(seed, "seed", 0)
        if not isinstance(rtol, int | float | np.floating) or not 0 <= rtol < 1:
            raise ValueError(f"rtol is {rtol!r}. It must be a number from 0 to below 1, such as 1e-12.")
        self.rtol = max(float(rtol), _LEAST_ROUNDINGS * float(np.finfo(float_type()).eps))
        self.region, bounds, batches = checked_region(functions, region, where)
        members = functions.bind(batches=batches)
        self._shape = members.shape
        self._count = members.count
        self._values = values_of(members)
        if not is_eager(self._values):
            raise TypeError(
                f"{functions.caller} needs to see values, so it cannot run under jit, vmap or grad. Give it a batch of "
                "params."
            )
        shapes = functions.dynamics.states.shapes
        self._lows = [members.flatten(low, len(shapes[name])) for name, (low, _) in bounds.items()]
        self._highs = [members.flatten(high, len(shapes[name])) for name, (_, high) in bounds.items()]

    def members(self) -> Iterator[tuple[BoundsTransform, Values]]:
        """Each member's box and parameters."""
        for member in range(self._count):
            batch = select_members((self._values, self._lows, self._highs), [member])
            values, lows, highs = jax.tree.map(lambda leaf: leaf[0], batch)
            box = BoundsTransform(np.concatenate(lows, axis=None), np.concatenate(highs, axis=None))
            yield box, jax.device_put(values)

    def search(
        self, quantity: Quantity, box: BoundsTransform, values: Values, faces: np.ndarray | None = None
    ) -> Finding:
        faces = np.array([NO_FACE]) if faces is None else faces
        objective = RegionObjective(quantity, self.region, box, values, faces, self.rtol)
        return search(objective, self._samples, self._seed)

    def worst_points(self, findings: Sequence[Finding], what: str) -> list[Any]:
        """Each member's worst point. Raises if a member has none, and warns if much of a region was left out."""
        for member, finding in enumerate(findings):
            which = f" in member {index_text(np.unravel_index(member, self._shape))}" if self._shape else ""
            if not finding.reached_region:
                raise ValueError(
                    f"No state of the region was found{which}. Check that `where` can hold within the bounds in "
                    "region, and that a state given as a function reads only states given as bounds or before it, "
                    "and can lie within its own bounds."
                )
            if finding.worst is None:
                raise ValueError(
                    f"{what} is NaN or infinite at every state tried{which}. Check its formula and the parameters."
                )
        share = max((finding.undefined_share for finding in findings), default=0)
        if share > _MOST_UNDEFINED:
            warn(
                f"{what} is NaN or infinite at {share:.0%} of the states sampled in the region, and those were not "
                "judged. Narrow region or `where` to the states at which it is defined."
            )
        return [finding.worst.take(0) for finding in findings if finding.worst is not None]

    def report(
        self, findings: Sequence[Finding], points: Sequence[Any], rates: Sequence[float], texts: Sequence[str]
    ) -> Check:
        def batched(values: Sequence[Any], dtype: type) -> Any:
            array: np.ndarray = np.array(values, dtype).reshape(self._shape)
            return array if self._shape else array.item()

        states = self.region.states
        return Check(
            refuted=batched([finding.refuted for finding in findings], bool),
            worst_state=np.array([point.state for point in points]).reshape((*self._shape, states.size)),
            worst_rate=batched(rates, float),
            trials=batched([finding.trials for finding in findings], int),
            _states=states,
            _findings=tuple(texts),
        )
