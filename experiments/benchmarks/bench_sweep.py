"""The peak prevalence of a million and of ten million members of W1: the cost of each should not grow."""

import time
from collections.abc import Iterator
from typing import Any

import jaxepi as je

from .measure import Row, peak_gigabytes
from .workloads import DAYS, FIXED, Y0, draws

WORKLOAD = "Sweep of W1's peak"


def peak(varied: dict[str, Any]) -> Any:
    return je.simulate(je.models.seirs_nonmonotone, FIXED | varied, Y0, DAYS, save=["I"])["I"].max(-1)


def seconds_for(count: int) -> float:
    members = draws(count)
    start = time.perf_counter()
    je.sweep(peak, members, progress=False)
    return time.perf_counter() - start


def run() -> Iterator[Row]:
    first = seconds_for(10**5)
    for count in (10**6, 10**7):
        each = seconds_for(count) / count
        note = f"one run; memory includes {count * 7 * 8 / 1e9:.2f} GB of draws and results"
        yield Row(WORKLOAD, f"jaxepi, {count:,} members", each, "member", first, None, peak_gigabytes(), note)
