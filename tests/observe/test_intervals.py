"""Any period can be predicted from any data. SciPy solves the model, so nothing here compiles a solver."""

import functools
import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.observe import Observations

PARAMS = {"beta": 0.3, "gamma": 0.2, "N": 1e6}
Y0 = {"S": 1e6 - 100, "I": 100}
ORIGIN = pd.Timestamp("2023-12-31")
DATES = pd.date_range("2024-01-01", periods=182)
RHYTHM = [1.3, 1.2, 1.2, 1.1, 1.1, 0.7, 0.4]
NAMES = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]


@functools.cache
def infected_by():
    def field(t, y):
        return -0.3e-6 * y[0] * y[1], 0.3e-6 * y[0] * y[1] - 0.2 * y[1]

    solution = solve_ivp(field, (0, 200), list(Y0.values()), "DOP853", rtol=1e-12, atol=1e-12, dense_output=True).sol
    return lambda ts: -solution(np.maximum(ts, 0))[0]


def predicted(data, ts=None, over=None, **options):
    observed = je.Observed(data, "infection", je.Normal(1), **options)
    observations = Observations(je.models.sir, observed, PARAMS, Y0, t0=ORIGIN)
    model = observations.model if ts is None else observations.at(ts, over).model
    flows = np.diff(infected_by()(model.ts), prepend=infected_by()(0))
    members = model.bind(observations.params, Y0)
    return np.asarray(model.expected(flows[None, :, None], members, np.zeros(1, int)).means[0][0])


def read(times):
    return je.read_series(io.StringIO("date,cases\n" + "".join(f"{time},5\n" for time in times)))


CALENDARS = {
    "days": lambda: (pd.Series(1.0, DATES[:56]), None),
    "iso weeks": lambda: (read([f"2024-W{week:02}" for week in range(1, 9)]), None),
    "iso weeks of 7 days": lambda: (read([f"2024-W{week:02}" for week in range(1, 9)]), 7),
    "weeks to Saturday": lambda: (pd.Series(1.0, DATES[12:70:7]), None),
    "months": lambda: (read(["2024-01", "2024-02", "2024-03"]), None),
    "periods": lambda: (pd.Series(1.0, pd.period_range("2024-01", periods=3, freq="M")), None),
    "intervals": lambda: (pd.Series(1.0, pd.IntervalIndex.from_breaks(DATES[[0, 3, 10, 12, 30]], "left")), None),
    "working days": lambda: (pd.Series(1.0, pd.bdate_range("2024-01-01", "2024-02-19")), "since_previous"),
}


@pytest.mark.parametrize(
    ("calendar", "ts", "over", "right"),
    [
        ("iso weeks", ["2024-02-26"], 1, [6265]),
        ("iso weeks", ["2024-03-03"], 7, [53810]),
        ("iso weeks", ["2024-02-26"], None, [53810]),
        ("months", ["2024-04-01"], 1, [8343]),
        ("iso weeks of 7 days", ["2024-02-19"], None, [32689]),
        ("working days", pd.bdate_range("2024-02-20", periods=4), None, [3933, 4270, 4628, 5007]),
    ],
)
def test_known_values(calendar, ts, over, right):
    data, period = CALENDARS[calendar]()
    np.testing.assert_allclose(predicted(data, ts, over, period=period), right, atol=0.5)


def test_a_week_has_each_days_factor():
    assert predicted(CALENDARS["days"]()[0], ["2024-03-09"], 7, weekday=RHYTHM) == pytest.approx(74020, abs=0.5)


@pytest.mark.parametrize(("seed", "calendar"), list(enumerate(CALENDARS)))
def test_days_add_up_to_weeks_and_months_and_to_the_datas_rows(seed, calendar):
    random = np.random.default_rng(seed)
    data, period = CALENDARS[calendar]()
    delays = [stats.gamma(random.uniform(1, 4)), random.dirichlet(np.ones(5)), None]
    scales = [je.interpolated([0, 182], random.uniform(0.2, 1, 2)), np.sort(random.uniform(0.2, 1, len(data)))]
    options = {"period": period, "delay": delays[seed % 3], "scale": scales[seed % 2]}
    options["weekday"] = random.uniform(0.2, 2, 7)
    days = pd.Series(predicted(data, DATES, 1, **options), DATES)

    ends = DATES[6 + random.integers(1, 7) * (seed % 2) + (seed % 2) :: 7]
    ends = ends if ends[0].day_of_week else ends[:-1] + pd.Timedelta(days=1)
    np.testing.assert_allclose(predicted(data, ends[::-1], 7, **options)[::-1], days.rolling(7).sum()[ends], rtol=1e-7)
    months = days.resample("ME").sum().to_period("M")
    np.testing.assert_allclose(predicted(data, months.index, **options), months, rtol=1e-7)
    observed = je.Observed(data, "infection", je.Normal(1), period=period)
    rows = [days[end - pd.Timedelta(days=length - 1) : end].sum() for end, length in observed.periods().to_numpy()]
    np.testing.assert_allclose(predicted(data, **options), rows, rtol=1e-7)
    np.testing.assert_allclose(predicted(data, observed.periods().index[1:], **options), rows[1:], rtol=1e-7)


