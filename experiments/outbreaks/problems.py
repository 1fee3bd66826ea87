"""Real outbreaks, each posed as in tests/reference/fits.json, with bounds far wider than any plausible value."""

import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import pandas as pd

import jaxepi as je

POLAND, UNITED_STATES = 37_846_605, 329_466_283
REPORTED = 0.1
BEHAVIOURAL_BOUNDS = {"alpha": (1e-14, 1.0), "p": (0.3, 3.0), "I0": (1, 1e4), "phi": (0.1, 1e3)}


@dataclasses.dataclass(frozen=True)
class Problem:
    model: je.Model
    params: dict[str, Any]
    y0: Any
    observed: Any
    free: dict[str, tuple[float, float]]

    def fit(self, **options: Any) -> je.Fit:
        return je.fit(self.model, self.params, self.y0, self.observed, self.free, **options)


def covid_rates(population: Any) -> dict[str, Any]:
    """Assumptions, not estimates."""
    mortality = 1 / (80 * 365)
    return {"b": population * mortality, "d": mortality, "epsilon": 0.2, "k": 1 / 7, "d1": 0.001, "gamma": 1 / 180}


def covid(cases: Any, population: Any, free: dict[str, tuple[float, float]], **fixed: float) -> Problem:
    params = covid_rates(population) | {"N": population} | fixed
    observed = je.Observed(cases, of="onset", noise=je.NegBinomial("phi"), scale=REPORTED)
    return Problem(je.models.seirs_nonmonotone, params, lambda p: {"S": p.N - p.I0, "I": p.I0}, observed, free)


def national(folder: Path, country: str, population: float, *, behavioural: bool = True) -> Problem:
    cases = je.read_series(folder / f"covid_{country}_2020.csv", time="date", value="cases")
    beta = {"beta": (0.03 / population, 30 / population)}
    if behavioural:
        return covid(cases, population, beta | BEHAVIOURAL_BOUNDS)
    return covid(cases, population, beta | {"I0": (1, 1e7), "phi": (0.1, 1e3)}, alpha=0, p=1)


