"""Ready-made candidates for Lyapunov functions."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model import (
    UNBOUNDED,
    InitialState,
    LabelMatcher,
    Layout,
    Model,
    Params,
    States,
    check_bounds,
    dynamics_of,
    named_states,
)
from ...numerics import AnyArray
from ...runtime import is_traced
from .._states import flat_states
from ..equilibria import Equilibrium
from ..thresholds import next_generation_matrix

# Inverse iteration with a shift this near to the Perron root gains up to seven digits in each step.
_SHIFT = 1e-7
_ITERATIONS = 20
# Its weights for the other eigenvalues end far below this.
_NEGLIGIBLE = 1e-100


class Candidate:
    """The function `V(y, p) = sum of c (x - x* - x* ln(x / x*))` over the states `x`; a term is `c x` if `x*` is 0.

    `volterra` and `linear_lyapunov` make one. Give it to `check_lyapunov` as `V`, or call it.
    """

    def __init__(self, states: Layout, weights: np.ndarray, centre: np.ndarray) -> None:
        self._states = states
        self._weights = weights
        self._centre = centre

    @property
    def weights(self) -> dict[str, Any]:
        """Maps each state to its `c`."""
        return self._by_name(self._weights)

    @property
    def centre(self) -> dict[str, Any]:
        """Maps each state to its `x*`."""
        return self._by_name(self._centre)

    def __call__(self, y: States, p: object = None) -> Array:
        """The value of the function.

        Args:
            y: States, in any form that `y0` takes, with any batch axes.
            p: Not used. It lets a candidate stand wherever a function of `(y, p)` does.

        Returns:
            The value for each member.
        """
        parts = named_states(self._states, y, "y")
        weights = self._states.split(jnp.asarray(self._weights))
        centre = self._states.split(jnp.asarray(self._centre))
        total = jnp.zeros(())
        for name, shape in self._states.shapes.items():
            x, star, weight = jnp.broadcast_arrays(parts[name], centre[name], weights[name])
            is_curved = (star > 0) & (weight != 0)
            ratio = jnp.where(is_curved, x, 1) / jnp.where(is_curved, star, 1)
            total += (weight * (x - star - star * jnp.log(ratio))).sum(axis=tuple(range(-len(shape), 0)))
        return total

    def __repr__(self) -> str:
        terms = [
            f"{weight:.6g} " + (f"vol({label}, {star:.6g})" if star else label)
            for label, weight, star in zip(self._states.labels, self._weights, self._centre, strict=True)
            if weight
        ]
        return "V = " + " + ".join(terms)

    def _by_name(self, flat: AnyArray) -> dict[str, Any]:
        return {name: np.array(value)[()] for name, value in self._states.split(flat).items()}


def volterra(model: Model, equilibrium: Equilibrium | States, *, weights: Mapping[str, Any] | None = None) -> Candidate:
    """The Volterra function `V = sum of c (x - x* - x* ln(x / x*))`, centred on an equilibrium.

    >>> volterra(je.models.sir, {"S": 0.4, "I": 0.1, "R": 0.5}, weights={"S": 1, "I": 2})
    V = 1 vol(S, 0.4) + 2 vol(I, 0.1)

    Args:
        model: The model.
        equilibrium: An `Equilibrium`, a mapping from state to value, or a flat array. A state that is 0 there enters
            as `c x`.
        weights: Maps states to their `c`. States that it leaves out do not enter. By default every `c` is 1.

    Returns:
        The function, for one parameter set.
    """
    states = dynamics_of(model).states
    given: Any = getattr(equilibrium, "state", equilibrium)
    labels = LabelMatcher()
    centre = _one_state(states, given, "equilibrium", labels)
    factors = np.ones_like(centre) if weights is None else _one_state(states, weights, "weights", labels)
    if not factors.any():
        raise ValueError("weights are all 0, which makes V a constant. Give at least one state a positive weight.")
    if (centre < 0).any():
        raise ValueError(f"equilibrium has {states.labels[centre.argmin()]} < 0, where V has no logarithm.")
    return Candidate(states, factors, centre)


def linear_lyapunov(model: Model, params: Params, y0: InitialState | None = None) -> Candidate:
    """The weighted sum of the infected states that Shuai and van den Driessche build for R0 <= 1.

    Its weights, scaled so that the largest is 1, are the left Perron vector of the next-generation matrix. It does not
    increase wherever infection spreads no faster than at the disease-free state.

    >>> linear_lyapunov(je.models.seir, {"beta": 0.15, "sigma": 0.3, "gamma": 0.2, "N": 1})
    V = 1 E + 1 I

    Args:
        model: A model for which `r0` exists.
        params: One set of constant parameters.
        y0: As in `r0`.

    Returns:
        The function, for that parameter set.
    """
    states = dynamics_of(model, params).states
    matrix = next_generation_matrix(model, params, y0)
    if is_traced(matrix) or matrix.ndim != 2:
        raise ValueError(
            "params or y0 is traced or has batch axes, but a candidate is for one parameter set whose values can be "
            "seen. Make one candidate for each member, outside jit, vmap and grad."
        )
    if not np.isfinite(matrix).all():
        raise ValueError("The next-generation matrix does not exist for these params, so it gives no linear function.")
    weights = np.zeros(states.size, matrix.dtype)
    elements = np.arange(states.size)
    infected = np.concatenate([elements[states.slices[name]] for name in model.infected])
    weights[infected] = _left_perron_vector(np.maximum(np.asarray(matrix, float), 0))
    return Candidate(states, weights, np.zeros_like(weights))


def _left_perron_vector(matrix: np.ndarray) -> np.ndarray:
    radius = np.abs(np.linalg.eigvals(matrix)).max()
    if radius == 0:
        raise ValueError(
            "R0 is 0 for these params, so the next-generation matrix gives no weights. Write V yourself, as a weighted "
            "sum of the infected states."
        )
    # Inverse iteration, since an eigensolver's vector may have both signs when two strains or patches tie.
    vector = np.ones(len(matrix))
    shifted = (1 + _SHIFT) * np.eye(len(matrix)) - matrix.T / radius
    for _ in range(_ITERATIONS):
        vector = np.maximum(np.linalg.solve(shifted, vector), 0)
        vector /= vector.max()
    vector = np.where(vector > _NEGLIGIBLE, vector, 0) @ matrix
    return vector / vector.max()


def _one_state(states: Layout, given: States, what: str, labels: LabelMatcher) -> np.ndarray:
    parts = named_states(states, given, what, labels)
    if is_traced(parts):
        raise TypeError(f"{what} is traced, but a candidate needs to see values. Make it outside jit, vmap and grad.")
    for name, value in parts.items():
        if value.shape != states.shapes[name]:
            raise ValueError(
                f"{what}[{name!r}] has shape {value.shape}, but a candidate is for one parameter set, and needs shape "
                f"{states.shapes[name]}. Make one candidate for each member."
            )
        check_bounds(value, (0, np.inf) if what == "weights" else UNBOUNDED, f"{what}[{name!r}]")
    return flat_states(states, parts)
