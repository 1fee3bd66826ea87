import warnings

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests.fitting.outbreak import DAYS, FIXED, SIR, TRUTH, cases, counts, fitted, start

distributions = pytest.importorskip("numpyro.distributions")
pytest.importorskip("arviz")

TABLE = pd.DataFrame({"slow": counts(0), "fast": counts(1, beta=0.6)}, DAYS)


@pytest.mark.slow
def test_regions_with_a_shared_parameter():
    priors = {"beta": distributions.LogNormal(0, 1), "rho": distributions.Beta(1, 1)}
    data = je.fitting.sample_posterior(
        SIR,
        FIXED | {"I0": 10, "rho": [0.4, 0.4]},
        start,
        cases(TABLE),
        priors,
        shared="rho",
        chains=2,
        draws=200,
        warmup=200,
    )
    assert data.posterior["rho"].shape == (2, 200)
    assert data.posterior["beta"].sel(region="fast").mean() == pytest.approx(0.6, rel=0.01)
    # The reporting fraction rests on the total count.
    assert data.posterior["rho"].std() == pytest.approx(0.4 / np.sqrt(TABLE.sum().sum()), rel=0.2)


@pytest.mark.parametrize(
    ("priors", "error", "words"),
    [
        ({}, ValueError, "priors is empty"),
        ({"beta": (0, 1)}, TypeError, "NumPyro distribution"),
        ({"beta": distributions.LogNormal(np.zeros(3))}, ValueError, r"shape \(3,\)"),
        ({"beta": distributions.Uniform(1, 2)}, ValueError, "not inside its prior"),
    ],
)
def test_bad_priors_are_named(priors, error, words):
    with pytest.raises(error, match=words):
        je.fitting.sample_posterior(SIR, FIXED | TRUTH, start, cases(TABLE), priors)


@pytest.mark.slow
def test_a_random_walk_agrees_with_the_fit_and_serves_loo():
    import arviz
    from scipy import stats

    params = {"beta": je.random_walk(every=10), "gamma": 0.2, "N": 1e6, "I0": 100, "rho": 0.4}
    data = counts(beta=lambda t: [0.5, 0.3, 0.22, 0.35][min(int(t // 10), 3)], N=1e6, I0=100)
    data[5] = np.nan
    data = pd.Series(data, pd.date_range("2020-03-01", periods=40, unit="us").to_numpy())
    fit = je.fit(SIR, params, start, cases(data), {"beta": (0.01, 5)})
    priors = {"beta": stats.lognorm(1, scale=0.4)}
    result = je.fitting.sample_posterior(SIR, params, start, cases(data), priors, chains=2, draws=300, warmup=150)
    betas = result.posterior["beta"].to_numpy().reshape(-1, 4)
    np.testing.assert_allclose(betas.mean(0), fit.estimates["beta"], rtol=2e-3)
    np.testing.assert_allclose(betas.std(0), fit.stderr["beta"], rtol=0.2)
    assert 0.3 < result.posterior["beta_step"].median() < 0.6
    terms = result.log_likelihood["observed"]
    assert terms.shape == (2, 300, 39)
    pd.testing.assert_series_equal(
        result.observed_data["observed"].swap_dims(observation="time").to_series(), data.dropna(), check_names=False
    )
    assert list(result.posterior["beta_time"].dt.day) == [29, 10, 20, 30]
    # On average, draws lie half a unit below the peak for each unknown.
    assert terms.sum("observation").mean() == pytest.approx(fit.loglik - 2, abs=0.5)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")
        assert arviz.loo(result, pointwise=True).pareto_k.shape == (39,)


@pytest.mark.slow
def test_a_fits_own_posterior_gives_its_bands():
    fit = fitted(TABLE, FIXED | {"I0": 10}, {"beta": (0.01, 10), "rho": (0.01, 1)}, shared="rho")
    data = fit.sample_posterior(chains=2, draws=300, warmup=150)
    np.testing.assert_allclose(data.posterior["beta"].std(("chain", "draw")), fit.stderr["beta"], rtol=0.2)
    path = fit.path("beta", [5], draws=data)
    np.testing.assert_allclose(path.samples[1, :, 0], data.posterior["beta"].sel(region="fast").to_numpy().ravel())
    by_nuts, by_refits = fit.predict(draws=data), fit.predict(draws=fit.bootstrap(300))
    assert (list(by_nuts.method), list(by_refits.method)) == (["nuts"] * 2, ["bootstrap"] * 2)
    assert by_nuts.ok.all()
    np.testing.assert_allclose(np.ptp(by_nuts.mean_band, axis=0), np.ptp(by_refits.mean_band, axis=0), rtol=0.3)
    with pytest.raises(ValueError, match="no sample of 'I0'"):
        fitted(TABLE).predict(draws=data)
