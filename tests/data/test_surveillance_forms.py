"""Line lists, nested totals, weeks and months."""

import numpy as np
import pandas as pd
import pytest

from jaxepi.data import read_series
from tests.data.samples import days, with_times

ONSETS = [13, 14, 14, 16, 17, 17, 17, 18, 19, 19, 20, 20]
DAILY = [1, 2, 0, 1, 3, 1, 2, 2]


def line_list(header="case_id,onset_date,sex", row="{i},2024-05-{day},{sex}"):
    return "\n".join([header, *(row.format(i=i + 1, day=day, sex="FM"[i % 2]) for i, day in enumerate(ONSETS))])


@pytest.mark.parametrize(
    "text",
    [
        line_list(),
        line_list("id;Onset;Age in years", "A-{i};{day}.05.2024;{day}"),
        line_list("onset,sex", "2024-05-{day},{sex}"),
        line_list("onset,age,days in hospital", "2024-05-{day},{day},{i}"),
        line_list("no,onset", "{i},2024-05-{day}"),
        line_list("onset", "2024-05-{day}"),
    ],
)
def test_a_line_list_is_counted_and_its_errors_say_so(read, text):
    with pytest.raises(ValueError, match="combine='count'"):
        read(text)
    cases = read(text, combine="count")
    assert cases.tolist() == DAILY
    assert cases["2024-05-15"] == 0


def test_ids_and_ages_are_not_added_up_in_silence(read):
    with pytest.raises(ValueError, match="line list"):
        read(line_list(), combine="sum")
    with pytest.warns(UserWarning, match="no counts.*combine='count'"):
        read(line_list(), value="case_id", combine="sum")


def test_a_line_list_by_group_and_with_undated_cases(read):
    with pytest.warns(UserWarning, match=r"2 undated row.*14, 15"):
        frame = read(line_list() + "\n13,,F\n14,unknown,M\nSource: 2024 survey", by="sex", combine="count")
    assert frame.to_dict("list") == {"F": [1, 1, 0, 0, 2, 0, 1, 1], "M": [0, 1, 0, 1, 1, 1, 1, 1]}
    with pytest.raises(ValueError, match="'2024-05-32' on line 14"):
        read(line_list() + "\n13,2024-05-32,F", combine="count")
    with pytest.warns(UserWarning, match="between 2023-05-14 and 2024-05-13.*mistyped"):
        read(line_list() + "\n13,2023-05-14,F", combine="count")
    with pytest.raises(ValueError, match="Leave cumulative out"):
        read(line_list(), combine="count", cumulative=True)


@pytest.mark.parametrize(
    ("name", "times"),
    [("week", ["2024-W01", "2024-W03", "2024-W03"]), ("month", ["2024-01", "2024-03", "2024-03"]), ("day", [4, 6, 6])],
)
def test_a_line_list_is_filled_in_its_own_unit(read, name, times):
    assert read(with_times(*times, name=name), combine="count").tolist() == [1, 0, 2]


def regions(totals):
    parts = np.random.default_rng(0).poisson([30, 50, 20, 70], (8, 4))
    frame = pd.DataFrame(parts, columns=list("abcd")).rename_axis("day")
    frame = frame.assign(**{name: frame[list(own)].sum(axis=1) for name, own in totals.items()})
    return frame.reset_index().melt("day", var_name="place").sample(frac=1, random_state=0)


@pytest.mark.parametrize("totals", [{"XX": "abcd", "X1": "ab", "X2": "cd"}, {"XX": "abcd", "X1": "abc"}, {"XX": "bd"}])
def test_totals_at_any_tier_are_reported(totals):
    with pytest.warns(UserWarning, match="rows of 'XX'.*totals"):
        read_series(regions(totals), combine="sum")


@pytest.mark.parametrize(("total", "part"), [("Nation", "Region"), ("00+", "60+")])
def test_a_total_with_only_some_parts_is_known_by_its_label(read, total, part):
    with pytest.warns(UserWarning, match="may be totals"):
        read(f"day,group,cases\n1,{total},9\n1,{part},2\n", value="cases", combine="sum")


def test_parts_alone_are_added_without_a_word():
    assert read_series(regions({}), combine="sum").sum() == regions({})["value"].sum()


def test_an_epi_week_column_takes_the_system_in_which_it_has_no_gap(read):
    assert days(read(with_times("2015-W52", "2016-W01", name="epi_week"))) == ["2016-01-02", "2016-01-09"]
    assert days(read(with_times("2014,52", "2015,1", name="year,epiweek"))) == ["2014-12-22", "2014-12-29"]
    for name, times in {"epi_week": ["2016-W01", "2016-W02"], "week": ["2015-W52", "2016-W01"]}.items():
        with pytest.warns(UserWarning, match="read as ISO.*weeks='mmwr'"):
            read(with_times(*times, name=name))


