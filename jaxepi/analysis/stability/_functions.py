"""Users' functions of `(y, p)`: what each kind must return, and the parameters that they read."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ...model import (
    Dynamics,
    InitialState,
    Members,
    Model,
    ParameterTree,
    Params,
    StateFunction,
    UnknownName,
    bind,
    by_labels,
    dynamics_of,
    is_surely_a_tree,
    named_values,
)
from ...runtime import float_type
from ...tracing import Traced, trace
from .._arguments import refuse_events

# One member's parameters by name: the model's, and any others that a function reads.
Values = dict[str, Any]


class StateFunctions:
    """Makes the functions of one call into pytrees that take one flat state and `values_of(members)`."""

    def __init__(self, model: Model, params: Params, caller: str) -> None:
        self.dynamics = dynamics_of(model, params)
        self.caller = caller
        self.params, _, self.labels = by_labels(self.dynamics, params)
        shapes = self.dynamics.params.shapes
        self.shapes = shapes | {name: () for name in self.params if name not in shapes}
        self.trees = {
            name: ParameterTree.of(value, f"params[{name!r}]")
            for name, value in self.params.items()
            if name in self.dynamics.trees or is_surely_a_tree(value)
        }
        self._reads: set[str] = set()

    @classmethod
    def of_autonomous(cls, model: Model, params: Params, caller: str) -> "StateFunctions":
        """For a `caller` that takes the model's field to be all of its motion, at any time."""
        functions = cls(model, params, caller)
        dynamics = functions.dynamics
        refuse_events(dynamics, caller)
        if dynamics.reads_time:
            raise ValueError(
                f"The model reads t, but {caller} needs a model that does not depend on time. Make what varies a "
                "parameter, and give it a batch of values."
            )
        return functions

    def bind(self, y: InitialState | None = None, **options: Any) -> Members:
        """The checked batch. Call it after all the functions are made, when the parameters that they read are known."""
        return bind(
            self.dynamics,
            self.params,
            y,
            labels=self.labels,
            also_read=self._reads,
            constant_for=self.caller,
            **options,
        )

    def array(self, function: StateFunction, what: str, convert: Callable[[Any], Any]) -> Traced:
        """`convert` checks what the function returns, and makes it an array."""
        if not callable(function):
            raise TypeError(f"{what} is {function!r:.80}. It must be a function of (y, p), the states and parameters.")
        states = self.dynamics.states

        def of_flat_state(y: jax.Array, values: Values) -> Any:
            p = named_values({name: values[name] for name in self.shapes}, reader=what, reads=self._reads)
            return convert(function(states.named(states.split(y)), p))

        y = jax.ShapeDtypeStruct((states.size,), float_type())
        values = {name: jax.ShapeDtypeStruct(shape, float_type()) for name, shape in self.shapes.items()}
        try:
            return trace(of_flat_state, y, values | self.trees, source=function)[0]
        except UnknownName as error:
            raise ValueError(f"In {what}: {error}") from error
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"{what} needs the value of a state or parameter in Python. Use jax.numpy in place of math or numpy, "
                "(a < b) & (b < c) in place of `and` or a < b < c, and jnp.where in place of if."
            ) from error

    def number(self, function: StateFunction, what: str) -> Traced:
        def convert(value: object) -> jax.Array:
            array = as_array(value, what)
            if array.size != 1 or array.dtype == bool:
                found = "true or false" if array.dtype == bool else f"shape {array.shape}"
                raise ValueError(f"{what} returns {found}, but must return one number. Sum over any groups.")
            return array.reshape(()).astype(float)

        return self.array(function, what, convert)

    def condition(self, function: StateFunction, what: str) -> Traced:
        def convert(value: object) -> jax.Array:
            parts = [as_array(part, what) for part in (value if isinstance(value, list | tuple) else [value])]
            if not parts or any(part.dtype != bool for part in parts):
                raise TypeError(f"{what} returns numbers, but must return a comparison, such as y.S + y.I <= 1.")
            return jnp.concatenate([jnp.ravel(part) for part in parts]).all()

        return self.array(function, what, convert)


def as_array(value: object, what: str) -> jax.Array:
    try:
        if value is not None:
            return jnp.asarray(value)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{what} returns {value!r:.80}, which is not a number or an array.")


def values_of(members: Members) -> Values:
    return members.params | members.extras


def field(dynamics: Dynamics, y: jax.Array, values: Values) -> jax.Array:
    return dynamics.derivative(0.0, y, values)
