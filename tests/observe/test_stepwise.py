"""The likelihood of a trajectory that jaxepi did not solve: all at once, and one output at a time."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.observe import Observations, StepwiseLikelihood
from tests.observe.outbreak import DAYS, PARAMS, SIR, Y0, infected, solved

DATES = pd.date_range("2024-01-01", periods=70)
COUNTS = pd.Series(infected(DAYS - 1, DAYS).round(), DATES)


def from_scipy(model):
    susceptible, infectious, infections, recoveries = solved(model.ts)
    columns = {"S": susceptible, "I": infectious, "R": recoveries}
    columns |= {"infection": np.diff(infections, prepend=0), "recovery": np.diff(recoveries, prepend=0)}
    return np.stack([columns[name] for name in model.saved], -1)


def test_row_by_row_on_scipys_trajectory_gives_the_total_of_loglik():
    weekday = [1.3, 1.2, 1.2, 1.1, 1.1, 0.7, 0.4]
    gappy = COUNTS.mask(DAYS % 9 == 0)
    rising = je.interpolated([0, 70], [0.5, 1])
    at_noon = DATES[5::11] + pd.Timedelta(hours=12)
    observed = [
        je.Observed(gappy, "infection", je.NegBinomial("phi"), delay=stats.gamma(2, scale=0.7), weekday=weekday),
        je.Observed(COUNTS.resample("W").sum(), "recovery", je.NegBinomial(np.arange(1, 11)), rising, delay=[0.5, 0.5]),
        je.Observed((at_noon, np.full(6, 0.1)), lambda y, p: y.R / p.N, je.Normal(0.2), delay=[0.3, 0, 0.7]),
        je.Observed(COUNTS.resample("ME").sum()[:2], "infection", je.NegBinomial(3), lambda t, y, p: y.S / p.N),
        je.Observed(COUNTS[6::7], ["infection", "recovery"], je.NegBinomial(3), weekday=weekday, completeness=[0.8]),
        je.Observed(COUNTS[::4], "I", je.LogNormal(1.5)),
    ]
    params = PARAMS | {"phi": np.array([5.0, 50.0])}
    observations = Observations(SIR, observed, params, Y0, t0="2023-12-31")
    likelihood = StepwiseLikelihood.of(observations)
    members = observations.model.bind(observations.params, Y0)
    ys = np.repeat(from_scipy(observations.model)[:, None], 2, axis=1)

    def step(history, output):
        return likelihood.step(history, *output, members, np.zeros(2, int))

    _, terms = jax.lax.scan(step, likelihood.start(ys[0]), (np.arange(len(ys)), ys))
    np.testing.assert_allclose(terms.sum(0), je.loglik(SIR, params, Y0, observed, t0="2023-12-31"), rtol=1e-7)
    assert likelihood.memory < len(ys) / 2


def test_what_needs_all_rows_at_once_is_refused():
    with pytest.raises(ValueError, match="Give Normal its sigma"):
        StepwiseLikelihood.of(Observations(SIR, je.Observed(COUNTS, "I", je.Normal()), PARAMS, Y0))
