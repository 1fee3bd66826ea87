"""Rates that jump, however they are spelt. Right values are closed forms, or SciPy restarted at each jump."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

TEN_YEARS = np.append(np.arange(0, 3650.0, 30), 3650)


@pytest.mark.internals
def test_weekends():
    params = {"beta": lambda t: jnp.where(t % 7 < 5, 0.3, 0.1), "gamma": 0.1, "omega": 1 / 365, "N": 1}
    sol = je.simulate(je.models.sirs, params, [0.99, 0.01, 0], np.arange(0, 1801, 30))
    assert sol["I"][10] == pytest.approx(0.00178734, rel=1e-5)


@jax.jit
def in_jit(t, T):
    return (t > T - 0.5) & (t < T + 0.5)


# Each is 1 for the day around T, and 0 otherwise.
ONE_DAY = {
    "abs": lambda t, T: abs(t - T) < 0.5,
    "round": lambda t, T: jnp.round(t - T) == 0,
    "floor": lambda t, T: jnp.floor(t - T + 0.5) == 0,
    "ceil": lambda t, T: jnp.ceil(t - T - 0.5) == 0,
    "floor divide": lambda t, T: (t - T + 0.5) // 1 == 0,
    "truncation": lambda t, T: (2 * (t - T)).astype(int) == 0,
    "heaviside": lambda t, T: jnp.heaviside(t - T + 0.5, 1) - jnp.heaviside(t - T - 0.5, 1),
    "sign": lambda t, T: (jnp.sign(t - T + 0.5) - jnp.sign(t - T - 0.5)) / 2,
    "searchsorted": lambda t, T: jnp.searchsorted(jnp.array([T - 0.5, T + 0.5]), t) == 1,
    "digitize": lambda t, T: jnp.digitize(t - T, jnp.array([-0.5, 0.5])) == 1,
    "isin": lambda t, T: jnp.isin(jnp.round(t - T), jnp.array([0.0, 5000.0])),
    "remainder": lambda t, T: (t - T + 0.5) % 5000 < 1,
    "fmod": lambda t, T: jnp.fmod(t - T + 5000.5, 5000) < 1,
    "minimum": lambda t, T: jnp.minimum(t - T + 0.5, T + 0.5 - t) > 0,
    "maximum at rest": lambda t, T: (jnp.maximum(T + 0.5 - t, 0) > 0) & (jnp.maximum(T - 0.5 - t, 0) == 0),
    "square": lambda t, T: (t - T) ** 2 < 0.25,
    "cosine": lambda t, T: jnp.cos((t - T) / 1000) > np.cos(0.0005),
    "bell": lambda t, T: jnp.exp(-((t - T) ** 2)) > np.exp(-0.25),
    "power": lambda t, T: abs(t - T) ** 1.5 < 0.5**1.5,
    "jit": in_jit,
    "cond": lambda t, T: jax.lax.cond(abs(t - T) < 0.5, lambda: 1.0, lambda: 0.0),
    "select": lambda t, T: jnp.select([t < T - 0.5, t < T + 0.5], [0.0, 1.0], 0.0),
    "piecewise": lambda t, T: jnp.piecewise(t, [abs(t - T) < 0.5], [1.0, 0.0]),
    "scan": lambda t, T: jax.lax.scan(lambda n, x: (n + x * (t > T - x / 2), None), 0.0, jnp.array([1.0, -1.0]))[0],
}
# Each has an area of 1 around T.
TRIANGLES = {
    "interp": lambda t, T: jnp.interp(t, jnp.array([T - 1, T, T + 1]), jnp.array([0.0, 1, 0])),
    "clip": lambda t, T: jnp.clip(1 - abs(t - T), 0, 1),
    "relu": lambda t, T: jax.nn.relu(1 - abs(t - T)),
    "root": lambda t, T: 0.75 * jnp.sqrt(jnp.maximum(1 - abs(t - T), 0)),
}


@pytest.mark.slow
@pytest.mark.internals
@pytest.mark.parametrize("spellings", [ONE_DAY, TRIANGLES], ids=["days", "triangles"])
def test_every_spelling_of_a_brief_pulse_with_its_derivative(spellings):
    """Each state gathers t times its own pulse, which comes to the pulse's time."""

    def field(t, y, p):
        return (t * jnp.stack([1.0 * pulse(t, T) for pulse, T in zip(spellings.values(), p.T, strict=True)]),)

    count = len(spellings)
    model = je.Model(field, {"x": je.Var(shape=count)}, {"T": je.Var(shape=count)})
    # Half of them coincide, so each jump must be credited to its own cause.
    times = np.where(np.arange(count) % 2, 200, 20.3 + 37 * np.arange(count))
    rates = 1.0 + np.arange(count)

    def gathered(shift):
        return je.simulate(model, {"T": times + shift * rates}, {"x": 1}, [0, 1092], rtol=1e-8)["x"][-1] - 1

    values, slopes = jax.jvp(gathered, (0.0,), (1.0,))
    assert dict(zip(spellings, values, strict=True)) == pytest.approx(
        dict(zip(spellings, times, strict=True)), rel=1e-6
    )
    is_smooth = [name != "root" for name in spellings]
    np.testing.assert_allclose(slopes[np.array(is_smooth)], rates[is_smooth], rtol=1e-5)


