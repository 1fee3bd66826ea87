"""Dates, weeks and numbers as the time."""

import pytest

from tests.data.samples import COUNTS, DATES, assert_is_the_sample, days, with_times


@pytest.mark.parametrize(
    ("name", "times", "expected"),
    [
        ("date", ["1666-06-18", "1666-07-03"], ["1666-06-18", "1666-07-03"]),
        ("date", ["22/01/78", "23/01/78"], ["1978-01-22", "1978-01-23"]),
        ("date", ["78/01/22", "78/01/23"], ["1978-01-22", "1978-01-23"]),
        ("date", ["2020年1月11日", "2020年1月12日"], ["2020-01-11", "2020-01-12"]),
        ("date", ["1. März 2020", "2 de abril de 2020"], ["2020-03-01", "2020-04-02"]),
        ("month", ["2020-01", "Feb 2020"], ["2020-01-01", "2020-02-01"]),
        ("week", ["2020-W53", "2021-W01"], ["2020-12-28", "2021-01-04"]),
        ("Meldewoche", ["2020-01", "2020-02"], ["2019-12-30", "2020-01-06"]),
        ("mmwr_week", ["202001", "202002"], ["2020-01-04", "2020-01-11"]),
        ("year,week", ["2014,53", "2015,1"], ["2015-01-03", "2015-01-10"]),  # only MMWR has this week 53
        ("year,week", ["2015,53", "2016,1"], ["2015-12-28", "2016-01-04"]),  # and only ISO this one
        ("day,month,year", ["1,2,2020", "2,2,2020"], ["2020-02-01", "2020-02-02"]),
        ("Year,Month", ["1990,Jan", "1990,Feb"], ["1990-01-01", "1990-02-01"]),
    ],
)
def test_dates(read, name, times, expected):
    assert days(read(with_times(*times, name=name))) == expected
    assert days(read(with_times(*times, name=name), name.split(","))) == expected


@pytest.mark.parametrize(
    ("name", "times", "argument", "readings"),
    [
        ("date", ["01/02/2020", "01/03/2020"], "date_order", {"dmy": "2020-02-01", "mdy": "2020-01-02"}),
        ("date", ["20/03/01", "20/03/02"], "date_order", {"dmy": "2001-03-20", "ymd": "2020-03-01"}),
        ("year,week", ["2020,1", "2020,2"], "weeks", {"iso": "2019-12-30", "mmwr": "2020-01-04"}),
        ("date", ["2020 week 1", "2020 week 2"], "weeks", {"iso": "2019-12-30", "mmwr": "2020-01-04"}),
        ("period", ["202001", "202002"], "weeks", {"iso": "2019-12-30", "mmwr": "2020-01-04"}),
    ],
)
def test_an_ambiguous_time_names_the_argument_that_settles_it(read, name, times, argument, readings):
    text = with_times(*times, name=name)
    for choice, first in readings.items():
        with pytest.raises(ValueError, match=f"{argument}='{choice}'"):
            read(text, name.split(","))
        assert days(read(text, name.split(","), **{argument: choice}))[0] == first


def test_another_region_settles_the_order(read):
    text = "region,date,cases\nA,01/02/2020,1\nB,13/02/2020,2\n"
    assert days(read(text, where={"region": "A"})) == ["2020-02-01"]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["13/02/2020", "02/14/2020"], "day first.*month first"),
        (["2020-02-28", "2020-02-30"], "'2020-02-30' on line 3"),
        (["13/12/20", "14/12/20", "31/11/20"], "'31/11/20' on line 4"),  # all three are valid with the year first
        (["2020-11-03", "2020-12-03", "13/03/2020"], "swapped day and month"),
        (["13.03.", "14.03."], "no year"),
        (["1-Mar", "2-Mar"], "no times that can be read"),
        ([51, 52, 1, 2], r"time=\['year', 'week'\]"),
        (["2020-03-01 06:00", "2020-03-01 18:00"], "A timestamp counts as its day"),
    ],
)
def test_broken_times(read, times, message):
    with pytest.raises(ValueError, match=message):
        read(with_times(*times), "date")


@pytest.mark.parametrize(
    ("times", "separator", "expected"),
    [
        (["-1", "0.5", "2"], ",", [-1, 0.5, 2]),
        (["1", "1.125", "2"], ",", [1, 1.125, 2]),
        (["0,5", "1,125"], ";", [0.5, 1.125]),
        (["999", '"1,000"'], ",", [999, 1000]),
        (["1944.0", "1944.038462"], ",", [1944, 1944.038462]),
        (["10000", "20000"], ",", [10_000, 20_000]),
        (["Day 1", "Day 2"], ",", [1, 2]),
    ],
)
def test_numbers_stay_numbers(read, times, separator, expected):
    assert read(with_times(*times, name="t", separator=separator)).index.tolist() == expected


def test_the_decimal_mark_of_a_time_is_not_guessed(read):
    text = with_times("999", "1.000", name="t", separator=";")
    with pytest.raises(ValueError, match=r"'t' are ambiguous.*decimal="):
        read(text)
    assert read(text, decimal=",").index.tolist() == [999, 1000]


@pytest.mark.parametrize(
    ("number", "kind", "day"),
    [
        (43891, "spreadsheet", "2020-03-01"),
        (6819, "spreadsheet", "1918-09-01"),
        (1583020800, "Unix seconds", "2020-03-01"),
        (1583020800000, "Unix milliseconds", "2020-03-01"),
    ],
)
def test_numbers_read_as_dates_are_reported(read, number, kind, day):
    with pytest.warns(UserWarning, match=f"{kind}.*{day}"):
        assert days(read(with_times(number))) == [day]


def wide(*rows, before="region", after=""):
    return "\n".join([",".join([before, *DATES.strftime("%m/%d/%y")]) + after, *rows])


VALUES = ",".join(map(str, COUNTS))


def test_dates_as_column_headers(read):
    text = wide(f'"Korea, South",51,{VALUES}', "Chad,15,1,1,1,1,1", before="region,2019 population")
    assert_is_the_sample(read(text, where={"region": "Korea, South"}))
    assert_is_the_sample(read(text, value="Korea, South"))
    assert read(text, by="region")["Chad"].tolist() == [1] * 5
    assert read(text, combine="sum").tolist() == [count + 1 for count in COUNTS]
    with pytest.raises(ValueError, match="differ in 'region'"):
        read(text)
    with pytest.raises(ValueError, match="leave time out"):
        read(text, time="date")
    with pytest.raises(ValueError, match="'03/12/2O' is not a date"):
        read(text.replace("03/12/20", "03/12/2O"), by="region")


def test_years_as_column_headers(read):
    assert read("region,1990,1991,1992\nA,4,9,5\n").to_dict() == {1990: 4, 1991: 9, 1992: 5}


def test_nothing_leaves_a_wide_table_in_silence(read):
    with pytest.warns(UserWarning, match="undated column.*'unknown'"):
        assert_is_the_sample(read(wide(f"A,{VALUES},7", after=",unknown")))
    with pytest.warns(UserWarning, match="no values: 'Source: bulletins'"):
        frame = read(wide("A,,,,,", f"B,{VALUES}", "Source: bulletins"), by="region")
    assert list(frame) == ["A", "B"]
    assert frame["A"].isna().all()
