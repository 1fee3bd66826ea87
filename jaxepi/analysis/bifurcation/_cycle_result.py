"""What `limit_cycle` returns."""

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Complex, Float
from scipy.integrate import cumulative_simpson
from scipy.optimize import minimize_scalar

from ...model import Layout
from ...runtime import NotebookView
from .._states import names_of, state_table, weights_of
from .._system import System
from ._collocation import PeriodicOrbit

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# The intervals between the times of a cycle. There are more than the fewest where its mesh is very uneven.
FEWEST_INTERVALS = 512
_MOST_INTERVALS = 16384


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LimitCycle(NotebookView):
    """One period of a periodic orbit. `cycle["I"]` is one state along it.

    Attributes:
        period: The shortest period; for a forced model, the one that was asked for.
        multipliers: The Floquet multipliers, by decreasing modulus, without those of conserved totals and counters.
            One of them is 1, unless the model is forced.
        stable: Whether all the others lie inside the unit circle.
        ts: Evenly spaced times from 0 to the period. They start at a peak of infection, or for a forced model at the
            model's own t = 0.
        ys: The flat state at each time.
        ok: False if no cycle was found. The numbers are then NaN.
    """

    period: float
    multipliers: Complex[np.ndarray, " mode"]
    stable: bool
    ts: Float[np.ndarray, " time"]
    ys: Float[np.ndarray, "time state"]
    ok: bool
    _states: Layout
    _infected: np.ndarray
    _counters: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:
        return self._states.pick(self.ys, name)

    def to_dataframe(self) -> "pd.DataFrame":
        """The cycle as a table.

        Returns:
            A row for each time, with a column for each element of the state.
        """
        return state_table({}, self._states, self.ys).set_axis(self.ts).rename_axis("time")

    def plot(self, x: str | None = None, y: str | None = None) -> "Figure":
        """Draw the states over one period, the orbit in a plane, and the multipliers.

        Args:
            x: The state across the plane, by default the first.
            y: The state up the plane, by default the last infected one.

        Returns:
            The figure.
        """
        from ...plot import draw_cycle

        if not self.ok:
            raise ValueError("No cycle was found, so there is nothing to draw.")
        states = self._states
        names = names_of(states, ~self._counters) or list(states.names)
        x = x or names[0]
        y = y or _marker_state(states, self._infected, self._counters, self.ys)
        if x == y and len(names) > 1:
            y = next(name for name in names if name != x)
        series = {name: self.ys @ weights_of(states, name) for name in names}
        plane = [(name, self.ys @ weights_of(states, name)) for name in (x, y)]
        return draw_cycle(self.ts, series, plane, self.multipliers, self.stable)

    def _notebook_table(self) -> "pd.DataFrame":
        return self.to_dataframe().dropna()

    def __repr__(self) -> str:
        if not self.ok:
            return "LimitCycle(none found)"
        return f"LimitCycle(period={self.period:.7g}, {'stable' if self.stable else 'not stable'})"


def cycle_of(found: PeriodicOrbit) -> LimitCycle:
    """The orbit at even times, from the peak of its marker state."""
    field = found.field
    orbit = found.orbit
    states = field.system.dynamics.states
    infected = field.system.structure.infected
    counters = field.system.structure.counters
    count = int(np.clip(2 ** np.ceil(np.log2(2 / orbit.widths.min())), FEWEST_INTERVALS, _MOST_INTERVALS))
    phases = np.linspace(0, 1, count + 1)
    ys = field.states(orbit.at(phases))
    weights = weights_of(states, _marker_state(states, infected, counters, ys))
    highest = phases[(ys @ weights).argmax()]
    peak = minimize_scalar(
        lambda shift: -field.states(orbit.at(np.asarray(highest + shift))) @ weights,
        bounds=(-1 / count, 1 / count),
        method="bounded",
        options={"xatol": 1e-11},
    )
    ts = orbit.period * phases
    ys = field.states(orbit.at(phases + highest + peak.x))
    if counters.any():
        rates = np.asarray(_rates(field.system, ys))[:, counters]
        ys[:, counters] += cumulative_simpson(rates, x=ts, axis=0, initial=0)
    return LimitCycle(float(orbit.period), found.multipliers, found.stable, ts, ys, True, states, infected, counters)


def no_cycle(states: Layout, modes: int) -> LimitCycle:
    ts = np.full(FEWEST_INTERVALS + 1, np.nan)
    ys = np.full((len(ts), states.size), np.nan)
    multipliers = np.full(modes, complex(np.nan, np.nan))
    none = np.zeros(states.size, bool)
    return LimitCycle(math.nan, multipliers, False, ts, ys, False, states, none, none)


@jax.jit
def _rates(system: System, ys: jax.Array) -> jax.Array:
    return jax.vmap(system.field)(ys)


def _marker_state(states: Layout, infected: np.ndarray, counters: np.ndarray, ys: np.ndarray) -> str:
    """The last infected state that moves, or else the last state that does."""
    moves = (np.ptp(ys, axis=0) > 0) & ~counters
    chosen = moves & infected if (moves & infected).any() else moves
    return (names_of(states, chosen) or states.names)[-1]
