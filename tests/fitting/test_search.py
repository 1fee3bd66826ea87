"""The search's options, and likelihoods on which searches fail."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.fitting import fit_arguments
from jaxepi.fitting.problem import Arguments
from jaxepi.fitting.search import SearchOptions
from jaxepi.observe import Expected
from tests.fitting.outbreak import DAYS, FIXED, FREE, SIR, counts, fitted, means, start
from tests.shared import data_file

COUNTS = counts()
POOR = FIXED | {"beta": 0.4, "I0": 20.0, "rho": 0.5}


@pytest.fixture(scope="module")
def fit():
    return fitted(COUNTS)


def test_without_the_finish_the_result_is_the_optimisers_own():
    with pytest.warns(je.JaxepiWarning, match="did not converge"):
        result = fitted(COUNTS, POOR, optimizer=optax.adam(1e-3), finish=False, steps=1, starts=1)
    # Adam's first step is its rate in every coordinate, and the bounds are 1 apart.
    moves = [np.log(result.params[name] / POOR[name]) / np.log(high / low) for name, (low, high) in FREE.items()]
    assert np.abs(moves) == pytest.approx([1e-3] * 3, rel=1e-6)
    assert result.history == pytest.approx([-result.loglik])


def test_optax_can_run_a_whole_fit(fit):
    schedule = optax.cosine_decay_schedule(0.02, 600)
    result = fitted(COUNTS, POOR, optimizer=optax.adam(schedule, b2=0.9), finish=False, steps=600, starts=1)
    assert result.converged
    assert result.loglik == pytest.approx(fit.loglik, abs=1e-3)
    assert result.history.shape == (600,)
    assert result.history[0] > result.history[100] > result.history[-1]


def test_the_history_falls_to_the_optimum(fit):
    assert (np.diff(fit.history) <= 0).all()
    assert fit.history[0] > fit.history[-1] == -fit.loglik


def test_a_time_limit_gives_the_best_so_far(fit):
    with pytest.warns(je.JaxepiWarning, match="time_limit"):
        result = fitted(COUNTS, time_limit=1e-9)
    assert result.ok is False
    assert -np.inf < result.loglik < fit.loglik
    assert fitted(COUNTS, time_limit=1e6).estimates == fit.estimates


def test_a_cap_on_the_solvers_steps_is_reported():
    with pytest.warns(je.JaxepiWarning, match="Raise max_steps"):
        fitted(COUNTS, max_steps=8, starts=2, max_starts=2, steps=20)


def test_a_looser_rtol_is_used(fit):
    assert 1e-5 < abs(fitted(COUNTS, rtol=1e-2).loglik - fit.loglik) < 1


def test_a_linear_scale_gives_a_symmetric_wald_interval(fit):
    wald = fitted(COUNTS, scales={"I0": "linear"}).wald("I0")
    assert np.mean(wald.interval) == pytest.approx(fit.params["I0"], rel=1e-4)


@jax.tree_util.register_static
class Ripples:
    """A predictor with many optima, which needs no solve."""

    noises = (je.Normal(1)._family,)

    def expected(self, method, values, region):
        mean = jnp.sin(values["frequency"][:, None] * DAYS) + values["level"][:, None]
        return Expected([mean], [jnp.full((len(mean), 1), 0.1)]), jnp.zeros_like(region)


def test_starts_double_while_they_disagree_and_then_warn():
    observed = je.Observed((DAYS, np.sin(2.2 * DAYS) + 1), "y", je.Normal("sd"))
    free = {"frequency": (0.1, 3), "level": (-2, 2)}
    ripples = Ripples()
    result = fit_arguments(Arguments(ripples, {}, None, observed, free, {}, {"frequency": "linear"}), SearchOptions())
    assert result.estimates == pytest.approx({"frequency": 2.2, "level": 1}, rel=1e-4)
    assert result.loglik == pytest.approx(40 * stats.norm.logpdf(0, scale=0.1))
    assert result.starts > 16
    assert result.starts_agreed >= 3
    with pytest.warns(je.JaxepiWarning, match="No two of 2 starts agreed.*max_starts"):
        fit_arguments(Arguments(ripples, {}, None, observed, free, {}, {}), SearchOptions(starts=2, max_starts=2))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_the_dates_of_five_waves(seed):
    dates, betas, days = [35.3, 90.6, 140.2, 200.5], [0.4, 0.13, 0.32, 0.14, 0.33], np.arange(1.0, 281)
    mean = means(days, rho=1, N=1e6, beta=lambda t: betas[np.searchsorted(dates, t)])
    data = np.random.default_rng(seed).poisson(mean)
    times, values = ["t1", "t2", "t3", "t4"], ["b0", "b1", "b2", "b3", "b4"]
    params = {"beta": je.piecewise(times, values), "gamma": 0.2, "N": 1e6}
    free = dict.fromkeys(times, (1, 280)) | dict.fromkeys(values, (0.01, 2)) | {"I0": (1, 1e3)}
    result = je.fit(SIR, params, start, je.Observed((days, data), "infection", je.Poisson()), free, seed=seed)
    assert result.converged
    assert result.loglik >= stats.poisson.logpmf(data, mean).sum()


@pytest.mark.slow
def test_a_schedule_that_only_the_observation_reads():
    infected = np.array(je.simulate(SIR, FIXED | {"beta": 0.5}, [9990, 10, 0], DAYS, t0=0)["I"])
    observed = je.Observed((DAYS, infected * np.where(DAYS < 20, 0.2, 0.6)), lambda y, p: p.found * y.I, je.Normal(1))
    params = FIXED | {"found": je.piecewise([20], ["early", "late"])}
    result = je.fit(SIR, params, [9990, 10, 0], observed, {"beta": (0.1, 2), "early": (0.01, 1), "late": (0.01, 1)})
    assert result.estimates == pytest.approx({"beta": 0.5, "early": 0.2, "late": 0.6}, rel=1e-4)


@pytest.mark.slow
def test_a_hundred_unknowns_need_few_jacobians(monkeypatch):
    from jaxepi.fitting.problem import FitObjective

    days = np.arange(1.0, 101)
    truth = 0.25 + 0.1 * np.sin(days / 8)
    params = {"beta": je.piecewise(days[:-1], "betas"), "gamma": 0.2, "N": 1e6}
    exact = je.simulate(SIR, params | {"betas": truth}, [1e6, 100, 0], days, t0=0, save="infection", rtol=1e-9)
    dense, evaluate = [], FitObjective.__call__
    monkeypatch.setattr(
        FitObjective, "__call__", lambda self, u, *rest: dense.append(len(u)) or evaluate(self, u, *rest)
    )
    observed = je.Observed((days, np.array(exact["infection"])), "infection", je.LogNormal(0.05))
    result = je.fit(SIR, params, [1e6, 100, 0], observed, {"betas": (0.01, 2)}, starts=4)
    assert result.converged
    np.testing.assert_allclose(result.params["betas"], truth, rtol=1e-3)
    assert sum(dense) < len(result.history) / 2


@pytest.mark.slow
def test_diffrax_solver_and_adjoint(fit):
    result = fitted(COUNTS, solver=diffrax.Dopri8(), adjoint=diffrax.RecursiveCheckpointAdjoint(), starts=2)
    assert result.converged
    assert result.estimates == pytest.approx(fit.estimates, rel=1e-4)


@pytest.mark.slow
def test_an_accelerator_iterates_a_large_batch_in_few_calls_of_its_own_size(fit, monkeypatch):
    from jaxepi.fitting.problem import _objective
    from jaxepi.fitting.search import _descent

    on_cpu = fit.bootstrap(250).samples["beta"]
    # Only the batching is the accelerator's here. The solver keeps whichever program it would build.
    monkeypatch.setattr(_objective, "platform_of", lambda: "gpu")
    sizes, chunked = [], _objective.map_in_chunks

    def counted(function, tree, size, **options):
        return chunked(lambda own: sizes.append(size) or function(own), tree, size, **options)

    for module in (_objective, _descent):
        monkeypatch.setattr(module, "map_in_chunks", counted)
    np.testing.assert_allclose(fit.bootstrap(250).samples["beta"], on_cpu, rtol=1e-4)
    assert max(sizes) == 256
    assert len(sizes) <= 8


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"finish": False}, "Give one, such as"),
        ({"time_limit": 0}, "time_limit is 0"),
        ({"max_starts": 4}, "below starts"),
        ({"program": "tpu"}, "program is 'tpu'"),
        ({"rtol": 2}, "rtol is 2"),
        ({"scales": {"beta": "log10"}}, "'log' or 'linear'"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        fitted(COUNTS, **options)


@pytest.mark.optimised
@pytest.mark.slow
def test_measles_in_london():
    from experiments.outbreaks.measles import london

    result = london(data_file("london_measles_1944_1964.csv").parent).fit()
    assert result.converged
    assert result.params["R0"] == pytest.approx(23.8, abs=0.1)
    assert result.loglik >= -3910.895
