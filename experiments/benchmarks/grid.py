"""Map a gradient's speed beside plain Diffrax's over states, differentiated inputs and members, eager and under `jit`.

The model is an SEIR in groups that all mix. Each member has its own contact rate, which smooth bumps in time change.
The inputs are the heights of the bumps, which the members share, and the loss is on every member's weekly prevalence.
Both solvers run Tsit5, each at its loosest tolerance that gives the gradient to 1e-5, and Diffrax its default adjoint.
The table and the map are written again after each cell, so a run can be cut short.
"""

import argparse
import functools
import itertools
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm

import jaxepi as je

from .bench_w7 import contact_matrix, equations
from .measure import best_in_turn, peak_gigabytes, processor, timed, tuned
from .peers import diffrax_member

WEEKS = np.arange(0, 106, 7.0)
# Relative to the gradient's largest element, against Diffrax at the tolerance `EXACT`.
ERROR = 1e-5
EXACT = 1e-9
LOOSEST = 1e-5
GAMMA = 0.2
BUMP_DAYS = 20
# Diffrax solves at most this many of the members. Its time for each has stopped falling by then.
SAMPLE = 512
# States and members: one member, and a batch that takes about a second at most.
BATCHES = ((4, 1), (4, 4096), (64, 1), (64, 256), (1000, 1), (1000, 32))
# In the order in which they are run. At 10, jaxepi has just changed from forward to reverse mode.
INPUTS = (1, 1000, 10)
MODES = ("eager", "jit")


class Cell(NamedTuple):
    """Seconds for each member. The errors are those of the gradients."""

    states: int
    members: int
    inputs: int
    mode: str
    jaxepi: float
    diffrax: float
    jaxepi_error: float
    diffrax_error: float
    peak_gigabytes: float


def contact_rate(t: Any, usual: Any, heights: Any) -> Any:
    centres = np.linspace(WEEKS[0], WEEKS[-1], len(heights) + 2)[1:-1]
    return usual * (1 + (heights / (1 + ((t - centres) / BUMP_DAYS) ** 2)).mean())


def loss(infectious: Any) -> Any:
    """Of each member, from its prevalence by week and group."""
    return ((jnp.log1p(infectious.sum(-1)) - 6) ** 2).mean(-1)


def measure(states: int, members: int, inputs: int) -> list[Cell]:
    groups = states // 4
    contacts = contact_matrix(groups)
    y0 = np.repeat([1e6, 0, 100, 0], groups)
    uniform = np.random.default_rng(0).uniform
    betas = uniform(0.025, 0.07, members)
    heights = jnp.asarray(uniform(-0.5, 0, inputs))
    sample = betas[:SAMPLE]
    # Every member is solved, but those outside the sample weigh too little to show, so the gradients can be compared.
    weights = np.where(np.arange(members) < SAMPLE, 1, 1e-12)

    model = je.Model(
        lambda t, y, p: equations(y.S, y.E, y.I, y.R, contact_rate(t, p.beta, p.heights), GAMMA, contacts),
        dict.fromkeys("SEIR", je.Var(shape=(groups,))),
        {"beta": je.Var(), "heights": je.Var(shape=(inputs,))},
    )

    def ours(heights: Any, tolerance: Any) -> Any:
        params = {"beta": betas, "heights": heights}
        return weights @ loss(je.simulate(model, params, y0, WEEKS, save="I", rtol=tolerance, atol=tolerance)["I"])

    def field(t: Any, y: Any, args: Any) -> Any:
        S, E, I, R = y.reshape(4, groups)
        return jnp.concatenate(equations(S, E, I, R, contact_rate(t, *args), GAMMA, contacts))

    def infectious(y: Any) -> Any:
        return y.reshape(4, groups)[2]

    def theirs(heights: Any, tolerance: Any) -> Any:
        def member(beta: Any) -> Any:
            return loss(diffrax_member(field, y0, (beta, heights), tolerance, infectious, ts=WEEKS))

        return member(sample[0]) if members == 1 else jax.vmap(member)(sample).sum()

    compiled = functools.partial(jax.jit(jax.grad(ours)), heights)
    rival = functools.partial(jax.jit(jax.grad(theirs)), heights)
    exact = rival(EXACT)

    def error(gradient: Any) -> float:
        return float(np.abs(gradient - exact).max() / np.abs(exact).max())

    own = tuned(compiled, error, ERROR, LOOSEST)
    rivals = tuned(rival, error, ERROR, LOOSEST)
    eager_calls = {"eager": functools.partial(jax.grad(ours), heights, own.tolerance)}
    # For a batch, an eager call is held to Diffrax under jit, which spares a compilation and is never slower.
    if members == 1:
        eager_calls["Diffrax, eager"] = functools.partial(jax.grad(theirs), heights, rivals.tolerance)
    eager_results = {name: timed(call, repeats=0).result for name, call in eager_calls.items()}
    errors = {"eager": error(eager_results["eager"]), "jit": own.error}
    calls = {"jit": functools.partial(compiled, own.tolerance), "Diffrax": functools.partial(rival, rivals.tolerance)}
    best = best_in_turn(eager_calls | calls, seconds=1.5)

    def cell(mode: str) -> Cell:
        seconds = (best[mode] / members, best.get(f"Diffrax, {mode}", best["Diffrax"]) / len(sample))
        return Cell(states, members, inputs, mode, *seconds, errors[mode], rivals.error, peak_gigabytes())

    return [cell(mode) for mode in MODES]


