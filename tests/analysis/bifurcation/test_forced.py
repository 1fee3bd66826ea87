"""Cycles of forced models, against SciPy's solutions and monodromy matrices."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import jaxepi as je

BETA, EPSILON, R, MU = 1250, 365 / 8, 365 / 5, 1 / 50
ROUGH = {"S": 0.06, "E": 4e-4, "I": 3e-4}


def _measles(t, y, p):
    infection = BETA * (1 + p.amplitude * jnp.cos(2 * jnp.pi * t)) * y.S * y.I
    return MU * (1 - y.S) - infection, infection - (MU + EPSILON) * y.E, EPSILON * y.E - (MU + R) * y.I


def _sirs_with_counter(t, y, p):
    infection = p.beta * y.S * y.I / 1e6
    return 0.005 * y.R - infection, infection - 0.2 * y.I, 0.2 * y.I - 0.005 * y.R, infection


MEASLES = je.Model(_measles, list("SEI"), ["amplitude"], infected=["E", "I"])
SIRS = je.Model(_sirs_with_counter, list("SIRC"), ["beta"], infected=["I"])


def monodromy(amplitude, y0, years=1):
    """The state after these years, and its Jacobian in `y0`, from the variational equations."""

    def field(t, z):
        S, E, I = z[:3]
        beta = BETA * (1 + amplitude * np.cos(2 * np.pi * t))
        rates = [MU * (1 - S) - beta * S * I, beta * S * I - (MU + EPSILON) * E, EPSILON * E - (MU + R) * I]
        J = np.array([[-MU - beta * I, 0, -beta * S], [beta * I, -MU - EPSILON, beta * S], [0, EPSILON, -MU - R]])
        return np.append(rates, J @ z[3:].reshape(3, 3))

    end = integrate.solve_ivp(field, (0, years), np.append(y0, np.eye(3)), "DOP853", rtol=1e-11, atol=1e-16).y[:, -1]
    return end[:3], end[3:].reshape(3, 3)


@pytest.mark.slow
@pytest.mark.parametrize(("amplitude", "years", "stable"), [(0.02, 1, True), (0.1, 1, False), (0.1, 2, True)])
def test_annual_and_biennial_cycles_stable_or_not(amplitude, years, stable):
    cycle = je.limit_cycle(MEASLES, {"amplitude": amplitude}, ROUGH, period=years)
    end, matrix = monodromy(amplitude, cycle.ys[0], years)
    assert (cycle.ok, cycle.stable, cycle.period) == (True, stable, years)
    assert_allclose([end, cycle.ys[-1]], 2 * [cycle.ys[0]], rtol=1e-6)
    assert_allclose(np.sort_complex(cycle.multipliers), np.sort_complex(np.linalg.eigvals(matrix)), atol=1e-6)
    if years == 2:
        assert abs(np.log(cycle["I"][:256].max() / cycle["I"][256:].max())) > 0.5


def test_the_period_doubles_where_scipys_multiplier_is_minus_one():
    found = je.bifurcation.period_doubling(MEASLES, {}, "amplitude", (0, 0.2), ROUGH, period=1)

    def equations(x):
        end, matrix = monodromy(x[3], np.exp(x[:3]))
        return [*(np.log(end) - x[:3]), np.linalg.det(matrix + np.eye(3))]

    expected = optimize.fsolve(equations, [*np.log(found.cycle.ys[0] * 1.01), 0.05], xtol=1e-9)[3]
    assert found.ok and found.value == pytest.approx(expected, rel=1e-6)
    assert found.params == {"amplitude": found.value}
    assert found.cycle.multipliers[0] == pytest.approx(-1, abs=1e-6)


def test_a_range_without_a_doubling():
    with pytest.warns(je.JaxepiWarning, match="followed to amplitude = 0.03"):
        found = je.bifurcation.period_doubling(MEASLES, {}, "amplitude", (0.01, 0.03), ROUGH, period=1, samples=3)
    assert not found.ok and np.isnan(found.value)


def test_a_period_that_is_not_the_forcings_is_refused():
    with pytest.raises(ValueError, match="field changes in time, but limit_cycle was given no period"):
        je.limit_cycle(MEASLES, {"amplitude": 0.1}, ROUGH)
    with pytest.raises(ValueError, match=r"does not repeat after period=1\.01"):
        je.limit_cycle(MEASLES, {"amplitude": 0.1}, ROUGH, period=1.01)
    with pytest.raises(ValueError, match=r"does not repeat after period=1\.01"):
        je.bifurcation.period_doubling(MEASLES, {}, "amplitude", (0, 0.2), ROUGH, period=1.01)
    with pytest.raises(ValueError, match="is for forced models"):
        je.bifurcation.period_doubling(SIRS, {}, "beta", (0.3, 0.5), {"S": 1e6, "I": 1}, period=365)


@pytest.mark.slow
def test_a_closed_population_with_a_counter_and_a_forcing_that_jumps():
    def terms(t):
        return jnp.where(t % 365 < 250, 0.5, 0.35)

    cycle = je.limit_cycle(SIRS, {"beta": terms}, {"S": 1e6 - 10, "I": 10}, period=365)
    y = cycle.ys[0]
    for beta, span in ((0.5, (0, 250)), (0.35, (250, 365))):
        y = integrate.solve_ivp(lambda t, y, b=beta: SIRS.vector_field(t, y, {"beta": b}), span, y, rtol=1e-9).y[:, -1]
    assert_allclose([y[:3], cycle.ys[-1, :3]], 2 * [cycle.ys[0, :3]], rtol=1e-6)
    assert (cycle["C"][0], cycle["C"][-1]) == (0, pytest.approx(y[3], rel=1e-6))
    assert_allclose(cycle.ys[:, :3].sum(axis=1), 1e6, rtol=1e-9)
    assert cycle.stable and len(cycle.multipliers) == 2


@pytest.mark.slow
def test_infection_that_dies_out_leaves_the_disease_free_cycle():
    def weak(t):
        return 0.19 * (1 + 0.5 * jnp.cos(2 * jnp.pi * t / 365))

    cycle = je.limit_cycle(SIRS, {"beta": weak}, {"S": 1e6 - 10, "I": 10}, period=365)
    assert cycle.stable and not cycle["I"].any()
    assert_allclose(cycle.multipliers, np.exp([-0.005 * 365, -0.01 * 365]), rtol=1e-6)


@pytest.mark.slow
def test_two_strains_that_are_alike_keep_their_ratio():
    def field(t, y, p):
        force = 60 * (1 + 0.2 * jnp.cos(2 * jnp.pi * t)) * y.S
        return 2 * (1 - y.S) - force * (y.I + y.J), (force - 20) * y.I, (force - 20) * y.J

    cycle = je.limit_cycle(je.Model(field, list("SIJ"), [], infected=["I", "J"]), {}, [0.3, 0.01, 0.03], period=1)
    assert_allclose(cycle["J"], 3 * cycle["I"], rtol=1e-4)
    assert_allclose(cycle.ys[-1], cycle.ys[0], rtol=1e-7)
