"""The size and time of an epidemic's peak, wherever it falls between the output times."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from ..model import (
    Dynamics,
    InitialState,
    Members,
    Model,
    Numbers,
    Params,
    StateFunction,
    Times,
    as_floats,
    bind,
    by_labels,
    dynamics_of,
    is_schedule,
    values_at,
)
from ..numerics import AnyArray
from ..runtime import (
    array_module,
    detach_unless,
    device_of,
    float_type,
    is_eager,
    is_traced,
    map_in_chunks,
    map_members,
    shared,
    suggestion,
    warn,
    without_warnings,
)
from ..solve import simulate
from ..tracing import Traced, trace
from ._maximum import FineGrid, Peak, find_peak, fine_grid
from ._outcomes import checked_times, which_members

# The coarse grid is `ts`, subdivided into at least this many intervals.
_FEWEST_INTERVALS = 128
_CHUNK_SIZES = (1, 32, 512)


def peak_size(
    model: Model,
    params: Params,
    y0: InitialState,
    ts: Times,
    *,
    of: str | StateFunction,
    t0: Numbers | None = None,
    rtol: float = 1e-6,
    atol: float | None = None,
    max_steps: int | None = None,
    max_step: float | None = None,
) -> Float[Array, "*batch"]:
    """The highest value of `of` between `ts[0]` and `ts[-1]`: batched, differentiable, and free of the grid `ts`.

    A curve that only falls has its peak at the start. One that is still rising has it at the end, of which an eager
    call warns. The peak may sit on a jump or an event, and is then the higher of the values on its two sides.

    >>> params = {"beta": 0.4, "gamma": 0.2, "N": 1}
    >>> print(f"{peak_size(je.models.sir, params, {'S': 1, 'I': 1e-6}, [0, 365], of='I'):.4f}")
    0.1534

    Args:
        model: The model.
        params: Its parameters, in any form that `simulate` takes.
        y0: The initial state, in any form that `simulate` takes.
        ts: The span to search. It only has to tell the waves apart, and may be just the two ends.
        of: A state, a flow (its rate), or a function of `(y, p)`. Its elements are added up.
        t0: The time of `y0`, by default `ts[0]`.
        rtol: The solver's relative tolerance.
        atol: The solver's absolute tolerance.
        max_steps: The steps that a member may take.
        max_step: The longest step, for a rate with a narrow smooth bump.

    Returns:
        The height of the peak for each member. It is NaN if the solve failed or the peak is too sharp for `ts`.
    """
    return _peak(model, params, y0, ts, of, t0, rtol=rtol, atol=atol, max_steps=max_steps, max_step=max_step).size


def peak_time(
    model: Model,
    params: Params,
    y0: InitialState,
    ts: Times,
    *,
    of: str | StateFunction,
    t0: Numbers | None = None,
    rtol: float = 1e-8,
    atol: float | None = None,
    max_steps: int | None = None,
    max_step: float | None = None,
) -> Float[Array, "*batch"]:
    """When the peak of `peak_size` falls: batched, differentiable, and free of the grid `ts`.

    It jumps only where another wave becomes the highest. A peak that a lockdown or another jump cuts off is at that
    jump, and moves with it.

    >>> params = {"beta": je.piecewise([20], [0.4, 0.1]), "gamma": 0.2, "N": 1}
    >>> print(f"{peak_time(je.models.sir, params, {'S': 1, 'I': 1e-6}, [0, 365], of='I'):.3f}")
    20.000

    Args:
        model: The model.
        params: Its parameters, in any form that `simulate` takes.
        y0: The initial state, in any form that `simulate` takes.
        ts: The span to search. It only has to tell the waves apart, and may be just the two ends.
        of: A state, a flow (its rate), or a function of `(y, p)`. Its elements are added up.
        t0: The time of `y0`, by default `ts[0]`.
        rtol: The solver's relative tolerance. The top of a curve is flat, so its place needs a tighter one than its
            height.
        atol: The solver's absolute tolerance.
        max_steps: The steps that a member may take.
        max_step: The longest step, for a rate with a narrow smooth bump.

    Returns:
        The time of the peak for each member. It is NaN if the solve failed or the peak is too sharp for `ts`.
    """
    return _peak(model, params, y0, ts, of, t0, rtol=rtol, atol=atol, max_steps=max_steps, max_step=max_step).time


class _Curve(NamedTuple):
    """One member's `of`. Without a `function` of `(t, y, params)` it is the sum of the states that were saved."""

    function: Traced | None
    params: dict[str, Any]

    def series(self, times: Array, states: Array) -> Array:
        """A row for each time: the curve, then any states that it was computed from."""
        if self.function is None:
            return states.sum(axis=-1, keepdims=True)
        ok = jnp.isfinite(states).all()
        function, params, times, states = detach_unless(ok, (self.function, self.params, times, states))
        values = jax.vmap(lambda t, y: function(t, y, values_at(params, t)))(times, states)
        return jnp.where(ok, jnp.column_stack([values, states]), jnp.nan)


