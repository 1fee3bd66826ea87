"""The regions that the data cover, and lining up other values with them."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..model import InitialState, NamedValues, Params, as_mapping, common_shape
from ..runtime import array_module, index_text, listed, suggestion
from ._clock import is_pandas
from ._labels import as_pandas
from ._observed import Observed

if TYPE_CHECKING:
    import pandas as pd

# A region's label, or its index where there are no labels; or a list of those; or None for the default.
RegionsLike = Hashable | Sequence[Hashable]

_SHOWN = 9


@dataclasses.dataclass(frozen=True)
class Regions:
    """`labels` are a DataFrame's columns, if the data came as one."""

    shape: tuple[int, ...]
    labels: Any

    @classmethod
    def of(cls, series: Sequence[Observed]) -> "Regions":
        shape = common_shape({f"observed[{i}]": one._values.shape[:-1] for i, one in enumerate(series)})
        labels = next((one._regions for one in series if one._regions is not None), None)
        return cls(shape, labels if labels is not None and shape == (len(labels),) else None)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def name(self, flat_index: int | np.integer) -> str:
        if self.labels is None:
            return index_text(np.unravel_index(flat_index, self.shape))
        return str(self.labels[flat_index])

    def where(self, positions: np.ndarray) -> str:
        """Words that say which regions a message is about, if there are several."""
        if not self.shape:
            return ""
        names = listed(map(self.name, positions[:3]))
        return f" in {len(positions)} of {self.count} regions ({names}{', ...' if len(positions) > 3 else ''})"

    def position(self, region: Any) -> int:
        """From a label, or from an index where there are no labels."""
        if self.labels is not None:
            if region not in (labels := list(self.labels)):
                raise ValueError(f"There is no region {region!r}. {suggestion(region, list(map(str, labels)))}")
            return labels.index(region)
        try:
            return int(np.arange(self.count).reshape(self.shape)[region])
        except (IndexError, TypeError):
            raise ValueError(f"There is no region {region!r}. Give an index into the shape {self.shape}.") from None

    def shown(self, regions: Any) -> np.ndarray:
        """The positions of the regions to draw: those given, or else the first few."""
        if regions is None:
            return np.arange(min(self.count, _SHOWN))
        is_one = isinstance(regions, str) or not np.iterable(regions)
        if not is_one and not len(regions):
            raise ValueError("regions is empty. List the regions to draw, or leave it out.")
        return np.array([self.position(region) for region in ([regions] if is_one else regions)])

    def note(self, shown: np.ndarray) -> str:
        return f"{len(shown)} of {self.count} regions" if len(shown) < self.count else ""

    def index(self, inner: "pd.Index | None" = None) -> "pd.Index":
        """A pandas index over the regions, with an `inner` index within each."""
        import pandas as pd

        if self.labels is None:
            names = ["region"] if len(self.shape) == 1 else [f"region_{axis}" for axis in range(len(self.shape))]
            levels = [pd.RangeIndex(size, name=name) for size, name in zip(self.shape, names, strict=True)]
        else:
            levels = [self.labels.to_flat_index().rename(self.labels.name or "region")]
        levels += [] if inner is None else [inner]
        return pd.MultiIndex.from_product(levels) if len(levels) > 1 else levels[0] if levels else pd.RangeIndex(1)

    def values_of(self, observed: Observed, values: Any = None) -> Any:
        """A series' values, or other `values` in its order of regions, in the shape (*regions, time)."""
        values = observed._values if values is None else values
        if observed._regions is not None and self.labels is not None:
            values = values[self._positions(observed._regions, "One of the DataFrames")]
        return array_module(values).broadcast_to(values, self.shape + values.shape[-1:])

    def aligned(self, named: Params, what: str) -> dict[str, Any]:
        """A mapping in which each Series or dict keyed by region is put in the order of the data's columns."""
        result = as_mapping(named, what)
        for name, value in result.items():
            value = as_pandas(value)
            if is_pandas(value, "DataFrame") and self.labels is not None and self.labels.isin(value.index).any():
                result[name] = value.iloc[self._positions(value.index, f"{what}[{name!r}]")]
            elif self._is_keyed_by_region(value):
                keys = list(value.keys())
                is_unlabelled = keys == list(range(len(keys))) and not set(self.labels) <= set(keys)
                positions = keys if is_unlabelled else self._positions(keys, f"{what}[{name!r}]")
                result[name] = np.array([value[key] for key in keys])[positions]
        return result

    def aligned_start(self, y0: InitialState | None) -> InitialState:
        if y0 is None:
            raise TypeError("y0 is None. Give a mapping from state to value, or a function of p that returns one.")
        if is_pandas(table := as_pandas(y0), "DataFrame") and all(isinstance(name, str) for name in table):
            y0 = dict(table.items())
        if not callable(y0):
            return self.aligned(y0, "y0") if isinstance(y0, Mapping) else y0

        def aligned(p: NamedValues) -> Any:
            try:
                return self.aligned_start(y0(p))
            except jax.errors.TracerArrayConversionError as error:
                raise TypeError(
                    "y0 gives a parameter to NumPy or pandas, which cannot differentiate it. Use jax.numpy. Put a "
                    "Series with a value for each region in params, and read it from p, as in p.N - p.I0."
                ) from error

        return aligned

    def _is_keyed_by_region(self, value: object) -> bool:
        """A dict that names no region, by label or by position, is a pytree."""
        if self.labels is None:
            return False
        return is_pandas(value, "Series") or (isinstance(value, Mapping) and any(k in value for k in (0, *self.labels)))

    def _positions(self, keys: Sequence[Any], what: str) -> list[int]:
        if list(keys) == list(self.labels):
            return list(range(len(keys)))
        position = {key: i for i, key in enumerate(keys)}
        if missing := [label for label in self.labels if label not in position]:
            raise ValueError(f"{what} lacks the regions {listed(missing[:5])}. Label it as the data's columns are.")
        if len(position) < len(keys):
            raise ValueError(f"{what} has a region more than once. Give each region one entry.")
        return [position[label] for label in self.labels]
