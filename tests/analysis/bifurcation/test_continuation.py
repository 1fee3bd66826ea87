import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je
from tests.analysis.bifurcation import user_models as user
from tests.analysis.bifurcation.records import SUPERCRITICAL, complex_numbers, diagram_of, kinds, records

POINTS = records("fold", "hopf", "transcritical")
VACCINE = {"leak": 0.1, "gamma": 1.0, "phi": 0.3, "theta": 0.01}
POWER = {"beta": 1.0, "p": 0.5, "q": 1.0, "b": 0.02, "mu": 0.02, "epsilon": 0.5, "gamma": 0.45}
QUADRATIC = je.models.seir_quadratic


def values(diagram):
    return [point.value for point in diagram.points]


def quadratic_fold_and_hopf(alpha, beta):
    m = alpha + beta
    fold = 4 * m**2 / (alpha * beta**2)
    if alpha >= 0.5 or beta <= alpha * (1 + 2 * alpha) / (1 - 2 * alpha):
        return [fold]
    s = alpha / np.roots([m + 1, m**2 + 1, -m * (m + 1 - 2 * alpha)]).max()
    return [fold, fold / (4 * s * (1 - s))]


def vaccine_fold_and_threshold(leak, gamma, phi, theta):
    """In beta N. With x = beta I, an endemic state has beta N = x + gamma (leak x + theta + phi) / (leak x + c)."""
    c = theta + leak * phi
    root = np.sqrt(gamma * leak * (theta + phi - c))
    return (root - c) / leak + gamma + root / leak, gamma * (theta + phi) / c


@pytest.mark.parametrize("name", POINTS)
def test_reference_point(name):
    record = POINTS[name]
    diagram = diagram_of(record["model"], record["params"], record["parameter"])
    (point,) = [point for point in diagram.points if point.kind == record["type"]]
    assert point.value == pytest.approx(record["value"], rel=1e-10)
    assert point.params == pytest.approx(record["params"], rel=1e-10)
    assert_allclose(point.state, record["state"], rtol=1e-9)
    assert_allclose(point.eigenvalues, complex_numbers(record["eigenvalues"]), atol=1e-9)
    if point.kind == "hopf":
        assert (point.frequency, point.l1) == pytest.approx((record["frequency"], record["l1"]), rel=1e-8)
    elif point.kind == "fold":
        assert kinds(diagram) == ["fold", "hopf"][: 1 + record["has_hopf"]]
    else:
        assert kinds(diagram) == ["transcritical"]
        assert point.backward is False


def test_a_branch_apart_from_the_disease_free_one_is_whole_and_has_the_right_stability():
    diagram = diagram_of("seir_quadratic", SUPERCRITICAL, "a")
    (free, endemic), (fold, hopf) = diagram.branches, diagram.points
    assert (free.disease_free, endemic.disease_free) == (True, False)
    assert free.stable.all()
    assert free.values[[0, -1]].tolist() == [10, 400]
    assert endemic.values[[0, -1]].tolist() == [400, 400]
    assert_allclose(4 * endemic["S"] * (1 - endemic["S"]), fold.value / endemic.values, rtol=1e-10)
    assert (endemic.stable == ((endemic.values > hopf.value * (1 + 1e-12)) & (endemic["I"] > fold["I"]))).all()


def test_backward_bifurcation_in_a_closed_population_of_ten_million():
    diagram = je.continuation(user.leaky_vaccine, VACCINE, "beta", (1e-10, 1e-3), y0={"S": 1e7})
    assert kinds(diagram) == ["fold", "transcritical"]
    assert_allclose(values(diagram), np.array(vaccine_fold_and_threshold(**VACCINE)) / 1e7, rtol=1e-10)
    (fold, threshold), (free, endemic) = diagram.points, diagram.branches
    assert threshold.backward is True
    assert je.r0(user.leaky_vaccine, threshold.params, y0={"S": 1e7}) == pytest.approx(1, rel=1e-10)
    assert_allclose(endemic.states[0], threshold.state)
    assert_allclose(endemic.states.sum(axis=1), 1e7, rtol=1e-12)
    assert (endemic.stable == (endemic["I"] > fold["I"] * (1 + 1e-12))).all()
    assert (free.stable == (free.values < threshold.value * (1 - 1e-12))).all()


