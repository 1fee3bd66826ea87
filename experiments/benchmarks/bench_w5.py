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

    seconds, loglik = in_a_fresh_process(None)
    yield Row("W5", "jaxepi, cold", seconds, "fit", error=abs(loglik - OPTIMUM), note="with imports; no cache")
    with tempfile.TemporaryDirectory() as cache:
        in_a_fresh_process(cache)
        seconds, loglik = in_a_fresh_process(cache)
    yield Row(
        "W5", "jaxepi, cold", seconds, "fit", error=abs(loglik - OPTIMUM), note="with imports; JAX's cache filled"
    )

    counts = je.read_series(file, time="date", value="cases").to_numpy()
    seconds, (loglik,) = fit_regions([Region(counts, POLAND, covid_rates(POLAND), REPORTED)], problem.free)
    yield Row(
        "W5", "SciPy minimize on odeint", seconds, "fit", error=abs(loglik - OPTIMUM), note="every core; no imports"
    )
