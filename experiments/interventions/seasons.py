"""Seasonal forcing of a measles-like SEIR: how strong must the seasons be for epidemics to come every other year?"""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import jaxepi as je

from ._script import parser_for, save

MODEL = je.models.seir_latent
# Time is in years: 8 days latent, 5 days infectious, and a life of 50 years. The latent do not transmit.
PARAMS = {"beta1": 0.0, "beta2": 1250.0, "epsilon": 365 / 8, "r": 365 / 5, "mu": 1 / 50}
AMPLITUDES = np.linspace(0, 0.24, 49)
SETTLING_YEARS, YEARS, WEEKS = 200, 8, 52
TS = SETTLING_YEARS + np.arange(YEARS * WEEKS) / WEEKS


class Forced(NamedTuple):
    """For each of AMPLITUDES: the infectious fraction at TS, and its period in years, or 0 if none was found."""

    prevalence: np.ndarray
    period: np.ndarray


def force() -> Forced:
    """Turn the seasons on at the unforced endemic state, and wait."""
    start = je.endemic_equilibrium(MODEL, PARAMS).state

    def prevalence(amplitude: jax.Array) -> jax.Array:
        seasonal = {"beta2": lambda t: PARAMS["beta2"] * (1 + amplitude * jnp.cos(2 * jnp.pi * t))}
        return je.simulate(MODEL, PARAMS | seasonal, start, TS, t0=0, save="I", rtol=1e-8)["I"]

    series = np.asarray(jax.vmap(prevalence)(jnp.asarray(AMPLITUDES)))
    return Forced(series, np.array([_period(one) for one in series]))


def _period(series: np.ndarray) -> int:
    for years in range(1, YEARS // 2 + 1):
        if np.allclose(series[years * WEEKS :], series[: -years * WEEKS], rtol=0.01, atol=0):
            return years
    return 0


def draw(forced: Forced) -> Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    left.semilogy(AMPLITUDES, forced.prevalence.reshape(-1, YEARS, WEEKS).max(-1), "k.", markersize=4)
    left.set(xlabel="amplitude of forcing", ylabel="infectious fraction", title="Each year's highest prevalence")
    for i in np.searchsorted(AMPLITUDES, [0.02, 0.1, 0.2]):
        right.semilogy(TS - SETTLING_YEARS, forced.prevalence[i], label=f"amplitude {AMPLITUDES[i]:g}")
    right.set(xlabel="year", title=f"After {SETTLING_YEARS} years")
    figure.legend(loc="outside right upper")
    return figure


def report(forced: Forced, out: Path) -> None:
    print(f"Without seasons R0 is {je.r0(MODEL, PARAMS):.2f}.\n\namplitude       period in years")
    for run in np.split(np.arange(len(AMPLITUDES)), np.flatnonzero(np.diff(forced.period)) + 1):
        period = forced.period[run[0]] or f"none up to {YEARS // 2}, or not yet settled"
        print(f"{AMPLITUDES[run[0]]:.3f} to {AMPLITUDES[run[-1]]:.3f}  {period}")
    save(draw(forced), out / "seasons.png")


if __name__ == "__main__":
    out = parser_for("seasons", __doc__).parse_args().out
    report(force(), out)
