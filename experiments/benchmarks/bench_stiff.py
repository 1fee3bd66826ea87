"""What one stiff member costs a batch of W1's members."""

import functools
from collections.abc import Iterator
from typing import Any

import jax

from .bench_w1 import simulate
from .measure import Row, timed
from .workloads import draws

MEMBERS = 1024


def run() -> Iterator[Row]:
    ordinary = draws(MEMBERS)
    with_stiff = ordinary | {"k": ordinary["k"].copy()}
    with_stiff["k"][MEMBERS // 2] = 1e5
    solves: dict[str, Any] = {"eager": simulate, "under jit": jax.jit(simulate)}
    for how, solve in solves.items():
        for method, varied in {"jaxepi": ordinary, "jaxepi, one recovery rate of 1e5": with_stiff}.items():
            first, best, _ = timed(functools.partial(solve, varied))
            yield Row(f"1,024 members, {how}", method, best, "batch", first)
