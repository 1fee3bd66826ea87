"""What a fitted model expects of every series at some times, and how sure that is."""

import copy
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ...observe import Expected, NoiseFamily, PeriodLike, Periods, Spread, TimesLike
from ...runtime import eager_jit
from ..search import Estimate
from ..uncertainty import Draws, central_range, scattered
from ._projection import QUANTILES, Projection, draws_for

# The new observations drawn at each time for a band.
_NEW_OBSERVATIONS = 4000


class Predictive:
    """At the times `ts`, or at the data's own. Only the `regions` get bands. Each part is computed on first use."""

    def __init__(
        self,
        estimate: Estimate,
        ts: "TimesLike | None",
        period: PeriodLike,
        regions: np.ndarray,
        level: float,
        draws: int | Draws,
        seed: int,
    ) -> None:
        self._arguments = (estimate, copy.copy(ts), copy.copy(period), regions, level, draws, seed)
        self.estimate = estimate
        self.regions = regions
        self.level = level
        self._draws = draws
        self._seed = seed
        self._noises = estimate.predictor.noises
        self.times = [one._times for one in estimate.series]
        self._observation_bands: dict[int, np.ndarray] = {}
        self._projection = None
        self._periods: list[Periods] | None = None
        if ts is None and period is not None:
            raise ValueError("period says what each of ts covers. Give ts too.")
        if ts is not None:
            times, observation, self._periods = estimate.estimation.observations.at(ts, period)
            self.times = [times] * len(estimate.series)
            self._projection = Projection(estimate, float(observation.ts.max()), observation)

    def __reduce__(self) -> tuple[Any, ...]:
        # The seed settles every part, so a copy computes the same again.
        return Predictive, self._arguments

    def of_regions(self, regions: np.ndarray) -> "Predictive":
        """The same for fewer regions, which is quicker unless the bands are already known."""
        if np.array_equal(regions, self.regions) or "_drawn" in vars(self):
            return self
        return Predictive(*self._arguments[:3], regions, *self._arguments[4:])

    @functools.cached_property
    def draws(self) -> Draws:
        return draws_for(self.estimate, self._draws, self._seed, self.regions)

    @property
    def periods(self) -> list[Periods]:
        self.estimate.estimation.model("periods")
        return self._periods or self.estimate.estimation.observations.periods

    @functools.cached_property
    def means(self) -> list[Float[np.ndarray, "region time"]]:
        if not self.estimate.is_fitted.any():
            return [np.full((self.estimate.regions.count, len(times)), np.nan) for times in self.times]
        expected = self._projection.at_estimate(_expected) if self._projection else self.estimate.expected
        return [noise.centre(mean, spread) for noise, mean, spread in zip(self._noises, *expected, strict=True)]

    @functools.cached_property
    def ok(self) -> np.ndarray:
        is_finite = [np.isfinite(mean).all((1, 2)) for mean in self._drawn.means]
        return self.draws.ok & np.all(is_finite, axis=0)

    @functools.cached_property
    def mean_bands(self) -> list[Float[np.ndarray, "2 region time"]]:
        centres = [noise.centre(mean, spread) for noise, mean, spread in self._each_series()]
        return [central_range(own, self.level, QUANTILES) for own in centres]

    @functools.cached_property
    def samples(self) -> list[Float[np.ndarray, "region draw time"]]:
        random = np.random.default_rng([self._seed, 3])
        return [noise.sample(random, mean, spread, 1)[0] for noise, mean, spread in self._each_series()]

    def observation_band(self, series: int) -> Float[np.ndarray, "2 region time"]:
        if series not in self._observation_bands:
            noise, means, spreads = list(self._each_series())[series]
            band = np.full((2, len(means), means.shape[2]), np.nan)
            for r in self.regions:
                if (is_usable := np.isfinite(means[r]).all(1)).any():
                    mean, spread = jax.tree.map(lambda leaf, rows=(r, is_usable): leaf[rows], (means, spreads))
                    random = np.random.default_rng([self._seed, 1])
                    band[:, r] = _mixture_quantiles(noise, mean, spread, self.level, random)
            self._observation_bands[series] = band
        return self._observation_bands[series]

    def _each_series(self) -> Any:
        return zip(self._noises, *self._drawn, strict=True)

    @functools.cached_property
    def _drawn(self) -> Expected:
        """With the axes (region, draw, time)."""
        estimate = self.estimate
        draws = self.draws
        if self._projection is None and not estimate.objective.prefers_gradients:
            expected = _at_the_data(estimate, draws.points)
        else:
            expected = (self._projection or Projection(estimate, -np.inf)).at_draws(_expected, draws, self._seed)
        for i in estimate.least_squares:
            # A least-squares sigma is too small, and a refit's by as much again. Scaling by that ratio undoes it.
            sigma = estimate.expected.spreads[i][:, None]
            ratio = np.nan_to_num(sigma / draws.sigmas[..., None], nan=1.0)
            centre = self.means[i][:, None]
            expected.means[i] = centre + (expected.means[i] - centre) * ratio
            expected.spreads[i] = sigma * ratio
        for i, periods in enumerate(self._periods or ()):
            rows = estimate.estimation.observations.rows_in(i, periods)
            if (rows != 1).any():
                expected.spreads[i] = self._noises[i].for_total(expected.spreads[i], rows)
        return expected


def _at_the_data(estimate: Estimate, points: Float[np.ndarray, "region draw free"]) -> Expected:
    """By the fit's own program, which is compiled already."""
    is_usable = ~np.isnan(points[..., 0])
    _, expected = estimate.objective.apart().by_region(points[is_usable], is_usable.nonzero()[0])
    return jax.tree.map(lambda leaf: scattered(leaf[:, 0], is_usable), expected)


def _mixture_quantiles(
    noise: NoiseFamily,
    means: Float[np.ndarray, "draw time"],
    spreads: Spread,
    level: float,
    random: np.random.Generator,
) -> Float[np.ndarray, "2 time"]:
    """The band for a new observation.

    Sample quantiles alone would be jagged in time. So the sample's distribution is shifted to agree with the exact one
    at each of them, and read again: a control variate.
    """
    new = noise.sample(random, means, spreads, -(-_NEW_OBSERVATIONS // len(means))).reshape(-1, means.shape[1])
    new.sort(axis=0)
    goals = np.array([[(1 - level) / 2], [(1 + level) / 2]])

    def read(probabilities: np.ndarray) -> np.ndarray:
        ranks = np.clip(np.ceil(probabilities * len(new)).astype(int) - 1, 0, len(new) - 1)
        return np.take_along_axis(new, ranks, 0)

    ends = read(np.repeat(goals, new.shape[1], 1))
    try:
        with np.errstate(divide="ignore", invalid="ignore"):
            exact = noise.at_most(ends[:, None], means, spreads).mean(1)
    except NotImplementedError:
        return ends
    return read(goals + np.nan_to_num((new <= ends[:, None]).mean(1) - exact))


_expected = eager_jit(lambda predictor, *arguments: predictor.expected(*arguments), effort="some")
