"""Users' functions of the time, the state and the parameters, traced once and evaluated at every row."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..model import Dynamics, ParameterTree, UnknownName, array_names, is_surely_a_tree, named_values, values_at
from ..runtime import float_type, map_members, shared
from ..tracing import Traced, trace


@dataclasses.dataclass(frozen=True)
class Parameters:
    """Every parameter that a user's function may read: the `given` ones, and the `free` ones with their own shapes."""

    dynamics: Dynamics
    given: Mapping[str, Any]
    free: Mapping[str, tuple[int, ...]]

    def examples(self, names: Iterable[str] | None = None) -> dict[str, Any]:
        """The shapes of one member's parameters at one time: of all, or of those with these `names`."""
        declared = self.dynamics.params.shapes
        shapes = {**self.free, **array_names(self.given, declared), **declared}

        def example(name: str) -> Any:
            if name in self.dynamics.trees or is_surely_a_tree(self.given.get(name)):
                return jax.eval_shape(lambda: ParameterTree.of(self.given[name], f"params[{name!r}]"))
            return jax.ShapeDtypeStruct(shapes.get(name, ()), float_type())

        return {name: example(name) for name in ({**self.given, **self.free} if names is None else names)}


class RowFunction(eqx.Module):
    """A function of `(t, y, params, row)` that gives one number. `params` holds just the names that it `reads`."""

    function: Traced
    reads: tuple[str, ...] = eqx.field(static=True)
    reads_state: bool = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[..., Any], what: str, parameters: Parameters, rows: int | None) -> "RowFunction":
        """Trace the function given as `what`. It may return a value for each of the data's `rows`, unless None."""
        arguments = _argument_names(function, what)
        states = parameters.dynamics.states
        reads: set[str] = set()

        def value(t: Array, y: Array, params: dict[str, Any], row: Array) -> Array:
            known = {"t": t, "p": named_values(params, reader=what, reads=reads)}
            if "y" in arguments:
                known["y"] = states.named(states.split(y))
            result = jnp.asarray(call_user(function, what, *(known[name] for name in arguments)), float)
            if result.shape == (rows,):
                return result[row]
            if result.shape:
                raise ValueError(
                    f"{what} returns shape {result.shape}. Return one number, and give each series an Observed."
                )
            return result

        t = jax.ShapeDtypeStruct((), float_type())
        y = jax.ShapeDtypeStruct((states.size if "y" in arguments else 0,), float_type())
        jax.eval_shape(value, t, y, parameters.examples(), np.int32(0))
        examples = parameters.examples(sorted(reads))
        traced, _ = trace(value, t, y, examples, np.int32(0), source=function, numbers_vary=True)
        return cls(traced, tuple(examples), "y" in arguments)

    def __call__(
        self,
        ts: Float[Array, " time"],
        states: Float[Array, "member time state"] | None,
        params: Mapping[str, Any],
        rows: Int[Array, " time"],
    ) -> Float[Array, "member time"]:
        def of_member(arguments: Any) -> Array:
            (function, ts, rows), ys, own = arguments
            return jax.vmap(lambda t, y, row: function(t, y, values_at(own, t), row))(ts, ys, rows)

        ys = states if self.reads_state else jnp.zeros((1, len(ts), 0))
        return map_members(of_member, (shared((self.function, ts, rows)), ys, {n: params[n] for n in self.reads}))


def call_user(function: Callable[..., Any], what: str, *arguments: Any) -> Any:
    """Call a user's function on traced arguments, and explain the usual mistakes."""
    try:
        return function(*arguments)
    except UnknownName as error:
        raise ValueError(f"In the function given as {what}: {error}") from error
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(
            f"The function given as {what} needs the value of a time or a parameter in Python, NumPy, SciPy or "
            "pandas, which cannot differentiate it. Write it with jax.numpy, and turn tables into JAX arrays."
        ) from error
    except TypeError as error:
        if "Tracer' object is not callable" not in str(error):
            raise
        raise TypeError(
            f"The function given as {what} calls a parameter. A function of time is already its value, as in p.tests. "
            "To call a network that the model does not have, put it in a dict, as in {'reporting': {'net': network}}, "
            "and write p.reporting['net'](x)."
        ) from error


def _argument_names(function: Callable[..., Any], what: str) -> str:
    """What the function takes, as letters: "yp" for (y, p)."""
    forms = {2: "yp", 3: "typ"} if what == "of" else {2: "tp", 3: "typ", 1: "t"}
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return forms[2]
    required = [p for p in signature.parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    for count in (len(required), *forms):
        try:
            signature.bind(*forms[count])
        except (KeyError, TypeError):
            continue
        return forms[count]
    raise TypeError(f"{what} is a function of {signature}. Give a function of ({', '.join(forms[2])}).")
