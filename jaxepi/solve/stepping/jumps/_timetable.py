"""The times of all crossings at once, for a model simple enough to have them known from the start."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from ._locked import LockedModel, Modes
from ._switches import Comparison, Staircase, Switch


class Timetable:
    """For `diffeqsolve`, which needs a fixed number of stops. `times` has one for each comparison and table entry."""

    def __init__(self, model: LockedModel, constants: Any, t: Array, states: list[Array]) -> None:
        self._model = model
        self._natural = model.split(model.natural_modes(constants, t, states)) if model.switches else []
        self._slopes = []
        times = [jnp.zeros(0)]
        for switch in model.switches:

            def operands(t: Array, switch: Switch = switch) -> list[Any]:
                return model.compute(switch.operands, model.at(model.holding(constants), t, states))

            at_zero, slope = jax.jvp(lambda t, s=switch: s.argument(operands(t)), (0 * t,), (jnp.ones_like(t),))
            levels = jnp.zeros(1) if isinstance(switch, Comparison) else jnp.asarray(operands(t)[1], float)
            distances = levels[None] - at_zero.reshape(-1, 1)
            slope = slope.reshape(-1, 1)
            never = (slope == 0) | jnp.isinf(distances)
            roots = jnp.where(never, 0, distances) / jnp.where(slope == 0, 1, slope)
            times.append(jnp.where(never, jnp.where(distances * slope < 0, -jnp.inf, jnp.inf), roots).ravel())
            self._slopes.append(slope.reshape(switch.shape))
        self._ends = np.cumsum([len(part) for part in times])
        self.times = jnp.concatenate(times)

    @staticmethod
    def obstacle(model: LockedModel) -> str | None:
        """In words, a jump whose times cannot be listed at the start."""
        if model.is_on_state.any():
            return "a jump that depends on the state, such as jnp.where(y.I > level, ...)"
        if model.is_curved.any():
            return "a condition on a curve in time, such as sin(t) > 0"
        if any(isinstance(switch, Staircase) or switch.dependence.switches for switch in model.switches):
            return "a jump in time that repeats or depends on another, such as t % 7 < 5 or floor(t)"
        return None

    def modes(self, passed: Bool[Array, " time"]) -> Modes:
        modes = [jnp.zeros(0)]
        for position, switch in enumerate(self._model.switches):
            slope = self._slopes[position]
            own = passed[self._ends[position] : self._ends[position + 1]].reshape(*switch.shape, -1)
            above = jnp.where((slope > 0)[..., None], own, ~own).sum(-1)
            mode = 2 * above - 1 if isinstance(switch, Comparison) else above
            modes.append(jnp.where(slope == 0, self._natural[position], mode).ravel())
        return jnp.concatenate(modes)
