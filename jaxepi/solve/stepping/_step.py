"""One step, as a smooth function of the inputs once the controller has made its choices.

All derivatives, forward and reverse, are derivatives of this function.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ...numerics import horner, taken
from .._problem import Problem
from . import _rosenbrock
from ._jets import Jet, differentiated
from ._plan import Plan
from ._runge_kutta import Step, runge_kutta_step
from ._tableaus import Tableau
from .jumps import NONE, Equations, JumpChoice, Tracking


class Choice(NamedTuple):
    """The controller's decisions. The step passes `covered` outputs, after those already `written`."""

    start: Float[Array, ""]
    is_first: Bool[Array, ""]
    end: Float[Array, ""]
    written: Int[Array, ""]
    covered: Int[Array, ""]
    jump: JumpChoice | None

    @classmethod
    def blank(cls, t: Array, tracking: Tracking | None) -> "Choice":
        """One of the right shapes and types."""
        index = jnp.int32(0)
        no = jnp.bool_(False)
        return cls(t, no, t, index, index, tracking and JumpChoice(tracking.regime, index, no, index))


class Point(NamedTuple):
    """Jets. The time has derivatives only in a model with jumps, and the slope is kept only in one without."""

    t: Jet | None
    z: Jet
    slope: Jet | None


class Attempt(NamedTuple):
    """Jets. `point.z` is `z` less the flows that `outputs`, of shape (window, row), has now reported."""

    point: Point
    z: Jet
    slope: Jet
    error: Jet
    outputs: Jet


class Stepper:
    """Steps by `tableau`, or by the implicit method if that is None, giving up to `window` outputs at a time."""

    def __init__(
        self, plan: Plan, tableau: Tableau | None, window: int, *, keeps_slope: bool, is_adjoint: bool
    ) -> None:
        self._plan = plan
        self._system = plan.system
        self._tableau = tableau
        self._keeps_slope = keeps_slope and tableau is not None and not plan.system.has_jumps
        self._is_adjoint = is_adjoint
        self.window = window
        self.order = _rosenbrock.ORDER if tableau is None else tableau.order

    def begin(self, leaves: Sequence[Array]) -> Point:
        return Point(*self._on_jets(self._begin)(leaves, [], None))

    def attempt(self, leaves: Sequence[Array], point: Point, choice: Choice) -> Attempt:
        t, z, slope, *rest = self._on_jets(self._attempt)(leaves, list(point), choice)
        return Attempt(Point(t, z, slope), *rest)

    def output_positions(self, written: Int[Array, ""], outputs: int) -> Int[Array, " window"]:
        """Those of the next outputs. The last one repeats."""
        return jnp.minimum(written + jnp.arange(self.window, dtype=written.dtype), outputs - 1)

    def output_times(self, ts: Float[Array, " time"], written: Int[Array, ""]) -> Float[Array, " window"]:
        return ts.at[self.output_positions(written, len(ts))].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def _begin(self, problem: Problem, _: None) -> list[Any]:
        z = self._system.initial(problem)
        slope = self._system.equations(problem).field(problem.t0, z) if self._keeps_slope else None
        return [problem.t0 if self._system.has_jumps else None, z, slope]

    def _attempt(self, problem: Problem, t: Any, z: Array, slope: Any, choice: Choice) -> list[Any]:
        jump = choice.jump
        equations = self._system.equations(problem, jump and jump.regime)
        start = t if jump else jnp.where(choice.is_first, problem.t0, choice.start)
        slope = slope if self._keeps_slope else equations.field(start, z)
        end = _end_time(equations, start, z, slope, choice.end, jump) if jump else choice.end
        if self._tableau is None:
            step = _rosenbrock.rosenbrock_step(equations.field, start, z, end - start)
        else:
            step = runge_kutta_step(
                self._tableau, equations.field, start, z, slope, end - start, is_adjoint=self._is_adjoint
            )

        outputs, unreported = self._report(problem, z, step, start, end, choice)
        if jump:
            unreported = self._system.after_event(problem, jump.firing, end, unreported)
        kept_slope = step.slope if self._keeps_slope else None
        return [end if jump else None, unreported, kept_slope, step.z, step.slope, step.error, outputs]

    def _report(
        self, problem: Problem, z: Array, step: Step, start: Array, end: Array, choice: Choice
    ) -> tuple[Array, Array]:
        """The window of outputs, and the end of the step less the flows that those report."""
        system = self._system
        h = end - start
        # Guarded so that even a second derivative in a step of no length stays finite.
        length = jnp.where(jnp.abs(h) < float(jnp.finfo(z.dtype).tiny) ** 0.2, 1, h)

        def interpolate(times: Array, components: Sequence[int]) -> Array:
            # A quotient, which XLA stores, where it would compute a product again for each component.
            fraction = ((times - start) / length)[:, None]
            first, *coefficients = (taken(x, np.array(components))[None] for x in (z, *step.coefficients))
            return first + fraction * length * horner(reversed(coefficients), fraction)

        positions = jnp.arange(self.window, dtype=choice.covered.dtype)
        times = self.output_times(problem.ts, choice.written)
        # Outputs before t0 hold the initial state. Those past the step are not used, but must not overflow.
        times = jnp.where((times < problem.t0) | (positions >= choice.covered), start, times)
        outputs = interpolate(times, system.rows)
        states = system.states.size
        if system.size == states:
            return outputs, step.z

        is_flow = (np.array(system.rows) >= states)[None]
        outputs -= jnp.where(is_flow, jnp.concatenate([jnp.zeros_like(outputs[:1]), outputs[:-1]]), 0)
        last = jnp.where(positions == choice.covered - 1, times, 0).sum()
        at_last, at_end = interpolate(
            jnp.stack([jnp.where(choice.covered > 0, last, start), end]), range(states, len(z))
        )
        since = jnp.where(choice.covered > 0, at_end - at_last, step.z[states:])
        return outputs, jnp.concatenate([step.z[:states], since])

    def _on_jets(self, function: Callable[..., Any]) -> Callable[[Sequence[Array], list[Jet], Any], list[Jet]]:
        def of_leaves(leaves: Sequence[Array], arrays: list[Array], constants: Any) -> list[Array]:
            return function(self._plan.unpack(leaves)[0], *arrays, constants)

        return functools.reduce(differentiated, self._plan.orders, of_leaves)


def _end_time(equations: Equations, t: Array, z: Array, slope: Array, end: Array, jump: JumpChoice) -> Array:
    """`end`, with the derivatives of the crossing that the step is aimed at, or of its start if it stays there."""
    gaps, rates = equations.gaps_with_rates(t, z, slope)
    is_aim = jnp.arange(len(gaps), dtype=jump.aim.dtype) == jump.aim
    aims = jump.aim != NONE
    newton = t - jnp.where(is_aim, gaps, 0).sum() / jnp.where(aims, jnp.where(is_aim, rates, 0).sum(), 1)
    moving = jnp.where(aims | jump.stays, newton, 0)
    return end + (moving - lax.stop_gradient(moving))
