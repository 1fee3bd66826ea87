"""Random parameters for the three systems of Luan and Li (2020), and the bifurcations of the third."""

import functools
from typing import Any

import numpy as np

import jaxepi as je

from ._tools import Draw, Table

VERTICAL, POWER, QUADRATIC = je.models.sir_vertical, je.models.seir_power, je.models.seir_quadratic
_SCANNED = 8


def vertical_systems() -> Table:
    draw = Draw()
    p = draw.rates("beta", "gamma", "N").but(p=draw.uniform(0.1, 1))
    return p.but(delta=p.gamma * (p.p + draw.log_uniform(0.05, 2)))


def sigma(p: Table) -> Any:
    return p.beta * p.epsilon / ((p.epsilon + p.mu) * (p.gamma + p.mu))


def power_systems() -> Table:
    """With b = mu, sigma above 1, and p = 1 in every other system and below 1 in the rest."""
    draw = Draw()
    p = draw.rates("beta", "mu", "epsilon", "gamma")
    p = p.but(b=p.mu, p=np.where(np.arange(draw.count) % 2, draw.uniform(0.2, 0.9), 1), q=draw.uniform(0.3, 3))
    return p.but(beta=p.beta * draw.r0("above") / sigma(p))


def fold(p: Any) -> Any:
    """The `a` at which sigma_bar is 1."""
    return 4 * (p.alpha + p.beta) ** 2 / (p.alpha * p.beta**2)


def takens_beta(alpha: Any) -> Any:
    return alpha * (1 + 2 * alpha) / (1 - 2 * alpha)


def hopf(p: Table) -> tuple[float, float] | None:
    """`a` and the angular frequency at the Hopf point of one system, by the closed form."""
    if p.alpha >= 0.5 or p.beta <= takens_beta(p.alpha):
        return None
    m = p.alpha + p.beta
    x = np.roots([m + 1, m**2 + 1, -m * (m + 1 - 2 * p.alpha)]).max()
    return fold(p) / (4 * p.alpha / x * (1 - p.alpha / x)), np.sqrt((m + 1) * x - m)


def quadratic_systems(low: float, high: float, count: int = 64) -> Table:
    """With sigma_bar between `low` and `high`."""
    draw = Draw(count)
    p = Table(alpha=draw.log_uniform(0.04, 0.9), beta=draw.log_uniform())
    return p.but(a=fold(p) * draw.uniform(low, high))


@functools.cache
def diagrams() -> list[tuple[Table, je.bifurcation.Diagram]]:
    """Random systems, each with its bifurcation diagram for sigma_bar from 1/2 to 10."""
    scanned = quadratic_systems(1, 1, _SCANNED).each()
    return [(p, je.continuation(QUADRATIC, p, "a", (p.a / 2, 10 * p.a))) for p in scanned]


def points(diagram: Any, kind: str) -> list[Any]:
    return [point for point in diagram.points if point.kind == kind]


def clearest_hopf(*, subcritical: bool) -> tuple[je.bifurcation.Diagram, je.bifurcation.Point]:
    """Of the Hopf points of that kind in `diagrams`, the farthest from being degenerate."""
    found = [(d, point) for _, d in diagrams() for point in points(d, "hopf") if (point.l1 > 0) == subcritical]
    return max(found, key=lambda pair: abs(pair[1].l1) * pair[1].frequency ** 4)


@functools.cache
def cycle_beside_hopf(*, subcritical: bool) -> tuple[Table, je.bifurcation.LimitCycle]:
    _, point = clearest_hopf(subcritical=subcritical)
    p = Table(point.params | {"a": point.value * (1.005 if subcritical else 0.995)})
    return p, je.limit_cycle(QUADRATIC, p, point)


@functools.cache
def curves(alpha: float) -> je.bifurcation.CurveDiagram:
    return je.bifurcation.curves(QUADRATIC, {"alpha": alpha}, {"a": (20, 250), "beta": (0.08, 2)})
