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
from ._curves import Sampling, TimeCurves
from .jumps import Components, LockedModel, Regime, RegimeEquations, Timetable

# More thresholds than this cannot be slid along at once. Each costs one more evaluation of the model.
_MOST_SLIDING = 32


class FlatSystem:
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
        self.curves = TimeCurves(self.model)

    @staticmethod
    def of(structure: Any, leaves: list[Any], *, with_kinks_on_states: bool = True) -> "FlatSystem":
        """The system of a flattened problem and method, whose leaves have their member axis."""
        return _system(structure, tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves), with_kinks_on_states)

    def _outputs(self, t: Array, states: list[Array], constants: Any) -> dict[str, list[Array]]:
        dynamics, params, event_times = constants
        values = values_at(params, t)
        named = self.states.named(dict(zip(self.states.names, states, strict=True)))
        p = dynamics.params.named(values)
        rates = dynamics.function(t, named, p)
        # Each rises when its event is due.
        triggers = [
            jnp.searchsorted(times, t, side="left") if event.when is None else event.when(t, named, p) > 0
            for event, times in zip(dynamics.events, event_times, strict=True)
        ]
        return {
            "rates": [rates.derivatives[name] for name in self.states.names] + [rates.flows[n] for n in self._flows],
            "triggers": [trigger.astype(t.dtype) for trigger in triggers],
            "bounded": [values[name] for name in self.bounded],
        }

    def split(self, y: Array) -> list[Array]:
        """By one operation, whose transpose is a concatenation and not a sum of padded arrays."""
        shapes = self.states.shapes.values()
        parts = lax.split(y[: self.states.size], list(map(math.prod, shapes)))
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def initial(self, problem: Problem) -> Array:
        flows = [jnp.zeros(self.size - self.states.size)] if self._flows else []
        return jnp.concatenate([jnp.ravel(problem.y0[name]) for name in self.states.names] + flows)

    def initial_regime(self, problem: Problem, slots: int) -> Regime:
        modes = self.model.natural_modes(_constants(problem), problem.t0, self.split(self.initial(problem)))
        twins = jnp.zeros((slots, len(modes))) if slots and self.model.may_have_twins else None
        return Regime(modes, jnp.full(slots, -1, jnp.int32), twins)

    def equations(self, problem: Problem, regime: Regime | None = None) -> RegimeEquations:
        regime = regime or Regime.without_sliding(np.zeros(0))
        return RegimeEquations(self.model, self.split, _constants(problem), regime)

    def unlocked_values(self, problem: Problem, t: Array, y: Array) -> Any:
        return self.model.at(self.model.holding(_constants(problem)), t, self.split(y))

    def sampling(self, problem: Problem) -> Sampling | None:
        span = jnp.maximum(problem.ts[-1] - problem.t0, 0)
        # The curves that can be bounded are the same in every regime.
        equations = self.equations(problem, Regime.without_sliding(np.zeros(self.model.size, span.dtype)))
        return self.curves.sampling(equations, problem.t0, self.initial(problem), span, len(problem.ts), problem.valid)

    def slack(self, rtol: Array, atol: Components, y: Components) -> Components:
        """How far the error allowed can take each component past a bound."""
        slack = rtol * jnp.abs(y) + 10 * atol
        # Landing on a crossing can leave a trace of the larger components in an empty one.
        return jnp.maximum(slack, 1e-6 * rtol * jnp.abs(y).sum()) if self.has_jumps else slack

    def leaving_times(
        self, equations: RegimeEquations, times: tuple[Array, Array], ends: tuple[Array, Array], slack: Components
    ) -> Array:
        """When in a step each state, then each bounded function of time, left its bounds; or infinity."""
        t0, t1 = times
        before, after, slack = (x[: self.states.size] for x in (*ends, slack))
        bound = jnp.where(after < self.low, self.low, jnp.where(after > self.high, self.high, after))
        fraction = (before - bound) / (before - after)
        when = t0 + (t1 - t0) * jnp.where(fraction > 0, fraction, 0)
        parts = [jnp.where(jnp.abs(after - bound) > slack, when, jnp.inf)]
        if self.bounded:
            samples = jnp.stack([(t0 + t1) / 2, t1])
            values = jax.vmap(lambda time: equations.output("bounded", time, after))(samples)
            for value, (low, high) in zip(values, self.bounded.values(), strict=True):
                # Enough for the rounding in 1 + cos(t), or in a line that ends on a bound.
                rounding = 1e3 * float(jnp.finfo(after.dtype).eps) * jnp.maximum(jnp.abs(value).max(), 1)
                is_outside = ((value < low - rounding) | (value > high + rounding)).reshape(2, -1).any(1)
                parts.append(jnp.where(is_outside & (t1 > t0), samples, jnp.inf).min(keepdims=True))
        return jnp.concatenate(parts)

    def timetable(self, problem: Problem) -> Timetable:
        return Timetable(self.model, _constants(problem), problem.t0, self.split(self.initial(problem)))

    def after_event(self, problem: Problem, firing: Array, t: Array, y: Array) -> Array:
        """The components after the event at this position, or as they are for -1."""
        dynamics = problem.dynamics
        result = y
        for position, event in enumerate(dynamics.events):
            fires = firing == position
            # What an event would do at other times may be undefined.
            do, params, time, before = detach_unless(fires, (event.do, problem.params, t, y))
            named = self.states.named(self.states.split(before[: self.states.size]))
            changed = self.states.join(do(time, named, dynamics.params.named(values_at(params, time))))
            result = jnp.where(fires, jnp.concatenate([changed, y[self.states.size :]]), result)
        return result


def _constants(problem: Problem) -> Any:
    return problem.dynamics, problem.params, problem.event_times


@functools.lru_cache(maxsize=2048)
def _system(structure: Any, types: tuple[Any, ...], with_kinks_on_states: bool) -> FlatSystem:
    leaves = [jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype)) for shape, dtype in types]
    return FlatSystem(jax.tree.unflatten(structure, leaves)[0], with_kinks_on_states=with_kinks_on_states)