@pytest.mark.slow
def test_seeding():
    def flows(t, y, p):
        return {
            "infection": je.Flow("S", "I", 0.4 * y.S * y.I / 1e6),
            "recovery": je.Flow("I", "R", 0.2 * y.I),
            "seeding": je.Flow("S", "I", 10 * (abs(t - p.T) < 0.5)),
        }

    model = je.Model.from_flows(flows, ["S", "I", "R"], ["T"])
    sizes = je.simulate(model, {"T": np.arange(20, 220)}, {"S": 1e6}, np.arange(0, 1093, 7))["R"][:, -1]
    np.testing.assert_allclose(sizes, 796_815.55, rtol=1e-5)
    slope = jax.grad(lambda T: je.simulate(model, {"T": T}, {"S": 1e6}, [0, 100])["R"][-1])(50.0)
    assert slope == pytest.approx(-22_378, rel=1e-4)


def test_campaigns():
    model = je.Model(lambda t, y, p: (-0.1 * ((t - 100) % 365 < 1) * y.S,), ["S"], [])
    assert je.simulate(model, {}, [1], TEN_YEARS)["S"][-1] == pytest.approx(1 / np.e, rel=1e-5)


@pytest.mark.internals
def test_table():
    table = jnp.zeros(5000).at[np.array([40, 200, 201, 430, 600])].set([3, 5, 2, 8, 4])
    model = je.Model(lambda t, y, p: (table[t.astype(int)],), ["imports"], [])
    assert je.simulate(model, {}, [0], np.arange(0, 701, 7))["imports"][-1] == pytest.approx(22, rel=1e-9)


GATHERING = je.Model(lambda t, y, p: (p.rate,), {"x": je.Var(bounds=(None, None))}, ["rate"])


def test_thousands_of_switches():
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 100, 6000))
    values = random.uniform(0, 1, 6001)
    widths = np.diff(times, prepend=0, append=100)
    sol = je.simulate(GATHERING, {"rate": je.piecewise(times, values)}, [0], [0, 100])
    assert sol["x"][-1] == pytest.approx(widths @ values, rel=1e-12)


@pytest.mark.internals
@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (lambda t: jnp.sin(2 * np.pi * t / 365) > 0.9999, 3650 * np.arccos(0.9999) / np.pi),
        (lambda t: jnp.sin(t) + jnp.cos(t) >= 2, 0),
        (lambda t: (jnp.cos(2 * np.pi * t / 365) < 1) & (t**2 > 0), 3650),
    ],
    ids=["crests", "never", "touching"],
)
def test_curved_conditions_in_time(rate, total):
    assert je.simulate(GATHERING, {"rate": rate}, [0], [0, 3650])["x"][-1] == pytest.approx(total, rel=1e-7)


def test_max_step_finds_a_narrow_bump_that_cannot_be_bounded():
    bump = lambda t: jnp.exp(-jnp.tan(0 * t) - ((t - 1234.5) / 0.1) ** 2)  # noqa: E731
    sol = je.simulate(GATHERING, {"rate": bump}, [1], [0, 3650], max_step=0.1)
    assert sol["x"][-1] - 1 == pytest.approx(0.1 * np.sqrt(np.pi), rel=1e-4)


