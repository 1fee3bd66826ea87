"""The baseline for W4 and W5: SciPy's `minimize` on `odeint`, from 16 starts, on every core."""

import concurrent.futures
import functools
import multiprocessing
import os
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import minimize
from scipy.special import gammaln
from scipy.stats import qmc

DATA = Path(os.environ.get("JAXEPI_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))
NO_DATA = "not run: set JAXEPI_DATA to the folder of COVID-19 counts"
STARTS = 16
NAMES = ("beta", "alpha", "p", "I0", "phi")
_FAILED = 1e10


class Region(NamedTuple):
    counts: np.ndarray
    population: float
    rates: Mapping[str, float]
    reported: float


def negative_loglik(logs: np.ndarray, region: Region) -> float:
    beta, alpha, p, I0, phi = np.exp(logs).tolist()
    b, d, epsilon, k, d1, gamma = (float(region.rates[name]) for name in ("b", "d", "epsilon", "k", "d1", "gamma"))

    def field(y: np.ndarray, t: float) -> tuple[float, ...]:
        S, E, I, R, _ = y.tolist()
        infection, onset = beta * S * I / (1 + alpha * abs(I) ** p), epsilon * E
        return (
            b - d * S - infection + gamma * R,
            infection - d * E - onset,
            onset - (d + k + d1) * I,
            k * I - (d + gamma) * R,
            onset,
        )

    known = ~np.isnan(region.counts)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        totals = odeint(field, [region.population - I0, 0, I0, 0, 0], np.arange(len(known) + 1.0))[:, 4]
        y, mean = region.counts[known], np.maximum(region.reported * np.diff(totals)[known], 1e-300)
        terms = gammaln(y + phi) - gammaln(phi) - gammaln(y + 1) - phi * np.log1p(mean / phi) - y * np.log1p(phi / mean)
    return -float(terms.sum()) if np.isfinite(terms).all() else _FAILED


def from_one_start(bounds: np.ndarray, region: Region, start: np.ndarray) -> float:
    # The default step of the finite differences, 1e-8, would be lost in the error of odeint.
    return -minimize(negative_loglik, start, (region,), "L-BFGS-B", bounds=bounds, options={"eps": 1e-6}).fun


def fit_regions(
    regions: Sequence[Region], free: Mapping[str, tuple[float, float]], *, is_cold: bool = False
) -> tuple[float, np.ndarray]:
    """The seconds taken, not counting the start of the processes, and each region's best log-likelihood.

    A process that `is_cold` has not started JAX, so it may fork its workers, and is timed whole by its caller.
    """
    bounds, cores = np.log([free[name] for name in NAMES]), os.cpu_count() or 1
    starts = qmc.scale(qmc.LatinHypercube(len(NAMES), rng=0).random(STARTS), *bounds.T)
    tasks = [(region, start) for region in regions for start in starts]
    with concurrent.futures.ProcessPoolExecutor(
        cores, multiprocessing.get_context(None if is_cold else "spawn")
    ) as pool:
        if not is_cold:
            list(pool.map(_warm_up, range(cores)))
        began = time.perf_counter()
        logliks = list(pool.map(functools.partial(from_one_start, bounds), *zip(*tasks, strict=True)))
        return time.perf_counter() - began, np.reshape(logliks, (len(regions), STARTS)).max(1)


def _warm_up(_: int) -> None:
    time.sleep(1)
