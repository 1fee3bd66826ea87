"""W1: 8,192 members of `seirs_nonmonotone`, with all four states on days 0 to 365."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxepi as je

from . import peers
from .measure import Row, Solve, at_equal_error, timed
from .workloads import DAYS, FIXED, MEMBERS, Y0, draws, error, reference, table

CHECKED_MEMBERS = 256
PEERS = {"plain Diffrax": peers.plain_diffrax, "numbalsoda": peers.numbalsoda_lsoda, "heyoka": peers.heyoka_batches}
# No solver meets the error at a looser tolerance.
LOOSEST = 1e-5
ODEINT_TOLERANCE = 1e-7


def simulate(varied: dict[str, Any], rtol: float = 1e-6, program: Any = None) -> Any:
    return je.simulate(je.models.seirs_nonmonotone, FIXED | varied, Y0, DAYS, rtol=rtol, program=program).ys


def checked_error(ys: Any, exact: np.ndarray) -> float:
    return error(np.asarray(ys[: len(exact)]).reshape(-1, *exact.shape[1:]), exact)


def run() -> Iterator[Row]:
    varied = draws()
    exact = reference({name: values[:CHECKED_MEMBERS] for name, values in varied.items()})
    error_of = functools.partial(checked_error, exact=exact)
    solves: dict[str, Solve] = {
        "jaxepi": functools.partial(simulate, varied),
        "jaxepi under jit": functools.partial(jax.jit(simulate), varied),
        'program="diffrax"': functools.partial(simulate, varied, program="diffrax"),
    }
    absent = []
    for name, prepare in PEERS.items():
        try:
            solves[name] = prepare(table(varied))
        except ImportError as missing:
            absent.append(Row("W1", name, None, "member", note=f"{missing.name} is not installed"))
    yield from at_equal_error("W1", solves, error_of, loosest=LOOSEST, count=MEMBERS, rounds=8)
    yield from absent

    _, best, ys = timed(functools.partial(simulate, varied))
    yield Row("W1", "jaxepi, default options", best / MEMBERS, "member", error=error_of(ys), note="not timed in turn")

    _, best, ys = timed(functools.partial(peers.scipy_odeint(table(varied)[:CHECKED_MEMBERS]), ODEINT_TOLERANCE))
    note = f"tolerance {ODEINT_TOLERANCE:g}"
    yield Row("W1", "SciPy odeint, one core", best / CHECKED_MEMBERS, "member", error=error_of(ys), note=note)
