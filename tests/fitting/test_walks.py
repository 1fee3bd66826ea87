"""Random walks and priors."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxepi as je
from tests.fitting.outbreak import DAYS, FIXED, FREE, SIR, TRUTH, cases, counts, fitted, means, solved, start

pytestmark = pytest.mark.accelerator(devices=1)

# A level that is seen directly, with normal errors in its logarithm: the local level model, which is linear.
LEVEL = je.Model(lambda t, y, p: (0 * y.x,), ["x"], [])
TIMES = np.arange(0.5, 24)
PIECES = np.eye(12)[(TIMES // 2).astype(int)]
LOGS = PIECES @ np.random.default_rng(1).normal(0, 0.3, 12).cumsum() + np.random.default_rng(2).normal(0, 0.2, 24)
STEPS = np.diff(np.eye(12), axis=0)

BETAS = np.array([[0.5, 0.42, 0.3, 0.26, 0.33], [0.4, 0.4, 0.4, 0.4, 0.4]])
DRIFTING = {"beta": je.random_walk(every=8), "gamma": 0.2, "N": 1e6, "I0": 100, "rho": 0.4}


def drifting(betas):
    return {"beta": lambda t: betas[min(int(t // 8), 4)], "N": 1e6, "I0": 100}


@pytest.fixture(scope="module")
def fit():
    table = pd.DataFrame({name: counts(**drifting(own)) for name, own in zip("ab", BETAS, strict=True)}, DAYS)
    return fitted(table, DRIFTING, {"beta": (0.01, 5)})


def test_the_path_and_its_step_are_recovered(fit):
    assert fit.converged.all()
    assert fit.adequate.all()
    path = fit.path("beta", [4, 12, 20, 28, 36])
    np.testing.assert_array_equal(path.mean, fit.estimates["beta"])
    np.testing.assert_allclose(path.mean, BETAS, rtol=0.05)
    assert ((path.mean_band[0] < BETAS) & (path.mean_band[1] > BETAS)).mean() >= 0.8
    assert fit.walk_steps["beta"][0] == pytest.approx(np.sqrt(np.mean(np.diff(np.log(BETAS[0])) ** 2)), rel=0.15)
    assert fit.walk_steps["beta"][1] < 0.02
    assert "beta is a random walk of 5 pieces" in fit.summary("a")


def test_the_loglik_is_the_likelihood_alone(fit):
    data = counts(**drifting(BETAS[0]))
    exact = stats.poisson.logpmf(data, means(**drifting(fit.estimates["beta"][0]))).sum()
    assert fit.loglik[0] == pytest.approx(exact, abs=1e-3)
    assert fit.model_params["beta"].times.tolist() == [8, 16, 24, 32]


def test_rt_is_beta_over_gamma_times_the_share_susceptible(fit):
    rt, betas = fit.rt(), fit.estimates["beta"][0]
    susceptible = solved(DAYS, **drifting(betas))[0]
    np.testing.assert_allclose(rt.mean[0], betas[np.minimum(DAYS // 8, 4).astype(int)] * 5 * susceptible / 1e6, 1e-5)
    assert rt.ok.all()
    assert (np.diff(rt.to_dataframe()[["mean_low", "mean", "mean_high"]], axis=1) > 0).all()
    assert [ax.get_title() for ax in rt.plot().axes] == ["a", "b"]


def test_forecasts_go_on_walking_and_their_draws_are_joint(fit):
    future = fit.path("beta", [44, 52, 60, 68], draws=1000)
    np.testing.assert_allclose(future.mean, fit.estimates["beta"][:, [-1] * 4])
    # With 4 steps seen, all of one size, a new step is Student's t with 4 degrees of freedom.
    expected = stats.t.ppf(0.75, 4) * fit.walk_steps["beta"][0]
    assert np.median(np.abs(np.diff(np.log(future.samples[0])))) == pytest.approx(expected, rel=0.15)
    samples = fit.predict(np.arange(41, 55)).samples
    assert samples.shape == (2, 200, 14)
    assert stats.spearmanr(samples[0, :, -1], samples[0, :, -2]).statistic > 0.95


@pytest.mark.slow
def test_the_step_the_noise_and_the_band_are_those_of_a_linear_mixed_model():
    def information(step, sigma):
        return PIECES.T @ PIECES / sigma**2 + STEPS.T @ STEPS / step**2

    def mode(step, sigma):
        return np.linalg.solve(information(step, sigma), PIECES.T @ LOGS / sigma**2)

    def restricted_deviance(x):
        step, sigma = np.exp(x)
        level = mode(step, sigma)
        squares = np.sum((LOGS - PIECES @ level) ** 2) / sigma**2 + np.sum((STEPS @ level) ** 2) / step**2
        return squares + 2 * (11 * x[0] + 24 * x[1]) + np.linalg.slogdet(information(step, sigma))[1]

    step, sigma = np.exp(optimize.minimize(restricted_deviance, [-1, -1]).x)
    observed = je.Observed((TIMES, np.exp(LOGS)), "x", je.LogNormal("sigma"), scale="level")
    free = {"level": (1e-3, 1e3), "sigma": (0.01, 2)}
    fit = je.fit(LEVEL, {"level": je.random_walk(2)}, [1], observed, free)
    assert [fit.walk_steps["level"], fit.params["sigma"]] == pytest.approx([step, sigma], rel=0.02)
    np.testing.assert_allclose(np.log(fit.estimates["level"]), mode(step, sigma), atol=0.005)

    given = je.fit(LEVEL, {"level": je.random_walk(2, step)}, [1], observed, free)
    errors = np.sqrt(np.linalg.inv(information(step, sigma)).diagonal())
    path = given.path("level", TIMES[::2], draws=2000)
    assert path.method == "laplace"
    np.testing.assert_allclose(np.log(path.samples).std(0), errors, rtol=0.07)
    refits = np.log(given.bootstrap(600).samples["level"])
    np.testing.assert_allclose(refits.std(0), errors, rtol=0.12)
    np.testing.assert_allclose(refits.mean(0), mode(step, sigma), atol=0.025)


@pytest.mark.slow
def test_bands_leave_laplace_where_a_ridge_bends():
    params = {"beta": je.random_walk(every=8), "gamma": 0.2, "N": 1e6}
    fit = fitted(counts(**drifting(BETAS[0])), params, FREE)
    prediction = fit.predict()
    assert prediction.method == "bootstrap"
    # Whatever the parameters, the data hold the mean to within its own noise.
    assert (np.ptp(prediction.mean_band, axis=0) < 5 * np.sqrt(prediction.mean)).all()


@pytest.mark.parametrize("library", ["scipy", pytest.param("numpyro", marks=pytest.mark.slow)])
def test_priors_give_the_posterior_mode(library, tmp_path):
    prior = stats.beta(200, 600) if library == "scipy" else pytest.importorskip("numpyro").distributions.Beta(200, 600)

    def loglik(x):
        return stats.poisson.logpmf(counts(), means(**dict(zip(FREE, x, strict=True)))).sum()

    def log_posterior(x):
        return loglik(x) + stats.beta(200, 600).logpdf(x[2])

    fit = fitted(counts(), priors={"rho": prior})
    best = np.array(list(fit.estimates.values()))
    # The data alone say 0.40, and the prior 0.25.
    assert 0.3 < fit.params["rho"] < 0.39
    for move in np.diag(1e-4 * best):
        assert log_posterior(best - move) < log_posterior(best) > log_posterior(best + move)
    assert fit.loglik == pytest.approx(loglik(best), abs=1e-4)
    fit.save(tmp_path / "a.fit")
    assert je.load_fit(tmp_path / "a.fit", y0=start).loglik == fit.loglik


def test_where_the_data_are_silent_the_bootstrap_draws_from_the_prior():
    prior = stats.beta(4, 12)
    fit = fitted(counts(beta=0.35, N=1e13), FIXED | {"N": 1e13}, priors={"rho": prior})
    assert fit.params["rho"] == pytest.approx(3 / 14, rel=1e-2)
    assert stats.kstest(fit.bootstrap().samples["rho"], prior.cdf).pvalue > 0.01


def test_each_scipy_density_is_scipys_up_to_a_constant():
    from jaxepi.fitting.problem import prior_for
    from jaxepi.observe import LOG_DENSITIES

    for name in LOG_DENSITIES:
        family = getattr(stats, name)
        frozen = family(*[0.7, 2.5][: family.numargs], loc=0.2, scale=1.5)
        x = frozen.ppf([0.1, 0.5, 0.9])
        prior = prior_for("x", frozen, ())
        assert np.diff([prior.log_density(one) for one in x]) == pytest.approx(np.diff(frozen.logpdf(x))), name


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: je.random_walk(0), ValueError, "every is 0"),
        (lambda: je.random_walk(7, -1), ValueError, "step is -1"),
        (lambda: je.loglik(SIR, DRIFTING, start, cases(counts())), ValueError, "no values until it is estimated"),
        (lambda: fitted(counts(), DRIFTING, {"rho": (0.1, 1)}), ValueError, "bounds of its values in free"),
        (lambda: fitted(counts(), DRIFTING, {"beta": (0, 1)}), ValueError, "above zero"),
        (lambda: fitted(counts(), FIXED | {"beta": je.random_walk(40)}), ValueError, "never steps"),
        (lambda: fitted(counts(), priors={"gamma": stats.norm()}), ValueError, "not being estimated"),
        (lambda: fitted(counts(), priors={"rho": stats.poisson(1)}), TypeError, "SciPy's poisson"),
        (lambda: fitted(counts(), priors={"rho": stats.uniform(2, 1)}), ValueError, "allows no value"),
        (lambda: fitted(counts(), priors={"rho": stats.beta(-1, 1)}), ValueError, "does not allow"),
        (lambda: fitted(counts(), FIXED | TRUTH).path("bta"), ValueError, "Did you mean 'beta'"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
