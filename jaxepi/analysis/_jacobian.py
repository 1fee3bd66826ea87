"""The Jacobian, one-sided at empty states, and NaN where there is none."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..model import (
    UNBOUNDED,
    Dynamics,
    Model,
    Numbers,
    Params,
    States,
    as_floats,
    batch_shape,
    bind,
    by_labels,
    check_bounds,
    dynamics_of,
    named_states,
    values_at,
)
from ..numerics import AnyArray
from ..runtime import map_members, shared
from ._arguments import in_blocks
from ._failures import Failure, first_failure, isolated, report
from ._states import flat_states

Field = Callable[[Array], Array]


def jacobian(model: Model, params: Params, y: States, *, t: Numbers | None = None) -> Array:
    """The derivative of the model's equations at the state `y`. It is batched and differentiable.

    >>> jacobian(je.models.sis, {"beta": 0.5, "gamma": 0.25, "N": 1}, {"S": 1}).tolist()
    [[0.0, -0.25], [0.0, 0.25]]

    Args:
        model: A `Model`.
        params: A mapping from name to value, as in `simulate`.
        y: A mapping from state to value (0 if left out), or an array with the states last.
        t: The time. It is needed only if the equations or the parameters change in time.

    Returns:
        An array of shape `(*batch, state, state)`, whose row i holds the derivatives of `y_i'`. At an empty state they
        are taken from above. Where there are none, a member is NaN and an eager call warns why.
    """
    dynamics = dynamics_of(model, params)
    if t is None and dynamics.reads_time:
        raise ValueError("The model's equations read the time t, so jacobian needs it too. Give t=...")
    params, _, labels = by_labels(dynamics, params)
    states = named_states(dynamics.states, y, "y", labels)
    time = as_floats(0.0 if t is None else labels.array(t, 0, "t"), "t")
    check_bounds(time, UNBOUNDED, "t")
    batches = {"t": time.shape}
    for name, shape in dynamics.states.shapes.items():
        what = f"y[{name!r}]"
        check_bounds(states[name], UNBOUNDED, what)
        batches[what] = batch_shape(states[name], shape, what)
    members = bind(dynamics, params, batches=batches, constant_for="jacobian without t=" if t is None else None)
    states = {name: members.flatten(states[name], len(shape)) for name, shape in dynamics.states.shapes.items()}
    tree = (
        shared(dynamics),
        members.params,
        members.flatten(time),
        flat_states(dynamics.states, states),
        members.valid,
    )
    matrix: Array
    matrix, status = in_blocks(_jacobians, tree, members, dynamics)
    report("The Jacobian", status)
    return matrix


def _jacobians(block: PyTree, lanes: int) -> tuple[Array, Array]:
    def one(dynamics: Dynamics, params: Params, t: Array, y: Array, valid: Array) -> tuple[Array, Array]:
        matrix, status = one_sided_jacobian(lambda y: dynamics.derivative(t, y, values_at(params, t)), y)
        return matrix, first_failure((~valid, Failure.BAD_INPUT), status)

    return map_members(lambda member: isolated(one, *member), block)


def one_sided_jacobian(field: Field, y: Array) -> tuple[Array, Array]:
    """The Jacobian from the side of positive states, and the status that says whether it exists."""
    nudge, status = approach_from_above(field, y, y == 0)
    matrix = jax.jacfwd(field)(y + nudge)
    return matrix, first_failure(
        status,
        (~jnp.isfinite(matrix).all(), Failure.NOT_DIFFERENTIABLE),
        (jumps_at(field, y, abs(matrix * y[None]).max()), Failure.JUMP),
    )


def uneven(y: Array) -> np.ndarray:
    """Weights near 1, one for each element and no two equal, for a direction in which no terms cancel by symmetry."""
    golden_ratio = 1.618
    return np.linspace(1, golden_ratio, len(y), dtype=y.dtype)


def approach_from_above(field: Field, y: Array, empty: AnyArray) -> tuple[Array, Array]:
    """What to add to `y` for derivatives from above in its `empty` elements, and the status that says if they exist.

    Autodiff at zero gives half the slope of `maximum(I, 0)`, and 0 for a power below 1. So compare it with the slopes
    at two tiny distances: their gap from it shrinks if it is right, stays at a kink, and grows if they are unbounded.
    """
    info = jnp.finfo(y.dtype)
    direction = empty * uneven(y)
    distances = np.array([0, float(info.tiny) ** (1 / 3), float(info.tiny) ** (2 / 3)], y.dtype)
    values, slopes = lax.stop_gradient(
        jax.vmap(lambda distance: jax.jvp(field, (y + distance * direction,), (direction,)))(distances)
    )
    # A gap below this, 1e-10 of the largest slope, is taken for rounding.
    noise = info.eps**0.65 * abs(slopes[0]).max()
    slack = info.eps**0.5
    far = abs(slopes[1] - slopes[0])
    near = abs(slopes[2] - slopes[0])
    is_kink = ((near > noise) & (near >= (1 - slack) * far)).any()
    is_unbounded = ((near > noise) & (near > (1 + slack) * far)).any()
    jump = abs(values[2] - values[0])
    is_jump = ((jump > noise * abs(y).max()) & (jump > abs(values[1] - values[0]) / 2)).any()
    status = first_failure((is_unbounded, Failure.NOT_DIFFERENTIABLE), (is_jump, Failure.JUMP))
    return is_kink * distances[1] * direction, status


def jumps_at(function: Field, y: Array, size: Array) -> Array:
    """Whether `function`, whose terms are of about this `size`, has a jump within rounding of `y`.

    Its change across a narrow interval is then as large as that across a wide one.
    """
    eps = float(jnp.finfo(y.dtype).eps)
    # 1e-11, which holds a root's error; and 3e-6.
    narrow = eps**0.7
    wide = eps**0.35
    offsets = np.array([narrow, -narrow, wide, -wide], y.dtype)[:, None] * uneven(y)[None]
    values = lax.stop_gradient(jax.vmap(function)(y[None] * (1 + offsets)))
    jump = abs(values[0] - values[1])
    return ((jump > abs(values[2] - values[3]) / 2) & (jump > eps**0.5 * size)).any()
