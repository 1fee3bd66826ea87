"""Whether solutions reach an equilibrium, for many systems at once, however deep their troughs."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxepi as je

from ._tools import Table, flat, jacobian

TOLERANCE = 1e-3
_SOLVER_TOLERANCE = 2e-5
_STAGES = 10
_LOG_FLOOR = -100.0
# Batches of at least this size all run the same compiled solver.
_LEAST_BATCH = 512


class Convergence(NamedTuple):
    """`arrived` is true for each system whose solution came within TOLERANCE of a target that is not unstable."""

    arrived: np.ndarray

    @property
    def everywhere(self) -> bool:
        return bool(self.arrived.all())

    def __str__(self) -> str:
        return f"{self.arrived.sum():,} of {self.arrived.size:,} random systems converge"


def converge(model: je.Model, p: Table, start: Table, target: Table) -> Convergence:
    """Solve each system in ever longer stages, until every state is within TOLERANCE of `target`.

    The distance is relative to the state's value in `target`, or to the largest of them if its own is 0.
    """
    goal, infected = flat(model, target), np.isin(model.states, model.infected)
    scale = np.where(goal > 0, goal, goal.max(axis=1, keepdims=True))
    modes = np.linalg.eigvals(jacobian(model, p, target))
    fastest = np.abs(modes).max(axis=1, keepdims=True)
    is_moving = np.abs(modes.real) > 1e-11 * fastest
    attracts = ~(is_moving & (modes.real > 0)).any(axis=1)
    span = 12 / np.where(is_moving, np.abs(modes.real), np.inf).min(axis=1)
    x = flat(model, start) / scale
    x[:, infected] = np.log(x[:, infected])

    # Neighbours in a batch wait for each other, so put together those that will oscillate for equally long.
    waiting = np.lexsort((fastest[:, 0] * span, np.round(np.log1p(np.abs(modes.imag).max(axis=1) * span))))
    waiting, arrived = waiting[attracts[waiting]], np.zeros(len(goal), bool)
    for stage in range(_STAGES):
        if not len(waiting):
            break
        params = p.of(model) | {"scale": scale, "span": span * 4**stage}
        x[waiting] = _advance(in_logs(model), {name: value[waiting] for name, value in params.items()}, x[waiting])
        ratios = np.where(infected, np.exp(np.minimum(x[waiting], 50)), x[waiting])
        arrived[waiting] = np.abs(ratios - (goal / scale)[waiting]).max(axis=1) < TOLERANCE
        waiting = waiting[~arrived[waiting] & np.isfinite(x[waiting]).all(axis=1)]
    return Convergence(arrived)


def _advance(model: je.Model, params: dict[str, Any], x: np.ndarray) -> np.ndarray:
    rows = np.minimum(np.arange(max(len(x), _LEAST_BATCH)), len(x) - 1)
    params = {name: value[rows] for name, value in params.items()}
    solution = je.simulate(model, params, x[rows], [1.0], t0=0, rtol=_SOLVER_TOLERANCE, atol=_SOLVER_TOLERANCE)
    return np.asarray(solution.ys)[: len(x), 0]


@functools.cache
def in_logs(model: je.Model) -> je.Model:
    """The model in states divided by `scale`, with logarithms of the infected ones, and time in units of `span`."""
    infected = np.isin(model.states, model.infected)

    def field(t: Any, x: Any, p: Any) -> Any:
        # Below the floor the infected states' equations are linear, so raising them all alike changes no growth rate.
        logs = [value for value, is_log in zip(x, infected, strict=True) if is_log]
        lift = jnp.maximum(_LOG_FLOOR - functools.reduce(jnp.maximum, logs), 0)
        ratios = [jnp.exp(value + lift) if is_log else value for value, is_log in zip(x, infected, strict=True)]
        y = [ratio * p.scale[i] for i, ratio in enumerate(ratios)]
        rates = model.vector_field(t, jnp.stack(y), p._asdict())
        return [p.span * rates[i] / (y[i] if is_log else p.scale[i]) for i, is_log in enumerate(infected)]

    extra = {"scale": je.Var(shape=(len(model.states),)), "span": je.Var()}
    states = dict.fromkeys(model.states, je.Var(bounds=(None, None)))
    return je.Model(field, states, dict.fromkeys(model.params, je.Var()) | extra)
