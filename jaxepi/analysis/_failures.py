"""Why a member has no answer, and the one warning that says so."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..numerics import AnyArray
from ..runtime import detach_unless, index_text, is_traced, listed, warn


class Failure(enum.IntEnum):
    """A member with a positive code is NaN. One with a negative code has a value that rests on an assumption."""

    ASSUMED_TRANSITIONS = -2
    ASSUMED_POPULATION = -1
    NONE = 0
    BAD_INPUT = enum.auto()
    NO_DISEASE_FREE_STATE = enum.auto()
    UNSTABLE = enum.auto()
    AMBIGUOUS = enum.auto()
    NEEDS_Y0 = enum.auto()
    IMPORTS = enum.auto()
    NOT_DIFFERENTIABLE = enum.auto()
    JUMP = enum.auto()
    UNLISTED = enum.auto()
    NEGATIVE_INFECTIONS = enum.auto()
    NEGATIVE_TRANSITIONS = enum.auto()
    NEVER_LEAVE = enum.auto()
    INCONSISTENT = enum.auto()
    NOT_PERIODIC = enum.auto()
    NOT_SOLVED = enum.auto()
    RESERVOIR = enum.auto()
    NO_RESIDENT = enum.auto()
    NO_ENDEMIC_STATE = enum.auto()
    NO_STABLE_STATE = enum.auto()
    FORCED = enum.auto()
    SINGULAR = enum.auto()
    NOT_CONVERGED = enum.auto()


_REASONS = {
    Failure.ASSUMED_TRANSITIONS: (
        "movement between the infected states is not in proportion to their sizes, and a plain field does not say who "
        "moves where (make the model with Model.from_flows)"
    ),
    Failure.ASSUMED_POPULATION: (
        "the disease-free state is ambiguous, and the whole population was put in the most susceptible class that has "
        "no births or deaths (give y0 to say who is where)"
    ),
    Failure.BAD_INPUT: "a value is NaN or out of bounds",
    Failure.NO_DISEASE_FREE_STATE: (
        "there is no disease-free state, because without infection the other states do not come to rest (check that "
        "deaths can balance births; for seasons, give r0 their period=)"
    ),
    Failure.UNSTABLE: (
        "there is no disease-free state that is stable, because without infection the other states grow or oscillate "
        "(check that deaths can balance births; for seasons, give r0 their period=)"
    ),
    Failure.AMBIGUOUS: (
        "there are several stable disease-free states, as when a small population dies out and a large one persists, "
        "so give y0 to choose one"
    ),
    Failure.NEEDS_Y0: "the disease-free states form a continuum, as in a closed population, so give y0 to choose one",
    Failure.IMPORTS: (
        "there is no disease-free state, because infection arrives even when there is none (set the inflow of "
        "infected to 0 to study local transmission)"
    ),
    Failure.NOT_DIFFERENTIABLE: (
        "the equations are not differentiable there: they have no finite derivative, as with a power of I below 1, "
        "or 0/0 (use equilibria to see where infection persists)"
    ),
    Failure.JUMP: (
        "a rate jumps at exactly that state, so the equations are not differentiable there (move the threshold, make "
        "the jump smooth, or simulate)"
    ),
    Failure.UNLISTED: (
        "a state not listed in `infected` gives rise to infection, by transmitting or by relapse, so list it{suspects}"
    ),
    Failure.NEGATIVE_INFECTIONS: "new infections are negative (check the signs of the rates and parameters)",
    Failure.NEGATIVE_TRANSITIONS: (
        "one infected state drains another even when that is empty (check that each outflow vanishes with its source, "
        "and that the new infections are those in the equations)"
    ),
    Failure.NEVER_LEAVE: (
        "the infected never leave, or multiply without new infection (check for a rate of 0, and that `infected` and "
        "the new infections are complete)"
    ),
    Failure.INCONSISTENT: (
        "the next-generation matrix and the Jacobian disagree on whether infection grows (check the new infections, "
        "and bring the states to similar units)"
    ),
    Failure.NOT_PERIODIC: (
        "the rates are not periodic with that period (give the true period, or write t % period in place of t to "
        "repeat the first)"
    ),
    Failure.NOT_SOLVED: "the equations could not be solved over one period (simulate says why)",
    Failure.RESERVOIR: (
        "infection persists in the other types without these, so no control of these alone can end it (add the "
        "reservoir to of=)"
    ),
    Failure.NO_RESIDENT: "the rest of the infection has no endemic state to invade (r0 says whether any can spread)",
    Failure.NO_ENDEMIC_STATE: "there is no endemic state, as is usual for R0 < 1 (select members with .ok)",
    Failure.NO_STABLE_STATE: (
        "no endemic state that was found is stable, as when infection cycles (equilibria and limit_cycle show more)"
    ),
    Failure.FORCED: (
        "states that infection does not affect keep oscillating or growing, as seasons do, so the model never comes to "
        "rest (use limit_cycle, or r0 with period=)"
    ),
    Failure.SINGULAR: (
        "there is no isolated endemic state, because the equations are singular, as at a bifurcation or where nothing "
        "replaces the susceptibles (equilibria shows what there is)"
    ),
    Failure.NOT_CONVERGED: "the search did not converge (equilibria searches more widely, for one member at a time)",
}


def first_failure(*checks: tuple[Any, Any] | Array) -> Array:
    """The code of the first check that failed, or 0. A check is a pair `(failed, code)`, or an earlier status."""
    status = jnp.zeros((), jnp.int32)
    for check in reversed(checks):
        failed, code = check if isinstance(check, tuple) else (check != 0, check)
        status = jnp.where(failed, jnp.asarray(code, jnp.int32), status)
    return status


def report(what: str, status: AnyArray, *, axes: str = "members", suspects: Sequence[str] = ()) -> None:
    """Warn once of all the members that failed, if that can be seen. `suspects` are the states that may be unlisted."""
    if is_traced(status) or not (status := np.asarray(status)).any():
        return

    def reason(code: Failure) -> str:
        return _REASONS[code].format(suspects=f" (see {listed(suspects)})" if suspects else "")

    sentences = []
    for verdict, sign in (("is NaN", 1), ("rests on an assumption", -1)):
        codes = [code for code in _REASONS if np.sign(code) == sign and (status == code).any()]
        if codes and not status.ndim:
            sentences.append(f"{what} {verdict}: {reason(codes[0])}.")
        elif codes:
            sentences.append(f"{what} {verdict} for {np.sum(np.sign(status) == sign)} of {status.size} {axes}.")
            for code in codes:
                first = index_text(np.argwhere(status == code)[0])
                sentences.append(f"In {np.sum(status == code)} (first at {first}), {reason(code)}.")
    warn(" ".join(sentences))


def isolated(function: Callable[..., tuple[PyTree, Array]], *arguments: PyTree) -> tuple[PyTree, Array]:
    """One member's `(values, status)`. If it fails, its values are NaN and no derivative passes through it."""
    function = jax.jit(function)
    _, status = function(*lax.stop_gradient(arguments))
    values, _ = function(*detach_unless(status <= 0, arguments))
    return jax.tree.map(lambda value: jnp.where(status <= 0, value, jnp.nan), values), status
