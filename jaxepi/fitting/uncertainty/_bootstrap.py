"""The parametric bootstrap: simulate data from the fit, and fit them again, all as one batch.

With priors or random walks, each refit also centres them on a draw of their own. That is randomise-then-optimise
(Bardsley et al. 2014), which samples the posterior exactly where it is Gaussian, and follows its ridges where not.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ...observe import Data
from ...runtime import float_type, warn
from ..problem import Objective, Precision, Rows, checked_level, is_least_squares
from ..search import Estimate, descend_past_kinks
from ._curvature import has_few_unknowns
from ._quantity import Derived, Quantity, position_of
from ._step_sizes import draw_step_sizes
from ._tables import Table, central_range

if TYPE_CHECKING:
    import pandas as pd

_PRECISION = Precision(1e-7, 1e-3)
# Among many unknowns, this gain is a few per cent of a standard error in each.
_COARSER = Precision(1e-6, 2e-2)
_ITERATIONS = 100
TOLERATED_FAILURES = 0.05
# A direction is flat if the log-likelihood falls by under a half across the box, or its curvature is only rounding.
_FLAT = 1
_ROUNDING = 1e-14
# Smaller parts of a direction are rounding, and must not stop it at the bound of a coordinate that it does not move.
_NEGLIGIBLE_PART = 1e-3
# A refit that is this much worse than the very point that made its data has lost its way.
_LOST = 0.1


class Draws(NamedTuple):
    """Plausible parameters. A draw that failed is NaN, and so is a region that was not asked for.

    Attributes:
        points: In the unit box.
        step_sizes: Of each random walk.
        sigmas: The sigma that least squares finds in each refit, if it has one to find.
    """

    points: Float[np.ndarray, "region draw free"]
    step_sizes: Float[np.ndarray, "region draw walk"]
    sigmas: Float[np.ndarray, "region draw"]

    @property
    def is_usable(self) -> Bool[np.ndarray, "region draw"]:
        return ~np.isnan(self.points[..., 0])


def refit(estimate: Estimate, count: int, seed: int, regions: np.ndarray) -> Draws:
    """Of the groups that hold these `regions`. Warns if many refits fail."""
    if not estimate.is_fitted[regions].any():
        raise ValueError(f"There is no optimum to simulate from. {estimate.status[regions[0]]}")
    random = np.random.default_rng(seed)
    own = np.unique(estimate.groups[regions[estimate.is_fitted[regions]]])
    objective = _simulated(estimate, count, random)
    step_sizes = draw_step_sizes(estimate, count, random)
    if objective.posterior.has_penalty:
        objective = _with_drawn_penalties(estimate, objective, step_sizes, random)

    groups = (np.arange(count)[:, None] * estimate.objective.groups + own).ravel()
    centres = np.tile(estimate.best.points[own], (count, 1))
    starts = _along_flat_directions(estimate, own, count, random)
    precision = _PRECISION if has_few_unknowns(estimate) else _COARSER
    ends = descend_past_kinks(objective, starts, groups, precision, iterations=_ITERATIONS)
    if (wandered := np.flatnonzero((starts != centres).any(1))).size:
        at_centres = objective.gradients(centres[wandered], groups[wandered], precision).value
        lost = wandered[~ends.converged[wandered] | (ends.at.value[wandered] > at_centres + _LOST)]
        if lost.size:
            ends.put(
                lost, descend_past_kinks(objective, centres[lost], groups[lost], precision, iterations=_ITERATIONS)
            )
    _report(estimate, own, 1 - ends.converged.reshape(count, -1).mean(0))

    def by_region(values: np.ndarray) -> np.ndarray:
        """From axes (refit, region of the group, ...)."""
        whole = np.full((count * objective.regions, *values.shape[2:]), np.nan)
        whole[objective.row_indices(groups[ends.converged])] = values[ends.converged]
        return estimate.masked(whole.reshape(count, objective.regions, *values.shape[2:]).swapaxes(0, 1))

    sigmas = np.full((objective.regions, count), np.nan)
    if least_squares := [i for i, one in enumerate(estimate.series) if is_least_squares(one)]:
        sigmas = by_region(objective.by_region(ends.points, groups)[1].spreads[least_squares[0]][..., 0])
    return Draws(by_region(ends.points[:, objective.slots]), step_sizes, sigmas)


def _simulated(estimate: Estimate, count: int, random: np.random.Generator) -> Objective:
    """With `count` new data sets, in which the same values are missing as in the real one."""
    objective = estimate.objective
    noises = objective.posterior.predictor.noises
    values = []
    for noise, real, mean, spread in zip(noises, estimate.data.values, *estimate.expected, strict=True):
        new = noise.sample(random, np.where(np.isnan(real), np.nan, mean), spread, count)
        values.append(new.reshape(-1, real.shape[-1]).astype(real.dtype))
    no_data: Any = None
    rows: Rows = jax.tree.map(lambda leaf: np.concatenate([leaf] * count), objective.rows._replace(data=no_data))
    return objective.replaced(rows=rows._replace(data=Data.of(noises, values)))


def _with_drawn_penalties(
    estimate: Estimate, objective: Objective, step_sizes: np.ndarray, random: np.random.Generator
) -> Objective:
    """Tilt each refit's loss, so that where the data say nothing its optimum is a draw from the prior.

    The tilt also holds the real data's pull on the estimate, which simulated data lack.
    """
    fitted = estimate.objective
    box = estimate.box
    count = step_sizes.shape[1]
    shape = (count, fitted.regions, box.size)

    def in_common(by_region: np.ndarray, is_shared: Any) -> np.ndarray:
        return np.where(is_shared, by_region[:, :1], by_region)

    untilted = fitted.with_rows(tilt=0 * fitted.rows.tilt)
    pull = untilted.penalty_slopes(estimate.best.points, np.arange(fitted.groups)).reshape(shape[1:])
    tilt = np.tile(fitted.rows.tilt - pull, (count, 1, 1))
    if fitted.posterior.priors:
        values = np.tile(box.values(estimate.points), (count, 1, 1))
        for prior, positions in zip(fitted.posterior.priors, fitted.posterior.prior_positions, strict=True):
            values[..., positions] = prior.sample(random, shape[:2] + positions.shape)
        drawn = box.coordinates(np.clip(in_common(values, estimate.estimation.shared), box.low, box.high))
        only_priors = objective.with_rows(tilt=0 * objective.rows.tilt, precision=0 * objective.rows.precision)
        apart = only_priors.replaced(slots=np.arange(box.size)[None])
        slopes = apart.penalty_slopes(drawn.reshape(-1, box.size), np.arange(apart.groups)).reshape(shape)
        tilt -= np.where(np.isfinite(slopes), slopes, 0)
    for w, walk in enumerate(estimate.estimation.walks):
        differences = walk.differences(box)
        steps = random.standard_normal((*shape[:2], len(differences)))
        slopes = in_common(steps @ differences, estimate.estimation.shared) / step_sizes[..., w].T[..., None]
        tilt += fitted.rows.share * slopes
    precision = step_sizes.swapaxes(0, 1).reshape(objective.rows.precision.shape) ** -2
    return objective.with_rows(tilt=tilt.reshape(-1, box.size).astype(float_type()), precision=precision)


def _along_flat_directions(estimate: Estimate, groups: np.ndarray, count: int, random: np.random.Generator) -> Any:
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


class Bootstrap(Table):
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
    def ok(self) -> Any:
        """Whether at least 95% of a region's refits converged."""
        return self._estimate.shaped(1 - self._draws.is_usable.mean(1) <= TOLERATED_FAILURES)

    def interval(self, quantity: Quantity, level: float = 0.95) -> tuple[Any, Any]:
        """A percentile interval.

        Args:
            quantity: The name of a free parameter, an element such as `"c[2]"`, or a JAX function of `p`.
            level: The confidence level.

        Returns:
            `(low, high)`.
        """
        is_usable = self._draws.is_usable
        if callable(quantity):
            samples = np.full(is_usable.shape, np.nan)
            derived = Derived(self._estimate, quantity)
            samples[is_usable], _ = derived(self._draws.points[is_usable], is_usable.nonzero()[0])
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
