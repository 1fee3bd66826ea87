"""How often 95% profile intervals hold the truth, over outbreaks like Poland's that are fitted as one batch."""

import argparse

import numpy as np

import jaxepi as je

from .problems import BEHAVIOURAL_BOUNDS, POLAND, REPORTED, covid, covid_rates

TRUTH = {"beta": 2.45e-8, "alpha": 3.8e-5, "p": 1.17, "I0": 73.0, "phi": 17.0}
DAYS = np.arange(1, 120)


def simulated_counts(outbreaks: int, seed: int) -> np.ndarray:
    params = covid_rates(POLAND) | {name: TRUTH[name] for name in ("beta", "alpha", "p")}
    y0 = {"S": POLAND - TRUTH["I0"], "I": TRUTH["I0"]}
    onsets = np.asarray(je.simulate(je.models.seirs_nonmonotone, params, y0, DAYS, t0=0, save="onset")["onset"])
    success = TRUTH["phi"] / (TRUTH["phi"] + REPORTED * onsets)
    return np.random.default_rng(seed).negative_binomial(TRUTH["phi"], success, (outbreaks, len(DAYS)))


def coverage(outbreaks: int = 500, seed: int = 0) -> dict[str, float]:
    """An outbreak whose fit or interval fails counts as a miss."""
    fit = covid((DAYS, simulated_counts(outbreaks, seed)), POLAND, {"beta": (1e-9, 1e-6)} | BEHAVIOURAL_BOUNDS).fit()
    intervals = {name: fit.profile(name).interval for name in ("beta", "alpha", "p")}
    return {
        name: float(np.mean(fit.converged & (low <= TRUTH[name]) & (TRUTH[name] <= high)))
        for name, (low, high) in intervals.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m experiments.outbreaks.coverage", description=__doc__)
    parser.add_argument("--outbreaks", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    for name, fraction in coverage(**vars(parser.parse_args())).items():
        print(f"{name}: {fraction:.1%}")
