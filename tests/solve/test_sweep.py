import io
import sys
import tracemalloc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.runtime import platform_of

TS = np.linspace(0, 60, 7)
Y0 = {"S": 0.99, "I": 0.01}


def prevalence(p):
    return je.simulate(je.models.sir, {"gamma": 0.2, "N": 1.0} | p, Y0, TS)["I"]


@pytest.mark.parametrize("chunk", [None, 1, 4, 35, 1000])
def test_a_grid_equals_one_call_in_chunks_of_one_size(chunk):
    params = {"a": np.arange(5)[:, None], "b": np.linspace(1, 2, 7), "c": 3, "d": [[0.5]]}
    sizes = []

    def fn(p):
        sizes.append(len(p["a"]))
        assert p["c"].shape == ()
        total = p["a"] * p["b"] + p["c"] + p["d"]
        return {"total": total, "more": (total > 5, np.outer(p["b"], [1, 2]))}

    result = je.sweep(fn, params, chunk=chunk)
    expected = params["a"] * params["b"] + 3.5
    np.testing.assert_array_equal(result["total"], expected)
    np.testing.assert_array_equal(result["more"][0], expected > 5, strict=True)
    np.testing.assert_array_equal(result["more"][1], np.broadcast_to(np.outer(params["b"], [1, 2]), (5, 7, 2)))
    # Accelerators take equal shares.
    devices = jax.local_device_count() if platform_of() == "gpu" else 1
    assert len(set(sizes)) == 1 and sizes[0] <= (chunk or -(-35 // devices) * devices)


def test_no_batch_an_empty_batch_a_table_and_a_python_loop():
    assert je.sweep(lambda p: p["a"] * np.ones(3), {"a": 2}).tolist() == [2, 2, 2]
    assert je.sweep(lambda p: np.outer(p["a"], [1, 2]), {"a": []}).shape == (0, 2)
    table = pd.DataFrame({"a": [1, 2, 3], "b": [0.5, 0.25, 2]}, index=[7, 3, 5])
    assert je.sweep(lambda p: p["a"] * p["b"], table, chunk=2).tolist() == [0.5, 0.5, 6]
    assert je.sweep(lambda p: [0 if a < 3 else a / 2 for a in p["a"]], table, chunk=2).tolist() == [0, 0, 1.5]


@pytest.mark.parametrize("as_views", [False, True])
def test_a_grid_is_never_built_whole(as_views):
    axes = np.meshgrid(*[np.arange(128)] * 3, sparse=not as_views, copy=False, indexing="ij")
    je.sweep(lambda p: p["a"], {"a": [1]})
    tracemalloc.start()
    result = je.sweep(lambda p: p["a"] + p["b"] > p["c"], dict(zip("abc", axes, strict=True)), chunk=8192)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(result, axes[0] + axes[1] > axes[2])
    assert peak < 2 * result.nbytes  # one parameter, built whole, is 8 times the result


def test_array_shaped_parameters_are_shared_or_batched():
    rng = np.random.default_rng(0)
    params = {"contacts": rng.random((3, 3)), "N": rng.random((5, 1, 3)), "beta": rng.random(4)}

    def fn(p):
        return p["beta"][..., None] * (p["N"] @ p["contacts"])

    result = je.sweep(fn, params, chunk=6, shapes={"contacts": (3, 3), "N": 3})
    np.testing.assert_allclose(result, fn(params), rtol=1e-14)
    with pytest.raises(ValueError, match=r"do not broadcast.*contacts.*shapes"):
        je.sweep(fn, params)


def test_piecewise_parameters_are_batched_and_functions_pass_through():
    beta = je.piecewise(np.linspace(5, 40, 5)[:, None, None], [[0.5, 0.1], [0.6, 0.2]])
    params = {"beta": beta, "gamma": lambda t: 0.2 + 0.05 * jnp.sin(t / 9)}
    result = je.sweep(prevalence, params, chunk=4)
    assert result.shape == (5, 2, 7)
    np.testing.assert_allclose(result, prevalence(params), rtol=1e-4)


def test_a_whole_solution_keeps_its_shared_times():
    betas = np.linspace(0.3, 0.6, 6).reshape(2, 3)
    sol = je.sweep(lambda p: je.simulate(je.models.sir, p, Y0, TS), {"beta": betas, "gamma": 0.2, "N": 1}, chunk=4)
    np.testing.assert_array_equal(sol.ts, TS)
    np.testing.assert_allclose(sol["I"], prevalence({"beta": betas}), rtol=1e-8)
    assert sol.ok.all() and sol.to_dataframe().shape == (42, 3)


def test_a_result_too_large_for_memory_is_refused():
    axis = np.arange(10**5)
    with pytest.raises(ValueError, match="GB"):
        je.sweep(lambda p: p["a"] + p["b"], {"a": axis[:, None, None], "b": axis[:, None], "c": axis})


@pytest.mark.internals
def test_a_jitted_function_is_traced_once():
    traces = []

    @jax.jit
    def fn(p):
        traces.append(p["a"].shape)
        return p["a"] * p["b"] + p["step"].times[:, 0] * p["step"].values[1]

    a = np.arange(101.0)
    result = je.sweep(fn, {"a": a, "b": 2, "step": je.piecewise(a[:, None], [0, 3])}, chunk=17)
    np.testing.assert_array_equal(result, 5 * a)
    assert len(traces) == 1 and traces[0][0] <= 17


@pytest.mark.slow
def test_failures_in_many_chunks_give_one_warning_with_the_true_count():
    def starved(p):
        return je.simulate(je.models.sir, {"gamma": 0.2, "N": 1.0} | p, Y0, TS, max_steps=2)["I"]

    with pytest.warns(je.JaxepiWarning) as caught:
        result = je.sweep(starved, {"beta": np.linspace(0.4, 0.6, 11)}, chunk=4)
    assert np.isnan(result[:, -1]).all()
    (warning,) = caught
    assert warning.filename == __file__
    for words in ("11 of 11 members", "3 of 3 chunks", "max_steps"):
        assert words in str(warning.message)
    with pytest.raises(ValueError, match=r"(?s)12 of 12 runs failed.*max_steps"):
        je.sensitivity.sobol(starved, {"beta": (0.4, 0.6)}, n=4)


def test_silent_nan_is_reported_and_other_libraries_warn_once():
    def fn(p):
        warnings.warn("old", DeprecationWarning, stacklevel=1)
        return np.where(p["a"] * p["b"] == 6, np.nan, 1.0)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        je.sweep(fn, {"a": np.arange(4)[:, None], "b": np.arange(4)}, chunk=3)
    assert [w.category for w in caught] == [DeprecationWarning, je.JaxepiWarning]
    assert "2 of 16 members" in str(caught[1].message) and "[2, 3]" in str(caught[1].message)


@pytest.mark.parametrize(("terminal", "progress"), [(True, True), (True, False), (False, True)])
def test_the_bar_shows_only_on_a_terminal(terminal, progress, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", Stream())
    je.sweep(lambda p: p["a"], {"a": np.arange(10)}, chunk=2, progress=progress)
    assert ("members" in sys.stderr.getvalue()) == (terminal and progress)


def test_an_error_in_fn_says_which_chunk_it_came_from():
    with pytest.raises(ValueError, match=r"params\['beta'\]\[1\] is -1") as caught:
        je.sweep(prevalence, {"beta": [0.5, 0.5, 0.5, -1]}, chunk=2)
    assert "members 2 to 3" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("fn", "options", "error", "words"),
    [
        (lambda p: p["a"].max(), {}, ValueError, "one result for each member"),
        (lambda p: {"ts": np.zeros(9)}, {}, ValueError, r"result\['ts'\] has shape \(9,\)"),
        (lambda p: np.zeros((2, int(p["a"][0]))), {"chunk": 2}, ValueError, "same structure and shapes"),
        (lambda p: None, {}, TypeError, "returned None"),
        (lambda p: object(), {}, TypeError, "arrays of numbers"),
        ("peak", {}, TypeError, "fn is a str"),
        (len, {"chunk": 0}, ValueError, "chunk is 0"),
        (len, {"chunk": 2.5}, ValueError, "chunk is 2.5"),
        (len, {"shapes": {"A": 4}}, ValueError, "Did you mean 'a'"),
        (len, {"shapes": {"a": 3}}, ValueError, r"has shape \(4,\)"),
    ],
)
def test_bad_input_is_named(fn, options, error, words):
    with pytest.raises(error, match=words):
        je.sweep(fn, {"a": [1, 2, 3, 4]}, **options)


def test_a_sweep_under_jit_is_refused():
    with pytest.raises(TypeError, match="inside fn"):
        jax.jit(lambda a: je.sweep(lambda p: p["a"], {"a": a}))(np.ones(3))
