"""Periodic orbits of a forced model, by multiple shooting.

The period is cut into segments, and Newton's method moves the state at the start of each until every segment ends
where the next begins. Segments are solved and differentiated by `simulate`, so the forcing may jump, as school terms
do; collocation would need its mesh to follow the jumps. It runs eagerly on NumPy arrays, or under `jit` and `vmap`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import AnyArray, Correction, NewtonResult, inverse, matmul, newton, non_negative
from ..runtime import array_module, float_type


def shooting_rtol() -> float:
    """The solver's tolerance: 1e-10 in float64."""
    return float(np.finfo(float_type()).eps) ** 0.64


def neutral_decay() -> float:
    """A mode that decays by less than this in a period, 1e-7 in float64, is one of a continuum and is left as it is."""
    return 100 * float(np.finfo(float_type()).eps) ** 0.575


class Segments(NamedTuple):
    """The solution over each segment, from that segment's own start."""

    starts: AnyArray  # (segment, state)
    ys: AnyArray  # (segment, time, state)
    jacobians: AnyArray  # of each segment's end in its start

    @classmethod
    def of(cls, flow: Callable[[Array], Array], starts: AnyArray) -> "Segments":
        """`flow` takes the starts to `ys`."""

        # The segments are independent, so one move that they all share gives each its own Jacobian.
        def ends(move: Array) -> tuple[Array, Array]:
            ys = flow(starts + move[None])
            return ys[:, -1], ys

        jacobians, ys = jax.jacfwd(ends, has_aux=True)(np.zeros(starts.shape[1], starts.dtype))
        return cls(starts, ys, jacobians)

    @property
    def ends(self) -> AnyArray:
        return self.ys[:, -1]


class ShootingUnknowns(NamedTuple):
    """How each element of the state is solved for. Gaps and changes are in logarithms, or else in units of `sizes`."""

    is_fixed: AnyArray  # keeps its start, as a counter does
    is_log: AnyArray  # so that a deep trough is as accurate as a peak
    signed: AnyArray
    sizes: AnyArray
    total_rows: AnyArray  # each conserved total's weights, in the row of the equation that it makes redundant
    y0: AnyArray  # gives the totals
    shift: AnyArray  # is taken from the diagonal of Newton's matrix
    noise: AnyArray  # a smaller gap is none
    tolerance: AnyArray  # a smaller change is the last


def shoot(
    solve: Callable[[AnyArray], Segments],
    unknowns_of: Callable[[Segments], ShootingUnknowns],
    starts: AnyArray,
    *,
    max_steps: int,
    longest_step: float = np.inf,
) -> NewtonResult:
    """Newton's method from these `starts`. The result's details are the segments and unknowns of its last step."""

    def correct(starts: AnyArray) -> Correction:
        segments = solve(starts)
        unknowns = unknowns_of(segments)
        found = _correction(segments, unknowns)
        change, is_closed = jax.device_get(found) if isinstance(starts, np.ndarray) else found
        return Correction(change, is_closed, details=(segments, unknowns))

    def damp(_: AnyArray, correction: Correction) -> AnyArray:
        segments, unknowns = correction.details
        xp = array_module(correction.change)
        y = segments.starts
        change = correction.change / xp.maximum(abs(correction.change).max() / longest_step, 1)
        linear = non_negative(
            y, y + unknowns.sizes[None] * change, unknowns.signed[None], shooting_rtol() ** 0.5 * abs(y)
        )
        moved = xp.where(unknowns.is_log[None], y * xp.exp(change), linear)
        return xp.where(_is_misplaced(segments, unknowns), xp.roll(segments.ends, 1, axis=0), moved)

    return newton(correct, starts, damp=damp, max_steps=max_steps)


def _is_misplaced(segments: Segments, unknowns: ShootingUnknowns) -> AnyArray:
    """A logarithm can neither leave zero nor reach it. Such a start is moved to the end of the segment before."""
    arrivals = array_module(segments).roll(segments.ends, 1, axis=0)
    return unknowns.is_log[None] & ((segments.starts > 0) != (arrivals > 0))


@jax.jit
def _correction(segments: Segments, unknowns: ShootingUnknowns) -> tuple[Array, Array]:
    """Newton's change to every start, and whether it is the last.

    The change to each start follows from the one before, as `slope @ change + gap`. Going round the period thus leaves
    one small system, in the monodromy matrix, for the change to the first. This is condensing.
    """
    starts = segments.starts
    ends = segments.ends
    following = jnp.roll(starts, -1, axis=0)
    is_log = unknowns.is_log[None]
    sizes = unknowns.sizes[None]
    is_free = ~unknowns.is_fixed[None] & (~is_log | (starts > 0))
    is_pivot = unknowns.total_rows.any(axis=1) & is_free[0]
    is_matched = jnp.roll(is_free, -1, axis=0)
    units = jnp.where(is_log, starts, sizes) * is_free
    slopes = segments.jacobians * units[:, None] / jnp.where(is_log, ends, sizes)[..., None]
    slopes = jnp.where(is_matched[..., None], slopes, 0)
    gaps = jnp.where(is_log, jnp.log(ends / following), (ends - following) / sizes)
    gaps = gaps.at[-1].set(jnp.where(is_pivot, matmul(unknowns.total_rows, starts[0] - unknowns.y0), gaps[-1]))
    gaps = jnp.where(is_matched & ~(abs(gaps) <= unknowns.noise[None]), gaps, 0)

    def carry_on(response: Array, segment: tuple[Array, Array]) -> tuple[Array, Array]:
        """A response has a column for each element of the first change, and a last one for the gaps."""
        slope, gap = segment
        return matmul(slope, response).at[:, -1].add(gap), response

    size = starts.shape[1]
    last, responses = lax.scan(carry_on, jnp.eye(size, size + 1), (slopes, gaps))
    matrix = closing_matrix(
        last[:, :-1], unknowns._replace(total_rows=unknowns.total_rows * units[:1] * is_pivot[:, None])
    )
    first = -matmul(inverse(matrix), jnp.where(is_pivot, gaps[-1], last[:, -1]))
    change = jnp.where(is_free, matmul(responses, jnp.append(first, 1)), 0)
    is_closed = ((gaps == 0).all(axis=0) | (abs(change).max(axis=0) <= unknowns.tolerance)).all()
    waits = _is_misplaced(segments, unknowns).any()
    return jnp.where(waits, 0, change), is_closed & ~waits


def closing_matrix(monodromy: Array, unknowns: ShootingUnknowns) -> Array:
    """The shifted Jacobian of the gap after a whole period, with the totals in their rows."""
    is_pivot = unknowns.total_rows.any(axis=1) & ~unknowns.is_fixed
    return jnp.where(is_pivot[:, None], unknowns.total_rows, monodromy - jnp.diag(1 + unknowns.shift))
