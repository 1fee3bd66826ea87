"""A parameter, or the reproduction number, through time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...model import is_schedule, labels_of
from ...observe import Regions, RegionsLike, TimesLike, on_clock
from ...runtime import NotebookView, eager_jit, float_type, map_members, shared, suggestion
from ...solve import Method, Solution
from ..problem import ModelPredictor, Values, checked_level, for_all_members, solved
from ..search import Estimate, PerRegion
from ..uncertainty import central_range, resolved
from ._projection import QUANTILES, DrawsLike, Projection, checked_draws, draws_for

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Path(NotebookView):
    """A quantity through time, from `Fit.path` or `Fit.rt`. Its arrays have time last, after any axes over regions.

    Attributes:
        name: The quantity.
        ts: The times, or dates.
        level: The probability that the band holds, at each time by itself.
        mean: The quantity at the estimate. Past the data, a random walk keeps its last value.
        mean_band: `(low, high)`, given the uncertainty in the parameters and in the future of any random walk.
        samples: The draws behind the band, of shape `(*regions, draw, time)`.
        method: Where the draws came from: "laplace", "bootstrap" or "nuts".
        ok: Whether the fit converged, and the band rests on draws that could be made and solved.
    """

    name: str
    ts: np.ndarray
    level: float
    mean: np.ndarray
    mean_band: tuple[np.ndarray, np.ndarray]
    samples: np.ndarray
    method: PerRegion
    ok: PerRegion
    _regions: Regions
    _threshold: float | None

    def __repr__(self) -> str:
        where = f" in {self._regions.count} regions" if self._regions.shape else ""
        methods = " and ".join(np.unique(self.method))
        return f"<Path of {self.name} at {len(self.ts)} times{where}, with a {100 * self.level:g}% {methods} band>"

    def to_dataframe(self) -> "pd.DataFrame":
        """The path as a table.

        Returns:
            A row for each region and time, with `mean`, `mean_low` and `mean_high`.
        """
        import pandas as pd

        columns = zip(("mean", "mean_low", "mean_high"), map(np.ravel, (self.mean, *self.mean_band)), strict=True)
        return pd.DataFrame(dict(columns), self._regions.index(pd.Index(self.ts, name="time")))

    def plot(self, *, ax: "Axes | None" = None, regions: RegionsLike = None, log: bool = False) -> "Figure":
        """Draw the path and its band.

        Args:
            ax: The axes to draw on, for a single panel.
            regions: The regions to draw. By default the first few.
            log: Whether the vertical axis is logarithmic.

        Returns:
            The figure.
        """
        from ...plot import draw_paths

        shown = self._regions.shown(regions)
        order = np.argsort(self.ts)
        curves = np.reshape([self.mean, *self.mean_band], (3, self._regions.count, -1))[..., order]
        panels = [(self._regions.name(r), curves[:, r]) for r in shown]
        note = self._regions.note(shown)
        return draw_paths(self.name, self.ts[order], panels, self.level, note, self._threshold, ax=ax, log=log)


def parameter_path(
    estimate: Estimate, name: str, ts: "TimesLike | None", level: float, draws: DrawsLike, seed: int
) -> Path:
    estimate.estimation.model("a path")
    shapes = dict.fromkeys(estimate.estimation.fixed, ()) | dict(estimate.box.shapes)
    declared = estimate.estimation.observations.model.dynamics.params.shapes
    shapes |= {walk.name: () for walk in estimate.estimation.walks} | declared
    label = str(name).replace(" ", "")
    if label not in labels_of(shapes):
        fault = "is an array: name one element" if name in shapes else "is not a parameter"
        raise ValueError(f"{name!r} {fault}. {suggestion(name, shapes)}")
    whole = label.partition("[")[0]
    element = labels_of({whole: shapes[whole]}).index(label)

    def program(clock: np.ndarray) -> Callable[..., Any]:
        return functools.partial(_parameter_at, whole, element, clock)

    return _path(estimate, label, program, None, ts, level, draws, seed)


def rt_path(estimate: Estimate, ts: "TimesLike | None", level: float, draws: DrawsLike, seed: int) -> Path:
    from ...analysis import rt

    model = estimate.estimation.model("Rt")
    shapes = tuple(estimate.estimation.observations.model.dynamics.states.shapes.items())

    def program(clock: np.ndarray) -> Callable[..., Any]:
        def of_members(predictor: ModelPredictor, method: Method, values: Values, region: Array) -> PyTree:
            ys, status = _states_at(clock, predictor, method, values, region)
            params = resolved(estimate, jax.device_get(_params(predictor, values, region)) | predictor.given_common)
            own = {name: params[name] for name in model.params}
            return rt(model, own, Solution(jnp.asarray(clock), ys, status, shapes)), status

        return of_members

    return _path(estimate, "Rt", program, 1.0, ts, level, draws, seed)


def _path(
    estimate: Estimate,
    name: str,
    program: Callable[[np.ndarray], Callable[..., Any]],
    threshold: float | None,
    ts: "TimesLike | None",
    level: float,
    draws: DrawsLike,
    seed: int,
) -> Path:
    """`program(times on the clock)` is one for `Projection`."""
    level = checked_level(level)
    draws = checked_draws(estimate, draws)
    observations = estimate.estimation.observations
    if ts is None:
        times = np.unique(np.concatenate([one._times for one in estimate.series]))
    else:
        times = observations.checked_times(ts)
        observations.check_started(times)
    clock = on_clock(times, observations.origin)
    increasing, order = np.unique(clock, return_inverse=True)
    compiled = program(increasing.astype(float_type()))
    projection = Projection(estimate, clock.max())
    mean = projection.at_estimate(compiled)[:, order]
    drawn = draws_for(estimate, draws, seed, np.arange(estimate.regions.count))
    samples = projection.at_draws(compiled, drawn, seed)[..., order]
    low, high = central_range(samples, level, QUANTILES)
    return Path(
        name=name,
        ts=times,
        level=level,
        mean=estimate.shaped(mean),
        mean_band=(estimate.shaped(low), estimate.shaped(high)),
        samples=estimate.shaped(samples),
        method=estimate.shaped(drawn.method),
        ok=estimate.shaped(drawn.ok & np.isfinite(samples).all((1, 2))),
        _regions=estimate.regions,
        _threshold=threshold,
    )


@functools.partial(eager_jit, static_argnums=(0, 1))
def _parameter_at(
    name: str, element: int, clock: Array, predictor: ModelPredictor, method: Method, values: Values, region: Array
) -> tuple[Array, Array]:
    members = predictor.members(values, region)

    def at_each_time(own: PyTree) -> Array:
        value, clock = own
        return jax.vmap(lambda t: jnp.ravel(value(t) if is_schedule(value) else value)[element])(clock)

    path = map_members(at_each_time, ((members.params | members.extras)[name], shared(clock)))
    return jnp.broadcast_to(path, (len(region), len(clock))), jnp.zeros_like(region)


@functools.partial(eager_jit, effort="some")
def _states_at(clock: Array, predictor: ModelPredictor, method: Method, values: Values, region: Array) -> PyTree:
    observation = predictor.observation
    observation = dataclasses.replace(observation, ts=clock, saved=observation.dynamics.states.names)
    return for_all_members(solved(observation, predictor.members(values, region), method), len(region))


_params = eager_jit(lambda predictor, values, region: predictor.params(values, region))