def test_backward_does_not_depend_on_whether_the_parameter_raises_or_lowers_r0():
    diagram = je.continuation(user.leaky_vaccine, VACCINE | {"beta": 6e-7}, "phi", (0, 5), y0={"S": 1e7})
    assert kinds(diagram) == ["transcritical", "fold"]
    assert diagram.points[0].backward is True
    assert diagram.points[0].value == pytest.approx(0.125, rel=1e-10)
    endemic = diagram.branches[1]
    assert (endemic.values[-1], endemic["V"][-1], endemic["S"][-1]) == (0, 0, pytest.approx(1 / 6e-7))


def test_a_total_may_follow_the_parameter():
    params = VACCINE | {"beta": 1e-7, "N": 1e7}
    diagram = je.continuation(user.leaky_vaccine, params, "N", (1e3, 1e9), y0=lambda p: {"S": p.N})
    assert_allclose(values(diagram), np.array(vaccine_fold_and_threshold(**VACCINE)) / 1e-7, rtol=1e-10)


def test_a_hopf_point_a_hair_from_its_fold_is_found_in_a_range_of_six_decades():
    diagram = je.continuation(QUADRATIC, {"alpha": 0.1, "beta": 0.1501}, "a", (1, 1e6))
    assert kinds(diagram) == ["fold", "hopf"]
    assert_allclose(values(diagram), quadratic_fold_and_hopf(0.1, 0.1501), rtol=1e-10)


def test_two_hopf_points_within_one_step_are_both_found():
    diagram = je.continuation(QUADRATIC, {"alpha": 0.1, "a": 78.178}, "beta", (0.01, 100))
    assert kinds(diagram) == ["fold", "hopf", "hopf"]
    assert 1 < diagram.points[2].value / diagram.points[1].value < 1.02
    assert_allclose([quadratic_fold_and_hopf(0.1, beta)[1] for beta in values(diagram)[1:]], 78.178, rtol=1e-10)


def test_a_disease_free_state_that_is_not_differentiable():
    diagram = je.continuation(je.models.seir_power, POWER, "beta", (0, 10))
    free, endemic = diagram.branches
    assert not diagram.points
    assert np.isnan(free.eigenvalues[1:]).all()
    assert not free.stable[1:].any()
    assert endemic.stable[endemic.values > 0].all()
    assert "not differentiable" in diagram.plot().axes[0].get_legend_handles_labels()[1]


def test_figure():
    diagram = diagram_of("seir_quadratic", SUPERCRITICAL, "a")
    (ax,) = diagram.plot("I").axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "I")
    assert {text.get_text() for text in ax.get_legend().texts} == {"stable", "unstable", "fold", "Hopf"}
    assert ax.lines[-1].get_xydata().tolist() == [[diagram.points[1].value, diagram.points[1]["I"]]]
    assert diagram.plot(ax=ax, log=True) is ax.figure
    with pytest.raises(ValueError, match=r"no state 'i' to draw\. Did you mean 'I'"):
        diagram.plot("i")


def test_other_values_and_parameters_compile_nothing(compilations):
    diagram_of("seir_quadratic", SUPERCRITICAL, "a")
    compilations.clear()
    assert kinds(je.continuation(QUADRATIC, {"a": 150, "beta": 0.6}, "alpha", (0.01, 0.2))) == ["fold", "hopf"]
    assert not compilations


