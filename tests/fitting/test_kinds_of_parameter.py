"""Fits of other things than constant scalar rates. Each compiles a problem of its own."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from tests.fitting.outbreak import DAYS, FIXED, SIR, means, solved

Y0 = {"S": 9990, "I": 10}
LOCKDOWN = FIXED | {"beta": je.piecewise(["T"], ["b0", "b1"])}
LOCKDOWN_BOUNDS = {"T": (0, 40), "b0": (0.01, 5), "b1": (0.01, 5)}


def lockdown_means(T=15.4, b0=0.5, b1=0.15):
    return means(rho=1, beta=lambda t: b0 if t < T else b1)


def lockdown_fit(data):
    return je.fit(SIR, LOCKDOWN, Y0, je.Observed((DAYS, data), "infection", je.Poisson()), LOCKDOWN_BOUNDS)


def test_the_time_and_values_of_a_lockdown():
    data = np.random.default_rng(0).poisson(lockdown_means())
    fit = lockdown_fit(data)
    assert fit.converged
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(data, lockdown_means(**fit.estimates)).sum(), abs=1e-4)
    for name, truth in {"T": 15.4, "b0": 0.5, "b1": 0.15}.items():
        low, high = fit.profile(name, 0.999).interval
        assert 0.9 * truth < low < truth < high < 1.1 * truth
    assert fit.model_params["beta"](20) == fit.params["b1"]


@pytest.mark.slow
def test_an_optimum_on_the_kink_at_an_observation():
    data = lockdown_means(T=15).round()
    data[14:16] += [20, -15]
    fit = lockdown_fit(data)
    assert fit.converged
    assert fit.params["T"] == pytest.approx(15, abs=1e-3)
    low, high = fit.profile("T").interval
    assert 14.8 < low < 15 < high < 15.2
    assert fit.profile("b1").interval == pytest.approx(fit.bootstrap().interval("b1"), rel=0.02)


@pytest.mark.slow
def test_a_start_date():
    series = pd.Series(solved(DAYS, t0=-6.5)[1], pd.date_range("2020-03-01", periods=40))
    free = {"beta": (0.01, 10), "start": (-30, 10)}
    fit = je.fit(SIR, FIXED, Y0, je.Observed(series, "I", je.Normal(1)), free, t0="start")
    assert fit.converged
    assert fit.estimates == pytest.approx({"beta": 0.5, "start": -6.5}, rel=1e-5)
    assert "Well determined: beta and start." in fit.summary()


@pytest.mark.slow
def test_an_array_of_parameters_from_a_series_for_each_group():
    def flows(t, y, p):
        force = p.q * (p.contacts @ y.I) / 1e4
        return {"infection": je.Flow("S", "I", force * y.S), "recovery": je.Flow("I", None, 0.2 * y.I)}

    pair = je.Var(shape=(2,))
    model = je.Model.from_flows(flows, {"S": pair, "I": pair}, {"q": pair, "contacts": je.Var(shape=(2, 2))})
    fixed, y0 = {"contacts": [[3, 1], [1, 2]]}, {"S": 1e4, "I": [5, 0]}
    exact = je.simulate(model, fixed | {"q": [0.1, 0.2]}, y0, DAYS, t0=0, save="infection")["infection"]
    data = np.random.default_rng(0).poisson(exact)
    observed = [je.Observed((DAYS, data[:, i]), f"infection[{i}]", je.Poisson()) for i in range(2)]
    fit = je.fit(model, fixed, y0, observed, {"q": (0.001, [1, 2])})
    assert (abs(fit.params["q"] - [0.1, 0.2]) < 3 * fit.stderr["q"]).all()
    assert fit.profile("q[1]").interval == pytest.approx(fit.wald("q[1]").interval, rel=1e-3)
    np.testing.assert_allclose(fit.predict(), exact.T, rtol=0.05)
    assert len(fit.plot().axes) == 2
    with pytest.raises(ValueError, match="name one element"):
        fit.profile("q")


@pytest.mark.slow
def test_a_function_of_the_state_a_free_sigma_and_a_rate_that_varies():
    S, _, _ = solved(DAYS, beta=lambda t: 0.5 + 0.1 * np.sin(t / 3))
    data = 0.8 * (1 - S / 1e4) + np.random.default_rng(0).normal(0, 0.01, 40)
    params = {"N": 1e4, "beta": lambda t: 0.5 + 0.1 * jnp.sin(t / 3)}
    observed = je.Observed((DAYS, data), lambda y, p: p.found * (1 - y.S / p.N), je.Normal("sigma"))
    fit = je.fit(SIR, params, Y0, observed, {"gamma": (0.01, 2), "found": (0, 1), "sigma": (1e-4, 1)})
    assert fit.converged
    assert fit.estimates == pytest.approx({"gamma": 0.2, "found": 0.8, "sigma": np.std(data - fit.predict())}, rel=0.02)
    np.testing.assert_allclose(fit.predict([10, 40]), fit.predict()[[9, 39]], rtol=1e-5)


@pytest.mark.slow
def test_a_stiff_model():
    observed = je.Observed((DAYS, means(rho=1)), "onset", je.Normal(1))
    fit = je.fit(je.models.seir, FIXED | {"sigma": 1e6}, Y0, observed, {"beta": (0.01, 10)})
    assert fit.converged
    assert fit.params["beta"] == pytest.approx(0.5, rel=1e-5)


@pytest.mark.slow
def test_a_profile_that_runs_into_stiffness_stays_open():
    observed = je.Observed((DAYS, means(rho=1)), "onset", je.Normal(1))
    fit = je.fit(je.models.seir, FIXED, Y0, observed, {"beta": (0.01, 10), "sigma": (0.1, 1e7)})
    low, high = fit.profile("sigma").interval
    assert 10 < low < 1e4
    assert high == np.inf


@pytest.mark.slow
def test_least_squares_bands_allow_for_an_uncertain_sigma():
    level = je.Model(lambda t, y, p: (0 * y.x,), {"x": je.Var(bounds=(None, None))}, [])
    data = np.array([4.1, 5.3, 4.6, 5.9, 5.0, 4.4])
    fit = je.fit(level, {}, lambda p: [p.x0], je.Observed((range(6), data), "x", je.Normal()), {"x0": (-10, 10)})
    prediction, half = fit.predict(draws=4000), stats.t.ppf(0.975, 5) * data.std(ddof=1)
    assert np.ptp(prediction.mean_band) / 2 == pytest.approx(half / np.sqrt(6), rel=0.08)
    assert np.ptp(prediction.observation_band, axis=0).mean() / 2 == pytest.approx(half * np.sqrt(7 / 6), rel=0.05)


@pytest.mark.slow
def test_the_time_of_an_event_beside_a_fixed_pytree():
    def flows(t, y, p):
        return {"loss": je.Flow("x", None, p.rates["slow"] * p.k * y.x)}

    halving = je.Event(at=["day"], do=lambda t, y, p: {"x": y.x / 2})
    model = je.Model.from_flows(flows, ["x"], ["rates", "k", "day"], events={"halving": halving})
    left = 1000 * np.exp(-0.05 * np.arange(41))
    lost = -np.diff(left) * np.where(DAYS > 18, 0.5, 1)
    lost[17] = left[17] - (1000 * np.exp(-0.05 * 17.3) + left[18]) / 2
    observed = je.Observed((DAYS, lost), "loss", je.Normal(0.1))
    fit = je.fit(model, {"rates": {"slow": 0.1}}, [1000], observed, {"k": (0.01, 10), "day": (1, 40)})
    assert fit.estimates == pytest.approx({"k": 0.5, "day": 17.3}, rel=1e-4)
    assert fit.predict([41]).mean == pytest.approx(lost[-1] * np.exp(-0.05), rel=1e-4)
    assert fit.wald(lambda p: p.rates["slow"] * p.k).estimate == pytest.approx(0.05, rel=1e-4)
