"""The smooth equations of one regime, which may slide along thresholds."""

from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ....numerics import inverse, matmul
from ....solvers import term_of
from ._locked import LockedModel, Regime, Values, with_value_of

Components = Float[Array, " component"]

# A rate that is this small a part of the two that cancel in it is rounding error, in units of the machine epsilon.
_CANCELLATION = 500


class RegimeEquations:
    """One member's equations in one regime. `split` turns the integrated components into the model's states.

    Where the rates on both sides of a threshold push towards it, the state slides along it, by the mixture of the two
    that keeps it there (Filippov 1988). The *weight* is the upper side's share. Sliding ends when it reaches 0 or 1.
    """

    def __init__(
        self, model: LockedModel, split: Callable[[Components], list[Array]], constants: Any, regime: Regime
    ) -> None:
        self._model = model
        self._split = split
        self._constants = constants
        self._regime = regime
        self._held = model.holding(constants, regime.modes)
        self._slots = regime.sliding[:, None] == jnp.arange(model.size, dtype=regime.sliding.dtype)[None]

    @property
    def is_sliding(self) -> Bool[Array, " element"]:
        return self._slots.any(0) if len(self._slots) else jnp.zeros(self._model.size, bool)

    @property
    def term(self) -> diffrax.ODETerm:
        return term_of(self.field)

    def field(self, t: Array, y: Components) -> Components:
        rates = self._rates(self._held, t, y)
        if not len(self._slots):
            return rates
        weights, changes, _ = self._mixture(t, y, rates)
        mixed = rates + matmul(changes.T, weights)
        # Noise in the rate of a state that is held at zero would defeat relative error control.
        is_noise = jnp.abs(mixed) < _CANCELLATION * jnp.finfo(y.dtype).eps * jnp.abs(rates)
        return with_value_of(jnp.where(is_noise, 0, mixed), mixed)

    def output(self, name: str, t: Array, y: Components) -> list[Array]:
        return self._model.compute(self._model.outputs[name], self._at(self._held, t, y))

    def in_time(self, atoms: Sequence[Any], y: Components, t: Array) -> list[Array]:
        """These values at `t` if the state stood still at `y`, in a form that can be bounded."""
        return self._model.compute(atoms, self._at(self._held, t, y), for_bounds=True)

    def arguments(self, t: Array, y: Components) -> Float[Array, " element"]:
        return self._model.arguments(self._at(self._held, t, y))

    def gaps(self, t: Array, y: Components, which: np.ndarray | None = None) -> Float[Array, " gap"]:
        """The lower gap of every element, then the upper. Those of a sliding element are of its weight."""
        gaps = self._model.gaps(self._at(self._held, t, y), which)
        if len(self._slots) and (which is None or (which & self._model.can_slide).any()):
            weights, _, attracts = self._mixture(t, y, self._rates(self._held, t, y))
            weight = jnp.where(self._slots, jnp.where(attracts, weights, -1)[:, None], 0).sum(0)
            gaps = jnp.where(self.is_sliding[None], jnp.stack([weight, 1 - weight]), gaps)
        if self._regime.twins is not None:
            gaps = jnp.where(self._regime.twins.any(0)[None], jnp.inf, gaps)
        return gaps.ravel()

    def gaps_with_rates(self, t: Array, y: Components, slope: Components) -> tuple[Array, Array]:
        return jax.jvp(self.gaps, (t, y), (jnp.ones_like(t), slope))

    def _at(self, held: Values, t: Array, y: Components) -> Values:
        return self._model.at(held, t, self._split(y))

    def _rates(self, held: Values, t: Array, y: Components) -> Components:
        rates = self._model.compute(self._model.outputs["rates"], self._at(held, t, y))
        return jnp.concatenate([jnp.ravel(rate) for rate in rates]).astype(y.dtype)

    def _mixture(self, t: Array, y: Components, rates: Components) -> tuple[Array, Array, Array]:
        """For each slot: its weight, what its upper side adds to the rates, and whether its threshold attracts."""

        def change(direction: Float[Array, " element"]) -> Components:
            modes = self._model.moved(self._regime.modes, direction)
            return jnp.where(direction.any(), self._rates(self._model.holding(self._constants, modes), t, y) - rates, 0)

        def speeds(dt: Array, dy: Components) -> Float[Array, " slot"]:
            _, of_arguments = jax.jvp(self.arguments, (t, y), (dt, dy))
            return jnp.where(self._slots, of_arguments[None], 0).sum(1)

        twins = 0 if self._regime.twins is None else self._regime.twins
        changes = jax.vmap(change)(self._slots.astype(y.dtype) + twins)
        effects = jax.vmap(speeds, (None, 0), 1)(jnp.zeros_like(t), changes)
        is_diagonal = np.eye(len(effects), dtype=bool)
        attracts = jnp.where(is_diagonal, effects, 0).sum(1) < 0
        effects = jnp.where(attracts[:, None] & attracts[None], effects, is_diagonal.astype(y.dtype))
        drifts = jnp.where(attracts, speeds(jnp.ones_like(t), rates), 0)
        return -matmul(inverse(effects), drifts), changes, attracts
