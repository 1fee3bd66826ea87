"""What `Fit.predict` returns."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...observe import RegionsLike, after, on_clock
from ...runtime import NotebookView
from ..search import PerRegion
from ._predictive import Predictive

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Prediction(NotebookView, np.lib.mixins.NDArrayOperatorsMixin):
    """One series at the times `ts`. Its arrays have time last, after any axes over the regions.

    Indexing, arithmetic and `np.asarray` act on the mean. The bands and samples are computed on first use.
    """

    def __init__(self, forecast: Predictive, series: int) -> None:
        self._forecast = forecast
        self._series = series
        self._estimate = forecast.estimate

    def __repr__(self) -> str:
        return f"<Prediction of {self._estimate.series[self._series]._label!r} at {len(self.ts)} times>"

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.mean, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(x, Prediction) for x in options.get("out", ())):
            return NotImplemented
        return getattr(ufunc, method)(*(x.mean if isinstance(x, Prediction) else x for x in inputs), **options)

    def __getitem__(self, index: Any) -> Any:
        return self.mean[index]

    def __len__(self) -> int:
        return len(self.mean)

    @property
    def ts(self) -> np.ndarray:
        """The times, or dates."""
        return self._forecast.times[self._series].copy()

    @property
    def level(self) -> float:
        """The probability that each band holds, at each time by itself."""
        return self._forecast.level

    @property
    def mean(self) -> np.ndarray:
        """The expected observation at the estimate. Past the data, a random walk keeps its last value."""
        return self._estimate.shaped(self._forecast.means[self._series])

    @property
    def mean_band(self) -> tuple[np.ndarray, np.ndarray]:
        """`(low, high)` for the mean, given the uncertainty in the parameters and in the future of any random walk."""
        low, high = self._forecast.mean_bands[self._series]
        return self._estimate.shaped(low), self._estimate.shaped(high)

    @property
    def observation_band(self) -> tuple[np.ndarray, np.ndarray]:
        """`(low, high)` for a new observation at each time, which has noise as well."""
        low, high = self._forecast.observation_band(self._series)
        return self._estimate.shaped(low), self._estimate.shaped(high)

    @property
    def samples(self) -> np.ndarray:
        """New observations, of shape `(*regions, draw, time)`.

        Each draw is one possible future, in every series of the fit, so its days can be added up.
        """
        return self._estimate.shaped(self._forecast.samples[self._series])

    @property
    def method(self) -> PerRegion:
        """Where the draws came from: "laplace", "bootstrap" or "nuts"."""
        return self._estimate.shaped(self._forecast.draws.method)

    @property
    def ok(self) -> PerRegion:
        """Whether the fit converged, and the bands rest on draws that could be made and solved."""
        return self._estimate.shaped(self._forecast.ok)

    def periods(self) -> "pd.DataFrame":
        """The time that each count covers, if the series is of a flow.

        Returns:
            A row for each of `ts`, with the `end` of its period (with dates, its last day) and its `length`.
        """
        return self._forecast.periods[self._series].to_dataframe(self.ts)

    def to_dataframe(self) -> "pd.DataFrame":
        """The prediction as a table.

        Returns:
            A row for each region and time, with the mean and the ends of both bands.
        """
        import pandas as pd

        names = ("mean", "mean_low", "mean_high", "observation_low", "observation_high")
        columns = map(np.ravel, (self.mean, *self.mean_band, *self.observation_band))
        index = self._estimate.regions.index(pd.Index(self.ts, name="time"))
        return pd.DataFrame(dict(zip(names, columns, strict=True)), index)

    def plot(self, *, ax: "Axes | None" = None, regions: RegionsLike = None, log: bool = False) -> "Figure":
        """Draw the mean and its bands over the data.

        Args:
            ax: The axes to draw on, for a single panel.
            regions: The regions to draw. By default the first few.
            log: Whether the vertical axis is logarithmic.

        Returns:
            The figure.
        """
        shown = self._estimate.regions.shown(regions)
        return draw_predictive(self._forecast.of_regions(shown), shown, [self._series], bands=True, ax=ax, log=log)


def draw_predictive(
    forecast: Predictive, regions: np.ndarray, series: list[int], *, bands: bool, ax: "Axes | None", log: bool
) -> "Figure":
    from ...plot import FitPanel, draw_fits

    estimate = forecast.estimate
    origin = estimate.estimation.observations.origin
    bands = bands and bool(estimate.is_fitted[regions].any())
    panels = []
    for r in regions:
        for i in series:
            times = forecast.times[i] if origin is None else after(origin, on_clock(forecast.times[i], origin))
            order = np.argsort(times)
            panels.append(
                FitPanel(
                    title=estimate.regions.name(r) + ("" if estimate.converged[r] else " (not converged)"),
                    label=estimate.series[i]._label,
                    data=(estimate.series[i]._times, estimate.data.values[i][r]),
                    times=times[order],
                    mean=forecast.means[i][r, order],
                    mean_band=forecast.mean_bands[i][:, r, order] if bands else None,
                    observation_band=forecast.observation_band(i)[:, r, order] if bands else None,
                )
            )
    return draw_fits(panels, forecast.level, estimate.regions.note(regions), len(series), ax=ax, log=log)