def capped(above):
    """SIR in which transmission drops to `p.low` where `above(I, limit)` and t > 20."""

    def field(t, y, p):
        infection = (0.3 + (p.low - 0.3) * above(y.I, p.limit) * (t > 20)) * y.S * y.I / 1e6
        return -infection, infection - 0.1 * y.I, 0.1 * y.I

    return je.Model(field, ["S", "I", "R"], ["limit", "low"])


CAPPED = capped(lambda I, limit: limit < I)


def recovered(limit, low, model=CAPPED, **options):
    return je.simulate(model, {"limit": limit, "low": low}, [1e6 - 10, 10, 0], [0, 300], **options)["R"][..., -1]


@pytest.mark.libraries
@pytest.mark.parametrize(
    "model",
    [
        CAPPED,
        pytest.param(capped(lambda I, limit: (1 + jnp.sign(I - limit)) / 2), marks=pytest.mark.slow),
        pytest.param(capped(lambda I, limit: jnp.heaviside(jnp.log(I / limit), 0)), marks=pytest.mark.slow),
        pytest.param(capped(lambda I, limit: jnp.digitize(I, jnp.array([limit, 2e6]))), marks=pytest.mark.slow),
    ],
    ids=["where", "sign", "heaviside", "digitize"],
)
def test_threshold_and_sliding(model):
    assert jax.grad(recovered)(5e4, 0.25, model) == pytest.approx(0.14122, rel=1e-4)
    assert recovered(2e4, 0.05, model, max_steps=500) == pytest.approx(533_757.6, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "low"), [(5e4, 0.25), (2e4, 0.05)], ids=["crossing", "sliding"])
def test_two_derivatives_of_a_jump_on_a_state(limit, low):
    step = limit / 100
    far_below, below, middle, above, far_above = recovered(limit + step * np.arange(-2, 3), low, rtol=1e-13).tolist()
    # The curvature is what is left of terms fifty times its size, so it needs a tighter solve than the slope.
    slope, curvature = jax.jvp(jax.grad(lambda x: recovered(x, low, rtol=1e-8)), (limit,), (1.0,))
    assert slope == pytest.approx((8 * (above - below) - far_above + far_below) / (12 * step), rel=1e-4)
    second = (16 * (above + below) - 30 * middle - far_above - far_below) / (12 * step**2)
    assert curvature == pytest.approx(second, rel=1e-4)


@pytest.mark.slow
def test_several_thresholds_are_slid_along_at_once():
    def field(t, y, p):
        return (jnp.where(p.limit < y.x, -1.0, 1.0) + 0.3 * jnp.sin(t) + 0.1 * y.x[::-1],)

    model = je.Model(field, {"x": je.Var(shape=3)}, {"limit": je.Var(shape=3)})
    np.testing.assert_allclose(je.simulate(model, {"limit": [1, 2, 3]}, {}, [0, 30])["x"][-1], [1, 2, 3], rtol=1e-9)


def test_doses_follow_births_once_nobody_is_left():
    model = je.Model(lambda t, y, p: (100 - 2e4 * (y.S > 0), 2e4 * (y.S > 0)), ["S", "V"], [])
    sol = je.simulate(model, {}, {"S": 1e6}, [0, 365], max_steps=200)
    np.testing.assert_allclose(sol.ys[-1], [0, 1e6 + 36_500], rtol=1e-9, atol=1e-6)


