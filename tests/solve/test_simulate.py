"""The arguments of `simulate`, and its result."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxepi as je

pytestmark = pytest.mark.accelerator(devices=4)

SIR, TS = je.models.sir, np.arange(0.0, 41, 10)
PARAMS, Y0 = {"beta": 0.5, "gamma": 0.2, "N": 1000}, {"S": 990, "I": 10}
BETAS, GAMMAS = np.array([0.3, 0.5, 0.7]), np.array([0.1, 0.2])


def run(params=(), y0=Y0, ts=TS, **options):
    return je.simulate(SIR, PARAMS | dict(params), y0, ts, **options)


@pytest.fixture(scope="module")
def grid():
    return run({"beta": BETAS[:, None], "gamma": GAMMAS})


def test_batch_axes_broadcast(grid):
    assert (grid.ys.shape, grid["I"].shape, grid.ok.shape) == ((3, 2, 5, 3), (3, 2, 5), (3, 2))
    assert isinstance(grid["I"], jax.Array)
    np.testing.assert_allclose(grid.ys[1, 1], run().ys, rtol=1e-9)


def test_empty_batch():
    assert run({"beta": []})["I"].shape == (0, 5)


def test_pandas_values():
    frame = pd.DataFrame({"beta": [0.5, 0.3], "gamma": [0.2, 0.2]}).assign(N=1000)
    np.testing.assert_allclose(je.simulate(SIR, frame, pd.Series(Y0), pd.Index(TS)).ys[0], run().ys, rtol=1e-9)


@pytest.mark.parametrize(
    ("extra", "y0"),
    [({}, [990, 10, 0]), ({"I0": 10}, lambda p: {"S": p.N - p.I0, "I": p.I0}), ({}, lambda p: [990, 10, 0])],
)
def test_forms_of_y0(extra, y0):
    np.testing.assert_array_equal(run(extra, y0).ys, run().ys)


def test_y0_function_with_batch_axes_of_its_own():
    sizes = np.array([1000.0, 2000.0])
    sol = run({"I0": [[10], [20], [30]]}, lambda p: {"S": sizes - p.I0, "I": p.I0})
    np.testing.assert_array_equal(sol["S"][..., 0], [[990, 1990], [980, 1980], [970, 1970]])


def test_t0_before_the_first_output():
    np.testing.assert_allclose(run(ts=TS + 10, t0=0).ys[:-1], run().ys[1:], rtol=1e-5)


def test_one_time_and_times_for_each_member():
    np.testing.assert_array_equal(run(ts=[3]).ys, [[990, 10, 0]])
    np.testing.assert_allclose(run(ts=[TS, TS + 2020]).ys[1], run().ys, rtol=1e-6)


def test_batched_and_named_schedules():
    batched = run({"beta": je.piecewise([[10], [1000]], [0.5, 0])})
    np.testing.assert_allclose(batched.ys[1], run().ys, rtol=1e-5)
    np.testing.assert_allclose(batched["S"][0, 1:], run()["S"][1], rtol=1e-5)
    named = run({"beta": je.piecewise(["T"], ["before", 0]), "T": [10, 1000], "before": 0.5})
    np.testing.assert_array_equal(named.ys, batched.ys)


@pytest.mark.internals
def test_function_of_time_with_new_numbers_does_not_compile_again(compilations):
    def forced(amplitude):
        return run({"beta": lambda t: 0.5 * (1 + amplitude * jnp.cos(t))}).ys

    assert not np.allclose(forced(0.3), run().ys, rtol=1e-3)
    compilations.clear()
    np.testing.assert_allclose(forced(0.0), run().ys, rtol=1e-5)
    assert not compilations


def groups_model():
    def flows(t, y, p):
        return {"infection": je.Flow("S", "I", y.S * (p.contacts @ y.I)), "removal": je.Flow("I", "R", 0 * y.I)}

    states = {"S": je.Var(shape=(2,)), "I": je.Var(shape=(2,)), "R": je.Var()}
    return je.Model.from_flows(flows, states, {"contacts": je.Var(shape=(2, 2))})


def test_transposed():
    """The row is the person, and the column their contacts."""
    contacts = np.array([[10, 6], [2, 4]])
    both = {"contacts": [contacts, contacts.T]}
    sol = je.simulate(groups_model(), both, {"S": 1, "I": [0.01, 0]}, [0, 1e-7], save=["infection", "R"])
    np.testing.assert_allclose(sol["infection"][:, 1] / 1e-7, [[0.1, 0.02], [0.1, 0.06]], rtol=1e-5)
    assert list(sol.to_dataframe()) == ["infection[0]", "infection[1]", "R"]
    assert sol.to_xarray()["infection"].dims == ("member", "time", "group")


@pytest.mark.internals
def test_model_that_cannot_be_fused():
    def field(t, y, p):
        return (-jnp.linalg.solve(jnp.diag(jnp.sort(p.durations)), y.x).at[0].mul(2),)

    model = je.Model(field, {"x": je.Var(shape=2)}, {"durations": je.Var(shape=2)})
    np.testing.assert_allclose(
        je.simulate(model, {"durations": [4, 1]}, [1, 1], [0, 1])["x"][1], np.exp([-2, -0.25]), rtol=1e-5
    )


@pytest.mark.internals
def test_model_that_ignores_its_arguments():
    model = je.Model(lambda t, y, p: (jnp.concatenate([jnp.ones(1), p.unused])[0],), ["x"], {"unused": je.Var(shape=3)})
    np.testing.assert_allclose(je.simulate(model, {"unused": np.ones((2, 3))}, {}, [0, 2])["x"], [[0, 2], [0, 2]])


def test_failures_warn_once_with_causes():
    model = je.Model(lambda t, y, p: (p.growth * y.x**2 + jnp.log(p.level),), ["x"], ["growth", "level"])
    with pytest.warns(je.JaxepiWarning, match=r"2 of 3 members failed.*NOT_FINITE.*member \[2\].*blows up") as caught:
        sol = je.simulate(model, {"growth": [-1, 1, 0], "level": [1, 1, -1]}, [1], [0, 0.5, 2])
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert sol.status.tolist() == [je.Status.OK, je.Status.STEP_TOO_SMALL, je.Status.NOT_FINITE]
    np.testing.assert_allclose(sol["x"], [[1, 1 / 1.5, 1 / 3], [np.nan] * 3, [np.nan] * 3], rtol=1e-5)


def test_max_steps():
    with pytest.warns(je.JaxepiWarning, match="Raise max_steps"):
        assert run(max_steps=3).status == je.Status.MAX_STEPS


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"params": {"betta": 1}}, ValueError, "'betta', which nothing reads.*Did you mean 'beta'"),
        ({"params": {"beta": [0.1, -2]}}, ValueError, r"params\['beta'\]\[1\] is -2, outside its bounds"),
        ({"params": {"gamma": [[1, 1], [1, np.nan]]}}, ValueError, r"params\['gamma'\]\[1, 1\] is NaN"),
        ({"params": {"beta": BETAS, "gamma": GAMMAS}}, ValueError, r"do not broadcast.*\(3,\).*\(2,\)"),
        ({"params": {"beta": "fast"}}, TypeError, r"params\['beta'\] is 'fast'"),
        ({"params": {"beta": lambda t: 1 if t < 3 else 0}}, TypeError, "jaxepi.piecewise"),
        ({"params": {"beta": je.piecewise(["T"], [1, 2])}}, ValueError, "names 'T', which params lacks"),
        ({"y0": {"s": 1}}, ValueError, "Did you mean 'S'"),
        ({"y0": [1, 2]}, ValueError, "last axis must hold the 3 values"),
        ({"y0": {"S": -1}}, ValueError, r"y0\['S'\] is -1"),
        ({"y0": lambda p: {"I": p.I0}}, ValueError, "y0 reads p.I0, which params lacks"),
        ({"y0": None}, TypeError, "y0 is None"),
        ({"ts": [0, 2, 1]}, ValueError, r"ts\[2\] = 1 follows 2"),
        ({"ts": 10}, ValueError, "list of one or more times"),
        ({"t0": 5}, ValueError, r"t0 = 5 is after ts\[0\]"),
        ({"save": ["infections"]}, ValueError, "Did you mean 'infection'"),
        ({"rtol": 0}, ValueError, "rtol is 0"),
        ({"atol": -1}, ValueError, "atol is -1"),
        ({"max_steps": 0}, ValueError, "max_steps is 0"),
        ({"solver": "RK45"}, TypeError, "Give a Diffrax solver"),
        ({"params": {"beta": np.ones(10**6)}, "ts": np.arange(1e6)}, ValueError, r"24,000.0 GB.*save=.*jaxepi.sweep"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        run(**arguments)


def test_huge_grid_is_refused_before_it_is_built():
    with pytest.raises(ValueError, match=r"jaxepi\.sweep"):
        run({"beta": np.ones((10**6, 1)), "gamma": np.ones(10**6)})


def test_missing_parameter():
    with pytest.raises(ValueError, match="params lacks 'gamma'"):
        je.simulate(SIR, {"beta": 1, "N": 1}, Y0, TS)


def test_exports(grid):
    assert grid.to_dataframe().loc[(2, 1, 30.0), "I"] == grid["I"][2, 1, 3]
    assert run().to_dataframe().index.tolist() == TS.tolist()
    data = grid.to_xarray({"beta": BETAS, "gamma": GAMMAS})
    assert data["I"].sel(beta=0.7, gamma=0.2, time=30).item() == grid["I"][2, 1, 3]
    with pytest.raises(ValueError, match="Name each axis"):
        grid.to_xarray(["beta"])
    with pytest.raises(KeyError, match="save="):
        grid["infection"]


def test_plot(grid):
    (ax,) = run().plot().axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["S", "I", "R"]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), run()["S"])
    assert "30 members" in run({"beta": np.linspace(0.3, 1, 30)}).plot("I").axes[0].get_title()


@pytest.mark.slow
def test_float32_warns_and_works():
    program = (
        "import jaxepi as je;"
        "sol = je.simulate(je.models.sir, dict(beta=[.5, .5], gamma=[.2, 1e5], N=1000), [990, 10, 0], [0, 40]);"
        "print(sol.ys.dtype, *sol['R'][:, -1])"
    )
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=True)
    assert "float32" in done.stderr
    dtype, *recovered = done.stdout.split()
    assert dtype == "float32"
    np.testing.assert_allclose(np.array(recovered, float), [run()["R"][-1], 10], rtol=1e-4)


def test_named_schedule_in_verbs_that_do_not_know_the_model():
    params = PARAMS | {"beta": je.piecewise(["T"], [0.5, 0])}
    np.testing.assert_array_equal(SIR.vector_field(11, [990, 10, 0], params | {"T": 10}), [0, -2, 2])
    swept = je.sweep(lambda p: run(p)["S"][:, -1], params | {"T": [10, 1000]})
    np.testing.assert_allclose(swept, run()["S"][np.array([1, -1])], rtol=1e-5)
    found = je.sensitivity.elasticities(lambda p: run(p)["S"][-1], params | {"T": 10})
    np.testing.assert_allclose(found["T"], -10 * 0.5 * run()["I"][1] / 1000, rtol=1e-4)


@pytest.mark.internals
@pytest.mark.slow
def test_runs_with_jit_disabled():
    with jax.disable_jit():
        stepped = je.simulate(SIR, PARAMS, [990, 10, 0], [0, 1])
    np.testing.assert_allclose(stepped.ys, je.simulate(SIR, PARAMS, [990, 10, 0], [0, 1]).ys, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:JAX's x64 mode is off")
def test_precision_can_change_within_a_process():
    double = run()["R"]
    with jax.enable_x64(False):
        single = run()["R"]
    assert (double.dtype, single.dtype) == (np.float64, np.float32)
    np.testing.assert_allclose(single, double, rtol=1e-4)
