"""The parametric bootstrap: simulate data from the fit, and fit them again, all as one batch.

With priors or random walks, each refit also centres them on a draw of their own. That is randomise-then-optimise
(Bardsley et al. 2014), which samples the posterior exactly where it is Gaussian, and follows its ridges where not.
"""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ...observe import Data
from ...runtime import NotebookView, float_type, warn
from ..problem import Datasets, FitObjective, Tolerance, checked_level
from ..search import Estimate, PerRegion, descend_past_kinks
from ._curvature import has_few_unknowns
from ._draws import TOLERATED_FAILURES, Draws, central_range, scattered
from ._quantity import Derived, Quantity, position_of
from ._step_sizes import draw_step_sizes

if TYPE_CHECKING:
    import pandas as pd

_TOLERANCE = Tolerance(1e-7, 1e-3)
# Among many unknowns, this gain is a few per cent of a standard error in each.
_COARSER = Tolerance(1e-6, 2e-2)
_ITERATIONS = 100
# A direction is flat if the log-likelihood falls by under a half across the box, or its curvature is only rounding.
_FLAT = 1
_ROUNDING = 1e-14
# Smaller parts of a direction are rounding, and must not stop it at the bound of a coordinate that it does not move.
_NEGLIGIBLE_PART = 1e-3
# A refit that is this much worse than the very point that made its data has lost its way.
_LOST = 0.1


def refit(estimate: Estimate, count: int, seed: int, regions: np.ndarray) -> Draws:
    """Of the groups that hold these `regions`. Warns if many refits fail."""
    if not estimate.is_fitted[regions].any():
        raise ValueError(f"There is no optimum to simulate from. {estimate.status[regions[0]]}")
    random = np.random.default_rng(seed)
    own = np.unique(estimate.groups[regions[estimate.is_fitted[regions]]])
    objective = _simulated(estimate, count, random)
    step_sizes = draw_step_sizes(estimate, count, random)
    if objective.loss.has_penalty:
        objective = _with_drawn_penalties(estimate, objective, step_sizes, random)

    groups = (np.arange(count)[:, None] * estimate.objective.groups + own).ravel()
    centres = np.tile(estimate.best.points[own], (count, 1))
    starts = _along_flat_directions(estimate, own, count, random)
    tolerance = _TOLERANCE if has_few_unknowns(estimate) else _COARSER
    ends = descend_past_kinks(objective, starts, groups, tolerance, iterations=_ITERATIONS)
    if (wandered := np.flatnonzero((starts != centres).any(1))).size:
        at_centres = objective.gradients(centres[wandered], groups[wandered], tolerance).value
        lost = wandered[~ends.converged[wandered] | (ends.at.value[wandered] > at_centres + _LOST)]
        if lost.size:
            ends.put(
                lost, descend_past_kinks(objective, centres[lost], groups[lost], tolerance, iterations=_ITERATIONS)
            )
    _report(estimate, own, 1 - ends.converged.reshape(count, -1).mean(0))

    def by_region(values: np.ndarray) -> np.ndarray:
        """From axes (refit, region of the group, ...)."""
        whole = np.full((count * objective.regions, *values.shape[2:]), np.nan)
        whole[objective.dataset_indices(groups[ends.converged])] = values[ends.converged]
        return estimate.masked(whole.reshape(count, objective.regions, *values.shape[2:]).swapaxes(0, 1))

    sigmas = np.full((objective.regions, count), np.nan)
    if estimate.least_squares:
        sigmas = by_region(objective.by_region(ends.points, groups)[1].spreads[estimate.least_squares[0]][..., 0])
    return Draws.of(estimate, "bootstrap", by_region(ends.points[:, objective.slots]), step_sizes, sigmas)


def _simulated(estimate: Estimate, count: int, random: np.random.Generator) -> FitObjective:
    """With `count` new data sets, in which the same values are missing as in the real one."""
    objective = estimate.objective
    noises = estimate.predictor.noises
    values = []
    for noise, real, mean, spread in zip(noises, estimate.data.values, *estimate.expected, strict=True):
        new = noise.sample(random, np.where(np.isnan(real), np.nan, mean), spread, count)
        values.append(new.reshape(-1, real.shape[-1]).astype(real.dtype))
    no_data: Any = None
    datasets: Datasets = jax.tree.map(
        lambda leaf: np.concatenate([leaf] * count), objective.datasets._replace(data=no_data)
    )
    return objective.replaced(datasets=datasets._replace(data=Data.of(noises, values)))