def draw(cells: pd.DataFrame, file: Path) -> None:
    figure, axes = plt.subplots(1, len(MODES), figsize=(8.5, 4.4), layout="constrained", sharey=True)
    columns = sorted(INPUTS)
    for ax, mode, title in zip(axes, MODES, ("eager", "under jit"), strict=True):
        own = cells[cells["mode"] == mode].pivot(index=["states", "members"], columns="inputs", values="ratio")
        ratios = own.reindex(index=list(BATCHES), columns=columns).to_numpy()
        image = ax.imshow(ratios, cmap="RdBu", norm=LogNorm(1 / 50, 50), aspect="auto")
        for (row, column), ratio in np.ndenumerate(ratios):
            text = "not run" if np.isnan(ratio) else f"{ratio:.{0 if ratio >= 10 else 1 if ratio >= 1.1 else 2}f}"
            ax.text(column, row, text, ha="center", va="center", color="white" if abs(np.log(ratio)) > 2 else "black")
        ax.set_xticks(range(len(columns)), [f"{inputs:,}" for inputs in columns])
        ax.set(xlabel="differentiated inputs", title=title)
    axes[0].set_yticks(range(len(BATCHES)), [f"{states:,} states, batch of {count:,}" for states, count in BATCHES])
    figure.colorbar(image, ax=axes, label="Diffrax's time over jaxepi's", ticks=[0.1, 1, 10], format="%g")
    figure.suptitle(f"How many times as fast as plain Diffrax a gradient is, on {processor()}", fontsize="medium")
    figure.savefig(file, dpi=110)
    plt.close(figure)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks.grid", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("jaxepi-output"), help="the folder for grid.csv and grid.png")
    parser.add_argument("--minutes", type=float, default=np.inf, help="start no cell after this long")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    deadline = time.monotonic() + 60 * arguments.minutes
    cells: list[Cell] = []
    for inputs, (states, members) in itertools.product(INPUTS, BATCHES):
        cells += measure(states, members, inputs)
        jax.clear_caches()
        table = pd.DataFrame(cells).eval("ratio = diffrax / jaxepi")
        table.to_csv(arguments.out / "grid.csv", index=False)
        draw(table, arguments.out / "grid.png")
        ratios = ", ".join(f"{row.ratio:.2f} {row.mode}" for row in table.tail(len(MODES)).itertuples())
        print(f"{states} states, {members} members, {inputs} inputs: {ratios}", flush=True)
        if time.monotonic() > deadline:
            break


if __name__ == "__main__":
    main()
