"""What an interval can be asked for: a free parameter, or a function of the parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...model import Model, dynamics_of, resolve_names
from ...runtime import eager_jit, float_type, suggestion
from ..problem import UnitBox
from ..search import Estimate

# The name of a free parameter, an element such as "c[2]", or a JAX function of a dict p that returns one number.
Quantity = str | Callable[[Any], Any]


def position_of(box: UnitBox, name: object) -> int:
    """Where a free parameter, or an element of one, is among the box's coordinates."""
    if not isinstance(name, str):
        raise TypeError(f"The quantity is {name!r:.60}. Give the name of a free parameter, or a function of p.")
    if name.replace(" ", "") not in box.labels:
        fault = "is an array: name one element" if name in box.names else "is not a free parameter"
        raise ValueError(f"{name!r} {fault}. {suggestion(name, box.labels)}")
    return box.labels.index(name.replace(" ", ""))


class ModelParams(dict[str, Any]):
    """A `params` that `r0` and its kind accept, since it holds only the model's, yet answers for the `others` too."""

    def __init__(self, own: dict[str, Any], others: dict[str, Any]) -> None:
        super().__init__(own)
        self._others = others

    def __missing__(self, name: str) -> Any:
        if name not in self._others:
            raise ValueError(f"There is no parameter {name!r}. {suggestion(name, self._others)}")
        return self._others[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


def resolved(estimate: Estimate, params: dict[str, Any]) -> dict[str, Any]:
    """`params` with the names in its schedules filled in."""
    model = estimate.estimation.arguments.model
    return resolve_names(params, dynamics_of(model, params).params.shapes)[0] if isinstance(model, Model) else params


class Derived:
    """A user's function of one region's parameters, evaluated with its gradient in the box."""

    def __init__(self, estimate: Estimate, function: Callable[[Any], Any]) -> None:
        name = getattr(function, "__name__", "<lambda>")
        self.label = "derived quantity" if name == "<lambda>" else name
        self._objective = estimate.objective
        value = functools.partial(_value, function, estimate)
        self._evaluate = eager_jit(jax.vmap(jax.value_and_grad(value)), effort="some")

    def __call__(
        self, u: Float[np.ndarray, "member free"], regions: Int[np.ndarray, " member"]
    ) -> tuple[Float[np.ndarray, " member"], Float[np.ndarray, "member free"]]:
        u = u.astype(float_type())
        regions = regions.astype(np.int32)
        try:
            return self._objective.in_chunks(lambda own: self._evaluate(u[own], regions[own]), len(u))
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                "A derived quantity is differentiated, so write its function with jax.numpy and jaxepi's functions, "
                "without NumPy, float() or if."
            ) from error


def _value(function: Callable[[Any], Any], estimate: Estimate, u: Array, region: Array) -> Array:
    predictor = estimate.predictor
    box = estimate.box
    one_member = predictor.params(box.split(box.values(u[None])), region[None])
    params = resolved(estimate, jax.tree.map(lambda leaf: leaf[0], one_member) | predictor.given_common)
    own = getattr(estimate.estimation.arguments.model, "params", params)
    result = jnp.asarray(function(ModelParams({name: params[name] for name in own}, params)), float)
    if result.shape not in ((), estimate.regions.shape):
        raise ValueError(f"The derived quantity has shape {result.shape}. Return one number.")
    # The function may hold an array of its own with a value for each region.
    return result.ravel()[region] if result.shape else result
