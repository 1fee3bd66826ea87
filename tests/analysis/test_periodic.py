"""R0 of periodic models, against SciPy's monodromy matrices."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi as je
from jaxepi import Flow
from tests.analysis import threshold_models as hard

TIGHT = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-30}


def multiplier(matrix, edges):
    """The monodromy matrix's spectral radius, restarting at each of the `edges`."""
    x = np.eye(2).ravel()
    for start, end in itertools.pairwise(edges):

        def field(t, x, start=start, end=end):
            return (matrix(np.clip(t, start + 1e-11, end - 1e-11)) @ x.reshape(2, 2)).ravel()

        x = solve_ivp(field, (start, end), x, first_step=1e-3, **TIGHT).y[:, -1]
    return abs(np.linalg.eigvals(x.reshape(2, 2))).max()


def threshold(matrix, edges):
    return brentq(lambda R: np.log(multiplier(lambda t: matrix(t, R), edges)), 0.5, 8, xtol=1e-12)


def host_and_vector(amplitude):
    return lambda t, R=1: np.array([[-2, 2.75 / R], [3 * (1 + amplitude * np.cos(2 * np.pi * t)) / R, -4]])


@pytest.mark.slow
def test_a_batch_of_amplitudes_and_periods():
    params = {"amplitude": np.array([0, 0.5, 0.9, 0.9, 0.9])}
    with pytest.warns(je.JaxepiWarning, match=r"1 of 5 members.*\[4\].*not periodic with that period"):
        values = je.r0(hard.seasons, params, period=[1, 1, 1, 2, 0.99])
    expected = [threshold(host_and_vector(amplitude), [0, 1]) for amplitude in (0.5, 0.9)]
    assert_allclose(values, [np.sqrt(2.75 * 3 / 8), *expected, expected[1], np.nan], rtol=1e-8)
    assert_allclose(values[2], 0.99245, rtol=1e-5)


def test_a_period_must_be_given_and_be_positive():
    with pytest.raises(ValueError, match="give period="):
        je.r0(hard.seasons, {"amplitude": 0.9})
    with pytest.raises(ValueError, match="period is -1"):
        je.r0(hard.seasons, {"amplitude": 0.9}, period=-1)


@pytest.mark.slow
def test_the_growth_rate_is_the_floquet_exponent():
    rate = je.analysis.growth_rate(hard.seasons, {"amplitude": 0.9}, period=1)
    assert_allclose(rate, np.log(multiplier(host_and_vector(0.9), [0, 1])), rtol=1e-6)


@pytest.mark.slow
def test_seasons_made_by_states():
    value = je.r0(hard.seasons_by_states, {"amplitude": 0.9}, {"x": 0.01, "u": 1}, period=1)
    assert_allclose(value, threshold(host_and_vector(0.9), [0, 1]), rtol=1e-7)


def _seasonal_births(t, y, p):
    return {
        "birth": Flow(None, "S", 0.01 * (1 + p.pulse * jnp.cos(2 * np.pi * t / 365))),
        "infection": Flow("S", "E", p.beta * y.S * y.I),
        "onset": Flow("E", "I", 0.2 * y.E),
        "removal": Flow("I", None, 0.25 * y.I),
        **hard.deaths(0.01, y, "SE"),
    }


@pytest.mark.slow
def test_a_schedule_on_a_moving_population_and_its_derivatives():
    model = je.Model.from_flows(_seasonal_births, ["S", "E", "I"], ["beta", "pulse"], infected=["E", "I"])

    def ours(x):
        return je.r0(model, {"beta": je.piecewise(x[:1], [0.8, 0.2]), "pulse": x[1]}, period=365)

    def theirs(x):
        def matrix(t, R):
            frequency = 2 * np.pi / 365
            S = 1 + (0.01 * x[1] * np.exp(1j * frequency * t) / (0.01 + 1j * frequency)).real
            return np.array([[-0.21, (0.8 if t < x[0] else 0.2) * S / R], [0.2, -0.25]])

        return threshold(matrix, [0, x[0], 365])

    x = np.array([150.0, 0.8])
    value, slopes = jax.jit(jax.value_and_grad(ours))(x)
    assert_allclose(value, theirs(x), rtol=1e-7)
    differences = [(theirs(x + step) - theirs(x - step)) / (2 * step.sum()) for step in np.diag([0.01, 1e-3])]
    assert_allclose(slopes, differences, rtol=1e-5)


@pytest.mark.slow
def test_one_infected_state_gives_the_average_over_a_function_of_time():
    params = {"beta": lambda t: jnp.where(t % 7 < 5, 0.3, 0.1), "gamma": 0.1, "N": 1e6}
    assert_allclose(je.r0(je.models.sir, params, period=7), 17 / 7, rtol=1e-8)
