import numpy as np
import pytest

import jaxepi as je
from tests.analysis.bifurcation import user_models as user
from tests.analysis.bifurcation.records import SUPERCRITICAL

QUADRATIC = je.models.seir_quadratic
S, I = np.linspace(0.02, 1, 8)[:, None], np.linspace(0, 0.2, 8)[None, :]
INSIDE = S + 3 * I <= 1
VACCINE = {"beta": 5e-7, "leak": 0.1, "gamma": 1.0, "phi": 0.3, "theta": 0.01}


@pytest.fixture(scope="module")
def basins():
    return je.bifurcation.basins(QUADRATIC, SUPERCRITICAL, {"S": S, "E": 2 * I, "I": I}, where=INSIDE)


@pytest.mark.slow
def test_extinction_or_a_cycle_as_a_long_simulation_says(basins):
    free, cycle = basins.attractors
    assert free.disease_free
    assert cycle.period == pytest.approx(24.4386941046, rel=1e-9)
    solution = je.simulate(QUADRATIC, SUPERCRITICAL, basins.starts[INSIDE], [0, 2000])
    persists = np.asarray(solution["I"])[:, -1] > 1e-3
    assert (basins.labels[INSIDE] == persists).all()
    assert (basins.labels[~INSIDE] == -1).all()
    assert basins.fractions.tolist() == pytest.approx([1 - persists.mean(), persists.mean()])
    assert 0.1 < basins.fractions[0] < 0.9


def test_figure(basins):
    (ax,) = basins.plot().axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("S at the start", "I at the start")
    assert (ax.collections[0].get_array().filled(-1) == basins.labels.T).all()
    assert len(ax.get_legend().texts) == 2


def test_starts_that_have_not_arrived_are_undecided():
    with pytest.warns(je.JaxepiWarning, match="1 of 2 starts reached no equilibrium"):
        result = je.bifurcation.basins(QUADRATIC, SUPERCRITICAL | {"a": 20}, {"S": 1, "I": [0, 0.1]}, t_max=1)
    assert result.labels.tolist() == [0, -1]


def test_bad_input():
    with pytest.raises(ValueError, match="different totals"):
        je.bifurcation.basins(user.leaky_vaccine, VACCINE, {"S": 1e7, "I": [1, 1e6]})
    with pytest.raises(ValueError, match=r"starts\['S'\]\[1\] is -1"):
        je.bifurcation.basins(QUADRATIC, SUPERCRITICAL, {"S": [1, -1]})
    with pytest.raises(ValueError, match="one parameter set"):
        je.bifurcation.basins(QUADRATIC, SUPERCRITICAL | {"a": [1, 2]}, {"S": [1, 0.5]})
    with pytest.raises(ValueError, match="changes in time, but basins"):
        je.bifurcation.basins(QUADRATIC, SUPERCRITICAL | {"a": lambda t: t}, {"S": 1})
    with pytest.raises(ValueError, match="t_max is -1"):
        je.bifurcation.basins(QUADRATIC, SUPERCRITICAL, {"S": 1}, t_max=-1)


@pytest.mark.slow
def test_a_saddle_divides_the_basins_of_a_backward_bifurcation():
    _, saddle, _ = je.equilibria(user.leaky_vaccine, VACCINE, y0={"S": 1e7})
    shifts = np.array([-1e5, -10, 10, 1e5])[:, None] * [-1, 0, 1]
    result = je.bifurcation.basins(user.leaky_vaccine, VACCINE, saddle.state + shifts)
    assert result.labels.tolist() == [0, 0, 1, 1]


@pytest.mark.slow
def test_an_absent_strain_stays_absent():
    params = {"beta1": 3, "beta2": 2, "delta": 1, "mu": 0.1, "g1": 0.5, "g2": 1}
    result = je.bifurcation.basins(user.two_strains, params, {"S": 1, "I1": [[0], [1e-30]], "I2": [0, 0.1]})
    assert result.labels.tolist() == [[0, 1], [2, 2]]
    assert [bool(one.stable) for one in result.attractors] == [False, False, True]
