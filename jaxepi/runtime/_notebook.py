"""How a result shows itself in a notebook."""

import html
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pandas import DataFrame


class NotebookView:
    """A result that a notebook shows as some lines of text over a table. By default: its `repr` and its data frame."""

    def _notebook_text(self) -> str:
        return repr(self)

    def _notebook_table(self) -> "DataFrame | None":
        """None where there is no table to show, as inside `jit`. The notebook then shows the `repr`."""
        return self.to_dataframe()  # type: ignore[attr-defined]

    def _repr_html_(self) -> str | None:
        table = self._notebook_table()
        if table is None:
            return None
        paragraphs = "".join(f"<p>{html.escape(line)}</p>" for line in self._notebook_text().splitlines())
        return paragraphs + table.to_html(max_rows=20, max_cols=16, float_format="{:.4g}".format)
