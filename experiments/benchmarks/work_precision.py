"""Draw time against error on W1 for each solver: python -m experiments.benchmarks.work_precision [FILE.png]"""

import functools
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from . import peers
from .bench_w1 import checked_error, simulate
from .measure import timed_in_turn
from .workloads import draws, reference, table

MEMBERS, CHECKED_MEMBERS = 4096, 64
# For each rival: a tolerance that gives an error near 1e-5, and how many members it solves.
RIVALS = {
    "plain Diffrax": (peers.plain_diffrax, 1e-6, MEMBERS),
    "numbalsoda": (peers.numbalsoda_lsoda, 1e-7, MEMBERS),
    "heyoka": (peers.heyoka_batches, 1e-8, MEMBERS),
    "SciPy odeint, one core": (peers.scipy_odeint, 1e-7, CHECKED_MEMBERS),
}
TIGHTENINGS = 10.0 ** np.arange(3, -7, -1)


def main(file: Path) -> None:
    varied = draws(MEMBERS)
    # Over longer steps, the reference's own interpolation errs by 1e-9.
    exact = reference({name: values[:CHECKED_MEMBERS] for name, values in varied.items()}, rtol=1e-13, max_step=1)
    solvers = {"jaxepi": (functools.partial(simulate, varied), 1e-6, MEMBERS)}
    for name, (prepare, tolerance, count) in RIVALS.items():
        try:
            solvers[name] = (prepare(table(varied)[:count]), tolerance, count)  # type: ignore[assignment]
        except ImportError as missing:
            print(f"{missing.name} is not installed, so {name} is left out")

    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    points: dict[str, list[tuple[float, float]]] = {name: [] for name in solvers}
    for factor in TIGHTENINGS.tolist():
        solves = {name: functools.partial(solve, tolerance * factor) for name, (solve, tolerance, _) in solvers.items()}
        for name, (_, best, ys) in timed_in_turn(solves, rounds=3).items():
            points[name].append((checked_error(ys, exact), 1e6 * best / solvers[name][2]))
    for name, own in points.items():
        errors, times = np.array(own).T
        print(name, *(f"{time:.3g} µs at {error:.0e}" for error, time in zip(errors, times, strict=True)), sep="; ")
        ax.loglog(errors, times, marker="o", label=name)
    ax.set(xlabel="error: max |y - exact| / (|exact| + 1)", ylabel="µs for each member", xlim=(3e-3, 3e-11))
    ax.set_title("W1 on a CPU; lower is faster", fontsize="medium")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=110)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "jaxepi-output/work-precision.png"))
