"""The size of a random walk's steps, by marginal likelihood in Laplace's approximation.

At the joint mode of a walk and its noise, the walk follows the noise, and the best step is zero or the best noise is
none. So the walk's values are integrated out, as restricted maximum likelihood does in a mixed model. Fitting the
values alternates with maximising that integral for the quadratic model around them (Gu 1992).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...runtime import float_type
from ..problem import FINE, Estimation, Evaluation, FitObjective, Tolerance
from ._descent import Descent, descend, descend_past_kinks
from ._progress import SearchProgress

# The sizes that are tried, about 1% apart: from a walk that is constant to one whose values are unrelated.
STEP_SIZES = np.geomspace(1e-3, 3, 801)
# One over the variance of a uniform coordinate: what the bounds alone say of it.
_BOX_INFORMATION = 12
_TOLERANCE = Tolerance(1e-6, 1e-4)
# The alternation ends when a round changes the marginal log-likelihood by less than this.
_SETTLED = 2e-3
# After this many rounds, each takes half of its move, which ends any cycle.
_FULL_ROUNDS = 8
# The move along a noise's parameter, as a fraction of the box, over which the information is compared.
_NUDGE = 1e-3
_ROUNDING = 1e-12


class StepPosterior(NamedTuple):
    """The steps of the walk numbered `walk`, in one region or in all the `regions` that share it.

    Their posterior is taken as Gaussian, with this `mean` and `covariance`, under a prior of this `precision`.
    """

    group: int
    walk: int
    regions: Int[np.ndarray, " region"]
    precision: float
    mean: Float[np.ndarray, " step"]
    covariance: Float[np.ndarray, "step step"]

    @property
    def smoothed(self) -> float:
        """How many of the steps the prior, and not the data, settles."""
        return self.precision * self.covariance.trace()

    def log_marginal(self, sizes: Float[np.ndarray, " size"]) -> Float[np.ndarray, " size"]:
        """The rise in marginal log-likelihood if the steps had each of these standard deviations instead.

        Along each eigenvector of the covariance, the integral is that of one Gaussian.
        """
        variances, directions = np.linalg.eigh(self.covariance)
        from_prior = np.clip(self.precision * variances, _ROUNDING, 1 - _ROUNDING)
        tightening = sizes[:, None] ** -2 / self.precision
        ratios = 1 - from_prior + tightening * from_prior
        squares = self.precision * (self.mean @ directions) ** 2
        return (np.log(tightening / ratios) - (tightening - 1) * squares / ratios).sum(1) / 2


def laplace_information(points: np.ndarray, at: Evaluation) -> Float[np.ndarray, "group coordinate coordinate"]:
    """The information, with the bounds' own. A slope g holds a coordinate within about 1 / g of its bound."""
    on_bound = (points <= 0) | (points >= 1)
    diagonal = _BOX_INFORMATION + on_bound * at.gradient**2
    return at.information + diagonal[..., None] * np.eye(points.shape[1])


def step_posteriors(
    estimation: Estimation, objective: FitObjective, best: Descent, groups: np.ndarray
) -> Iterator[StepPosterior]:
    """For each walk of these groups, in Laplace's approximation at `best`."""
    points, at, _ = best.take(groups)
    covariances = np.linalg.inv(laplace_information(points, at))
    is_inside = (points > 0) & (points < 1)
    # One more Newton step, since a stiff prior magnifies what the descent left.
    modes = points - (covariances @ (at.gradient * is_inside)[..., None])[..., 0]
    for w, walk in enumerate(estimation.walks):
        differences = walk.differences(estimation.box)
        is_shared = estimation.shared[estimation.box.slices[walk.name]].any()
        for group, covariance, mode in zip(groups, covariances, modes, strict=True):
            regions = objective.dataset_indices(np.asarray(group))
            for r, own in enumerate(objective.slots[: 1 if is_shared else None]):
                yield StepPosterior(
                    group,
                    w,
                    regions if is_shared else regions[r : r + 1],
                    precision=float(objective.datasets.precision[regions[r], w]),
                    mean=differences @ mode[own],
                    covariance=differences @ covariance[np.ix_(own, own)] @ differences.T,
                )


