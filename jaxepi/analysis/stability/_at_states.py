"""A quantity of a stability argument at given states, batched and differentiable."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...model import Layout, Model, Params, StateFunction, States
from ...runtime import detach_unless, map_members
from ._functions import StateFunctions, Values, values_of
from ._quantities import OrbitalDerivative

# function(definition, y, values), of one member. `definition` is a pytree of the functions that it needs.
Formula = Callable[[Any, Array, Values], Array]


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


def at_states(formula: Formula, definition: Any, functions: StateFunctions, y: States) -> Array:
    """`formula` for each member of the batch that `y` makes with the parameters."""
    members = functions.bind(y, y0_name="y")
    if members.y0 is None:
        raise TypeError("y is None. Give a mapping from state to value, or an array with states last.")
    batch = (members.y0, values_of(members), members.valid)
    return members.unflatten(for_each(_mapped(formula, functions.dynamics.states, definition, batch), members.count))


def for_each(leaf: Any, count: int) -> Any:
    """A copy for each member, of a leaf that they may share."""
    return leaf.repeat(count, axis=0) if len(leaf) == 1 else leaf


def _orbital_derivative(derivative: OrbitalDerivative, y: Array, values: Values) -> Array:
    return derivative.value(y, values, jnp.array(0))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _mapped(formula: Formula, states: Layout, definition: Any, batch: Any) -> Array:
    def for_member(member: Any) -> Array:
        y, values, valid = member
        y, values = detach_unless(valid, (y, values))
        return jnp.where(valid, formula(definition, states.join(y), values), jnp.nan)

    return map_members(for_member, batch)
