"""Screening by elementary effects."""

import dataclasses
import math
from typing import ClassVar

import numpy as np

from ..runtime import whole_number
from ..solve import Function
from ._indices import ByName, Indices
from ._ranges import Marginal, Ranges, checked_ranges, generator, normal_quantile
from ._runs import Runs

# The 95% interval of a trusted mu_star reaches no further than this share of the largest.
_WIDEST_TRUSTED = 0.25


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Morris(Indices):
    """Elementary effects, in dicts by parameter: changes in the output for the parameter's whole range.

    Attributes:
        mu_star: Their mean size.
        mu_star_interval: Unpacks to `low, high`.
        mu: Their mean.
        sigma: Their standard deviation, which is large where the effect is curved or depends on other parameters.
        n: The rows of the design that were used.
        trusted: Whether nothing casts doubt on the indices. `ok` is the same.
        notes: What does, and anything else to know.
    """

    mu_star: ByName
    mu_star_interval: ByName
    mu: ByName
    sigma: ByName

    _columns = ("mu_star", "mu", "sigma")
    _drawn: ClassVar = {"mu_star": "mean size, μ*", "sigma": "spread, \N{GREEK SMALL LETTER SIGMA}"}
    _axis = "elementary effect"


def morris(
    fn: Function,
    ranges: Ranges,
    *,
    n: int = 512,
    seed: int = 0,
    levels: int = 4,
    confidence: float = 0.95,
    level: float | None = None,
    chunk: int | None = None,
    progress: bool = True,
) -> Morris:
    """Morris's screening: `n` random trajectories on a grid that move each of d parameters once, or n (d + 1) runs.

    An elementary effect is the change in the output over a move, divided by the move's share of the range.

    >>> m = morris(lambda p: p["a"] - 2 * p["b"], {"a": (0, 1), "b": (0, 5)})
    >>> print(f"{m.mu_star['b']:.1f} {m.mu['b']:.1f} {m.sigma['b']:.1f}")
    10.0 -10.0 0.0

    Args:
        fn: Takes a dict of arrays with one axis over the runs, and returns a number or a series for each run.
        ranges: Maps each parameter's name to uniform bounds `(low, high)`, or to a frozen SciPy distribution.
        n: The number of trajectories.
        seed: Fixes the design.
        levels: The grid has this even number of equally spaced quantiles, and a move spans half of them.
        confidence: The coverage of the intervals.
        level: Another name for `confidence`.
        chunk: The most runs that `fn` is given at once, as in `sweep`.
        progress: Whether to show a progress bar on a terminal.

    Returns:
        The summaries of the effects. If they are not to be trusted, the call warns and the result says why.
    """
    marginals = checked_ranges(ranges)
    z = normal_quantile(confidence, level)
    n = whole_number(n, "n", 2)
    levels = whole_number(levels, "levels", 2)
    if levels % 2:
        raise ValueError(f"levels is {levels}. Give an even number, so that every level is visited equally often.")
    design, order, steps = _trajectories(marginals, n, levels, generator(seed))

    runs = Runs("morris", fn, design, chunk, progress)
    changes = np.take_along_axis(np.diff(runs.outputs, axis=1), order[runs.kept, :, None], axis=1)
    effects = changes / steps[runs.kept, :, None]
    mu_star = abs(effects).mean(0)
    error = abs(effects).std(0, ddof=1) / math.sqrt(runs.n)
    with np.errstate(invalid="ignore"):
        runs.check_sample_size(error / mu_star.max(0), _WIDEST_TRUSTED, " of the largest mu_star")
    return Morris(
        mu_star=runs.by_name(mu_star),
        mu_star_interval=runs.intervals(mu_star, z * error),
        mu=runs.by_name(effects.mean(0)),
        sigma=runs.by_name(effects.std(0, ddof=1)),
        **runs.conclude(),
    )


def _trajectories(
    marginals: dict[str, Marginal], n: int, levels: int, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """The design; and for each trajectory and parameter, when it moves and by what signed share of its range."""
    d = len(marginals)
    half = levels // 2
    starts = rng.integers(levels, size=(n, d))
    moves = np.where(starts < half, half, -half)
    order = rng.permuted(np.tile(np.arange(d), (n, 1)), axis=1)

    design = {}
    steps = np.empty((n, d))
    for i, (name, marginal) in enumerate(marginals.items()):
        # An unbounded distribution has no ends, so take the middles of equally likely bins.
        grid = np.linspace(0, 1, levels) if marginal.is_bounded else (np.arange(levels) + 0.5) / levels
        has_moved = np.arange(d + 1) > order[:, i, None]
        design[name] = marginal.values(grid)[starts[:, i, None] + moves[:, i, None] * has_moved]
        steps[:, i] = moves[:, i] * (grid[1] - grid[0])
    return design, order, steps
