"""A model as the verbs see it: a pytree of pure functions of one member's arrays, traced from its definition."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ..runtime import float_type, listed, suggestion
from ..tracing import Traced, trace
from ._definition import Definition
from ._events import TracedEvent, trace_event
from ._flows import Flow, Rates, TracedFlow, add_up
from ._named import NamedValues, UnknownName
from ._routes import Route
from ._trees import ParameterTree
from ._values import Params, Shape, checked_rate
from ._variables import Layout

_STATIC = {"static": True}
_NEEDS_A_VALUE = (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError)


# Not an Equinox module, whose attributes are too slow to read for a verb that is called in a loop.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dynamics:
    """In every method `y` is one flat state, and `params` maps each name to its value at `t` in its declared shape."""

    function: Traced
    states: Layout = dataclasses.field(metadata=_STATIC)
    params: Layout = dataclasses.field(metadata=_STATIC)
    flows: tuple[TracedFlow, ...] = dataclasses.field(metadata=_STATIC)
    infected: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    has_new_infections: bool = dataclasses.field(metadata=_STATIC)
    reads_time: bool = dataclasses.field(metadata=_STATIC)
    constraints: tuple[tuple[str, Callable[[NamedValues], ArrayLike]], ...] = dataclasses.field(metadata=_STATIC)
    # The names of the parameters that are pytrees.
    trees: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    events: tuple[TracedEvent, ...] = ()

    @property
    def routes(self) -> tuple[Route, ...]:
        return tuple(route for flow in self.flows for route in flow.routes)

    @property
    def flow_shapes(self) -> dict[str, Shape]:
        """Of all that can be saved as a flow, which includes each route of a reaction."""
        return {flow.name: flow.shape for flow in self.flows} | {route.name: route.shape for route in self.routes}

    def rates(self, t: ArrayLike, y: Float[Array, " state"], params: Params) -> Rates:
        return self.function(t, self.states.named(self.states.split(y)), self.params.named(params))

    def derivative(self, t: ArrayLike, y: Float[Array, " state"], params: Params) -> Float[Array, " state"]:
        return self.states.join(self.rates(t, y, params).derivatives)

    def new_infections(self, t: ArrayLike, y: Float[Array, " state"], params: Params) -> Float[Array, " state"]:
        """The rate of new infections into each element of the state: zero outside the infected states."""
        arrivals = self.rates(t, y, params).new_infections
        return self.states.join({name: jnp.zeros(shape) for name, shape in self.states.shapes.items()} | arrivals)

    def rates_per_head(self, t: ArrayLike, y: Float[Array, " state"], params: Params) -> dict[str, Array]:
        """The rate of each route that has a source, divided by the number in that source.

        An empty source would give 0 / 0, so each source in turn gains a sliver. That is lost in the rounding of any
        ordinary number, and gives an empty source the limit of its rate: what a newcomer to it would meet. Where
        there is no limit, as for a fixed number of doses a day, the result is huge but finite.
        """
        # A power of two, which multiplies and divides exactly, and whose cube does not underflow.
        sliver = 2.0 ** (np.finfo(float_type()).minexp // 4)
        counts = self.states.split(y)
        per_head = {}
        for source in dict.fromkeys(route.source for route in self.routes if route.source):
            heads = self.states.join(counts | {source: counts[source] + sliver})
            totals = self.rates(t, heads, params).flows
            for route in self.routes:
                if route.source == source:
                    per_head[route.name] = totals[route.name] / heads[route.elements(self.states)[0]]
        return per_head


def trace_model(model: Definition, trees: Mapping[str, ParameterTree]) -> Dynamics:
    """The model's functions, traced for one member. The parameters in `trees` are pytrees like those."""
    try:
        return _trace(model, trees)
    except UnknownName as error:
        raise ValueError(f"In the model {model.name}: {error}") from error
    except _NEEDS_A_VALUE as error:
        raise TypeError(
            f"The model {model.name} needs the value of a state, parameter or time in Python. Use jax.numpy "
            "in place of math or numpy, and jnp.where, jnp.maximum and jnp.minimum in place of if, max and min."
        ) from error


def _trace(model: Definition, trees: Mapping[str, ParameterTree]) -> Dynamics:
    states = model.state_layout
    flows: tuple[TracedFlow, ...] = ()

    def rates(t: Array, y: NamedValues, p: NamedValues) -> Rates:
        nonlocal flows
        for holds in model.constraints.values():
            holds(p)
        output = model.function(t, y, p)
        if model.has_flows:
            totals, flows = add_up(output, states, model.infected)
            return totals
        arrivals = model.new_infections(t, y, p) if model.new_infections else {}
        return Rates(_derivatives(output, states), {}, _checked_arrivals(arrivals, states, model.infected))

    def placeholders(layout: Layout) -> dict[str, jax.ShapeDtypeStruct]:
        return {name: jax.ShapeDtypeStruct(shape, float_type()) for name, shape in layout.shapes.items()}

    tree_shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), dict(trees))
    t = jax.ShapeDtypeStruct((), float_type())
    y = states.named(placeholders(states))
    p = model.parameter_layout.named(placeholders(model.parameter_layout) | tree_shapes)
    function, shapes = trace(rates, t, y, p, source=model.function)
    return Dynamics(
        function,
        states,
        model.parameter_layout,
        flows,
        model.infected,
        has_new_infections=bool(shapes.new_infections),
        reads_time=function.reads(0),
        constraints=tuple(model.constraints.items()),
        trees=tuple(trees),
        events=tuple(trace_event(name, event, states, t, y, p) for name, event in model.events.items()),
    )


def _checked_arrivals(arrivals: object, states: Layout, infected: tuple[str, ...]) -> dict[str, Array]:
    if not isinstance(arrivals, Mapping):
        raise TypeError("new_infections must return a dict from infected state to rate, such as {'E': incidence}.")
    for name in arrivals:
        if name not in infected:
            raise ValueError(
                f"new_infections names {name!r}, which is not an infected state. {suggestion(name, infected)}"
            )
    return {
        name: checked_rate(rate, states.shapes[name], f"new_infections[{name!r}]") for name, rate in arrivals.items()
    }


def _derivatives(output: Any, states: Layout) -> dict[str, Array]:
    if isinstance(output, Mapping):
        if any(isinstance(value, Flow) for value in output.values()):
            raise TypeError("The function returns flows. Make the model with Model.from_flows(...).")
        if set(output) != set(states.names):
            raise ValueError(
                f"The field gives derivatives of {listed(output)}, but the states are {listed(states.names)}."
            )
    elif isinstance(output, tuple | list) and len(output) == len(states.names):
        output = dict(zip(states.names, output, strict=True))
    elif isinstance(output, jax.Array) and output.ndim <= 1 and output.size == states.size:
        output = states.split(jnp.ravel(output))
    elif isinstance(output, jax.Array) and output.ndim > 1 and len(output) == len(states.names):
        output = dict(zip(states.names, output, strict=True))
    else:
        found = f"{len(output)} derivatives" if isinstance(output, tuple | list) else repr(output)
        raise ValueError(
            f"The field returned {found}, but there are {len(states.names)} states. Return one derivative for each "
            f"of {listed(states.names)}, in that order."
        )
    return {name: checked_rate(output[name], s, f"The derivative of {name!r}") for name, s in states.shapes.items()}
