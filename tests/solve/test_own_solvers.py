"""A solver or an adjoint that the user names is the one that runs."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from tests.solve.test_hard_inputs import SIR_WITH_BIRTHS

FILLING = je.Model(lambda t, y, p: (1 - p.rate * y.x,), ["x"], ["rate"])
KVAERNO = diffrax.Kvaerno5()
slow = pytest.mark.slow


def hurried(base):
    class Hurried(base):
        """Its clock runs twice as fast, which halves every rate that is needed to explain the data."""

        def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
            return super().step(terms, t0, t0 + 2 * (t1 - t0), y0, args, solver_state, made_jump)

    return Hurried()


HURRIED = hurried(diffrax.Tsit5)


class Doubling(diffrax.DirectAdjoint):
    """An adjoint of a user's own, which shows that it was used."""

    def loop(self, *, args, **options):
        def doubled(x):
            return 2 * x - jax.lax.stop_gradient(x) if jnp.issubdtype(x.dtype, jnp.floating) else x

        return super().loop(args=jax.tree.map(doubled, args), **options)


def last(rate, **options):
    return je.simulate(FILLING, {"rate": rate}, [0], [0, 1], **options)["x"][..., -1]


@pytest.mark.parametrize(
    "options",
    [
        {"solver": HURRIED},
        pytest.param({"solver": hurried(je.solvers.Rodas4)}, marks=slow),
        pytest.param({"solver": HURRIED, "program": "diffrax"}, marks=slow),
        pytest.param({"solver": HURRIED, "adjoint": diffrax.RecursiveCheckpointAdjoint()}, marks=slow),
    ],
    ids=["Tsit5", "Rodas4", "diffrax", "reverse"],
)
def test_a_subclass_with_its_own_step_gives_the_result_and_its_derivative(options):
    found = jax.value_and_grad(last)(1.0, **options)
    np.testing.assert_allclose(found, [1 - np.exp(-2), 3 * np.exp(-2) - 1], rtol=1e-5)


@slow
def test_a_subclass_with_its_own_step_changes_a_fit():
    model = je.Model(lambda t, y, p: (-p.rate * y.x,), ["x"], ["rate"])
    days = np.arange(1.0, 9)
    observed = je.Observed((days, 100 * np.exp(-0.3 * days)), "x", je.Normal(1.0))
    found = je.fit(model, {}, [100], observed, {"rate": (0.01, 1)}, t0=0, solver=HURRIED)
    assert found.params["rate"] == pytest.approx(0.15, rel=1e-4)


def test_a_solver_of_low_order_gives_its_own_error_and_its_own_failure():
    euler = diffrax.HalfSolver(diffrax.Euler())
    assert 1e-5 < abs(last(1.0, solver=euler, rtol=1e-4) - (1 - 1 / np.e)) < 5e-3
    with pytest.warns(je.JaxepiWarning, match="MAX_STEPS"):
        assert np.isnan(last(9.0, solver=euler, max_steps=3))


def test_rodas_can_be_named():
    assert last(1e9, solver=je.solvers.Rodas4(), max_steps=300) == pytest.approx(1e-9, rel=1e-6)


@slow
def test_an_implicit_solver_keeps_a_trough():
    params = {"beta": 0.6, "gamma": 0.1, "mu": np.array([1 / 27000, 0.01])}
    sol = je.simulate(SIR_WITH_BIRTHS, params, [0.999, 0.001], [0, 9983.5], solver=KVAERNO)
    assert sol["I"][0, -1] == pytest.approx(1e-4, rel=0.01)


@slow
def test_an_implicit_solver_finds_a_narrow_bump_under_jit():
    model = je.Model(lambda t, y, p: (jnp.exp(-(((t - 200.3) / p.width) ** 2)),), ["x"], ["width"])
    total = jax.jit(lambda width: je.simulate(model, {"width": width}, [width], [0, 365], solver=KVAERNO)["x"][-1])
    assert total(1e-3) == pytest.approx(1e-3 * (1 + np.sqrt(np.pi)), rel=1e-4)


@slow
def test_an_implicit_solver_has_the_derivative_at_rest():
    def infectious(first):
        params = {"beta": 0.5, "gamma": 0.2, "mu": 0}
        return je.simulate(SIR_WITH_BIRTHS, params, [1, first], [0, 60], solver=KVAERNO, rtol=1e-7)["I"][-1]

    assert jax.grad(infectious)(0.0) == pytest.approx(np.exp(18), rel=1e-5)


@slow
def test_an_implicit_solver_in_a_large_batch_with_a_bad_member():
    rates = np.linspace(1, 2, 4200)
    rates[1] = np.nan
    found = jax.jit(jax.grad(lambda rates: jnp.nansum(last(rates, solver=KVAERNO))))(rates)
    np.testing.assert_allclose(found, np.nan_to_num((np.exp(-rates) * (1 + rates) - 1) / rates**2), rtol=1e-5)


@slow
def test_an_adjoint_of_ones_own_gives_the_derivative():
    assert jax.grad(last)(1.0, adjoint=Doubling()) == pytest.approx(2 * (2 / np.e - 1), rel=1e-5)


@pytest.mark.parametrize("adjoint", [diffrax.BacksolveAdjoint(), diffrax.ImplicitAdjoint()], ids=["back", "implicit"])
def test_an_adjoint_that_can_be_far_off_is_replaced(adjoint):
    with pytest.warns(je.JaxepiWarning, match="gradients can be far off"):
        assert jax.grad(last)(1.0, adjoint=adjoint) == pytest.approx(2 / np.e - 1, rel=1e-5)