def _peak(
    model: Model,
    params: Params,
    y0: InitialState,
    ts: Times,
    of: str | StateFunction,
    t0: Numbers | None,
    **accuracy: Any,
) -> Peak:
    dynamics = dynamics_of(model, params)
    grid = _subdivided(checked_times(ts))
    params, y0, labels = by_labels(dynamics, params, y0)
    start = as_floats(grid[0] if t0 is None else labels.array(t0, 0, "t0"), "t0")
    members = bind(dynamics, params, y0, batches={"t0": start.shape})
    function = _traced_curve(dynamics, members, of)
    curve = _Curve(None, {}) if function is None else _Curve(shared(function), members.params)
    save = str(of) if function is None else None

    def solve(params: Params, y0: InitialState, start: AnyArray, times: AnyArray) -> Any:
        ys = simulate(model, params, y0, times, t0=start, save=save, **accuracy).ys
        return members.flatten(ys if is_traced(ys) else np.asarray(ys), 2)

    # The first solve only says where to look, so it needs no derivatives.
    coarse = _constant(solve(*_constant((params, y0, start, grid))))
    device = device_of((params, y0))
    on_grid, fine = _for_members(_refine, (_constant(curve), shared(grid), coarse), members.count, device)
    rtol = shared(as_floats(accuracy["rtol"], "rtol"))

    def look(fine: FineGrid) -> tuple[Peak, Any]:
        with without_warnings():  # the first solve has said which members fail
            states = solve(params, y0, start, members.unflatten(fine.times))
        return _for_members(_locate, (curve, shared(grid), on_grid, fine, states, rtol), members.count, device), states

    peak, states = look(fine)
    # Jumps too close together for a stencil to fit between them need a still finer grid.
    can_jump = dynamics.reads_time or dynamics.events or any(map(is_schedule, members.params.values()))
    if can_jump and (is_traced(peak.is_resolved) or not peak.is_resolved.all()):
        first_look = (_constant(curve), fine, _constant(states), peak.is_resolved)
        peak, _ = look(_for_members(_refine_again, first_look, members.count, device))
    peak = jax.tree.map(lambda leaf: members.unflatten(leaf)[()], peak)
    if not is_traced(peak):
        _warn_of_doubts(peak, grid[-1])
    return peak


def _for_members(function: Callable[..., PyTree], arguments: PyTree, count: int, device: Any) -> PyTree:
    """`function` of each member's `arguments`. Eagerly it runs in chunks of a few sizes, which are compiled once.

    `map_in_blocks` took four times as long on 1,024 members, in its smaller blocks.
    """
    if not count or not is_eager(arguments):
        return _for_block(function, arguments)
    size = next(size for size in _CHUNK_SIZES if count <= 4 * size or size == _CHUNK_SIZES[-1])
    with jax.default_device(device):
        return map_in_chunks(functools.partial(_for_block, function), arguments, size, count=count, threads=True)


@functools.partial(jax.jit, static_argnums=0)
def _for_block(function: Callable[..., PyTree], block: PyTree) -> PyTree:
    return map_members(lambda member: function(*member), block)


def _refine(curve: _Curve, grid: Array, states: Array) -> tuple[Array, FineGrid]:
    values = jax.lax.stop_gradient(curve.series(grid, states)[:, 0])
    return values, fine_grid(grid, values)


def _refine_again(curve: _Curve, fine: FineGrid, states: Array, is_resolved: Array) -> FineGrid:
    values = jnp.where(fine.is_searched, curve.series(fine.times, states)[:, 0], -jnp.inf)
    return jax.tree.map(lambda old, new: jnp.where(is_resolved, old, new), fine, fine_grid(fine.times, values))


def _locate(curve: _Curve, grid: Array, on_grid: Array, fine: FineGrid, states: Array, rtol: Array) -> Peak:
    return find_peak(grid, on_grid, fine, curve.series(fine.times, states), rtol)


def _subdivided(times: AnyArray) -> Any:
    parts = math.ceil(_FEWEST_INTERVALS / (len(times) - 1))
    shares = np.arange(parts, dtype=float_type()) / parts
    inner = times[:-1, None] + (times[1:] - times[:-1])[:, None] * shares
    return array_module(times).concatenate([inner.ravel(), times[-1:]])


def _constant(tree: PyTree) -> Any:
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def _traced_curve(dynamics: Dynamics, members: Members, of: str | StateFunction) -> Traced | None:
    """`of` as a function of one member's time, flat state and parameters; or None if saving one state is enough."""
    states = dynamics.states
    known = [*states.names, *dynamics.flow_shapes]
    if not callable(of) and not (isinstance(of, str) and of in known):
        raise ValueError(f"of is {of!r}. Give a state, a flow, or a function of (y, p). {suggestion(of, known)}")
    # An event can make a state jump, and only the other states then show when it did.
    if of in states.names and not dynamics.events:
        return None

    def value(t: Array, y: Array, params: dict[str, Any]) -> Array:
        if callable(of):
            return jnp.sum(of(states.named(states.split(y)), dynamics.params.named(params)))
        if of in states.names:
            return y[states.slices[of]].sum()
        return dynamics.rates(t, y, params).flows[of].sum()

    t = jax.ShapeDtypeStruct((), float_type())
    y = jax.ShapeDtypeStruct((states.size,), float_type())
    member = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), members.params)
    return trace(value, t, y, jax.eval_shape(values_at, member, t), source=of)[0]


def _warn_of_doubts(peak: Peak, end: float) -> None:
    if not peak.is_resolved.all():
        warn(
            f"The peak is too sharp for the spacing of ts{which_members(~peak.is_resolved)}, so it is NaN. Give more "
            "times. If it sits on a jump, no other jump may be very near, and some state must have a corner there."
        )
    if peak.is_at_end.any():
        warn(
            f"The curve is highest at the end of the span, t = {end:g}{which_members(peak.is_at_end)}, so the "
            "peak given is that point. Extend ts, unless the curve levels off without a peak."
        )
