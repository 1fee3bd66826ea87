"""W1: 8,192 members of `seirs_nonmonotone`, with all four states on days 0 to 365."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxepi as je

from . import peers
from .measure import Row, peak_gigabytes, timed, timed_in_turn
from .workloads import DAYS, FIXED, MEMBERS, Y0, draws, error, reference, table

CHECKED_MEMBERS = 256
# Each peer's tolerance is the loosest power of ten that keeps its error near 1e-5 or below.
PEERS = {
    "plain Diffrax": (peers.plain_diffrax, 1e-6, MEMBERS),
    "numbalsoda": (peers.numbalsoda_lsoda, 1e-7, MEMBERS),
    "heyoka": (peers.heyoka_batches, 1e-8, MEMBERS),
    "SciPy odeint, one core": (peers.scipy_odeint, 1e-7, CHECKED_MEMBERS),
}


def simulate(varied: dict[str, Any], rtol: float = 1e-6) -> Any:
    return je.simulate(je.models.seirs_nonmonotone, FIXED | varied, Y0, DAYS, rtol=rtol).ys


def checked_error(ys: Any, exact: np.ndarray) -> float:
    return error(np.asarray(ys[: len(exact)]).reshape(-1, *exact.shape[1:]), exact)


def run() -> Iterator[Row]:
    varied = draws()
    exact = reference({name: values[:CHECKED_MEMBERS] for name, values in varied.items()})

    # Before any peer has used memory.
    solves: dict[str, Any] = {"jaxepi": functools.partial(simulate, varied)}
    first_call, memory = timed(solves["jaxepi"], repeats=1).first, peak_gigabytes()
    solves["jaxepi under jit"] = functools.partial(jax.jit(simulate), varied)
    absent = []
    for name, (prepare, tolerance, count) in PEERS.items():
        try:
            solves[name] = functools.partial(prepare(table(varied)[:count]), tolerance)
        except ImportError as missing:
            absent.append(Row("W1", name, None, "member", note=f"{missing.name} is not installed"))

    for name, (first, best, ys) in timed_in_turn(solves).items():
        _, tolerance, count = PEERS.get(name, (None, 1e-6, MEMBERS))
        row = Row("W1", name, best / count, "member", first, checked_error(ys, exact), note=f"tolerance {tolerance:g}")
        yield dataclasses.replace(row, first_call=first_call, peak_gigabytes=memory) if name == "jaxepi" else row
    yield from absent
