"""Checking a solve by `diffeqsolve` against one by our own programs.

Diffrax's controller has one absolute tolerance, samples the rates only at its stages and ignores the error of
derivatives. So it can be far off, and report success, in a trough, at a narrow bump or at rest.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..runtime import Status, is_traced, warn
from ._method import Method
from ._problem import Result

# Errors add up over a run, so two good solves can differ by this many times the tolerance.
_ACCUMULATION = 1e3


def cross_checked(theirs: Result, ours: Result, method: Method, *, keeps_their_derivatives: bool) -> Result:
    """Their values for the members on which the two agree, else ours. A member fails if either solve does."""
    ys, status, is_far_off = _joined(theirs, ours, method.rtol, method.atol, keeps_their_derivatives)
    if not is_traced(is_far_off) and is_far_off.any():
        warn(
            f"For {is_far_off.sum()} of {len(is_far_off)} members, this solver's result differs from jaxepi's own by "
            "far more than the tolerance, so jaxepi's is given. The solver may have lost a state in a deep trough, or "
            "stepped over a bump. Leave out solver, or tighten rtol."
        )
    return ours._replace(ys=ys, status=status)


@functools.partial(jax.jit, static_argnums=4)
def _joined(theirs: Result, ours: Result, rtol: Any, atol: Any, keeps_their_derivatives: bool) -> tuple[Array, ...]:
    status = jnp.where(ours.status == Status.OK.value, theirs.status, ours.status)
    is_ok = status == Status.OK.value
    difference, size = lax.stop_gradient((theirs.ys - ours.ys, jnp.abs(ours.ys)))
    rtol, atol = (lax.stop_gradient(tolerance).reshape(-1, 1, 1) for tolerance in (rtol, atol))

    def differs(scale: Array) -> Array:
        allowed = jnp.minimum(_ACCUMULATION * rtol, jnp.sqrt(rtol)) * scale + _ACCUMULATION * atol
        return (jnp.abs(difference) > allowed).any((1, 2))

    agreed = theirs.ys if keeps_their_derivatives else ours.ys + difference
    ys = jnp.where(differs(size)[:, None, None], ours.ys, agreed)
    # A tail that is wrong only beside its own size is mended without a word.
    is_far_off = is_ok & differs(size.max(1, keepdims=True))
    return jnp.where(is_ok[:, None, None], ys, jnp.nan), status, is_far_off
