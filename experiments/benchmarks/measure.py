"""Timing, and the rows of the benchmark table."""

import dataclasses
import functools
import platform
import re
import resource
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax

# A solve at any tolerance.
Solve = Callable[[float], Any]
# From 1e-3 to 1e-14, two for each power of ten.
TOLERANCES = [10 ** (-half / 2) for half in range(6, 29)]
_MOST_ROUNDS = 30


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


def best_in_turn(functions: Mapping[str, Callable[[], Any]], seconds: float = 3, rounds: int = 2) -> dict[str, float]:
    """The best time of each function, which has compiled already, over `rounds`, or as many as fit in `seconds`.

    Taking turns keeps a slow spell of a shared machine from falling on just one of them.
    """
    best = dict.fromkeys(functions, float("inf"))
    start = time.perf_counter()
    for finished in range(1, max(rounds, _MOST_ROUNDS) + 1):
        for name, function in functions.items():
            best[name] = min(best[name], timed(function, repeats=0).best)
        if finished >= rounds and time.perf_counter() - start > seconds:
            break
    return best


def timed_in_turn(functions: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, Timing]:
    """The first call of each function, and then `best_in_turn`."""
    firsts = {name: timed(function, repeats=0) for name, function in functions.items()}
    return {name: firsts[name]._replace(best=best) for name, best in best_in_turn(functions, 0, rounds).items()}


def peak_gigabytes() -> float:
    """The most memory that this process has held so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def processor() -> str:
    """Its name and its widest vector instructions, which the ratios depend on."""
    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    vectors = " with AVX-512" if "avx512f" in text else " with AVX2" if "avx2" in text else ""
    return (name[1] if name else platform.processor() or platform.machine()) + vectors


class Tuned(NamedTuple):
    tolerance: float
    error: float
    first_call: float


def tuned(solve: Solve, error_of: Callable[[Any], float], target: float, loosest: float) -> Tuned:
    """The loosest tolerance, from `loosest` down, at which the error is within `target`; or else the tightest."""
    calls = []
    for tolerance in (tolerance for tolerance in TOLERANCES if tolerance < 1.01 * loosest):
        seconds, _, result = timed(functools.partial(solve, tolerance), repeats=0)
        calls.append(seconds)
        error = error_of(result)
        del result
        if error <= target:
            break
    return Tuned(tolerance, error, calls[0])


def at_equal_error(
    workload: str,
    solves: Mapping[str, Solve],
    error_of: Callable[[Any], float],
    *,
    target: float = 1e-5,
    loosest: float = TOLERANCES[0],
    count: int = 1,
    unit: str = "member",
    rounds: int = 2,
) -> Iterator[Row]:
    """Each of `solves` at its own loosest tolerance that meets the `target`, timed in turn, for each of `count` units.

    jaxepi's comes first. Its memory is the process's peak before the rivals have run, so earlier workloads count too.
    """
    settings: dict[str, Tuned] = {}
    memory: dict[str, float] = {}
    for name, solve in solves.items():
        settings[name] = tuned(solve, error_of, target, loosest)
        if name.startswith("jaxepi"):
            memory[name] = peak_gigabytes()
    calls = {name: functools.partial(solves[name], own.tolerance) for name, own in settings.items()}
    best = best_in_turn(calls, rounds=rounds)
    for name, own in settings.items():
        note = f"tolerance {own.tolerance:.0e}" + ("" if own.error <= target else f"; misses the error of {target:g}")
        yield Row(workload, name, best[name] / count, unit, own.first_call, own.error, memory.get(name), note)