def us_states(folder: Path) -> tuple[pd.DataFrame, pd.Series]:
    """Daily counts from March to May 2020, with negative corrections missing, and the populations."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*negative")
        counts = je.read_series(folder / "covid_us_states_2020.csv", "date", "cum_cases", by="state", cumulative=True)
    counts = counts.loc["2020-03-01":"2020-05-31"]
    return counts.mask(counts < 0), pd.read_csv(folder / "us_state_populations.csv", index_col="state")["population"]


def all_states(folder: Path) -> Problem:
    return covid(*us_states(folder), {"beta": (1e-9, 1e-5)} | BEHAVIOURAL_BOUNDS)


def school(folder: Path, noise: Any) -> Problem:
    in_bed = je.read_series(folder / "boarding_school_1978.csv", time="date", value="in_bed")
    free = {"beta": (0.01, 100.0), "gamma": (0.01, 100.0)}
    free |= {"phi": (0.1, 1e4)} if isinstance(noise, je.NegBinomial) else {}
    return Problem(je.models.sir, {"N": 763}, {"S": 762, "I": 1}, je.Observed(in_bed, "I", noise), free)


def eyam(folder: Path) -> Problem:
    counts = je.read_series(folder / "eyam_1666.csv", time="month", value=["S", "I"]).iloc[1:]
    observed = [je.Observed(counts[state], state, je.Normal()) for state in "SI"]
    return Problem(je.models.sir, {"N": 1}, {"S": 254, "I": 7}, observed, {"beta": (1e-4, 1), "gamma": (0.01, 100)})


def bombay(folder: Path) -> Problem:
    deaths = je.read_series(folder / "bombay_plague_1905.csv", time="week", value="deaths")
    return Problem(
        je.models.sir,
        {"N": 1, "gamma": 4.11},
        lambda p: {"S": p.S0, "I": p.I0},
        je.Observed(deaths, "recovery", je.NegBinomial("phi")),
        {"beta": (1e-5, 1e-3), "S0": (1e4, 1e6), "I0": (0.01, 100), "phi": (0.1, 1e4)},
    )


def _ebola(t: Any, y: Any, p: Any) -> tuple[Any, ...]:
    """Althaus (2014): control lowers transmission exponentially. C and D are the totals of cases and deaths."""
    S, E, I, R, _, _ = y
    infection = p.beta * jnp.exp(-p.k * t) * S * I / (S + E + I + R)
    onset, removal = p.sigma * E, p.gamma * I
    return -infection, infection - onset, onset - removal, (1 - p.f) * removal, onset, p.f * removal


def guinea(folder: Path) -> Problem:
    table = pd.read_csv(folder / "ebola_west_africa_2014.csv", index_col="date", parse_dates=True)
    table = table[["guinea_cum_cases", "guinea_cum_deaths"]].dropna()
    days = 110 + (table.index - pd.Timestamp("2014-03-22")).days
    return Problem(
        je.Model(_ebola, states=list("SEIRCD"), params=["beta", "k", "f", "sigma", "gamma"]),
        {"sigma": 1 / 5.3, "gamma": 1 / 5.61},
        {"S": 999_999, "I": 1, "C": 1},
        [je.Observed((days, table[column]), of, je.Poisson()) for column, of in zip(table, "CD", strict=True)],
        {"beta": (0.05, 2), "f": (0, 1), "k": (1e-5, 0.1)},
    )


def _hiv(t: Any, y: Any, p: Any) -> tuple[Any, ...]:
    """Rahman's model in the PEtab collection: three stages of HIV, treated or not; contact falls as it spreads."""
    S, I1, I2, I3, T1, T2, T3 = y
    infected = I1 + I2 + I3 + T1 + T2 + T3
    force = p.m * (p.r1 * I1 + I2 + p.r3 * I3 + 0.04 * (T1 + T2 + T3)) / (S + infected) * jnp.exp(-p.a * infected)
    return (
        1_032_672 - force * S - 0.0288 * S,
        force * S - (p.w1 + 0.0888) * I1,
        p.w1 * I1 - (p.w2 + 0.1368) * I2,
        p.w2 * I2 - (p.tau + 0.3108) * I3,
        p.v2 * T2 - 0.0408 * T1,
        p.v3 * T3 - (p.v2 + 0.0528) * T2,
        p.tau * I3 - (p.v3 + 0.1752) * T3,
    )


def rahman(folder: Path) -> Problem:
    free = dict.fromkeys(["r1", "r3"], (0.1, 1e3)) | dict.fromkeys(["m", "tau", "w1", "w2", "v2", "v3"], (1e-4, 1.0))
    free |= {"a": (1e-9, 1e-5)}
    prevalence = je.read_series(folder / "petab_rahman_2016.csv", time="time", value="measurement")
    return Problem(
        je.Model(_hiv, states=["S", "I1", "I2", "I3", "T1", "T2", "T3"], params=list(free)),
        {},
        {"S": 17_940_000, "I1": 16_300, "I2": 9_000, "I3": 11_000},
        je.Observed(prevalence, lambda y, p: 100 * (1 - y.S / sum(y)), je.Normal(1)),
        free,
    )


PROBLEMS: dict[str, Callable[[Path], Problem]] = {
    "school_ls": lambda folder: school(folder, je.Normal()),
    "school_poisson": lambda folder: school(folder, je.Poisson()),
    "school_negbin": lambda folder: school(folder, je.NegBinomial("phi")),
    "eyam_ls": eyam,
    "covid_poland_behavioural": lambda folder: national(folder, "poland", POLAND),
    "covid_poland_alpha0": lambda folder: national(folder, "poland", POLAND, behavioural=False),
    "covid_us_behavioural": lambda folder: national(folder, "us", UNITED_STATES),
    "covid_us_alpha0": lambda folder: national(folder, "us", UNITED_STATES, behavioural=False),
    "bombay_negbin": bombay,
    "ebola_guinea_poisson": guinea,
}
