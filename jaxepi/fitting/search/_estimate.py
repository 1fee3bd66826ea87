"""A finished search, as the analyses that follow it see it."""

import functools
import pickle
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ...observe import Expected, is_least_squares
from ...runtime import float_type
from ..problem import FINE, Arguments, Estimation, FitObjective, Predictor, estimation_for
from ._descent import Descent
from ._marginal import StepPosterior, step_posteriors

_CONVERGED = "Converged."
_NO_DATA = "There are no observations to fit."
_NO_START = (
    "At every start the model failed or could not have given the data. Check y0, t0 and the bounds in free: a count "
    "above zero is impossible where the model expects none."
)
_OUT_OF_TIME = "The search reached its time_limit, so this is only the best point so far. Give it longer."
_UNFINISHED = "The search stopped before reaching an optimum. Try more steps or starts, or narrower bounds."
# A restored fit must give its stored log-likelihood to this, or to this many times its rtol, relative.
_SAME_LOGLIK = 1e-3
_SAME_RTOLS = 100

# A plain number, truth value or sentence for a single series; or an array of them over the regions.
PerRegion: TypeAlias = Any


class Optimum(NamedTuple):
    """The outcome of a search: plain arrays, which with the `Arguments` settle everything else.

    Attributes:
        points: Each group's best point in the unit box.
        converged: Whether it is an optimum.
        starts: How many starts each group had.
        agreed: How many of them reached its best point.
        history: Each group's best loss after each step.
        loglik: Each region's log-likelihood, or NaN if it could not be fitted.
        precision: One over the variance of each random walk's step.
        linear_term: The term of the loss that corrects a noise's parameter for a walk's freedom.
        was_cut_short: Whether the time limit ended the search.
    """

    points: Float[np.ndarray, "group coordinate"]
    converged: Bool[np.ndarray, " group"]
    starts: Int[np.ndarray, " group"]
    agreed: Int[np.ndarray, " group"]
    history: Float[np.ndarray, "group step"]
    loglik: Float[np.ndarray, " region"]
    precision: Float[np.ndarray, "region walk"]
    linear_term: Float[np.ndarray, "region free"]
    was_cut_short: Bool[np.ndarray, ""]

    def is_consistent(self) -> bool:
        """Whether its arrays have the kinds and the axes that they should."""
        by_group = (self.points, self.converged, self.starts, self.agreed, self.history)
        by_region = (self.loglik, self.precision, self.linear_term)
        forms = [f"{part.dtype.kind}{part.ndim}" for part in self]
        return forms == ["f2", "b1", "i1", "i1", "f2", "f1", "f2", "f2", "b0"] and all(
            len({len(part) for part in parts}) == 1 for parts in (by_group, by_region)
        )


