"""A closed curve as piecewise polynomials through the Radau points of each interval of a mesh."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

STAGES = 5
POINTS = (1 + np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real)) / 2
_POWERS = np.arange(STAGES + 1)
# From the values at the start of an interval and at its points, to the coefficients of their polynomial.
_COEFFICIENTS = np.linalg.inv(np.append(0, POINTS)[:, None] ** _POWERS)
# The Butcher matrix of Radau IIA. It is L-stable, so stiff modes get multipliers near zero, as they should.
INTEGRAL = (POINTS[:, None] ** _POWERS[1:] / _POWERS[1:]) @ np.linalg.inv(POINTS[:, None] ** _POWERS[:-1])


class Orbit(NamedTuple):
    """Time is a phase from 0 to 1. The last point of each interval is the start of the next."""

    mesh: np.ndarray
    points: np.ndarray  # (interval, stage, element)
    period: float

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.mesh)[:, None, None]

    @property
    def starts(self) -> np.ndarray:
        return np.roll(self.points[:, -1:], 1, axis=0)

    @property
    def weights(self) -> np.ndarray:
        """Each point's share in an integral over the phase."""
        return self.widths * INTEGRAL[-1][:, None]

    @property
    def velocity(self) -> np.ndarray:
        return np.linalg.solve(INTEGRAL, self.points - self.starts) / self.widths

    @property
    def swing(self) -> np.ndarray:
        """The points less their mean."""
        return self.points - (self.weights * self.points).sum(axis=(0, 1))

    @property
    def extent(self) -> float:
        return float(np.ptp(self.points, axis=(0, 1)).max())

    @property
    def _polynomials(self) -> np.ndarray:
        return _COEFFICIENTS @ np.concatenate([self.starts, self.points], axis=1)

    def at(self, phases: np.ndarray) -> np.ndarray:
        phases = phases % 1
        interval = np.searchsorted(self.mesh[1:-1], phases, side="right")
        within = (phases - self.mesh[interval]) / np.diff(self.mesh)[interval]
        return np.einsum("...k,...ke->...e", within[..., None] ** _POWERS, self._polynomials[interval])

    def remeshed(self, count: int) -> "Orbit":
        """On `count` intervals that share the error evenly."""
        roughness = abs(self._polynomials[:, -1]).max(axis=1) ** (1 / STAGES)
        roughness = (np.roll(roughness, 1) + 2 * roughness + np.roll(roughness, -1)) / 4
        return sampled(self.at, even_mesh(self.mesh, roughness, count), self.period)


def even_mesh(edges: np.ndarray, effort: np.ndarray, count: int) -> np.ndarray:
    """`count` intervals with equal shares of the `effort` between `edges`, and none very long."""
    total = np.append(0, np.cumsum(effort / (effort.sum() or 1) + 0.3 * np.diff(edges)))
    return np.interp(np.linspace(0, total[-1], count + 1), total, edges)


def sampled(curve: Callable[[np.ndarray], np.ndarray], mesh: np.ndarray, period: float) -> Orbit:
    return Orbit(mesh, curve(mesh[:-1, None] + np.diff(mesh)[:, None] * POINTS), period)
