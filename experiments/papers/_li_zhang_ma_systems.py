"""The systems and Lyapunov functions of Li, Zhang and Ma (2004), for four contact laws at once."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxepi as je

from ._tools import MANY, Draw, Table, vol

BILINEAR, STANDARD, SATURATING, HEESTERBEEK_METZ = range(4)


def _by_law(p: Any, bilinear: Any, standard: Any, saturating: Any, heesterbeek_metz: Any) -> Any:
    rest = jnp.where(p.law == SATURATING, saturating, heesterbeek_metz)
    return p.beta * jnp.where(p.law == BILINEAR, bilinear, jnp.where(p.law == STANDARD, standard, rest))


def B(N: Any, p: Any) -> Any:
    return _by_law(p, 1.0, 1 / N, 1 / (1 + p.h * N), 1 / (1 + p.h * N + jnp.sqrt(1 + 2 * p.h * N)))


def B_slope(N: Any, p: Any) -> Any:
    root = jnp.sqrt(1 + 2 * p.h * N)
    return _by_law(p, 0.0, -1 / N**2, -p.h / (1 + p.h * N) ** 2, -4 * p.h / (root * (1 + root) ** 3))


def integral(start: Any, end: Any, zero: Any, p: Any) -> Any:
    """The integral of `B(x) (x - zero)` from `start` to `end`."""

    def primitive(x: Any) -> Any:
        root, log = jnp.sqrt(1 + 2 * p.h * x), jnp.log1p(p.h * x)
        of_B = _by_law(p, x, jnp.log(x), log / p.h, 2 * (jnp.log1p(root) + 1 / (1 + root)) / p.h)
        of_xB = _by_law(p, x**2 / 2, x, (x - log / p.h) / p.h, (root**2 / 2 - 2 * root + 2 * jnp.log1p(root)) / p.h**2)
        return of_xB - zero * of_B

    return primitive(end) - primitive(start)


def phi(N: Any, N_star: Any, S_star: Any, p: Any) -> Any:
    """The paper's h."""
    return B(N, p) * (N - N_star) - S_star * (B(N_star, p) - B(N, p))


def phi_integral(N: Any, N_star: Any, S_star: Any, p: Any) -> Any:
    return integral(N_star, N, N_star - S_star, p) - S_star * B(N_star, p) * (N - N_star)


def K(p: Any) -> Any:
    return p.d + p.gamma + p.alpha


def X_limit(p: Any) -> Any:
    return p.A / p.d * (p.c + p.gamma / p.alpha)


def _with_total(t: Any, y: Any, p: Any) -> tuple[Any, ...]:
    infected = p.b * p.A + y.I * (B(y.N, p) * (y.N - y.I - y.R) - K(p))
    return infected, p.c * p.A + p.gamma * y.I - (p.d + p.epsilon) * y.R, p.A - p.d * y.N - p.alpha * y.I


def _planar(t: Any, y: Any, p: Any) -> tuple[Any, ...]:
    S = (1 + p.gamma / p.alpha) * y.N - y.I - X_limit(p)
    return p.b * p.A + y.I * (B(y.N, p) * S - K(p)), p.A - p.d * y.N - p.alpha * y.I


FULL = je.models.sirs_immigration_with(B, ["beta", "h", "law"])
WITH_TOTAL = je.Model(_with_total, list("IRN"), FULL.params, name="system 3")
PLANAR = je.Model(_planar, list("IN"), FULL.params, name="systems 14 and 21")


def disease_free(p: Table) -> Table:
    R = p.c * p.A / (p.d + p.epsilon)
    return Table(S=p.A / p.d - R, R=R, N=p.A / p.d).but(I=0)


def r0_formula(p: Table) -> Any:
    return np.asarray(B(p.A / p.d, p)) * p.A / p.d * (p.epsilon + (1 - p.c) * p.d) / (p.d + p.epsilon) / K(p)


def systems(side: str = "above", *, deadly: bool | None = None, count: int = MANY, **fixed: float) -> Table:
    """The laws take turns. `deadly` puts alpha above `d + 2 epsilon`, or else up to it. R0 is that for b = 0."""
    draw = Draw(count)
    p = draw.rates("A", "d", "alpha", "gamma", "epsilon", "beta")
    p = p.but(b=0, c=draw.uniform(0, 0.6), h=draw.log_uniform() * p.d / p.A, law=np.arange(count) // 2 % 4).but(**fixed)
    if deadly is not None:
        factor = draw.log_uniform(1, 100) if deadly else np.minimum(draw.log_uniform(0.1, 3), 1)
        p = p.but(alpha=(p.d + 2 * p.epsilon) * factor)
    return p.but(beta=p.beta * draw.r0(side) / r0_formula(p))


def V(y: Any, p: Any) -> Any:
    """The paper's function for the endemic state."""
    N = y.S + y.I + y.R
    recovered = p.alpha * B(N, p) * (y.R - p.R_star) ** 2 / (2 * p.gamma)
    return p.alpha * vol(y.I, p.I_star) + recovered + phi_integral(N, _N_star(p), p.S_star, p)


def M(y: Any, p: Any) -> Any:
    """A lagged copy of the total: `M' = (d + epsilon) (N - M)`."""
    return _N_star(p) + (y.R - p.R_star + p.gamma * (y.S + y.I + y.R - _N_star(p)) / p.alpha) / q(p)


def q(p: Any) -> Any:
    return p.gamma * p.epsilon / (p.alpha * (p.d + p.epsilon))


def W(y: Any, p: Any) -> Any:
    """A function that needs no bound on alpha, where M > 0."""
    N, N_star = y.S + y.I + y.R, _N_star(p)
    total = phi_integral(N, N_star, p.S_star, p) + q(p) * p.d / p.epsilon * integral(N_star, N, N_star, p)
    return p.alpha * vol(y.I, p.I_star) + total - q(p) * integral(N, M(y, p), M(y, p), p)


def _N_star(p: Any) -> Any:
    return p.S_star + p.I_star + p.R_star
