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
from ..observe import Data
from ..runtime import Status, is_traced, listed, suggestion, warn
from ..solve import Method
from ._files import FilePath, existing_file, reading, require

if TYPE_CHECKING:
    import pandas as pd

    from ..fitting import Fit
    from ._petab_predictor import PetabPredictor
    from ._petab_tables import PetabUnknowns

# Published log-likelihoods are compared to six digits and more, and a narrow noise magnifies the solver's error.
_RTOL = 1e-10
_SOLVER_OPTIONS = ("solver", "adjoint", "rtol", "max_steps", "program")


def read_petab(path: FilePath) -> "PetabProblem":
    """Read an estimation problem in PEtab version 1. It needs the extra `sbml`.

    Args:
        path: The problem's YAML file.

    Returns:
        The problem, which has a log-likelihood and can be fitted.

    Raises:
        ValueError: If a file is invalid, if `read_sbml` would refuse the model, or if the problem uses what is not
            supported: measurements at steady state, several models, extensions or URLs.
    """
    require("read_petab", "libsbml", "petab")
    from ._petab_files import read_files
    from ._petab_tables import translate_problem

    file = existing_file(path)
    with reading(file):
        files = read_files(file)
        return PetabProblem(*translate_problem(files), files.measurements)


class PetabProblem:
    """A model, its conditions and its measurements. Parameters are on the linear scale everywhere."""

    def __init__(self, predictor: "PetabPredictor", unknowns: "PetabUnknowns", measurements: "pd.DataFrame") -> None:
        self._predictor = predictor
        self._unknowns = unknowns
        self._measurements = measurements

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Old pickles have another name for the predictor.
        vars(self).update(state, _predictor=state.get("_predictor") or state["_curves"])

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
            f"<PEtab problem {self._predictor.equations.name}: {len(self.nominal)} estimated parameters, "
            f"{len(self._predictor.ts)} conditions, {len(self._measurements)} measurements>"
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
        loglik, status = _loglik(self._predictor, Method.of(rtol), shape, arrays)
        if not is_traced(loglik):
            _warn_of_failures(self._predictor, np.asarray(status), np.isnan(loglik).any())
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
        means, status = _simulated(self._predictor, Method.of(rtol), arrays)
        simulation = np.empty(len(self._measurements))
        for series, mean in zip(self._predictor.series, means, strict=True):
            simulation[series.rows] = mean
        _warn_of_failures(self._predictor, np.asarray(status), np.isnan(simulation).any())
        return self._measurements.assign(simulation=simulation)

    def fit(self, *, start: Mapping[str, float] | None = None, **options: Any) -> "Fit":
        """Estimate the parameters, with the problem's own bounds, scales and objective priors.

        The starts are spread within the bounds. The nominal values are not among them unless given as `start`.

        Args:
            start: Values to start from as well.
            **options: Any of `starts`, `max_starts`, `seed`, `optimizer`, `finish`, `steps`, `time_limit`, `progress`,
                `solver`, `adjoint`, `rtol`, `max_steps` and `program`, as in `jaxepi.fit`.

        Returns:
            A `Fit`, with a series for each observable.
        """
        from ..fitting import fit_arguments
        from ..fitting.problem import Arguments
        from ..fitting.search import SearchOptions

        unknowns = self._unknowns
        start = as_mapping({} if start is None else start, "start")
        self._check_names(start, "start")
        if unknowns.with_start_priors:
            warn(
                f"The initialisation priors of {listed(unknowns.with_start_priors)} are not used: starts are spread "
                "within the bounds. To start from a point of your own as well, give start=."
            )
        observed = [series.observed for series in self._predictor.series]
        solving = {name: options.pop(name) for name in _SOLVER_OPTIONS if name in options}
        arguments = Arguments(
            self._predictor, start, None, observed, unknowns.bounds, unknowns.priors, unknowns.scales, **solving
        )
        return fit_arguments(arguments, SearchOptions(**options))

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


@jax.jit
def _simulated(predictor: "PetabPredictor", method: Method, values: dict[str, Array]) -> tuple[list[Array], Array]:
    expected, status = predictor.expected(method, {name: x[None] for name, x in values.items()}, jnp.zeros(1, int))
    return [mean[0] for mean in expected.means], status


@functools.partial(jax.jit, static_argnums=2)
def _loglik(
    predictor: "PetabPredictor", method: Method, shape: tuple[int, ...], values: dict[str, Array]
) -> tuple[Array, Array]:
    from ..fitting.problem import LogPosterior

    count = math.prod(shape)
    flat = {name: jnp.broadcast_to(value, shape).reshape(count) for name, value in values.items()}
    data = Data.of(predictor.noises, [series.observed._values[None] for series in predictor.series])
    loglik, status = LogPosterior(predictor, {}, ()).log_likelihood(method, flat, jnp.zeros(count, int), data)
    return loglik.reshape(shape), status


def _warn_of_failures(predictor: "PetabPredictor", status: np.ndarray, has_nan: bool | np.bool_) -> None:
    unsteady = " A preequilibration that reaches no steady state gives NaN too." if predictor.preequilibration else ""
    if status.any():
        causes = " ".join(f"{Status(code).name}: {Status(code).message}" for code in np.unique(status[status != 0]))
        count = f"{np.count_nonzero(status)} of {status.size}"
        warn(f"{count} members failed in a condition, which gives NaN. {causes}{unsteady}")
    elif has_nan:
        warn("The result holds NaN. Look for an observable that is undefined, or a noise that is not positive.")
