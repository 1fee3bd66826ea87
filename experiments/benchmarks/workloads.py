"""The members of W1, which the other workloads reuse, and their equations for peers that do not take a Model."""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

POPULATION = 1e6
MEMBERS = 8192
DAYS = np.arange(366.0)
Y0 = np.array([POPULATION - 10, 0, 10, 0])
FIXED = {"b": POPULATION / 25550, "d": 1 / 25550, "d1": 0.001}
VARIED = ("beta", "alpha", "p", "gamma", "epsilon", "k")


def draws(count: int = MEMBERS, seed: int = 0) -> dict[str, np.ndarray]:
    """The parameters of `seirs_nonmonotone` that differ between members, in the order of `VARIED`."""
    uniform = np.random.default_rng(seed).uniform
    p = uniform(1, 3, count)
    return {
        "beta": uniform(0.25, 0.9, count) / POPULATION,
        "alpha": 10 ** (-p * uniform(3.5, 5, count)),
        "p": p,
        "gamma": uniform(1 / 365, 1 / 90, count),
        "epsilon": uniform(1 / 7, 1 / 2, count),
        "k": uniform(0.1, 0.2, count),
    }


def derivatives(y: Any, varied: Any, b: Any = FIXED["b"], d: Any = FIXED["d"], d1: Any = FIXED["d1"]) -> list[Any]:
    """The equations of `seirs_nonmonotone` in plain arithmetic, for any kind of number."""
    S, E, I, R = y
    beta, alpha, p, gamma, epsilon, k = varied
    infection = beta * S * I / (1 + alpha * I**p)
    return [
        b - d * S - infection + gamma * R,
        infection - (d + epsilon) * E,
        epsilon * E - (d + k + d1) * I,
        k * I - (d + gamma) * R,
    ]


def reference(varied: dict[str, np.ndarray], rtol: float = 1e-12, max_step: float = np.inf) -> np.ndarray:
    """These members' trajectories by SciPy's DOP853."""

    def solve(member: np.ndarray) -> np.ndarray:
        solution = solve_ivp(
            lambda t, y: derivatives(y, member),
            DAYS[[0, -1]],
            Y0,
            "DOP853",
            DAYS,
            rtol=rtol,
            atol=rtol,
            max_step=max_step,
        )
        return solution.y.T

    return np.array([solve(member) for member in table(varied)])


def table(varied: dict[str, np.ndarray]) -> np.ndarray:
    """A row for each member."""
    return np.column_stack([varied[name] for name in VARIED])


def error(ys: Any, exact: np.ndarray) -> float:
    """Over the first members, which `exact` holds."""
    return float((np.abs(np.asarray(ys[: len(exact)]) - exact) / (np.abs(exact) + 1)).max())
