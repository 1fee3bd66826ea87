"""Profile likelihoods and their intervals."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.special

from ...observe import Regions, RegionsLike
from ...runtime import NotebookView, warn
from ..problem import checked_level
from ..search import Estimate, PerRegion
from ._quantity import Derived, Quantity, position_of
from ._ridge import HeldCoordinate, QuadraticPenalty, Ridge, follow_ridge

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# In log-likelihood: twice what two starts may differ by and still agree.
_NOTICEABLY_BETTER = 0.02


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Profile(NotebookView):
    """The best log-likelihood that is possible at each value of one quantity.

    Attributes:
        name: The quantity.
        estimate: Its value at the optimum.
        level: The interval's confidence level.
        interval: `(low, high)`. An end is -inf or inf if the data allow everything up to the bounds in `free`.
        values: The values that were visited, increasing along the last axis, which regions pad with NaN.
        loglik: The log-likelihood at each of them. With priors or random walks, it falls as the log posterior does.
        ok: Whether both ends were found, and no point on the way was better than the fit.
    """

    name: str
    estimate: PerRegion
    level: float
    interval: tuple[PerRegion, PerRegion]
    values: np.ndarray
    loglik: np.ndarray
    ok: PerRegion
    _falls: np.ndarray
    _is_log: bool
    _regions: Regions

    def __repr__(self) -> str:
        if self._regions.shape:
            return f"<Profile of {self.name} in {self._regions.count} regions>"
        interval = interval_text(*self.interval)
        return f"<Profile of {self.name}: {self.estimate:.4g}, {100 * self.level:g}% interval {interval}>"

    def to_dataframe(self) -> "pd.DataFrame":
        """The profile as a table.

        Returns:
            A row for each region and point visited, with its `value` and `loglik`.
        """
        import pandas as pd

        index = self._regions.index(pd.RangeIndex(self.values.shape[-1], name="point"))
        return pd.DataFrame({"value": self.values.ravel(), "loglik": self.loglik.ravel()}, index).dropna()

    def plot(self, *, ax: "Axes | None" = None, regions: RegionsLike = None) -> "Figure":
        """Draw the fall in log-likelihood.

        Args:
            ax: The axes to draw on. By default, new ones.
            regions: The regions to draw a line for. By default the first few.

        Returns:
            The figure.
        """
        from ...plot import draw_profile

        values = self.values.reshape(self._regions.count, -1)
        curves = {self._regions.name(r): (values[r], self._falls[r]) for r in self._regions.shown(regions)}
        cutoff = _root_deviance(self.level) ** 2 / 2
        return draw_profile(self.name, curves, cutoff, self.level, log=self._is_log, ax=ax)


def profile(estimate: Estimate, quantity: Quantity, level: float) -> Profile:
    level = checked_level(level)
    regions = np.flatnonzero(estimate.is_fitted)
    if not regions.size:
        raise ValueError(f"There is no optimum to profile. {estimate.status[0]}")
    if callable(quantity):
        derived = Derived(estimate, quantity)
        name = derived.label
        is_log = False
        at_optimum = estimate.masked(derived(estimate.points, np.arange(estimate.regions.count))[0])
        if not np.isfinite(at_optimum[regions]).all():
            warn(f"The {name} is not finite at the estimate, so its interval there is NaN.")
        found = follow_ridge(QuadraticPenalty(estimate, regions, derived), _root_deviance(level))
        _report(estimate, found, [name] * len(regions), regions)
    else:
        i = position_of(estimate.box, quantity)
        name = estimate.box.labels[i]
        is_log = bool(estimate.box.is_log[i])
        at_optimum = estimate.values[:, i]
        found = profile_parameters(estimate, regions, np.full_like(regions, i), level)

    def for_all_regions(part: np.ndarray, filler: float = np.nan) -> np.ndarray:
        whole = np.full((estimate.regions.count, *part.shape[1:]), filler)
        whole[regions] = part
        return whole

    low, high = for_all_regions(found.ends).T
    falls = for_all_regions(found.falls)
    peaks = np.full(len(falls), np.nansum(estimate.optimum.loglik)) if estimate.is_joint else estimate.optimum.loglik
    is_sound = ~found.is_doubtful & ~np.isnan(found.ends).any(1) & (_gains(found) <= _NOTICEABLY_BETTER)
    return Profile(
        name=name,
        estimate=estimate.shaped(at_optimum),
        level=level,
        interval=(estimate.shaped(low), estimate.shaped(high)),
        values=estimate.shaped(for_all_regions(found.positions)),
        loglik=estimate.shaped(peaks[:, None] - falls),
        ok=estimate.shaped(for_all_regions(is_sound, False)),
        _falls=falls,
        _is_log=is_log,
        _regions=estimate.regions,
    )


def profile_parameters(estimate: Estimate, regions: np.ndarray, free: np.ndarray, level: float) -> Ridge:
    """The profile of each of the `free` parameters in the region beside it, in that parameter's own units."""
    coordinates = estimate.slots[regions, free]
    # Regions that share a parameter share its profile.
    keys = estimate.groups[regions] * estimate.objective.size + coordinates
    _, first, back = np.unique(keys, return_index=True, return_inverse=True)
    found = follow_ridge(HeldCoordinate(estimate, regions[first], coordinates[first]), _root_deviance(level))
    _report(estimate, found, [estimate.box.labels[i] for i in free[first]], regions[first])
    found = Ridge(*(part[back] for part in found))

    def in_own_units(u: np.ndarray) -> np.ndarray:
        values = estimate.box.values(np.clip(u, 0, 1)[..., None] + np.zeros(estimate.box.size))
        return np.where(np.isinf(u), u, values[np.arange(len(u)), :, free])

    return found._replace(ends=in_own_units(found.ends), positions=in_own_units(found.positions))


def _root_deviance(level: float) -> float:
    return float(scipy.special.ndtri((1 + level) / 2))


def _gains(found: Ridge) -> np.ndarray:
    return -np.nan_to_num(found.falls).min(1, initial=0)


def _report(estimate: Estimate, found: Ridge, names: Sequence[str], regions: np.ndarray) -> None:
    def subject(tasks: np.ndarray) -> str:
        which = np.flatnonzero(tasks)
        return f"The profile of {names[which[0]]}{estimate.regions.where(np.unique(regions[which]))}"

    gains = _gains(found)
    if (gains > _NOTICEABLY_BETTER).any():
        warn(
            f"{subject(gains > _NOTICEABLY_BETTER)} found a better optimum than the fit: the log-likelihood is up to "
            f"{gains.max():.3g} higher. Its interval is measured from the worse one. Fit again with more starts."
        )
    if found.is_doubtful.any():
        warn(
            f"{subject(found.is_doubtful)} did not converge at an end, so its interval is NaN there or may be too "
            "narrow. Look at its plot, and try narrower bounds or the bootstrap."
        )


def interval_text(low: float, high: float) -> str:
    """An infinite end is one that the data leave open."""
    if np.isnan(low) or np.isnan(high):
        return "not found"
    if np.isinf(low):
        return "anything within the bounds" if np.isinf(high) else f"at most {high:.4g}"
    return f"at least {low:.4g}" if np.isinf(high) else f"{low:.4g} to {high:.4g}"
