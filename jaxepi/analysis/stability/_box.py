"""Coordinates for a box in which every order of magnitude of the distance to a face has the same room."""

import numpy as np
from scipy import special
from scipy.stats import qmc

# How near to a face at 0 the search goes. It stays off the face itself, where V may be infinite or have no slope.
_HAIR = 1e-30
_FARTHEST = 1e30


class Box:
    """Maps `z` to a state: by the logistic function between two bounds, `exp` beside one, and `sinh` with none."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high = low, high
        self._eps = float(np.finfo(low.dtype).eps)
        has_low, has_high = np.isfinite(low), np.isfinite(high)
        self._closed, self._open = has_low & has_high, ~has_low & ~has_high
        self._sign = np.where(has_high & ~has_low, -1.0, 1.0)
        self._near = np.where(has_low, low, np.where(has_high, high, 0)).astype(float)
        self._far = np.where(self._closed, high, self._near).astype(float)
        self.varies = low < high
        self._width = np.where(self._closed, self._far - self._near, np.maximum(np.abs(self._near), 1))
        self._unit = np.where(self.varies, self._width, 1)
        self.z_low = np.where(self._open, -np.log(_FARTHEST), np.log(self._gap(self._near) / self._unit))
        self.z_high = np.where(self._closed, np.log(self._unit / self._gap(self._far)), np.log(_FARTHEST))
        self.inner = np.sort([self.state(self.z_low), self.state(self.z_high)], axis=0)

    def _gap(self, bound: np.ndarray) -> np.ndarray:
        gap = np.where(bound == 0, _HAIR * np.minimum(self._unit, 1), 2 * self._eps * np.abs(bound))
        return np.minimum(gap, self._unit / 4)

    def state(self, z: np.ndarray) -> np.ndarray:
        # From the nearer face, so that a small distance to it keeps its digits.
        distance = self._width * special.expit(-np.abs(z))
        y = np.where(z < 0, self._near + distance, self._far - distance)
        if self._closed.all():
            return y
        z = np.where(self._closed, 0, z)
        unbounded = np.where(self._open, np.sinh(z), self._near + self._sign * self._width * np.exp(z))
        return np.where(self._closed, y, unbounded)

    def slope(self, z: np.ndarray) -> np.ndarray:
        logistic = self._width * special.expit(z) * special.expit(-z)
        z = np.where(self._closed, 0, z)
        return np.where(self._closed, logistic, np.where(self._open, np.cosh(z), self._sign * self._width * np.exp(z)))

    def coordinates(self, y: np.ndarray) -> np.ndarray:
        tiny = np.finfo(float).tiny
        rest = np.where(self._closed, self._far - y, self._width)
        z = np.log(np.maximum(self._sign * (y - self._near), tiny)) - np.log(np.maximum(rest, tiny))
        return self.clip(np.where(self._open, np.arcsinh(y), z))

    def clip(self, z: np.ndarray) -> np.ndarray:
        return np.clip(z, self.z_low, self.z_high)

    def snapped(self, y: np.ndarray) -> np.ndarray:
        """Copies of a state with the elements that are near a face put on it: the first takes "near" most widely."""
        reach = np.array([1e-9, 1e-15, 2 * _HAIR])[:, None] * self._width
        low, high = self.inner
        on_low = np.isfinite(self.low) & ((y - self.low <= reach) | (y <= low))
        on_high = np.isfinite(self.high) & ((self.high - y <= reach) | (y >= high))
        return np.where(on_low, self.low, np.where(on_high, self.high, y))

    def sample(self, count: int, owners: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """Three sets of `count` Sobol points: even; on every scale; and with each state's elements on one scale."""
        size = len(self.low)
        points = qmc.Sobol(size, rng=rng).random_base2(int(np.ceil(np.log2(3 * count))))
        even, scaled, together = np.split(np.clip(points[: 3 * count], 1e-12, 1 - 1e-12), 3)
        jitter = rng.normal(size=(count, size)) * rng.choice([0.0, 1.0], (count, 1))
        return [
            self.clip(z)
            for z in (special.logit(even), self._spread(scaled), self._spread(together[:, owners]) + jitter)
        ]

    def _spread(self, u: np.ndarray) -> np.ndarray:
        """A tenth on each face, 30% near the lower and 15% near the upper at every depth, and the rest evenly."""
        lower = self.z_low * np.clip((0.4 - u) / 0.3, 0, 1) ** 2
        upper = self.z_high * np.clip((u - 0.75) / 0.15, 0, 1) ** 2
        middle = special.logit(np.clip((u - 0.4) / 0.35, 1e-12, 1 - 1e-12))
        return np.where(u < 0.4, lower, np.where(u > 0.75, upper, middle))
