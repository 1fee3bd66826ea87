import jax
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxepi as je
from jaxepi.fitting.problem import FINE, evaluate
from tests.fitting.outbreak import DAYS, FIXED, FREE, SIR, cases, counts, fitted, means, start
from tests.shared import on_cpu_program

pytestmark = pytest.mark.libraries

COUNTS = counts()


@pytest.fixture(scope="module")
def fit():
    return fitted(COUNTS)


def test_it_reaches_the_optimum_that_scipy_finds(fit):
    def loss(logs):
        return -stats.poisson.logpmf(COUNTS, means(**dict(zip(FREE, np.exp(logs), strict=True)))).sum()

    best = optimize.minimize(loss, np.log([0.5, 10, 0.4]), method="Nelder-Mead", options={"xatol": 1e-6})
    assert fit.converged is True
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)
    assert fit.aic == pytest.approx(6 + 2 * best.fun, abs=1e-4)
    assert list(fit.estimates.values()) == pytest.approx(np.exp(best.x), rel=1e-4)


def test_results_go_straight_into_other_verbs(fit):
    assert {type(x) for x in (fit.loglik, fit.aic, *fit.estimates.values())} == {float}
    assert list(fit.model_params) == list(SIR.params)
    assert fit.y0 == pytest.approx({"S": 10_000 - fit.params["I0"], "I": fit.params["I0"], "R": 0})
    assert je.loglik(SIR, fit.params, start, cases(COUNTS)) == pytest.approx(fit.loglik, abs=1e-5)


@on_cpu_program
def test_new_data_values_and_bounds_compile_nothing(fit, compilations):
    again = fitted(counts(1), FIXED | {"N": 11_000.0}, FREE | {"beta": (0, 3)}, seed=3)
    again.profile("beta"), again.bootstrap(10), again.predict().mean_band
    assert again.converged
    assert not compilations


def test_a_seed_settles_the_result(fit):
    assert fitted(COUNTS).estimates == fit.estimates


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(je.JaxepiWarning, match="did not converge.*more steps"):
        assert fitted(COUNTS, steps=1, starts=1).converged is False


def test_a_value_in_params_is_a_start(fit):
    assert fitted(COUNTS, fit.params, steps=1, starts=1).loglik == pytest.approx(fit.loglik, abs=1e-6)


@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(0.02), optax.sgd(1e3), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)],
    ids=["adam", "reckless", "lbfgs"],
)
def test_any_optax_optimiser(fit, optimizer):
    result = fitted(COUNTS, optimizer=optimizer, steps=40)
    assert result.converged
    assert result.loglik == pytest.approx(fit.loglik, abs=1e-5)


def test_data_that_no_parameters_allow():
    with pytest.warns(je.JaxepiWarning, match="could not have given the data"):
        result = fitted(COUNTS, FIXED | {"N": 0.01})
    assert np.isnan([result.loglik, result.params["beta"]]).all()
    assert "could not have given" in result.summary()
    with pytest.raises(ValueError, match="no optimum"):
        result.profile("beta")


def test_a_fit_step_lowers_for_cuda(fit):
    objective = fit._estimate.objective
    rows = objective.datasets.take(np.zeros(16, int))

    def step(u):
        (at, _, _), _ = evaluate(objective.loss, objective.method_for(FINE), u, rows)
        optimizer = optax.adam(0.01)
        return optax.apply_updates(u, optimizer.update(at.gradient, optimizer.init(u))[0]), at.information

    text = jax.export.export(jax.jit(step), platforms=["cuda"])(np.full((16, 3), 0.5)).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "lapack" not in text


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"free": {}}, ValueError, "lacks|empty"),
        ({"free": ["beta"]}, TypeError, "free must be a mapping"),
        ({"free": FREE | {"beta": 0.5}}, ValueError, "pair of numbers"),
        ({"free": FREE | {"beta": (2, 1)}}, ValueError, "low < high"),
        ({"free": FREE | {"beta": (0, np.inf)}}, ValueError, "finite"),
        ({"free": FREE | {"beta": (-1, 1)}}, ValueError, "outside the model's bounds"),
        ({"free": FREE | {"rho": (-1, 1)}}, ValueError, "must be positive"),
        ({"free": FREE | {"gama": (0.1, 1)}}, ValueError, "Did you mean 'gamma'"),
        ({"params": {"N": 10_000}}, ValueError, "lacks 'gamma'"),
        ({"params": FIXED | {"gamma": [0.1, 0.2]}}, ValueError, "one for each region"),
        ({"params": FIXED | {"beta": 20}}, ValueError, "outside its bounds in free"),
        ({"params": FIXED | {"beta": je.piecewise([3], [1, 2])}}, ValueError, "name its parts"),
        ({"starts": 0}, ValueError, "starts is 0"),
        ({"optimizer": "adam"}, TypeError, "Optax"),
        ({"shared": "gamma"}, ValueError, "shared names 'gamma'"),
        ({"data": COUNTS * np.nan}, ValueError, "Every observation is missing"),
    ],
)
def test_bad_input_is_named(options, error, words):
    with pytest.raises(error, match=words):
        fitted(**{"data": COUNTS} | options)


def test_fit_refuses_to_be_traced():
    with pytest.raises(TypeError, match="use loglik"):
        jax.jit(lambda gamma: fitted(COUNTS, FIXED | {"gamma": gamma}).loglik)(0.2)


@pytest.mark.slow
def test_a_tiny_beta_from_data_without_noise():
    observed = je.Observed((2 * DAYS, means(2 * DAYS, rho=1, beta=0.45, N=3e8)), "infection", je.Normal())
    result = je.fit(SIR, {"N": 1}, [3e8 - 10, 10, 0], observed, {"beta": (1e-12, 1e-6), "gamma": (0.01, 2)})
    assert result.converged
    assert result.estimates == pytest.approx({"beta": 1.5e-9, "gamma": 0.2}, rel=1e-5, abs=0)
    from_zero = je.fit(SIR, {"N": 1}, [3e8 - 10, 10, 0], observed, {"beta": (0, 1e-6), "gamma": (0, 2)})
    assert from_zero.estimates == pytest.approx(result.estimates, rel=1e-5, abs=0)
