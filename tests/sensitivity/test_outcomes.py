"""Peak and final size against the closed forms of SIR, and against SciPy's events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jaxepi as je
from jaxepi.sensitivity import elasticities, final_size, peak_size, peak_time

SIR = je.models.sir
S0, I0, GAMMA = 0.999, 0.001, 0.2
Y0 = {"S": S0, "I": I0}
BETAS = np.linspace(0.4, 0.6, 24)
WEEKS = np.arange(0, 225, 7)


def params(beta):
    return {"beta": beta, "gamma": GAMMA, "N": 1}


def exact_peak(beta):
    return S0 + I0 - GAMMA / beta * (1 + np.log(S0 * beta / GAMMA))


def time_to_reach(susceptible, beta):
    def pace(S):
        return 1 / (beta * S * (S0 + I0 - S + GAMMA / beta * np.log(S / S0)))

    return integrate.quad(pace, susceptible, S0, epsrel=1e-12)[0]


def exact_time(beta):
    return time_to_reach(GAMMA / beta, beta)


def exact_final_size(beta):
    r0 = beta / GAMMA
    return S0 + special.lambertw(-r0 * S0 * np.exp(-r0)).real / r0


def slope(function, x, step=1e-5):
    return (function(x + step) - function(x - step)) / (2 * step)


def solved(beta, gamma, y, span, **options):
    def field(t, y):
        return [-beta * y[0] * y[1], (beta * y[0] - gamma) * y[1]]

    return integrate.solve_ivp(field, span, y, "DOP853", rtol=1e-12, atol=1e-20, **options)


@pytest.mark.parametrize("ts", [[0, 210], WEEKS, [0, 1, 2, 30.5, 210]], ids=["ends", "weekly", "uneven"])
def test_the_outcomes_are_exact_whatever_the_grid(ts):
    np.testing.assert_allclose(peak_size(SIR, params(BETAS), Y0, ts, of="I"), exact_peak(BETAS), rtol=1e-5)
    np.testing.assert_allclose(peak_time(SIR, params(BETAS), Y0, ts, of="I"), list(map(exact_time, BETAS)), rtol=1e-5)
    np.testing.assert_allclose(final_size(SIR, params(BETAS), Y0, ts), exact_final_size(BETAS), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "of", "exact"),
    [(peak_size, "I", exact_peak), (peak_time, "I", exact_time), (final_size, None, exact_final_size)],
)
def test_derivatives_stay_exact_as_the_peak_crosses_the_grid(outcome, of, exact):
    assert exact_time(BETAS[0]) - exact_time(BETAS[-1]) > 14
    found = elasticities(lambda p: outcome(SIR, params(p["beta"]), Y0, WEEKS, of=of), {"beta": BETAS})["beta"]
    np.testing.assert_allclose(found, [beta * slope(exact, beta) / exact(beta) for beta in BETAS], rtol=2e-4)


@pytest.mark.slow
def test_second_derivatives():
    def both(beta):
        return jnp.stack([f(SIR, params(beta), Y0, WEEKS, of="I", rtol=1e-9) for f in (peak_size, peak_time)])

    expected = [slope(lambda beta, f=f: slope(f, beta, 1e-4), 0.5, 1e-4) for f in (exact_peak, exact_time)]
    np.testing.assert_allclose(jax.hessian(both)(0.5), expected, rtol=1e-3)


@pytest.mark.slow
def test_a_peak_cut_off_by_a_lockdown_moves_with_it():
    days = np.array([14, 15.3, 16.01, 17.9, 60])

    def outcomes(day):
        beta = je.piecewise(jnp.column_stack([day, np.full(5, 300)]), [0.5, 0.1, 0.9])
        return [f(SIR, params(beta), Y0, WEEKS, of="I") for f in (peak_size, peak_time)]

    (size, time), (size_slope, time_slope) = jax.jvp(outcomes, (days,), (np.ones(5),))
    S, I = solved(0.5, GAMMA, [S0, I0], (0, 20), t_eval=days[:-1]).y
    np.testing.assert_allclose(size, [*I, exact_peak(0.5)], rtol=1e-5)
    np.testing.assert_allclose(time, [*days[:-1], exact_time(0.5)], rtol=1e-5)
    np.testing.assert_allclose(size_slope, [*((0.5 * S - GAMMA) * I), 0], rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(time_slope, [1, 1, 1, 1, 0], atol=1e-4)


@pytest.mark.slow
def test_the_higher_of_two_close_waves_wins():
    # The grid misses the top of the first wave, which is a corner, by far more than the two differ.
    days = np.linspace(18.1, 18.9, 5)
    firsts = solved(0.5, GAMMA, [S0, I0], (0, 20), t_eval=days).y
    seconds = []
    for day, y in zip(days, firsts.T, strict=True):
        S, I = solved(0.05, GAMMA, y, (day, 40)).y[:, -1]
        seconds.append(S + I - GAMMA / 0.68 * (1 + np.log(S * 0.68 / GAMMA)))
    assert 0 < (firsts[1] > seconds).sum() < 5
    beta = je.piecewise(np.column_stack([days, np.full(5, 40)]), [0.5, 0.05, 0.68])
    np.testing.assert_allclose(
        peak_size(SIR, params(beta), Y0, WEEKS, of="I"), np.maximum(firsts[1], seconds), rtol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("of", ["infection", lambda y, p: p.beta * y.S * y.I], ids=["flow", "function"])
def test_the_peak_of_a_rate(of):
    event = solved(0.5, GAMMA, [S0, I0], (0, 99), events=lambda t, y: 0.5 * (y[0] - y[1]) - GAMMA)
    assert peak_time(SIR, params(0.5), Y0, WEEKS, of=of) == pytest.approx(event.t_events[0][0], rel=1e-5)
    assert peak_size(SIR, params(0.5), Y0, WEEKS, of=of) == pytest.approx(0.5 * event.y_events[0].prod(), rel=1e-5)


def test_peaks_at_the_ends_of_the_span():
    betas = np.where(np.arange(24) < 4, 0.1, BETAS)
    with pytest.warns(je.JaxepiWarning, match=r"end of the span, t = 10 in 20 of 24 members \(first at \[4\]\)"):
        size, time = (f(SIR, params(betas), Y0, [0, 10], of="I") for f in (peak_size, peak_time))
    np.testing.assert_array_equal(time, np.where(betas < 0.2, 0, 10))
    np.testing.assert_allclose(size[[0, -1]], [I0, solved(0.6, GAMMA, [S0, I0], (0, 10)).y[1, -1]], rtol=1e-5)
    assert peak_time(SIR, params(BETAS), Y0, [0, 99], of="I", t0=-60).tolist() == [0] * 24
    assert peak_size(SIR, params(BETAS), {"S": 1}, WEEKS, of="I").tolist() == [0] * 24
    assert peak_time(SIR, params(BETAS), {"S": 1}, WEEKS, of="I").tolist() == [0] * 24


@pytest.mark.slow
def test_a_curve_that_levels_off_peaks_at_the_end():
    with pytest.warns(je.JaxepiWarning, match="levels off"):
        assert peak_time(SIR, params(0.5), Y0, [0, 500], of=lambda y, p: y.R) == 500


def test_a_peak_too_sharp_for_the_times_is_nan():
    with pytest.warns(je.JaxepiWarning, match="too sharp"):
        assert np.isnan(peak_size(SIR, params(BETAS), Y0, [0, 8000], of="I")).all()


@pytest.mark.parametrize(("y0", "end"), [(Y0, 30), ({"S": 1, "I": 1e-12}, 10)])
def test_an_epidemic_that_is_not_over(y0, end):
    with pytest.warns(je.JaxepiWarning, match="not over"):
        so_far = final_size(SIR, params(BETAS), y0, [0, end])
    S, I = solved(0.6, GAMMA, [y0["S"], y0["I"]], (0, end)).y[:, -1]
    assert so_far[-1] == pytest.approx(y0["S"] - S if S < 0.9 else 1.5 * (I - 1e-12), rel=1e-4, abs=0)


@pytest.mark.slow
def test_a_failed_member_spoils_no_gradient_under_jit():
    def total(factor, betas):
        sizes = peak_size(SIR, params(betas) | {"gamma": GAMMA * factor}, Y0, WEEKS, of="recovery")
        return jnp.nansum(sizes), sizes

    gradient, sizes = jax.jit(jax.grad(total, has_aux=True))(1.0, np.array([0.5, np.nan]))
    expected = slope(lambda f: exact_peak(0.5 / f) * GAMMA * f, 1.0)
    assert np.isnan(sizes[1]) and float(gradient) == pytest.approx(float(expected), rel=1e-3)


@pytest.mark.slow
def test_groups_are_added_up_and_y0_may_read_parameters():
    def flows(t, y, p):
        return {"infection": je.Flow("S", "I", p.beta * y.S * y.I.sum()), "recovery": je.Flow("I", "R", GAMMA * y.I)}

    model = je.Model.from_flows(flows, dict.fromkeys("SIR", je.Var(shape=2)), ["beta"], infected=["I"])
    split = np.array([0.3, 0.7])

    def start(p):
        return {"S": S0 * split, "I": p.I0 * split}

    given = {"beta": 0.5, "I0": I0}
    assert final_size(model, given, start, WEEKS) == pytest.approx(exact_final_size(0.5), rel=1e-5)
    assert final_size(model, given, start, WEEKS, of="R") == pytest.approx(exact_final_size(0.5) + I0, rel=1e-5)
    assert peak_size(model, given, start, WEEKS, of="I") == pytest.approx(float(exact_peak(0.5)), rel=1e-5)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="Did you mean 'infection'"):
        peak_size(SIR, params(0.5), Y0, WEEKS, of="infections")
    with pytest.raises(ValueError, match="Did you mean 'R'"):
        final_size(SIR, params(0.5), Y0, WEEKS, of="r")
    with pytest.raises(ValueError, match="at least two times"):
        peak_time(SIR, params(0.5), Y0, [100], of="I")
    with pytest.raises(ValueError, match="increasing order"):
        final_size(SIR, params(0.5), Y0, [100, 0])
    with pytest.raises(ValueError, match="Give of="):
        final_size(je.Model(lambda t, y, p: [-p.k * y.I], ["I"], ["k"]), {"k": 1}, [1], WEEKS)


def sir_with(transmission, *names, **options):
    def flows(t, y, p):
        infection = transmission(t, y, p) * y.S * y.I
        return {"infection": je.Flow("S", "I", infection), "recovery": je.Flow("I", "R", GAMMA * y.I)}

    return je.Model.from_flows(flows, list("SIR"), list(names), infected=["I"], **options)


def peak_and_slopes(model, name, values, of, **fixed):
    def outcomes(value):
        return [f(model, fixed | {name: value}, Y0, WEEKS, of=of, rtol=1e-8) for f in (peak_size, peak_time)]

    return jax.jvp(outcomes, (values,), (np.ones_like(values),))


@pytest.mark.internals
@pytest.mark.slow
def test_a_rate_that_drops_at_a_jump_in_the_model_peaks_just_before_it():
    model = sir_with(lambda t, y, p: jnp.where(t < p.day, 0.5, 0.1), "day")
    days = np.array([14, 15.3, 16.01])
    (size, time), (size_slope, time_slope) = peak_and_slopes(model, "day", days, "infection")
    S, I = solved(0.5, GAMMA, [S0, I0], (0, 20), t_eval=days).y
    np.testing.assert_allclose([size, time], [0.5 * S * I, days], rtol=1e-5)
    np.testing.assert_allclose(size_slope, 0.5 * S * I * (0.5 * (S - I) - GAMMA), rtol=1e-4)
    np.testing.assert_allclose(time_slope, 1, rtol=1e-4)


@pytest.mark.slow
def test_a_peak_under_straight_lines_between_values():
    beta = je.interpolated([10, 25], [0.5, 0.15])

    def field(t, y):
        rate = np.interp(t, beta.times, beta.values)
        return [-rate * y[0] * y[1], (rate * y[0] - GAMMA) * y[1]]

    start = solved(0.5, GAMMA, [S0, I0], (0, 10)).y[:, -1]
    top = integrate.solve_ivp(field, (10, 25), start, rtol=1e-11, atol=1e-20, events=lambda t, y: field(t, y)[1])
    assert peak_time(SIR, params(beta), Y0, WEEKS, of="I") == pytest.approx(top.t_events[0][0], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_peak_at_the_end_of_a_brief_pulse(transform):
    def time(end):
        return peak_time(SIR, params(je.piecewise([14, end], [0.5, 0.9, 0.1])), Y0, WEEKS, of="I")

    assert transform(time)(14.2) == pytest.approx(14.2, rel=1e-7)


@pytest.mark.slow
def test_a_peak_that_an_event_cuts_down_is_taken_just_before_it():
    cull = je.Event(at=["day"], do=lambda t, y, p: {"I": 0.1 * y.I, "S": 0.3 * y.S})
    model = sir_with(lambda t, y, p: 0.5, "day", events={"cull": cull})
    days = np.array([14, 15.3, 16.01])
    (size, time), (size_slope, time_slope) = peak_and_slopes(model, "day", days, "I")
    S, I = solved(0.5, GAMMA, [S0, I0], (0, 20), t_eval=days).y
    np.testing.assert_allclose([size, time], [I, days], rtol=1e-5)
    np.testing.assert_allclose([size_slope, time_slope], [(0.5 * S - GAMMA) * I, np.ones(3)], rtol=1e-4)


@pytest.mark.slow
def test_a_peak_at_a_threshold_on_a_state_moves_with_the_threshold():
    model = sir_with(lambda t, y, p: jnp.where(p.level < y.S, 0.5, 0.1), "level")
    levels = np.array([0.9, 0.8, 0.7])
    (size, time), (_, time_slope) = peak_and_slopes(model, "level", levels, "I")
    I = S0 + I0 - levels + GAMMA / 0.5 * np.log(levels / S0)
    np.testing.assert_allclose([size, time], [I, [time_to_reach(level, 0.5) for level in levels]], rtol=1e-5)
    np.testing.assert_allclose(time_slope, -1 / (0.5 * levels * I), rtol=1e-4)


@pytest.mark.slow
def test_elasticities_of_a_peak_in_a_pytree_parameter():
    model = sir_with(lambda t, y, p: p.law["contacts"] * p.law["risk"], "law")
    law = {"contacts": 10.0, "risk": 0.05}
    found = elasticities(lambda p: peak_size(model, p, Y0, WEEKS, of="recovery"), {"law": law})
    expected = 0.5 * slope(exact_peak, 0.5) / exact_peak(0.5)
    assert found == pytest.approx({"law['contacts']": expected, "law['risk']": expected}, rel=1e-4)
