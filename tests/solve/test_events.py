"""States that jump."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

pytestmark = pytest.mark.accelerator(devices=4)


def waning(t, y, p):
    return {"ageing": je.Flow("S", None, 0.1 * y.S)}


def vaccinate(t, y, p):
    return {"S": (1 - p.cover) * y.S, "V": y.V + p.cover * y.S}


CAMPAIGNS = je.Model.from_flows(
    waning, ["S", "V"], ["cover", "second"], events={"campaign": je.Event(at=[0, 10, "second"], do=vaccinate)}
)


def vaccinated(second, cover=0.5, ts=(0, 10, 20)):
    return je.simulate(CAMPAIGNS, {"cover": cover, "second": second}, {"S": 1}, ts, save=["S", "V", "ageing"])


def test_each_member_has_its_own_times_and_count():
    sol = vaccinated([15, 5, 10, 20, 99, -3])
    halvings = np.array([[1, 2, 3], [1, 3, 3], [1, 3, 3], [1, 2, 3], [1, 2, 2], [1, 2, 2]])
    np.testing.assert_allclose(sol["S"], np.exp([0, -1, -2]) / 2.0**halvings, rtol=1e-6)
    np.testing.assert_allclose(sol["S"] + sol["V"] + sol["ageing"].cumsum(1), 1, rtol=1e-12)


def test_two_derivatives_in_the_time_of_an_event():
    slope, curvature = jax.jvp(jax.grad(lambda T: vaccinated(T)["V"][-1]), (15.0,), (1.0,))
    np.testing.assert_allclose([slope, curvature], np.exp(-1.5) / 8 * np.array([-0.1, 0.01]), rtol=1e-5)


def test_a_model_with_events_is_copied_and_pickled():
    for model in (copy.deepcopy(CAMPAIGNS), pickle.loads(pickle.dumps(CAMPAIGNS))):
        assert model.events == ("campaign",)
        sol = je.simulate(model, {"cover": 0.5, "second": 15}, {"S": 1}, (0, 10, 20), save=["S", "V", "ageing"])
        np.testing.assert_array_equal(sol.ys, vaccinated(15).ys)


def lockdown(t, y, p):
    infection = 0.3 * (1 - 0.8 * y.closed) * y.S * y.I
    return -infection, infection - 0.1 * y.I, 0.0, y.closed


POLICY = je.Model(
    lockdown,
    ["S", "I", "closed", "days"],
    ["on", "off"],
    events={
        "close": je.Event(when=lambda t, y, p: y.I - p.on, do=lambda t, y, p: {"closed": 1.0}),
        "reopen": je.Event(when=lambda t, y, p: p.off - y.I, do=lambda t, y, p: {"closed": 0.0}),
    },
)


def policy_by_scipy(on, off):
    named = POLICY._definition.state_layout.named
    t, y = 0, np.array([0.999, 0.001, 0, 0])
    while t < 300:

        def level(t, z, target=off if y[2] else on):
            return z[1] - target

        level.terminal = True
        field = lambda t, z: lockdown(t, named(dict(zip(POLICY.states, z, strict=True))), None)  # noqa: E731
        part = solve_ivp(field, (t, 300), y, "DOP853", events=level, rtol=1e-12, atol=1e-14)
        t, y = part.t[-1], part.y[:, -1]
        y[2] = 1 - y[2] if part.status else y[2]
    return y


def test_a_policy_with_two_levels_and_its_derivatives():
    def final(levels):
        return je.simulate(POLICY, {"on": levels[0], "off": levels[1]}, {"S": 0.999, "I": 0.001}, [0, 300]).ys[-1]

    levels = np.array([0.03, 0.01])
    np.testing.assert_allclose(final(levels), policy_by_scipy(*levels), rtol=1e-5)
    steps = np.diag(1e-5 * levels)
    differences = [(policy_by_scipy(*levels + h) - policy_by_scipy(*levels - h)) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(jax.jacfwd(final)(levels).T, differences, rtol=1e-4)


def test_endless_firing_ends_that_member_alone():
    """A ball that bounces back with less speed comes to rest, after infinitely many bounces, at t = 2 / (1 - kept)."""
    free = je.Var(bounds=(None, None))
    bounce = je.Event(when=lambda t, y, p: -y.height, do=lambda t, y, p: {"speed": -p.kept * y.speed})
    model = je.Model(lambda t, y, p: (y.speed, -1.0), {"height": free, "speed": free}, ["kept"], events={"b": bounce})
    with pytest.warns(je.JaxepiWarning, match="3 of 4 members.*ENDLESS_EVENTS"):
        sol = je.simulate(model, {"kept": [1, 0.8, 0.5, 0.05]}, {"speed": 1}, [0, 21])
    assert sol.status.tolist() == [je.Status.OK] + 3 * [je.Status.ENDLESS_EVENTS]
    assert sol["height"][0, -1] == pytest.approx(0.5, rel=1e-9)


def test_events_set_off_others_in_the_order_listed():
    events = {
        "double": je.Event(at=1, do=lambda t, y, p: {"x": 2 * y.x}),
        "add": je.Event(when=lambda t, y, p: t >= 1, do=lambda t, y, p: {"x": y.x + 3}),
        "note": je.Event(when=lambda t, y, p: y.x - 4, do=lambda t, y, p: {"noted": t}),
        "never": je.Event(when=lambda t, y, p: y.x + 1, do=lambda t, y, p: {"x": jnp.nan}),
    }
    model = je.Model(lambda t, y, p: (0.0, 0.0), ["x", "noted"], [], events=events)
    np.testing.assert_allclose(je.simulate(model, {}, {"x": 1}, [0, 1, 2]).ys, [[1, 0], [5, 1], [5, 1]])


def test_an_event_in_a_stiff_member():
    refill = je.Event(at=[5], do=lambda t, y, p: {"A": y.A + 1})
    model = je.Model(
        lambda t, y, p: (p.k * (y.B - y.A), p.k * (y.A - y.B) - 0.2 * y.B), ["A", "B"], ["k"], events={"r": refill}
    )
    sol = je.simulate(model, {"k": 1e8}, [1, 1], [0, 10], max_steps=2000)
    assert sol["B"][-1] == pytest.approx(np.exp(-1) + 0.5 * np.exp(-0.5), rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, ValueError, "either at=.* or when="),
        ({"at": [np.nan]}, ValueError, "finite number or the name"),
        ({"at": [1], "do": {"S": 0}}, TypeError, "Give a function"),
        ({"at": [1], "do": lambda t, y, p: {"s": 0}}, ValueError, "Did you mean 'S'"),
        ({"at": [1], "do": lambda t, y, p: {"S": p.covr}}, ValueError, "Did you mean 'cover'"),
        ({"when": lambda t, y, p: jnp.ones(2)}, ValueError, "must be one number"),
    ],
)
def test_bad_events(arguments, error, message):
    with pytest.raises(error, match=message):
        je.Model.from_flows(waning, ["S", "V"], ["cover"], events={"e": je.Event(**{"do": vaccinate} | arguments)})
