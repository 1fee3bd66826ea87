"""How a model shows itself: as text, in a notebook and as a flow diagram."""

import base64
import html
import inspect
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from ._definition import Definition
from ._flows import Side, TracedFlow
from ._routes import Route
from ._variables import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A notebook shows the diagram unasked only while it is quick to draw and legible at the width of a page.
_MOST_FLOWS_DRAWN = 60
# The source, the target, the label, and whether it is new infection.
_Arrow = tuple[str | None, str | None, str, bool]


def as_text(model: Definition, flows: Sequence[TracedFlow]) -> str:
    lines = [f"Model {model.name}"]
    for layout in (model.state_layout, model.parameter_layout):
        lines.append(f"  {layout.kind}s:")
        lines += [f"    {name:<12} {bounds:<12} {doc}".rstrip() for name, bounds, doc in _variables(layout)]
    if flows:
        lines.append("  flows:")
        for flow in flows:
            declared = "" if flow.new is None else f" (new={flow.new})"
            lines.append(f"    {flow.name:<18} {_label(flow.source)} -> {_label(flow.target)}{declared}")
    return "\n".join(lines + [f"  {line}" for line in _notes(model)])


def as_html(model: Definition, flows: Sequence[TracedFlow], doc: str | None) -> str:
    """The docstring, the diagram, and tables of the states, parameters and flows."""
    parts = [f"<p><b>Model {html.escape(model.name)}</b></p>"]
    if doc:
        parts.append(f"<pre>{html.escape(inspect.cleandoc(doc))}</pre>")
    if 0 < sum(len(flow.routes) for flow in flows) <= _MOST_FLOWS_DRAWN:
        from ..plot import flows_as_svg

        picture = base64.b64encode(flows_as_svg(*_diagram(model, flows))).decode()
        parts.append(f'<img alt="Flow diagram" style="max-width: 100%" src="data:image/svg+xml;base64,{picture}">')
    rows = [(flow.name, _label(flow.source), _label(flow.target), _infection(flow, model.infected)) for flow in flows]
    tables = [
        _table(("state", "bounds", "meaning"), _variables(model.state_layout)),
        _table(("parameter", "bounds", "meaning"), _variables(model.parameter_layout)),
        _table(("flow", "from", "to", "new infection"), rows),
    ]
    style = "display: flex; flex-wrap: wrap; gap: 2em; align-items: flex-start"
    parts.append(f'<div style="{style}">{"".join(tables)}</div>')
    return "".join(parts + [f"<p>{html.escape(line)}</p>" for line in _notes(model)])


def as_figure(model: Definition, flows: Sequence[TracedFlow], ax: "Axes | None") -> "Figure":
    if not model.has_flows:
        raise ValueError(
            f"The model {model.name} gives only derivatives, so it has no flows to draw. Make it with Model.from_flows."
        )
    if not flows:
        raise ValueError(
            f"The flows of {model.name} are known only once it has seen its pytree parameters. Simulate it first."
        )
    from ..plot import draw_flows

    return draw_flows(*_diagram(model, flows), ax)


def _diagram(model: Definition, flows: Sequence[TracedFlow]) -> tuple[dict[str, str], Sequence[str], list[_Arrow]]:
    shapes = model.state_layout.shapes
    titles = {name: f"{name} ({' x '.join(map(str, shape))})" if shape else name for name, shape in shapes.items()}
    return titles, model.infected, [arrow for flow in flows for arrow in _arrows(flow, model.infected)]


def _arrows(flow: TracedFlow, infected: Sequence[str]) -> list[_Arrow]:
    """What a reaction has left over is drawn to or from its other side, as a reader expects, and not the outside."""
    last_source = next((route.source for route in reversed(flow.routes) if route.source), None)
    last_target = next((route.target for route in reversed(flow.routes) if route.target), None)
    arrows: dict[tuple[str | None, str | None], _Arrow] = {}
    for route in flow.routes:
        ends = (route.source or last_source, route.target or last_target)
        arrows.setdefault(ends, (*ends, _caption(route), route.is_new_infection(infected)))
    return list(arrows.values())


def _caption(route: Route) -> str:
    """The flow's name, over its ends if they are parts of arrays."""
    ends = [part for part in (route.source_part, route.target_part) if part]
    if all(part.label == part.state for part in ends):
        return route.flow
    return f"{route.flow}\n{' to '.join(part.label for part in ends)}"


def _variables(layout: Layout) -> list[tuple[str, str, str]]:
    """The name with any shape, the bounds and the meaning of each."""
    rows = []
    for name, var in layout.declarations.items():
        low, high = layout.bounds[name]
        rows.append((f"{name} {var.shape}" if var.shape else name, f"[{low:g}, {high:g}]", var.doc))
    return rows


def _notes(model: Definition) -> list[str]:
    notes = {
        "events": ", ".join(model.events),
        "infected": ", ".join(model.infected),
        "constraints": "; ".join(model.constraints),
    }
    return [f"{title}: {text}" for title, text in notes.items() if text]


def _label(side: Side) -> str:
    """As in a chemical equation. An n stands for a number that varies."""
    terms = []
    for part, count in side:
        number = "n" if count is None else f"{count:g}"
        terms.append(part.label if count == 1 else f"{number} {part.label}")
    return " + ".join(terms) or "(outside)"


def _infection(flow: TracedFlow, infected: Sequence[str]) -> str:
    """Whether the flow is new infection, or else which of its routes into the infected states are."""
    entering = [route for route in flow.routes if route.target in infected]
    new = [route.name for route in entering if route.is_new_infection(infected)]
    return "yes" if new and len(new) == len(entering) else ", ".join(new)


def _table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def row(cells: Iterable[str], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align: left">{html.escape(c)}</{tag}>' for c in cells) + "</tr>"

    body = "".join(row(cells, "td") for cells in rows)
    return f"<table><thead>{row(heading, 'th')}</thead><tbody>{body}</tbody></table>" if rows else ""
