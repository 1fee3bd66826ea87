"""A family of vector fields: a model with one or two parameters left free."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model import Dynamics, InitialState, ParameterTree, Params, by_labels
from ...numerics import AnyArray
from ...runtime import eager_jit, shared
from .._arguments import bind_systems
from .._structure import Structure
from .._system import System
from ..equilibria import equilibrium_at, search
from ._arguments import FreeParameter, check_eager, first_member, one_system

# Two points of the unit square at which to study the model. They are irregular, so that a coincidence such as equal
# birth and death rates is not taken for a rule.
_IRREGULAR_SHARES = np.array([[0.381966, 0.57721], [0.707107, 0.31831]])
_MOST_PARAMETERS = 2


class _FlatField(NamedTuple):
    """The vector field as a function of the flat state and the flat parameters. Pytree parameters are held fixed.

    So each of its derivatives compiles once for a model, whichever parameters vary.
    """

    dynamics: Dynamics
    trees: dict[str, ParameterTree]

    def evaluate(self, y: Array, params: Array) -> Array:
        return self.dynamics.derivative(0.0, y, self.dynamics.params.split(params) | self.trees)


@dataclasses.dataclass(frozen=True)
class ModelFamily:
    """In every method `values` holds the free parameters, in the order of `names`."""

    system: System
    names: tuple[str, ...]
    ranges: np.ndarray  # a row (low, high) for each name
    given: np.ndarray  # the values in `params`, or NaN
    fixed: np.ndarray  # the model's flat parameters, with zeros for the free ones
    directions: np.ndarray  # marks each free parameter in `fixed`; padded, so that compiled functions have one shape
    params_at: Callable[[Any], dict[str, Any]]
    moving_y0: Callable[[np.ndarray], Any] | None  # the derivatives of y0, and y0, if it follows a free parameter

    @property
    def dynamics(self) -> Dynamics:
        return self.system.dynamics

    @property
    def structure(self) -> Structure:
        return self.system.structure

    def y0(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The state that gives the conserved totals, and its derivatives in the free parameters."""
        if self.moving_y0 is None:
            return self.system.y0, np.zeros((len(self.system.y0), len(values)))
        derivatives, y0 = self.moving_y0(values)
        return np.asarray(y0), np.asarray(derivatives)

    def linearised(self, y: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The field, and its derivatives in the states and then the free parameters."""
        columns = np.asarray(_linearisation(self._field, y, self._flat(values), self.directions))
        return columns[:, 0], columns[:, 1 : 1 + len(y) + len(values)]

    def jacobian(self, y: np.ndarray, values: np.ndarray) -> np.ndarray:
        """In the states. It is one-sided at empty states, and NaN where there is none."""
        if y[~self.structure.counters].all():
            return self.linearised(y, values)[1][:, : len(y)]
        return np.asarray(equilibrium_at(self._system_at(values), y).jacobian)

    def jacobian_derivatives(self, y: np.ndarray, values: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The derivatives of the Jacobian times `v`, in the states and then the free parameters."""
        columns = np.asarray(_jacobian_derivatives(self._field, y, self._flat(values), self.directions, v))
        return columns[:, 1 : 1 + len(y) + len(values)]

    def multilinear_forms(self, y: np.ndarray, values: np.ndarray, *vectors: np.ndarray) -> np.ndarray:
        """The second derivative along the first two of three `vectors`, and the third along them all."""
        return np.asarray(_multilinear_forms(self._field, y, self._flat(values), *vectors))

    def equilibria(self, values: np.ndarray) -> tuple[list[np.ndarray], bool]:
        """The states at rest, and whether some form a continuum."""
        found, has_continuum = search(shared(self._system_at(values)))
        return [np.asarray(equilibrium.state) for equilibrium in found], has_continuum

    def line(self, free: int, level: float) -> "ModelFamily":
        """The family in the parameter numbered `free` of two, with the other held at `level`."""

        def moving_y0(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            y0, derivatives = self.y0(on_line(free, values[0], level))
            return derivatives[:, [free]], y0

        return dataclasses.replace(
            self,
            names=(self.names[free],),
            ranges=self.ranges[[free]],
            given=self.given[[free]],
            fixed=self._flat(on_line(free, 0, level)),
            directions=self.directions[[free, 1 - free]],
            moving_y0=None if self.moving_y0 is None else moving_y0,
        )

    @functools.cached_property
    def _field(self) -> _FlatField:
        trees = {name: value for name, value in self.system.params.items() if isinstance(value, ParameterTree)}
        return _FlatField(self.dynamics, trees)

    def _flat(self, values: np.ndarray) -> np.ndarray:
        return self.fixed + values @ self.directions[: len(values)]

    def _system_at(self, values: np.ndarray) -> System:
        params = self.dynamics.params.split(self._flat(values)) | self._field.trees  # type: ignore[arg-type]
        return dataclasses.replace(self.system, params=params, y0=self.y0(values)[0])


def on_line(free: int, value: float, level: float) -> np.ndarray:
    """Both parameters, where the one numbered `free` has this `value` and the other is held at `level`."""
    return np.where(np.arange(2) == free, value, level)


def family_of(
    dynamics: Dynamics, params: Params, ranges: Mapping[str, Any], y0: InitialState | None, caller: str
) -> ModelFamily:
    """Check the arguments of `caller`, and free the parameters in `ranges`."""
    params, y0, _ = by_labels(dynamics, params, y0)
    check_eager(caller, params, y0, dict(ranges))
    free = [FreeParameter.of(dynamics, params, label) for label in ranges]
    limits = np.array([parameter.checked_range(dynamics, ranges[parameter.label]) for parameter in free])
    given = np.array([parameter.given(params, caller) for parameter in free])

    def params_at(values: AnyArray) -> dict[str, Any]:
        """`values` may have batch axes in front."""
        result = dict(params)
        for number, parameter in enumerate(free):
            result = parameter.set_to(values[..., number], result)
        return result

    def y0_at(values: AnyArray) -> tuple[Any, Any]:
        _, block = bind_systems(dynamics, params_at(values), y0, caller)
        return jnp.asarray(block.y0[0]), jnp.asarray(block.y0[0])

    inside = limits[:, 0] + np.ptp(limits, axis=1) * _IRREGULAR_SHARES[:, : len(free)]
    one_system(dynamics, params_at(inside[0]), y0, caller)
    # A total is conserved only if it is so inside the ranges and at all their corners.
    _, block = bind_systems(dynamics, params_at(np.array([*inside, *itertools.product(*limits)])), y0, caller)
    system = first_member(block)
    totals_move = np.ptp(np.asarray(block.y0) @ system.structure.totals.T, axis=0).any()
    moving_y0 = jax.jit(jax.jacfwd(y0_at, has_aux=True)) if totals_move else None

    layout = dynamics.params
    directions = np.zeros((_MOST_PARAMETERS, layout.size))
    for row, parameter in zip(directions, free, strict=False):
        if parameter.name in layout.names:
            row[layout.slices[parameter.name]] = 1 if parameter.element is None else parameter.element.ravel()
    flat = np.zeros(layout.size)
    for name, value in system.params.items():
        if not isinstance(value, ParameterTree):
            flat[layout.slices[name]] = np.ravel(value)
    fixed = flat * ~directions.any(axis=0)
    return ModelFamily(system, tuple(ranges), limits, given, fixed, directions, params_at, moving_y0)


# Called thousands of times, which repays a longer compilation.
@functools.partial(eager_jit, effort="most")
def _linearisation(field: _FlatField, y: Array, params: Array, directions: Array) -> Array:
    """Columns: the field, its derivative in each state, then in each of the `directions` of the flat `params`."""
    return _linearised(field.evaluate, y, params, directions)


@eager_jit
def _jacobian_derivatives(field: _FlatField, y: Array, params: Array, directions: Array, v: Array) -> Array:
    """The `_linearisation` of the Jacobian times `v`."""

    def jacobian_times_v(y: Array, params: Array) -> Array:
        return _directional_derivative(lambda y: field.evaluate(y, params), v)(y)

    return _linearised(jacobian_times_v, y, params, directions)


@eager_jit
def _multilinear_forms(field: _FlatField, y: Array, params: Array, a: Array, b: Array, c: Array) -> Array:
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
