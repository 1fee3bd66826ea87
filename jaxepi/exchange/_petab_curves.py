"""The expected value and the noise of every measurement of a PEtab problem, from one batched solve."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..model import InitialState, Model
from ..observe import Observed
from ..runtime import array_module
from ..solve import simulate
from ._formula_trees import FormulaTree, Scope
from ._sbml_equations import SbmlEquations

# A cell of a table: a number, or the name of an estimated parameter.
Entry = float | str


def spread_of(observable: str) -> str:
    return f"sigma({observable})"


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """The measurements of one observable, sorted by condition and time.

    Attributes:
        name: The observable's id.
        observed: The values with their kind of noise.
        formulas: The definitions of `name` and of `spread_of(name)`, and of any other observable that they read.
        placeholders: The entry that each row gives to each of their placeholders.
        rows: Where each row is in the measurement table.
        conditions: Each row's place among the simulated conditions.
        outputs: Each row's place among the times of its condition.
    """

    name: str
    observed: Observed
    formulas: Mapping[str, FormulaTree]
    placeholders: Mapping[str, Sequence[Entry]]
    rows: Int[np.ndarray, " row"]
    conditions: Int[np.ndarray, " row"]
    outputs: Int[np.ndarray, " row"]


@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """The function that `fit_curves` takes. `inputs` has an entry for each condition, or one for all."""

    equations: SbmlEquations
    model: Model
    y0: InitialState
    inputs: Mapping[str, Sequence[Entry]]
    ts: Float[np.ndarray, "condition time"]
    series: Sequence[Series]

    def __call__(self, p: Any, rtol: Any) -> dict[str, Array]:
        return self.with_status(p, rtol)[0]

    def with_status(self, p: Any, rtol: Any) -> tuple[dict[str, Array], Int[Array, " condition"]]:
        inputs = {name: _values(entries, p) for name, entries in self.inputs.items()}
        params = self.equations.params | {name: inputs[name] for name in inputs if name in self.equations.params}
        solution = simulate(self.model, params, self.y0, self.ts, t0=0.0, rtol=rtol)
        curves = {}
        for series in self.series:
            at = (series.conditions, series.outputs)
            own = {name: value[series.conditions] if np.ndim(value) else value for name, value in inputs.items()}
            states = dict(zip(solution.names, solution.ys[at].T, strict=True))
            in_model = self.equations.at(self.ts[at], states, params | own)
            placeholders = {name: _values(entries, p) for name, entries in series.placeholders.items()}
            scope = Scope(series.formulas, placeholders, in_model.value_of)
            for name in (series.name, spread_of(series.name)):
                curves[name] = jnp.where(solution.ok[series.conditions], scope.value_of(name), jnp.nan)
        return curves, solution.status


def _values(entries: Sequence[Entry], p: Any) -> Any:
    """An array with a value for each entry, or one number if they are all the same."""
    positions = {entry: position for position, entry in enumerate(dict.fromkeys(entries))}
    distinct = [p[entry] if isinstance(entry, str) else entry for entry in positions]
    if len(distinct) == 1:
        return distinct[0]
    return array_module(distinct).asarray(distinct)[np.array([positions[entry] for entry in entries])]
