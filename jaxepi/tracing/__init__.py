"""A user's function as a jaxpr, and the passes over it. Internal."""

from ._jaxprs import (
    CALLS,
    CUSTOM_DERIVATIVES,
    Equation,
    Graph,
    all_equations,
    contains,
    evaluate,
    graph_of,
    is_literal,
    needed_equations,
    read,
    run_equations,
    scan_parts,
    traced_graph,
    unroll_scan,
    variables_of,
)
from ._traced import Traced, trace

__all__ = [
    "CALLS",
    "CUSTOM_DERIVATIVES",
    "Equation",
    "Graph",
    "Traced",
    "all_equations",
    "contains",
    "evaluate",
    "graph_of",
    "is_literal",
    "needed_equations",
    "read",
    "run_equations",
    "scan_parts",
    "trace",
    "traced_graph",
    "unroll_scan",
    "variables_of",
]
