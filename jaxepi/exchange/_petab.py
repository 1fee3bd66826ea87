"""`read_petab`, and what it returns."""

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model import Numbers, as_floats, as_mapping, common_shape
from ..observe import Data, Expected, log_density
from ..runtime import Status, is_traced, listed, suggestion, warn
from ._files import FilePath, existing_file, reading, require
from ._petab_curves import Curves, spread_of

if TYPE_CHECKING:
    import pandas as pd

    from ..fitting import Fit
    from ._petab_translation import Unknowns

# Published log-likelihoods are compared to six digits and more, and a narrow noise magnifies the solver's error.
_RTOL = 1e-10


def read_petab(path: FilePath) -> "PetabProblem":
    """Read an estimation problem in PEtab version 1. It needs the extra `sbml`.

    Args:
        path: The problem's YAML file.

    Returns:
        The problem, which has a log-likelihood and can be fitted.

    Raises:
        ValueError: If a file is invalid, if `read_sbml` would refuse the model, or if the problem uses what is not
            supported: preequilibration, measurements at steady state, several models, extensions or URLs.
    """
    require("read_petab", "libsbml", "petab")
    from ._petab_files import read_files
    from ._petab_translation import translate_problem

    file = existing_file(path)
    with reading(file):
        files = read_files(file)
        return PetabProblem(*translate_problem(files), files.measurements)


class PetabProblem:
    """A model, its conditions and its measurements. Parameters are on the linear scale everywhere."""

    def __init__(self, curves: Curves, unknowns: "Unknowns", measurements: "pd.DataFrame") -> None:
        self._curves = curves
        self._unknowns = unknowns
        self._measurements = measurements

    @property
    def nominal(self) -> dict[str, float]:
        """The nominal value of each estimated parameter, or NaN where the table has none."""
        return dict(self._unknowns.nominal)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The bounds of each estimated parameter."""
        return dict(self._unknowns.bounds)

    def __repr__(self) -> str:
        return (
            f"<PEtab problem {self._curves.equations.name}: {len(self.nominal)} estimated parameters, "
            f"{len(self._curves.ts)} conditions, {len(self._measurements)} measurements>"
        )

    def loglik(self, values: Mapping[str, Numbers], *, rtol: float = _RTOL) -> Float[Array, " *batch"]:
        """The log-likelihood, without priors. `jit`, `vmap` and `grad` work on it.

        Args:
            values: A number for each estimated parameter. Arrays broadcast, and make a batch.
            rtol: The solver's tolerance.

        Returns:
            A number for each member. It is NaN if a condition could not be solved, and an eager call warns of that.
        """
        arrays = self._checked(values)
        shape = common_shape({f"values[{name!r}]": array.shape for name, array in arrays.items()})
        loglik, status = _loglik(self._curves, shape, arrays, rtol)
        if not is_traced(loglik):
            _warn_of_failures(np.asarray(status), np.isnan(loglik).any())
        return loglik

    def table(self, values: Mapping[str, float], *, rtol: float = _RTOL) -> "pd.DataFrame":
        """The measurement table, with the model's value for each row in the column `simulation`.

        Args:
            values: A number for each estimated parameter.
            rtol: The solver's tolerance.

        Returns:
            The table, in the order of the files. Rows of a condition that could not be solved are NaN, with a warning.
        """
        arrays = self._checked(values)
        if any(array.shape for array in arrays.values()):
            raise ValueError("table takes one number for each parameter. Call it once for each member of a batch.")
        curves, status = _simulated(self._curves, arrays, rtol)
        simulation = np.empty(len(self._measurements))
        for series in self._curves.series:
            simulation[series.rows] = curves[series.name]
        _warn_of_failures(np.asarray(status), np.isnan(simulation).any())
        return self._measurements.assign(simulation=simulation)

    def fit(self, *, start: Mapping[str, float] | None = None, **options: Any) -> "Fit":
        """Estimate the parameters, with the problem's own bounds, scales and objective priors.

        The starts are spread within the bounds. The nominal values are not among them unless given as `start`.

        Args:
            start: Values to start from as well.
            **options: Any of `starts`, `max_starts`, `seed`, `optimizer`, `finish`, `steps`, `time_limit`, `progress`
                and `rtol`, as in `jaxepi.fit`.

        Returns:
            A `Fit`, with a series for each observable.
        """
        from ..fitting import fit_curves

        unknowns = self._unknowns
        start = as_mapping({} if start is None else start, "start")
        self._check_names(start, "start")
        if unknowns.with_start_priors:
            warn(
                f"The initialisation priors of {listed(unknowns.with_start_priors)} are not used: starts are spread "
                "within the bounds. To start from a point of your own as well, give start=."
            )
        observed = [series.observed for series in self._curves.series]
        return fit_curves(
            self._curves, start, observed, unknowns.bounds, priors=unknowns.priors, scales=unknowns.scales, **options
        )

    def _check_names(self, values: Mapping[str, Any], what: str) -> None:
        for name in values:
            if name not in self._unknowns.nominal:
                raise ValueError(f"{what} has {name!r}, which is not estimated. {suggestion(name, self.nominal)}")

    def _checked(self, values: Any) -> dict[str, Any]:
        values = as_mapping(values, "values")
        self._check_names(values, "values")
        if missing := [name for name in self.nominal if name not in values]:
            raise ValueError(f"values lacks {listed(missing)}. To keep nominal values, give problem.nominal | values.")
        arrays = {name: as_floats(value, f"values[{name!r}]") for name, value in values.items()}
        for name, array in arrays.items():
            if not is_traced(array) and not np.isfinite(array).all():
                raise ValueError(f"values[{name!r}] is NaN or infinite. Give a finite number.")
        return arrays


@functools.partial(jax.jit, static_argnums=0)
def _simulated(curves: Curves, values: dict[str, Any], rtol: Any) -> tuple[dict[str, Array], Array]:
    return curves.with_status(values, rtol)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _loglik(curves: Curves, shape: tuple[int, ...], values: dict[str, Any], rtol: Any) -> tuple[Array, Array]:
    noises: list[Any] = [series.observed.noise._family for series in curves.series]
    data = Data.of(noises, [series.observed._values for series in curves.series])

    def for_member(own: dict[str, Any]) -> tuple[Array, Array]:
        found, status = curves.with_status(own, rtol)
        means = [found[series.name] for series in curves.series]
        spreads = [found[spread_of(series.name)] for series in curves.series]
        return log_density(noises, Expected(means, spreads), data), status

    if not shape:
        return for_member(values)
    flat = {name: jnp.broadcast_to(value, shape).reshape(math.prod(shape)) for name, value in values.items()}
    loglik, status = jax.vmap(for_member)(flat)
    return loglik.reshape(shape), status


def _warn_of_failures(status: np.ndarray, has_nan: bool | np.bool_) -> None:
    if status.any():
        causes = " ".join(f"{Status(code).name}: {Status(code).message}" for code in np.unique(status[status != 0]))
        warn(f"{np.count_nonzero(status)} of {status.size} solves failed, and what depends on them is NaN. {causes}")
    elif has_nan:
        warn("The result holds NaN. Look for an observable that is undefined, or a noise that is not positive.")
