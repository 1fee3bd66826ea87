import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxepi as je
from tests.fitting.outbreak import DAYS, FIXED, FREE, counts, fitted, means

COUNTS = counts()
GROWTH = counts(beta=0.35, N=1e13)
FALL = stats.chi2.ppf(0.95, 1) / 2


@pytest.fixture(scope="module")
def fit():
    return fitted(COUNTS)


@pytest.fixture(scope="module")
def ridge():
    """Exponential growth alone, which gives rho * I0 but neither of them."""
    return fitted(GROWTH, FIXED | {"N": 1e13})


def loss(**params):
    return -stats.poisson.logpmf(COUNTS, means(**params)).sum()


def test_standard_errors_are_those_of_the_observed_information(fit):
    centre = np.array(list(fit.estimates.values()))
    steps = np.diag(1e-4 * centre)

    def second(a, b):
        return sum(
            i * j * loss(**dict(zip(FREE, centre + i * a + j * b, strict=True))) for i in (-1, 1) for j in (-1, 1)
        )

    covariance = np.linalg.inv([[second(a, b) / (4 * a.sum() * b.sum()) for a in steps] for b in steps])
    errors = np.sqrt(covariance.diagonal())
    assert list(fit.stderr.values()) == pytest.approx(errors, rel=1e-3)
    np.testing.assert_allclose(fit.correlation, covariance / np.outer(errors, errors), atol=1e-3)


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_the_likelihood_has_fallen_by_the_right_amount_at_each_end(fit, level):
    profile = fit.profile("beta", level)
    assert profile.interval[0] < profile.estimate == fit.params["beta"] < profile.interval[1]
    for beta in profile.interval:
        best = optimize.minimize(
            lambda x, beta=beta: loss(beta=beta, I0=x[0], rho=x[1]), [10, 0.4], method="Nelder-Mead"
        )
        assert best.fun + fit.loglik == pytest.approx(stats.chi2.ppf(level, 1) / 2, abs=2e-3)
    assert (np.diff(profile.values) > 0).all()
    assert profile.loglik.max() == pytest.approx(fit.loglik)


def test_r0_has_the_interval_of_beta_rescaled(fit):
    def r0(p):
        return je.r0(je.models.sir, p, {"S": p["N"]})

    assert fit.profile(r0).interval == pytest.approx(5 * np.array(fit.profile("beta").interval), rel=1e-5)
    assert fit.wald(r0).stderr == pytest.approx(5 * fit.stderr["beta"])


def test_the_profile_of_a_product(fit):
    for product in fit.profile(lambda p: p.rho * p["I0"]).interval:
        best = optimize.minimize(
            lambda x, product=product: loss(beta=x[0], rho=x[1], I0=product / x[1]), [0.5, 0.4], method="Nelder-Mead"
        )
        assert best.fun + fit.loglik == pytest.approx(FALL, abs=2e-3)


def test_the_bootstrap_agrees_with_the_hessian_where_both_hold(fit):
    bootstrap = fit.bootstrap(400)
    assert bootstrap.converged.all()
    assert bootstrap.to_dataframe().std().to_dict() == pytest.approx(fit.stderr, rel=0.12)
    assert bootstrap.interval("beta") == pytest.approx(fit.wald("beta").interval, abs=0.4 * fit.stderr["beta"])
    assert bootstrap.interval(lambda p: 2 * p.beta) == pytest.approx(2 * np.array(bootstrap.interval("beta")))


def test_a_flat_ridge_is_named_and_has_no_finite_errors(ridge):
    assert ridge.converged
    assert not np.isfinite([ridge.stderr["rho"], ridge.stderr["I0"]]).any()
    assert 0 < ridge.stderr["beta"] < 0.005
    assert ridge.profile("rho").interval == (-np.inf, np.inf)
    assert "Well determined: beta." in ridge.summary()
    assert "Not determined by the data: I0 and rho." in ridge.summary()


def test_on_a_flat_ridge_the_product_is_determined(ridge):
    def product(p):
        return p.rho * p.I0

    wald = ridge.wald(product)
    x = np.array([ridge.params["beta"], wald.estimate])

    def log_means(x):
        return np.log(x[1] * x[0] * np.diff(np.exp((x[0] - 0.2) * np.arange(41))) / (x[0] - 0.2))

    # The same fit with two parameters in place of three, in closed form.
    slopes, mean = optimize.approx_fprime(x, log_means), np.exp(log_means(x))
    errors = np.sqrt(np.linalg.inv(slopes.T * mean @ slopes).diagonal())
    np.testing.assert_allclose((GROWTH - mean) @ slopes * errors, 0, atol=0.02)
    assert [ridge.stderr["beta"], wald.stderr] == pytest.approx(errors, rel=0.01)
    assert ridge.profile(product).interval == pytest.approx(wald.interval, rel=0.02)
    assert ridge.wald(lambda p: 2 * p.I0).stderr == np.inf
    assert ridge.profile(lambda p: 1 / p.rho).interval == (-np.inf, np.inf)


def test_the_bootstrap_spreads_along_a_flat_ridge(ridge):
    low, high = ridge.bootstrap().interval("rho")
    assert high / low > 30


