"""One small series, and ways to write it."""

import io

import openpyxl
import pandas as pd

DATES = pd.date_range("2020-03-10", periods=5)
COUNTS = [3, 0, 12, 870, 1450]


def table(dates="%Y-%m-%d", values=COUNTS, separator=",", header=("date", "cases")):
    rows = zip(DATES.strftime(dates), map(str, values), strict=True)
    return "".join(separator.join(row) + "\n" for row in [header, *rows])


def with_times(*times, name="date", separator=","):
    return f"{name}{separator}cases\n" + "".join(f"{time}{separator}{i}\n" for i, time in enumerate(times, 1))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def days(data):
    return [day.date().isoformat() for day in data.index]


def assert_is_the_sample(series):
    assert list(series.index) == list(DATES)
    assert series.tolist() == COUNTS
    assert series.dtype == float
