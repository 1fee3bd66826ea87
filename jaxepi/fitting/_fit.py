"""The functions that make, load and compare fits."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model import InitialState, Model, Params, as_mapping
from ..observe import Observed, Start
from ..runtime import ProgramName, listed, warn
from ._result import Fit
from ._storage import load
from .problem import DEFAULT_RTOL, Arguments, Bounds, Distribution, Scales, estimation_for
from .search import Estimate, SearchOptions, search

if TYPE_CHECKING:
    import diffrax
    import optax
    import pandas as pd


def fit(
    model: Model,
    params: Params,
    y0: InitialState,
    observed: Observed | Sequence[Observed],
    free: Bounds,
    *,
    t0: Start = None,
    starts: int = 16,
    seed: int = 0,
    optimizer: "optax.GradientTransformation | None" = None,
    shared: str | Collection[str] = (),
    steps: int | None = None,
    progress: bool = True,
    priors: Mapping[str, Distribution] | None = None,
    scales: Scales | None = None,
    max_starts: int | None = None,
    finish: bool = True,
    time_limit: float | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    adjoint: "diffrax.AbstractAdjoint | None" = None,
    rtol: float = DEFAULT_RTOL,
    max_steps: int | None = None,
    program: ProgramName | None = None,
) -> Fit:
    """Estimate the `free` parameters by maximum likelihood, for every region of `observed`.

    It warns if the search did not converge, or if no two starts agreed on the best point.

    >>> cases = je.Observed((range(1, 9), [6, 7, 9, 13, 15, 21, 27, 33]), of="infection", noise=je.Poisson())
    >>> result = fit(je.models.sir, {"gamma": 0.2, "N": 1000}, [990, 10, 0], cases, free={"beta": (0.01, 10)})
    >>> round(result.params["beta"], 2), result.converged
    (0.49, True)

    Args:
        model: A `Model`.
        params: The fixed values: one for all regions, or an array, Series or dict with one for each. A free name
            that is also here is started from that value as well. A free name that is a `random_walk` here drifts.
        y0: The initial state. As a function of `p` it can read free parameters.
        observed: An `Observed`, or a list of them.
        free: Maps each name to its bounds, which also hold the starts. Positive bounds mean a log scale.
        t0: The start: a number, a date or the name of a parameter. By default 0, which with dates is the start of
            the first row's period.
        starts: The number of starting points for each region.
        seed: Chooses the starting points.
        optimizer: An Optax optimiser to run before the Fisher-scoring finish. It sees each parameter's bounds as
            0 and 1.
        shared: The free names that have one value for all regions.
        steps: The most steps that the optimiser (200), and each stage of the finish (300 or more), may take.
        progress: Whether to show a progress bar on a terminal.
        priors: A SciPy or NumPyro distribution for any of the free names. The fit is then the posterior's mode. That
            of a `random_walk` is for its first value.
        scales: "log" or "linear" for any of the free names, in place of the scale that its bounds imply.
        max_starts: While too few starts agree, their number doubles up to this: by default 16 times `starts`.
        finish: With False, only the `optimizer` runs.
        time_limit: After this many seconds, compiling included, the best point so far is returned as not converged.
        solver: A Diffrax solver, as in `simulate`.
        adjoint: A Diffrax adjoint, as in `simulate`. Most steps then use its gradient in place of a Jacobian.
        rtol: The solver's tolerance in the last stage. Earlier stages are looser.
        max_steps: The steps that a solve may take, as in `simulate`.
        program: "cpu", "gpu" or "diffrax", as in `simulate`. The result's methods keep it, and the solver.

    Returns:
        A `Fit`.
    """
    options = SearchOptions(starts, max_starts, seed, optimizer, finish, steps, time_limit, progress)
    arguments = Arguments(
        model,
        as_mapping(params, "params"),
        y0,
        observed,
        as_mapping(free, "free"),
        _optional_mapping(priors, "priors"),
        _optional_mapping(scales, "scales"),
        shared=shared,
        t0=t0,
        solver=solver,
        adjoint=adjoint,
        rtol=rtol,
        max_steps=max_steps,
        program=program,
    )
    return fit_arguments(arguments, options)


def fit_arguments(arguments: Arguments, options: SearchOptions) -> Fit:
    return Fit(search(estimation_for(arguments), options))


def load_fit(
    path: str | os.PathLike[str],
    *,
    model: Model | None = None,
    y0: InitialState | None = None,
    params: Params | None = None,
    observed: Observed | Sequence[Observed] | None = None,
    priors: Mapping[str, Distribution] | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    adjoint: "diffrax.AbstractAdjoint | None" = None,
) -> Fit:
    """Read a file that `Fit.save` wrote. No code is run from it.

    The file holds data, so whatever was code is given again, and an error lists what is needed. The fit is then
    checked against its stored log-likelihood.

    Args:
        path: The file.
        model: The model, unless it is one of `jaxepi.models`.
        y0: The initial state, if it was a function.
        params: Any parameters that were functions or pytrees of your own classes.
        observed: The observations, if any part of them was a function.
        priors: Any priors that were not plain SciPy or NumPyro distributions.
        solver: The Diffrax solver, if there was one.
        adjoint: The Diffrax adjoint, if there was one.

    Returns:
        The `Fit`.
    """
    whole = {"model": model, "y0": y0, "observed": observed, "solver": solver, "adjoint": adjoint}
    entries = {"params": _optional_mapping(params, "params"), "priors": _optional_mapping(priors, "priors")}
    return Fit(load(path, {name: value for name, value in whole.items() if value is not None}, entries))


def _optional_mapping(value: Mapping[str, Any] | None, what: str) -> dict[str, Any]:
    return {} if value is None else as_mapping(value, what)


def compare(fits: Mapping[Any, Fit]) -> "pd.DataFrame":
    """Rank fits to the same data by AIC. Regions are added up.

    Args:
        fits: Maps a name to each fit.

    Returns:
        A row for each fit, best first: `parameters`, `loglik`, `aic`, `delta_aic`, the Akaike `weight`, `converged`.
    """
    import pandas as pd

    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise TypeError("fits must map names to results of jaxepi.fit, as in {'sir': first, 'seir': second}.")
    each = {name: fit._estimate for name, fit in fits.items()}
    (first_name, first), *others = each.items()
    for name, other in others:
        if not np.array_equal(_observations(first), _observations(other)):
            raise ValueError(
                f"{first_name!r} and {name!r} were fitted to different observations, so their AICs cannot be "
                "compared. Give both the same data, and check that both could fit every region."
            )
    if unfinished := [name for name, own in each.items() if not own.converged[own.data.counts > 0].all()]:
        warn(f"{listed(unfinished)} did not converge, so the ranking may be wrong. Try more steps or starts.")
    totals = [[x[own.is_fitted].sum() for x in (own.parameter_count, own.optimum.loglik)] for own in each.values()]
    table = pd.DataFrame(totals, pd.Index(list(each), name="fit"), ["parameters", "loglik"])
    # A random walk counts by its effective degrees of freedom, which are not whole.
    if not any(own.estimation.walks for own in each.values()):
        table["parameters"] = table["parameters"].round().astype(int)
    table["aic"] = 2 * (table["parameters"] - table["loglik"])
    table["delta_aic"] = table["aic"] - table["aic"].min()
    table["weight"] = (likelihoods := np.exp(-table["delta_aic"] / 2)) / likelihoods.sum()
    table["converged"] = [name not in unfinished for name in each]
    return table.sort_values("aic", kind="stable")


def _observations(estimate: Estimate) -> np.ndarray:
    values = np.concatenate([own[estimate.is_fitted].ravel() for own in estimate.data.values])
    return np.sort(values[~np.isnan(values)])
