"""The derivatives of a field that continuation needs. Each compiles once for a model, whichever parameters vary."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...model import Dynamics, ParameterTree
from ...runtime import eager_jit

MOST_PARAMETERS = 2


class Field(NamedTuple):
    """The vector field as a function of the flat state and the flat parameters. Pytree parameters are held fixed."""

    dynamics: Dynamics
    trees: dict[str, ParameterTree]

    def evaluate(self, y: Array, params: Array) -> Array:
        return self.dynamics.derivative(0.0, y, self.dynamics.params.split(params) | self.trees)


# Called thousands of times, which repays a longer compilation.
@functools.partial(eager_jit, effort="most")
def linearisation(field: Field, y: Array, params: Array, directions: Array) -> Array:
    """Columns: the field, its derivative in each state, then in each of the `directions` of the flat `params`."""
    return _linearised(field.evaluate, y, params, directions)


@eager_jit
def jacobian_derivatives(field: Field, y: Array, params: Array, directions: Array, v: Array) -> Array:
    """The `linearisation` of the Jacobian times `v`."""

    def jacobian_times_v(y: Array, params: Array) -> Array:
        return _directional_derivative(lambda y: field.evaluate(y, params), v)(y)

    return _linearised(jacobian_times_v, y, params, directions)


@eager_jit
def multilinear_forms(field: Field, y: Array, params: Array, a: Array, b: Array, c: Array) -> Array:
    """The second derivative along `a` and `b`, and the third along all three."""
    first = _directional_derivative(lambda y: field.evaluate(y, params), a)
    second = _directional_derivative(first, b)
    return jnp.stack(jax.jvp(second, (y,), (c,)))


def _directional_derivative(function: Callable[[Array], Array], direction: Array) -> Callable[[Array], Array]:
    return lambda y: jax.jvp(function, (y,), (direction,))[1]


def _linearised(function: Callable[[Array, Array], Array], y: Array, params: Array, directions: Array) -> Array:
    def moved(change: Array) -> tuple[Array, Array]:
        value = function(y + change[: len(y)], params + change[len(y) :] @ directions)
        return value, value

    matrix, value = jax.jacfwd(moved, has_aux=True)(jnp.zeros(len(y) + len(directions)))
    return jnp.column_stack([value, matrix])
