"""Partial rank correlation on a Latin hypercube."""

import dataclasses
from typing import ClassVar

import numpy as np
from scipy import stats

from ..runtime import whole_number
from ..solve import Function
from ._indices import ByName, Indices
from ._ranges import Ranges, checked_ranges, draw, generator, normal_quantile
from ._runs import Runs

# The 95% interval of a trusted coefficient reaches no further than this.
_WIDEST_TRUSTED = 0.1
# The share of the variance of the output's ranks that monotone trends must explain.
_LEAST_EXPLAINED = 0.5
# A smaller share of that variance is the square of a rounding error.
_ROUNDING = 1e-20


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PRCC(Indices):
    """Partial rank correlations with the output, in dicts by parameter. Each value has the shape of the output.

    Attributes:
        coefficient: From -1 to 1.
        coefficient_interval: Unpacks to `low, high`.
        p_value: Two-sided, from Student's t.
        samples: The parameter's value in each run, for scatter plots.
        outputs: The output of each run.
        n: The rows of the design that were used.
        trusted: Whether nothing casts doubt on the indices. `ok` is the same.
        notes: What does, and anything else to know.
    """

    coefficient: ByName
    coefficient_interval: ByName
    p_value: ByName
    samples: dict[str, np.ndarray]
    outputs: np.ndarray

    _columns = ("coefficient", "p_value")
    _drawn: ClassVar = {"coefficient": "PRCC"}
    _axis = "partial rank correlation"


def prcc(
    fn: Function,
    ranges: Ranges,
    *,
    n: int = 1024,
    seed: int = 0,
    confidence: float = 0.95,
    level: float | None = None,
    chunk: int | None = None,
    progress: bool = True,
) -> PRCC:
    """The correlation of each parameter's ranks with the output's, once the other parameters' are regressed out.

    It takes `n` runs on a Latin hypercube, and is meaningful where the output is monotone in each parameter.

    >>> r = prcc(lambda p: p["beta"] / p["gamma"], {"beta": (0.2, 0.6), "gamma": (0.1, 0.3)})
    >>> print(f"{r.coefficient['beta']:.1f} {r.coefficient['gamma']:.1f}")
    1.0 -1.0

    Args:
        fn: Takes a dict of arrays with one axis over the runs, and returns a number or a series for each run.
        ranges: Maps each parameter's name to uniform bounds `(low, high)`, or to a frozen SciPy distribution.
        n: The number of runs.
        seed: Fixes the design.
        confidence: The coverage of the intervals.
        level: Another name for `confidence`.
        chunk: The most runs that `fn` is given at once, as in `sweep`.
        progress: Whether to show a progress bar on a terminal.

    Returns:
        The coefficients with their intervals. If they are not to be trusted, the call warns and the result says why.
    """
    marginals = checked_ranges(ranges)
    z = normal_quantile(confidence, level)
    d = len(marginals)
    points = stats.qmc.LatinHypercube(d, rng=generator(seed)).random(whole_number(n, "n", d + 3))
    samples = draw(marginals, points)
    for name, values in samples.items():
        if np.ptp(values) == 0:
            raise ValueError(f"ranges[{name!r}] gave {values[0]:g} in every draw. Raise n, or fix it inside fn.")

    runs = Runs("prcc", fn, samples, chunk, progress)
    inputs = _unit_ranks(np.column_stack(list(runs.design.values())))
    fits = [_correlate(inputs, _unit_ranks(runs.outputs[:, part])) for part in runs.element_slices()]
    coefficient, explained = (np.concatenate(part, axis=-1) for part in zip(*fits, strict=True))

    freedom = runs.n - d - 1
    with np.errstate(divide="ignore"):
        t = abs(coefficient) * np.sqrt(freedom / (1 - coefficient**2))
        # Fisher's transformation makes a correlation nearly normal, with a known standard error.
        fisher = np.arctanh(coefficient)
        error = 1 / np.sqrt(freedom - 1)
    runs.check_sample_size((1 - coefficient**2) * error, _WIDEST_TRUSTED)
    weak = explained < _LEAST_EXPLAINED
    if weak.any():
        runs.distrust(
            f"Monotone trends explain as little as {explained.min():.0%} of the variance of the output's ranks"
            f"{runs.which_elements(weak)}, so a coefficient near 0 does not mean no effect. Use sobol or morris."
        )
    return PRCC(
        coefficient=runs.by_name(coefficient),
        coefficient_interval=runs.by_name(np.tanh(np.stack([fisher - z * error, fisher + z * error], axis=1))),
        p_value=runs.by_name(2 * stats.t.sf(t, freedom)),
        samples=runs.design,
        outputs=runs.all_outputs,
        **runs.conclude(),
    )


def _unit_ranks(values: np.ndarray) -> np.ndarray:
    """Each column's ranks, with mean 0 and length 1."""
    ranks = stats.rankdata(values, axis=0) - (len(values) + 1) / 2
    return ranks / np.linalg.norm(ranks, axis=0)


def _correlate(inputs: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Partial correlations, (parameter, element), and each element's R², from one regression on all the inputs."""
    inverse = np.linalg.pinv(inputs.T @ inputs)
    slopes = inverse @ (inputs.T @ outputs)
    unexplained = ((outputs - inputs @ slopes) ** 2).sum(0)
    own_share = slopes**2 / np.diag(inverse)[:, None]
    # Where one parameter explains everything, the others would be correlated with rounding errors.
    own_share[own_share < _ROUNDING] = 0
    squares = own_share / np.maximum(own_share + unexplained, _ROUNDING)
    return np.sign(slopes) * np.sqrt(squares), 1 - unexplained
