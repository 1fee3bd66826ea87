"""The likelihood one output at a time, as a particle filter needs it.

A row depends on a bounded stretch of the trajectory: its period, and the longest delay before that. So each member
carries its last `memory` outputs, and is resampled together with them.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..model import Members, Params
from ._density import pointwise_log_density
from ._families import Spread
from ._model import Expected, ObservationModel
from ._observations import Observations
from ._series import SeriesModel, Trajectory, Windows

History = Float[Array, "member memory column"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class StepwiseLikelihood:
    """Over all of `model.ts`, the terms that `step` gives add up to the log-likelihood.

    Attributes:
        model: Says which outputs are needed.
        values: Each series' data, of shape (region, row).
        rows: For each series and output, the row that is complete with that output, or -1.
        memory: The most outputs that any row spans.
    """

    model: ObservationModel
    values: list[Float[Array, "region row"]]
    rows: list[Int[Array, " output"]]
    memory: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, observations: Observations) -> "StepwiseLikelihood":
        model = observations.model
        rows = np.full((len(model.series), len(model.ts)), -1, np.int32)
        memory = 1
        for own, series in zip(rows, model.series, strict=True):
            reporting = series.reporting
            if reporting.spread is None or (reporting.weekdays and reporting.weekdays.is_profiled):
                raise ValueError(
                    "Normal() and weekday=True estimate from all rows at once, so they cannot be taken row by row. "
                    "Give Normal its sigma, and give the weekday factors or put their ratios in params."
                )
            first, last = _spans(series)
            own[last] = np.arange(len(last))
            memory = max(memory, int((last - first).max()) + 1)
        values = [own.reshape(observations.regions.count, -1) for own in observations.values]
        return jax.tree.map(jnp.asarray, cls(model, values, list(rows), memory))

    def start(self, y: Float[Array, "member column"]) -> History:
        """The history before any output, for members whose outputs are like `y`."""
        return jnp.repeat(y[:, None], self.memory, axis=1)

    def step(
        self,
        history: History,
        output: Int[Array, ""],
        y: Float[Array, "member column"],
        members: Members,
        region: Int[Array, " member"],
    ) -> tuple[History, Float[Array, " member"]]:
        """Take in `y` at `model.ts[output]`. Gives the new history, and the log density of the rows that end there."""
        history = jnp.concatenate([history[:, 1:], y[:, None]], axis=1)
        first = output + 1 - self.memory
        ts = self.model.ts[jnp.maximum(first + jnp.arange(self.memory), 0)]
        recent = Trajectory(ts, history, self.model.dynamics.states.size)
        params = self.model.read(members)
        total = jnp.zeros(len(y), y.dtype)
        for series, values, rows in zip(self.model.series, self.values, self.rows, strict=True):
            row = rows[output, None]
            mean, spread = _expected_row(series, row, first, recent, params, region)
            # Where no row ends, the value counts as missing.
            value = jnp.where(row >= 0, values[:, row][region], jnp.nan)
            (terms,) = pointwise_log_density([series.reporting.noise], Expected([mean], [spread]), [value])
            total += terms[:, 0]
        return history, total


def _spans(series: SeriesModel) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last output that each row reads."""
    firsts = np.where(series.outputs.is_used, series.outputs.positions, series.outputs.positions[:, :1]).min(1)
    lasts = series.outputs.positions[:, 0]
    if series.reporting.delay and series.delayed:
        earliest = series.delayed.positions[:, -1] - series.phases * (series.reporting.delay.lags - 1)
        firsts, lasts = firsts[np.maximum(earliest, 0)], lasts[series.delayed.positions[:, 0]]
    firsts, lasts = np.minimum(firsts, series.ends), np.maximum(lasts, series.ends)
    if series.rows:
        return firsts[series.rows.positions.min(1, where=series.rows.is_used, initial=len(firsts))], lasts[
            series.rows.positions[:, 0]
        ]
    return firsts, lasts


def _expected_row(
    series: SeriesModel, row: Int[Array, " 1"], first: Array, recent: Trajectory, params: Params, region: Array
) -> tuple[Float[Array, "member 1"], Spread]:
    """`SeriesModel.expected` for one row, from the outputs that begin with the `first`."""
    parts = row
    rows = None
    if series.rows:
        parts = series.rows.positions[row].ravel()
        rows = Windows(jnp.arange(len(parts))[None], series.rows.is_used[row])
    own = dataclasses.replace(
        series, rows=rows, ends=series.ends[parts] - first, data_rows=series.data_rows[parts], days=series.days[parts]
    )
    delay = series.reporting.delay
    if not (delay and series.delayed):
        values = dataclasses.replace(own, outputs=series.outputs.take(parts, first)).source(recent, params)
        return own.reported(values, recent, params, region)
    cells = series.delayed.take(parts)
    lagged = cells.positions[..., None] - series.phases * jnp.arange(delay.lags)
    # As in `convolved`, the first value of a phase also stands for all earlier ones.
    lagged = jnp.where(lagged < 0, lagged % series.phases, lagged)
    undelayed = dataclasses.replace(own, outputs=series.outputs.take(lagged.ravel(), first)).source(recent, params)
    delayed = (undelayed.reshape(-1, *lagged.shape) * delay.weights(params)[:, None, None]).sum(-1)
    return own.reported(jnp.where(cells.is_used[None], delayed, 0).sum(-1), recent, params, region)
