"""A file as people really save it reads the same as a clean one."""

import bz2
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pytest

from jaxepi.data import read_series
from tests.data.samples import COUNTS, DATES, assert_is_the_sample, table, workbook

CLEAN = table()
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
CELLS = [["date", "cases"], *map(list, zip(DATES.to_pydatetime(), COUNTS, strict=True))]


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]},
    **{f"separator {separator!r}": table(separator=separator) for separator in [";", "\t", "|", "   ", ", "]},
    "declared separator": "sep=;\n" + table(separator=";"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "all quoted": table('"%Y-%m-%d"', [f'"{count}"' for count in COUNTS], header=('"date"', '"cases"')),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "title": "Cases by day, 2020\n\n" + CLEAN,
    "export details": "Exported,2020-04-01\nRows,5\n\n" + CLEAN,
    "group names": "Report,Counts\n" + CLEAN,
    "units": HEADER + "-,persons\n" + "".join(ROWS),
    "footnote": CLEAN + "\nSource: the 2020 bulletins\n",
    "blank rows": HEADER + "\n,\n  \n".join(ROWS) + ",\n",
    "header repeated": HEADER + HEADER.join(ROWS),
    "header case and spaces": table(header=(" DATE ", "Cases\u00a0")),
    "newest first": HEADER + "".join(reversed(ROWS)),
    "pandas index": pd.DataFrame({"date": DATES, "cases": COUNTS}).to_csv(),
    "decimal comma": table(values=[f"{count},0" for count in COUNTS], separator=";"),
    "thousands commas": table(values=[f'"{count:,}"' for count in COUNTS]),
    "thousands points": table(values=["3,0", "0,0", "12,0", "870,0", "1.450,0"], separator=";"),
    "thousands spaces": table(values=[3, 0, 12, 870, "1\u202f450"]),
    "exponents": table(values=[f"{count:E}" for count in COUNTS]),
    "full-width digits": table(values=[3, 0, "\uff11\uff12", 870, 1450]),
    **{
        form: table(form, separator=";")
        for form in [
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%d/%m/%y", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%d-%b-%y"),
            *("%A, %B %d, %Y", "%Y-%m-%dT18:00:00", "%Y-%m-%d 23:30:00-05:00", "%m/%d/%Y 12:00:00 AM"),
        ]
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "fast bzip2": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(cases=CLEAN),
    "workbook": workbook(data=CELLS),
    "workbook of text": workbook(data=[line.split(",") for line in table("%d/%m/%Y").splitlines()]),
    "workbook with notes": workbook(notes=[["Read me"]], data=[["Title"], [], *([None, *row] for row in CELLS)]),
}


@pytest.mark.parametrize("columns", [("date", "cases"), ()], ids=["named", "found"])
@pytest.mark.parametrize("form", FORMS)
def test_reads_as_the_clean_file(read, form, columns):
    series = read(FORMS[form], *columns)
    assert_is_the_sample(series)
    assert series.name.lower() == "cases"


def test_open_files_and_frames():
    frame = pd.DataFrame({"date": DATES, "cases": COUNTS})
    for source in [io.StringIO(CLEAN), io.BytesIO(CLEAN.encode()), frame, frame.set_index("date")]:
        assert_is_the_sample(read_series(source))


@pytest.mark.parametrize(
    ("encoding", "place"),
    [("cp1252", "São Paulo"), ("cp1250", "Łódź"), ("cp1251", "Москва"), ("gbk", "武汉市"), ("cp932", "東京都")],
)
def test_a_name_that_is_asked_for_settles_the_code_page(read, encoding, place):
    text = "place," + HEADER + "".join(f"{place},{row}other,{row}" for row in ROWS)
    assert_is_the_sample(read(text.encode(encoding), where={"place": place}))
    assert set(read(text.encode(encoding), by="place", encoding=encoding)) == {place, "other"}


def test_a_guessed_code_page_is_reported_where_it_shows(read):
    content = ("place," + HEADER + "".join(f"Zürich,{row}" for row in ROWS)).encode("cp1252")
    assert_is_the_sample(read(content))
    with pytest.warns(UserWarning, match="read as cp1252.*'Zürich'.*encoding="):
        assert_is_the_sample(read(content, by="place")["Zürich"])


def test_sheets(read):
    book = workbook(cases=CELLS, deaths=[["date", "deaths"], *([day, 1.234] for day, _ in CELLS[1:])])
    assert_is_the_sample(read(book, value="cases"))
    assert_is_the_sample(read(book, sheet="Cases"))
    assert read(book, sheet=1).tolist() == [1.234] * 5
    with pytest.raises(ValueError, match=r"Several sheets.*sheet=.*'cases', 'deaths'"):
        read(book)
    with pytest.raises(ValueError, match="Did you mean 'deaths'"):
        read(book, sheet="death")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows below the header"),
        ("".join(ROWS), "no column names"),
        ("cases\n1\n2\n", "two or more columns"),
        (CLEAN.replace("1450", "1,450"), "Line 6 has 3 cells"),
        (CLEAN.replace(",12", ',"12'), "Line 4.*stray quote"),
        (CLEAN.replace(",12", ";12"), "Line 4.*Part its cells"),
        (CLEAN + "\ndate,deaths\n2020-03-15,1\n", "Line 8 starts another table"),
        ("<!DOCTYPE html><html>Not found</html>", "web page"),
        ('[{"date": "2020-03-01"}]', "JSON"),
        (b"%PDF-1.7", "PDF"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), r"\.xls workbook"),
        (bytes(range(256)), "not text"),
        (FORMS["gzip"][:-10], "damaged"),
        (FORMS["workbook"][:500], "damaged"),
        (zipped(a=CLEAN, b=CLEAN), "holds 'a', 'b'"),
    ],
    ids=lambda given: None if isinstance(given, str) else "bytes",
)
def test_what_is_not_one_table_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_file_over_the_size_limit_is_refused_unread(tmp_path, monkeypatch):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(250_000_001)
    monkeypatch.setattr("jaxepi.data._source._read_within_limit", lambda file: pytest.fail("The file was read."))
    with pytest.raises(ValueError, match="more than 250 MB"):
        read_series(path)


@pytest.mark.parametrize(
    "pack",
    [bytes, gzip.compress, lambda text: zipped(a=text), lambda text: workbook(data=[[text.decode()]])],
    ids=["stream", "gzip", "zip", "workbook"],
)
def test_the_size_limit_counts_unpacked_bytes(monkeypatch, pack):
    monkeypatch.setattr("jaxepi.data._source.MAX_BYTES", 20_000)
    with pytest.raises(ValueError, match="once unpacked, which is the limit"):
        read_series(io.BytesIO(pack(CLEAN.encode() * 300)))


@pytest.mark.parametrize("content", [CLEAN * 10, CLEAN + "," * 50 + "x\n", CLEAN + ",,,\n" * 30])
def test_the_cell_limit(read, monkeypatch, content):
    monkeypatch.setattr("jaxepi.data._table.MAX_CELLS", 100)
    with pytest.raises(ValueError, match="more than 100 cells"):
        read(content)
