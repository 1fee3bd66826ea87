"""An equilibrium, or a batch of them."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ...model import Layout
from ...numerics import AnyArray, all_decay, eigenvalue_resolution, is_stable, real_signs, sorted_eigenvalues
from ...runtime import NotebookView, array_module, is_traced
from .._structure import Structure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The table needs every member's eigenvalues, so a larger batch shows as one line.
_MOST_MEMBERS_SHOWN = 10_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(NotebookView):
    """A state at which nothing changes. `equilibrium["I"]` is one state's value, with any batch axes first.

    Eigenvalues are computed when first asked for.

    Attributes:
        state: The flat state, of shape `(*batch, state)`.
        jacobian: The Jacobian there, in all states.
        ok: Whether each member has an equilibrium. One that has none is NaN.
    """

    state: Float[Array, "*batch state"]
    jacobian: Float[Array, "*batch state state"]
    ok: Bool[Array, "*batch"]
    _is_degenerate: AnyArray
    _states: Layout = dataclasses.field(metadata={"static": True})
    _structure: Structure = dataclasses.field(metadata={"static": True})

    def __getitem__(self, name: str) -> Array:
        return self._states.pick(self.state, name)

    @property
    def eigenvalues(self) -> Complex[Array, "*batch mode"]:
        """By decreasing real part. The zeros that belong to conserved totals and to counters are left out."""
        return sorted_eigenvalues(self._reduced) if is_traced(self.jacobian) else self._visible_eigenvalues

    @property
    def stable(self) -> Any:
        """Whether every eigenvalue has a negative real part. Under `jit` this needs no eigensolver."""
        if is_traced(self):
            return is_stable(self._reduced) & self.ok & ~self._is_degenerate
        return _plain(all_decay(self._visible_eigenvalues) & np.asarray(self.ok) & ~np.asarray(self._is_degenerate))

    @property
    def disease_free(self) -> Any:
        """Whether every infected state is 0."""
        infected = self._structure.infected
        return _plain((array_module(self.state).asarray(self.state)[..., infected] == 0).all(axis=-1) & infected.any())

    @property
    def kind(self) -> Any:
        """One of "stable node", "stable focus", "unstable node", "unstable focus", "saddle", "non-hyperbolic" and
        "not differentiable"; or "none" where not `ok`. A batch gives an array of them."""
        if is_traced(self):
            raise TypeError("kind is text, which jit, vmap and grad cannot give. Return the Equilibrium, then read it.")
        names = _kinds(self._visible_eigenvalues, np.asarray(self._is_degenerate))
        return _plain(np.where(self.ok, names, "none"))

    def to_dataframe(self) -> "pd.DataFrame":
        """The equilibria as a table.

        Returns:
            A row for each member, with a column for each element of the state, and then `ok`, `stable` and `kind`.
        """
        import pandas as pd

        if is_traced(self):
            raise TypeError("to_dataframe needs values, which jit, vmap and grad hide. Return the Equilibrium first.")
        shape = np.shape(self.ok)
        index = pd.MultiIndex.from_product(list(map(range, shape))) if len(shape) > 1 else None
        values = np.asarray(self.state).reshape(-1, self._states.size)
        states = pd.DataFrame(values, index=index, columns=list(self._states.labels))
        verdicts = {name: np.ravel(getattr(self, name)) for name in ("ok", "stable", "kind")}
        return pd.concat([states, pd.DataFrame(verdicts, index=index)], axis=1)

    def _notebook_table(self) -> "pd.DataFrame | None":
        return None if np.size(self.ok) > _MOST_MEMBERS_SHOWN else self.to_dataframe()

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the eigenvalues in the complex plane.

        Args:
            ax: Matplotlib axes to draw in, in place of a new figure.

        Returns:
            The figure.
        """
        from ...plot import draw_eigenvalues

        return draw_eigenvalues([self.eigenvalues], ["" if np.ndim(self.ok) else self.kind], ax)

    @property
    def _reduced(self) -> Any:
        return self._structure.reduced(array_module(self.jacobian).asarray(self.jacobian))

    @functools.cached_property
    def _visible_eigenvalues(self) -> Any:
        return sorted_eigenvalues(self._reduced)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.state, jax.Array | np.ndarray):
            return f"Equilibrium(state={self.state})"
        if np.ndim(self.ok):
            return f"Equilibrium(batch {self.ok.shape}, {np.sum(self.ok)} of {self.ok.size} ok)"
        text = functools.partial(np.array2string, threshold=6, edgeitems=2, formatter={"all": "{:.6g}".format})
        states: dict[str, Any] = self._states.split(jax.device_get(self.state))
        values = ", ".join(f"{name}={text(value)}" for name, value in states.items())
        return f"Equilibrium({values}; {'disease-free, ' if self.disease_free else ''}{self.kind})"


def _plain(value: AnyArray) -> Any:
    return value if is_traced(value) or value.ndim else value.item()


def _kinds(eigenvalues: np.ndarray, is_degenerate: np.ndarray) -> np.ndarray:
    """The kind of each equilibrium. `is_degenerate` marks those known by other means to have a zero eigenvalue."""
    signs = real_signs(eigenvalues)
    # Rounding can split a repeated real eigenvalue into a complex pair, by about its own square root.
    spirals = (abs(eigenvalues.imag) > eigenvalue_resolution(eigenvalues) ** 0.42 * abs(eigenvalues)).any(axis=-1)
    stable = (signs < 0).all(axis=-1)
    unstable = (signs > 0).all(axis=-1)
    cases = {
        "not differentiable": np.isnan(eigenvalues).any(axis=-1),
        "non-hyperbolic": (signs == 0).any(axis=-1) | is_degenerate,
        "stable focus": stable & spirals,
        "stable node": stable,
        "unstable focus": unstable & spirals,
        "unstable node": unstable,
    }
    return np.select(list(cases.values()), list(cases), "saddle")
