"""The main job: fit, report and draw."""

import argparse
from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxepi as je

from ._assumptions import MEANINGS, fixed_values, free_bounds
from ._cases import SIMULATED_POPULATION, read_cases, simulated_cases

MODEL = je.models.seirs_nonmonotone
_STARTS = 32


def run(options: argparse.Namespace) -> bool:
    """Returns whether the fit converged."""
    population, settings = options.population or SIMULATED_POPULATION, dict(options.set)
    fixed, free = fixed_values(population, settings), free_bounds(population, settings)

    def y0(p: Any) -> dict[str, Any]:
        return {"S": population - p.I0, "I": p.I0}

    if options.file:
        cases, truth = read_cases(options), None
        print(f"Fitting {cases.count()} counts from {options.file.name} in a population of {population:,.0f}.")
    else:
        cases, truth = simulated_cases(population, fixed, y0)
        print(f"No file was given, so this fits a simulated outbreak in a population of {population:,.0f}.")
    print(f"Model: {MODEL.name}, with incidence beta S I / (1 + alpha I^p). Time is in days.\n", flush=True)
    options.out.mkdir(parents=True, exist_ok=True)

    times = cases.index.to_numpy()
    t0 = None if times.dtype.kind == "M" else times[0] - np.diff(times).min()
    observed = je.Observed(cases, of="onset", noise=je.NegBinomial("phi"), scale="rho")
    fit = je.fit(MODEL, fixed, y0, observed, free=free, t0=t0, starts=_STARTS)
    print(fit.summary())
    if truth:
        _print_truth(fit, truth)
    print("\nAssumed, not estimated (change one with --set NAME=VALUE):")
    for name, value in fixed.items():
        print(f"  {name:<8} {value:<12.6g} {MEANINGS[name]}")
    if not np.isfinite(fit.loglik):
        return False

    figures = {"fit": fit.plot(), "residuals": fit.plot_residuals()}
    if "p" in free:
        figures["profile-p"] = fit.profile("p").plot()
    if drivers := _print_long_run(fit.model_params):
        figures["elasticities"] = drivers.plot()
    print("\nFigures:")
    for name, figure in figures.items():
        figure.savefig(options.out / f"{name}.png", dpi=130)
        print(f"  {options.out / name}.png")
    return bool(fit.converged)


def _print_truth(fit: je.Fit, truth: Mapping[str, float]) -> None:
    print(f"\n  {'':<8} {'truth':<12} estimate")
    for name, estimate in fit.estimates.items():
        print(f"  {name:<8} {truth[name]:<12.4g} {estimate:.4g}")


def _print_long_run(params: dict[str, Any]) -> Any:
    """Returns the elasticities of the endemic level, if there is one."""
    r0 = float(je.r0(MODEL, params))
    print(f"\nR0 = {r0:.4g}")
    if not r0 > 1:
        print("There is no endemic state: with R0 at most 1, the infection dies out.")
        return None
    endemic = je.endemic_equilibrium(MODEL, params)
    if not endemic.ok:
        return None
    print(f"Endemic state, a {endemic.kind}: " + ", ".join(f"{s} = {float(endemic[s]):,.1f}" for s in MODEL.states))
    drivers = je.sensitivity.elasticities(lambda p: je.endemic_equilibrium(MODEL, p)["I"], params)
    print("\nWhat drives the endemic level (elasticity: % change in I for a 1% rise):")
    for name in sorted(drivers, key=lambda name: -abs(drivers[name])):
        print(f"  {name:<8} {float(drivers[name]):<+12.3g} {MEANINGS[name]}")
    return drivers
