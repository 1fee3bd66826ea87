"""The scaled, equivalent and limit systems of Wang, Hong and Yan (2013), and random parameters for them."""

from typing import Any

import numpy as np
from scipy.optimize import elementwise

import jaxepi as je

from ._tools import MANY, Draw, Table, endemic

FULL = je.models.seirs_nonmonotone
_SCALED_PARAMS = ["A", "rho", "eta", "e0", "k1", "d2", "p"]


def sums(q: Any) -> tuple[Any, Any, Any]:
    """`m`, `n` (the paper's delta) and `theta`."""
    return 1 + q.e0, 1 + q.k1 + q.d2, 1 + q.eta


def incidence_terms(S: Any, I: Any, q: Any) -> tuple[Any, Any, Any]:
    """The force of infection `g`, the elasticity `u` of its inhibition, and `w = S dg/dI`."""
    inhibition = 1 + q.rho * I**q.p
    u = q.p * q.rho * I**q.p / inhibition
    return I / inhibition, u, S * (1 - u) / inhibition


def _scaled(t: Any, y: Any, q: Any) -> tuple[Any, ...]:
    (m, n, theta), infection = sums(q), y.S * incidence_terms(y.S, y.I, q)[0]
    return q.A - y.S - infection + q.eta * y.R, infection - m * y.E, q.e0 * y.E - n * y.I, q.k1 * y.I - theta * y.R


def _with_total(t: Any, y: Any, q: Any) -> tuple[Any, ...]:
    (m, n, theta), S = sums(q), y.N - y.E - y.I - y.R
    infection = S * incidence_terms(S, y.I, q)[0]
    return infection - m * y.E, q.e0 * y.E - n * y.I, q.k1 * y.I - theta * y.R, q.A - y.N - q.d2 * y.I


def _limit(t: Any, y: Any, q: Any) -> tuple[Any, ...]:
    (m, n, theta), infection = sums(q), y.S * incidence_terms(y.S, y.I, q)[0]
    return theta * (q.A - y.S) - q.eta * (y.E + y.I) - infection, infection - m * y.E, q.e0 * y.E - n * y.I


SCALED = je.Model(_scaled, list("SEIR"), _SCALED_PARAMS, name="system 2.1")
WITH_TOTAL = je.Model(_with_total, list("EIRN"), _SCALED_PARAMS, name="system 2.2")
LIMIT = je.Model(_limit, list("SEI"), _SCALED_PARAMS, name="system 3.3")


def scaled(p: Table) -> Table:
    rates = {"eta": p.gamma / p.d, "e0": p.epsilon / p.d, "k1": p.k / p.d, "d2": p.d1 / p.d}
    return Table(A=p.beta * p.b / p.d**2, rho=p.alpha * (p.d / p.beta) ** p.p, p=p.p, **rates)


def scaled_states(y: Table, p: Table) -> Table:
    """In the scaled units, with the total N beside them."""
    return Table({name: value * p.beta / p.d for name, value in (y | {"N": sum(y.values())}).items()})


def scaled_endemic(p: Table) -> Table:
    return scaled_states(endemic(FULL, p), p)


def r0_formula(p: Table) -> Any:
    return p.beta * p.b * p.epsilon / (p.d * (p.d + p.epsilon) * (p.d + p.k + p.d1))


def endemic_by_bracketing(p: Table) -> Table:
    """From equation 2.5, whose one root is bracketed: a general search can miss it when p is near 100."""
    total, E_per_I, R_per_I = p.b / p.d, (p.d + p.k + p.d1) / p.epsilon, p.k / (p.d + p.gamma)
    cost = 1 + E_per_I + R_per_I + p.d1 / p.d

    def shortfall(I: Any, r0: Any, alpha: Any, power: Any, share: Any) -> Any:
        return (1 + alpha * I**power) / r0 + share * I - 1

    I = elementwise.find_root(shortfall, (0, total / cost), args=(r0_formula(p), p.alpha, p.p, cost / total)).x
    return Table(S=total - cost * I, E=E_per_I * I, I=I, R=R_per_I * I)


def systems(side: str = "above", **fixed: float) -> Table:
    draw = Draw()
    p = draw.rates("b", "d", "beta", "gamma", "epsilon", "k", "d1").but(p=draw.uniform(2, 8)).but(**fixed)
    p = p.but(b=p.b * draw.r0(side) / r0_formula(p))
    return _inhibited(p, draw.log_uniform(0.003, 0.3))


def wide_systems(count: int) -> Table:
    """R0 - 1 in 0.01..1000, p in 1..100 and rates in 0.01..1000 times d. A quarter have no deaths from disease."""
    draw = Draw(count, seed=2)
    p = Table({name: draw.log_uniform(0.01, 1000) for name in ("gamma", "epsilon", "k", "d1")})
    p = p.but(b=1, d=1, beta=1, p=draw.log_uniform(1, 100), d1=p.d1 * (np.arange(count) % 4 > 0))
    p = p.but(beta=(1 + draw.log_uniform(0.01, 1000)) / r0_formula(p))
    # Inhibition sets in around the largest prevalence that can be sustained, as far as alpha stays below 1e100.
    largest = 1 / (1 + (1 + p.k + p.d1) / p.epsilon + p.k / (1 + p.gamma) + p.d1)
    return _inhibited(p, np.maximum(draw.log_uniform(0.01, 3) * largest, 10 ** (-100 / p.p)))


def gentle_systems() -> Table:
    """With lasting immunity and `(p - 2) alpha (b/d)^p <= 2`, which is an equality in every other system."""
    p = systems(gamma=0)
    return p.but(alpha=np.where(np.arange(MANY) % 2, 0.3, 1) * 2 / ((p.p - 2) * (p.b / p.d) ** p.p))


def _inhibited(p: Table, prevalence: np.ndarray) -> Table:
    """With transmission halved when this share of the disease-free population is infectious."""
    return p.but(alpha=(prevalence * p.b / p.d) ** -p.p)
