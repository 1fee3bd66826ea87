"""Values, the choice of rows, totals, and what is reported about them."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxepi.data import read_series
from tests.data.samples import assert_is_the_sample, table

REGIONS = "date,code,region,cases\n2020-03-01,01,NA,1\n2020-03-01,2A,B,10\n2020-03-02,01,NA,3\n2020-03-02,2A,B,25\n"


def test_the_order_of_arguments(read):
    parameters = inspect.signature(read_series).parameters.values()
    positional = [parameter.name for parameter in parameters if parameter.kind is parameter.POSITIONAL_OR_KEYWORD]
    assert positional == ["source", "time", "value", "where", "by", "cumulative", "combine", "sheet"]
    assert read(REGIONS, "date", "cases", None, None, True, "sum", None).tolist() == [11, 17]


@pytest.mark.parametrize("where", [{"region": "NA"}, {"code": "01"}, {"code": 1}, {" Region": "na", "code": ["01"]}])
def test_where(read, where):
    assert read(REGIONS, value="cases", where=where).tolist() == [1, 3]


def test_by_and_several_values_give_frames(read):
    frame = read(REGIONS, value="cases", by="code", cumulative=True)
    assert frame.to_dict("list") == {"01": [1, 2], "2A": [10, 15]}
    assert (frame.index.name, frame.columns.name) == ("date", "code")
    assert read("t,S,I\n0,9,1\n1,7,2\n", value=["I", "S"]).to_dict("list") == {"I": [1, 2], "S": [9, 7]}


def test_labels_stay_text(read):
    labels = ["$a$", "007", "=1+1", "NA"]
    assert list(read("t,name,n\n" + "".join(f"1,{label},2\n" for label in labels), by="name")) == labels


def test_rows_that_share_a_date(read):
    with pytest.raises(ValueError, match=r"2020-03-01 \(lines 2, 3\).*differ in 'code'.*'region'.*combine='sum'"):
        read(REGIONS, value="cases")
    with pytest.raises(ValueError, match="No column tells them apart"):
        read(table() + "2020-03-10,3\n")
    assert read(REGIONS, value="cases", combine="sum").tolist() == [11, 28]


def test_running_totals(read):
    assert_is_the_sample(read(table(values=[3, 3, 15, 885, 2335]), cumulative=True))


def test_missing_values(read):
    series = read(table(values=["", "NA", "<5", "-999.0", 4]), missing=["<5", -999])
    assert_array_equal(series, [np.nan] * 4 + [4])


@pytest.mark.parametrize(
    ("values", "separator", "point", "comma"),
    [
        (["1,100"] * 5, ";", 1100, 1.1),
        (["1.100"] * 5, ";", 1.1, 1100),
        (['"1,100"'] * 5, ",", 1100, 1.1),
        ([3, 50, 600, "1.020", "700.000"], ",", 700, 700_000),
    ],
)
def test_an_ambiguous_decimal_mark(read, values, separator, point, comma):
    text = table(values=values, separator=separator)
    with pytest.raises(ValueError, match=r"ambiguous.*decimal='\.'.*decimal=','"):
        read(text)
    assert (read(text, decimal=".").iloc[-1], read(text, decimal=",").iloc[-1]) == (point, comma)


def test_another_column_settles_the_decimal_mark(read):
    assert read("t;cases;rate\n1;1.100;0,5\n2;1.200;0,7\n", value="cases").tolist() == [1100, 1200]


NAN = np.nan
SUM = {"value": "cases", "combine": "sum"}
TOTALS = {"cumulative": True}


@pytest.mark.parametrize(
    ("text", "options", "report", "expected"),
    [
        (table(values=[1, -2, 3, 4, 5]), {}, r"negative.*2020-03-11.*\(-2\).*mask", [1, -2, 3, 4, 5]),
        (table(values=[1, 5, 4, 6, 9]), TOTALS, r"total falls.*2020-03-12.*\(-1\)", [1, 4, -1, 2, 3]),
        (REGIONS.replace("NA,3", "NA,-3"), SUM, r"negative correction.*2020-03-02.*\(-3\)", [11, 22]),
        (table(values=[1, 2, "", 6, 9]), TOTALS, "gap.*2020-03-13", [1, 1, NAN, 4, 3]),
        (table(values=[900, 902, 905, 906, 909]), TOTALS, "whole total so far", [900, 2, 3, 1, 3]),
        ("t,n\n1,4\nunknown,12\n2,5\n", {}, r"1 undated row.*'unknown' on line 3 \(value '12'\)", [4, 5]),
        ("t,n\n1,4\n2,5\n,2\nTotal,11\n", {}, "2 undated row.*'Total' on line 5", [4, 5]),
        (table(values=[1, "-", 3, "#DIV/0!", 5]), {}, "'-' on line 3.*not as zero", [1, NAN, 3, NAN, 5]),
        ("t,n\n1,4%\n2,5.5 %\n", {}, "kept in per cent", [4, 5.5]),
        ("t,n\n1,4\n2,5\n3", {}, "4 have fewer cells", [4, 5, NAN]),
        (REGIONS.replace("NA,3", "NA,"), SUM, "being added are empty", [11, 25]),
        (REGIONS.replace("NA,3", "NA,"), SUM | TOTALS, "the sum is missing", [11, NAN]),
        (REGIONS.replace(",B,", ",Total,"), SUM, "'Total' in 'region' may be totals", [11, 28]),
        ("t,r,n\n1,Chad,4\n2,CHAD,5\n", {"where": {"r": "Chad"}}, "'CHAD' in 'r' were left out", [4]),
    ],
)
def test_reports(read, text, options, report, expected):
    with pytest.warns(UserWarning, match=report):
        assert_array_equal(read(text, **options), expected)


def test_a_report_points_at_the_caller(tmp_path):
    path = tmp_path / "cases.csv"
    path.write_text("t,n\n1,-4\n2,5\n")
    with pytest.warns(UserWarning, match="negative") as caught:
        read_series(path)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table(values=[1, "<5", 3, 4, 5]), {}, r"'<5' on line 3.*missing=\['<5'\]"),
        (table(values=[1, "inf", 3, 4, 5]), {}, "'inf' on line 3"),
        (table(values=[1, "2,5", "3.5", 4, 5], separator=";"), {}, "'3.5' on line 4.*decimal="),
        (table(values=[""] * 5), {"value": "cases"}, "no numbers"),
        (table(), {"value": "case"}, "value: there is no column 'case'. Did you mean 'cases'"),
        (table(), {"time": "date", "value": "Date"}, "both name 'date'"),
        (table(), {"value": ["cases", "Cases"]}, "twice"),
        (table(), {"combine": "mean"}, "combine='mean'.*'sum'"),
        (table(), {"sheet": 0}, "not a workbook"),
        (table(), {"encoding": "klingon"}, "encoding='klingon' is unknown"),
        ("t,S,I\n0,9,1\n1,7,2\n", {}, "value= with one of 'S', 'I'"),
        ("t,n,n\n0,9,1\n1,7,2\n", {"value": "n"}, r"'n \[2\]', 'n \[3\]'"),
        ("onset,report,n\n2020-03-01,2020-03-04,1\n", {}, "time= with one of 'onset', 'report'"),
        (REGIONS, {"where": {"region": "C"}}, "no row has 'C' in 'region'.*'NA', 'B'"),
        ("r,t,n\nA,1,1\n,2,1\n,3,1\nB,1,1\n,2,1\n,3,1\n", {"where": {"r": "A"}}, "merged cells"),
    ],
)
def test_errors_name_the_cause_and_the_mend(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize("options", [{"time": 0}, {"where": "Poland"}, {"by": ["a"]}, {"cumulative": "yes"}])
def test_arguments_of_the_wrong_type(read, options):
    with pytest.raises(TypeError, match=f"{next(iter(options))} must"):
        read(table(), **options)


def test_sources_that_are_not_files(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        read_series(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="is a folder"):
        read_series(tmp_path)
    with pytest.raises(ValueError, match="StringIO"):
        read_series(table())
    with pytest.raises(TypeError, match="source must be"):
        read_series([1, 2])