def _with_drawn_penalties(
    estimate: Estimate, objective: FitObjective, step_sizes: np.ndarray, random: np.random.Generator
) -> FitObjective:
    """Add a linear term to each refit's loss, so that where the data say nothing its optimum is a draw from the prior.

    The term also holds the real data's pull on the estimate, which simulated data lack.
    """
    fitted = estimate.objective
    box = estimate.box
    count = step_sizes.shape[1]
    shape = (count, fitted.regions, box.size)

    def in_common(by_region: np.ndarray, is_shared: Any) -> np.ndarray:
        return np.where(is_shared, by_region[:, :1], by_region)

    unshifted = fitted.with_datasets(linear_term=0 * fitted.datasets.linear_term)
    pull = unshifted.penalty_slopes(estimate.best.points, np.arange(fitted.groups)).reshape(shape[1:])
    linear_term = np.tile(fitted.datasets.linear_term - pull, (count, 1, 1))
    if fitted.loss.posterior.priors:
        values = np.tile(box.values(estimate.points), (count, 1, 1))
        for name, prior in fitted.loss.posterior.priors.items():
            positions = fitted.loss.prior_positions(name)
            values[..., positions] = prior.sample(random, shape[:2] + positions.shape)
        drawn = box.coordinates(np.clip(in_common(values, estimate.estimation.shared), box.low, box.high))
        only_priors = objective.with_datasets(
            linear_term=0 * objective.datasets.linear_term, precision=0 * objective.datasets.precision
        )
        apart = only_priors.apart()
        slopes = apart.penalty_slopes(drawn.reshape(-1, box.size), np.arange(apart.groups)).reshape(shape)
        linear_term -= np.where(np.isfinite(slopes), slopes, 0)
    for w, walk in enumerate(estimate.estimation.walks):
        differences = walk.differences(box)
        steps = random.standard_normal((*shape[:2], len(differences)))
        slopes = in_common(steps @ differences, estimate.estimation.shared) / step_sizes[..., w].T[..., None]
        linear_term += fitted.datasets.share * slopes
    precision = step_sizes.swapaxes(0, 1).reshape(objective.datasets.precision.shape) ** -2
    return objective.with_datasets(
        linear_term=linear_term.reshape(-1, box.size).astype(float_type()), precision=precision
    )


def _along_flat_directions(
    estimate: Estimate, groups: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Starts spread over what the data leave open. A refit stays wherever it starts on a flat ridge."""
    values, vectors = np.linalg.eigh(estimate.best.at.information[groups])
    is_flat = values < np.maximum(_FLAT, _ROUNDING * values[:, -1:])
    points = np.tile(estimate.best.points[groups], (count, 1, 1))
    vectors = np.where(np.abs(vectors) > _NEGLIGIBLE_PART, vectors, 0)
    for i in np.flatnonzero(is_flat.any(0)):
        direction = vectors[..., i] * is_flat[:, i, None]
        to_faces = np.stack([-points, 1 - points]) / np.where(direction == 0, np.nan, direction)
        back = np.fmax.reduce(to_faces.min(0), -1)
        forth = np.fmin.reduce(to_faces.max(0), -1)
        points += np.nan_to_num(back + (forth - back) * random.random(back.shape))[..., None] * direction
    return np.clip(points, 0, 1).reshape(-1, points.shape[-1])


def _report(estimate: Estimate, groups: np.ndarray, failures: np.ndarray) -> None:
    if (is_poor := failures > TOLERATED_FAILURES).any():
        where = estimate.regions.where(np.flatnonzero(np.isin(estimate.groups, groups[is_poor])))
        warn(
            f"Up to {failures.max():.0%} of the bootstrap's refits did not converge{where}. They are left out, so "
            "intervals and bands may be too narrow. Fix a parameter that the data do not determine."
        )


class Bootstrap(NotebookView):
    """Refits to data simulated from a fit. The axis over the draws follows any over the regions."""

    def __init__(self, estimate: Estimate, draws: Draws) -> None:
        self._estimate = estimate
        self._draws = draws
        self._values = estimate.box.values(draws.points)

    def __repr__(self) -> str:
        return f"<Bootstrap of {self._values.shape[1]} draws, {np.mean(self.converged):.0%} converged>"

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """Each free parameter's estimate in each draw. NaN where the refit did not converge."""
        return self._estimate.named(self._values)

    @property
    def converged(self) -> np.ndarray:
        """Whether each refit converged."""
        return self._estimate.shaped(self._draws.is_usable)

    @property
    def ok(self) -> PerRegion:
        """Whether at least 95% of a region's refits converged."""
        return self._estimate.shaped(1 - self._draws.is_usable.mean(1) <= TOLERATED_FAILURES)

    def interval(self, quantity: Quantity, level: float = 0.95) -> tuple[PerRegion, PerRegion]:
        """A percentile interval.

        Args:
            quantity: The name of a free parameter, an element such as `"c[2]"`, or a JAX function of `p`.
            level: The confidence level.

        Returns:
            `(low, high)`.
        """
        is_usable = self._draws.is_usable
        if callable(quantity):
            derived = Derived(self._estimate, quantity)
            samples = scattered(derived(self._draws.points[is_usable], is_usable.nonzero()[0])[0], is_usable)
        else:
            samples = self._values[..., position_of(self._estimate.box, quantity)]
        low, high = central_range(samples, checked_level(level))
        return self._estimate.shaped(low), self._estimate.shaped(high)

    def to_dataframe(self) -> "pd.DataFrame":
        """The refits as a table.

        Returns:
            A row for each region and draw, and a column for each free parameter.
        """
        import pandas as pd

        index = self._estimate.regions.index(pd.RangeIndex(self._values.shape[1], name="draw"))
        return pd.DataFrame(self._values.reshape(len(index), -1), index, list(self._estimate.box.labels))
