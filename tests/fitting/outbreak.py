"""One small SIR outbreak that most tests share, so that they share compilations too. Its means come from SciPy."""

import numpy as np
from scipy.integrate import solve_ivp

import jaxepi as je

SIR = je.models.sir
DAYS = np.arange(1.0, 41)
FIXED = {"gamma": 0.2, "N": 10_000}
FREE = {"beta": (0.01, 10), "I0": (0.1, 1e3), "rho": (0.01, 1)}
TRUTH = {"beta": 0.5, "I0": 10.0, "rho": 0.4}


def start(p):
    return {"S": p.N - p.I0, "I": p.I0}


def solved(ts, beta=0.5, I0=10.0, gamma=0.2, N=10_000, t0=0.0):
    """S, I and the total infected so far. `beta` may be a function of t."""

    def field(t, y):
        infection = (beta(t) if callable(beta) else beta) * y[0] * y[1] / N
        return -infection, infection - gamma * y[1], infection

    return solve_ivp(field, (t0, ts[-1]), [N - I0, I0, 0], "DOP853", ts, rtol=1e-12, atol=1e-14).y


def means(ts=DAYS, rho=0.4, **params):
    return rho * np.diff(solved(ts, **params)[2], prepend=0)


def counts(seed=0, shape=(), **params):
    return np.random.default_rng(seed).poisson(means(**params), (*shape, len(DAYS))).astype(float)


def cases(data):
    return je.Observed((DAYS, data) if isinstance(data, np.ndarray) else data, "infection", je.Poisson(), "rho")


def fitted(data, params=FIXED, free=FREE, **options):
    return je.fit(SIR, params, start, cases(data), free, **options)
