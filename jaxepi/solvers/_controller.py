"""Step-size control that holds every component to a fraction of its own size, however small."""

import math
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from ._base import SUCCESSFUL, Scalar, Vector, flattened
from ._duals import Dual, derivatives_of, value_of
from ._underflow import least_atol, returned_from_underflow

# A component that starts empty grows like a high power of t, which no step can follow in relative terms. Until it has
# filled, it may err by this fraction of the smallest initial value.
_FILLING = 1e-20
# A step shorter than this fraction of the time since the start is tiny.
_TINY_STEP = 1e-9
# The size, relative to the state, below which a derivative with respect to log(input) is not worth a smaller step.
_NEGLIGIBLE_DERIVATIVE = 1e-6
# The same for the derivative of an empty component, relative to that of the others.
_NEGLIGIBLE_AT_REST = 1e-9
_FEW_COMPONENTS = 4


class ControllerState(NamedTuple):
    """`h` is the step size that the error calls for. The loop may cut a step shorter, as at the end of a run."""

    h: Float[Array, ""]
    # The absolute error that each component may make as well.
    atol: Vector
    t_start: Float[Array, ""]
    first_h: Float[Array, ""]
    # Of the last step: its error, squared, where 1 is the most allowed; and whether a state came back from underflow.
    squared_error: Scalar = 0.0
    has_returned: Scalar = False


def root_finder_norm(ratios: PyTree) -> Array:
    """The largest ratio of a change to its tolerance. Without `atol`, one at rest gives 0 / 0, which passes."""
    return jnp.stack([jnp.where(jnp.isnan(x), 0, jnp.abs(x)).max() for x in jax.tree.leaves(ratios)]).max()


