"""The accelerator's program does little more work than is needed. It is counted here, on the CPU."""

import collections
import functools
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from experiments.benchmarks.workloads import DAYS, FIXED, Y0, derivatives, draws, error, table
from jaxepi.fitting.problem import _objective
from jaxepi.fitting.search import _descent
from jaxepi.model import bind, dynamics_of
from jaxepi.runtime import _executor
from jaxepi.solve import Method, Problem, integrate
from jaxepi.solve.programs import _eager

pytestmark = pytest.mark.slow


@pytest.fixture
def accelerators_program(monkeypatch):
    monkeypatch.setenv("JAXEPI_PROGRAM", "gpu")


def solve_w1(varied):
    params = FIXED | varied
    dynamics = dynamics_of(je.models.seirs_nonmonotone, params)
    problem = Problem.of(dynamics, bind(dynamics, params, Y0), DAYS[:1], DAYS[None], list("SEIR"))
    return integrate(problem, Method.of())


@pytest.mark.parametrize("name, rate", [("k", 10), ("epsilon", 1e5)], ids=["slow", "stiff"])
def test_one_hard_member_in_2048_at_most_doubles_the_lane_steps(name, rate, accelerators_program):
    varied = draws(2048)
    usual = solve_w1(varied)
    varied[name][700] = rate
    hard = solve_w1(varied)
    print(f"lane-steps: {np.sum(usual.work):.0f}, and {np.sum(hard.work):.0f} with {name} = {rate}")
    assert np.sum(usual.work) < np.sum(hard.work) <= 2 * np.sum(usual.work)
    assert (np.asarray(hard.status) == je.Status.OK).all()
    member = table(varied)[700]
    exact = solve_ivp(
        lambda t, y: derivatives(np.maximum(y, 0), member), (0, 365), Y0, "LSODA", DAYS, rtol=1e-11, atol=1e-11
    )
    assert error(np.asarray(hard.ys)[[700]], exact.y.T[None]) < 1e-4


def record_calls(monkeypatch, module, name, describe):
    """A list that gets `describe(result, *arguments)` for each call of a function."""
    function = getattr(module, name)
    calls = []

    def recorded(*arguments, **options):
        result = function(*arguments, **options)
        calls.append(describe(result, *arguments, **options))
        return result

    monkeypatch.setattr(module, name, recorded)
    return calls


def test_eager_batches_of_near_sizes_share_one_program(monkeypatch, compilations, accelerators_program):
    solve_w1(draws(2048))
    sizes = record_calls(monkeypatch, _eager, "_run_programs", lambda result, *_: len(result.status))
    compilations.clear()
    assert len(solve_w1(draws(2000)).status) == 2000
    assert sizes == [2048]
    assert compilations == []


def test_r0_is_padded_little(monkeypatch, accelerators_program):
    sizes = record_calls(monkeypatch, _executor, "_blocks_on_mesh", lambda result, *arguments: arguments[-1])
    beta = np.linspace(0.1, 1, 65_537)
    np.testing.assert_allclose(je.r0(je.models.sir, {"beta": beta, "gamma": 0.2, "N": 1}, [1, 0, 0]), beta / 0.2)
    print(f"r0: {sizes}")
    assert len(beta) <= sum(sizes) <= 2 * len(beta)


def growth(t, y, p):
    return (p.rate * y.I * (1 - y.I / 1000),)


LOGISTIC = je.Model(growth, ["I"], ["rate"])


def logistic_fit(*regions):
    days = np.arange(1.0, 21)
    counts = np.random.default_rng(0).poisson(1000 / (1 + 99 * np.exp(-0.3 * days)), (*regions, len(days)))
    return je.fit(LOGISTIC, {}, [10], je.Observed((days, counts), "I", je.Poisson()), {"rate": (0.01, 2)})


def counted(monkeypatch, job, platform="gpu"):
    """The solves that `job` asks for, those that are run with their padding, and the calls that run them.

    The fit batches its work for `platform`. The solver under it stays the CPU's, which compiles far sooner.
    """

    def on_host(result, function, members, size, *, count, threads):
        calls = math.ceil(count / size)
        return collections.Counter(asked=count, solved=calls * size, calls=calls)

    def on_device(result, *_):
        steps_of_each_lane = result[0][-1]
        return collections.Counter(solved=int(np.sum(steps_of_each_lane)), calls=1)

    with monkeypatch.context() as patch:
        patch.setattr(_objective, "platform_of", lambda: platform)
        chunks = record_calls(patch, _objective, "map_in_chunks", on_host)
        loops = record_calls(patch, _descent, "_compiled_loop", on_device)
        job()
    return sum(chunks + loops, collections.Counter())


@pytest.mark.parametrize("job", ["one fit", "bootstrap"])
def test_fits_solve_at_most_twice_the_members_that_they_need(job, monkeypatch):
    run = logistic_fit if job == "one fit" else functools.partial(logistic_fit().bootstrap, 1000)
    # The CPU's search drops each point as soon as it has converged, so it asks for just what is needed.
    needed = counted(monkeypatch, run, "cpu")["asked"]
    found = counted(monkeypatch, run)
    print(f"{job}: {needed} needed; {found}")
    assert 0 < found["solved"] <= 2 * needed


def test_standard_errors_solve_at_most_twice_the_members_that_they_need(monkeypatch):
    fit = logistic_fit(51)
    found = counted(monkeypatch, lambda: fit.stderr["rate"])
    print(f"stderr: {found}")
    # A gradient and a Hessian for each region.
    assert found["asked"] == 2 * 51
    assert found["solved"] <= 2 * found["asked"]
    assert np.isfinite(fit.stderr["rate"]).all()
