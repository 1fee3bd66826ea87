"""Inputs from pandas and xarray go by their labels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxepi as je
from jaxepi.model import bind

SIR = je.models.sir
PARAMS = {"beta": 0.5, "gamma": 0.2, "N": 1000}
AGES = ["young", "middle", "old"]
MIXING = je.Model(lambda t, y, p: [p.C @ y.S / p.N], {"S": je.Var(3)}, {"C": je.Var((3, 3)), "N": je.Var(3)})
DATES = pd.date_range("2024-01-01", periods=4)


def bound(model, params, y0):
    members = bind(model._dynamics(), params, y0)
    return {name: np.squeeze(value).tolist() for name, value in (members.params | members.y0).items()}


def shuffled(labelled, seed, axis=0):
    return labelled.sample(frac=1, random_state=seed, axis=axis)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("index", [["x", "y", "z"], [0, 1, 2], [7, 3, 5]])
def test_shuffling_a_batch_changes_nothing(index, seed):
    beta, gamma = pd.Series([0.5, 0.6, 0.7], index), pd.Series([0.1, 0.2, 0.3], index)
    y0 = pd.DataFrame({"S": [900, 800, 700], "I": [1, 2, 3]}, index)
    expected = bound(SIR, {"beta": beta.values, "gamma": gamma.values, "N": 1}, y0.to_dict("list"))
    y0 = shuffled(shuffled(y0, seed), seed + 1, axis=1)
    params = {"beta": beta, "gamma": shuffled(gamma, seed + 2), "N": 1}
    assert bound(SIR, params, y0) == expected
    assert je.sweep(lambda p: p["beta"] * p["gamma"], params).tolist() == (beta * gamma).tolist()


@pytest.mark.parametrize("seed", range(4))
def test_the_first_labels_order_the_models_axis_with_a_warning(seed):
    N, S = pd.Series([10.0, 20, 30], AGES), pd.Series([1.0, 2, 3], AGES)
    C = pd.DataFrame(np.arange(9.0).reshape(3, 3), AGES, AGES)
    expected = bound(MIXING, {"N": N.values, "C": C.values}, {"S": S.values})
    params = {"N": N, "C": shuffled(shuffled(C, seed), seed + 1, axis=1)}
    for y0 in ({"S": shuffled(S, seed + 2)}, lambda p: {"S": shuffled(S, seed + 2)}):
        with pytest.warns(je.JaxepiWarning, match="'young', 'middle', 'old', in that order") as caught:
            assert bound(MIXING, params, y0) == expected
        assert len(caught) == 1


def test_numbered_states_warn_unless_they_are_in_order():
    assert bound(SIR, PARAMS, pd.Series([990, 10, 0]))["I"] == 10
    with pytest.warns(je.JaxepiWarning, match="'1', '0', '2', in that order"):
        bound(SIR, PARAMS, pd.Series([10, 990, 0], [1, 0, 2]))


def test_starting_times_are_matched_to_the_batch():
    params = PARAMS | {"beta": pd.Series({"north": 0.5, "south": 0.3})}
    starts = pd.Series({"south": 2.0, "north": 0.0})
    labelled, plain = (je.simulate(SIR, params, [990, 10, 0], [5, 9], t0=t0).ys for t0 in (starts, np.array([0, 2.0])))
    assert_array_equal(labelled, plain)


def test_states_from_xarray():
    xr = pytest.importorskip("xarray")
    y0 = xr.DataArray([[1, 900], [2, 800]], {"town": ["a", "b"], "state": ["I", "S"]})
    found = bound(SIR, PARAMS | {"beta": xr.DataArray([0.6, 0.5], {"town": ["b", "a"]})}, y0)
    assert (found["beta"], found["S"], found["I"]) == ([0.6, 0.5], [800, 900], [2, 1])


@pytest.mark.parametrize(
    ("params", "y0", "message"),
    [
        ({"beta": pd.Series([1, 2], ["a", "b"]), "N": pd.Series([1, 2], ["a", "c"])}, {}, "cannot be paired"),
        ({"beta": pd.Series([1, 2, 3], list("aab")), "N": pd.Series([1, 2, 3], list("aba"))}, {}, "labels repeat"),
        ({}, pd.Series([1, 2], ["S", "S"]), "'S' more than once"),
        ({}, [pd.Series({"I": 1, "S": 2, "R": 0})], "one DataFrame"),
    ],
)
def test_labels_that_cannot_be_matched(params, y0, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bound(SIR, PARAMS | params, y0)


@pytest.mark.parametrize("seed", range(3))
def test_a_schedules_values_are_matched_to_its_times(seed):
    levels = [0.4, 0.1, 0.3, 0.2]
    days = [0, 10, 20, 30]
    by_day, by_date = shuffled(pd.Series(levels, days), seed), shuffled(pd.Series(levels, DATES), seed)
    table = pd.DataFrame({"day": days, "level": levels}, [2, 0, 3, 1])
    assert_array_equal(je.interpolated(days, by_day).values, levels)
    assert_array_equal(je.piecewise(days[1:], by_day).values, levels)
    assert_array_equal(je.interpolated(DATES, by_date).array, levels)
    assert_array_equal(je.piecewise(DATES[1:].strftime("%Y-%m-%d").tolist(), by_date).array, levels)
    assert_array_equal(je.interpolated(table["day"], shuffled(table["level"], seed)).values, levels)
    assert_array_equal(je.piecewise(table["day"].iloc[1:], table["level"]).values, levels)
    assert_array_equal(je.interpolated(days, pd.Series(levels, DATES)).values, levels)


@pytest.mark.parametrize(
    ("times", "values"),
    [
        ([10], pd.Series({"after": 0.1, "before": 0.5})),
        ([10, 20, 30], pd.Series([1, 2, 3, 4], DATES[::-1])),
        (DATES[1:] + pd.Timedelta(days=30), pd.Series([1, 2, 3, 4], DATES)),
        ([10], pd.DataFrame(np.ones((2, 3)), columns=AGES)),
    ],
)
def test_a_schedules_values_with_other_labels_warn(times, values):
    with pytest.warns(je.JaxepiWarning, match="to_numpy"):
        je.piecewise(times, values)
