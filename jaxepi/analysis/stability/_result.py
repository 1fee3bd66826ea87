"""What a search for a counterexample reports."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from ...model import Layout
from ...runtime import NotebookView, index_text
from .._states import state_table

if TYPE_CHECKING:
    import pandas as pd

_MOST_ELEMENTS_SHOWN = 12


@dataclasses.dataclass(frozen=True, repr=False)
class Check(NotebookView):
    """The outcome of a search for a counterexample. Finding none is evidence, and not a proof.

    `check["I"]` is one state of `worst_state`. For a batch, each field has the batch axes first. There is no `ok`,
    which would read as a proof: a search that cannot be carried out raises an error.

    Attributes:
        refuted: Whether a counterexample was found.
        worst_state: The flat state at which the claim did worst.
        worst_rate: The value there of what should not be positive. It is 0 if that is positive only within rounding.
        trials: The number of states that were judged.
    """

    refuted: Any
    worst_state: np.ndarray
    worst_rate: Any
    trials: Any
    _states: Layout
    _findings: tuple[str, ...]

    def __getitem__(self, name: str) -> Any:
        return self._states.pick(self.worst_state, name)

    def to_dataframe(self) -> "pd.DataFrame":
        """The outcomes as a table.

        Returns:
            A row for each member, with `refuted`, `worst_rate`, `trials` and the worst state.
        """
        outcomes = {name: np.ravel(getattr(self, name)) for name in ("refuted", "worst_rate", "trials")}
        states = self.worst_state.reshape(-1, self._states.size)
        return state_table(outcomes, self._states, states).rename_axis("member")

    def __bool__(self) -> bool:
        raise TypeError(
            "A Check is neither true nor false, since finding no counterexample proves nothing. Use .refuted."
        )

    def __repr__(self) -> str:
        refuted = np.asarray(self.refuted)
        if not refuted.any():
            members = f" of {refuted.size:,} members" if refuted.ndim else ""
            return f"no counterexample in {int(np.sum(self.trials)):,} trials{members}"
        first = int(refuted.argmax())
        index = np.unravel_index(first, refuted.shape)
        members = f" in {refuted.sum():,} of {refuted.size:,} members, first in {index_text(index)}" if index else ""
        return f"refuted{members}, at {self._described(self.worst_state[index])}: {self._findings[first]}"

    def _described(self, state: np.ndarray) -> str:
        parts = [f"{label} = {value:.6g}" for label, value in zip(self._states.labels, state, strict=True)]
        if len(parts) > _MOST_ELEMENTS_SHOWN:
            parts[_MOST_ELEMENTS_SHOWN:] = ["..."]
        return ", ".join(parts)
