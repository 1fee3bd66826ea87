"""Solvers and adjoints that run through Diffrax's own loop, and the checks on them."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je

FILLING = je.Model(lambda t, y, p: (1 - p.rate * y.x,), ["x"], ["rate"])
SIR = je.Model(
    lambda t, y, p: (p.mu * (1 - y.S) - p.beta * y.S * y.I, p.beta * y.S * y.I - (p.gamma + p.mu) * y.I),
    ["S", "I"],
    ["beta", "gamma", "mu"],
)
KVAERNO = diffrax.Kvaerno5()


class Doubling(diffrax.DirectAdjoint):
    """An adjoint of a user's own, which shows that it was used."""

    def loop(self, *, args, **options):
        def doubled(x):
            return 2 * x - jax.lax.stop_gradient(x) if jnp.issubdtype(x.dtype, jnp.floating) else x

        return super().loop(args=jax.tree.map(doubled, args), **options)


def last(rate, **options):
    return je.simulate(FILLING, {"rate": rate}, [0], [0, 1], **options)["x"][-1]


def test_a_solver_that_agrees_keeps_its_result():
    own = last(1.0, solver=diffrax.HalfSolver(diffrax.Euler()), rtol=1e-4)
    assert 1e-5 < abs(own - (1 - 1 / np.e)) < 5e-3


def test_a_member_lost_in_a_trough_gets_our_result():
    params = {"beta": 0.6, "gamma": 0.1, "mu": np.array([1 / 27000, 0.01])}
    with pytest.warns(je.JaxepiWarning, match="For 1 of 2 members"):
        sol = je.simulate(SIR, params, [0.999, 0.001], [0, 9983.5], solver=KVAERNO)
    assert sol["I"][0, -1] == pytest.approx(1e-4, rel=0.01)


def test_a_narrow_bump_is_found_under_jit():
    model = je.Model(lambda t, y, p: (jnp.exp(-(((t - 200.3) / p.width) ** 2)),), ["x"], ["width"])
    total = jax.jit(lambda width: je.simulate(model, {"width": width}, [width], [0, 365], solver=KVAERNO)["x"][-1])
    assert total(1e-3) == pytest.approx(1e-3 * (1 + np.sqrt(np.pi)), rel=1e-4)


def test_the_derivative_at_rest():
    def infectious(first):
        return je.simulate(SIR, {"beta": 0.5, "gamma": 0.2, "mu": 0}, [1, first], [0, 60], solver=KVAERNO)["I"][-1]

    assert jax.grad(infectious)(0.0) == pytest.approx(np.exp(18), rel=1e-5)


def test_a_member_fails_if_its_solver_does():
    with pytest.warns(je.JaxepiWarning, match="MAX_STEPS"):
        assert np.isnan(last(9.0, solver=diffrax.HalfSolver(diffrax.Euler()), max_steps=3))


@pytest.mark.slow
def test_an_adjoint_of_ones_own_gives_the_derivative():
    assert jax.grad(last)(1.0, adjoint=Doubling()) == pytest.approx(2 * (2 / np.e - 1), rel=1e-5)


@pytest.mark.parametrize("adjoint", [diffrax.BacksolveAdjoint(), diffrax.ImplicitAdjoint()], ids=["back", "implicit"])
def test_an_adjoint_that_can_be_far_off_is_replaced(adjoint):
    with pytest.warns(je.JaxepiWarning, match="gradients can be far off"):
        assert jax.grad(last)(1.0, adjoint=adjoint) == pytest.approx(2 / np.e - 1, rel=1e-5)
