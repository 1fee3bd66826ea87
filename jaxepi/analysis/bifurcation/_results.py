"""What `continuation` and `curves` return."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from ...model import Layout
from ...runtime import NotebookView
from .._states import names_of, state_table, weights_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Point:
    """A bifurcation. `point["I"]` is one state's value there. What does not apply to its kind is None.

    Attributes:
        kind: "transcritical", "fold", "hopf" or "pitchfork"; in two parameters, "bogdanov_takens", "bautin" or "cusp".
        value: The value of the parameter that varies, or of the second of two.
        state: The equilibrium, as a flat state.
        params: The whole parameter set.
        eigenvalues: By decreasing real part, without the zeros of conserved totals and counters.
        backward: Whether the branch that leaves a transcritical point runs to the side where invasion fails.
        frequency: The angular frequency of a Hopf point.
        l1: The first Lyapunov coefficient of a Hopf point, which is negative if the cycles born there attract.
    """

    kind: str
    value: float
    state: Float[np.ndarray, " state"]
    params: dict[str, Any]
    eigenvalues: Complex[np.ndarray, " mode"]
    backward: bool | None
    frequency: float | None
    l1: float | None
    _varied: dict[str, float]
    _states: Layout

    def __getitem__(self, name: str) -> np.ndarray:
        return self._states.pick(self.state, name)

    def __repr__(self) -> str:
        details = [f"{name}={value:.7g}" for name, value in self._varied.items()]
        if self.backward is not None:
            details.append("backward" if self.backward else "forward")
        details += [f"{name}={getattr(self, name):.4g}" for name in ("frequency", "l1") if getattr(self, name)]
        return f"Point({self.kind}, {', '.join(details)})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch(NotebookView):
    """Equilibria in order along a curve. `branch["I"]` is one state along it.

    Attributes:
        values: The parameter at each node.
        states: The flat state at each node.
        eigenvalues: By decreasing real part. They are NaN where the field is not differentiable.
        stable: Whether every eigenvalue has a negative real part.
        disease_free: Whether the whole branch is without infection.
    """

    values: Float[np.ndarray, " node"]
    states: Float[np.ndarray, "node state"]
    eigenvalues: Complex[np.ndarray, "node mode"]
    stable: Bool[np.ndarray, " node"]
    disease_free: bool
    _parameter: str
    _states: Layout

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release's pickles do not name the parameter.
        vars(self).update({"_parameter": "parameter"} | state)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._states.pick(self.states, name)

    def to_dataframe(self) -> "pd.DataFrame":
        """The branch as a table.

        Returns:
            A row for each node, with the parameter, `stable` and the states.
        """
        return state_table({self._parameter: self.values, "stable": self.stable}, self._states, self.states)

    def __repr__(self) -> str:
        what = "disease-free equilibria" if self.disease_free else "equilibria"
        return f"Branch({len(self.values)} {what} from {self.values.min():.6g} to {self.values.max():.6g})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagram(NotebookView):
    """A bifurcation diagram in one parameter.

    Attributes:
        parameter: The name of the parameter.
        branches: The curves of equilibria.
        points: The bifurcations, by increasing value.
        ok: False if part is known to be missing, as when a branch could not be followed.
    """

    parameter: str
    branches: list[Branch]
    points: list[Point]
    ok: bool
    _range: tuple[float, float]
    _states: Layout
    _infected: np.ndarray

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release's pickles have no `ok`, and a whole structure in place of its mask.
        if "_structure" in state:
            state |= {"ok": True, "_infected": vars(state.pop("_structure"))["infected"]}
        vars(self).update(state)

    def to_dataframe(self) -> "pd.DataFrame":
        """All the branches as one table.

        Returns:
            A row for each branch and node, with the parameter, `stable` and the states.
        """
        return _stacked_tables([branch.to_dataframe() for branch in self.branches], "branch")

    def plot(self, state: str | None = None, *, ax: "Axes | None" = None, log: bool = False) -> "Figure":
        """Draw the branches against the parameter, solid where stable, and mark the bifurcations.

        Args:
            state: The state or element to draw, by default the sum of the infected states.
            ax: The axes to draw on, by default new ones.
            log: Whether the state's axis is logarithmic.

        Returns:
            The figure.
        """
        from ...plot import draw_diagram

        label, weights = _infection_axis(self._states, self._infected, state)
        lines = [
            (branch.values, branch.states @ weights, branch.stable, np.isnan(branch.eigenvalues).any(axis=1))
            for branch in self.branches
        ]
        marks = [(point.kind, point.value, point.state @ weights) for point in self.points]
        return draw_diagram(lines, marks, (self.parameter, label), self._range, ax=ax, log=log)

    def _notebook_text(self) -> str:
        heading = f"Diagram in {self.parameter} from {self._range[0]:g} to {self._range[1]:g}"
        return _outline(heading, self.ok, self.branches)

    def _notebook_table(self) -> "pd.DataFrame":
        return _point_table(self.points)

    def __repr__(self) -> str:
        return "\n  ".join([self._notebook_text(), *map(repr, self.points)])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Curve(NotebookView):
    """Bifurcations of one kind in order along a curve. `curve["I"]` is one state along it.

    Attributes:
        kind: "fold", "hopf" or "transcritical".
        values: Maps both parameters to their values at each node.
        states: The flat state at each node.
        frequency: The angular frequency along a Hopf curve, or else None.
        l1: The first Lyapunov coefficient along a Hopf curve, or else None.
    """

    kind: str
    values: dict[str, Float[np.ndarray, " node"]]
    states: Float[np.ndarray, "node state"]
    frequency: Float[np.ndarray, " node"] | None
    l1: Float[np.ndarray, " node"] | None
    _states: Layout

    def __getitem__(self, name: str) -> np.ndarray:
        return self._states.pick(self.states, name)

    def to_dataframe(self) -> "pd.DataFrame":
        """The curve as a table.

        Returns:
            A row for each node, with the kind, both parameters, `frequency` and `l1` if it has them, and the states.
        """
        columns: dict[str, Any] = {"kind": self.kind, **self.values}
        if self.frequency is not None:
            columns |= {"frequency": self.frequency, "l1": self.l1}
        return state_table(columns, self._states, self.states)

    def __repr__(self) -> str:
        spans = ", ".join(f"{name} from {x.min():.6g} to {x.max():.6g}" for name, x in self.values.items())
        return f"Curve({self.kind}, {spans})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CurveDiagram(NotebookView):
    """A bifurcation diagram in the plane of two parameters.

    Attributes:
        parameters: Their names.
        curves: The fold, Hopf and transcritical curves.
        points: The special points on them, by increasing value of the second parameter.
        ok: False if part is known to be missing, as when a curve could not be followed.
    """

    parameters: tuple[str, ...]
    curves: list[Curve]
    points: list[Point]
    ok: bool
    _ranges: np.ndarray

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release's pickles have no `ok`.
        vars(self).update({"ok": True} | state)

    def to_dataframe(self) -> "pd.DataFrame":
        """All the curves as one table.

        Returns:
            A row for each curve and node, with the columns of `Curve.to_dataframe`.
        """
        return _stacked_tables([curve.to_dataframe() for curve in self.curves], "curve")

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the curves, with the first parameter across, and mark the special points.

        Args:
            ax: The axes to draw on, by default new ones.

        Returns:
            The figure.
        """
        from ...plot import draw_curves

        lines = [(curve.kind, np.column_stack(list(curve.values.values())), curve.l1) for curve in self.curves]
        marks = [(point.kind, point._varied[self.parameters[0]], point.value) for point in self.points]
        return draw_curves(lines, marks, self.parameters, self._ranges, ax=ax)

    def _notebook_text(self) -> str:
        return _outline(f"CurveDiagram in {' and '.join(self.parameters)}", self.ok, self.curves)

    def _notebook_table(self) -> "pd.DataFrame":
        return _point_table(self.points)

    def __repr__(self) -> str:
        return "\n  ".join([self._notebook_text(), *map(repr, self.points)])


def _outline(heading: str, ok: bool, parts: Sequence[Branch | Curve]) -> str:
    return "\n  ".join([heading if ok else f"{heading} (incomplete)", *map(repr, parts)])


def _point_table(points: Sequence[Point]) -> "pd.DataFrame":
    import pandas as pd

    rows = []
    for point in points:
        details = {name: getattr(point, name) for name in ("backward", "frequency", "l1")}
        rows.append({"kind": point.kind, **point._varied, **{k: v for k, v in details.items() if v is not None}})
    return pd.DataFrame(rows)


def _infection_axis(states: Layout, infected: np.ndarray, name: str | None) -> tuple[str, np.ndarray]:
    """The label and weights of `name`, or else of all infection."""
    if name is not None:
        return name, weights_of(states, name)
    names = names_of(states, infected) or [states.names[0]]
    label = " + ".join(names) if len(names) <= 4 else "infected"
    return label, np.sum([weights_of(states, name) for name in names], axis=0)


def _stacked_tables(tables: Sequence["pd.DataFrame"], name: str) -> "pd.DataFrame":
    """The tables one below another, with their numbers as the index level `name`."""
    import pandas as pd

    return pd.concat(dict(enumerate(tables)), names=[name, "node"]) if tables else pd.DataFrame()
