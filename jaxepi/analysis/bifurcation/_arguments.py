"""Checks of the arguments that this package's functions share."""

import copy
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ...model import UNBOUNDED, Dynamics, InitialState, Members, Params, as_floats
from ...numerics import AnyArray
from ...runtime import array_module, float_type, is_eager, suggestion
from .._arguments import bind_systems
from .._system import System


def check_eager(caller: str, *arguments: PyTree) -> None:
    if not is_eager(arguments):
        raise TypeError(f"{caller} decides its steps from the values, so it cannot run under jit, vmap or grad.")
    if float_type() != np.float64:
        raise ValueError(f"{caller} needs float64, but JAX's x64 mode is off. Unset JAX_ENABLE_X64, or set it to 1.")


def check_one_member(members: Members, caller: str, y0_name: str) -> None:
    if members.count != 1:
        raise ValueError(
            f"{caller} takes one parameter set, but params and {y0_name} make a batch of shape {members.shape}. Loop "
            "over the members."
        )


def first_member(tree: PyTree) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0], tree)


def one_system(dynamics: Dynamics, params: Params, y0: InitialState | None, caller: str, y0_name: str = "y0") -> System:
    members, block = bind_systems(dynamics, params, y0, caller)
    check_one_member(members, caller, y0_name)
    return first_member(block)


def positive_number(value: float, name: str) -> float:
    number = as_floats(value, name)
    if number.ndim or not 0 < number < math.inf:
        raise ValueError(f"{name} is {value!r}. Give one positive number.")
    return float(number)


def ordered_range(bounds: tuple[float, float], what: str) -> np.ndarray:
    limits = as_floats(bounds, what)
    if limits.shape != (2,) or not np.isfinite(limits).all() or not limits[0] < limits[1]:
        raise ValueError(f"{what} is {bounds!r:.80}. Give two finite numbers (low, high), with low < high.")
    return limits


class FreeParameter(NamedTuple):
    """A parameter to vary. For one element of an array, `element` is its mask."""

    label: str
    name: str
    element: np.ndarray | None

    @classmethod
    def of(cls, dynamics: Dynamics, params: Params, label: str) -> "FreeParameter":
        layout = dynamics.params
        if not isinstance(label, str):
            raise TypeError(f"The parameter to vary is {label!r}. Give its name, such as 'beta'.")
        name = label.partition("[")[0]
        if name in dynamics.trees:
            raise ValueError(
                f"{name!r} is a pytree, which cannot be varied. Give the model a scalar parameter that multiplies it."
            )
        shape = layout.shapes.get(name, ())
        if not shape:
            if label not in layout.names and label not in params:
                raise ValueError(f"There is no parameter {label!r} to vary. {suggestion(label, layout.names)}")
            return cls(label, label, None)
        labels = layout.labels[layout.slices[name]]
        element = np.array(labels).reshape(shape) == label.replace(" ", "")
        if not element.any():
            raise ValueError(
                f"{label!r} is not one number: {name!r} has shape {shape}. Name one element, such as {labels[0]!r}, "
                "or give the model a scalar parameter that multiplies it."
            )
        if name not in params:
            raise ValueError(f"params lacks {name!r}. Give it, for the elements other than {label!r}.")
        return cls(label, name, element)

    def set_to(self, value: AnyArray, params: Params) -> dict[str, Any]:
        """`params` with this one at `value`, an array with any batch axes."""
        if self.element is not None:
            xp = array_module(value)
            value = value.reshape(value.shape + (1,) * self.element.ndim)
            value = xp.where(self.element, value, xp.asarray(params[self.name]))
        return {**params, self.name: value[()]}

    def checked_range(self, dynamics: Dynamics, bounds: tuple[float, float]) -> np.ndarray:
        what = f"The range of {self.label!r}"
        limits = ordered_range(bounds, what)
        low, high = dynamics.params.bounds.get(self.name, UNBOUNDED)
        if limits[0] < low or limits[1] > high:
            raise ValueError(
                f"{what} is {bounds!r}, which passes its bounds [{low:g}, {high:g}]. Give one within them."
            )
        return limits

    def given(self, params: Params, caller: str) -> float:
        """Its value in `params`, or NaN if it is left out."""
        if self.name not in params:
            return np.nan
        what = f"params[{self.name!r}]"
        if callable(params[self.name]):
            raise ValueError(
                f"{what} changes in time, but {caller} needs constant parameters. Give a number, or leave it out."
            )
        value = as_floats(params[self.name], what)
        shape = () if self.element is None else self.element.shape
        if value.shape not in (shape, ()):
            raise ValueError(
                f"{what} has shape {value.shape}, but {caller} takes one parameter set, in which it has shape {shape}. "
                "The range says which values it takes."
            )
        return float(value if self.element is None else np.broadcast_to(value, shape)[self.element][0])


def kept_params(params: Params) -> dict[str, Any]:
    """A copy for a result to hold, which later changes to the caller's arrays cannot reach."""

    def kept(value: Any) -> Any:
        if isinstance(value, np.floating):
            return float(value)
        return copy.deepcopy(value) if isinstance(value, np.ndarray | list) else value

    return {name: kept(value) for name, value in params.items()}
