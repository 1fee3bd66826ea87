"""The numbers behind the figures of equilibria. jaxepi.plot draws them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...model import Dynamics, InitialState, Model, Numbers, Params, as_floats, as_mapping, by_labels, dynamics_of
from ...numerics import AnyArray
from ...runtime import suggestion, without_warnings
from .._failures import Failure, report
from ..equilibria import Equilibrium, endemic_states
from ._r0 import r0

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_QUANTITIES = ("r0", "prevalence", "stability")


def plot_eigenvalues(equilibria: Equilibrium | Sequence[Equilibrium], *, ax: "Axes | None" = None) -> "Figure":
    """Draw the eigenvalues of an equilibrium, of a batch, or of each in a list, in the complex plane.

    Args:
        equilibria: An `Equilibrium`, or the list that `equilibria` returns.
        ax: Matplotlib axes to draw in, in place of a new figure.

    Returns:
        The figure.
    """
    from ...plot import draw_eigenvalues

    if isinstance(equilibria, Equilibrium):
        return equilibria.plot(ax=ax)
    if not isinstance(equilibria, Sequence) or not all(isinstance(one, Equilibrium) for one in equilibria):
        raise TypeError(f"equilibria must be an Equilibrium or a list of them, not {equilibria!r:.80}.")
    labels = [
        f"batch {i}" if np.ndim(one.ok) else f"{i}: {'disease-free, ' if one.disease_free else ''}{one.kind}"
        for i, one in enumerate(equilibria)
    ]
    return draw_eigenvalues([one.eigenvalues for one in equilibria], labels, ax)


def plot_map(
    model: Model,
    params: Params,
    axes: Mapping[str, Numbers],
    y0: InitialState | None = None,
    *,
    of: str = "r0",
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw a map over two parameters, with the line R0 = 1.

    Args:
        model: A `Model`.
        params: The values of the other parameters.
        axes: A mapping from two names to their values, x first. Evenly spaced logarithms get a log axis.
        y0: As in `r0`.
        of: "r0"; "prevalence", the share of the population that is infected at the endemic state; "stability", the
            kind of the endemic state; or a state's name, for its endemic value.
        ax: Matplotlib axes to draw in, in place of a new figure.

    Returns:
        The figure.
    """
    from ...plot import draw_map

    dynamics = dynamics_of(model, params)
    choices = (*_QUANTITIES, *dynamics.states.names)
    if of not in choices:
        raise ValueError(f"of={of!r} is nothing that plot_map can draw. {suggestion(of, choices)}")
    ticks = _checked_axes(dynamics, axes)
    (x_name, x), (y_name, y) = ticks.items()
    params, y0, _ = by_labels(dynamics, params, y0)
    grid = params | {x_name: x[None, :], y_name: y[:, None]}

    def on_grid(values: AnyArray) -> np.ndarray:
        if np.shape(values) != (len(y), len(x)):
            raise ValueError(f"params and y0 make a batch of shape {np.shape(values)}. Let only `axes` vary.")
        return np.asarray(values)

    if of == "r0":
        values = on_grid(r0(model, grid, y0))
        return draw_map(ticks, values, "$R_0$", values, ax, is_ratio=True)
    endemic, codes, _ = endemic_states(model, grid, y0)
    status = on_grid(codes)
    # A blank on the map says that there is no endemic state. Any other cause must be told.
    is_unknown = ~np.isin(status, [Failure.NONE, Failure.NO_ENDEMIC_STATE, Failure.SINGULAR])
    report("The endemic state", np.where(is_unknown, status, 0))
    with without_warnings():
        threshold = on_grid(r0(model, grid, y0)) if dynamics.has_new_infections else None
    if of == "stability":
        kinds = np.where(is_unknown, "not converged", endemic.kind)
        return draw_map(ticks, kinds, "endemic state", threshold, ax)
    state = np.asarray(endemic.state)
    structure = endemic._structure
    if of == "prevalence":
        share = state[..., structure.infected].sum(axis=-1) / state[..., ~structure.counters].sum(axis=-1)
        return draw_map(ticks, share, "endemic prevalence", threshold, ax)
    return draw_map(ticks, state[..., dynamics.states.slices[of]].sum(axis=-1), f"endemic {of}", threshold, ax)


def _checked_axes(dynamics: Dynamics, axes: Mapping[str, Numbers]) -> dict[str, np.ndarray]:
    ticks = {name: as_floats(values, f"axes[{name!r}]") for name, values in as_mapping(axes, "axes").items()}
    if len(ticks) != 2:
        raise ValueError(f"axes names {len(ticks)} parameters. Give two, as in {{'beta': values, 'gamma': values}}.")
    for name, values in ticks.items():
        if dynamics.params.shapes.get(name):
            raise ValueError(f"axes names {name!r}, which is an array. Map a scalar parameter that multiplies it.")
        if values.ndim != 1 or len(values) < 3 or not ((np.diff(values) > 0).all() or (np.diff(values) < 0).all()):
            raise ValueError(f"axes[{name!r}] must be three or more values in order, such as np.linspace(0.1, 1, 100).")
    return ticks
