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
ROUNDS = 4
RIVALS = (
    ("jaxepi, cold", "with imports; no cache"),
    ("jaxepi, cold", "with imports; JAX's cache filled"),
    ("SciPy minimize on odeint, cold", "with imports; every core"),
    ("SciPy minimize on odeint", "no imports; every core"),
)
SCRIPT = """
import pathlib, sys
from experiments.outbreaks.problems import POLAND, national
print(national(pathlib.Path(sys.argv[1]), "poland", POLAND).fit(progress=False).loglik)
"""
SCIPY_SCRIPT = """
import sys, pandas
from experiments.benchmarks.scipy_fits import Region, fit_regions
counts = pandas.read_csv(sys.argv[1] + "/covid_poland_2020.csv")["cases"].to_numpy(float)
print(fit_regions([Region(counts, *{constants!r})], {free!r}, is_cold=True)[1][0])
"""


def in_a_fresh_process(script: str, cache: str | None = None) -> tuple[float, float]:
    """The seconds from starting Python to its exit, and the log-likelihood."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {} if cache is None else {"JAX_COMPILATION_CACHE_DIR": cache}
    command, began = [sys.executable, "-c", script, str(DATA.resolve())], time.perf_counter()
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
    constants = (POLAND, covid_rates(POLAND), REPORTED)
    scipy_script = SCIPY_SCRIPT.format(constants=constants, free=problem.free)

    def with_scipy() -> tuple[float, float]:
        seconds, (loglik,) = fit_regions([Region(counts, *constants)], problem.free)
        return seconds, loglik

    with tempfile.TemporaryDirectory() as cache:
        in_a_fresh_process(SCRIPT, cache)
        scripts = [(SCRIPT, None), (SCRIPT, cache), (scipy_script, None)]
        rounds = [[*(in_a_fresh_process(*script) for script in scripts), with_scipy()] for _ in range(ROUNDS)]
    for (method, note), runs in zip(RIVALS, zip(*rounds, strict=True), strict=True):
        seconds, loglik = min(runs)
        yield Row("W5", method, seconds, "fit", error=abs(loglik - OPTIMUM), note=note)