@pytest.mark.parametrize(
    ("changes", "parameter", "bounds", "error", "message"),
    [
        ({}, "alfa", (0.1, 0.2), ValueError, "no parameter 'alfa'.*Did you mean 'alpha'"),
        ({}, ["a", "beta"], (1, 2), TypeError, "Give one name"),
        ({}, "a", (5, 1), ValueError, r"range of 'a' is \(5, 1\).*low < high"),
        ({}, "a", (1, np.inf), ValueError, "two finite numbers"),
        ({}, "alpha", (0.1, 2), ValueError, r"passes its bounds \[0, 1\]"),
        ({"beta": [1, 2]}, "a", (1, 2), ValueError, "one parameter set"),
        ({"a": [1, 2]}, "a", (1, 2), ValueError, "one parameter set"),
        ({"beta": je.piecewise([1], [1, 2])}, "a", (1, 2), ValueError, "'beta'.* changes in time, but continuation"),
        ({"a": lambda t: t}, "a", (1, 2), ValueError, "'a'.* changes in time, but continuation"),
    ],
)
def test_bad_input(changes, parameter, bounds, error, message):
    with pytest.raises(error, match=message):
        je.continuation(QUADRATIC, SUPERCRITICAL | changes, parameter, bounds)


def test_other_refusals():
    with pytest.raises(ValueError, match="conserved, so continuation needs y0"):
        je.continuation(user.leaky_vaccine, VACCINE, "beta", (1, 2))
    with pytest.raises(ValueError, match=r"Name one element, such as 'contacts\[0,0\]'"):
        je.continuation(user.groups, {}, "contacts", (1, 2))
    with pytest.raises(ValueError, match="samples is 1"):
        je.continuation(QUADRATIC, SUPERCRITICAL, "a", (1, 2), samples=1)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda beta: je.continuation(QUADRATIC, SUPERCRITICAL | {"beta": beta}, "a", (1, 2)))(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_systems_against_the_closed_form(seed):
    alpha, beta, below, above = 10 ** np.random.default_rng(seed).uniform([-4, -2, -3, 0.01], [-0.2, 1.5, -0.01, 3])
    expected = quadratic_fold_and_hopf(alpha, beta)
    diagram = je.continuation(
        QUADRATIC, {"alpha": alpha, "beta": beta}, "a", (below * expected[0], above * expected[-1])
    )
    assert_allclose(values(diagram), expected, rtol=1e-9)
    assert len(diagram.branches) == 2


@pytest.mark.slow
def test_rates_from_a_lifetime_to_a_day_in_a_range_that_starts_at_zero():
    params = POWER | {"p": 1.0, "b": 400.0, "mu": 4e-5}
    (point,) = je.continuation(je.models.seir_power, params, "beta", (0, 1e-3)).points
    assert (point.kind, point.backward) == ("transcritical", False)
    assert point.value == pytest.approx(0.50004 * 0.45004 / (0.5 * 1e7), rel=1e-10)


@pytest.mark.slow
def test_two_strains_exchange_places_through_coexistence():
    params = {"beta1": 3.0, "delta": 1.0, "mu": 0.1, "g1": 0.5, "g2": 1.0}
    diagram = je.continuation(user.two_strains, params, "beta2", (0, 10))
    assert kinds(diagram) == 3 * ["transcritical"]
    assert_allclose(values(diagram), [1, 5, 31 / 6], rtol=1e-10)
    by_strains = {(branch["I1"].any(), branch["I2"].any()): branch for branch in diagram.branches}
    assert len(by_strains) == len(diagram.branches) == 4
    both = by_strains[True, True]
    assert_allclose(np.sort(both.values[[0, -1]]), [5, 31 / 6], rtol=1e-9)
    assert both.stable[1:-1].all()

    # Without takeover they coexist at one value only, on a vertical branch that has no folds.
    diagram = je.continuation(user.two_strains, params | {"delta": 0}, "beta2", (0, 10))
    assert_allclose(values(diagram), [1, 6, 6], rtol=1e-10)
    assert [point.backward for point in diagram.points] == [False, None, None]


@pytest.mark.slow
def test_age_groups_have_one_threshold_in_a_scalar_or_in_an_element():
    contacts = np.array([[10.0, 3, 1], [2, 6, 2], [1, 2, 3]])
    params = {"q": 0.02, "contacts": contacts, "N": [2e6, 5e6, 3e6], "gamma": 0.2, "omega": 0.01}
    for parameter, bounds in {"q": (1e-4, 1), "contacts[0, 0]": (0, 30)}.items():
        diagram = je.continuation(user.groups, params, parameter, bounds)
        (point,), (_, endemic) = diagram.points, diagram.branches
        assert point.params["q"] * np.linalg.eigvals(point.params["contacts"]).real.max() == pytest.approx(0.2, 1e-10)
        assert endemic["I"].shape == (len(endemic.values), 3)
        assert_allclose((endemic["S"] + endemic["I"] + endemic["R"]) / params["N"], 1, rtol=1e-12)
        assert endemic.stable[1:].all()


@pytest.mark.slow
def test_a_branch_turns_back_at_a_kink_of_a_plain_field():
    params = {"A": 10, "d": 0.1, "m": 0.5, "r": 2, "capacity": 1}
    diagram = je.continuation(user.limited_treatment, params, "beta", (1e-3, 0.1))
    assert kinds(diagram) == ["fold", "hopf", "transcritical", "fold"]
    # Past the capacity, beta = d (m I + r) / (I (A - m I - r)), which is least where I^2 + 8 I = 64.
    i = np.sqrt(80) - 4
    assert_allclose(values(diagram), [0.1 * (i / 2 + 2) / (i * (8 - i / 2)), 0.01875, 0.025, 1 / 30], rtol=1e-6)
    assert len(diagram.branches) == 2


@pytest.mark.slow
def test_an_isola_is_closed():
    diagram = je.continuation(user.isola, {}, "a", (0.5, 5))
    (branch,) = diagram.branches
    assert_allclose(values(diagram), [1, 3], rtol=1e-10)
    assert branch.values[0] == branch.values[-1]
    with pytest.warns(je.JaxepiWarning, match="No equilibrium was found"):
        assert not je.continuation(user.isola, {}, "a", (4, 5)).branches


@pytest.mark.slow
def test_signed_states():
    assert_allclose(values(je.continuation(user.cubic, {"b": 3}, "a", (-5, 5))), [-2, 2], rtol=1e-10)
    diagram = je.continuation(user.cubic, {"a": 0}, "b", (-1, 1))
    assert (kinds(diagram), values(diagram)) == (["pitchfork"], [pytest.approx(0, abs=1e-9)])
    assert_allclose(np.sort(diagram.branches[1]["x"][[0, -1]]), [-1, 1])
    (hopf,) = je.continuation(user.ring, {"s": -3, "omega": 2}, "mu", (-1, 1)).points
    assert (hopf.value, hopf.frequency, hopf.l1) == pytest.approx((0, 2, -3), abs=1e-10)


@pytest.mark.slow
def test_a_continuum_is_reported_and_its_threshold_is_still_found():
    with pytest.warns(je.JaxepiWarning, match="continuum"):
        diagram = je.continuation(je.models.sir, {"gamma": 0.1, "N": 1000}, "beta", (0, 1))
    assert values(diagram) == [pytest.approx(0.1)]


@pytest.mark.slow
def test_identical_patches_break_their_symmetry_at_one_pitchfork():
    def field(t, y, p):
        infection = p.beta * y.S * y.I**2
        return 0.5 * (1 - y.S) - infection + y.S[::-1] - y.S, infection - 0.3 * y.I + 0.01 * (y.I[::-1] - y.I)

    model = je.Model(field, dict.fromkeys("SI", je.Var(shape=(2,))), ["beta"], infected=["I"])
    diagram = je.continuation(model, {}, "beta", (0.1, 20))
    assert kinds(diagram) == ["fold", "fold", "fold", "pitchfork", "fold", "fold"]
    # The difference between the patches is neutral where 0.28 (2.5 + x) = 0.6 x, with x = beta I^2.
    x = 0.7 / 0.32
    assert diagram.points[3].value == pytest.approx(x / (x * 0.5 / (0.5 + x) / 0.3) ** 2, rel=1e-7)
    assert len(diagram.branches) == 3


@pytest.mark.slow
def test_a_fold_at_the_very_end_of_the_range_is_no_failure():
    diagram = je.continuation(QUADRATIC, SUPERCRITICAL, "a", (96.8, 300))
    assert diagram.points[-1].kind == "hopf"
    assert min(branch.values.min() for branch in diagram.branches[1:]) == pytest.approx(96.8, rel=1e-8)
