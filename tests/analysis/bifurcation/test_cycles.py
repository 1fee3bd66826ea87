import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je
from tests.analysis.bifurcation import user_models as user
from tests.analysis.bifurcation.records import SUBCRITICAL, SUPERCRITICAL, complex_numbers, diagram_of, records

CYCLES = records("limit_cycle")
QUADRATIC = je.models.seir_quadratic
ROUGH = {"S": 0.2, "E": 0.09, "I": 0.17}


def assert_is_the_record(cycle, record):
    assert cycle.ok
    assert cycle.stable is record["stable"]
    assert cycle.period == pytest.approx(record["period"], rel=1e-9)
    assert_allclose(cycle.multipliers, complex_numbers(record["floquet_multipliers"]), atol=1e-8)
    assert_allclose(cycle.ys[[0, -1]], 2 * [record["state"]], rtol=1e-6)


@pytest.mark.parametrize("periods", [None, 0.8, 2])
@pytest.mark.parametrize("name", CYCLES)
def test_reference_cycle_from_a_rough_guess(name, periods):
    record = CYCLES[name]
    guess = np.array(record["state"]) * [1.1, 0.9, 1.05]
    assert_is_the_record(
        je.limit_cycle(QUADRATIC, record["params"], guess, periods and periods * record["period"]), record
    )


@pytest.mark.parametrize("name", CYCLES)
def test_reference_cycle_from_the_hopf_point_with_no_state_typed_in(name):
    record = CYCLES[name]
    hopf = diagram_of("seir_quadratic", record["params"], "a").points[-1]
    assert_is_the_record(je.limit_cycle(QUADRATIC, record["params"], hopf), record)


def test_a_guess_that_spirals_inward_finds_the_unstable_cycle_round_it():
    cycle = je.limit_cycle(QUADRATIC, SUBCRITICAL, [0.26, 0.067, 0.135])
    assert_is_the_record(cycle, CYCLES["seir_quadratic/subcritical/limit_cycle"])


def test_the_states_are_a_solution():
    cycle = je.limit_cycle(QUADRATIC, SUBCRITICAL, ROUGH)
    assert_allclose(cycle.ys, je.simulate(QUADRATIC, SUBCRITICAL, cycle.ys[0], cycle.ts, rtol=1e-12).ys, rtol=1e-7)
    assert cycle["I"].shape == cycle.ts.shape


@pytest.mark.parametrize(
    ("a", "guess", "period"),
    [(31, {"S": 1}, None), (31, {"S": 0.99, "I": 0.001}, 15), (60, ROUGH, None), (20, ROUGH, 15)],
    ids=["at rest", "dies out", "spirals in", "no endemic state"],
)
def test_an_equilibrium_is_never_a_cycle(a, guess, period):
    with pytest.warns(je.JaxepiWarning, match="No limit cycle was found"):
        cycle = je.limit_cycle(QUADRATIC, SUBCRITICAL | {"a": a}, guess, period)
    assert (cycle.ok, cycle.stable) == (False, False)
    assert np.isnan([cycle.period, *cycle.multipliers, *cycle["I"]]).all()
    with pytest.raises(ValueError, match="nothing to draw"):
        cycle.plot()


def test_figure():
    cycle = je.limit_cycle(QUADRATIC, SUPERCRITICAL, [0.05, 0.15, 0.07])
    in_time, in_plane, _ = cycle.plot().axes
    assert [line.get_label() for line in in_time.lines] == ["S", "E", "I"]
    assert_allclose(in_plane.lines[0].get_xydata(), cycle.ys[:, [0, 2]])


@pytest.mark.parametrize(
    ("changes", "guess", "period", "message"),
    [
        ({"a": je.piecewise([1], [30, 31])}, ROUGH, None, "changes in time, but limit_cycle"),
        ({"a": [30, 31]}, ROUGH, None, "one parameter set"),
        ({}, {"s": 0.2}, None, "guess names 's'"),
        ({}, [0.2, 0.1], None, "guess has shape"),
        ({}, {"S": -1}, None, r"guess\['S'\] is -1"),
        ({}, ROUGH, 0, "period is 0"),
    ],
)
def test_bad_input(changes, guess, period, message):
    with pytest.raises(ValueError, match=message):
        je.limit_cycle(QUADRATIC, SUBCRITICAL | changes, guess, period)


def test_a_fold_is_no_guess():
    with pytest.raises(ValueError, match="guess is a fold point"):
        je.limit_cycle(QUADRATIC, SUBCRITICAL, diagram_of("seir_quadratic", SUBCRITICAL, "a").points[0])


@pytest.mark.slow
def test_the_side_of_a_hopf_point_that_has_no_cycle():
    hopf = diagram_of("seir_quadratic", SUPERCRITICAL, "a").points[-1]
    with pytest.warns(je.JaxepiWarning, match="from this Hopf point"):
        assert not je.limit_cycle(QUADRATIC, SUPERCRITICAL | {"a": 230}, hopf).ok


@pytest.mark.slow
@pytest.mark.parametrize(("guess", "sign"), [([0.5, 0], -1), ([3, 3], 1)])
def test_nested_cycles_of_signed_states(guess, sign):
    cycle = je.limit_cycle(user.ring, {"mu": -0.2, "s": 1, "omega": 2}, guess)
    square = (1 + sign * np.sqrt(0.2)) / 2
    assert cycle.stable is (sign > 0)
    assert cycle.period == pytest.approx(np.pi, rel=1e-9)
    assert_allclose((cycle.ys**2).sum(axis=1), square, rtol=1e-7)
    assert cycle.multipliers.prod() == pytest.approx(np.exp(2 * np.pi * square * (1 - 2 * square)), rel=1e-7)


@pytest.mark.slow
def test_a_closed_population_with_array_states_a_counter_and_a_deep_trough():
    params = {"beta": 1.06e-7, "gamma": 1.0, "epsilon": 0.002}
    cycle = je.limit_cycle(user.staged_immunity, params, {"S": 1e7 - 10, "I": 10})
    assert cycle.stable
    assert len(cycle.multipliers) == 4
    assert cycle["I"].min() < 1e-6 * cycle["I"].max()
    assert_allclose(cycle["S"] + cycle["I"] + cycle["R"].sum(axis=1), 1e7, rtol=1e-12)
    solution = je.simulate(user.staged_immunity, params, cycle.ys[0], cycle.ts, rtol=1e-12)
    assert_allclose(cycle.ys, solution.ys, rtol=1e-5)


@pytest.mark.slow
def test_a_strain_that_dies_out_gives_the_multiplier_of_its_invasion():
    def field(t, y, p):
        first, second = p.a * y.I**2 * y.S, p.c * y.J * y.S
        return 0.05 * (1 - y.S) - first - second, first - 0.55 * y.E, 0.5 * y.E - y.I, second - y.J

    model = je.Model(field, ["S", "E", "I", "J"], ["a", "c"], infected=["E", "I", "J"])
    for c, start in ((0.5, 1e-4), (8, 0)):
        cycle = je.limit_cycle(model, {"a": 220, "c": c}, [0.054, 0.147, 0.0735, start])
        assert cycle.period == pytest.approx(CYCLES["seir_quadratic/supercritical/limit_cycle"]["period"], rel=1e-9)
        invasion = np.exp(np.trapezoid(c * cycle["S"] - 1, cycle.ts))
        assert abs(cycle.multipliers / invasion - 1).min() < 1e-6
        assert cycle.stable == (invasion < 1) == (c < 1)
