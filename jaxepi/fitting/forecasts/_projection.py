"""The sets of parameters behind every band, and their random walks carried on past the data."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from ...observe import ObservationModel
from ...runtime import Status, float_type, warn
from ...solve import Method, with_stiff_fallback
from ..problem import Tolerance, Walk, checked_count
from ..search import Estimate
from ..uncertainty import (
    Bootstrap,
    Draws,
    InferenceData,
    draw_future_step_sizes,
    draws_from,
    has_few_unknowns,
    laplace_draws,
    refit,
    scattered,
)

# The argument `draws`: how many to make, or the result of `Fit.bootstrap` or of `Fit.sample_posterior`.
DrawsLike: TypeAlias = int | Bootstrap | InferenceData

_TOLERANCE = Tolerance(1e-8, np.inf)
# Without derivatives, members fill a CPU's vector registers however many unknowns there are.
_CHUNK = 16
# With it, a new draw falls inside the band of n draws as often as the level says (Hyndman and Fan 1996, type 6).
QUANTILES = "weibull"

_latest: "weakref.WeakKeyDictionary[Estimate, tuple[object, Draws]]" = weakref.WeakKeyDictionary()


def checked_draws(estimate: Estimate, draws: DrawsLike) -> int | Draws:
    if isinstance(draws, Bootstrap):
        if not np.array_equal(draws._estimate.values, estimate.values, equal_nan=True):
            raise ValueError("draws is the bootstrap of another fit. Give this fit's own, or a number of draws.")
        return Draws.of(estimate, "bootstrap", *draws._draws[:3]).filled()
    return draws_from(estimate, draws) if hasattr(draws, "posterior") else checked_count(draws, "draws")


def draws_for(estimate: Estimate, draws: int | Draws, seed: int, regions: np.ndarray) -> Draws:
    """Those given, or so many new ones. The last are kept, so that a path, Rt and a forecast pay for them once."""
    if isinstance(draws, Draws):
        return draws
    key = (draws, seed, regions.tolist())
    if estimate not in _latest or _latest[estimate][0] != key:
        _latest[estimate] = (key, _new_draws(estimate, draws, seed, regions).filled())
    return _latest[estimate][1]


def _new_draws(estimate: Estimate, count: int, seed: int, regions: np.ndarray) -> Draws:
    """From refits where those are cheap, or where Laplace's approximation is poor."""
    if has_few_unknowns(estimate) or not estimate.is_fitted[regions].any():
        return refit(estimate, count, seed, regions)
    draws, holds = laplace_draws(estimate, count, seed, regions)
    poor = regions[estimate.is_fitted[regions] & ~holds[regions]]
    return draws.where(holds, refit(estimate, count, seed, poor)) if poor.size else draws


class Projection:
    """The fit's parameters, and draws of them, with every random walk carried on until the time `end`."""

    def __init__(self, estimate: Estimate, end: float, observation: ObservationModel | None = None) -> None:
        self.estimate = estimate
        self.walks = [walk.until(end) for walk in estimate.estimation.walks]
        changes: dict[str, object] = {} if observation is None else {"observation": observation}
        if self.walks:
            changes["change_times"] = {walk.name: walk.times.astype(float_type()) for walk in self.walks}
        self.predictor = dataclasses.replace(estimate.predictor, **changes)  # type: ignore[type-var]

    def at_estimate(self, program: Callable[..., Any]) -> PyTree:
        """`program(predictor, method, values, region)`, with a leading axis over the regions. Walks stay level."""
        estimate = self.estimate
        points = estimate.masked(estimate.points)[:, None]
        level = np.zeros((len(points), 1, len(self.walks)))
        return jax.tree.map(lambda leaf: leaf[:, 0], self._at(program, points, level, 0))

    def at_draws(self, program: Callable[..., Any], draws: Draws, seed: int) -> PyTree:
        """The same with the axes (region, draw), and NaN where there is no draw or the model failed."""
        step_sizes = draws.step_sizes
        if any(new is not old for new, old in zip(self.walks, self.estimate.estimation.walks, strict=True)):
            step_sizes = draw_future_step_sizes(self.estimate, step_sizes, np.random.default_rng([seed, 5]))
        return self._at(program, draws.points, step_sizes, seed)

    def _at(self, program: Callable[..., Any], points: np.ndarray, step_sizes: np.ndarray, seed: int) -> PyTree:
        estimate = self.estimate
        values = estimate.box.split(estimate.box.values(points))
        for w, walk in enumerate(self.walks):
            random = np.random.default_rng([seed, 2, w])
            values[walk.name] = self._walked_on(walk, values[walk.name], step_sizes[..., w], random)
        is_usable = ~np.isnan(points[..., 0])
        if not is_usable.any():
            raise ValueError(f"There is no optimum to start from. {estimate.status[0]}")
        region = is_usable.nonzero()[0].astype(np.int32)
        members = ({name: own[is_usable].astype(float_type()) for name, own in values.items()}, region)
        objective = estimate.objective.replaced(chunk=max(estimate.objective.chunk, _CHUNK))

        def run(method: Method) -> PyTree:
            compiled = functools.partial(program, self.predictor, method)
            return objective.in_chunks(lambda own: compiled(*jax.tree.map(lambda x: x[own], members)), is_usable.sum())

        result, status, _ = with_stiff_fallback(run, objective.method_for(_TOLERANCE))
        if status.any():
            warn(f"The model failed at some of the fitted values, which give NaN. {Status(status.max()).message}")
        return jax.tree.map(lambda leaf: scattered(leaf, is_usable), result)

    def _walked_on(
        self, walk: Walk, pieces: np.ndarray, step_sizes: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """`pieces` (region, draw, piece, ...) with new ones after them, which keep to the bounds."""
        box = self.estimate.box
        last = box.positions(walk.name)[-1]
        is_shared = self.estimate.estimation.shared[last].any()
        step_sizes = step_sizes.reshape(step_sizes.shape + (1,) * last.ndim)
        walked = list(np.moveaxis(pieces, 2, 0))
        while len(walked) <= len(walk.times):
            normals = random.standard_normal(walked[-1].shape[1 if is_shared else 0 :])
            walked.append(np.clip(walked[-1] * np.exp(step_sizes * normals), box.low[last], box.high[last]))
        return np.stack(walked, 2)
