"""Shuffling a labelled input changes nothing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxepi as je
from jaxepi import sensitivity, stability

SIS = je.models.sis
PLACES = ["north", "south", "east"]
BETA = pd.Series([0.3, 0.5, 0.9], PLACES)
PARAMS = {"beta": BETA, "gamma": 0.25, "N": 1}


def shuffled(values):
    return pd.Series(values, PLACES).iloc[[2, 0, 1]]


def test_states_and_times_are_paired_with_parameters_by_label():
    S = np.array([0.2, 0.6, 1])
    assert_allclose(je.jacobian(SIS, PARAMS, {"S": shuffled(S)})[:, 1, 1], BETA * S - 0.25)
    rates = stability.lyapunov_rate(SIS, PARAMS, lambda y, p: y.I, {"S": shuffled(S), "I": 1})
    assert_allclose(rates, BETA * S - 0.25)
    growing = je.Model(lambda t, y, p: [p.beta * t * y.x], ["x"], ["beta"])
    assert_allclose(je.jacobian(growing, {"beta": BETA}, [1], t=shuffled(S)).ravel(), BETA * S)


def test_inputs_with_other_labels_are_refused():
    others = pd.Series([1.0, 2, 3], ["north", "south", "west"])
    with pytest.raises(ValueError, match="period has the labels"):
        je.r0(SIS, PARAMS, period=others)
    for outcome in (sensitivity.final_size, sensitivity.peak_size):
        with pytest.raises(ValueError, match="t0 has the labels"):
            outcome(SIS, PARAMS, [1, 0.1], [5, 9], of="I", t0=others)
    with pytest.raises(ValueError, match="where has the labels"):
        je.bifurcation.basins(SIS, PARAMS | {"beta": 0.5}, {"S": BETA, "I": 1 - BETA}, where=others > 1)


def test_a_region_is_paired_by_label():
    highest = np.array([0.1, 0.2, 0.3])
    region = {"S": (0, shuffled(highest)), "I": 0}
    check = stability.check_nonpositive(SIS, PARAMS, lambda y, p: p.beta * y.S, region, samples=64)
    assert_allclose(check.worst_rate, BETA * highest)


def test_a_matrix_has_its_columns_in_the_order_of_its_rows():
    matrix = pd.DataFrame([[-1.0, -1, 0], [1, -2, -1], [0, 3, -4]], PLACES, PLACES)
    mixed = matrix.iloc[:, [2, 0, 1]]
    for function in (je.analysis.characteristic_polynomial, stability.second_compound, stability.lozinskii):
        assert_allclose(function(mixed), function(matrix.to_numpy()))
    assert stability.sign_stability(mixed).stable
    with pytest.warns(je.JaxepiWarning, match="its diagonal is not known"):
        stability.lozinskii(mixed.rename(columns={"east": "west"}))


def test_elasticities_of_a_labelled_batch():
    gamma = np.array([0.1, 0.2, 0.7])
    found = sensitivity.elasticities(lambda p: p["beta"] + p["gamma"], {"beta": BETA, "gamma": shuffled(gamma)})
    assert_allclose(found["gamma"], gamma / (BETA + gamma))


def groups(t, y, p):
    infection = p.beta * (1 - y.I) * y.I
    return {"I": infection - p.gamma * y.I}


GROUPS = je.Model(groups, {"I": je.Var(3)}, {"beta": je.Var(3), "gamma": je.Var(3)}, infected=["I"])


def test_a_candidates_weights_go_with_its_centre():
    with pytest.warns(je.JaxepiWarning, match="the model has none"):
        V = stability.volterra(GROUPS, {"I": BETA}, weights={"I": shuffled([1.0, 2, 3])})
    assert_allclose(V.weights["I"], [1, 2, 3])


def test_continuation_in_one_element_keeps_the_others_matched():
    params = {"beta": BETA, "gamma": shuffled([0.1, 1, 2])}
    with pytest.warns(je.JaxepiWarning, match="the model has none") as caught:
        diagram = je.continuation(GROUPS, params, "beta[0]", (0.01, 0.5), samples=2)
    assert len(caught) == 1
    assert [point.value for point in diagram.points] == [pytest.approx(0.1)]
