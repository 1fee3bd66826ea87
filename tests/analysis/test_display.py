"""The flow diagram, and what a notebook shows."""

import dataclasses
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

import jaxepi as je
from tests.analysis import threshold_models as hard
from tests.analysis import user_models as user

CATALOGUE = [model for name in je.models.__all__ if isinstance(model := getattr(je.models, name), je.Model)]


@pytest.mark.parametrize(
    "model", [*CATALOGUE, hard.larvae, hard.patches(2), user.vaccination], ids=lambda model: model.name
)
def test_every_state_and_flow_is_drawn_and_no_text_overlaps(model):
    figure = model.plot()
    figure.draw_without_rendering()
    (ax,) = figure.axes
    words = [line.split()[0] for text in ax.texts for line in text.get_text().splitlines()]
    assert sorted(words) == sorted([*model.states, *model.flows])
    extents = [text.get_window_extent() for text in ax.texts]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(extents, 2))
    assert all(figure.bbox.contains(*corner) for extent in extents for corner in extent.corners())


def test_arrows_run_from_source_to_target_in_the_callers_axes():
    figure, ax = plt.subplots()
    assert je.models.sirs.plot(ax=ax) is figure
    centres = np.array([box.get_bbox().get_points().mean(axis=0) for box in ax.findobj(FancyBboxPatch)])
    ends = [arrow.get_path().vertices[[0, -2]] for arrow in ax.findobj(FancyArrowPatch)]
    assert [[np.hypot(*(centres - end).T).argmin() for end in pair] for pair in ends] == [[0, 1], [1, 2], [2, 0]]


def test_a_plain_field_has_no_diagram_but_shows_in_a_notebook():
    with pytest.raises(ValueError, match="from_flows"):
        user.plain_closed.plot()
    page = user.plain_closed._repr_html_()
    assert "omega" in page
    assert "<img" not in page


def test_a_notebook_shows_the_diagram_and_escapes_text_and_leaves_no_figure():
    page = je.models.sirs_immigration._repr_html_()
    assert "data:image/svg+xml" in page
    assert "b + c &lt;= 1" in page
    assert not plt.get_fignums()


def test_equilibria_as_a_table():
    with pytest.warns(je.JaxepiWarning, match="no endemic state"):
        endemic = je.endemic_equilibrium(je.models.sis, {"beta": [[0.05], [0.5]], "gamma": [0.1, 0.25], "N": 100})
    table = endemic.to_dataframe()
    assert table.loc[1, 1].tolist() == [pytest.approx(50), pytest.approx(50), True, True, "stable node"]
    assert table["ok"].tolist() == [False, False, True, True]
    assert "stable node" in endemic._repr_html_()


def test_a_solution_shows_as_a_table_unless_it_is_huge():
    params = {"beta": 0.5, "gamma": 0.2, "N": 1}
    solution = je.simulate(je.models.sir, params, [0.99, 0.01, 0], [0, 10])
    assert "&lt;Solution of" in solution._repr_html_() and "<th>R</th>" in solution._repr_html_()
    assert dataclasses.replace(solution, ts=np.arange(1e6), ys=np.zeros((10**6, 3)))._repr_html_() is None
