"""W4: the behavioural model fitted to each of 51 regions of the United States, from 16 starts each."""

import os
from collections.abc import Iterator

from ..outbreaks.problems import REPORTED, all_states, covid_rates, us_states
from .measure import Row, peak_gigabytes, timed
from .scipy_fits import DATA, NO_DATA, Region, fit_regions

# SciPy fits every region whose position is a multiple of this.
STRIDE = int(os.environ.get("JAXEPI_W4_STRIDE", "10"))


def run() -> Iterator[Row]:
    if not (DATA / "covid_us_states_2020.csv").exists():
        yield Row("W4", "jaxepi", None, "region", note=NO_DATA)
        return
    problem, (counts, populations) = all_states(DATA), us_states(DATA)
    ours = timed(lambda: problem.fit(progress=False), repeats=2)
    fit, count = ours.result, counts.shape[1]
    note = f"{fit.converged.sum()} of {count} converged"
    yield Row("W4", "jaxepi", ours.best / count, "region", ours.first, peak_gigabytes=peak_gigabytes(), note=note)

    sample = [
        Region(counts[name].to_numpy(), populations[name], covid_rates(populations[name]), REPORTED)
        for name in counts.columns[::STRIDE]
    ]
    seconds, logliks = fit_regions(sample, problem.free)
    lead = fit.loglik[::STRIDE] - logliks
    note = (
        f"{len(sample)} regions, every core; jaxepi's log-likelihood less SciPy's: {lead.min():.2g} to {lead.max():.2g}"
    )
    yield Row("W4", "SciPy minimize on odeint", seconds / len(sample), "region", note=note)
