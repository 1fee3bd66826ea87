"""The cheapest fortnightly restrictions that keep prevalence near a capacity until a vaccine comes, by Optax."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxepi as je

from ._script import parser_for, save

BETA, RATES, Y0 = 0.5, {"sigma": 0.25, "gamma": 0.2, "N": 1.0}, {"S": 0.999, "I": 0.001}
EDGES = 14 * np.arange(17)
DAYS = np.arange(EDGES[-1] + 1)
CAPACITY, PENALTY, DEEPEST_CUT = 0.02, 10.0, 0.8
STEPS = 1000
_STATIONARY = 1e-4


class Schedule(NamedTuple):
    """`cuts` is the fraction by which transmission is lowered in each fortnight."""

    cuts: np.ndarray
    cost: float
    converged: bool


def prevalence(cuts: Any) -> jax.Array:
    beta = je.piecewise(EDGES[1:-1], BETA * (1 - cuts))
    return je.simulate(je.models.seir, RATES | {"beta": beta}, Y0, DAYS, save="I")["I"]


def cost(cuts: Any) -> jax.Array:
    """Deep cuts cost more than in proportion. The capacity is a penalty, so it is exceeded a little."""
    excess = jnp.maximum(jnp.log(prevalence(cuts) / CAPACITY), 0)
    return (cuts**2).mean(-1) + PENALTY * (excess**2).mean(-1)


def best_constant() -> Schedule:
    """The best of a batch of schedules that never change."""
    candidates = np.linspace(0, DEEPEST_CUT, 161)[:, None] * np.ones(len(EDGES) - 1)
    costs = np.asarray(cost(candidates))
    return Schedule(candidates[costs.argmin()], float(costs.min()), bool(np.isfinite(costs).all()))


def optimise(start: np.ndarray) -> Schedule:
    """Adam, projected onto the cuts that are allowed. It finds a local optimum."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, STEPS), b1=0.95, b2=0.99)

    @jax.jit
    def step(cuts: Any, state: Any) -> tuple[Any, ...]:
        value, gradient = jax.value_and_grad(cost)(cuts)
        updates, state = optimizer.update(gradient, state)
        return optax.projections.projection_box(cuts + updates, 0, DEEPEST_CUT), state, value, gradient

    following = jnp.asarray(start)
    state = optimizer.init(following)
    for _ in range(STEPS):
        cuts = following
        following, state, value, gradient = step(cuts, state)
    downhill = np.clip(cuts - gradient, 0, DEEPEST_CUT) - cuts
    return Schedule(np.asarray(cuts), float(value), bool(np.abs(downhill).max() < _STATIONARY))


def draw(schedules: dict[str, np.ndarray], curves: np.ndarray) -> Figure:
    figure, (top, bottom) = plt.subplots(2, figsize=(7, 6), layout="constrained", sharex=True)
    for (name, cuts), curve in zip(schedules.items(), curves, strict=True):
        top.stairs(cuts, EDGES, baseline=None, linewidth=1.5)
        bottom.plot(DAYS, curve, label=name)
    bottom.axhline(CAPACITY, color="black", linestyle=":", label="capacity")
    top.set(ylabel="cut in transmission")
    bottom.set(xlabel="day", ylabel="infectious fraction", ylim=(0, 3 * CAPACITY))
    bottom.legend()
    return figure


def report(constant: Schedule, best: Schedule, out: Path) -> None:
    schedules = {"none": np.zeros_like(best.cuts), "constant": constant.cuts, "optimised": best.cuts}
    curves = np.asarray(prevalence(np.stack(list(schedules.values()))))
    print(f"{'schedule':<12}{'mean squared cut':>18}{'peak / capacity':>18}")
    for (name, cuts), curve in zip(schedules.items(), curves, strict=True):
        print(f"{name:<12}{np.mean(cuts**2):>18.4f}{curve.max() / CAPACITY:>18.3f}")
    print("\nCuts by fortnight: " + " ".join(f"{cut:.0%}" for cut in best.cuts))
    print(f"With the penalty they cost {best.cost:.5f}, against {constant.cost:.5f} for the best constant cut.")
    print("Adam converged." if best.converged else "Adam did not converge: raise STEPS.")
    save(draw(schedules, curves), out / "schedule.png")


if __name__ == "__main__":
    out = parser_for("schedule", __doc__).parse_args().out
    constant = best_constant()
    report(constant, optimise(constant.cuts), out)
