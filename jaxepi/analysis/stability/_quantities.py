"""The quantities that an argument needs to be non-positive, each with the size that bounds its rounding error."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ...model import Dynamics, Layout, Model, Params, StateFunction, States
from ...numerics import AnyArray
from ...runtime import detach_unless, map_members
from ...tracing import Traced
from ._annotations import with_size
from ._functions import StateFunctions, Values, field, values_of
from ._projection import ON_FACE
from ._region import Region, jacobian

# function(definition, y, values), of one member. `definition` is a pytree of the functions that it needs.
Formula = Callable[[Any, Array, Values], Array]


class Quantity(eqx.Module):
    """A number for each state `y` of a region, and for each `face` of it if that matters. NaN where undefined."""

    def value(self, y: Array, values: Values, face: Array) -> Array:
        raise NotImplementedError

    def state_size(self, y: Array, values: Values, bounds: Array) -> Array:
        """The size, in the sense of `with_size`, of each element of the state."""
        return jnp.abs(y)


class GivenFunction(Quantity):
    """A user's function, as it is."""

    function: Traced

    def value(self, y: Array, values: Values, face: Array) -> Array:
        return self.function(y, values)


class OrbitalDerivative(Quantity):
    """The derivative of a function along solutions."""

    dynamics: Dynamics
    function: Traced

    def value(self, y: Array, values: Values, face: Array) -> Array:
        level, rate = jax.jvp(lambda x: self.function(x, values), (y,), (field(self.dynamics, y, values),))
        # The logarithm of a negative number is NaN, but its derivative comes out finite.
        return jnp.where(jnp.isfinite(level), rate, jnp.nan)


class Divergence(Quantity):
    """The divergence of a multiple of the field, in the two elements that `plane` numbers among the free ones."""

    dynamics: Dynamics
    region: Region
    multiplier: Traced
    sign: np.ndarray
    plane: tuple[int, ...] = eqx.field(static=True)

    def value(self, y: Array, values: Values, face: Array) -> Array:
        free = self.region.free

        def weighted(x: Array) -> Array:
            state = self.region.complete(x, values)
            return self.multiplier(state, values) * field(self.dynamics, state, values)[free]

        divergence = sum(jax.jvp(weighted, (y[free],), (jnp.eye(len(free))[i],))[1][i] for i in self.plane)
        return jnp.where(jnp.isfinite(self.multiplier(y, values)), self.sign * divergence, jnp.nan)


class Outflow(Quantity):
    """The speed at which solutions leave through the face that `face` numbers among `Region.face_functions`."""

    dynamics: Dynamics
    region: Region
    rtol: np.ndarray

    def value(self, y: Array, values: Values, face: Array) -> Array:
        velocity = field(self.dynamics, y, values)
        _, rates = jax.jvp(lambda x: self.region.face_functions(x, values), (y,), (velocity,))
        return -rates[face]

    def state_size(self, y: Array, values: Values, bounds: Array) -> Array:
        # On the face S + I = 1, I is known only as well as 1 - S is: (1, 1e-17) passes for a point of it.
        region = self.region
        if region.is_box:
            return jnp.abs(y)

        def other_faces(x: Array) -> Array:
            return region.face_functions(x, values)[2 * len(region.free) :]

        x = lax.stop_gradient(y)
        slopes = jnp.abs(jacobian(other_faces, x))
        thickness = 4 * ON_FACE * jnp.finfo(x.dtype).eps * (slopes @ jnp.abs(x))
        touches = (jnp.abs(other_faces(x)) <= thickness)[:, None] & (slopes > 0)
        uncertainty = jnp.where(touches, thickness[:, None] / slopes, 0).max(axis=0)
        is_pinned = jnp.zeros(x.size, bool).at[region.free].set(bounds[0] == bounds[1])
        return jnp.maximum(jnp.abs(y), jnp.where(is_pinned, 0, uncertainty / self.rtol))


@jax.jit
def evaluate_with_size(
    quantity: Quantity, values: Values, bounds: Array, states: Array, directions: Array, faces: Array
) -> tuple[Array, Array]:
    """The value and size at each state, along the last axis, and their derivatives along `directions`."""

    def for_state(bounds: Array, state: Array, direction: Array, face: Array) -> tuple[Array, Array]:
        def value_and_size(y: Array) -> Array:
            size = quantity.state_size(y, values, bounds)
            return jnp.stack(with_size(lambda x: quantity.value(x, values, face), y, size))

        return jax.jvp(value_and_size, (state,), (direction,))

    return jax.vmap(for_state)(bounds, states, directions, faces)


def lyapunov_rate(model: Model, params: Params, V: StateFunction, y: States) -> Float[Array, "*batch"]:
    """The derivative of `V` along solutions, `V' = grad(V) @ f`: to compare with one worked out by hand.

    >>> params = {"beta": 0.5, "gamma": 0.25, "N": 1}
    >>> lyapunov_rate(je.models.sir, params, lambda y, p: y.I, {"S": [1, 0.25], "I": 0.5}).tolist()
    [0.125, -0.0625]

    Args:
        model: A model without events, whose equations do not read the time.
        params: Constant parameters, with any batch axes. `V` may read scalars that are not the model's.
        V: A function of `(y, p)`, written with `jax.numpy`, that returns one number.
        y: The states at which to differentiate, in any form that `y0` takes.

    Returns:
        `V'` for each member. It is NaN where `V` is not finite.
    """
    functions = StateFunctions.of_autonomous(model, params, "lyapunov_rate")
    derivative = OrbitalDerivative(functions.dynamics, functions.number(V, "V"))
    return at_states(_orbital_derivative, derivative, functions, y)


def at_states(formula: Formula, definition: PyTree, functions: StateFunctions, y: States) -> Array:
    """`formula` for each member of the batch that `y` makes with the parameters."""
    members = functions.bind(y, y0_name="y")
    if members.y0 is None:
        raise TypeError("y is None. Give a mapping from state to value, or an array with states last.")
    batch = (members.y0, values_of(members), members.valid)
    return members.unflatten(for_each(_mapped(formula, functions.dynamics.states, definition, batch), members.count))


def for_each(leaf: AnyArray, count: int) -> Any:
    """A copy for each member, of a leaf that they may share."""
    return leaf.repeat(count, axis=0) if len(leaf) == 1 else leaf


def _orbital_derivative(derivative: OrbitalDerivative, y: Array, values: Values) -> Array:
    return derivative.value(y, values, jnp.array(0))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _mapped(formula: Formula, states: Layout, definition: PyTree, batch: PyTree) -> Array:
    def for_member(member: PyTree) -> Array:
        y, values, valid = member
        y, values = detach_unless(valid, (y, values))
        return jnp.where(valid, formula(definition, states.join(y), values), jnp.nan)

    return map_members(for_member, batch)
