"""W5: the behavioural model fitted to Poland from 16 starts, in a fresh process and again warm."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jaxepi as je

from ..outbreaks.checks import REFERENCE
from ..outbreaks.problems import POLAND, REPORTED, covid_rates, national
from .measure import Row, timed
from .scipy_fits import DATA, NO_DATA, Region, fit_regions

OPTIMUM = REFERENCE["fits"]["covid_poland_behavioural"]["loglik"]
ROUNDS = 5
RIVALS = (
    ("jaxepi, cold", "with imports; no cache"),
    ("jaxepi, cold", "with imports; JAX's cache filled"),
    ("SciPy minimize on odeint", "every core; no imports"),
)
SCRIPT = """
import pathlib, sys
from experiments.outbreaks.problems import POLAND, national
print(national(pathlib.Path(sys.argv[1]), "poland", POLAND).fit(progress=False).loglik)
"""


def in_a_fresh_process(cache: str | None) -> tuple[float, float]:
    """The seconds from starting Python to its exit, and the log-likelihood."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {} if cache is None else {"JAX_COMPILATION_CACHE_DIR": cache}
    command, began = [sys.executable, "-c", SCRIPT, str(DATA.resolve())], time.perf_counter()
    output = subprocess.check_output(command, cwd=Path(__file__).parents[2], env=environment)
    return time.perf_counter() - began, float(output)


def run() -> Iterator[Row]:
    if not (file := DATA / "covid_poland_2020.csv").exists():
        yield Row("W5", "jaxepi", None, "fit", note=NO_DATA)
        return
    problem = national(DATA, "poland", POLAND)
    warm = timed(lambda: problem.fit(progress=False).loglik)
    yield Row("W5", "jaxepi, warm", warm.best, "fit", warm.first, abs(warm.result - OPTIMUM))

    counts = je.read_series(file, time="date", value="cases").to_numpy()

    def with_scipy() -> tuple[float, float]:
        seconds, (loglik,) = fit_regions([Region(counts, POLAND, covid_rates(POLAND), REPORTED)], problem.free)
        return seconds, loglik

    with tempfile.TemporaryDirectory() as cache:
        in_a_fresh_process(cache)
        rounds = [(in_a_fresh_process(None), in_a_fresh_process(cache), with_scipy()) for _ in range(ROUNDS)]
    for (method, note), runs in zip(RIVALS, zip(*rounds, strict=True), strict=True):
        seconds, loglik = min(runs)
        yield Row("W5", method, seconds, "fit", error=abs(loglik - OPTIMUM), note=note)
