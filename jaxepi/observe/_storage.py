"""An `Observed` as plain data and back, so that a fit can be saved."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ._noise import Binomial, Laplace, LogNormal, NegBinomial, Noise, Normal, Poisson
from ._observed import Observed
from ._periods import Calendar, Periods

_WITH_SPREAD: dict[str, Any] = {
    "Normal": Normal,
    "LogNormal": LogNormal,
    "NegBinomial": NegBinomial,
    "Binomial": Binomial,
}


def describe(observed: Observed) -> dict[str, Any]:
    """A flat dict of None, booleans, numbers, text, lists of those, and NumPy arrays.

    A user's function, a schedule or a distribution that SciPy does not name is left as it was given.
    """
    noise = observed.noise
    stated = observed._stated
    regions = observed._regions
    kind = next(base.__name__ for base in type(noise).__mro__ if base.__module__ == Noise.__module__)
    return {
        "times": observed._times,
        "values": np.asarray(observed._values),
        "label": observed._label,
        "regions": None if regions is None else [_plain(label) for label in regions],
        "regions_name": None if regions is None else _plain(regions.name),
        "of": observed.of,
        "noise": "LogLaplace" if isinstance(noise, Laplace) and noise.log else kind,
        "spread": observed._spread if noise._family else noise._distribution,
        "scale": observed.scale,
        "period": observed._period,
        "period_ends": stated and stated.ends,
        "period_lengths": stated and stated.lengths,
        "calendar": stated and stated.calendar and list(stated.calendar),
        "has_frequency": observed._has_frequency,
        "weekday": observed.weekday,
        "completeness": observed._completeness,
        **_describe_delay(observed.delay),
    }


def restore(description: Mapping[str, Any]) -> Observed:
    """The `Observed` that `describe` described, checked as a new one is."""
    observed = Observed(
        (description["times"], description["values"]),
        description["of"],
        _restore_noise(description["noise"], description["spread"]),
        description["scale"],
        description["period"],
        delay=_restore_delay(description),
        weekday=description["weekday"],
        completeness=description.get("completeness"),
    )
    # The index that could raise a doubt, or settle it, is gone.
    observed._doubt = ""
    observed._label = str(description["label"])
    observed._has_frequency = bool(description["has_frequency"])
    if description["regions"] is not None:
        import pandas as pd

        labels = [tuple(label) if isinstance(label, list) else label for label in description["regions"]]
        observed._regions = pd.Index(labels, name=description["regions_name"])
    if description["period_ends"] is not None:
        calendar = description["calendar"] and Calendar(*description["calendar"])
        observed._stated = Periods(description["period_ends"], description["period_lengths"], calendar)
    return observed


def _plain(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_plain(part) for part in label]
    label = label.item() if isinstance(label, np.generic) else label
    return label if label is None or isinstance(label, str | int | float) else str(label)


def _restore_noise(kind: str, spread: Any) -> Noise:
    if kind in _WITH_SPREAD:
        return _WITH_SPREAD[kind](spread)
    if kind in ("Laplace", "LogLaplace"):
        return Laplace(spread, log=kind == "LogLaplace")
    if kind not in ("Poisson", "Noise"):
        raise ValueError(f"There is no noise called {kind!r}.")
    return Poisson() if kind == "Poisson" else Noise(spread)


def _scipy_family(name: str) -> Any:
    import scipy.stats

    family = getattr(scipy.stats, name, None)
    return family if isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete) else None


def _describe_delay(delay: Any) -> dict[str, Any]:
    family = getattr(delay, "dist", None)
    if family is None or type(_scipy_family(str(family.name))) is not type(family):
        return {"delay": delay, "delay_family": None}
    return {
        "delay": [float(value) for value in (*delay.args, *delay.kwds.values())],
        "delay_family": family.name,
        "delay_keywords": list(delay.kwds),
    }


def _restore_delay(description: Mapping[str, Any]) -> Any:
    if description["delay_family"] is None:
        return description["delay"]
    family = _scipy_family(description["delay_family"])
    if family is None:
        raise ValueError(f"SciPy has no distribution called {description['delay_family']!r}.")
    values = list(description["delay"])
    keywords = description["delay_keywords"]
    positional = len(values) - len(keywords)
    return family(*values[:positional], **dict(zip(keywords, values[positional:], strict=True)))
