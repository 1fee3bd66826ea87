"""Reverse mode for one block: the discrete adjoint of the steps that were taken.

A forward pass records the start and the choices of each attempt on a tape, and a backward pass pulls the cotangent
through those steps. The forward pass also carries a derivative in one mixed direction, the *probe*, only so that its
error limits the steps: at rest, the state alone would allow any step, and the gradient would be wrong.

The tape holds one segment of attempts. A longer solve keeps a checkpoint at the start of each segment, and records the
earlier ones again as it comes to them (Griewank and Walther 2000), so memory is bounded however many steps there are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..stepping import Attempt, Choice, MemberState, Plan, Stepper, StepStart
from ._loop import ATTEMPTS_BETWEEN_CHECKS, BlockState, Loop, Program

# The numbers on a tape. On a CPU it must be cheap to clear for each block.
_TAPE_NUMBERS = {"cpu": 2**19, "gpu": 2**27}
_LONGEST_SEGMENT = 1024
# Segments past the last checkpoint are reached by running on from it.
_CHECKPOINTS = 48


class _Record(NamedTuple):
    point: StepStart
    choice: Choice
    keep_step: Array


class _Cotangents(NamedTuple):
    point: StepStart
    wanted: list[Array]


def run_adjoint(
    plan: Plan, program: Program, parts: int, leaves: list[Array], go: Any
) -> tuple[list[Array], Array, Array, Array]:
    """Each lane's gradient of the cotangent times the highest derivative below the probe; then as for a plain solve."""
    *leaves, cotangent = leaves
    loop = Loop(plan, program, leaves, parts)
    lanes = loop.lanes
    step = _BackwardStep(plan, program, loop.outputs)
    first = loop.start(go)
    record_size = parts * plan.system.size + plan.system.model.size + 8
    room = _TAPE_NUMBERS[program.platform] // (record_size * lanes.count * ATTEMPTS_BETWEEN_CHECKS)
    segment = min(max(room, 2) * ATTEMPTS_BETWEEN_CHECKS, _LONGEST_SEGMENT)

    def keep(before: MemberState, attempt: Attempt) -> _Record:
        return _Record(_below_probe(before.point), attempt.choice, attempt.keep_step)

    def store(tape: _Record, record: _Record, attempt: Array) -> _Record:
        return _put(tape, record, lax.rem(attempt, jnp.int32(segment)))

    def forward(carry: tuple[BlockState, _Record, BlockState]) -> tuple[BlockState, _Record, BlockState]:
        state, tape, checkpoints = carry
        position, within = (operation(state.attempts, jnp.int32(segment)) for operation in (lax.div, lax.rem))
        checkpoints = _put(
            checkpoints, state, jnp.where((within == 0) & (position < _CHECKPOINTS), position, _CHECKPOINTS)
        )
        return *loop.advance(state, tape, keep, store), checkpoints

    def one_segment(carry: Any) -> Any:
        """Run from a checkpoint to the attempt `end`, or to the end of the solve, and go back over the last segment."""
        checkpoint, end, tape, checkpoints, cotangents, final = carry
        state, tape, checkpoints = lax.while_loop(
            lambda inner: loop.goes_on(inner[0]) & (inner[0].attempts < end),
            forward,
            (_take(checkpoints, checkpoint), tape, checkpoints),
        )
        position = lax.div(jnp.maximum(state.attempts - 1, 0), jnp.int32(segment))
        length = state.attempts - position * segment

        def backward(done: Array, cotangents: _Cotangents) -> _Cotangents:
            return lanes.map(step.pull, leaves, cotangent, _take(tape, length - 1 - done), cotangents)

        cotangents = lax.fori_loop(0, length, backward, cotangents)
        reached = (loop.status(state), state.member.left_bounds, state.attempts)
        final = jax.tree.map(lambda new, old: jnp.where(state.attempts >= final[2], new, old), reached, final)
        return jnp.clip(position - 1, 0, _CHECKPOINTS - 1), position * segment, tape, checkpoints, cotangents, final

    def blank(leaves: list[Array], member: MemberState) -> tuple[_Record, _Cotangents]:
        point = jax.tree.map(jnp.zeros_like, _below_probe(member.point))
        wanted = [jnp.zeros_like(leaves[position]) for position in plan.orders[-1]]
        return _Record(point, Choice.blank(member.t, member.crossing_state), member.is_first), _Cotangents(
            point, wanted
        )

    record, cotangents = lanes.map(blank, leaves, first.member)
    checkpoints = jax.tree.map(lambda x: jnp.broadcast_to(x, (_CHECKPOINTS + 1, *x.shape)), first)
    tape = jax.tree.map(lambda x: jnp.zeros((segment, *x.shape), x.dtype), record)
    final = (first.member.status, first.member.left_bounds, first.attempts)
    carry = (jnp.int32(0), first.deadline, tape, checkpoints, cotangents, final)
    *_, cotangents, final = lax.while_loop(lambda carry: carry[1] > 0, one_segment, carry)
    return lanes.map(step.pull_start, leaves, cotangents), *final


class _BackwardStep:
    """The transposed step of one member."""

    def __init__(self, plan: Plan, program: Program, outputs: int) -> None:
        self._wanted = plan.orders[-1]
        self._orders = len(plan.orders) - 1
        self._outputs = outputs
        below = plan._replace(orders=plan.orders[:-1])
        self._stepper = Stepper(below, program.scheme, outputs, keeps_slope=False, is_adjoint=True)

    def _with(self, leaves: list[Array], wanted: list[Array]) -> list[Array]:
        replaced = dict(zip(self._wanted, wanted, strict=True))
        return [replaced.get(position, leaf) for position, leaf in enumerate(leaves[: -len(wanted)])]

    def pull(self, leaves: list[Array], cotangent: Array, record: _Record, after: _Cotangents) -> _Cotangents:
        choice = record.choice

        def step(wanted: list[Array], point: StepStart) -> tuple[StepStart, Array]:
            candidate = self._stepper.step(self._with(leaves, wanted), point, choice)
            highest = jax.tree.leaves(candidate.outputs)[-1]
            return candidate.point, highest.reshape(highest.shape[self._orders :])

        positions = self._stepper.output_positions(choice.written, self._outputs)
        window = cotangent.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)
        # The last output repeats in a window, but counts once.
        covered = jnp.minimum(choice.covered, self._outputs - choice.written)
        is_covered = jnp.arange(len(positions), dtype=positions.dtype) < covered
        _, transposed = jax.vjp(step, [leaves[position] for position in self._wanted], record.point)
        wanted, point = transposed((after.point, jnp.where(is_covered[:, None], window, 0)))
        before = _Cotangents(point, [a + b for a, b in zip(after.wanted, wanted, strict=True)])
        # A selection, not a product, since a rejected step may have been NaN.
        return jax.tree.map(lambda new, old: jnp.where(record.keep_step, new, old), before, after)

    def pull_start(self, leaves: list[Array], after: _Cotangents) -> list[Array]:
        given = [leaves[position] for position in self._wanted]
        _, transposed = jax.vjp(lambda wanted: self._stepper.begin(self._with(leaves, wanted)), given)
        return [a + b for a, b in zip(after.wanted, transposed(after.point)[0], strict=True)]


def _below_probe(point: StepStart) -> StepStart:
    return StepStart(point.t and point.t.primal, point.y.primal, None, point.due_at and point.due_at.primal)


def _put(storage: Any, values: Any, index: Array) -> Any:
    def put(whole: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(whole, value, index, 0, allow_negative_indices=False)

    return jax.tree.map(put, storage, values)


def _take(storage: Any, index: Array) -> Any:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False), storage)