@pytest.mark.parametrize("header", ["Semana 0{}", "W{}", "KW {}", "week_{}"])
def test_numbered_weeks_across(read, header):
    names = ";".join(header.format(week) for week in (1, 2, 3, 4))
    text = f"Casos\nPeríodo:2019\nMunicípio;{names};Total\nAlfa;3;0;5;9;17\nBeta;1;2;4;6;13\nFonte: inventada"
    for options in ({"where": {"Município": "Beta"}}, {"value": "Beta"}):
        with pytest.warns(UserWarning, match="Left out.*'Total'"):
            cases = read(text, **options)
        assert cases.to_dict() == {1: 1, 2: 2, 3: 4, 4: 6}
        assert cases.attrs == {"period": "week"}


@pytest.mark.parametrize("times", [["27-Feb", "01-Mar"], ["Feb 27", "Mar 1"], ["27/02", "1/3"], ["2月27日", "3月1日"]])
def test_a_missing_year_is_named(read, times):
    with pytest.raises(ValueError, match="the year is missing"):
        read(with_times(*times))


@pytest.mark.parametrize(
    ("name", "times", "attrs"),
    [
        ("date", ["2021-W01", "2021-W02"], {"period": "week", "first_weekday": 0}),
        ("mmwr_week", ["202101", "202102"], {"period": "week", "first_weekday": 6}),
        ("week_start", ["2023-01-01", "2023-01-08"], {"period": "week", "first_weekday": 6}),
        *(
            (name, ["2023-01-01", "2023-01-08", "2023-01-22"], {"period": "week", "first_weekday": 6})
            for name in ("PeriodStartDate", "start_date", "weekstart", "Week of", "WEEKSTARTDATE", "w/c", "date_from")
        ),
        ("start_date", ["2023-01-01", "2023-02-01", "2023-03-01"], {"period": "month"}),
        ("start_date", ["2023-01-02", "2023-01-03", "2023-01-09"], {}),
        ("week_of_report", ["2023-01-01", "2023-01-08"], {}),
        ("week_ending", ["2023-01-01", "2023-01-08"], {}),
        ("date", ["2021-W01-3", "2021-W01-4"], {}),
        ("date", ["Jan 2021", "Feb 2021"], {"period": "month"}),
        ("month", ["2021-01-01", "2021-02-01"], {"period": "month"}),
        ("date", ["2021-01-01", "2021-02-01"], {}),
        ("Woche", [1, 2], {"period": "week"}),
        ("t", ["Month 1", "Month 2"], {"period": "month"}),
        ("year", [1990, 1991], {"period": "year"}),
    ],
)
def test_the_period_is_noted(read, name, times, attrs):
    assert read(with_times(*times, name=name)).attrs == attrs


@pytest.mark.parametrize(
    ("name", "times", "shift"),
    [("start_date", ["2023-01-02", "2023-01-16", "2023-01-30"], 13), ("week", ["2023-01-02", "2023-01-09"], 6)],
)
def test_first_days_that_would_be_taken_for_last_days_warn(read, name, times, shift):
    with pytest.warns(UserWarning, match=f"look like the first days.*days={shift}"):
        read(f"{name},cases\n" + "".join(f"{time},1\n" for time in times))


def by_region(*labels):
    return "date,region,cases\n" + "".join(f'2024-05-{day},"{label}",1\n' for label in labels for day in (13, 14))


@pytest.mark.parametrize(
    "labels",
    [
        ("US", "us", "US.", "U.S."),
        ("São Paulo", "Sao Paulo"),
        ("Guinea-Bissau", "Guinea Bissau"),
        ("Taiwan*", "Taiwan"),
        ("01", "1"),
        ("0 - 4", "0-4"),
    ],
)
def test_spellings_of_one_label_warn(read, labels):
    with pytest.warns(UserWarning, match="may be spellings of one name") as caught:
        assert read(by_region(*labels), by="region").shape == (2, len(labels))
    assert all(repr(label) in str(caught[0].message) for label in labels)


def test_labels_that_differ_in_meaning_do_not_warn(read):
    labels = ["65", "65+", "<65", "6-5", "6.5", "A+", "A-", "BA.1.1", "BA.11", "Niger", "Nigeria", "バリ", "パリ"]
    assert read(by_region(*labels), value="cases", by="region").shape == (2, len(labels))


def test_where_warns_of_a_spelling_with_other_punctuation(read):
    with pytest.warns(UserWarning, match="'U.S.' in 'region' were left out"):
        read(by_region("US", "U.S."), where={"region": "US"})
