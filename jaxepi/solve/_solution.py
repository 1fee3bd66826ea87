"""What `simulate` returns."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..model import labels_of, slices_of
from ..runtime import NotebookView, Status, listed, suggestion

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

# A notebook would copy a larger solution only to show twenty rows of it.
_MOST_NUMBERS_SHOWN = 10**6


def _is_on_one_cpu(array: Any) -> bool:
    return isinstance(array, jax.Array) and not array.committed and next(iter(array.devices())).platform == "cpu"


@functools.partial(jax.jit, static_argnums=(1, 2, 3), inline=True)
def _columns(ys: Array, start: int, stop: int, shape: tuple[int, ...]) -> Array:
    return ys[..., start:stop].reshape(shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution(NotebookView):
    """The saved states and flows of every member. A pytree, so it passes through `jit` and `vmap`.

    `sol["I"]` has shape `(*batch, time, *declared shape)`. `ys` holds all of `names` side by side on its last axis.
    A member that is not `ok` is NaN, and `Status(code).message` explains its code in `status`.
    """

    ts: Float[Array, " time"]
    ys: Float[Array, "*batch time saved"]
    status: Int[Array, " *batch"]
    _shapes: tuple[tuple[str, tuple[int, ...]], ...] = dataclasses.field(metadata={"static": True})

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self._shapes)

    @property
    def ok(self) -> Bool[Array, " *batch"]:
        return self.status == Status.OK.value

    def __getitem__(self, name: str) -> Array:
        shapes = dict(self._shapes)
        if name not in self.names:
            raise KeyError(f"{name!r} was not saved: list it in simulate's save=[...]. {suggestion(name, self.names)}")
        shape = self.ys.shape[:-1] + shapes[name]
        if isinstance(self.ys, jax.core.Tracer) or not _is_on_one_cpu(self.ys):
            columns = slices_of(shapes)[name]
            return _columns(self.ys, columns.start, columns.stop, shape)
        # NumPy compiles nothing for a new shape, and copies nothing if this is all that was saved.
        values = np.asarray(self.ys)[..., slices_of(shapes)[name]].reshape(shape)
        return jax.device_put(np.ascontiguousarray(values))

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __repr__(self) -> str:
        text = f"Solution of {listed(self.names)} at {self.ys.shape[-2]} times, batch shape {self.status.shape}"
        if isinstance(self.status, jax.core.Tracer):
            return f"<{text}>"
        return f"<{text}, {np.count_nonzero(self.status)} failed>"

    def to_dataframe(self) -> "pd.DataFrame":
        """A column for each saved element, indexed by `time`, and in a batch by `member` or `member_0`, ... first."""
        import pandas as pd

        index = pd.Index(self._times(), name="time")
        if self.status.ndim:
            levels = [*map(range, self.status.shape), index]
            index = pd.MultiIndex.from_product(levels, names=[*self._batch_names(), "time"])
        columns = list(labels_of(dict(self._shapes)))
        return pd.DataFrame(np.array(self.ys).reshape(-1, len(columns)), index, columns)

    def to_xarray(self, batch: Sequence[str] | Mapping[str, Any] | None = None) -> "xr.Dataset":
        """A variable for each saved name, with `ok` and `status` as coordinates.

        `batch` labels the batch axes in order: a list of names, or a mapping from name to coordinates, such as
        `{"beta": betas, "alpha": alphas}` for a grid.
        """
        try:
            import xarray as xr
        except ImportError as error:
            raise ImportError("to_xarray needs xarray: pip install 'jaxepi[xarray]'.") from error

        axes = self._batch_names() if batch is None else [batch] if isinstance(batch, str) else list(batch)
        if len(axes) != self.status.ndim:
            raise ValueError(
                f"batch names {listed(axes)}, but the batch has shape {self.status.shape}. Name each axis."
            )
        coords: dict[str, Any] = {"time": self._times()}
        for (name, values), size in (
            zip(batch.items(), self.status.shape, strict=True) if isinstance(batch, Mapping) else ()
        ):
            if np.size(values) != size:
                raise ValueError(f"batch[{name!r}] has {np.size(values)} labels for an axis of length {size}.")
            coords[name] = np.ravel(values)
        coords |= {"ok": (axes, np.asarray(self.ok)), "status": (axes, np.asarray(self.status))}
        # States of one shape are taken to share their groups.
        groups = dict(zip(dict.fromkeys(s for _, s in self._shapes if s), itertools.count()))
        own = {s: [f"group{'_' * groups[s]}" + (f"_{i}" if len(s) > 1 else "") for i in range(len(s))] for s in groups}
        variables = {name: ([*axes, "time", *own.get(s, [])], np.asarray(self[name])) for name, s in self._shapes}
        return xr.Dataset(variables, coords)

    def plot(self, names: str | Sequence[str] | None = None, *, ax: Any = None, log: bool = False) -> "Figure":
        """Draw each of `names`, by default all, over time. Groups are summed. A large batch is drawn as bands."""
        from ..plot import trajectories

        names = self.names if names is None else [names] if isinstance(names, str) else names
        shape = (self.status.size, len(self._times()), -1)
        series = {name: np.asarray(self[name]).reshape(shape).sum(-1) for name in names}
        return trajectories(self._times(), series, ax=ax, log=log)

    def _notebook_table(self) -> "pd.DataFrame | None":
        # Members that have their own times make no one table.
        return self.to_dataframe() if self.ts.ndim == 1 and self.ys.size <= _MOST_NUMBERS_SHOWN else None

    def _times(self) -> np.ndarray:
        # vmap gives `ts` the batch axes too.
        rows = np.asarray(self.ts).reshape(-1, self.ts.shape[-1])
        if (rows != rows[:1]).any():
            raise ValueError("The members of this solution have different times. Export or plot them one at a time.")
        return rows[0]

    def _batch_names(self) -> list[str]:
        return ["member"] if self.status.ndim == 1 else [f"member_{axis}" for axis in range(self.status.ndim)]