def test_a_parameter_on_a_bound(fit):
    held = fitted(COUNTS, free=FREE | {"rho": (0.01, 0.38)})
    assert held.converged
    assert held.params["rho"] == pytest.approx(0.38)
    assert np.isnan(held.stderr["rho"])
    assert held.stderr["beta"] == pytest.approx(fit.stderr["beta"], rel=0.2)
    low, high = held.profile("rho").interval
    assert 0.37 < low < 0.38
    assert high == np.inf
    assert "On a bound: rho (upper)" in held.summary()


def test_narrow_bounds_change_no_standard_error(fit):
    narrow = fitted(COUNTS, free={name: (0.9999 * x, 1.0001 * x) for name, x in fit.estimates.items()})
    assert narrow.stderr == pytest.approx(fit.stderr, rel=1e-3)


def test_a_profile_reports_a_better_optimum():
    with pytest.warns(je.JaxepiWarning, match="did not converge"):
        unfinished = fitted(COUNTS, steps=1, starts=1)
    with pytest.warns(je.JaxepiWarning) as caught:
        unfinished.profile("beta")
    assert "found a better optimum" in str(caught[0].message)


def test_predictions_go_past_the_data(fit):
    days = np.arange(1.0, 61)
    prediction = fit.predict(days)
    np.testing.assert_allclose(prediction, means(days, **fit.estimates), rtol=1e-5)
    np.testing.assert_allclose(fit.predict().mean, prediction[:40], rtol=1e-5)
    np.testing.assert_allclose(fit.predict(days[::-1]) - prediction.mean[::-1], 0)
    table = prediction.to_dataframe()
    ordered = table[["observation_low", "mean_low", "mean", "mean_high", "observation_high"]]
    assert (np.diff(ordered, axis=1) > 0).all()
    new = np.random.default_rng(1).poisson(means(days), (200, 60))
    low, high = prediction.observation_band
    assert 0.94 < np.mean((low <= new) & (new <= high)) < 0.98


def test_the_band_for_the_mean_has_the_width_that_the_delta_method_gives(fit):
    def moved(name, factor):
        return means(**fit.estimates | {name: fit.params[name] * factor})

    slopes = np.array([(moved(n, 1.0001) - moved(n, 0.9999)) * fit.stderr[n] / (2e-4 * fit.params[n]) for n in FREE])
    low, high = fit.predict(draws=600).mean_band
    np.testing.assert_allclose(high - low, 3.92 * np.sqrt((slopes * (fit.correlation @ slopes)).sum(0)), rtol=0.15)


def test_residuals(fit):
    mean = means(**fit.estimates)
    np.testing.assert_allclose(fit.residuals, (COUNTS - mean) / np.sqrt(mean), atol=1e-5)


def test_dates_in_and_out(fit):
    dated = fitted(pd.Series(COUNTS, pd.date_range("2020-03-01", periods=40), name="$cases$"))
    assert dated.origin == np.datetime64("2020-02-29")
    prediction = dated.predict(pd.date_range("2020-03-01", periods=60))
    np.testing.assert_allclose(prediction, fit.predict(np.arange(1, 61)), rtol=1e-9)
    assert prediction.to_dataframe().index[-1] == pd.Timestamp("2020-04-29")
    (ax,) = prediction.plot(log=True).axes
    assert (ax.get_ylabel(), ax.get_yscale(), len(ax.collections)) == (r"\$cases\$", "log", 2)


def test_figures(fit):
    data, curve = fit.plot().axes[0].lines
    np.testing.assert_array_equal(data.get_xydata().T, [DAYS, COUNTS])
    np.testing.assert_allclose(curve.get_ydata(), fit.predict())
    np.testing.assert_array_equal(fit.plot_residuals().axes[0].lines[-1].get_ydata(), fit.residuals)
    falls = fit.profile("I0").plot().axes[0].lines[0].get_ydata()
    assert falls[[0, -1]] == pytest.approx(FALL, abs=0.03)


def test_compare_ranks_by_aic_and_refuses_other_data(fit):
    table = je.fitting.compare({"wrong gamma": fitted(COUNTS, FIXED | {"gamma": 2}), "right": fit})
    assert list(table.index) == ["right", "wrong gamma"]
    assert table.loc["right", ["parameters", "aic", "delta_aic"]].tolist() == pytest.approx([3, fit.aic, 0])
    assert table["weight"].tolist() == pytest.approx([1, 0], abs=1e-3)
    with pytest.raises(ValueError, match="different observations"):
        je.fitting.compare({"one": fit, "other": fitted(counts(1))})


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda fit: fit.profile("gamma"), ValueError, "not a free parameter"),
        (lambda fit: fit.profile("beta", 95), ValueError, "level is 95"),
        (lambda fit: fit.wald(3), TypeError, "name of a free parameter"),
        (lambda fit: fit.wald(lambda p: p["bta"]), ValueError, "Did you mean 'beta'"),
        (lambda fit: fit.wald(lambda p: np.log(p["beta"])), TypeError, "jax.numpy"),
        (lambda fit: fit.wald(lambda p: [p.beta, p.rho]), ValueError, "one number"),
        (lambda fit: fit.bootstrap(0), ValueError, "draws is 0"),
        (lambda fit: fit.predict([-1, 3]), ValueError, "before the model starts"),
        (lambda fit: fit.predict([1, np.nan]), ValueError, "none missing"),
        (lambda fit: fit.predict(["2020-01-01"]), ValueError, "data's times are numbers"),
        (lambda fit: je.fitting.compare([fit]), TypeError, "map names"),
    ],
)
def test_bad_input_is_named(fit, call, error, words):
    with pytest.raises(error, match=words):
        call(fit)
