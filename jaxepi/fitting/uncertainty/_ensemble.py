"""The sets of parameters behind every band, and their random walks carried on past the data."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from ...runtime import Status, float_type, warn
from ...solve import Method, with_stiff_fallback
from ..problem import Precision, Walk
from ..search import Estimate
from ._bootstrap import TOLERATED_FAILURES, Draws, refit
from ._curvature import has_few_unknowns
from ._laplace import laplace_draws
from ._step_sizes import draw_future_step_sizes

_PRECISION = Precision(1e-8, np.inf)
# Without derivatives, members fill a CPU's vector registers however many unknowns there are.
_CHUNK = 16
# With it, a new draw falls inside the band of n draws as often as the level says (Hyndman and Fan 1996, type 6).
QUANTILES = "weibull"

_latest: "weakref.WeakKeyDictionary[Estimate, tuple[Any, Ensemble]]" = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Ensemble:
    """Draws of the parameters. A failed refit is replaced by another of its region.

    Attributes:
        draws: The draws.
        is_laplace: Whether a region's are from Laplace's approximation, and not from refits.
        ok: Whether the approximation held, or nearly all refits converged.
    """

    draws: Draws
    is_laplace: Bool[np.ndarray, " region"]
    ok: Bool[np.ndarray, " region"]

    @property
    def methods(self) -> np.ndarray:
        return np.where(self.is_laplace, "laplace", "bootstrap")


def ensemble_of(estimate: Estimate, count: int, seed: int, regions: np.ndarray) -> Ensemble:
    """The last one is kept, so that a path, Rt and a forecast are of the same draws and pay for them once."""
    key = (count, seed, regions.tolist())
    if estimate not in _latest or _latest[estimate][0] != key:
        _latest[estimate] = (key, _ensemble(estimate, count, seed, regions))
    return _latest[estimate][1]


def _ensemble(estimate: Estimate, count: int, seed: int, regions: np.ndarray) -> Ensemble:
    is_laplace = np.zeros(estimate.regions.count, bool)
    if has_few_unknowns(estimate) or not estimate.is_fitted[regions].any():
        draws = refit(estimate, count, seed, regions)
    else:
        draws, is_laplace = laplace_draws(estimate, count, seed, regions)
        if (poor := regions[estimate.is_fitted[regions] & ~is_laplace[regions]]).size:
            for whole, part in zip(draws, refit(estimate, count, seed, poor), strict=True):
                whole[~is_laplace] = part[~is_laplace]
    is_usable = draws.is_usable
    for region in np.flatnonzero(is_usable.any(1) & ~is_usable.all(1)):
        stand_ins = np.resize(np.flatnonzero(is_usable[region]), (~is_usable[region]).sum())
        for part in draws:
            part[region, ~is_usable[region]] = part[region, stand_ins]
    return Ensemble(draws, is_laplace, estimate.converged & (1 - is_usable.mean(1) <= TOLERATED_FAILURES))


class Projection:
    """The fit's parameters, and draws of them, with every random walk carried on until the time `end`."""

    def __init__(self, estimate: Estimate, end: float, observation: Any = None) -> None:
        self.estimate = estimate
        self.walks = [walk.until(end) for walk in estimate.estimation.walks]
        changes = {} if observation is None else {"observation": observation}
        if self.walks:
            changes["change_times"] = {walk.name: walk.times.astype(float_type()) for walk in self.walks}
        self.predictor = dataclasses.replace(estimate.objective.posterior.predictor, **changes)  # type: ignore[type-var]

    def at_estimate(self, program: Callable[..., Any]) -> Any:
        """`program(predictor, method, values, region)`, with a leading axis over the regions. Walks stay level."""
        estimate = self.estimate
        points = estimate.masked(estimate.points)[:, None]
        level = np.zeros((len(points), 1, len(self.walks)))
        return jax.tree.map(lambda leaf: leaf[:, 0], self._at(program, points, level, 0))

    def at_draws(self, program: Callable[..., Any], draws: Draws, seed: int) -> Any:
        """The same with the axes (region, draw), and NaN where there is no draw or the model failed."""
        step_sizes = draws.step_sizes
        if any(new is not old for new, old in zip(self.walks, self.estimate.estimation.walks, strict=True)):
            step_sizes = draw_future_step_sizes(self.estimate, step_sizes, np.random.default_rng([seed, 5]))
        return self._at(program, draws.points, step_sizes, seed)

    def _at(self, program: Callable[..., Any], points: np.ndarray, step_sizes: np.ndarray, seed: int) -> Any:
        estimate = self.estimate
        values = estimate.box.split(estimate.box.values(points))
        for w, walk in enumerate(self.walks):
            random = np.random.default_rng([seed, 2, w])
            values[walk.name] = self._walked_on(walk, values[walk.name], step_sizes[..., w], random)
        is_usable = ~np.isnan(points[..., 0])
        if not is_usable.any():
            raise ValueError(f"There is no optimum to start from. {estimate.status[0]}")
        members = ({name: own[is_usable].astype(float_type()) for name, own in values.items()}, _regions_of(is_usable))
        objective = estimate.objective.replaced(chunk=max(estimate.objective.chunk, _CHUNK))

        def run(method: Method) -> Any:
            compiled = functools.partial(program, self.predictor, method)
            return objective.in_chunks(lambda own: compiled(*jax.tree.map(lambda x: x[own], members)), is_usable.sum())

        result, status, _ = with_stiff_fallback(run, objective.method_for(_PRECISION))
        if status.any():
            warn(f"The model failed at some of the fitted values, which give NaN. {Status(status.max()).message}")

        def scattered(leaf: np.ndarray) -> np.ndarray:
            whole = np.full(is_usable.shape + leaf.shape[1:], np.nan)
            whole[is_usable] = leaf
            return whole

        return jax.tree.map(scattered, result)

    def _walked_on(self, walk: Walk, pieces: np.ndarray, step_sizes: np.ndarray, random: np.random.Generator) -> Any:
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


def _regions_of(is_usable: Bool[np.ndarray, "region draw"]) -> Int[np.ndarray, " member"]:
    return is_usable.nonzero()[0].astype(np.int32)