def test_uneven_periods_are_measured_among_the_times_asked_for():
    data, _ = CALENDARS["days"]()
    ends = np.array([63.0, 60, 70])
    right = infected_by()(ends) - infected_by()(np.array([60.0, 56, 63]))
    np.testing.assert_allclose(predicted(data, ends, "since_previous"), right)


@pytest.mark.parametrize(
    ("calendar", "ts", "over", "options", "words"),
    [
        ("iso weeks", ["2024-02-26"], None, {"scale": [1] * 7 + [0.5]}, "completeness"),
        ("iso weeks", ["2024-02-26"], None, {"scale": [0.3] * 6 + [0.29, 0.26]}, "completeness"),
        ("iso weeks", ["2024-02-26"], 7, {}, "ends at its date"),
        ("iso weeks", ["2024-03-03"], None, {}, "first day of each week"),
        ("periods", ["2024-04-01"], None, {}, "last day of each month"),
        ("weeks to Saturday", ["2024-04-01"], None, {"period": [1, 5] * 4 + [2]}, "differ in length"),
    ],
)
def test_a_prediction_that_may_not_be_what_was_meant_warns(calendar, ts, over, options, words):
    with pytest.warns(je.JaxepiWarning, match=words):
        predicted(CALENDARS[calendar]()[0], ts, over, **options)


def test_completeness_acts_on_the_data_alone():
    data, _ = CALENDARS["iso weeks"]()
    whole = predicted(data)
    for given in ([0.97, 0.85], pd.Series([0.85, 0.97], data.index[:-3:-1])):
        np.testing.assert_allclose(predicted(data, completeness=given), whole * ([1] * 6 + [0.97, 0.85]))
        np.testing.assert_allclose(predicted(data, data.index, completeness=given), whole)


@pytest.mark.parametrize("seed", range(3))
def test_shuffling_a_labelled_input_changes_nothing(seed):
    random = np.random.default_rng(seed)
    dates = DATES[9:70:4]
    labelled = {
        "delay": pd.Series(random.dirichlet(np.ones(3)), [3, 4, 5]),
        "weekday": pd.Series(RHYTHM, [NAMES, [name[:3].upper() for name in NAMES], range(7)][seed]),
        "scale": pd.Series(random.random(len(dates)), dates),
        "period": pd.Series(random.permutation([1, 2, 3, 4] * 4), dates),
        "completeness": pd.Series([0.9, 0.8, 0.5], dates[-3:]),
    }
    plain = {name: own.to_numpy() for name, own in labelled.items()}
    plain["delay"] = [0, 0, 0, *plain["delay"]]
    shuffled = {name: own.sample(frac=1, random_state=random) for name, own in labelled.items()}
    series = pd.Series(np.arange(16.0), dates).sample(frac=1, random_state=random)
    data = [series, (dates.to_numpy(), series), (dates, np.arange(16.0))][seed]
    np.testing.assert_array_equal(je.Observed(data, "I", je.Poisson())._values, np.arange(16))
    np.testing.assert_allclose(predicted(data, **shuffled), predicted((dates, np.ones(16)), **plain))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"delay": pd.Series([0.5, 0.5], ["short", "long"])}, "whole number of days"),
        ({"delay": {-1: 0.5, 1: 0.5}}, "whole number of days"),
        ({"weekday": pd.Series(RHYTHM, range(1, 8))}, "0 for Monday"),
        ({"completeness": [97, 85]}, "at most 1"),
        ({"completeness": np.ones(57)}, "shape"),
        ({"completeness": pd.Series([0.5], DATES[-1:])}, "row that the data lack"),
    ],
)
def test_bad_labels_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        predicted(CALENDARS["days"]()[0], **options)


def test_sums_and_slices():
    def flows(t, y, p):
        return {"onset a": je.Flow("A", None, y.A), "onset_b": je.Flow("B", None, y.B)}

    model = je.Model.from_flows(flows, {"A": je.Var((2, 2)), "B": je.Var(3)}, [])
    y0 = {"A": np.zeros((2, 2)), "B": np.zeros(3)}

    def total(of):
        """Each column of the trajectory holds a digit of its own."""
        observation = Observations(model, je.Observed(([1], [0]), of, je.Poisson(), period=1), {}, y0).model
        digits = {"A": [1, 10, 100, 1000], "B": [1e4, 1e5, 1e6]}
        ys = np.tile(
            np.concatenate([digits[name[-1].upper()] for name in observation.saved]), (1, len(observation.ts), 1)
        )
        return float(observation.expected(ys * 1.0, observation.bind({}, y0)).means[0][0, 0])

    assert total(["onset a", "onset_b[0]"]) == 11111
    assert total(["onset_b[1:]", "onset a[:, 1]"]) == 1101010
    assert total(("B[-1]", "A[0]")) == 1000011
    for of, words in ((["A", "onset_b"], "only flows"), (["B", "B[0]"], "twice"), ("B[3]", "no part of")):
        with pytest.raises(ValueError, match=words):
            total(of)
