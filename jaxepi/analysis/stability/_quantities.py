"""The quantities that an argument needs to be non-positive, each with the size that bounds its rounding error."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model import Dynamics
from ...tracing import Traced
from ._functions import Values, field
from ._projection import ON_FACE
from ._region import Region, jacobian
from ._rounding import with_size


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