class RelativeController(diffrax.AbstractAdaptiveStepSizeController):
    """A Diffrax step-size controller that keeps deep troughs: each state is held to `rtol` of its own size.

    `diffrax.PIDController` needs an absolute tolerance, and loses whatever falls below it, such as the few infections
    between two waves. This one follows states down to about 1e-250, and lets empty ones fill. A solve ends with
    `RESULTS.dt_min_reached` if its steps shrink to nothing, or if a state is seen to grow back from below that limit.

    >>> import diffrax
    >>> term = diffrax.ODETerm(lambda t, y, args: -y)
    >>> controller = RelativeController(rtol=1e-8)
    >>> solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 200, None, 1.0, stepsize_controller=controller)
    >>> f"{solution.ys[0]:.3e}"
    '1.384e-87'

    Args:
        rtol: The error allowed in a step, relative to each state's own size.
        atol: An absolute error to allow as well. Troughs and tails below it are then wrong.
        dtmax: The longest step.
    """

    rtol: Scalar = 1e-6
    atol: Scalar = 0.0
    dtmax: Scalar = eqx.field(default=math.inf, kw_only=True)
    # Diffrax hands this, with the tolerances, to the root finder of an implicit solver.
    norm: Callable[[PyTree], Array] = eqx.field(default_factory=lambda: root_finder_norm, init=False, static=True)

    def __check_init__(self) -> None:
        if isinstance(self.rtol, int | float) and not 0 < self.rtol < 1:
            raise ValueError(f"rtol is {self.rtol:g}. Give a number above 0 and below 1, such as 1e-6.")
        if isinstance(self.atol, int | float) and not 0 <= self.atol < math.inf:
            raise ValueError(f"atol is {self.atol:g}. Give a number that is finite and not negative.")
        if isinstance(self.dtmax, int | float) and not self.dtmax > 0:
            raise ValueError(f"dtmax is {self.dtmax:g}. Give a positive number, the longest step.")

    def wrap(self, direction: Scalar) -> "RelativeController":
        """Itself: the direction of time makes no difference."""
        return self

    def init(
        self,
        terms: PyTree,
        t0: Scalar,
        t1: Scalar,
        y0: PyTree,
        dt0: Scalar | None,
        args: PyTree,
        func: Callable[..., PyTree],
        error_order: Scalar | None,
    ) -> tuple[Array, ControllerState]:
        """The end of the first step and the first state, as `diffrax.AbstractStepSizeController.init` describes."""
        y = lax.stop_gradient(_vector(y0))
        start, end = lax.stop_gradient((jnp.asarray(t0, y.dtype), jnp.asarray(t1, y.dtype)))
        if dt0 is None:
            dt0 = _first_step_size(start, jnp.maximum(end - start, 0), y, _vector(func(terms, t0, y0, args)))
        h = lax.stop_gradient(jnp.asarray(dt0, y.dtype))
        atol = jnp.maximum(jnp.where(self.atol > 0, self.atol, filling_atol(y)), least_atol(y)).astype(y.dtype)
        atol = lax.stop_gradient(updated_atol(self, atol, y))
        state = ControllerState(h, atol, start, h, jnp.zeros_like(h), jnp.bool_(False))
        return t0 + jnp.minimum(h, self.dtmax), state

    def adapt_step_size(
        self,
        t0: Scalar,
        t1: Scalar,
        y0: PyTree,
        y1_candidate: PyTree,
        args: PyTree,
        y_error: PyTree,
        error_order: Scalar,
        controller_state: ControllerState,
    ) -> tuple[Array, Array, Array, bool, ControllerState, diffrax.RESULTS]:
        """Keep or reject a step, and size the next, as `diffrax.AbstractStepSizeController.adapt_step_size` does."""
        if y_error is None:
            raise ValueError("RelativeController needs a solver with an error estimate. diffrax.HalfSolver adds one.")
        state = controller_state
        # Step sizes are choices, and not part of the function that is differentiated.
        start, end = lax.stop_gradient((jnp.asarray(t0), jnp.asarray(t1)))
        before, after, errors = lax.stop_gradient((y0, y1_candidate, y_error))
        error = lax.stop_gradient(self._squared_error(start, end, before, after, args, errors, state))
        keep_step = error <= 1

        growth = _step_growth(error, error_order)
        h = (end - start) * growth
        # A step that was cut short, and went well, is no reason to make the next one shorter.
        was_cut = end < start + state.h
        h = jnp.where(was_cut & (growth > 1), jnp.maximum(state.h, h), h)

        before, after = _vector(before), _vector(after)
        has_returned = keep_step & returned_from_underflow(jnp.abs(before), jnp.abs(after), state.atol).any()
        atol = jnp.where(keep_step, updated_atol(self, state.atol, after), state.atol)
        has_failed = has_returned | (h < shortest_step(start, state.first_h))
        result = diffrax.RESULTS.where(has_failed, diffrax.RESULTS.dt_min_reached, SUCCESSFUL)
        state = state._replace(h=h, atol=atol, squared_error=error, has_returned=has_returned)
        next_t0 = jnp.where(keep_step, t1, t0)
        return keep_step, next_t0, next_t0 + jnp.minimum(h, self.dtmax), False, state, result

    def _squared_error(
        self, t0: Array, t1: Array, y0: PyTree, y1: PyTree, args: PyTree, y_error: PyTree, state: ControllerState
    ) -> Float[Array, ""]:
        """Where 1 is the most allowed. The derivatives in a `Dual` are controlled too."""
        is_tiny = is_tiny_step(t0, t1, state)
        size = jnp.maximum(jnp.abs(_vector(y0)), jnp.abs(_vector(y1)))
        total = size.sum()
        error = _squared_norm(_vector(y_error) / (self.rtol * jnp.where(is_tiny, total, size) + state.atol))
        if not isinstance(y0, Dual):
            return error
        # At an equilibrium the state alone would allow any step, however fast its derivatives grow.
        for parts in zip(derivatives_of(y0), derivatives_of(y1), derivatives_of(y_error), strict=True):
            before, after, errors = (x.reshape(-1, len(size)) for x in parts)
            sizes = jnp.maximum(jnp.abs(before), jnp.abs(after))
            norms = sizes.sum(1, keepdims=True)
            at_rest = sizes + _NEGLIGIBLE_AT_REST * norms
            moving = norms + _NEGLIGIBLE_DERIVATIVE * total
            allowed = jnp.reshape(self.rtol, (1, -1)) * jnp.where(size[None] == 0, at_rest, moving) + least_atol(size)
            worst = _squared_norm(errors / allowed).max()
            error = jnp.where(is_tiny & (worst < jnp.inf), error, jnp.maximum(error, worst))
        return error


