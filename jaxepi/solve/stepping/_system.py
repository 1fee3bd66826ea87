"""A problem's equations as the solver integrates them: one flat vector of *components*, the states and then flows."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model import slices_of, values_at
from ...runtime import detach_unless
from .._problem import Problem, bounded_functions
from ._curves import Curves, Sampling
from .jumps import Equations, LockedModel, Regime, Timetable

# More thresholds than this cannot be slid along at once. Each costs one more evaluation of the model.
_MOST_SLIDING = 32


class System:
    """What is known of a problem from its structure and shapes alone. Methods take one member's problem.

    A flow's component holds the amount since the last output. `rows` lists the components that are output.
    """

    def __init__(self, problem: Problem, *, with_kinks_on_states: bool = True) -> None:
        dynamics = problem.dynamics
        self.states = dynamics.states
        self._flows = {name: shape for name, shape in dynamics.flow_shapes.items() if name in problem.saved}
        slices = slices_of(self.states.shapes | self._flows)
        self.rows = tuple(row for name in problem.saved for row in range(slices[name].start, slices[name].stop))
        self.size = self.states.size + sum(map(math.prod, self._flows.values()))
        self.low, self.high = self.states.flat_bounds
        self.is_non_negative = np.concatenate([self.low == 0, np.ones(self.size - self.states.size, bool)])
        self.is_conditional = np.array([event.when is not None for event in dynamics.events], bool)
        self.bounded = bounded_functions(problem)

        states = [problem.y0[name] for name in self.states.names]
        self.model = LockedModel(
            self._outputs, problem.t0, states, _constants(problem), with_kinks_on_states=with_kinks_on_states
        )
        self.has_jumps = bool(self.model.switches)
        self.sliding_slots = min(int(self.model.can_slide.sum()), _MOST_SLIDING)
        self.curves = Curves(self.model)

    @staticmethod
    def of(structure: Any, leaves: list[Any], *, with_kinks_on_states: bool = True) -> "System":
        """The system of a flattened problem and method, whose leaves have their member axis."""
        return _system(structure, tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves), with_kinks_on_states)

    def _outputs(self, t: Array, states: list[Array], constants: Any) -> dict[str, list[Array]]:
        dynamics, params, event_times = constants
        values = values_at(params, t)
        y = self.states.named(dict(zip(self.states.names, states, strict=True)))
        p = dynamics.params.named(values)
        rates = dynamics.function(t, y, p)
        # Each rises when its event is due.
        triggers = [
            jnp.searchsorted(times, t, side="left") if event.when is None else event.when(t, y, p) > 0
            for event, times in zip(dynamics.events, event_times, strict=True)
        ]
        return {
            "rates": [rates.derivatives[name] for name in self.states.names] + [rates.flows[n] for n in self._flows],
            "triggers": [trigger.astype(t.dtype) for trigger in triggers],
            "bounded": [values[name] for name in self.bounded],
        }

    def split(self, z: Array) -> list[Array]:
        """By one operation, whose transpose is a concatenation and not a sum of padded arrays."""
        shapes = self.states.shapes.values()
        parts = lax.split(z[: self.states.size], list(map(math.prod, shapes)))
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def initial(self, problem: Problem) -> Array:
        flows = [jnp.zeros(self.size - self.states.size)] if self._flows else []
        return jnp.concatenate([jnp.ravel(problem.y0[name]) for name in self.states.names] + flows)

    def initial_regime(self, problem: Problem, slots: int) -> Regime:
        modes = self.model.natural_modes(_constants(problem), problem.t0, self.split(self.initial(problem)))
        return Regime(modes, jnp.full(slots, -1, jnp.int32))

    def equations(self, problem: Problem, regime: Regime | None = None) -> Equations:
        regime = regime or Regime.without_sliding(np.zeros(0))
        return Equations(self.model, self.split, _constants(problem), regime)

    def unlocked_values(self, problem: Problem, t: Array, z: Array) -> Any:
        return self.model.at(self.model.holding(_constants(problem)), t, self.split(z))

    def sampling(self, problem: Problem) -> Sampling | None:
        span = jnp.maximum(problem.ts[-1] - problem.t0, 0)
        # The curves that can be surveyed are the same in every regime.
        equations = self.equations(problem, Regime.without_sliding(np.zeros(self.model.size, span.dtype)))
        return self.curves.sampling(equations, problem.t0, span, len(problem.ts), problem.valid)

    def timetable(self, problem: Problem) -> Timetable:
        return Timetable(self.model, _constants(problem), problem.t0, self.split(self.initial(problem)))

    def after_event(self, problem: Problem, firing: Array, t: Array, z: Array) -> Array:
        """The components after the event at this position, or as they are for -1."""
        dynamics = problem.dynamics
        result = z
        for position, event in enumerate(dynamics.events):
            fires = firing == position
            # What an event would do at other times may be undefined.
            do, params, time, before = detach_unless(fires, (event.do, problem.params, t, z))
            y = self.states.named(self.states.split(before[: self.states.size]))
            changed = self.states.join(do(time, y, dynamics.params.named(values_at(params, time))))
            result = jnp.where(fires, jnp.concatenate([changed, z[self.states.size :]]), result)
        return result


def _constants(problem: Problem) -> Any:
    return problem.dynamics, problem.params, problem.event_times


@functools.lru_cache(maxsize=2048)
def _system(structure: Any, types: tuple[Any, ...], with_kinks_on_states: bool) -> System:
    leaves = [jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype)) for shape, dtype in types]
    return System(jax.tree.unflatten(structure, leaves)[0], with_kinks_on_states=with_kinks_on_states)
