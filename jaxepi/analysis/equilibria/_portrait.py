"""The trajectories and equilibria of a phase portrait."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from ...model import InitialState, Layout, Model, Params, Times, bind, by_labels, dynamics_of, named_states
from ...runtime import suggestion
from .._arguments import bind_systems
from .._states import flat_states, weights_of
from .._structure import Structure, structure_of
from ._equilibria import search
from ._equilibrium import Equilibrium

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TRAJECTORIES = 12
_TIMES = 2000


def plot_portrait(
    model: Model,
    params: Params,
    states: Sequence[str],
    y0: InitialState | None = None,
    *,
    ts: Times | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw trajectories in the plane or space of two or three `states`, with the equilibria marked by their kind.

    Args:
        model: A `Model`.
        params: A mapping from name to constant value, without batch axes.
        states: Two or three names. An array-shaped state is summed, unless one element is named, as in "I[3]".
        y0: A start or a batch of starts. Without it they are spread around the equilibria.
        ts: The times. Without them they follow from the eigenvalues.
        ax: Matplotlib axes to draw in, in place of a new figure.

    Returns:
        The figure.
    """
    from ...plot import draw_portrait
    from ...solve import simulate

    dynamics = dynamics_of(model, params)
    projection = _projection(dynamics.states, states)
    params, y0, _ = by_labels(dynamics, params, y0)
    members = bind(dynamics, params, y0, constant_for="plot_portrait")
    if any(len(leaf) != 1 for leaf in jax.tree.leaves(members.params)):
        raise ValueError("params holds a batch, but a portrait is of one parameter set. Only y0 may be a batch.")
    params = {name: params[name] for name in dynamics.params.names}
    starts = None if members.y0 is None else flat_states(dynamics.states, members.y0)
    structure = structure_of(dynamics, members.params)
    found: list[Equilibrium] = []
    for start in [None] if starts is None else _one_for_each_total(starts, structure):
        found += search(bind_systems(dynamics, params, start, "plot_portrait")[1])[0]
    points = np.array([one.state for one in found]).reshape(-1, dynamics.states.size)
    rates = np.concatenate([[np.nan], *(one.eigenvalues for one in found)])
    rates = rates[abs(rates) > 1e-9 * np.nan_to_num(abs(rates)).max()]
    if starts is None:
        if not points.any():
            raise ValueError(
                "There is no equilibrium with anyone in it to set the portrait's scale. Give starts as y0."
            )
        starts = _spread(points, structure)
    if ts is None:
        if not len(rates):
            raise ValueError("There are no eigenvalues to set the portrait's time span. Give the times as ts.")
        # Twelve e-folds of the slowest mode but at most about sixty cycles, with early times that resolve the fastest.
        fastest = abs(rates).max()
        span = 12 / max(abs(rates.real).min(), 1e-5 * fastest, abs(rates.imag).max() / 30)
        ts = np.expm1(np.linspace(0, np.log1p(span * fastest / 10), _TIMES)) * 10 / fastest
    solution = simulate(model, params, named_states(dynamics.states, starts), ts)
    paths = np.asarray(solution.ys) @ projection.T
    return draw_portrait(paths, points @ projection.T, [one.kind for one in found], list(states), ax)


def _projection(layout: Layout, names: Sequence[str]) -> np.ndarray:
    if isinstance(names, str) or not isinstance(names, Sequence) or len(names) not in (2, 3):
        raise ValueError(f"states is {names!r}. Give a list of two or three names, such as ['S', 'I'].")
    for name in names:
        if name not in layout.names + layout.labels:
            raise ValueError(f"states names {name!r}, which is not a state. {suggestion(name, layout.names)}")
    return np.array([weights_of(layout, name) for name in names])


def _one_for_each_total(starts: np.ndarray, structure: Structure) -> list[np.ndarray]:
    totals = starts @ structure.totals.T
    return [
        start for i, start in enumerate(starts) if not np.isclose(totals[:i], totals[[i]], 1e-6, 0).all(axis=1).any()
    ]


def _spread(points: np.ndarray, structure: Structure) -> np.ndarray:
    """Starts with the equilibria's totals and a population like theirs."""
    random = np.random.default_rng(0)
    living = ~structure.counters
    sizes = abs(points).max(axis=0) * living
    population = abs(points[:, living]).sum(axis=1).max()
    shape = (_TRAJECTORIES, len(sizes))
    # Strata, so that few starts still cover the range of each state.
    shares = (random.permuted(np.indices(shape)[0], axis=0) + 0.5) / _TRAJECTORIES
    starts = shares * np.where(
        sizes > 0, np.where(structure.infected, 2.5, 1.2) * sizes, living * population / len(sizes)
    )
    starts *= np.minimum(1, 1.2 * population / starts.sum(axis=1, keepdims=True))
    for weights in structure.totals:
        starts[:, weights != 0] *= (weights @ points[0] / (starts @ weights))[:, None]
    return starts
