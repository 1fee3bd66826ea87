"""A model as the verbs see it: a pytree of pure functions of one member's arrays."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..tracing import Traced
from ._events import TracedEvent
from ._flows import Rates, Route
from ._variables import Layout

_STATIC = {"static": True}


# Not an Equinox module, whose attributes are too slow to read for a verb that is called in a loop.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dynamics:
    """In every method `y` is one flat state, and `params` maps each name to its value at `t` in its declared shape."""

    function: Traced
    states: Layout = dataclasses.field(metadata=_STATIC)
    params: Layout = dataclasses.field(metadata=_STATIC)
    routes: tuple[Route, ...] = dataclasses.field(metadata=_STATIC)
    infected: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    has_new_infections: bool = dataclasses.field(metadata=_STATIC)
    reads_time: bool = dataclasses.field(metadata=_STATIC)
    constraints: tuple[tuple[str, Callable[[Any], Any]], ...] = dataclasses.field(metadata=_STATIC)
    # The names of the parameters that are pytrees.
    trees: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    events: tuple[TracedEvent, ...] = ()

    @property
    def flow_shapes(self) -> dict[str, tuple[int, ...]]:
        return {route.name: route.shape for route in self.routes}

    def rates(self, t: Any, y: Float[Array, " state"], params: Mapping[str, Any]) -> Rates:
        return self.function(t, self.states.named(self.states.split(y)), self.params.named(params))

    def derivative(self, t: Any, y: Float[Array, " state"], params: Mapping[str, Any]) -> Float[Array, " state"]:
        return self.states.join(self.rates(t, y, params).derivatives)

    def new_infections(self, t: Any, y: Float[Array, " state"], params: Mapping[str, Any]) -> Float[Array, " state"]:
        """The rate of new infections into each element of the state: zero outside the infected states."""
        arrivals = self.rates(t, y, params).new_infections
        return self.states.join({name: jnp.zeros(shape) for name, shape in self.states.shapes.items()} | arrivals)
