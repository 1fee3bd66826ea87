"""Figures from plain arrays. Internal: each result's `plot` method imports this on first use, and so Matplotlib."""

from ._bifurcations import draw_curves, draw_diagram
from ._cycles import draw_basins, draw_cycle
from ._diagram import draw_flows, flows_as_svg
from ._equilibria import draw_eigenvalues, draw_map, draw_portrait
from ._fits import FitPanel, draw_fits, draw_paths, draw_profile, draw_residuals
from ._outcomes import bars, over_time, trajectories

__all__ = [
    "FitPanel",
    "bars",
    "draw_basins",
    "draw_curves",
    "draw_cycle",
    "draw_diagram",
    "draw_eigenvalues",
    "draw_fits",
    "draw_flows",
    "draw_map",
    "draw_paths",
    "draw_portrait",
    "draw_profile",
    "draw_residuals",
    "flows_as_svg",
    "over_time",
    "trajectories",
]
