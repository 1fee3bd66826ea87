"""The flags."""

import argparse
import datetime
import math
import re
from collections.abc import Sequence
from pathlib import Path

from ._assumptions import MEANINGS

# Passed to `read_series` under the same names.
READING_FLAGS = (
    "time",
    "value",
    "cumulative",
    "combine",
    "sheet",
    "date_order",
    "weeks",
    "decimal",
    "encoding",
    "missing",
)


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m jaxepi",
        allow_abbrev=False,
        description="Fit beta, alpha and p of the incidence beta S I / (1 + alpha I^p) to case counts, in the model "
        "seirs_nonmonotone. Without a file, fit a simulated outbreak.",
    )
    add = parser.add_argument
    add("file", nargs="?", type=Path, metavar="FILE", help="a CSV or xlsx file of case counts")
    add("--population", type=_population, metavar="N", help="needed with a file")
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help=f"fix any of {', '.join(MEANINGS)}",
    )
    add("--out", type=Path, default=Path("jaxepi-output"), metavar="DIR", help="for the figures (default: %(default)s)")
    add("--no-cache", dest="cache", action="store_false", help="do not keep compiled programs for the next run")

    add = parser.add_argument_group("reading the file").add_argument
    add("--time", metavar="COLUMN", help="dates, weeks, or numbers of days")
    add("--value", metavar="COLUMN", help="the counts")
    add("--where", type=_pair, action="append", default=[], metavar="COLUMN=VALUE", help="keep only these rows")
    add("--cumulative", action="store_true", help="the values are running totals")
    add("--start", type=datetime.date.fromisoformat, metavar="YYYY-MM-DD", help="the first date to fit")
    add("--end", type=datetime.date.fromisoformat, metavar="YYYY-MM-DD", help="the last date to fit")
    add("--combine", choices=["sum"], help="add up rows that share a date")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="where the file leaves it open")
    add("--weeks", choices=["iso", "mmwr"], help="how weeks are counted")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--missing", action="append", default=[], metavar="TEXT", help="a cell that means no value")

    options = parser.parse_args(arguments)
    if options.file and options.population is None:
        parser.error("a file needs --population N, the number of people among whom the cases arose")
    if not options.file and (given := [f for f in (*READING_FLAGS, "where", "start", "end") if getattr(options, f)]):
        parser.error(f"{_flag(given[0])} needs a FILE to read")
    return options


def with_flag_hint(message: str) -> str:
    """The library's messages name Python arguments: add the flags that stand for them."""
    named = [name for name in (*READING_FLAGS, "where") if re.search(rf"\b{name}=", message)]
    return f"{message} On the command line: {', '.join(map(_flag, named))}." if named else message


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} must be a name, an equals sign and a value")
    return name, value


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number; write it like 0.25 or 3.8e7") from None


def _setting(text: str) -> tuple[str, float]:
    name, value = _pair(text)
    if name not in MEANINGS:
        raise argparse.ArgumentTypeError(f"there is no parameter {name!r}; choose from {', '.join(MEANINGS)}")
    return name, _number(value)


def _population(text: str) -> float:
    if not 10 <= _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} must be a number of people, 10 or more")
    return float(text)
