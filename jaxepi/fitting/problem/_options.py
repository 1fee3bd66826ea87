"""Checks of the options that several functions share."""

import numbers
from collections.abc import Collection
from typing import Any

from ...runtime import suggestion


def checked_count(value: Any, what: str) -> int:
    if not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{what} is {value!r}. Give a positive integer.")
    return int(value)


def checked_level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level is {level!r}. Give a probability between 0 and 1, such as 0.95.")
    return float(level)


def checked_names(given: str | Collection[str], what: str, estimated: Collection[str]) -> list[str]:
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if name not in estimated:
            raise ValueError(f"{what} names {name!r}, which is not being estimated. {suggestion(name, estimated)}")
    return names
