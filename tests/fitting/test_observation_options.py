"""Surveys, incomplete rows and other periods, through a fit, its bands and its file."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from tests.fitting.outbreak import DAYS, FIXED, SIR, counts, fitted, means, solved

Y0 = {"S": 9990, "I": 10}
FREE = {"beta": (0.1, 2)}
RECOVERED = 1 - solved(DAYS)[:2].sum(0) / 10_000


def recovered(y, p):
    return y.R / p.N


@pytest.mark.slow
@pytest.mark.parametrize("is_built_in", [True, False])
def test_a_survey_has_the_distributions_own_mean(is_built_in):
    dist = pytest.importorskip("numpyro.distributions")
    noise = je.Binomial(1000) if is_built_in else je.Noise(lambda mean, p: dist.Binomial(1000, probs=mean))
    fit = je.fit(SIR, FIXED, Y0, je.Observed((DAYS[9::10], np.round(1000 * RECOVERED[9::10])), recovered, noise), FREE)
    assert fit.params["beta"] == pytest.approx(0.5, rel=1e-3)
    assert np.abs(fit.residuals).max() < 0.2
    assert fit.adequate
    prediction = fit.predict(np.arange(1, 85))
    np.testing.assert_allclose(prediction[:40], 1000 * RECOVERED, rtol=0.01)
    assert prediction.mean_band[0][19] < 1000 * RECOVERED[19] < prediction.mean_band[1][19]
    reference = stats.binom(1000, prediction[-1] / 1000).interval(0.95)
    np.testing.assert_allclose(np.array(prediction.observation_band)[:, -1], reference, atol=4)


@pytest.mark.slow
def test_new_options_survive_saving(tmp_path):
    dates = pd.date_range("2024-01-01", periods=40)
    reported = pd.DataFrame({"a": means(rho=1), "b": means(rho=1)}, dates)
    completeness = pd.DataFrame({"b": [0.9, 0.5], "a": [0.8, 0.4]}, dates[-2:])
    reported.iloc[-2:] *= completeness
    observed = [
        je.Observed(reported, ["infection"], je.Normal(1), completeness=completeness),
        je.Observed((dates[9::10], np.round(500 * RECOVERED[9::10])), ["R"], je.Binomial(500), scale=1e-4),
    ]
    je.fit(SIR, FIXED, Y0, observed, FREE).save(tmp_path / "a.fit")
    fit = je.load_fit(tmp_path / "a.fit")
    np.testing.assert_allclose(fit.predict()[0], reported.T, rtol=1e-3)
    daily, _ = fit.predict(dates, draws=2000)
    np.testing.assert_allclose(daily[1], means(rho=1), rtol=1e-3)
    weekly, _ = fit.predict(dates[-1:], period=7, draws=2000)
    assert weekly.periods()["length"].tolist() == [7]
    assert weekly.samples[0].std() == pytest.approx(daily.samples[0, :, -7:].sum(1).std(), rel=0.1)


@pytest.mark.slow
def test_a_transformed_prior_keeps_to_its_support():
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions
    with numpyro.validation_enabled(False):
        prior = dist.TransformedDistribution(dist.Uniform(np.log(0.1), np.log(0.3)), dist.transforms.ExpTransform())
    fit = fitted(counts(), priors={"beta": prior})
    assert fit.converged
    assert fit.params["beta"] == pytest.approx(0.3)
