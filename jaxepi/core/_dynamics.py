"""A model as the verbs see it: a pytree of pure functions of one member's arrays."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._traced import Traced
from ._variables import Layout


class Route(NamedTuple):
    """Where a flow runs. A scalar state at one end of an array-shaped flow gives or takes its sum."""

    name: str
    source: str | None
    target: str | None
    shape: tuple[int, ...]


class Rates(NamedTuple):
    derivatives: dict[str, Array]
    flows: dict[str, Array]
    new_infections: dict[str, Array]


class Dynamics(eqx.Module):
    """In every method `y` is one flat state, and `params` maps each name to its value at `t` in its declared shape."""

    function: Traced
    states: Layout = eqx.field(static=True)
    params: Layout = eqx.field(static=True)
    routes: tuple[Route, ...] = eqx.field(static=True)
    infected: tuple[str, ...] = eqx.field(static=True)
    has_new_infections: bool = eqx.field(static=True)
    reads_time: bool = eqx.field(static=True)
    constraints: tuple[tuple[str, Callable[[Any], Any]], ...] = eqx.field(static=True)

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
