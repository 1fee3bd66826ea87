"""Switches and events at one instant are one crossing, however they are spelt, and in either precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je

slow = pytest.mark.slow


def counters(triggers):
    def count(position):
        return lambda t, y, p: {"count": y.count + (np.arange(len(triggers)) == position)}

    return {f"count {i}": je.Event(when=trigger, do=count(i)) for i, trigger in enumerate(triggers)}


def test_an_event_does_not_hide_the_crossing_from_others():
    spellings = [
        lambda t, y, p: p.level < y.I,
        lambda t, y, p: y.I / p.level - 1,
        lambda t, y, p: jnp.log(y.I) - jnp.log(p.level),
        lambda t, y, p: p.level**2 <= y.I**2,
    ]
    halve = je.Event(when=lambda t, y, p: y.I - p.level, do=lambda t, y, p: {"I": y.I / 2})
    states = {"I": je.Var(), "count": je.Var(shape=len(spellings))}
    model = je.Model(lambda t, y, p: (0.1 * y.I, 0), states, ["level"], events={"halve": halve} | counters(spellings))
    levels = np.array([3, *np.random.default_rng(0).uniform(2, 9, 15)])
    found = je.simulate(model, {"level": levels}, {"I": 1}, [0, 100])["count"][:, -1]
    assert found[0, 0] == 13
    np.testing.assert_array_equal(found.T, np.tile(1 + (10 - np.log(levels)) // np.log(2), (len(spellings), 1)))


def test_effects_come_in_the_listed_order_and_each_moves_with_its_own_time():
    events = {
        "halve": je.Event(at="day", do=lambda t, y, p: {"S": y.S / 2, "noted": t}),
        "add": je.Event(when=lambda t, y, p: t > p.day, do=lambda t, y, p: {"S": y.S + 1}),
    }

    def field(t, y, p):
        return 0, 0, jnp.where(t > p.day, 1, 0) + jnp.where(t > p.other, 10, 0) + jnp.where(2 * t > 6, 100, 0)

    model = je.Model(field, ["S", "noted", "x"], ["day", "other"], events=events)

    def final(days):
        return je.simulate(model, {"day": days[0], "other": days[1]}, {"S": 1}, [0, 5]).ys[-1]

    days = np.array([3.0, 3])
    jacobian, values = jax.jacfwd(lambda days: 2 * (final(days),), has_aux=True)(days)
    np.testing.assert_allclose(values, [1.5, 3, 222], rtol=1e-12)
    np.testing.assert_allclose(jacobian, [[0, 0], [1, 0], [-1, -10]], atol=1e-12)


def test_a_trigger_that_holds_for_an_instant_fires():
    triggers = {
        (lambda t, y, p: t % p.week == 0): 10,
        (lambda t, y, p: jnp.fmod(t, p.week) == 0): 10,
        (lambda t, y, p: t == 3 * p.week): 1,
        (lambda t, y, p: y.clock == 3 * p.week): 1,
        (lambda t, y, p: (t >= p.week) & (t <= p.week)): 1,
        (lambda t, y, p: (t % p.week == 0) & (t > 2 * p.week) & (t <= 9 * p.week)): 7,
    }
    states = {"clock": je.Var(), "count": je.Var(shape=len(triggers))}
    model = je.Model(lambda t, y, p: (1, 0), states, ["week"], events=counters(list(triggers)))
    weeks = np.array([7, 30, *np.random.default_rng(0).uniform(0.1, 9, 14)])
    found = je.simulate(model, {"week": weeks}, {}, weeks[:, None] * [0, 10.4])["count"][:, -1]
    np.testing.assert_array_equal(found, np.tile(list(triggers.values()), (len(weeks), 1)))


def test_equality_at_a_level_that_could_be_slid_along_warns():
    events = counters([lambda t, y, p: y.x == 2])
    model = je.Model(lambda t, y, p: (1.0 + (y.x > 2), 0), {"x": je.Var(), "count": je.Var(shape=1)}, [], events=events)
    with pytest.warns(je.JaxepiWarning, match="tests a state for equality"):
        jax.eval_shape(lambda: je.simulate(model, {}, {}, [0, 5]))


def test_an_output_comes_after_an_event_on_the_state_at_its_own_time():
    dose = je.Event(when=lambda t, y, p: t - y.last >= p.gap, do=lambda t, y, p: {"last": t, "doses": y.doses + 1})
    model = je.Model(lambda t, y, p: (0, 0), ["last", "doses"], ["gap"], events={"dose": dose})
    gaps = np.array([8, *np.random.default_rng(0).uniform(0.1, 30, 15)])
    sol = je.simulate(model, {"gap": gaps}, {}, gaps[:, None] * np.arange(6))
    np.testing.assert_array_equal(sol["doses"], np.tile(np.arange(6), (16, 1)))


def test_a_trigger_does_not_flicker_between_two_crossings_at_one_time():
    triggers = [lambda t, y, p: (t < p.day) | (3 * t >= 3 * p.day), lambda t, y, p: (t > p.day) & (t / 3 < p.day / 3)]
    model = je.Model(lambda t, y, p: (0,), {"count": je.Var(shape=2)}, ["day"], events=counters(triggers))
    assert not je.simulate(model, {"day": np.linspace(0.1, 9, 16)}, {}, [0, 10]).ys.any()


@slow
@pytest.mark.parametrize("share", [0.9, 0.5])
def test_one_threshold_in_several_spellings_is_slid_along_as_one(share):
    """Above the level, x drains by two routes. Sliding, they share what flows in as their rates do."""

    def field(t, y, p):
        first = 3 * p.share * (y.x > p.level)
        second = 3 * (1 - p.share) * (1 - (1 - y.x / p.level > 0))
        third = jnp.floor(jnp.log(y.x / p.level) / 9) + 1
        return 1 + t / 4 - first - second, first, second, third

    def final(level):
        model = je.Model(field, ["x", "a", "b", "c"], ["level", "share"])
        return je.simulate(model, {"level": level, "share": share}, [1, 0, 0, 0], [0, 12], max_steps=999).ys[-1]

    # It arrives at t = 2, and leaves upwards at t = 8, when the inflow has reached 3.
    drained = 13.5 + 12
    expected = [5.5, share * drained, (1 - share) * drained, drained / 3]
    values, slopes = jax.jvp(final, (3.5,), (1.0,))
    np.testing.assert_allclose(values, expected, rtol=1e-6)
    np.testing.assert_allclose(slopes, [1, -share, share - 1, -1 / 3], rtol=1e-5)


@pytest.fixture
def float32():
    je.runtime._jax_state._warn_of_float32.cache_clear()
    with jax.enable_x64(False):
        with pytest.warns(je.JaxepiWarning, match="float32"):
            je.runtime.check_precision()
        yield


def test_calendars_in_float32_are_right_or_not_ok(float32):
    model = je.Model(lambda t, y, p: (1.0 * (t % p.period < p.part),), ["x"], ["period", "part"])
    params = {"period": [7, 1, 1], "part": [5, 0.5, 0.05]}
    with pytest.warns(je.JaxepiWarning, match="1 of 3 members.*float32"):
        sol = je.simulate(model, params, [0], [[18200, 18564], [0, 3650], [18200, 18564]])
    np.testing.assert_allclose(sol["x"][:2, -1], [260, 1825], rtol=1e-5)


def with_deadline():
    close = je.Event(when=lambda t, y, p: y.I - p.level, do=lambda t, y, p: {"until": t + p.length})
    return (lambda t, y: t < y.until), {"close": close}


def with_flag():
    close = je.Event(when=lambda t, y, p: p.level < y.I, do=lambda t, y, p: {"until": t + p.length, "closed": 1.0})
    reopen = je.Event(when=lambda t, y, p: t - y.until, do=lambda t, y, p: {"closed": 0.0})
    return (lambda t, y: y.closed), {"close": close, "reopen": reopen}


@pytest.mark.parametrize("policy", [with_deadline, pytest.param(with_flag, marks=slow)])
def test_the_gradient_through_a_lockdown_in_float32(policy, float32):
    is_closed, events = policy()

    def field(t, y, p):
        infection = p.beta * (1 - 0.8 * is_closed(t, y)) * y.S * y.I
        return -infection, infection - 0.2 * y.I, 0, 0

    model = je.Model(field, ["S", "I", "until", "closed"], ["beta", "level", "length"], events=events)

    def total(params):
        return je.simulate(model, params, {"S": 0.99, "I": 0.01}, [20, 40, 60, 100], t0=0)["S"].sum()

    ones = np.ones(200, np.float32)
    found = jax.grad(total)(
        {"beta": 0.5 * ones + np.linspace(-2e-5, 2e-5, 200), "level": 0.05 * ones, "length": 14 * ones}
    )
    for name, expected in {"beta": 0.3807, "level": -23.48, "length": 0.005242}.items():
        np.testing.assert_allclose(found[name], expected, rtol=5e-3)