def with_estimated_steps(
    estimation: Estimation, objective: FitObjective, best: Descent, *, iterations: int, progress: SearchProgress
) -> tuple[FitObjective, Descent]:
    """The objective with each walk's best step, and its optimum, which is not `converged` unless they settled."""
    objective = objective.with_datasets(
        precision=objective.datasets.precision.copy(), linear_term=objective.datasets.linear_term.copy()
    )
    fitted = np.flatnonzero(np.isfinite(best.at.value))
    is_noise = estimation.box.mask(estimation.noise_names)
    active = fitted
    for iteration in range(iterations):
        if not active.size or progress.is_out_of_time():
            break
        relaxation = 1.0 if iteration < _FULL_ROUNDS else 0.5
        gains = _update_linear_term(objective, best, active, is_noise, relaxation)
        gains += _update_steps(estimation, objective, best, active, relaxation)
        moved = descend(objective, best.points[active], active, _TOLERANCE, iterations=iterations, progress=progress)
        best.put(active, moved)
        active = active[(gains[active] > _SETTLED) & np.isfinite(moved.at.value)]
    if fitted.size:
        final = descend_past_kinks(
            objective, best.points[fitted], fitted, FINE, iterations=iterations, progress=progress
        )
        best.put(fitted, final)
    best.converged[active] = False
    return objective, best


def _update_steps(
    estimation: Estimation, objective: FitObjective, best: Descent, groups: np.ndarray, relaxation: float
) -> Float[np.ndarray, " group"]:
    """Returns what each group's marginal log-likelihood should gain."""
    gains = np.zeros(objective.groups)
    precision = objective.datasets.precision
    for own in list(step_posteriors(estimation, objective, best, groups)):
        if estimation.walks[own.walk].process.step is None:
            rises = own.log_marginal(STEP_SIZES)
            gains[own.group] += max(rises.max(), 0)
            wanted = STEP_SIZES[rises.argmax()] ** -2
            precision[own.regions, own.walk] = own.precision * (wanted / own.precision) ** relaxation
    return gains


def _update_linear_term(
    objective: FitObjective, best: Descent, groups: np.ndarray, is_noise: Bool[np.ndarray, " free"], relaxation: float
) -> Float[np.ndarray, " group"]:
    """Add to the loss the slope of half the log-determinant of the information, along each noise's parameter.

    For normal noise this divides the squared residuals by their degrees of freedom (MacKay 1992). Returns about what
    each group's marginal log-likelihood should gain.
    """
    points, at, _ = best.take(groups)
    covariances = np.linalg.inv(laplace_information(points, at))
    datasets = objective.dataset_indices(groups)
    u = points[:, objective.slots].reshape(datasets.size, -1)
    apart = objective.apart()
    here = apart(u, datasets.ravel(), _TOLERANCE).information
    own_covariances = covariances[:, objective.slots[:, :, None], objective.slots[:, None]].reshape(here.shape)
    gains = np.zeros(objective.groups)
    for i in np.flatnonzero(is_noise):
        nudges = np.where(u[:, i] < 0.5, _NUDGE, -_NUDGE)
        there = apart(u + np.outer(nudges, np.arange(len(is_noise)) == i), datasets.ravel(), _TOLERANCE).information
        changes = (there - here) * np.outer(~is_noise, ~is_noise)
        slopes = (own_covariances * changes).sum((1, 2)) / nudges / 2
        moves = slopes - objective.datasets.linear_term[datasets.ravel(), i]
        objective.datasets.linear_term[datasets.ravel(), i] += (relaxation * moves).astype(float_type())
        gains[groups] += (moves**2 * own_covariances[:, i, i] / 2).reshape(datasets.shape).sum(1)
    return gains
