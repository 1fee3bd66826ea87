"""What each count covers. Most cases read the periods, which needs no solve."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.observe import Normal, Observations, Observed
from tests.observe.outbreak import PARAMS, SIR, Y0, infected, means

MONTHS = [31, 28, 31, 30, 31, 30]
MONTH_STARTS = pd.date_range("2021-01-01", periods=7, freq="MS")


def read(times, **options):
    return je.read_series(io.StringIO("date,cases\n" + "".join(f"{time},5\n" for time in times)), **options)


def monthly():
    return read([f"2021-{month:02}" for month in range(1, 7)])


def weekly(**options):
    return read([f"2021-W{week:02}" for week in range(1, 7)], **options)


def from_sundays():
    return je.read_series(io.StringIO("week_start,cases\n2023-01-01,5\n2023-01-08,5\n2023-01-15,5\n"))


def daily():
    return read([f"2021-02-{day:02}" for day in range(1, 29)])


def periods(data, of="infection", **options):
    """The last day or time of each row, and its length."""
    (own,) = Observations(SIR, Observed(data, of, Normal(1), **options), PARAMS, Y0).periods
    ends = np.datetime_as_string(own.ends, "D") if own.ends.dtype.kind == "M" else own.ends
    return ends.tolist(), own.lengths.tolist()


@pytest.mark.parametrize(
    "data",
    [
        monthly,
        lambda: monthly().shift(freq="ME"),
        lambda: monthly().to_period("M"),
        lambda: monthly().to_frame(),
        lambda: pd.Series(5.0, MONTH_STARTS[:-1]),
        lambda: (pd.IntervalIndex.from_breaks(MONTH_STARTS, closed="left"), np.ones(6)),
        lambda: (pd.IntervalIndex.from_breaks(MONTH_STARTS - pd.Timedelta(days=1)), np.ones(6)),
    ],
)
def test_each_month_covers_itself(data):
    assert periods(data()) == ([f"2021-{month:02}-{days}" for month, days in enumerate(MONTHS, 1)], MONTHS)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.iloc[1::2],
        lambda data: data[data.index != data.index[2]].loc["2021-01-10":],
        lambda data: data.mask(data.index == data.index[3].to_datetime64()).dropna(),
        lambda data: (2 * data).round().astype(int).iloc[2:3],
        lambda data: pd.concat({"north": data, "south": data}, axis=1)["north"].iloc[1:],
    ],
)
@pytest.mark.parametrize("whole", [monthly, weekly])
def test_periods_survive_slicing_and_masking(whole, change):
    part = change(whole())
    kept = whole().index.get_indexer(part.index)
    assert periods(part) == tuple([own[row] for row in kept] for own in periods(whole()))


def test_weeks_end_on_their_last_day_even_if_already_shifted_there():
    assert periods(weekly())[0][0] == "2021-01-10"
    assert periods(weekly().shift(6, freq="D")) == periods(weekly()) == periods(weekly(), period=7)
    assert periods(weekly(weeks="mmwr"))[0][0] == "2021-01-09"


def test_the_periods_are_shown():
    assert Observed(monthly(), "infection", Normal(1)).periods()["length"].tolist() == MONTHS


def test_one_week_with_a_mistyped_date_is_named():
    text = "week_start,cases\n" + "".join(f"2023-01-{day:02},5\n" for day in (1, 8, 11, 22, 29))
    with pytest.warns(je.JaxepiWarning, match="before 2023-01-11"):
        ends, lengths = periods(je.read_series(io.StringIO(text)))
    assert (ends[0], lengths) == ("2023-01-07", [7] * 5)


def test_resampled_data_have_their_new_periods():
    assert periods(monthly().resample("QS").sum()) == (["2021-03-31", "2021-06-30"], [90, 91])
    assert periods(weekly().resample("2W").sum()) == (
        ["2021-01-10", "2021-01-24", "2021-02-07", "2021-02-21"],
        [14] * 4,
    )
    assert periods(daily().resample("W").sum())[1] == [7] * 4


@pytest.mark.parametrize(
    "rebuilt",
    [
        lambda data: pd.DataFrame({"north": data, "south": 2 * data}),
        lambda data: pd.Series(data.to_numpy(), data.index),
        lambda data: (data.index, data.to_numpy()),
        lambda data: data.groupby(level=0).sum(),
        lambda data: data.to_frame().join(pd.Series(1.0, data.index, name="other")),
        lambda data: data.sample(frac=1, random_state=0),
    ],
)
@pytest.mark.parametrize("whole", [monthly, weekly, from_sundays])
def test_a_new_table_keeps_the_periods_or_gets_a_warning(whole, rebuilt):
    with warnings.catch_warnings(record=True, category=je.JaxepiWarning, action="always") as caught:
        found = periods(rebuilt(whole()))
    assert found == periods(whole()) or "first days of their periods" in str(caught[0].message)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (lambda: (weekly().index.to_numpy(), weekly().to_numpy()), "Every date is a Monday"),
        (lambda: weekly().resample("14D").sum(), "regrouped"),
        (lambda: weekly().resample("2W-MON").sum(), "regrouped"),
        (lambda: weekly().resample("MS").sum(), "regrouped"),
        (lambda: weekly().shift(3, freq="D"), "moved"),
        (lambda: weekly(weeks="mmwr").resample("W").sum(), "moved"),
        (lambda: monthly().shift(14, freq="D"), "moved"),
        (lambda: daily().resample("7D").sum(), "Monday"),
        (lambda: daily()[2:].resample("7D").sum(), "resample"),
    ],
)
def test_periods_that_pandas_may_have_spoilt_get_a_warning(data, words):
    with pytest.warns(je.JaxepiWarning, match=words):
        periods(data())
    assert set(periods(data(), period=7)[1]) == {7}


def test_the_means_and_forecasts_of_calendar_rows():
    edges = np.cumsum([0, *MONTHS, 31, 31])
    np.testing.assert_allclose(means(monthly()), infected(edges[:6], edges[1:7]), rtol=1e-6)
    for later in (["2021-07-01", "2021-08-01"], pd.period_range("2021-07", periods=2, freq="M")):
        np.testing.assert_allclose(means(monthly(), at=later), infected(edges[6:8], edges[7:]), rtol=1e-5)
    np.testing.assert_allclose(means(weekly(), at=weekly().index), means(weekly()))


DAILY_THEN_WEEKLY = np.r_[1:32, 38:80:7].astype(float)
WEEKDAYS = np.array([day for day in range(1, 40) if day % 7 not in (0, 6)], float)


@pytest.mark.parametrize(
    ("times", "named", "length"),
    [
        (DAILY_THEN_WEEKLY, "t = 38", 1),
        (WEEKDAYS, "t = 8", 1),
        (np.array([7, 14, 21, 24, 35, 42, 49.0]), "t = 24", 7),
        (np.array([2, 5, 6, 11, 15, 16, 22, 25.0]), "t = 5", 1),
    ],
)
def test_uneven_totals_warn_and_are_right_since_the_previous_row(times, named, length):
    data = (times, 100 * np.diff(times, prepend=0))
    with pytest.warns(je.JaxepiWarning, match=f"before {named} .*since_previous"):
        assert periods(data)[1] == [length] * len(times)
    assert periods(data, period="since_previous")[1][1:] == np.diff(times).tolist()
    assert periods(data, period=np.diff(times, prepend=0))[1] == np.diff(times, prepend=0).tolist()
    assert periods(data, of="I")[0] == times.tolist()


def test_absent_rows_and_rounded_times_need_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert set(periods((WEEKDAYS, 100 + WEEKDAYS))[1]) == {1}
        fortnights = np.round(np.arange(1, 60) / 26, 3)
        np.testing.assert_allclose(periods((fortnights, np.ones(59)))[1][1:], np.diff(fortnights))


@pytest.mark.parametrize(
    "dates",
    [
        ["2017-01-01", "2018-01-01", "2019-01-01", "2019-02-01", "2019-03-01"],
        ["2017-12-31", "2018-12-31", "2019-01-31", "2019-02-28", "2019-03-31"],
    ],
)
def test_years_among_months_get_a_warning(dates):
    with pytest.warns(je.JaxepiWarning, match="month"):
        periods((dates, [5200, 6100, 410, 380, 520]))


@pytest.mark.parametrize("period", ["weekly", [1, 2], -1, np.nan])
def test_a_bad_period_is_named(period):
    with pytest.raises(ValueError, match="period"):
        periods(([1, 2, 3], [1, 2, 3]), period=period)
