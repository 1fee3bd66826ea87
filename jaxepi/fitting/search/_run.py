"""A whole search, from a checked problem to its estimate."""

import dataclasses
import numbers

import numpy as np
import optax
from tqdm.auto import tqdm

from ...runtime import warn
from ..problem import Estimation, checked_count
from ._estimate import Estimate, Optimum
from ._marginal import with_estimated_steps
from ._multistart import Found, Multistart
from ._progress import SearchProgress
from ._starts import Starts

_OPTIMIZER_STEPS = 200
_STEPS = 300
_STEPS_FOR_EACH_UNKNOWN = 10
# By default the starts may double four times.
_MOST_STARTS_FOR_EACH = 16
# The share of solves that may reach the solver's max_steps unremarked, since a few trial points are always wild.
_TOLERATED_CAPS = 0.01


@dataclasses.dataclass(frozen=True)
class SearchOptions:
    """The options of `fit` that steer the search."""

    starts: int = 16
    max_starts: int | None = None
    seed: int = 0
    optimizer: optax.GradientTransformation | None = None
    finish: bool = True
    steps: int | None = None
    time_limit: float | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        checked_count(self.starts, "starts")
        if self.steps is not None:
            checked_count(self.steps, "steps")
        if self.max_starts is not None and checked_count(self.max_starts, "max_starts") < self.starts:
            raise ValueError(f"max_starts is {self.max_starts}, below starts. Give at least {self.starts}.")
        if self.optimizer is not None and not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(f"optimizer is {self.optimizer!r:.60}. Give an Optax optimiser, such as optax.adam(0.01).")
        if self.optimizer is None and not self.finish:
            raise ValueError("finish=False runs an optimiser alone. Give one, such as optimizer=optax.adam(0.01).")
        if self.time_limit is not None and not (isinstance(self.time_limit, numbers.Real) and self.time_limit > 0):
            raise ValueError(f"time_limit is {self.time_limit!r}. Give a positive number of seconds.")


def search(estimation: Estimation, options: SearchOptions) -> Estimate:
    """Warns of any region whose search did not converge, or whose starts did not agree."""
    unknown_steps = [walk.name for walk in estimation.walks if walk.process.step is None]
    if unknown_steps and not options.finish:
        raise ValueError(f"With finish=False, the step of the random_walk {unknown_steps[0]!r} must be given.")
    with tqdm(desc="fitting", unit=" steps", leave=False, disable=None if options.progress else True) as bar:
        progress = SearchProgress(options.time_limit, bar.update)
        plan = Multistart(
            Starts.of(estimation, options.seed),
            starts=options.starts,
            max_starts=options.max_starts or _MOST_STARTS_FOR_EACH * options.starts,
            steps=options.steps or max(_STEPS, _STEPS_FOR_EACH_UNKNOWN * estimation.box.size),
            optimizer=options.optimizer,
            optimizer_steps=options.steps or _OPTIMIZER_STEPS,
            progress=progress,
        )
        run = plan.run if options.finish else plan.run_optimizer_alone
        found = run(estimation.objective, estimation.guess, estimation.shared)
        objective, best, _ = found
        agreed = found.agreed
        # A rough solve can put the loss a little below its true least value.
        history = np.maximum(progress.history, best.at.value[:, None])
        history[:, -1] = best.at.value
        history = np.maximum.accumulate(history[:, ::-1], axis=1)[:, ::-1]
        if estimation.walks and options.finish:
            objective, best = with_estimated_steps(
                estimation, objective, best, iterations=plan.steps, progress=progress.unrecorded()
            )

    is_fitted = (objective.datasets.data.counts > 0) & ~objective.left_out
    is_fitted &= np.repeat(np.isfinite(best.at.value), len(objective.slots))
    if len(objective.slots) > 1 or objective.loss.has_penalty:
        loglik = objective.by_region(best.points, np.arange(objective.groups))[0].ravel()
    else:
        loglik = -best.at.value
    optimum = Optimum(
        points=best.points,
        converged=best.converged,
        starts=found.starts,
        agreed=agreed,
        history=history,
        loglik=np.where(is_fitted, loglik, np.nan),
        precision=objective.datasets.precision,
        linear_term=objective.datasets.linear_term,
        was_cut_short=np.asarray(progress.was_cut_short),
    )
    estimate = Estimate(estimation, optimum)
    _report(estimate, found, options)
    return estimate


def _report(estimate: Estimate, found: Found, options: SearchOptions) -> None:
    """One warning at most."""
    where = estimate.regions.where
    sentences = []
    if (failed := np.flatnonzero(~estimate.converged)).size:
        sentences += [f"The fit did not converge{where(failed)}.", *dict.fromkeys(estimate.status[failed])]
    is_lonely = estimate.converged & (estimate.starts > 1) & (estimate.starts_agreed < 2)
    if options.finish and (lonely := np.flatnonzero(is_lonely)).size:
        option = "starts" if found.objective.has_many_unknowns or estimate.is_joint else "max_starts"
        sentences.append(
            f"No two of {estimate.starts[lonely].max()} starts agreed on the best point{where(lonely)}, so a better "
            f"one may exist. Raise {option}, narrow the bounds, or give a good start in params."
        )
    for walk in estimate.estimation.walks:
        # Its bounds are those of all its values, so they cannot keep the first within a prior's support.
        if prior := found.objective.loss.posterior.priors.get(walk.name):
            low, high = prior.support
            first = estimate.values[:, found.objective.loss.prior_positions(walk.name)]
            if ((first < low) | (first > high)).any():
                sentences.append(f"The first value of {walk.name!r} has left its prior's support. Give a wider prior.")
    tally = found.objective.tally
    if tally["capped"] > _TOLERATED_CAPS * tally["solves"]:
        sentences.append(
            f"In {tally['capped'] / tally['solves']:.0%} of its solves the search ran out of steps and dropped "
            "the point, so it may have missed the optimum. Raise max_steps, or narrow the bounds."
        )
    if sentences:
        warn(" ".join(sentences))
