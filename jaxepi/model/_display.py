"""How a model shows itself: as text, in a notebook and as a flow diagram."""

import base64
import html
import inspect
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from ._flows import Part, Route
from ._variables import Layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ._model import Model

# A notebook shows the diagram unasked only while it is quick to draw and legible at the width of a page.
_MOST_FLOWS_DRAWN = 60


def as_text(model: "Model") -> str:
    lines = [f"Model {model.name}"]
    for layout in (model._states, model._params):
        lines.append(f"  {layout.kind}s:")
        lines += [f"    {name:<12} {bounds:<12} {doc}".rstrip() for name, bounds, doc in _variables(layout)]
    if routes := model._routes():
        lines.append("  flows:")
        for route in routes:
            declared = "" if route.new is None else f" (new={route.new})"
            lines.append(f"    {route.name:<18} {_label(route.source_part)} -> {_label(route.target_part)}{declared}")
    return "\n".join(lines + [f"  {line}" for line in _notes(model)])


def as_html(model: "Model") -> str:
    """The docstring, the diagram, and tables of the states, parameters and flows."""
    parts = [f"<p><b>Model {html.escape(model.name)}</b></p>"]
    if model.__doc__:
        parts.append(f"<pre>{html.escape(inspect.cleandoc(model.__doc__))}</pre>")
    routes = model._routes()
    if 0 < len(routes) <= _MOST_FLOWS_DRAWN:
        from ..plot import flows_as_svg

        picture = base64.b64encode(flows_as_svg(*_diagram(model))).decode()
        parts.append(f'<img alt="Flow diagram" style="max-width: 100%" src="data:image/svg+xml;base64,{picture}">')
    flows = [
        (r.name, _label(r.source_part), _label(r.target_part), "yes" if r.is_new_infection(model.infected) else "")
        for r in routes
    ]
    tables = [
        _table(("state", "bounds", "meaning"), _variables(model._states)),
        _table(("parameter", "bounds", "meaning"), _variables(model._params)),
        _table(("flow", "from", "to", "new infection"), flows),
    ]
    style = "display: flex; flex-wrap: wrap; gap: 2em; align-items: flex-start"
    parts.append(f'<div style="{style}">{"".join(tables)}</div>')
    return "".join(parts + [f"<p>{html.escape(line)}</p>" for line in _notes(model)])


def as_figure(model: "Model", ax: Any) -> "Figure":
    if not model._from_flows:
        raise ValueError(
            f"The model {model.name} gives only derivatives, so it has no flows to draw. Make it with Model.from_flows."
        )
    if not model._routes():
        raise ValueError(
            f"The flows of {model.name} are known only once it has seen its pytree parameters. Simulate it first."
        )
    from ..plot import draw_flows

    return draw_flows(*_diagram(model), ax)


def _diagram(model: "Model") -> tuple[dict[str, str], Sequence[str], list[tuple[str | None, str | None, str, bool]]]:
    shapes = model._states.shapes
    titles = {name: f"{name} ({' x '.join(map(str, shape))})" if shape else name for name, shape in shapes.items()}
    routes = [route for route in model._routes() if route.source or route.target]
    flows = [(r.source, r.target, _caption(r), r.is_new_infection(model.infected)) for r in routes]
    return titles, model.infected, flows


def _caption(route: Route) -> str:
    """The flow's name, over its ends if they are parts of arrays."""
    ends = [part for part in (route.source_part, route.target_part) if part]
    if all(part.label == part.state for part in ends):
        return route.name
    return f"{route.name}\n{' to '.join(part.label for part in ends)}"


def _variables(layout: Layout) -> list[tuple[str, str, str]]:
    """The name with any shape, the bounds and the meaning of each."""
    rows = []
    for name, var in zip(layout.names, layout.variables, strict=True):
        low, high = layout.bounds[name]
        rows.append((f"{name} {var.shape}" if var.shape else name, f"[{low:g}, {high:g}]", var.doc))
    return rows


def _notes(model: "Model") -> list[str]:
    notes = {
        "events": ", ".join(model.events),
        "infected": ", ".join(model.infected),
        "constraints": "; ".join(text for text, _ in model._constraints),
    }
    return [f"{title}: {text}" for title, text in notes.items() if text]


def _label(part: Part | None) -> str:
    return part.label if part else "(outside)"


def _table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def row(cells: Iterable[str], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align: left">{html.escape(c)}</{tag}>' for c in cells) + "</tr>"

    body = "".join(row(cells, "td") for cells in rows)
    return f"<table><thead>{row(heading, 'th')}</thead><tbody>{body}</tbody></table>" if rows else ""
