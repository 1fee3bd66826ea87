"""The CPU's program, the accelerator's and plain Diffrax agree; and what the last of them refuses."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from tests.solve.test_hard_inputs import SIR_WITH_BIRTHS

slow = pytest.mark.slow
INCIDENCES = [
    lambda t, S, I, p: p.beta * S * I,
    lambda t, S, I, p: p.beta * S * I / (1 + 8 * I**p.shape),
    lambda t, S, I, p: p.beta * (1 + 0.3 * jnp.sin(t / p.shape)) * S * I,
    lambda t, S, I, p: jnp.where(t < 20 * p.shape, 1, 0.6) * p.beta * S * I,
]


def random_problem(seed):
    """A chain of states with random further flows, a schedule and a campaign; and its loss as a function of inputs."""
    random = np.random.default_rng(seed)
    states = ["S", *(f"X{i}" for i in range(random.integers(2, 5)))]
    links = [*zip(states[1:], [*states[2:], "S"], strict=True), tuple(random.choice(states[1:], 2, replace=False))]
    rates = random.uniform(0.05, 0.3, len(links))
    infectious = random.choice(states[1:])
    incidence = INCIDENCES[seed % len(INCIDENCES)]

    def flows(t, y, p):
        own = {f"flow{i}": je.Flow(a, b, p.pace * rates[i] * y[a]) for i, (a, b) in enumerate(links)}
        return {"infection": je.Flow("S", "X0", incidence(t, y.S, y[infectious], p)), **own}

    campaign = je.Event(at=["day", 40], do=lambda t, y, p: {"S": 0.8 * y.S, "X1": y.X1 + 0.2 * y.S})
    model = je.Model.from_flows(flows, states, ["beta", "shape", "pace"], events={"campaign": campaign})
    schedule = [je.piecewise, je.interpolated][seed // 2 % 2]
    ts = np.sort([40, *random.uniform(0, 60, 7)])
    weights = random.uniform(size=(len(ts), 2))

    def loss(x, program):
        beta = schedule([x[0], 45], [x[1], 0.4, 0.9][: 3 - seed // 2 % 2])
        params = {"beta": beta, "shape": x[2], "pace": jnp.array([1, 1.5]) * x[3], "day": x[4]}
        y0 = {"S": 1, "X0": x[5]}
        sol = je.simulate(model, params, y0, ts, t0=0, save=["S", "infection"], rtol=1e-8, program=program)
        return (weights * sol.ys).sum(), sol.ys

    return loss, random.uniform([5, 0.5, 1, 0.5, 5, 1e-3], [30, 1, 2, 1, 35, 1e-2])


@slow
@pytest.mark.parametrize("seed", range(4))
def test_the_three_programs_agree_on_a_random_model(seed):
    loss, x = random_problem(seed)
    expected_gradient, expected = jax.grad(loss, has_aux=True)(x, "diffrax")
    for program in ("cpu", "gpu"):
        gradient, ys = jax.grad(loss, has_aux=True)(x, program)
        np.testing.assert_allclose(ys, expected, rtol=1e-6)
        np.testing.assert_allclose(x * gradient, x * expected_gradient, rtol=1e-6, atol=1e-8)


def infectious(params, y0, ts, **options):
    return je.simulate(SIR_WITH_BIRTHS, params, y0, ts, program="diffrax", **options)


def test_diffrax_keeps_a_trough_and_fails_openly_in_one_too_deep():
    params = {"beta": np.array([0.6, 6]), "gamma": np.array([0.1, 1]), "mu": 1 / 27000}
    with pytest.warns(je.JaxepiWarning, match="1 of 2 members failed.*UNDERFLOW"):
        sol = infectious(params, [0.999, 0.001], [0, 9983.5, 2e4])
    assert sol["I"][0, 1] == pytest.approx(1e-4, rel=0.01)


@pytest.mark.parametrize("adjoint", [None, pytest.param(diffrax.RecursiveCheckpointAdjoint(), marks=slow)])
def test_diffrax_has_the_derivative_at_rest_beside_a_member_that_fails(adjoint):
    def total(first, beta):
        sol = infectious({"beta": beta, "gamma": 0.2, "mu": 0}, {"S": 1, "I": first}, [0, 60], adjoint=adjoint)
        return jnp.where(sol.ok, sol["I"][:, -1], 0).sum(), sol.status

    gradient, status = jax.jit(jax.grad(total, has_aux=True))(0.0, np.array([0.5, np.nan]))
    assert status.tolist() == [je.Status.OK, je.Status.INVALID_INPUT]
    assert gradient == pytest.approx(np.exp(18), rel=1e-5)


@slow
def test_diffrax_has_second_derivatives_in_the_time_of_a_jump():
    model = je.Model(lambda t, y, p: (-p.rate * y.x,), ["x"], ["rate"])

    def left(x):
        return je.simulate(model, {"rate": je.piecewise([x[0]], [x[1], 0])}, [1], [0, 9], program="diffrax").ys[-1, 0]

    x = np.array([2, 0.3])
    np.testing.assert_allclose(jax.hessian(left)(x), jax.hessian(lambda x: jnp.exp(-x[0] * x[1]))(x), rtol=1e-5)


@slow
def test_diffrax_finds_a_narrow_bump():
    model = je.Model(lambda t, y, p: (jnp.exp(-(((t - 200.3) / 1e-3) ** 2)),), ["x"], [])
    sol = je.simulate(model, {}, [1e-3], [0, 365], program="diffrax")
    assert sol["x"][-1] == pytest.approx(1e-3 * (1 + np.sqrt(np.pi)), rel=1e-4)


def test_diffrax_fires_events_in_order_and_warns_of_a_negative_state(monkeypatch):
    events = {
        "halve": je.Event(at=[-1, 0, 2], do=lambda t, y, p: {"x": y.x / 2}),
        "add": je.Event(at=[2, 99], do=lambda t, y, p: {"x": y.x + jnp.where(t > 4, jnp.nan, 1)}),
    }
    monkeypatch.setenv("JAXEPI_PROGRAM", "diffrax")
    with pytest.warns(je.JaxepiWarning, match="'x' went negative at about t = 3"):
        sol = je.simulate(je.Model(lambda t, y, p: (-1.0,), ["x"], [], events=events), {}, [4], [0, 2, 5])
    np.testing.assert_allclose(sol["x"], [2, 1, -2], rtol=1e-12)


@pytest.mark.parametrize(
    ("rate", "events", "name"),
    [
        (lambda t, x: x > 2, None, "a jump that depends on the state"),
        (lambda t, x: t % 7 < 5, None, "a jump in time that repeats"),
        (lambda t, x: jnp.sin(t) > 0, None, "a condition on a curve in time"),
        (lambda t, x: 1, {"reset": je.Event(when=lambda t, y, p: t - 2, do=lambda t, y, p: {})}, "an event on a cond"),
    ],
)
def test_diffrax_refuses_by_name(rate, events, name):
    model = je.Model(lambda t, y, p: (1.0 * rate(t, y.x),), ["x"], [], events=events)
    with pytest.raises(ValueError, match=name):
        je.simulate(model, {}, [1], [0, 9], program="diffrax")


def test_an_unknown_program_is_refused():
    with pytest.raises(ValueError, match="program is 'tpu'"):
        je.simulate(SIR_WITH_BIRTHS, {"beta": 1, "gamma": 1, "mu": 0}, [1, 0], [0, 1], program="tpu")
