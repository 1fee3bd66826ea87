"""The loop that advances the lanes of one block together."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...runtime import STIFF, Platform
from ...solvers import value_of
from ..stepping import Attempt, Integrator, Limits, MemberState, Plan, Scheme
from ._lanes import Lanes, MappedLanes
from ._scalars import Scalars, suits_scalars

# Checks that can wait are made this many attempts apart.
ATTEMPTS_BETWEEN_CHECKS = 64
# An accelerator waits for the host to read each test of a loop's condition, so it takes several attempts between them.
_ATTEMPTS_BETWEEN_TESTS = {"cpu": 1, "gpu": 4}
# When no more than one lane in this many still runs, those are stragglers. They may take a quarter as long again as the
# rest, and are then left to a narrower block.
STRAGGLERS = 32
_NEVER = 2**31 - 1


class Program(NamedTuple):
    """One way to solve a block. If it `leaves_stragglers`, they stop with the status `STIFF`."""

    platform: Platform
    scheme: Scheme
    leaves_stragglers: bool = False


class BlockState(NamedTuple):
    member: MemberState
    limits: Limits
    attempts: Array
    deadline: Array


# What one lane wants stored, from its state before an attempt and that attempt.
Keep = Callable[[MemberState, Attempt], Any]
# The storage, from itself, what the lanes kept, and the number of the attempt.
Store = Callable[[Any, Any, Array], Any]


class Loop:
    """Made from a block's leaves, each with its last axis over the lanes, or of length 1 if they share it."""

    def __init__(self, plan: Plan, program: Program, leaves: list[Array], dual_size: int) -> None:
        self._plan = plan
        self._program = program
        self._leaves = leaves
        count = max(leaf.shape[-1] for leaf in leaves)
        self.outputs = len(plan.unpack(leaves)[0].ts)
        self.lanes = Lanes(count, writes_out_sums=program.platform == "cpu")
        if plan.positions[1].has_own_solver:
            self.lanes = MappedLanes(count, writes_out_sums=False)
        elif program.platform == "gpu" and suits_scalars(plan, program.scheme, dual_size):
            self.lanes = Scalars(count)

    def _integrator(self, leaves: list[Array]) -> Integrator:
        # In an accelerator's kernel, computing a slope again costs less than storing it.
        return Integrator(self._plan, self._program.scheme, leaves, keeps_slope=not isinstance(self.lanes, Scalars))

    def start(self, go: Any) -> BlockState:
        member, limits = self.lanes.map(
            lambda leaves, go: self._integrator(leaves).start(go), self._leaves, jnp.asarray(go)[None]
        )
        return BlockState(member, limits, jnp.int32(0), jnp.int32(_NEVER))

    def _running(self, member: MemberState) -> Array:
        return member.written < self.outputs

    def goes_on(self, state: BlockState) -> Array:
        return self._running(state.member).any() & (state.attempts < state.deadline)

    def status(self, state: BlockState) -> Array:
        return jnp.where(self._running(state.member), STIFF, state.member.status)

    def advance(self, state: BlockState, storage: Any, keep: Keep, store: Store) -> tuple[BlockState, Any]:
        """Take some attempts, then make the checks that can wait."""
        in_a_row = _ATTEMPTS_BETWEEN_TESTS[self._program.platform]
        check_at = jnp.minimum(state.attempts + ATTEMPTS_BETWEEN_CHECKS, state.deadline)

        def one_lane(leaves: list[Array], member: MemberState, limits: Limits) -> tuple[MemberState, Any]:
            attempt = self._integrator(leaves).attempt(member, limits)
            return attempt.member, keep(member, attempt)

        def attempt(member: MemberState, index: Array, storage: Any) -> tuple[MemberState, Array, Any]:
            member, kept = self.lanes.map(one_lane, self._leaves, member, state.limits)
            return member, index + 1, store(storage, self.lanes.whole(kept), index)

        def between_tests(carry: tuple[MemberState, Array, Any]) -> tuple[MemberState, Array, Any]:
            if in_a_row == 1:
                return attempt(*carry)
            # Under jit, the attempt is traced once. Unrolling spares an accelerator a loop's copies, but would only
            # make a CPU that runs this program compile it four times.
            traced_once = jax.jit(attempt)
            repeat = functools.partial(lax.fori_loop, 0, in_a_row, lambda _, carry: traced_once(*carry))
            return lax.platform_dependent(carry, cpu=repeat, default=functools.partial(repeat, unroll=True))

        member, index, storage = lax.while_loop(
            lambda carry: (carry[1] < check_at) & self._running(carry[0]).any(),
            between_tests,
            (state.member, state.attempts, storage),
        )
        member, limits = self.lanes.map(
            lambda leaves, before, *rest: self._integrator(leaves).check(value_of(before), *rest),
            self._leaves,
            state.member.point.y,
            member,
            state.limits,
        )
        deadline = state.deadline
        if self._program.leaves_stragglers:
            are_stragglers = self._running(member).sum() <= self.lanes.count // STRAGGLERS
            deadline = jnp.where(are_stragglers, jnp.minimum(deadline, index + index // 4), deadline)
        return BlockState(member, limits, index, deadline), storage
