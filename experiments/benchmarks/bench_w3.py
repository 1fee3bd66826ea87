"""W3: R0, the endemic state and its eigenvalues for a million of W1's draws."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import fsolve

import jaxepi as je

from .measure import Row, peak_gigabytes, timed
from .workloads import FIXED, POPULATION, derivatives, draws

MEMBERS, SAMPLE = 1_000_000, 2_000
GUESS = POPULATION * np.array([0.5, 0.005, 0.005, 0.2])


def with_jaxepi(varied: dict[str, np.ndarray], *, eigenvalues: bool = True) -> tuple[Any, ...]:
    model, params = je.models.seirs_nonmonotone, FIXED | varied
    endemic = je.endemic_equilibrium(model, params)
    return je.r0(model, params), endemic.state, endemic.eigenvalues if eigenvalues else None


def with_scipy(rows: list[list[float]]) -> np.ndarray:
    """The baseline is given what a user would derive by hand: R0 in closed form, and the Jacobian."""
    b, d, d1 = FIXED["b"], FIXED["d"], FIXED["d1"]

    def field(y: np.ndarray, row: list[float]) -> list[float]:
        S, E, I, R = y.tolist()
        return derivatives((S, E, abs(I), R), row)

    def jacobian(y: np.ndarray, row: list[float]) -> list[list[float]]:
        beta, alpha, p, gamma, epsilon, k = row
        S, _, I, _ = y.tolist()
        damping = 1 + alpha * abs(I) ** p
        g, w = beta * I / damping, beta * S * (damping - p * (damping - 1)) / damping**2
        return [[-d - g, 0, -w, gamma], [g, -d - epsilon, w, 0], [0, epsilon, -d - k - d1, 0], [0, 0, k, -d - gamma]]

    results = []
    for row in rows:
        beta, _, _, _, epsilon, k = row
        state = fsolve(field, GUESS, args=(row,), fprime=jacobian, full_output=True)[0]
        r0 = beta * b * epsilon / (d * (d + epsilon) * (d + k + d1))
        results.append((r0, state[2], np.linalg.eigvals(jacobian(state, row)).real.max()))
    return np.array(results)


def exact_infectious(varied: dict[str, np.ndarray]) -> np.ndarray:
    """By bisection of the scalar equation of Wang, Hong and Yan (2013)."""
    (beta, alpha, p, gamma, epsilon, k), d, d1 = varied.values(), FIXED["d"], FIXED["d1"]
    share = 1 + (d + k + d1) / epsilon + k / (d + gamma) + d1 / d
    threshold = (d + epsilon) * (d + k + d1) / (beta * epsilon)
    low, high = np.zeros_like(p), POPULATION / share
    for _ in range(70):
        middle = (low + high) / 2
        is_above = threshold * (1 + alpha * middle**p) + share * middle > POPULATION
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return low


def run() -> Iterator[Row]:
    varied = draws(MEMBERS)
    sample = {name: values[:SAMPLE] for name, values in varied.items()}
    exact = exact_infectious(sample)

    ours = timed(lambda: with_jaxepi(varied), repeats=2)
    error = abs(np.asarray(ours.result[1])[:SAMPLE, 2] / exact - 1).max()
    yield Row("W3", "jaxepi", ours.best / MEMBERS, "member", ours.first, error, peak_gigabytes())
    lean = timed(lambda: with_jaxepi(varied, eigenvalues=False), repeats=0)
    yield Row("W3", "jaxepi, without the eigenvalues", lean.best / MEMBERS, "member")

    rows = np.stack(list(sample.values()), axis=1).tolist()
    theirs = timed(lambda: with_scipy(rows), repeats=2)
    errors = abs(theirs.result[:, 1] / exact - 1)
    note = f"one core; missed the endemic state in {np.mean(errors > 1e-3):.0%}, which the error leaves out"
    error = errors[errors <= 1e-3].max()
    yield Row("W3", "SciPy fsolve and eigvals in a loop", theirs.best / SAMPLE, "member", error=error, note=note)
