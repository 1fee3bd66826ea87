"""From the values of the free parameters to what each region is expected to report."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ...model import (
    Members,
    NamedSchedule,
    ParameterTree,
    Params,
    Piecewise,
    Schedule,
    array_names,
    as_floats,
    flatten_batch,
    is_surely_a_tree,
    named_states,
    named_values,
    time_function,
)
from ...observe import Expected, NoiseFamily, ObservationModel, Observations
from ...runtime import float_type, map_members, shared
from ...solve import Method, Problem, integrate
from ...tracing import Traced, trace
from ._box import Shapes
from ._random_walk import Walk

# Each free parameter's value, with a leading axis over the members.
Values = Mapping[str, Any]
Statuses = Int[Array, " member"]


class Predictor(Protocol):
    """A pytree, so that new data and fixed values compile nothing."""

    @property
    def noises(self) -> Sequence[NoiseFamily]: ...

    @property
    def given_common(self) -> dict[str, Any]:
        """The parameters that have no axis over the members, in the form that users give them."""

    def params(self, values: Values, region: Int[Array, " member"]) -> dict[str, Any]:
        """The other parameters of these members, fixed or free."""

    def expected(self, method: Method, values: Values, region: Int[Array, " member"]) -> tuple[Expected, Statuses]:
        """With a leading axis over the members on every leaf, and each member's status."""


class ModelPredictor(eqx.Module):
    """The `Predictor` of a model.

    Attributes:
        observation: How the model's solution is observed.
        by_region: Fixed values, whose leaves have a leading axis over the regions, or of length 1.
        common: Fixed values that have no such axis: functions of time, schedules of names, and pytrees.
        change_times: Those of each random walk, whose free value holds its pieces.
        start: The initial state, as a function of the parameters that `start_reads` names and of the region.
    """

    observation: ObservationModel
    by_region: dict[str, Any]
    common: dict[str, Any]
    change_times: dict[str, np.ndarray]
    start: Traced
    start_reads: tuple[str, ...] = eqx.field(static=True)

    @property
    def noises(self) -> Sequence[NoiseFamily]:
        return self.observation.noises

    def params(self, values: Values, region: Int[Array, " member"]) -> dict[str, Any]:
        fixed = jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else jnp.asarray(leaf)[region], self.by_region)
        walks = {name: Piecewise(times[None], values[name]) for name, times in self.change_times.items()}
        return fixed | dict(values) | walks

    def members(self, values: Values, region: Int[Array, " member"]) -> Members:
        params = self.params(values, region)
        own = {name: params[name] if name in params else shared(self.common[name]) for name in self.start_reads}
        y0 = map_members(lambda args: args[0](*args[1:]), (shared(self.start), own, region))
        return self.observation.bind(params | self.given_common, y0, also_read=[*params, *self.common])

    @property
    def given_common(self) -> dict[str, Any]:
        return {name: x.unpacked() if isinstance(x, ParameterTree) else x for name, x in self.common.items()}

    def expected(self, method: Method, values: Values, region: Int[Array, " member"]) -> tuple[Expected, Statuses]:
        members = self.members(values, region)
        ys, status = solved(self.observation, members, method)
        return for_all_members((self.observation.expected(ys, members, region), status), len(region))


def solved(
    observation: ObservationModel, members: Members, method: Method
) -> tuple[Float[Array, "member output column"], Statuses]:
    """The trajectory that the `observation` needs, from the deterministic model."""
    t0 = observation.t0.value(members.params | members.extras)
    result = integrate(Problem.of(observation.dynamics, members, t0, observation.ts[None], observation.saved), method)
    return result.ys, result.status


def for_all_members(tree: PyTree, count: int) -> PyTree:
    """With a leading axis of full length, also on the leaves that the members share."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape[1:])), tree)


def predictor_for(observations: Observations, fixed: Params, free: Shapes, walks: Sequence[Walk]) -> ModelPredictor:
    """Checks that `fixed` and the `free` parameters are all that the model and the observations need."""
    dynamics = observations.model.dynamics
    regions = observations.regions.shape
    _check(observations, fixed, free, walks)
    placeholders = {name: np.empty(shape) for name, shape in free.items()}
    shapes = array_names({**fixed, **placeholders}, dynamics.params.shapes) | dynamics.params.shapes

    by_region: dict[str, Any] = {}
    common: dict[str, Any] = {}
    for name, value in fixed.items():
        shape = shapes.get(name, ())
        if name in dynamics.trees or is_surely_a_tree(value):
            common[name] = ParameterTree.of(value, f"params[{name!r}]")
        elif isinstance(value, Schedule):
            times = _over_regions(value.times, 1, regions)
            by_region[name] = type(value)(times, _over_regions(value.values, 1 + len(shape), regions))
        elif isinstance(value, NamedSchedule):
            common[name] = value
        elif callable(value):
            common[name] = time_function(value, shape, f"params[{name!r}]")
        else:
            value = as_floats(value, name)
            by_region[name] = _over_regions(value if value.ndim else np.broadcast_to(value, shape), len(shape), regions)

    one_member: dict[str, Any] = {name: jax.ShapeDtypeStruct(shapes.get(name, ()), float_type()) for name in fixed}
    one_member |= {name: jax.ShapeDtypeStruct(shape, float_type()) for name, shape in free.items()}
    one_member |= {name: value for name, value in common.items() if isinstance(value, ParameterTree)}
    start, reads = _traced_start(observations, one_member)
    change_times = {walk.name: walk.times.astype(float_type()) for walk in walks}
    return ModelPredictor(observations.model, by_region, common, change_times, start, reads)


def _over_regions(value: Any, own_axes: int, regions: tuple[int, ...]) -> PyTree:
    return flatten_batch(value, value.shape[: value.ndim - own_axes], regions)


def _check(observations: Observations, fixed: Params, free: Shapes, walks: Sequence[Walk]) -> None:
    """With the free values unseen, this finds every fault but those that only some of them have."""
    regions = observations.regions.shape

    def check(values: dict[str, Array]) -> None:
        schedules = {walk.name: Piecewise(walk.times, values[walk.name]) for walk in walks}
        shape = observations.model.bind({**fixed, **values, **schedules}, observations.y0).shape
        sizes = zip(shape[::-1], regions[::-1], strict=False)
        if len(shape) > len(regions) or any(size not in (1, wanted) for size, wanted in sizes):
            raise ValueError(
                f"params and y0 have the batch shape {shape}, but the data's regions have shape {regions}. Give each "
                "fixed value one number, or one for each region."
            )

    jax.eval_shape(check, {name: jax.ShapeDtypeStruct(shape, float_type()) for name, shape in free.items()})


def _traced_start(observations: Observations, one_member: Mapping[str, Any]) -> tuple[Traced, tuple[str, ...]]:
    """`y0` as a function of the parameters that it reads and of the region, since it may hold a value for each."""
    layout = observations.model.dynamics.states
    y0 = observations.y0
    regions = observations.regions.shape
    reads: set[str] = set()

    def start(params: dict[str, Array], region: Array) -> dict[str, Array]:
        states = named_states(layout, y0(named_values(params, reader="y0", reads=reads)) if callable(y0) else y0)
        flat = {name: jnp.asarray(_over_regions(states[name], len(s), regions)) for name, s in layout.shapes.items()}
        return {name: value[region if len(value) == math.prod(regions) > 1 else 0] for name, value in flat.items()}

    jax.eval_shape(start, dict(one_member), np.int32(0))
    traced, _ = trace(start, {name: one_member[name] for name in reads}, np.int32(0), source=y0, numbers_vary=True)
    return traced, tuple(sorted(reads))
