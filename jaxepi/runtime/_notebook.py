"""How a result shows itself in a notebook."""

import html
from typing import TYPE_CHECKING

from ._jax_state import is_traced

if TYPE_CHECKING:
    from pandas import DataFrame


class NotebookView:
    """A result that a notebook shows as some lines of text over a table. By default: its `repr` and its data frame.

    It has no fields, so it can be a base of a dataclass, a pytree or a dict.
    """

    def _notebook_text(self) -> str:
        return repr(self)

    def _notebook_table(self) -> "DataFrame | None":
        """None where there is no table to show, or it would be slow to make. The notebook then shows the `repr`."""
        return self.to_dataframe()  # type: ignore[attr-defined]

    def _repr_html_(self) -> str | None:
        table = None if is_traced(self) else self._notebook_table()
        if table is None:
            return None
        text = self._notebook_text()
        heading = f'<pre style="white-space: pre-wrap">{html.escape(text)}</pre>' if text else ""
        return heading + ("" if table.empty else table.to_html(max_rows=20, max_cols=16, float_format="{:.6g}".format))
