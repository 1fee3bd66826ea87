"""The parts of the printed report."""

import argparse
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import jaxepi as je

from ._advice import as_flags
from ._assumptions import MEANINGS

_WIDTH = 100
_RT_ROWS = 12


def paragraph(text: str) -> None:
    print(_filled(text), end="\n\n")


def what_was_fitted(options: argparse.Namespace, cases: pd.Series, periods: pd.DataFrame, population: float) -> None:
    """The data, the time that they cover, and the model."""
    ends = periods["end"]
    lengths = periods["length"]
    if ends.dtype.kind == "M":
        first = (ends - pd.to_timedelta(lengths - 1, unit="D")).min()
        span = f"from {first.date()} to {ends.max().date()}"
    else:
        span = f"from day {(ends - lengths).min():g} to day {ends.max():g}"
    shortest, longest = (f"{length:.4g}" for length in (lengths.min(), lengths.max()))
    each = shortest if shortest == longest else f"{shortest} to {longest}"
    source = f"Fitting {cases.count()} counts from {options.file.name}" if options.file else None
    sentences = [
        f"{source or 'No file was given, so this fits a simulated outbreak'} in a population of {population:,.0f}.",
        f"The counts run {span}, and each covers {each} day{'' if each == '1' else 's'}.",
    ]
    if "unit" in cases.attrs and cases.attrs["unit"] != "day":
        sentences.append(f"The file's times were taken as {cases.attrs['unit'] or 'day'}s; --time-unit changes that.")
    paragraph(" ".join(sentences))

    transmission = "Transmission changes only with prevalence."
    if options.walk:
        transmission = f"beta takes a random step every {options.walk:g} days."
    paragraph(
        f"Model: seirs_nonmonotone, with incidence beta S I / (1 + alpha I^p). Time is in days. {transmission} When "
        "the counts begin, I0 people are infectious and all others susceptible. Each count is a fraction rho of the "
        "onsets in its period, with no delay, and with negative binomial noise."
    )


def estimates(fit: je.Fit, *, has_verdict: bool) -> None:
    """The library's summary, less any first paragraph on misfit, whose advice is in Python."""
    *paragraphs, notes = str(fit.summary()).split("\n\n")[has_verdict:]
    for text in paragraphs:
        is_table = text.startswith("parameter")
        print(text if is_table else _filled(as_flags(" ".join(text.split()))), end="\n\n")
    for note in notes.replace("\n  ", " ").splitlines():
        print(_filled(as_flags(note), indent="  "))


def truth(fit: je.Fit, values: Mapping[str, float]) -> None:
    print(f"\n  {'':<8} {'truth':<12} estimate")
    for name, estimate in fit.estimates.items():
        if name in values:
            print(f"  {name:<8} {values[name]:<12.4g} {estimate:.4g}")


def assumptions(fixed: Mapping[str, float]) -> None:
    print("\nAssumed, not estimated (the defaults suit COVID-19 in 2020; change one with --set NAME=VALUE):")
    for name, value in fixed.items():
        print(f"  {name:<8} {value:<12.6g} {MEANINGS[name]}")


def long_run(model: je.Model, fit: je.Fit) -> Any:
    """R0 and the endemic state. Returns the elasticities of the endemic level, if there is one."""
    params = fit.model_params
    r0 = float(je.r0(model, params))
    if "beta" in fit.estimates:
        # Of the estimates only beta enters R0, which rises with it, so its interval carries over.
        interval = _interval(*(_r0_at(model, params, beta) for beta in fit.profile("beta").interval))
        print(f"\nR0 = {r0:.4g} (95% interval: {interval}, if the assumed values are exact)")
    else:
        print(f"\nR0 = {r0:.4g} (from assumed values alone)")
    if not r0 > 1:
        print("There is no endemic state: with R0 at most 1, the infection dies out.")
        return None
    endemic = je.endemic_equilibrium(model, params)
    if not endemic.ok:
        return None
    print(f"Endemic state, a {endemic.kind}: " + ", ".join(f"{s} = {float(endemic[s]):,.1f}" for s in model.states))
    drivers = je.sensitivity.elasticities(lambda p: je.endemic_equilibrium(model, p)["I"], params)
    print("\nWhat drives the endemic level (elasticity: % change in I for a 1% rise):")
    for name in sorted(drivers, key=lambda name: -abs(drivers[name])):
        print(f"  {name:<8} {float(drivers[name]):<+12.3g} {MEANINGS[name]}")
    return drivers


def drifting_transmission(model: je.Model, fit: je.Fit, rt: "je.fitting.Path") -> None:
    """R0 at the start, and Rt at some of the data's times."""
    beta = fit.path("beta", ts=[fit.params["beta"].times[0] - 1e-6] if fit.params["beta"].times.size else None)
    r0, low, high = (_r0_at(model, fit.model_params, values[0]) for values in (beta.mean, *beta.mean_band))
    print(f"\nR0 = {r0:.4g} at the start (95% interval: {_interval(low, high)}, if the assumed values are exact)")
    print(f"\n  {'':<12} {'Rt':<6} 95% interval")
    for row in np.unique(np.linspace(0, len(rt.ts) - 1, _RT_ROWS).round().astype(int)):
        time = rt.ts[row]
        label = np.datetime_as_string(time, "D") if isinstance(time, np.datetime64) else f"day {time:g}"
        print(f"  {label:<12} {rt.mean[row]:<6.2f} {rt.mean_band[0][row]:.2f} to {rt.mean_band[1][row]:.2f}")
    print("The last values rest on few counts, since recent infections have not yet had their onset.")


def _r0_at(model: je.Model, params: Mapping[str, Any], beta: float) -> float:
    """An open or missing end of an interval stays as it is."""
    return float(je.r0(model, {**params, "beta": beta})) if np.isfinite(beta) else beta


def _interval(low: float, high: float) -> str:
    if np.isnan(low) or np.isnan(high):
        return "not found"
    if np.isinf(low):
        return "anything, as far as these data show" if np.isinf(high) else f"at most {high:.4g}"
    return f"at least {low:.4g}" if np.isinf(high) else f"{low:.4g} to {high:.4g}"


def _filled(text: str, indent: str = "") -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False)
