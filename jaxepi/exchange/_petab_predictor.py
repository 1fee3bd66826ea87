"""The expected value and the noise of every measurement of a PEtab problem, from one batched solve."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..fitting.problem import Statuses, Values
from ..model import InitialState, Model, Params, bind, dynamics_of
from ..observe import Expected, NoiseFamily, Observed
from ..runtime import array_module, float_type
from ..solve import Method, Problem, integrate
from ._formula_trees import FormulaTree, Scope
from ._sbml_equations import SbmlEquations

# A cell of a table: a number, or the name of an estimated parameter.
Entry = float | str
# A steady state is where the model is at the last of these times, if it has not moved since the first. Once it has
# settled, the implicit method's steps grow tenfold each, and so long a time costs little.
_STEADY_TIMES = (0.0, 0.6180339887e9, 1e9)
# It has not moved if it is within this of its own size, or within the square of this of the largest state.
_STEADY = 1e-4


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


class Preequilibration(NamedTuple):
    """The steady states from which some conditions start.

    Attributes:
        inputs: As the predictor's, for each condition that is brought to its steady state.
        size: The number of those.
        sources: Which of them each simulated condition starts from, or -1 for none.
        is_kept: For each state, the simulated conditions that take it from there, and do not set it anew.
    """

    inputs: Mapping[str, Sequence[Entry]]
    size: int
    sources: Int[np.ndarray, " condition"]
    is_kept: Mapping[str, Bool[np.ndarray, " condition"]]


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
    preequilibration: Preequilibration | None = None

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
        inputs, params = self._inputs_and_params(self.inputs, p)
        steady, steady_status = self._steady_states(method, p) if self.preequilibration else ({}, 0)
        states, status = self._solved(method, params, self.ts, steady)
        status = jnp.where(steady_status == 0, status, steady_status)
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

    def _inputs_and_params(
        self, given: Mapping[str, Sequence[Entry]], p: Values
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        inputs = {name: _values(entries, p) for name, entries in given.items()}
        return inputs, self.equations.params | {name: inputs[name] for name in inputs if name in self.equations.params}

    def _steady_states(self, method: Method, p: Values) -> tuple[dict[str, Float[Array, " condition"]], Statuses]:
        """For each simulated condition, NaN if the model does not settle; and the status of that solve."""
        own = self.preequilibration
        assert own is not None
        _, params = self._inputs_and_params(own.inputs, p)
        states, status = self._solved(method, params, np.tile(_STEADY_TIMES, (own.size, 1)), {})
        ys = jnp.stack([states[name] for name in own.is_kept])
        allowed = _STEADY * (jnp.abs(ys[..., -1]) + _STEADY * jnp.abs(ys).max((0, 2))[None])
        has_settled = (jnp.abs(ys[..., -1] - ys[..., -2]) <= allowed).all(0)
        steady = {name: jnp.where(has_settled, states[name][:, -1], jnp.nan)[own.sources] for name in own.is_kept}
        return steady, jnp.where(own.sources >= 0, status[own.sources], 0)

    def _solved(
        self, method: Method, params: Params, ts: Float[np.ndarray, "condition time"], steady: Mapping[str, Array]
    ) -> tuple[dict[str, Float[Array, "condition time"]], Int[Array, " condition"]]:
        dynamics = dynamics_of(self.model, params)
        members = bind(dynamics, params, self.y0, batches={"ts": ts.shape[:1]})
        if steady:
            assert self.preequilibration is not None and members.y0 is not None
            kept = self.preequilibration.is_kept
            y0 = members.y0 | {name: jnp.where(kept[name], steady[name], members.y0[name]) for name in steady}
            members = dataclasses.replace(members, y0=y0)
        times = ts.astype(float_type())
        problem = Problem.of(dynamics, members, np.zeros(1, times.dtype), times, dynamics.states.names)
        result = integrate(problem, method)
        return dynamics.states.split(result.ys), result.status


def _values(entries: Sequence[Entry], p: Values) -> Any:
    """An array with a value for each entry, or one number if they are all the same."""
    positions = {entry: position for position, entry in enumerate(dict.fromkeys(entries))}
    distinct = [p[entry] if isinstance(entry, str) else entry for entry in positions]
    if len(distinct) == 1:
        return distinct[0]
    return array_module(distinct).asarray(distinct)[np.array([positions[entry] for entry in entries])]
