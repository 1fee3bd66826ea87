"""Ordinary things that modellers do, and that common tools get wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

SIR = je.models.sir
DAYS = np.arange(366)


def sir_reference(beta, gamma, y0, ts, N=1.0):
    def field(t, y):
        return [-beta * y[0] * y[1] / N, beta * y[0] * y[1] / N - gamma * y[1], gamma * y[1]]

    return solve_ivp(field, (0, ts[-1]), y0, "DOP853", ts, rtol=1e-12, atol=1e-60, first_step=1e-6).y.T


def with_births(t, y, p):
    return p.mu - p.beta * y.S * y.I - p.mu * y.S, p.beta * y.S * y.I - (p.gamma + p.mu) * y.I


SIR_WITH_BIRTHS = je.Model(with_births, ["S", "I"], ["beta", "gamma", "mu"])


def test_trough():
    ts = np.arange(0, 20000.1, 0.5)
    infected = np.array(
        je.simulate(SIR_WITH_BIRTHS, {"beta": 0.6, "gamma": 0.1, "mu": 1 / 27000}, [0.999, 0.001], ts)["I"]
    )
    bottom = infected[:20000].argmin()
    assert infected[bottom] == pytest.approx(1.445e-102, rel=1e-3, abs=0)
    assert ts[bottom + np.argmax(infected[bottom:] > 1e-4)] == pytest.approx(9983.5, abs=0.5)


def test_trough_too_deep_for_floats_fails_openly():
    with pytest.warns(je.JaxepiWarning, match="UNDERFLOW"):
        sol = je.simulate(
            SIR_WITH_BIRTHS, {"beta": 6, "gamma": 1, "mu": 1 / 27000}, [0.999, 0.001], np.arange(0, 20000.1, 0.5)
        )
    assert not sol.ok


@pytest.mark.parametrize("has_latency", [False, True])
def test_a_return_from_underflow_is_seen_however_few_the_outputs(has_latency):
    def seir(t, y, p):
        infection = p.beta * y.S * y.I
        return p.mu * (1 - y.S) - infection, infection - y.E, y.E - (p.gamma + p.mu) * y.I

    model = je.Model(seir, ["S", "E", "I"], ["beta", "gamma", "mu"]) if has_latency else SIR_WITH_BIRTHS
    # Each falls below 1e-270, and S has long been above the threshold of 1 / 3 by the end.
    gamma, mu = np.random.default_rng(0).uniform([0.5, 4e-5], [2, 6e-5], (64, 2)).T
    params = {"beta": 3 * gamma, "gamma": gamma, "mu": mu}
    with pytest.warns(je.JaxepiWarning, match="UNDERFLOW"):
        sol = je.simulate(model, params, [1, *[0] * has_latency, 1e-4], np.linspace(0, 20000, 201))
    np.testing.assert_array_equal(sol.status, je.Status.UNDERFLOW)


def test_tail():
    sol = je.simulate(
        SIR, {"beta": 1.5, "gamma": 0.5, "N": 1}, {"S": 1 - 1e-6, "I": 1e-6}, DAYS, save=["I", "infection"]
    )
    assert (sol["I"] > 0).all()
    assert (sol["infection"][1:] > 0).all()
    np.testing.assert_allclose(
        sol["I"][:200], sir_reference(1.5, 0.5, [1 - 1e-6, 1e-6, 0], DAYS[:200])[:, 1], rtol=1e-4
    )
    # Late in the tail, incidence is beta S I with S all but constant: its daily sums fall as I does.
    np.testing.assert_allclose(sol["infection"][-1] / sol["infection"][-2], sol["I"][-1] / sol["I"][-2], rtol=1e-4)


def test_zero_power():
    def field(t, y, p):
        infection = p.beta * y.S * y.I**p.q
        return -infection, infection - 0.3 * y.E, 0.3 * y.E - 0.2 * y.I

    model = je.Model(field, ["S", "E", "I"], ["beta", "q"])

    def final(x):
        return je.simulate(model, {"beta": x[0], "q": x[1]}, [0.99, x[2], 0], [0, 20], rtol=1e-10)["I"][-1]

    x = np.array([0.5, 0.9, 0.01])
    differences = [(final(x + h) - final(x - h)) / (2 * h.sum()) for h in np.diag(1e-5 * x)]
    np.testing.assert_allclose(jax.jacfwd(final)(x), differences, rtol=1e-5)
    np.testing.assert_allclose(jax.grad(final)(x), differences, rtol=1e-5)


@pytest.mark.parametrize(("beta", "expected"), [(0.5, np.exp(18)), (0.1, np.exp(-6))])
def test_at_rest(beta, expected):
    def final(I0):
        return je.simulate(SIR, {"beta": beta, "gamma": 0.2, "N": 1}, {"S": 1, "I": I0}, [0, 60])["I"][-1]

    assert jax.grad(final)(0.0) == pytest.approx(expected, rel=1e-4)


DECAY = je.Model(lambda t, y, p: (-p.rate * y.S,), ["S"], ["rate"])


@pytest.mark.parametrize(
    "rate",
    [
        je.piecewise([200, 207], [0, 0.1, 0]),
        je.piecewise([200, 200 + 1e-6], [0, 0.7e6, 0]),
        lambda t: jnp.where((t >= 200) & (t < 207), 0.1, 0),
        lambda t: 70 * ((t - 200 > 0) & (t < 200.01)),
        lambda t: jnp.where(jnp.abs(t - 203.5) < 3.5, 0.1, 0),
        lambda t: 0.7 / np.sqrt(np.pi) * jnp.exp(-((t - 200) ** 2)),
    ],
    ids=["piecewise", "instant", "where", "brief where", "hidden", "smooth"],
)
def test_pulse(rate):
    assert je.simulate(DECAY, {"rate": rate}, [1], [0, 365])["S"][-1] == pytest.approx(0.496585, rel=2e-4)


@pytest.mark.parametrize(
    "beta",
    [lambda T: je.piecewise([T], [0.5, 0.1]), lambda T: lambda t: jnp.where(t < T, 0.5, 0.1)],
    ids=["piecewise", "where"],
)
def test_switch_time(beta):
    def final(T):
        return je.simulate(SIR, {"beta": beta(T), "gamma": 0.2, "N": 1}, [0.99, 0.01, 0], [0, 100])["R"][-1]

    assert jax.grad(final)(10.0) == pytest.approx(0.0555751, rel=1e-5)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_stiff_member(transform):
    gammas, ts, y0 = np.array([0.1, 1e5, 0.2, 300]), np.arange(101.0), [0.99, 0.01, 0]
    sol = transform(lambda gamma: je.simulate(SIR, {"beta": 0.5, "gamma": gamma, "N": 1}, y0, ts))(gammas)
    assert sol.ok.all()
    assert (sol.ys >= 0).all()
    for member in (0, 2):
        np.testing.assert_allclose(sol.ys[member], sir_reference(0.5, gammas[member], y0, ts), rtol=1e-4)
    for member in (1, 3):
        S, I, R = sol.ys[member, -1].tolist()
        assert I < 1e-200
        assert pytest.approx(1, rel=1e-9) == S + R
        assert np.log(0.99 / S) == pytest.approx(0.5 / gammas[member] * R, rel=1e-5)


def test_nan_member():
    def loss(gamma, betas):
        sol = je.simulate(SIR, {"beta": betas, "gamma": gamma, "N": 1}, [0.99, 0.01, 0], [0, 30])
        return jnp.where(sol.ok, sol["R"][:, -1] ** 2, 0).sum(), sol

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    with_nan, sol = gradient(0.2, jnp.array([0.4, jnp.nan, 0.6]))
    assert sol.status.tolist() == [je.Status.OK, je.Status.INVALID_INPUT, je.Status.OK]
    assert jnp.isnan(sol.ys[1]).all()
    assert with_nan == gradient(0.2, jnp.array([0.4, -1, 0.6]))[0]
    others = np.array([0.4, 0.6])
    assert with_nan == pytest.approx(float(loss(0.2001, others)[0] - loss(0.1999, others)[0]) / 2e-4, rel=1e-3)


def test_overdraw():
    model = je.Model.from_flows(lambda t, y, p: {"doses": je.Flow("S", "V", p.doses)}, ["S", "V"], ["doses"])
    with pytest.warns(je.JaxepiWarning, match=r"'S' went negative at about t = 50\b"):
        sol = je.simulate(model, {"doses": 20_000}, {"S": 1e6}, [0, 60])
    assert sol.ok
    assert sol["S"][-1] == pytest.approx(-200_000)


@pytest.mark.optimised  # Without fused multiply-adds, a rounding error is left in S.
def test_campaign_that_stops_when_nobody_is_left():
    model = je.Model.from_flows(
        lambda t, y, p: {"doses": je.Flow("S", "V", jnp.where(y.S > 0, 2e4, 0))}, ["S", "V"], []
    )
    sol = je.simulate(model, {}, {"S": 1e6}, [0, 60])
    np.testing.assert_allclose(sol.ys[-1], [0, 1e6], rtol=1e-5)


def test_integers():
    def run(beta, number):
        params = {"beta": beta, "gamma": number(1), "N": number(1000)}
        return je.simulate(SIR, params, [number(990), number(10), number(0)], [number(0), number(3)]).ys

    np.testing.assert_array_equal(run(2, int), run(2.0, float))
    np.testing.assert_array_equal(jax.jacfwd(run)(2.0, int), jax.jacfwd(run)(2.0, float))


def test_large_population():
    y0 = [1e8 - 1, 1, 0]
    sol = je.simulate(SIR, {"beta": 0.4, "gamma": 0.2, "N": 1e8}, y0, DAYS, save=["I", "infection"])
    reference = sir_reference(0.4, 0.2, y0, DAYS, N=1e8)
    np.testing.assert_allclose(sol["I"], reference[:, 1], rtol=1e-4)
    np.testing.assert_allclose(sol["infection"][1:100], np.diff(reference[:100, 1:].sum(1)), rtol=1e-4)


def test_new_values_and_batch_sizes_do_not_compile_again(compilations):
    def run(beta, size, rtol):
        params = {"beta": je.piecewise([10 * beta], [beta, 0.1]), "gamma": np.full(size, beta / 2), "N": 1}
        return je.simulate(SIR, params, [1 - beta / 100, beta / 100, 0], DAYS * beta, rtol=rtol)

    run(0.5, 3, 1e-6)
    assert compilations
    compilations.clear()
    run(0.7, 5, 1e-7)
    assert not compilations


def test_weekly():
    weeks = np.arange(0, 29, 7)
    sol = je.simulate(SIR, {"beta": 0.5, "gamma": 0.2, "N": 1e15}, {"S": 1e15, "I": 1}, weeks, save="infection")
    np.testing.assert_allclose(sol["infection"], np.diff(0.5 / 0.3 * np.exp(0.3 * weeks), prepend=0.5 / 0.3), rtol=1e-5)


def test_vaccinated():
    def flows(t, y, p):
        return {
            "infection": je.Flow("S", "I", 0.5 * y.S * y.I),
            "recovery": je.Flow("I", "R", 0.2 * y.I),
            "vaccination": je.Flow("S", "V", 0.01 * y.S),
        }

    sol = je.simulate(je.Model.from_flows(flows, list("SIRV"), []), {}, {"S": 1}, DAYS, save=["infection", "S"])
    assert (sol["infection"] == 0).all()
    np.testing.assert_allclose(sol["S"], np.exp(-0.01 * DAYS), rtol=1e-5)


def test_chain_that_starts_empty():
    from scipy.stats import poisson

    def field(t, y, p):
        return (jnp.concatenate([jnp.zeros(1), y.stage[:-1]]) - y.stage,)

    ts = np.array([0, 0.5, 1, 5, 30])
    sol = je.simulate(je.Model(field, {"stage": je.Var(shape=12)}, []), {}, np.eye(12)[0], ts, max_steps=600)
    np.testing.assert_allclose(sol["stage"], poisson.pmf(np.arange(12), ts[:, None]), rtol=1e-4)


def test_a_stiff_member_whose_infection_falls_far_below_the_rounding_of_its_other_states():
    """The infectious leave at once, so the exposed decay at their own rate of onset, less a few new infections."""
    params = {"beta": 4e-7, "alpha": 0, "p": 2, "gamma": 0.007, "epsilon": 0.25, "k": 1e5, "b": 0, "d": 0, "d1": 0}
    sol = je.simulate(je.models.seirs_nonmonotone, params, [1e6, 0, 10, 0], np.arange(366), max_steps=3000)
    assert sol["E"][365] / sol["E"][65] == pytest.approx(np.exp(-0.25 * (1 - 0.4 / 1e5) * 300), rel=1e-4, abs=0)
