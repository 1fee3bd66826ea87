"""The pieces that errors and warnings are made of."""

import contextlib
import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class JaxepiWarning(UserWarning, RuntimeWarning):
    """A result needs your attention: members failed, a state left its bounds, a fit did not converge."""


def warn(message: str) -> None:
    """Warn at the first line outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, JaxepiWarning, stacklevel=level)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """For a call whose failures the caller reports in its own words."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxepiWarning)
        yield


def whole_number(value: Any, what: str, least: int) -> int:
    """A checked count. It may be written as `1e4`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and value % 1 == 0 and value >= least):
        raise ValueError(f"{what} is {value!r}. Give a whole number, at least {least}.")
    return int(value)


def listed(names: Iterable[object]) -> str:
    return ", ".join(map(repr, names)) or "none"


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence with the nearest of the `known` names, and all of them."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    guess = f"Did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""
    return f"{guess}The choices are: {listed(known)}."


def index_text(index: Iterable[Any]) -> str:
    """`[2, 0]` for an array index, and nothing for a scalar's."""
    numbers = [int(i) for i in index]
    return str(numbers) if numbers else ""
