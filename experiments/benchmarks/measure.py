"""Timing, and the rows of the benchmark table."""

import dataclasses
import resource
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    first: float
    best: float
    result: Any


@dataclasses.dataclass(frozen=True)
class Row:
    """One method on one workload. `seconds` is for each `unit`. A workload's first row is jaxepi's."""

    workload: str
    method: str
    seconds: float | None
    unit: str
    first_call: float | None = None
    error: float | None = None
    peak_gigabytes: float | None = None
    note: str = ""


def timed(function: Callable[[], Any], repeats: int = 5) -> Timing:
    """The time of the first call, which compiles, and the best of the next `repeats`, each blocking on its result."""
    times, result = [], None
    for _ in range(repeats + 1):
        del result
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return Timing(times[0], min(times[1:] or times), result)


def timed_in_turn(functions: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, Timing]:
    """`timed`, in rounds over all the functions, so that a slow spell of a shared machine does not fall on just one."""
    timings = {name: timed(function, repeats=1) for name, function in functions.items()}
    for _ in range(rounds - 1):
        for name, function in functions.items():
            timings[name] = timings[name]._replace(best=min(timings[name].best, timed(function, repeats=1).best))
    return timings


def peak_gigabytes() -> float:
    """The most memory that this process has held so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
