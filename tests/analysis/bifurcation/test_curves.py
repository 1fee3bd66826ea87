import pytest
from numpy.testing import assert_allclose

import jaxepi as je
from tests.analysis.bifurcation import user_models as user
from tests.analysis.bifurcation.records import complex_numbers, kinds, records

POINTS = records("bogdanov_takens", "bautin")


@pytest.fixture(scope="module")
def diagram():
    return je.bifurcation.curves(je.models.seir_quadratic, {"alpha": 0.1}, {"a": (20, 300), "beta": (0.1, 2)})


@pytest.mark.parametrize("name", POINTS)
def test_reference_point(name, diagram):
    record = POINTS[name]
    (point,) = [point for point in diagram.points if point.kind == record["type"]]
    assert point.value == pytest.approx(record["value"], rel=1e-9)
    assert point.params == pytest.approx(record["params"], rel=1e-9)
    assert point.frequency == (pytest.approx(record["frequency"], rel=1e-9) if "frequency" in record else None)
    assert_allclose(point.state, record["state"], rtol=1e-9)
    # A double eigenvalue loses half its digits.
    assert_allclose(point.eigenvalues, complex_numbers(record["eigenvalues"]), atol=1e-6)


def test_the_curves_match_their_closed_forms(diagram):
    assert kinds(diagram) == ["bogdanov_takens", "bautin"]
    fold, hopf = sorted(diagram.curves, key=lambda curve: curve.kind)
    beta = fold.values["beta"]
    assert_allclose(fold.values["a"], 40 * (1 + 0.1 / beta) ** 2, rtol=1e-10)
    assert sorted(beta[[0, -1]]) == [0.1, 2]

    beta, x = hopf.values["beta"], 0.1 / hopf["S"]
    m = beta + 0.1
    assert_allclose((m + 1) * x**2 + (m**2 + 1) * x, m * (m + 0.8), rtol=1e-10)
    assert_allclose(hopf.frequency**2, (m + 1) * x - m, atol=1e-10)
    assert_allclose(sorted(beta[[0, -1]]), [0.15, 2], rtol=1e-10)
    clear = (hopf.frequency > 0) & (abs(beta - diagram.points[1].value) > 1e-9)
    assert ((hopf.l1 > 0) == (beta < diagram.points[1].value))[clear].all()


def test_figure(diagram):
    (ax,) = diagram.plot().axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "beta")
    labels = {"fold", "Hopf, subcritical", "Hopf, supercritical", "Bogdanov-Takens", "Bautin"}
    assert {text.get_text() for text in ax.get_legend().texts} == labels


def test_two_ranges_are_needed():
    with pytest.raises(ValueError, match="Give two"):
        je.bifurcation.curves(je.models.seir_quadratic, {"alpha": 0.1, "beta": 1}, {"a": (20, 300)})


@pytest.mark.slow
def test_ranges_of_several_decades():
    ranges = {"beta": (1e-3, 10), "a": (10, 1e6)}
    diagram = je.bifurcation.curves(je.models.seir_quadratic, {"alpha": 0.01}, ranges)
    found = {point.kind: point.params["beta"] for point in diagram.points}
    assert found == pytest.approx({"bogdanov_takens": 0.010408, "bautin": 0.030865}, abs=1e-6)
    assert len(diagram.curves) == len(diagram.points) == 2


@pytest.mark.slow
def test_a_fold_curve_ends_on_the_threshold_where_backward_turns_forward():
    params, ranges = {"gamma": 1, "phi": 0.3, "theta": 0.01}, {"beta": (1e-8, 1e-5), "leak": (0, 1)}
    diagram = je.bifurcation.curves(user.leaky_vaccine, params, ranges, y0={"S": 1e7})
    fold, threshold = sorted(diagram.curves, key=lambda curve: curve.kind)
    assert (fold.kind, threshold.kind, diagram.points) == ("fold", "transcritical", [])
    assert_allclose(threshold.values["beta"], 0.31e-7 / (0.01 + 0.3 * threshold.values["leak"]), rtol=1e-10)
    leak = fold.values["leak"][[0, -1]]
    assert_allclose((0.01 + 0.3 * leak) ** 2, 0.3 * leak * (1 - leak), rtol=1e-6)
    assert not fold["I"][[0, -1]].any()


@pytest.mark.slow
def test_cusp():
    diagram = je.bifurcation.curves(user.cubic, {}, {"a": (-1, 1), "b": (-1, 1)}, samples=2)
    (fold,), (cusp,) = diagram.curves, diagram.points
    assert_allclose(27 * fold.values["a"] ** 2, 4 * fold.values["b"] ** 3, atol=1e-10)
    assert (cusp.kind, cusp.params) == ("cusp", pytest.approx({"a": 0, "b": 0}, abs=1e-10))
