import numpy as np
import pytest
from scipy import stats

from jaxepi.fitting.uncertainty._adequacy import FALSE_ALARMS, _p_values, _quantile_residuals
from jaxepi.observe import NegBinomial
from tests.fitting.outbreak import DAYS, counts, fitted, means

RANDOM = np.random.default_rng(0)


def failures(fit):
    return set(fit.residual_tests().query("failed")["test"])


def test_a_right_model_is_adequate():
    fit = fitted(counts())
    assert fit.adequate is True
    assert fit.summary().startswith("Converged.")


def test_a_second_wave_is_the_first_thing_that_the_summary_says():
    fit = fitted(RANDOM.poisson(means(beta=lambda t: 0.15 if 12 < t < 24 else 0.6)).astype(float))
    assert fit.converged
    assert fit.adequate is False
    assert "runs" in failures(fit)
    assert fit.summary().startswith("The model misses the data")
    assert "random_walk" in fit.summary()


def test_each_region_has_its_verdict_and_its_cause():
    rhythm = RANDOM.poisson(means() * np.where(DAYS % 7 == 0, 0.6, 1.07))
    scattered = RANDOM.negative_binomial(10, 10 / (10 + means()))
    fit = fitted(np.array([counts(), rhythm, scattered]))
    assert fit.adequate.tolist() == [True, False, False]
    failed = fit.residual_tests().query("failed")["test"]
    assert "weekly" in list(failed.loc[[1]])
    assert list(failed.loc[[2]]) == ["spread"]
    assert fit.summary().startswith("The model misses the data in 2 of 3 regions")


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "mean"), [(10, 100), (30, 100), (300, 100), (100, 0.5)])
def test_false_alarms_are_no_commoner_than_stated(rows, mean):
    values = stats.nbinom(5, 5 / (5 + mean)).rvs((4000, rows), random_state=0).astype(float)
    residuals = _quantile_residuals(NegBinomial(5)._family, values, np.full(values.shape, mean), np.array([[5.0]]))
    p_values = np.array(list(_p_values(residuals, np.arange(rows)).values()))
    alarms = (p_values < FALSE_ALARMS / len(p_values)).any(0).sum()
    assert stats.binomtest(alarms, 4000, FALSE_ALARMS, "greater").pvalue > 0.01
