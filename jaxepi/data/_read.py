"""A time series from a CSV file."""

from collections.abc import Mapping
from typing import Any

import pandas as pd


def read_series(
    source: Any,
    *,
    time: str,
    value: str,
    where: Mapping[str, Any] | None = None,
    cumulative: bool = False,
) -> pd.Series:
    """Read one column of a CSV file as a Series indexed by ISO date or by number."""
    table = pd.read_csv(source, dtype=str, keep_default_na=False)
    for name in (time, value, *(where or {})):
        if name not in table:
            raise ValueError(f"There is no column {name!r}. Choose one of {list(table)}.")
    for name, wanted in (where or {}).items():
        table = table[table[name] == str(wanted)]
        if table.empty:
            raise ValueError(f"No row has {name} = {wanted!r}. Check the spelling in where=.")
    try:
        times = pd.to_numeric(table[time]).astype(float)
    except ValueError:
        times = pd.to_datetime(table[time], format="ISO8601")
    series = pd.to_numeric(table[value]).astype(float).set_axis(pd.Index(times)).sort_index()
    if series.index.has_duplicates:
        raise ValueError(f"Several rows share a {time}. Pick one series with where=.")
    if cumulative:
        known = series.dropna()
        series = (known - known.shift(fill_value=0)).reindex(series.index)
    return series
