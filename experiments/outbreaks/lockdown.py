"""When did transmission fall in Poland in 2020? A fitted step in beta, against a gradual change in behaviour."""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

import jaxepi as je

from .problems import POLAND, national


def fit_step(folder: Path) -> je.Fit:
    constant = national(folder, "poland", POLAND, behavioural=False)
    free = dict.fromkeys(["before", "after"], constant.free["beta"]) | {
        "day": (1, 60),
        "I0": (1, 1e4),
        "phi": (0.1, 1e3),
    }
    params = constant.params | {"beta": je.piecewise(["day"], ["before", "after"])}
    return dataclasses.replace(constant, params=params, free=free).fit()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.outbreaks.lockdown", description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder that holds the data")
    parser.add_argument("--figure", type=Path, help="where to save a picture of the fit")
    arguments = parser.parse_args()

    step = fit_step(arguments.folder)
    print(step.summary(), end="\n\n")
    day, cut = step.profile("day"), step.profile(lambda p: 1 - p.after / p.before)
    assert step.origin is not None
    date, first, last = (
        step.origin.astype("M8[D]") + np.timedelta64(round(t), "D") for t in (day.estimate, *day.interval)
    )
    print(f"Transmission fell on {date} (95% interval {first} to {last}),")
    print(f"by {cut.estimate:.0%} ({cut.interval[0]:.0%} to {cut.interval[1]:.0%}).", end="\n\n")
    print(je.fitting.compare({"step": step, "behavioural": national(arguments.folder, "poland", POLAND).fit()}))
    if arguments.figure:
        step.plot().savefig(arguments.figure, dpi=150)


if __name__ == "__main__":
    main()
