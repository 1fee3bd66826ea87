"""Our solvers and controller, step by step and inside plain `diffeqsolve`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.solvers import fused_stand_in

pytestmark = pytest.mark.libraries

Y0 = jnp.array([0.9, 0.4])
TERM = diffrax.ODETerm(lambda t, y, _: jnp.stack([-y[0] * y[1] + jnp.sin(t), y[0] * y[1] - 0.3 * y[1]]))
OURS = [je.solvers.Tsit5(), je.solvers.Dopri8(), je.solvers.Rodas4()]
slow = pytest.mark.slow


def end_and_middle(solver, h):
    y1, _, dense, *_ = solver.step(TERM, 0.5, 0.5 + h, Y0, None, solver.init(TERM, 0.5, 0.5 + h, Y0, None), False)
    return jnp.stack([y1, solver.interpolation_cls(t0=0.5, t1=0.5 + h, **dense).evaluate(0.5 + 0.4 * h)])


def solve(field, solver, y0, ts, args=None, rtol=1e-6, **options):
    options = {"stepsize_controller": je.solvers.RelativeController(rtol), "saveat": diffrax.SaveAt(ts=ts)} | options
    return diffrax.diffeqsolve(diffrax.ODETerm(field), solver, ts[0], ts[-1], None, y0, args, **options)


def test_they_are_diffraxs_kinds():
    assert all(isinstance(solver, diffrax.AbstractAdaptiveSolver) for solver in OURS)
    assert isinstance(je.solvers.RelativeController(rtol=1e-6), diffrax.AbstractStepSizeController)


@pytest.mark.parametrize("name", ["Tsit5", "Dopri5", "Dopri8", "Bosh3", "Heun", "Midpoint", "Ralston"])
def test_a_fused_step_is_diffraxs(name):
    original = getattr(diffrax, name)
    ours, theirs = jax.jit(lambda h: [end_and_middle(kind(), h) for kind in (fused_stand_in(original), original)])(0.7)
    # Dopri8 has an interpolant of ours.
    compared = slice(1 if name == "Dopri8" else 2)
    np.testing.assert_allclose(ours[compared], theirs[compared], rtol=1e-11)


def test_dopri8s_interpolant_has_order_seven():
    @jax.jit
    def error(h):
        return jnp.abs(end_and_middle(je.solvers.Dopri8(), h)[1] - end_and_middle(diffrax.Dopri8(), 0.4 * h)[0]).max()

    assert np.log2(error(0.4) / error(0.2)) > 7.5


def test_rodas_has_order_four_and_its_interpolant_order_three():
    @jax.jit
    def error(h):
        return jnp.abs(end_and_middle(je.solvers.Rodas4(), h) - end_and_middle(diffrax.Dopri8(), h)).max(1)

    np.testing.assert_allclose(np.log2(error(0.04) / error(0.02)), [5, 4], atol=0.2)


def test_dopri8_takes_fewer_steps_at_a_tight_tolerance():
    model = je.Model(lambda t, y, p: (y.x * (1 - y.x),), ["x"], [])
    sol = je.simulate(model, {}, [1e-6], np.linspace(0, 30, 61), rtol=1e-12, solver=diffrax.Dopri8(), max_steps=200)
    np.testing.assert_allclose(sol["x"], 1 / (1 + (1e6 - 1) * np.exp(-sol.ts)), rtol=1e-10)


def robertson(t, y, k, xp=jnp):
    first, second, third = k[0] * y[0], k[1] * y[1] ** 2, k[2] * y[1] * y[2]
    return xp.array([third - first, first - second - third, second])


@pytest.mark.parametrize(
    ("derivative", "options"),
    [
        (jax.grad, {}),
        pytest.param(jax.jacfwd, {"adjoint": diffrax.ForwardMode()}, marks=slow),
        pytest.param(jax.grad, {"stepsize_controller": diffrax.PIDController(1e-8, 1e-14)}, marks=slow),
    ],
    ids=["reverse", "forward", "PID"],
)
def test_rodas_solves_robertsons_problem_with_gradients(derivative, options):
    rates, ts = np.array([0.04, 3e7, 1e4]), np.array([0, 0.4, 40, 1e5])

    def by_scipy(k):
        return solve_ivp(robertson, ts[[0, -1]], [1, 0, 0], "LSODA", ts, args=(k, np), rtol=1e-12, atol=1e-20).y.T

    def left(k):
        ys = solve(robertson, je.solvers.Rodas4(), jnp.array([1.0, 0, 0]), ts, k, rtol=1e-8, **options).ys
        return ys[-1, 0], ys

    gradient, ys = derivative(left, has_aux=True)(rates)
    np.testing.assert_allclose(ys, by_scipy(rates), rtol=1e-6)
    differences = [(by_scipy(rates + h) - by_scipy(rates - h))[-1, 0] / (2 * h.sum()) for h in np.diag(1e-4 * rates)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-5)


def with_births(t, y, p):
    infection = p["beta"] * y["S"] * y["I"]
    return {"S": (1 - y["S"]) / 27000 - infection, "I": infection - (p["gamma"] + 1 / 27000) * y["I"]}


@pytest.mark.parametrize(
    "solver",
    [diffrax.Tsit5(), *(pytest.param(solver, marks=slow) for solver in [*OURS, diffrax.Kvaerno5()])],
    ids=["diffrax.Tsit5", "Tsit5", "Dopri8", "Rodas4", "Kvaerno5"],
)
def test_the_controller_keeps_the_trough(solver):
    ts = np.arange(0, 10000.1, 0.5)
    found = solve(with_births, solver, {"S": 0.999, "I": 0.001}, ts, {"beta": 0.6, "gamma": 0.1}, max_steps=20000)
    infected = np.asarray(found.ys["I"])
    bottom = infected.argmin()
    assert infected[bottom] == pytest.approx(1.445e-102, rel=1e-3, abs=0)
    assert ts[bottom + np.argmax(infected[bottom:] > 1e-4)] == pytest.approx(9983.5, abs=0.5)


def test_a_return_from_underflow_fails_the_solve():
    y0, ts = {"S": 0.999, "I": 0.001}, np.array([0, 2e4])
    found = solve(with_births, je.solvers.Tsit5(), y0, ts, {"beta": 6, "gamma": 1}, max_steps=50000, throw=False)
    assert found.result == diffrax.RESULTS.dt_min_reached


@pytest.mark.parametrize("solver", [OURS[0], pytest.param(OURS[2], marks=slow)], ids=["Tsit5", "Rodas4"])
def test_backwards_in_time_across_a_jump_with_dense_output(solver):
    controller = diffrax.ClipStepSizeController(je.solvers.RelativeController(1e-9), jump_ts=np.array([1.0]))
    options = {"stepsize_controller": controller, "saveat": diffrax.SaveAt(dense=True)}
    found = solve(lambda t, y, _: jnp.where(t < 1, t, 3.0) * y, solver, 1.0, np.array([2.0, 0]), **options)
    assert found.evaluate(0.5) == pytest.approx(np.exp(-3 - 0.375), rel=1e-7)


@pytest.mark.parametrize("options", [{"rtol": 0}, {"atol": -1}, {"dtmax": 0}], ids=str)
def test_bad_tolerances_are_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} is"):
        je.solvers.RelativeController(**options)