class Estimate:
    """Region r belongs to `groups[r]`, and reads the coordinates `slots[r]` of that group's point."""

    def __init__(self, estimation: Estimation, optimum: Optimum, *, is_restored: bool = False) -> None:
        self.estimation = estimation
        self.optimum = optimum
        self.regions = estimation.regions
        self.box = estimation.box
        self.series = estimation.observations.series
        self.data = estimation.data
        self.is_fitted: Bool[np.ndarray, " region"] = np.isfinite(optimum.loglik)
        self.is_joint = estimation.shared.any() and self.regions.count > 1
        self._is_restored = is_restored
        objective = estimation.objective.with_datasets(
            precision=optimum.precision.astype(float_type()), linear_term=optimum.linear_term.astype(float_type())
        )
        self._objective = objective.joint(estimation.shared, ~self.is_fitted) if self.is_joint else objective
        self.groups: Int[np.ndarray, " region"] = np.arange(self.regions.count) // len(self._objective.slots)
        self.slots: Int[np.ndarray, "region free"] = np.tile(self._objective.slots, (self._objective.groups, 1))
        self.points: Float[np.ndarray, "region free"] = self.own(optimum.points)
        self.values: Float[np.ndarray, "region free"] = self.masked(self.box.values(self.points))
        self.converged = self.is_fitted & optimum.converged[self.groups] & ~optimum.was_cut_short

    @classmethod
    def restored(cls, arguments: Arguments, optimum: Optimum) -> "Estimate":
        """It is checked against its stored log-likelihood before the model is next used."""
        estimation = estimation_for(arguments)
        if optimum.linear_term.shape != estimation.guess.shape or optimum.precision.shape[1] != len(estimation.walks):
            raise ValueError("The model, parameters or observations are not those that were fitted. Give the same.")
        return cls(estimation, optimum, is_restored=True)

    def __reduce__(self) -> tuple[Any, ...]:
        # What is compiled or traced is made again. Only cloudpickle can send a y0 that is a lambda.
        import cloudpickle

        return _unpickled, (cloudpickle.dumps(self.estimation.arguments), tuple(self.optimum))

    def __deepcopy__(self, memo: object) -> "Estimate":
        # Nothing changes it, and every array that it hands out is a copy.
        return self

    @property
    def objective(self) -> FitObjective:
        self.verify()
        return self._objective

    @property
    def predictor(self) -> Predictor:
        return self.objective.loss.posterior.predictor

    @property
    def least_squares(self) -> list[int]:
        """The series whose sigma is that of their residuals."""
        return [i for i, one in enumerate(self.series) if is_least_squares(one.noise)]

    def verify(self) -> None:
        """Raise if this was restored with functions that do not give its stored log-likelihood."""
        if self._is_restored:
            stored = self.optimum.loglik[self.is_fitted]
            found = self._at_optimum[0].ravel()[self.is_fitted]
            if not np.allclose(found, stored, rtol=_SAME_RTOLS * self._objective.rtol, atol=_SAME_LOGLIK):
                raise ValueError(
                    f"The log-likelihood was {stored.sum():.4f}, but the estimates now give {found.sum():.4f}. "
                    "The model, y0 or another function is not the one that was fitted: give the same."
                )
            self._is_restored = False

    @functools.cached_property
    def best(self) -> Descent:
        points = self.optimum.points
        return Descent(points, self.objective(points, np.arange(len(points)), FINE), self.optimum.converged)

    @property
    def status(self) -> np.ndarray:
        causes = [self.converged, self.data.counts == 0, ~self.is_fitted, self.optimum.was_cut_short & self.is_fitted]
        return np.select(causes, [_CONVERGED, _NO_DATA, _NO_START, _OUT_OF_TIME], _UNFINISHED)

    @property
    def starts(self) -> Int[np.ndarray, " region"]:
        return self.optimum.starts[self.groups]

    @property
    def starts_agreed(self) -> Int[np.ndarray, " region"]:
        return self.optimum.agreed[self.groups] * self.is_fitted

    @property
    def step_sizes(self) -> Float[np.ndarray, "region walk"]:
        return self.masked(self.optimum.precision**-0.5)

    @functools.cached_property
    def step_posteriors(self) -> list[StepPosterior]:
        if not self.estimation.walks:
            return []
        groups = np.unique(self.groups[self.is_fitted])
        return list(step_posteriors(self.estimation, self.objective, self.best, groups))

    @property
    def parameter_count(self) -> Float[np.ndarray, " region"]:
        """Each region bears an equal part of a shared parameter. A walk counts by its effective degrees of freedom."""
        readers = np.zeros(self.optimum.points.shape)
        np.add.at(readers, (self.groups[:, None], self.slots), self.is_fitted[:, None])
        counts = (1 / np.maximum(self.own(readers), 1)).sum(1) + bool(self.least_squares)
        for own in self.step_posteriors:
            is_estimated = self.estimation.walks[own.walk].process.step is None
            counts[own.regions] += (is_estimated - own.smoothed) / max(self.is_fitted[own.regions].sum(), 1)
        return counts

    @property
    def aic(self) -> Float[np.ndarray, " region"]:
        return 2 * (self.parameter_count - self.optimum.loglik)

    @property
    def expected(self) -> Expected:
        """At the data's times, with a leading axis over the regions."""
        regions = self.objective.regions
        return jax.tree.map(lambda x: self.masked(x.reshape(regions, *x.shape[2:])), self._at_optimum[1])

    @property
    def residuals(self) -> list[Float[np.ndarray, "region time"]]:
        each = zip(self.predictor.noises, self.data.values, *self.expected, strict=True)
        return [noise.residuals(values, mean, spread) for noise, values, mean, spread in each]

    @functools.cached_property
    def _at_optimum(self) -> tuple[np.ndarray, Expected]:
        return self._objective.by_region(self.optimum.points, np.arange(self._objective.groups))

    def own(self, by_group: np.ndarray) -> np.ndarray:
        """From axes (group, coordinate, ...) to (region, free, ...)."""
        return by_group[self.groups[:, None], self.slots]

    def masked(self, by_region: np.ndarray) -> np.ndarray:
        return np.where(self.is_fitted.reshape(-1, *[1] * (by_region.ndim - 1)), by_region, np.nan)

    def shaped(self, by_region: np.ndarray) -> PerRegion:
        """Restore the regions' axes. One number becomes a plain Python one."""
        value = by_region.reshape(self.regions.shape + by_region.shape[1:])
        return value.copy() if value.ndim else value.item()

    def named(self, flat: Float[np.ndarray, "region *batch free"]) -> dict[str, Any]:
        return {name: self.shaped(value) for name, value in self.box.split(flat).items()}

    def for_each_series(self, results: list[Any]) -> Any:
        """A list if `observed` was one."""
        return results if isinstance(self.estimation.arguments.observed, list | tuple) else results[0]


def _unpickled(arguments: bytes, optimum: tuple[np.ndarray, ...]) -> Estimate:
    return Estimate.restored(pickle.loads(arguments), Optimum(*optimum))
