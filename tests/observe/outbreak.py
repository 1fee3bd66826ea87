"""One SIR outbreak from SciPy, and the means that an observation model gives for it."""

import functools

import numpy as np
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.fitting import problem
from jaxepi.observe import Normal, Observations, Observed
from jaxepi.solve import Method

SIR = je.models.sir
PARAMS = {"beta": 0.4, "gamma": 0.2, "N": 1e6}
Y0 = {"S": 1e6 - 10, "I": 10.0}
DAYS = np.arange(1.0, 71)


@functools.cache
def _solution(beta, gamma):
    def field(t, y):
        infection = beta * y[0] * y[1] / 1e6
        return -infection, infection - gamma * y[1], infection, gamma * y[1]

    return solve_ivp(field, (0, 400), [1e6 - 10, 10, 0, 0], "DOP853", rtol=1e-12, atol=1e-14, dense_output=True).sol


def solved(ts, beta=0.4, gamma=0.2):
    """S, I, all infected and all recovered so far, which before time 0 are as at 0."""
    return _solution(beta, gamma)(np.maximum(np.ravel(ts), 0)).reshape(4, *np.shape(ts))


def infected(starts, ends, **rates):
    return solved(ends, **rates)[2] - solved(starts, **rates)[2]


def means(data=(DAYS, np.zeros(70)), of="infection", params=PARAMS, t0=None, at=None, over=None, **options):  # noqa: B008
    """What is expected of each row, or at the times `at`, each counted `over` so long."""
    observed = data if isinstance(data, Observed) else Observed(data, of, Normal(1), **options)
    observations = Observations(SIR, observed, params, Y0, t0)
    model = observations.model if at is None else observations.at(at, over).model
    members = model.bind(observations.params, Y0)
    ys, _ = problem.solved(model, members, Method.of(1e-10))
    return np.asarray(model.expected(ys, members).means[0][0])
