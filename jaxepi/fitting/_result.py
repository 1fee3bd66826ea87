"""What `fit` returns."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from ..core._model import Model
from ..core._schedules import resolve_names
from ._estimation import Estimation
from ._observed import Observed
from ._regions import Regions
from ._search import Optimum

_CONVERGED = "Converged."
_NO_DATA = "There are no observations to fit."
_NO_START = (
    "At every start the model failed or could not have given the data. Check y0, t0 and the bounds in free: a count "
    "above zero is impossible where the model expects none."
)
_UNFINISHED = "The search stopped before reaching an optimum. Try more steps or starts, or narrower bounds."


@dataclasses.dataclass(frozen=True)
class Study:
    """What the user asked for. `origin` is the date at which the model's clock reads 0, if the data have dates."""

    model: Model
    fixed: dict[str, Any]
    y0: Any
    series: tuple[Observed, ...]
    is_one_series: bool
    regions: Regions
    origin: np.datetime64 | None


class Fit:
    """A maximum-likelihood fit. With several regions, each number is an array over them."""

    def __init__(self, study: Study, optimum: Optimum) -> None:
        self._study, self._optimum, self._objective = study, optimum, optimum.objective
        self._box = optimum.objective.estimation.box
        self._counts = sum((~np.isnan(values)).sum(-1) for values in optimum.objective.data.values)
        self._is_fitted = (self._counts > 0) & self._each_region(np.isfinite(optimum.best.at.value))
        # (region, free), in the unit box.
        self._points = optimum.best.points[:, optimum.objective.slots].reshape(study.regions.count, -1)

    @property
    def estimates(self) -> dict[str, Any]:
        """The free parameters. NaN for a region that could not be fitted at all."""
        values = np.where(self._is_fitted[:, None], self._box.values(self._points), np.nan)
        return {name: self._by_region(value) for name, value in self._box.split(values).items()}

    @property
    def params(self) -> dict[str, Any]:
        """The estimates together with the fixed values."""
        return self._study.fixed | self.estimates

    @property
    def model_params(self) -> dict[str, Any]:
        """Just the model's parameters, ready for `simulate` or `r0`."""
        resolved, _ = resolve_names(self.params, self._objective.estimation.measurement.dynamics.params.shapes)
        return {name: resolved[name] for name in self._study.model.params}

    @functools.cached_property
    def y0(self) -> dict[str, Any]:
        """The fitted initial state."""
        regions = np.arange(len(self._points), dtype=np.int32)
        states = _initial_states(self._objective.estimation, self._points, regions)
        names = self._study.model.states
        return {name: self._by_region(np.where(self._is_fitted, states[name].T, np.nan).T) for name in names}

    @property
    def loglik(self) -> Any:
        return self._by_region(np.where(self._is_fitted, -self._each_region(self._optimum.best.at.value), np.nan))

    @property
    def aic(self) -> Any:
        has_sigma = any(gauge.spread is None for gauge in self._objective.estimation.measurement.gauges)
        return 2 * (self._objective.size + has_sigma * len(self._objective.slots)) - 2 * self.loglik

    @property
    def converged(self) -> Any:
        return self._by_region(self._is_fitted & self._each_region(self._optimum.best.converged))

    @property
    def status(self) -> Any:
        """A sentence on how the search ended."""
        causes = [np.ravel(self.converged), self._counts == 0, ~self._is_fitted]
        return self._by_region(np.select(causes, [_CONVERGED, _NO_DATA, _NO_START], _UNFINISHED))

    def _each_region(self, by_group: np.ndarray) -> np.ndarray:
        return np.repeat(by_group, len(self._objective.slots), axis=0)

    def _by_region(self, flat: np.ndarray) -> Any:
        """Restore the regions' axes. One number becomes a plain Python one."""
        value = flat.reshape(self._study.regions.shape + flat.shape[1:])
        return value if value.ndim else value.item()


@jax.jit
def _initial_states(estimation: Estimation, u: jax.Array, region: jax.Array) -> Any:
    return jax.tree.map(lambda y: jax.numpy.broadcast_to(y, (len(u), *y.shape[1:])), estimation.members(u, region).y0)
