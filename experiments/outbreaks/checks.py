"""Each outbreak's results beside the reference answers and the published ones."""

import functools
import json
import math
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import jaxepi as je

from .problems import PROBLEMS, rahman

REFERENCE = json.loads((Path(__file__).parents[2] / "tests" / "reference" / "fits.json").read_text())
PUBLISHED = REFERENCE["published"]
ENDS = ("low", "high")


class Check(NamedTuple):
    what: str
    found: float
    expected: float
    tolerance: float

    @property
    def holds(self) -> bool:
        return abs(self.found - self.expected) <= self.tolerance


def within_two_percent(what: str, found: float, expected: float) -> Check:
    return Check(what, found, expected, 0.02 * abs(expected))


def as_printed(what: str, found: float, printed: float) -> Check:
    """To one unit in the last digit that was printed, or in the third if there are more."""
    digits = Decimal(str(printed)).normalize()
    last = max(int(digits.as_tuple().exponent), digits.adjusted() - 2)
    return Check(f"published {what}", found, printed, 10.0**last)


def against_reference(name: str, folder: Path) -> Iterator[Check]:
    fit, expected = PROBLEMS[name](folder).fit(), REFERENCE["fits"][name]
    yield Check("converged", fit.converged, True, 0)
    yield Check("log-likelihood", fit.loglik, expected["loglik"], 0.001)
    yield Check("AIC", fit.aic, expected["aic"], 0.002)
    for parameter, value in expected["estimate"].items():
        yield Check(parameter, fit.params[parameter], value, 0.01 * expected["se"][parameter])
        yield within_two_percent(f"{parameter}, standard error", fit.stderr[parameter], expected["se"][parameter])
        if "profile95" in expected:
            ends = zip(ENDS, fit.profile(parameter).interval, expected["profile95"][parameter], strict=True)
            yield from (within_two_percent(f"{parameter}, profile {end}", *pair) for end, *pair in ends)
    if name in AGAINST_PUBLISHED:
        yield from AGAINST_PUBLISHED[name](fit)


def earn_park_bolker(fit: je.Fit) -> Iterator[Check]:
    """Their beta is for a year of 52 weeks, and their intervals are Wald's on the log scale."""
    published = PUBLISHED["bombay_fitode"]
    for name, interval in published["ci95"].items():
        wald, unit = fit.wald(name), 52 if name == "beta" else 1
        yield as_printed(name, unit * wald.estimate, published["estimate"][name])
        for end, found, printed in zip(ENDS, wald.interval, interval, strict=True):
            yield as_printed(f"{name}, {end}", unit * found, printed)
    yield as_printed("Reff", fit.wald(lambda p: p.beta * p.S0 / p.gamma).estimate, published["estimate"]["Reff"])


def althaus(fit: je.Fit) -> Iterator[Check]:
    published, r0 = PUBLISHED["ebola_guinea_althaus"], fit.profile(lambda p: p.beta / p.gamma)
    yield as_printed("R0", r0.estimate, published["estimate"]["R0"])
    for end, found, printed in zip(ENDS, r0.interval, published["ci95"]["R0"], strict=True):
        yield Check(f"published R0, {end}", found, printed, 0.005)


def stan_case_study(folder: Path) -> Iterator[Check]:
    """Against the posterior by quadrature and as published, to four Monte Carlo standard errors."""
    import arviz
    from numpyro import distributions

    school = PROBLEMS["school_negbin"](folder)
    priors = {
        "beta": distributions.TruncatedNormal(2, 1, low=0),
        "gamma": distributions.TruncatedNormal(0.4, 0.5, low=0),
        "phi": distributions.InverseGamma(1, 5),  # 1 / phi is exponential with rate 5
    }
    posterior = je.fitting.sample_posterior(school.model, school.params, school.y0, school.observed, priors).posterior
    beta, gamma, phi = (posterior[name].to_numpy() for name in priors)
    samples = {"beta": beta, "gamma": gamma, "R0": beta / gamma, "recovery_time": 1 / gamma, "phi_inv": 1 / phi}
    exact, published = REFERENCE["school_posterior"]["posterior"], PUBLISHED["school_stan"]["posterior"]
    for name, draws in samples.items():
        # To first order the standard deviation is a mean too, of the second of these.
        terms = {"mean": draws, "sd": (draws - draws.mean()) ** 2 / (2 * draws.std()) + draws.std() / 2}
        for statistic, own in terms.items():
            found, error = own.mean(), own.std() / math.sqrt(arviz.ess(own, method="mean"))
            if name in exact:
                yield Check(f"{name}, {statistic}", found, exact[name][statistic], 4 * error)
            if name in published:
                # Theirs is a sample of the same size, printed to two decimals.
                tolerance = 4 * math.sqrt(2) * error + 0.005
                yield Check(f"published {name}, {statistic}", found, published[name][statistic], tolerance)


def rahman_at_nominal(folder: Path) -> Iterator[Check]:
    problem, expected = rahman(folder), REFERENCE["petab"]["Rahman_MBS2016"]
    found = -float(je.loglik(problem.model, expected["nominal"], problem.y0, problem.observed))
    yield Check("negative log-likelihood", found, expected["nll_at_nominal"], 1e-5)


AGAINST_PUBLISHED = {"bombay_negbin": earn_park_bolker, "ebola_guinea_poisson": althaus}
STUDIES: dict[str, Callable[[Any], Iterator[Check]]] = {
    **{name: functools.partial(against_reference, name) for name in PROBLEMS},
    "rahman": rahman_at_nominal,
    "school_posterior": stan_case_study,
}
