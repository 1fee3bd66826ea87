"""The expected value and the noise of every measurement of a PEtab problem, from one batched solve."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..fitting.problem import Statuses, Values
from ..model import InitialState, Model, Params, bind, dynamics_of
from ..observe import Expected, NoiseFamily, Observed
from ..runtime import array_module, float_type
from ..solve import Method, Problem, integrate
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


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class PetabPredictor:
    """A fit's `Predictor`, with one region. `inputs` has an entry for each condition, or one for all."""

    equations: SbmlEquations
    model: Model
    y0: InitialState
    inputs: Mapping[str, Sequence[Entry]]
    ts: Float[np.ndarray, "condition time"]
    series: Sequence[Series]

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An old pickle of a fit holds it in a wrapper.
        vars(self).update(vars(state["function"]) if "function" in state else state)

    @property
    def noises(self) -> list[NoiseFamily]:
        return [family for series in self.series if (family := series.observed.noise._family)]

    @property
    def given_common(self) -> dict[str, Any]:
        return {}

    def params(self, values: Values, region: Int[Array, " member"]) -> dict[str, Any]:
        return dict(values)

    def expected(self, method: Method, values: Values, region: Int[Array, " member"]) -> tuple[Expected, Statuses]:
        """A member has the status of a condition that failed, if any did. Only that condition's rows are NaN."""
        # Published problems are often stiff at their optimum.
        method = dataclasses.replace(method, stiff="solve")
        return jax.vmap(lambda own: self._for_member(method, own))(dict(values))

    def _for_member(self, method: Method, p: Values) -> tuple[Expected, Int[Array, ""]]:
        inputs = {name: _values(entries, p) for name, entries in self.inputs.items()}
        params = self.equations.params | {name: inputs[name] for name in inputs if name in self.equations.params}
        states, status = self._solved(method, params, self.y0, self.ts)
        expected = Expected([], [])
        for series in self.series:
            at = (series.conditions, series.outputs)
            own = {name: value[series.conditions] if np.ndim(value) else value for name, value in inputs.items()}
            in_model = self.equations.at(self.ts[at], {name: y[at] for name, y in states.items()}, params | own)
            placeholders = {name: _values(entries, p) for name, entries in series.placeholders.items()}
            scope = Scope(series.formulas, placeholders, in_model.value_of)
            for part, name in zip(expected, (series.name, spread_of(series.name)), strict=True):
                part.append(jnp.where(status[series.conditions] == 0, scope.value_of(name), jnp.nan))
        return expected, status.max()

    def _solved(
        self, method: Method, params: Params, y0: InitialState, ts: Float[np.ndarray, "condition time"]
    ) -> tuple[dict[str, Float[Array, "condition time"]], Int[Array, " condition"]]:
        dynamics = dynamics_of(self.model, params)
        members = bind(dynamics, params, y0, batches={"ts": ts.shape[:1]})
        times = ts.astype(float_type())
        result = integrate(
            Problem.of(dynamics, members, np.zeros(1, times.dtype), times, dynamics.states.names), method
        )
        return dynamics.states.split(result.ys), result.status


def _values(entries: Sequence[Entry], p: Values) -> Any:
    """An array with a value for each entry, or one number if they are all the same."""
    positions = {entry: position for position, entry in enumerate(dict.fromkeys(entries))}
    distinct = [p[entry] if isinstance(entry, str) else entry for entry in positions]
    if len(distinct) == 1:
        return distinct[0]
    return array_module(distinct).asarray(distinct)[np.array([positions[entry] for entry in entries])]
