"""Random models built from operations that jump, against SciPy restarted at each jump."""

import diffrax
import jax
import numpy as np
import pytest

from tests.solve.random_rules import END, by_scipy, inputs, solver_of

slow = pytest.mark.slow
SEEDS = [0, pytest.param(1, marks=slow), pytest.param(2, marks=slow)]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_result_is_scipys_whatever_the_outputs_and_the_length_of_the_run(seed):
    (x,) = inputs(seed, 1)
    grids = np.array([np.linspace(0, END, 41), [0] * 40 + [END], [0, END, *np.linspace(200, 3000, 39)]])
    found = solver_of(seed)(x, grids).ys
    np.testing.assert_allclose([found[0, -1], found[1, -1], found[2, 1]], 3 * [by_scipy(seed, x)], rtol=1e-5)


@slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("adjoint", [None, diffrax.RecursiveCheckpointAdjoint()], ids=["forward", "reverse"])
def test_derivatives_are_scipys_differences(seed, adjoint):
    (x,) = inputs(seed, 1)
    differences = [(by_scipy(seed, x + h) - by_scipy(seed, x - h))[1] / 2e-5 for h in np.diag(1e-5 * x)]
    found = x * jax.grad(lambda x: solver_of(seed)(x, adjoint=adjoint).ys[-1, 1])(x)
    np.testing.assert_allclose(found, differences, rtol=1e-4, atol=1e-4 * np.abs(differences).max() / 10)


@pytest.mark.parametrize("spelling", [1, pytest.param(2, marks=slow)])
def test_respelling_the_rules_changes_nothing(spelling):
    x = inputs(0, 16)
    np.testing.assert_allclose(solver_of(0, spelling)(x, rtol=1e-9).ys, solver_of(0)(x, rtol=1e-9).ys, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
@pytest.mark.parametrize("seed", SEEDS[:2])
def test_float32_agrees_with_float64_or_is_not_ok(seed):
    x = inputs(seed, 16)
    expected = np.asarray(solver_of(seed)(x).ys)
    with jax.enable_x64(False):
        found = solver_of(seed)(x)
        is_ok = np.asarray(found.ok)
    assert is_ok.mean() > 0.8
    np.testing.assert_allclose(np.asarray(found.ys)[is_ok], expected[is_ok], rtol=1e-3)
