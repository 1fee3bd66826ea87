"""Plausible sets of parameters, whatever drew them; and drawing them from Laplace's approximation."""

from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from ..problem import Tolerance
from ..search import Estimate, laplace_information
from ._step_sizes import StepSizes, draw_step_sizes

TOLERATED_FAILURES = 0.05
_CHECKED_DRAWS = 32
_TOLERANCE = Tolerance(1e-7, np.inf)
# A Gaussian's draws lie half a unit of log density below its peak for each unknown. Draws that fall off a curved ridge
# lie lower, and widen the bands. With this much more fall, the variance of a band is about as much too large.
_TOLERATED_FALL = 0.2


class Draws(NamedTuple):
    """From Laplace's approximation, the bootstrap or NUTS. A draw that failed is NaN, as is a region not asked for.

    Attributes:
        points: In the fit's unit box.
        step_sizes: Of each random walk.
        sigmas: The sigma that least squares finds in each refit, or NaN.
        method: What drew each region's.
        ok: Whether that succeeded.
    """

    points: Float[np.ndarray, "region draw free"]
    step_sizes: StepSizes
    sigmas: Float[np.ndarray, "region draw"]
    # The defaults are for pickles that lack these.
    method: np.ndarray = np.array(["bootstrap"])
    ok: Bool[np.ndarray, " region"] = np.array([True])

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        method: Literal["laplace", "bootstrap", "nuts"],
        points: np.ndarray,
        step_sizes: StepSizes,
        sigmas: np.ndarray | None = None,
    ) -> "Draws":
        """They are `ok` where the fit converged and few of them failed."""
        sigmas = np.full(points.shape[:2], np.nan) if sigmas is None else sigmas
        ok = estimate.converged & (np.isnan(points[..., 0]).mean(1) <= TOLERATED_FAILURES)
        return cls(points, step_sizes, sigmas, np.full(len(points), method), ok)

    @property
    def is_usable(self) -> Bool[np.ndarray, "region draw"]:
        return ~np.isnan(self.points[..., 0])

    def where(self, regions: Bool[np.ndarray, " region"], others: "Draws") -> "Draws":
        """These in the `regions`, and the `others` elsewhere."""
        return Draws(*(np.where(regions, own.T, other.T).T for own, other in zip(self, others, strict=True)))

    def filled(self) -> "Draws":
        """With each draw that failed replaced by another of its region."""
        chosen = np.tile(np.arange(self.points.shape[1]), (len(self.points), 1))
        for own, is_usable in zip(chosen, self.is_usable, strict=True):
            if is_usable.any():
                own[~is_usable] = np.resize(own[is_usable], (~is_usable).sum())
        index = np.arange(len(chosen))[:, None], chosen
        return self._replace(points=self.points[index], step_sizes=self.step_sizes[index], sigmas=self.sigmas[index])


def scattered(values: np.ndarray, is_present: np.ndarray) -> np.ndarray:
    """The `values`, along their first axis, put where `is_present`; and NaN elsewhere."""
    whole = np.full(is_present.shape + values.shape[1:], np.nan)
    whole[is_present] = values
    return whole


def central_range(samples: Float[np.ndarray, "region draw *rest"], level: float, method: str = "linear") -> np.ndarray:
    """The low and high quantiles, on a new first axis, over the draws that hold no NaN."""
    ends = np.full((2, len(samples), *samples.shape[2:]), np.nan)
    for region, own in enumerate(samples):
        if (usable := own[~np.isnan(own).reshape(len(own), -1).any(1)]).size:
            ends[:, region] = np.quantile(usable, [(1 - level) / 2, (1 + level) / 2], axis=0, method=method)  # type: ignore[call-overload]
    return ends


def laplace_draws(
    estimate: Estimate, count: int, seed: int, regions: np.ndarray
) -> tuple[Draws, Bool[np.ndarray, " region"]]:
    """For the groups that hold these `regions`; and in which regions the approximation holds.

    Each draw has step sizes of its own, so the bands allow for those being estimated too.
    """
    objective = estimate.objective
    step_sizes = draw_step_sizes(estimate, count, np.random.default_rng(seed))
    points = np.full((objective.groups, max(count, _CHECKED_DRAWS), objective.size), np.nan)
    holds = np.zeros(objective.groups, bool)
    for group in np.unique(estimate.groups[regions[estimate.is_fitted[regions]]]):
        sizes = step_sizes[estimate.groups == group][:, np.arange(points.shape[1]) % count]
        moves = _moves(estimate, group, sizes, np.random.default_rng([seed, 4, group]))
        points[group] = np.clip(estimate.best.points[group] + moves, 0, 1)
        holds[group] = _holds(estimate, group, moves[:_CHECKED_DRAWS])
    by_region = estimate.own(points[:, :count].swapaxes(1, 2)).swapaxes(1, 2)
    return Draws.of(estimate, "laplace", estimate.masked(by_region), step_sizes), holds[estimate.groups]


def _moves(
    estimate: Estimate, group: int, step_sizes: Float[np.ndarray, "region draw walk"], random: np.random.Generator
) -> Float[np.ndarray, "draw coordinate"]:
    """From the group's optimum."""
    objective = estimate.objective
    centre, at, _ = estimate.best.take(np.array([group]))
    information = laplace_information(centre, at)[0]
    datasets = objective.datasets.take(objective.dataset_indices(np.asarray(group)))
    is_counted = ~objective.left_out[datasets.region]
    changes = (step_sizes**-2 - datasets.precision[:, None]) * is_counted[:, None, None]
    normals = random.standard_normal((step_sizes.shape[1], objective.size))
    if not changes.any():
        return scipy.linalg.solve_triangular(scipy.linalg.cholesky(information), normals.T).T

    moves = np.empty_like(normals)
    for draw, normal in enumerate(normals):
        extra = np.zeros_like(information)
        for own, change, share in zip(objective.slots, changes[:, draw], datasets.share, strict=True):
            extra[np.ix_(own, own)] += np.tensordot(change, objective.loss.roughness, 1) * share
        root = np.linalg.cholesky(information + extra)
        pull = scipy.linalg.solve_triangular(root, extra @ centre[0], lower=True)
        moves[draw] = scipy.linalg.solve_triangular(root.T, normal - pull)
    return moves


def _holds(estimate: Estimate, group: int, moves: np.ndarray) -> bool:
    """Whether the loss at these draws, once the bounds have stopped them, is as the quadratic model has it."""
    centre, at, _ = estimate.best.take(group)
    points = np.clip(centre + moves, 0, 1)
    made = points - centre
    lost = moves - made
    quadratic = at.value + made @ at.gradient + (made @ at.information * made).sum(1) / 2
    actual = estimate.objective.gradients(points, np.full(len(points), group), _TOLERANCE).value
    extra_fall = abs((actual - quadratic).mean()) + (lost @ at.information * lost).sum(1).mean() / 2
    return bool(extra_fall < _TOLERATED_FALL * len(centre) / 2)
