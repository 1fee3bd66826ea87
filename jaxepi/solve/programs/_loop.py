"""The loop that advances the lanes of one block together."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...runtime import STIFF, Platform
from ..stepping import Controller, Limits, Plan, Progress, Scheme, Turn, value_of
from ._lanes import Lanes
from ._scalars import Scalars, suits_scalars

# Checks that can wait are made this many turns apart.
TURNS_BETWEEN_REVIEWS = 64
# An accelerator waits for the host to read each test of a loop's condition, so it takes several turns between them.
_TURNS_BETWEEN_TESTS = {"cpu": 1, "gpu": 4}
# When no more than one lane in this many still runs, those are stragglers. They may take a quarter as long again as the
# rest, and are then left to a narrower block.
STRAGGLERS = 32
_NEVER = 2**31 - 1


class Program(NamedTuple):
    """One way to solve a block. If it `leaves_stragglers`, they stop with the status `STIFF`."""

    platform: Platform
    scheme: Scheme
    leaves_stragglers: bool = False


class State(NamedTuple):
    progress: Progress
    limits: Limits
    turns: Array
    deadline: Array


# What one lane wants stored, from its progress before a turn and that turn.
Keep = Callable[[Progress, Turn], Any]
# The storage, from itself, what the lanes kept, and the number of the turn.
Store = Callable[[Any, Any, Array], Any]


class Loop:
    """Made from a block's leaves, each with its last axis over the lanes, or of length 1 if they share it."""

    def __init__(self, plan: Plan, program: Program, leaves: list[Array], jet_size: int) -> None:
        self._plan = plan
        self._program = program
        self._leaves = leaves
        count = max(leaf.shape[-1] for leaf in leaves)
        self.outputs = len(plan.unpack(leaves)[0].ts)
        self.lanes = Lanes(count, writes_out_sums=program.platform == "cpu")
        if program.platform == "gpu" and suits_scalars(plan, program.scheme, jet_size):
            self.lanes = Scalars(count)

    def _controller(self, leaves: list[Array]) -> Controller:
        # In an accelerator's kernel, computing a slope again costs less than storing it.
        return Controller(self._plan, self._program.scheme, leaves, keeps_slope=not isinstance(self.lanes, Scalars))

    def start(self, go: Any) -> State:
        progress, limits = self.lanes.map(
            lambda leaves, go: self._controller(leaves).start(go), self._leaves, jnp.asarray(go)[None]
        )
        return State(progress, limits, jnp.int32(0), jnp.int32(_NEVER))

    def _running(self, progress: Progress) -> Array:
        return progress.written < self.outputs

    def goes_on(self, state: State) -> Array:
        return self._running(state.progress).any() & (state.turns < state.deadline)

    def status(self, state: State) -> Array:
        return jnp.where(self._running(state.progress), STIFF, state.progress.status)

    def stretch(self, state: State, storage: Any, keep: Keep, store: Store) -> tuple[State, Any]:
        """Take some turns, then review the lanes."""
        turns_in_a_row = _TURNS_BETWEEN_TESTS[self._program.platform]
        review_at = jnp.minimum(state.turns + TURNS_BETWEEN_REVIEWS, state.deadline)

        def one_lane(leaves: list[Array], progress: Progress, limits: Limits) -> tuple[Progress, Any]:
            turn = self._controller(leaves).turn(progress, limits)
            return turn.progress, keep(progress, turn)

        def turn(progress: Progress, index: Array, storage: Any) -> tuple[Progress, Array, Any]:
            progress, kept = self.lanes.map(one_lane, self._leaves, progress, state.limits)
            return progress, index + 1, store(storage, self.lanes.whole(kept), index)

        def turns(carry: tuple[Progress, Array, Any]) -> tuple[Progress, Array, Any]:
            if turns_in_a_row == 1:
                return turn(*carry)
            # Under jit, the turn is traced once. Unrolling spares an accelerator a loop's copies, but would only make
            # a CPU that runs this program compile it four times.
            traced_once = jax.jit(turn)
            repeat = functools.partial(lax.fori_loop, 0, turns_in_a_row, lambda _, carry: traced_once(*carry))
            return lax.platform_dependent(carry, cpu=repeat, default=functools.partial(repeat, unroll=True))

        progress, index, storage = lax.while_loop(
            lambda carry: (carry[1] < review_at) & self._running(carry[0]).any(),
            turns,
            (state.progress, state.turns, storage),
        )
        progress, limits = self.lanes.map(
            lambda leaves, before, *rest: self._controller(leaves).review(value_of(before), *rest),
            self._leaves,
            state.progress.point.z,
            progress,
            state.limits,
        )
        deadline = state.deadline
        if self._program.leaves_stragglers:
            are_stragglers = self._running(progress).sum() <= self.lanes.count // STRAGGLERS
            deadline = jnp.where(are_stragglers, jnp.minimum(deadline, index + index // 4), deadline)
        return State(progress, limits, index, deadline), storage
