"""Derivatives in many inputs, which are taken by the adjoint, against those that are carried forwards."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxepi as je

pytestmark = pytest.mark.accelerator(devices=4)

FORWARD = {"adjoint": diffrax.ForwardMode()}
TIMES = np.arange(1, 12) * 5.0
BETAS = np.linspace(0.3, 0.6, 12)
WEEKS = np.arange(0, 71.0, 7)


def weekly_loss(betas, gammas=0.2, y0=(0.99, 0.01, 0), **options):
    params = {"beta": je.piecewise(TIMES, betas), "gamma": gammas, "N": 1}
    sol = je.simulate(je.models.sir, params, y0, WEEKS, save=["infection", "R"], **options)
    return jnp.where(sol.ok, jnp.sqrt(1e-3 + sol.ys).sum((-2, -1)), 0).sum()


@pytest.mark.internals
def test_the_mode_is_chosen_by_the_number_of_inputs():
    assert "jaxepi_derivative" in str(jax.make_jaxpr(jax.grad(weekly_loss))(BETAS))
    assert "jaxepi_derivative" not in str(jax.make_jaxpr(jax.grad(lambda gamma: weekly_loss(BETAS, gamma)))(0.2))


@pytest.mark.slow
def test_a_shared_gradient_beside_failed_and_stiff_members():
    gammas = np.array([0.2, np.nan, 1e4, 0.1, -1, 0.3, 0.25, 0.15, 0.12, 0.22])
    valid = gammas[gammas > 0]
    gradient = jax.jit(jax.grad(weekly_loss, (0, 1)))(BETAS, gammas)
    expected = jax.grad(weekly_loss, (0, 1))(BETAS, valid, **FORWARD)
    np.testing.assert_allclose(gradient[0], expected[0], rtol=1e-5)
    np.testing.assert_allclose(gradient[1][gammas > 0], expected[1], rtol=1e-4)
    assert gradient[1][np.array([1, 4])].tolist() == [0, 0]


@pytest.mark.internals
def test_at_rest():
    def final(I0, betas):
        params = {"beta": je.piecewise(TIMES, betas), "gamma": 0.2, "N": 1}
        return je.simulate(je.models.sir, params, {"S": 1, "I": I0}, [0, 60])["I"][-1]

    assert jax.grad(final, (0, 1))(0.0, np.full(12, 0.5))[0] == pytest.approx(np.exp(18), rel=1e-4)


@pytest.mark.slow
def test_every_transformation_agrees():
    direction = np.cos(np.arange(12))
    forward = jax.grad(lambda betas: weekly_loss(betas, rtol=1e-9, **FORWARD))
    gradient = forward(BETAS)
    np.testing.assert_allclose(jax.jacfwd(weekly_loss)(BETAS), gradient, rtol=1e-5)
    np.testing.assert_allclose(jax.jvp(weekly_loss, (BETAS,), (direction,))[1], gradient @ direction, rtol=1e-5)
    each = jax.vmap(jax.grad(weekly_loss), (None, 0))(BETAS, np.array([0.2, 0.3]))
    np.testing.assert_allclose(each[0], gradient, rtol=1e-5)

    product = (forward(BETAS + 1e-5 * direction) - forward(BETAS - 1e-5 * direction)) / 2e-5
    close = {"rtol": 1e-4, "atol": 1e-5 * np.abs(product).max()}
    np.testing.assert_allclose(jax.jvp(jax.grad(weekly_loss), (BETAS,), (direction,))[1], product, **close)
    np.testing.assert_allclose(
        jax.grad(lambda betas: jax.grad(weekly_loss)(betas) @ direction)(BETAS), product, **close
    )
    np.testing.assert_allclose(jax.hessian(weekly_loss)(BETAS) @ direction, product, **close)


@pytest.mark.slow
def test_a_solve_longer_than_the_tape_and_its_checkpoints():
    """Each of 60,000 days is a step. The total is linear in the rates, so their gradient counts their days."""
    model = je.Model(lambda t, y, p: (p.rates[t.astype(int) % 12],), ["x"], {"rates": je.Var(shape=12)})
    gradient = jax.grad(lambda rates: je.simulate(model, {"rates": rates}, [1], [0, 60_003])["x"][-1])(BETAS)
    np.testing.assert_allclose(gradient, [5001] * 3 + [5000] * 9, rtol=1e-10)


def learned(t, y, p):
    infection = jax.nn.softplus(p.network(jnp.array([t / 50, y.I]))[0]) * p.scale * y.S * y.I
    return -infection, infection - 0.2 * y.I


LEARNED = je.Model(learned, ["S", "I"], ["network", "scale"])
NETWORK = eqx.nn.MLP(2, 1, 4, 1, jax.nn.relu, key=jax.random.key(0))


@pytest.mark.libraries
def test_a_network_as_a_parameter():
    def ours(network):
        return je.simulate(LEARNED, {"network": network, "scale": [0.5, 0.7]}, [0.99, 0.01], [0, 50])["S"][1, -1]

    weights, unflatten = ravel_pytree(eqx.filter(NETWORK, eqx.is_array))

    @jax.jit
    def with_diffrax(weights):
        term = diffrax.ODETerm(LEARNED.vector_field)
        controller = diffrax.PIDController(rtol=1e-14, atol=1e-14)
        params = {"network": eqx.combine(unflatten(weights), NETWORK), "scale": 0.7}
        arguments = (0.0, 50.0, 0.1, jnp.array([0.99, 0.01]), params)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), *arguments, stepsize_controller=controller).ys[0, 0]

    # Diffrax's own gradient has no error control, and is off by 3e-4 at the network's kinks.
    nudges = 1e-4 * np.eye(len(weights))
    expected = [(with_diffrax(weights + nudge) - with_diffrax(weights - nudge)) / 2e-4 for nudge in nudges]
    np.testing.assert_allclose(ravel_pytree(eqx.filter_grad(ours)(NETWORK))[0], expected, rtol=1e-4, atol=1e-7)


@pytest.mark.internals
def test_pytrees_are_told_from_functions_of_time_and_from_numbers():
    model = je.Model(
        lambda t, y, p: (p.layers[1]["w"] * p.layers[0].sum() * p.rate * p.k,), ["x"], ["layers", "rate", "k"]
    )
    params = {"layers": [np.ones(3), {"w": 2.0}], "rate": lambda t: t, "k": [1, 2]}
    np.testing.assert_allclose(je.simulate(model, params, [0], [0, 1])["x"][:, -1], [3, 6])
    swept = je.sweep(lambda p: je.simulate(model, p, [0], [0, 1])["x"][:, -1], params)
    np.testing.assert_allclose(swept, [3, 6])


def test_an_array_that_was_not_declared_is_explained():
    model = je.Model(lambda t, y, p: (p.rates[0],), ["x"], ["rates"])
    with pytest.raises(IndexError, match="declare it with Var"):
        je.simulate(model, {"rates": np.ones(2)}, [0], [0, 1])
