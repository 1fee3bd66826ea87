"""Ranking fits of the same data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime import listed, warn
from ._result import Fit
from .search import Estimate

if TYPE_CHECKING:
    import pandas as pd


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
