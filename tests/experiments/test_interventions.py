"""Each experiment against NumPy and SciPy alone."""

import numpy as np
import pytest
from scipy import integrate, linalg, optimize

from experiments.interventions import ages, schedule, seasons
from tests.shared import data_file

pytestmark = pytest.mark.slow


def forced_prevalence(amplitude):
    _, beta, epsilon, r, mu = (seasons.PARAMS[name] for name in ("beta1", "beta2", "epsilon", "r", "mu"))

    def field(y, t):
        S, E, I = y
        infection = beta * (1 + amplitude * np.cos(2 * np.pi * t)) * S * I
        return mu - mu * S - infection, infection - (mu + epsilon) * E, epsilon * E - (mu + r) * I

    r0 = beta * epsilon / (mu + epsilon) / (mu + r)
    I = mu * (r0 - 1) / beta
    start = [1 / r0, (mu + r) * I / epsilon, I]
    return integrate.odeint(field, start, [0, *seasons.TS], rtol=1e-10, atol=1e-20, mxstep=10**6)[1:, 2]


@pytest.mark.optimised
def test_strong_seasons_make_epidemics_biennial(tmp_path, capsys):
    forced = seasons.force()
    for i, years in ((8, 1), (40, 2)):
        expected = forced_prevalence(seasons.AMPLITUDES[i])
        np.testing.assert_allclose(forced.prevalence[i], expected, rtol=1e-4)
        assert np.allclose(expected[:52], expected[52:104], rtol=0.01, atol=0) == (years == 1)
        assert forced.period[i] == years
    seasons.report(forced, seasons.doubling_amplitude(), tmp_path)
    printed = capsys.readouterr().out
    assert "R0 is 17.11" in printed
    assert "the period is 1 at 5% below that, and 2 at 5% above" in printed
    assert (tmp_path / "seasons.png").exists()


def runge_kutta_cost(cuts):
    """Of each row of `cuts`, in steps of half a day."""

    def field(y, beta):
        S, E, I = y
        onset = schedule.RATES["sigma"] * E
        return np.array([-beta * S * I, beta * S * I - onset, onset - schedule.RATES["gamma"] * I])

    h, y = 0.5, np.outer([schedule.Y0["S"], 0, schedule.Y0["I"]], np.ones(len(cuts)))
    infectious = [y[2]]
    for beta in np.repeat(schedule.BETA * (1 - cuts.T), 28, axis=0):
        a = field(y, beta)
        b = field(y + h / 2 * a, beta)
        c = field(y + h / 2 * b, beta)
        y = y + h / 6 * (a + 2 * b + 2 * c + field(y + h * c, beta))
        infectious.append(y[2])
    excess = np.log(np.array(infectious[::2]) / schedule.CAPACITY).clip(0)
    return (cuts**2).mean(1) + schedule.PENALTY * (excess**2).mean(0)


def test_optax_finds_the_schedule_that_scipy_finds(tmp_path, capsys):
    def value_and_gradient(cuts):
        nudges = 1e-6 * np.eye(len(cuts))
        costs = runge_kutta_cost(np.vstack([cuts, cuts + nudges, cuts - nudges]))
        return costs[0], np.subtract(*costs[1:].reshape(2, -1)) / 2e-6

    constant = schedule.best_constant()
    best = schedule.optimise(constant.cuts)
    bounds = [(0, schedule.DEEPEST_CUT)] * len(best.cuts)
    start = np.full(len(best.cuts), 0.5)
    expected = optimize.minimize(value_and_gradient, start, jac=True, bounds=bounds, method="SLSQP", tol=1e-11)
    assert expected.success
    assert best.converged
    assert best.cost == pytest.approx(expected.fun, rel=1e-4)
    np.testing.assert_allclose(best.cuts, expected.x, atol=2e-3)
    assert constant.cost == pytest.approx(runge_kutta_cost(constant.cuts[None])[0], rel=1e-4)
    assert best.cost < constant.cost
    schedule.report(constant, best, tmp_path)
    assert "Adam converged" in capsys.readouterr().out
    assert (tmp_path / "schedule.png").exists()


def test_age_groups_match_the_eigenvectors_and_the_final_size_equation(tmp_path, capsys):
    data_file(ages.POPULATION)
    path = data_file(ages.CONTACTS)
    found = ages.study(path.parent)
    # In fractions of each group, the next-generation matrix is a multiple of the contact matrix.
    matrix = ages.RATES["q"] / ages.RATES["gamma"] * np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, 17))
    values, left, right = linalg.eig(matrix, left=True)
    top = values.real.argmax()
    r0, left, right = values[top].real, left[:, top].real, right[:, top].real
    assert found.r0 == pytest.approx(r0, rel=1e-10)
    np.testing.assert_allclose(found.elasticity, matrix * np.outer(left, right) / (r0 * left @ right), rtol=1e-8)

    def infected(fraction):
        return (1 - ages.SEEDED) * -np.expm1(-matrix @ (fraction + ages.SEEDED))

    expected = optimize.fixed_point(infected, np.ones(16), xtol=1e-12, method="iteration")
    np.testing.assert_allclose(found.attack_rate, expected, rtol=1e-5)
    ages.report(found, tmp_path)
    assert f"R0 = {r0:.4f}" in capsys.readouterr().out
    assert (tmp_path / "ages.png").exists()
