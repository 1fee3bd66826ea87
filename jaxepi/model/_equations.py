"""Tracing the functions of a model, and explaining what is wrong with them."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime import float_type, listed, suggestion
from ..tracing import trace
from ._dynamics import Dynamics
from ._events import trace_event
from ._flows import Flow, Rates, Route, checked_rate, rates_of, routes_of
from ._named import UnknownName
from ._trees import ParameterTree
from ._variables import Layout

if TYPE_CHECKING:
    from ._model import Model

_NEEDS_A_VALUE = (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError)


def trace_model(model: "Model", trees: Mapping[str, ParameterTree]) -> Dynamics:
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


def _trace(model: "Model", trees: Mapping[str, ParameterTree]) -> Dynamics:
    states = model._states
    routes: tuple[Route, ...] = ()

    def rates(t: Array, y: Any, p: Any) -> Rates:
        nonlocal routes
        for _, holds in model._constraints:
            holds(p)
        output = model._function(t, y, p)
        if model._from_flows:
            routes = routes_of(output, states)
            return rates_of(output, routes, states, model.infected)
        arrivals = model._new_infections(t, y, p) if model._new_infections else {}
        return Rates(_derivatives(output, states), {}, _checked_arrivals(arrivals, states, model.infected))

    def placeholders(layout: Layout) -> dict[str, Any]:
        return {name: jax.ShapeDtypeStruct(shape, float_type()) for name, shape in layout.shapes.items()}

    tree_shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), dict(trees))
    t = jax.ShapeDtypeStruct((), float_type())
    y = states.named(placeholders(states))
    p = model._params.named(placeholders(model._params) | tree_shapes)
    function, shapes = trace(rates, t, y, p, source=model._function)
    dynamics = Dynamics(
        function,
        states,
        model._params,
        routes,
        model.infected,
        has_new_infections=bool(shapes.new_infections),
        reads_time=function.reads(0),
        constraints=model._constraints,
        trees=tuple(trees),
    )
    events = tuple(trace_event(name, event, states, t, y, p) for name, event in model._events)
    return dataclasses.replace(dynamics, events=events)


def _checked_arrivals(arrivals: Any, states: Layout, infected: tuple[str, ...]) -> dict[str, Array]:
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
