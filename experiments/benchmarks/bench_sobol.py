"""A whole Sobol study of W1's peak prevalence, from the design to the intervals, against SALib driving `odeint`."""

import concurrent.futures
import multiprocessing
import os
import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.integrate import odeint

import jaxepi as je

from .measure import Row, peak_gigabytes, timed
from .workloads import DAYS, FIXED, POPULATION, VARIED, Y0, derivatives

WORKLOAD = "Sobol study of W1's peak"
N = 4096
# The peer's runs take a minute, so a part of its design is timed. Its analysis is timed at full size.
PEER_RUNS = 2048
RANGES = {
    "beta": (0.25 / POPULATION, 0.9 / POPULATION),
    "u": (3.5, 5),
    "p": (1, 3),
    "gamma": (1 / 365, 1 / 90),
    "epsilon": (1 / 7, 1 / 2),
    "k": (0.1, 0.2),
}


def with_alpha(draws: Mapping[str, Any]) -> dict[str, Any]:
    return {name: 10 ** (-draws["p"] * draws["u"]) if name == "alpha" else draws[name] for name in VARIED}


def peak(draws: Mapping[str, Any]) -> Any:
    return je.simulate(je.models.seirs_nonmonotone, FIXED | with_alpha(draws), Y0, DAYS, save=["I"])["I"].max(-1)


def peaks_by_odeint(samples: np.ndarray) -> list[float]:
    def field(y: np.ndarray, t: float, varied: list[float]) -> list[float]:
        return derivatives(y.tolist(), varied)

    members = (list(with_alpha(dict(zip(RANGES, row, strict=True))).values()) for row in samples.tolist())
    return [odeint(field, Y0, DAYS, (varied,), rtol=1e-7, atol=1e-7)[:, 2].max() for varied in members]


def run() -> Iterator[Row]:
    ours = timed(lambda: je.sensitivity.sobol(peak, RANGES, n=N, progress=False), repeats=3)
    note = f"n = {N}, {N * (len(RANGES) + 2):,} runs"
    yield Row(WORKLOAD, "jaxepi", ours.best, "study", ours.first, peak_gigabytes=peak_gigabytes(), note=note)
    try:
        from SALib.analyze.sobol import analyze
        from SALib.sample.sobol import sample
    except ImportError:
        yield Row(WORKLOAD, "SALib and odeint", None, "study", note="SALib is not installed")
        return

    problem = {"num_vars": len(RANGES), "names": list(RANGES), "bounds": list(RANGES.values())}
    design = timed(lambda: sample(problem, N, calc_second_order=False, seed=1), repeats=1)
    outputs = je.sweep(peak, dict(zip(RANGES, design.result.T, strict=True)), progress=False)
    analysis = timed(lambda: analyze(problem, outputs, calc_second_order=False, seed=1), repeats=1)
    gap = max(abs(analysis.result["ST"] - list(ours.result.total.values())))
    part, scale = design.result[:PEER_RUNS], len(design.result) / PEER_RUNS

    def row(method: str, seconds: float, peaks: Any) -> Row:
        note = f"runs scaled from {PEER_RUNS:,}; error: between the two peaks; total indices differ by {gap:.1e}"
        error = max(abs(peaks / outputs[:PEER_RUNS] - 1))
        return Row(WORKLOAD, method, design.best + seconds * scale + analysis.best, "study", error=error, note=note)

    start = time.perf_counter()
    peaks = peaks_by_odeint(part)
    yield row("SALib and odeint, one core", time.perf_counter() - start, peaks)

    cores = os.cpu_count() or 1
    with concurrent.futures.ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        pooled = timed(lambda: np.concatenate(list(pool.map(peaks_by_odeint, np.array_split(part, 4 * cores)))), 2)
    yield row(f"SALib and odeint, {cores} processes", pooled.best, pooled.result)