def _vector(y: PyTree) -> Vector:
    return value_of(y) if isinstance(y, Dual) else flattened(y)[0]


def filling_atol(y: Vector) -> Vector:
    """The absolute error allowed in the components that are empty."""
    smallest = jnp.where(y == 0, jnp.inf, jnp.abs(y)).min()
    return jnp.where(y == 0, _FILLING * jnp.where(smallest < jnp.inf, smallest, 1), 0)


def updated_atol(controller: RelativeController, atol: Vector, y: Vector) -> Vector:
    """A component that has filled loses its allowance for good, so that it can later be followed into a trough."""
    has_filled = (controller.rtol * jnp.abs(y) > atol) & (controller.atol == 0)
    return jnp.where(has_filled, least_atol(y), atol)


def is_tiny_step(t0: Array, t1: Array, state: ControllerState) -> Bool[Array, ""]:
    """Whether a step can hardly shrink further, as when an empty state starts to fill in the middle of a run.

    Its errors are then measured against the whole state, or it would never be accepted.
    """
    return t1 - t0 < _TINY_STEP * (t0 - state.t_start + state.first_h) + 100 * _rounding(t0)


def shortest_step(t: Array, first_h: Array) -> Array:
    """Below this, a rejected step could round back up to its old length for ever."""
    return 8 * _rounding(t) + 1e-20 * first_h


def _rounding(t: Array) -> Array:
    return float(jnp.finfo(t.dtype).eps) * jnp.abs(t)


def _first_step_size(t0: Array, span: Array, y: Vector, slope: Vector) -> Array:
    """A tenth of the quickest time scale, and at most a hundredth of the run."""
    decay = (-slope / jnp.where(y == 0, jnp.inf, y)).max()
    rate = jnp.maximum(decay, jnp.abs(slope).max() / jnp.abs(y).max())
    h = jnp.where(rate < jnp.inf, jnp.minimum(0.1 / rate, 0.01 * span), 1e-6 * span)
    return jnp.maximum(h, 1e-15 * span + 1e3 * _rounding(t0))


def _squared_norm(ratios: Array) -> Array:
    """The mean square of a small model's components.

    In a large model, many quiet components do not dilute it, and many busy ones count for no more than the worst.
    """
    squares = ratios * ratios
    if squares.shape[-1] <= _FEW_COMPONENTS:
        return squares.mean(-1)
    return jnp.minimum(squares.sum(-1) / _FEW_COMPONENTS, squares.max(-1))


def _step_growth(squared_error: Array, order: Scalar) -> Array:
    """About 0.9 error^(-1 / order), between 0.2 and 8. A NaN error gives the least."""
    # A float's bits, read as an integer, are its logarithm to within a few per cent: plenty for a step size.
    bits = lax.bitcast_convert_type(squared_error.astype(jnp.float32), jnp.int32) & (2**31 - 1)
    exponent = (bits.astype(squared_error.dtype) * 2.0**-23 - 126.95) * (-math.log(2) / (2 * order))
    # (1 + x / 8)^8 stands in for exp(x).
    return 0.9 * (1 + jnp.where(exponent < -1.4, -1.4, jnp.where(exponent > 2.5, 2.5, exponent)) / 8) ** 8