def test_a_threshold_that_the_state_only_grazes():
    """x = sin(t) is above 1 - depth for 2 arccos(1 - depth)."""
    free = je.Var(bounds=(None, None))
    model = je.Model(
        lambda t, y, p: (y.v, -y.x, 1.0 * (y.x > 1 - p.depth)), {"x": free, "v": free, "above": free}, ["depth"]
    )
    depths = np.array([1e-2, 1e-4, 1e-6])
    sol = je.simulate(model, {"depth": depths}, {"v": 1}, [0, 3], rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(sol["above"][:, -1], 2 * np.arccos(1 - depths), rtol=1e-4)


def test_a_threshold_that_swings_faster_than_the_state():
    model = je.Model(lambda t, y, p: (0.0, 1.0 * (y.level > jnp.sin(2 * np.pi * t))), ["level", "above"], [])
    sol = je.simulate(model, {}, {"level": 0.5}, [0, 1000])
    assert sol["above"][-1] == pytest.approx(2000 / 3, rel=1e-6)


def test_overflow():
    def flows(t, y, p):
        return {
            "infection": je.Flow("S", "I", 0.3 * y.S * y.I / 1e6),
            "admission": je.Flow("I", "H", 0.01 * y.I),
            "recovery": je.Flow("I", None, 0.09 * y.I),
            "discharge": je.Flow("H", None, 0.1 * y.H),
            "deaths": je.Flow("H", "D", 0.3 * jnp.maximum(y.H - p.beds, 0)),
        }

    def field(t, y, beds):
        S, I, H, _ = y
        deaths = 0.3 * max(H - beds, 0)
        return [-0.3e-6 * S * I, 0.3e-6 * S * I - 0.1 * I, 0.01 * I - 0.1 * H - deaths, deaths]

    beds = np.linspace(100, 3e4, 200)
    model = je.Model.from_flows(flows, ["S", "I", "H", "D"], ["beds"])
    dead = je.simulate(model, {"beds": beds}, {"S": 1e6, "I": 10}, np.arange(200))["D"]
    assert (dead >= 0).all()
    exact = solve_ivp(field, (0, 199), [1e6, 10, 0, 0], "DOP853", args=(beds[50],), rtol=1e-12, atol=1e-9).y[3, -1]
    assert dead[50, -1] == pytest.approx(exact, rel=1e-5)


@pytest.mark.libraries
@pytest.mark.parametrize("adjoint", [None, pytest.param(diffrax.RecursiveCheckpointAdjoint(), marks=pytest.mark.slow)])
def test_a_guard_still_keeps_out_zero_over_zero(adjoint):
    """One patch stays empty, and the other fills from nothing."""

    def field(t, y, p):
        return jnp.array([0.0, p.inflow]), jnp.where(y.N > 0, p.inflow * y.N / y.N, 0)

    model = je.Model(field, {"N": je.Var(shape=2), "x": je.Var(shape=2)}, ["inflow"])
    total = lambda inflow: je.simulate(model, {"inflow": inflow}, {"x": 1}, [0, 5], adjoint=adjoint)["x"][-1].sum()  # noqa: E731
    np.testing.assert_allclose(jax.value_and_grad(total)(2.0), [12, 5], rtol=1e-5)


def test_interpolated_with_array_names():
    params = {"rate": je.interpolated("times", "levels"), "times": [1, 2, 4], "levels": [[0, 2, 1], [1, 1, 1]]}
    np.testing.assert_allclose(je.simulate(GATHERING, params, [0], [0, 5])["x"][:, -1], [5, 5], rtol=1e-12)
    params = {"rate": je.piecewise([1, 2], "levels"), "levels": [3, 2, 1]}
    assert je.simulate(GATHERING, params, [0], [0, 5])["x"][-1] == pytest.approx(8, rel=1e-12)
    with pytest.raises(ValueError, match="needs 3 values"):
        je.simulate(GATHERING, params | {"levels": [3, 2]}, [0], [0, 5])


def test_dates_need_dated_data():
    with pytest.raises(ValueError, match="has dates as its times"):
        je.simulate(GATHERING, {"rate": je.piecewise(["2020-03-16"], [1, 2])}, [0], [0, 5])


def test_a_function_of_time_is_checked_against_its_bounds():
    def run(depth):
        params = {"beta": lambda t: 0.3 - depth * (abs(t - 40) < 0.01), "gamma": 0.2, "N": 1}
        return je.simulate(je.models.sir, params, [0.99, 0.01, 0], [0, 100])

    assert run(0.3).ok
    with pytest.raises(ValueError, match=r"params\['beta'\] is a function of t that is outside.*t = 40"):
        run(0.4)


@pytest.mark.slow
def test_an_implicit_solver_of_diffraxs_follows_the_jumps():
    assert recovered(2e4, 0.05, solver=diffrax.Kvaerno5()) == pytest.approx(533_757.6, rel=1e-5)
