"""Scales, weekdays and noise."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxepi as je
from jaxepi import loglik, observe
from jaxepi.observe import LogNormal, NegBinomial, Noise, Normal, Observed, Poisson
from tests.observe.outbreak import DAYS, PARAMS, SIR, Y0, infected, means, solved

pytestmark = pytest.mark.libraries

MEANS = infected(DAYS - 1, DAYS)
DATES = pd.date_range("2020-03-02", periods=70)
COUNTS = np.random.default_rng(0).negative_binomial(30, 30 / (30 + MEANS)) + 1.0
ZEROS = pd.Series(0.0, DATES)
TESTS = np.linspace(1, 3, 70)
RHYTHM = np.array([1.2, 1.3, 1.2, 1.1, 1.0, 0.7, 0.5])


@pytest.mark.parametrize(
    ("scale", "extra", "factor"),
    [
        (TESTS, {}, TESTS),
        (pd.Series(TESTS, DATES)[::-1], {}, TESTS),
        (je.piecewise(["2020-03-31"], [0.1, 0.3]), {}, np.where(DATES >= "2020-03-31", 0.3, 0.1)),
        (je.piecewise(["day"], [0.1, "late"]), {"day": 30, "late": 0.3}, np.where(DAYS >= 30, 0.3, 0.1)),
        ("rho", {"rho": je.interpolated(DATES[[0, -1]], [1, 3])}, TESTS),
        (lambda t, p: p.tests**p.k, {"tests": je.interpolated(DATES, TESTS), "k": 0.5}, TESTS**0.5),
        (lambda t, p: jnp.asarray(TESTS) ** p.k, {"k": 0.5}, TESTS**0.5),
        (lambda t: t / 100, {}, DAYS / 100),
        (lambda t, y, p: y.S / p.N, {}, solved(DAYS)[0] / 1e6),
    ],
)
def test_each_form_of_scale(scale, extra, factor):
    np.testing.assert_allclose(means(ZEROS, params=PARAMS | extra, scale=scale), factor * MEANS, rtol=1e-7)


def test_forecasts_keep_the_last_rows_scale_and_the_weekly_rhythm():
    later = DAYS + 3
    found = means(ZEROS, scale=TESTS, weekday=RHYTHM, at=DATES + pd.Timedelta(days=3))
    exact = infected(later - 1, later) * np.interp(later, DAYS, TESTS) * RHYTHM[(np.arange(70) + 3) % 7]
    np.testing.assert_allclose(found, exact, rtol=1e-7)


def test_a_scale_for_each_region_and_row_is_matched_by_label():
    data = pd.DataFrame({"a": COUNTS, "b": COUNTS}, DATES)
    scale = pd.DataFrame({"b": TESTS, "a": 1.0}, DATES)
    exact = [stats.poisson.logpmf(COUNTS, factor * MEANS).sum() for factor in (1, TESTS)]
    params = PARAMS | {"beta": {"b": 0.4, "a": 0.4}}
    np.testing.assert_allclose(loglik(SIR, params, Y0, Observed(data, "infection", Poisson(), scale)), exact, rtol=1e-6)


def test_an_observed_keeps_its_own_arrays():
    scale = TESTS.copy()
    times = DAYS.copy()
    observed = Observed((times, np.zeros(70)), "infection", Normal(1), scale)
    scale[:] = times[:] = 1
    np.testing.assert_allclose(means(observed), TESTS * MEANS, rtol=1e-7)


def negative_binomial(mean, phi):
    return stats.nbinom(phi, phi / (phi + mean))


@pytest.mark.parametrize(
    ("noise", "density"),
    [
        (LogNormal(0.3), stats.lognorm(0.3, scale=MEANS).logpdf),
        (observe.Laplace(500), stats.laplace(MEANS, 500).logpdf),
        (observe.Laplace(0.2, log=True), stats.loglaplace(5, scale=MEANS).logpdf),
        (NegBinomial(TESTS), negative_binomial(MEANS, TESTS).logpmf),
        (NegBinomial(je.interpolated([1, 70], [1, 3])), negative_binomial(MEANS, TESTS).logpmf),
        (Normal(lambda t, p: 100 * t * p.gamma), stats.norm(MEANS, 20 * DAYS).logpdf),
    ],
)
def test_each_form_of_noise(noise, density):
    found = loglik(SIR, PARAMS, Y0, Observed((DAYS, COUNTS), "infection", noise))
    assert found == pytest.approx(density(COUNTS).sum(), abs=1e-4)


@pytest.mark.parametrize(
    ("noise", "spread", "reference"),
    [
        (Poisson(), 1.0, stats.poisson(20)),
        (NegBinomial(4), 4.0, negative_binomial(20, 4)),
        (Normal(3), 3.0, stats.norm(20, 3)),
        (LogNormal(0.3), 0.3, stats.lognorm(0.3, scale=20)),
        (observe.Laplace(3), 3.0, stats.laplace(20, 3)),
        (observe.Laplace(0.1, log=True), 0.1, stats.loglaplace(10, scale=20)),
    ],
)
def test_draws_variances_and_probabilities_are_scipys(noise, spread, reference):
    family = noise._family
    mean = np.full(3, 20.0)
    values = np.array([0.0 if family.is_discrete else 5.0, 18, 31])
    below, at_most = family.cdf(values, mean, spread)
    np.testing.assert_allclose(at_most, reference.cdf(values), rtol=1e-9)
    np.testing.assert_allclose(below, reference.cdf(values - family.is_discrete), rtol=1e-9)
    np.testing.assert_allclose(family.variance(mean, spread), reference.var())
    draws = family.sample(np.random.default_rng(0), mean, spread, 20_000)
    np.testing.assert_allclose((draws <= values).mean(0), at_most, atol=0.015)


def test_a_survey_is_binomial():
    tested = np.arange(70) * 30
    positive = np.random.default_rng(0).binomial(tested, solved(DAYS)[3] / 1e6)
    noise = je.Binomial(tested)
    found = loglik(SIR, PARAMS, Y0, Observed((DAYS, positive), lambda y, p: y.R / p.N, noise))
    assert found == pytest.approx(stats.binom.logpmf(positive, tested, solved(DAYS)[3] / 1e6).sum(), abs=1e-4)
    values = np.array([0.0, 3, 10])
    reference = stats.binom(10, 0.3)
    np.testing.assert_allclose(noise._family.cdf(values, 0.3, 10), reference.cdf([values - 1, values]))
    np.testing.assert_allclose(noise._family.residuals(values, 0.3, 10), (values - 3) / reference.std())


@pytest.mark.slow
def test_a_users_noise_agrees_with_the_built_in_one():
    dist = pytest.importorskip("numpyro.distributions")
    data = (DAYS, np.where(DAYS % 9 == 0, np.nan, COUNTS))
    own = Observed(data, "infection", Noise(lambda mean, p: dist.NegativeBinomial2(mean, p.phi)))

    def value_and_slopes(observed):
        function = jax.value_and_grad(lambda x: loglik(SIR, PARAMS | {"beta": x[0], "phi": x[1]}, Y0, observed))
        return np.hstack(function(jnp.array([0.41, 20.0])))

    built_in = Observed(data, "infection", NegBinomial("phi"))
    np.testing.assert_allclose(value_and_slopes(own), value_and_slopes(built_in), rtol=1e-5)

    (family,) = observe.Observations(SIR, own, PARAMS | {"phi": 20}, Y0).model.noises
    spread = {"phi": np.array([20.0])}
    reference = negative_binomial(MEANS, 20)
    np.testing.assert_allclose(family.variance(MEANS, spread), reference.var())
    np.testing.assert_allclose(family.cdf(COUNTS, MEANS, spread)[1], reference.cdf(COUNTS), atol=0.05)
    np.testing.assert_allclose(family.sample(np.random.default_rng(0), MEANS, spread, 900).mean(0), MEANS, rtol=0.1)
    of_mean, of_spread = jax.jit(type(family).root_information)(family, COUNTS, MEANS, spread)
    np.testing.assert_allclose(of_mean, 1 / reference.std())
    assert of_spread["phi"] > 0


@pytest.mark.slow
def test_open_weekday_factors_take_their_best_values():
    counts = (COUNTS * np.tile(RHYTHM, 10)).round()
    cases = Observed(pd.Series(counts, DATES), "infection", NegBinomial(30), scale="rho", weekday=True)

    def best(rho):
        def loss(logs):
            factors = np.exp(logs) / np.exp(logs).mean()
            return -negative_binomial(rho * MEANS * np.tile(factors, 10), 30).logpmf(counts).sum()

        return -optimize.minimize(loss, np.zeros(7), method="Powell", tol=1e-12).fun

    value, slope = jax.value_and_grad(lambda rho: loglik(SIR, PARAMS | {"rho": rho}, Y0, cases))(0.7)
    assert value == pytest.approx(best(0.7), abs=1e-4)
    assert slope == pytest.approx((best(0.701) - best(0.699)) / 0.002, rel=1e-4)


def test_named_weekday_ratios_give_factors_with_mean_one():
    cases = Observed(ZEROS + 1, "infection", Poisson(), weekday=True)
    names = observe.Observations(SIR, cases, PARAMS, Y0, free={"beta": ()}).own_parameters
    assert list(names) == [f"weekday_{day}" for day in ("mon", "tue", "thu", "fri", "sat", "sun")]
    ratios = dict(zip(names, np.delete(RHYTHM, 2) / RHYTHM[2], strict=True))
    np.testing.assert_allclose(means(cases, params=PARAMS | ratios), MEANS * np.tile(RHYTHM, 10), rtol=1e-7)


@pytest.mark.slow
def test_a_failed_member_spoils_no_gradient_of_a_shared_scale_or_delay():
    cases = Observed(
        (DAYS, COUNTS), "infection", Poisson(), lambda t, p: p.rho * p.beta, delay=lambda p: jnp.array([p.rho, p.beta])
    )
    gradient = jax.jit(
        jax.grad(lambda rho, beta: jnp.nansum(loglik(SIR, PARAMS | {"beta": beta, "rho": rho}, Y0, cases)))
    )
    assert gradient(2.0, jnp.array([0.4, jnp.nan])) == pytest.approx(float(gradient(2.0, jnp.array([0.4, 0.4]))) / 2)


@pytest.mark.parametrize(
    "copied", [copy.deepcopy, lambda o: pickle.loads(pickle.dumps(o)), lambda o: observe.restore(observe.describe(o))]
)
def test_copies_expect_the_same(copied):
    months = pd.Series(1.0, pd.period_range("2021-01", periods=3, freq="M"))
    observed = Observed(months, "infection", NegBinomial([1, 2, 3]), [3, 2, 1], delay=stats.gamma(3, scale=2))
    np.testing.assert_array_equal(means(copied(observed)), means(observed))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: means(scale=np.ones(3)), ValueError, "a value for each row"),
        (lambda: means(scale=-TESTS), ValueError, "scale is -1 at t = 1"),
        (lambda: means(ZEROS, scale=pd.Series(1.0, DATES[1:])), ValueError, "nan at 2020-03-02"),
        (lambda: means(scale=lambda t, p: p.rho), ValueError, "scale reads p.rho"),
        (lambda: means(scale=lambda t, p: np.exp(p.beta)), TypeError, "jax.numpy"),
        (lambda: means(scale=je.piecewise([3], [1, -1])), ValueError, "negative"),
        (lambda: means(scale=je.piecewise(["2020-01-01"], [1, 2])), ValueError, "dates"),
        (lambda: means(ZEROS[::7], weekday=True), ValueError, "daily data"),
        (lambda: means(weekday=[1, 2]), ValueError, "seven"),
        (lambda: Observed(ZEROS, "I", LogNormal(1)), ValueError, "positive values"),
        (lambda: Observed(ZEROS + 11, "I", je.Binomial(10)), ValueError, "than were tested"),
        (lambda: Observed(ZEROS, "I", je.Binomial(10.5)), ValueError, "whole numbers"),
        (lambda: je.Binomial("n"), TypeError, "whole number"),
        (lambda: Noise(3), TypeError, r"\(mean, p\)"),
        (lambda: means(Observed(ZEROS, "I", Noise(lambda mean, p: stats.norm(mean)))), TypeError, "NumPyro"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
