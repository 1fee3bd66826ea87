"""The equations of an equilibrium, with each conserved total in place of an equation that it makes redundant."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model import Dynamics, values_at
from ..numerics import AnyArray, matmul, taken
from ..runtime import map_members
from ._structure import Structure

# XLA folds products with the constant unit vectors while it compiles, which takes seconds for larger states.
_MOST_FOLDED = 32


class System(eqx.Module):
    """One member's model. In a block of members every leaf has a leading axis, as in `Members`."""

    dynamics: Dynamics
    params: dict[str, Any]
    y0: AnyArray  # gives the totals, and the values at which counters are held
    valid: AnyArray
    structure: Structure = eqx.field(static=True)
    has_y0: bool = eqx.field(static=True)  # whether the user gave it
    # Without the user's y0: the states that could hold a population of known size. `y0` has it in the first.
    homes: tuple[str, ...] = eqx.field(static=True, default=())
    # For rates that change in time: the times over which they are averaged.
    times: AnyArray = None

    @property
    def has_population(self) -> bool:
        """Whether `y0` is a real population, not a placeholder."""
        return self.has_y0 or bool(self.homes)

    def derivatives(self, states: dict[str, Array]) -> dict[str, Array]:
        dynamics = self.dynamics

        def at(t: Array | float) -> dict[str, Array]:
            params = dynamics.params.named(values_at(self.params, t))
            derivatives: dict[str, Array] = dynamics.function(t, dynamics.states.named(states), params).derivatives
            return derivatives

        if self.times is None:
            return at(0.0)
        return {name: values.mean(axis=0) for name, values in lax.map(at, self.times).items()}

    def field(self, y: Array) -> Array:
        """The derivative of the flat state."""
        return self.dynamics.states.join(self.derivatives(self.dynamics.states.split(y)))

    def residual(self, y: Array) -> Array:
        """Zero at an equilibrium with the totals of `y0`. Its Jacobian is regular where the reduced system's is."""
        return self.with_totals(self.field(y), y)

    def with_totals(self, rows: Array, y: Array) -> Array:
        """`rows`, with the departure of `y` from `y0` in place of each counter's row and of each total's pivot."""
        structure = self.structure
        rows = jnp.where(structure.counters, y - self.y0, rows)
        if not len(structure.pivots):
            return rows
        return jnp.where(structure.is_pivot, matmul(structure.total_rows, y - self.y0), rows)


def linearised(block: System, y: Array, unknowns: np.ndarray) -> tuple[Array, Array]:
    """The residual (row, lane) and its Jacobian (row, column, lane) in the elements `unknowns`, none a counter.

    Here and in the searches lanes come last, so that arithmetic is vectorised across members.
    """
    states = block.dynamics.states
    structure = block.structure
    lanes = y.shape[-1]

    def residual(y: Array) -> Array:
        parts = {name: y[states.slices[name]].T.reshape(lanes, *shape) for name, shape in states.shapes.items()}
        rates = map_members(lambda member: System.derivatives(*member), (block, parts))
        rows = jnp.concatenate([rates[name].reshape(lanes, -1).T for name in states.names])
        if len(structure.pivots):
            rows = jnp.where(structure.is_pivot[:, None], matmul(structure.total_rows, y - block.y0.T), rows)
        return taken(rows, unknowns)

    directions = jnp.broadcast_to(np.eye(len(y), dtype=y.dtype)[unknowns, :, None], (len(unknowns), *y.shape))
    if len(y) > _MOST_FOLDED:
        directions = lax.optimization_barrier(directions)
    return jax.vmap(lambda direction: jax.jvp(residual, (y,), (direction,)), out_axes=(None, 1))(directions)
