"""Paths and components of a directed graph, given as a matrix whose entry `[i, j]` marks an edge from j to i.

That is the pattern of a Jacobian: the effect in the row and the cause in the column.
"""

import numpy as np
import scipy  # loads `sparse` on first use, which `import jaxepi` need not wait for


def distances(edges: np.ndarray) -> np.ndarray:
    """`[i, j]`: the fewest edges from j to i, or infinity."""
    return scipy.sparse.csgraph.shortest_path(np.ascontiguousarray(edges, float), method="D", unweighted=True)


def reachable(edges: np.ndarray) -> np.ndarray:
    """`[i, j]`: whether i is j, or can be reached from it."""
    return np.asarray(np.isfinite(distances(edges)))


def components(edges: np.ndarray) -> list[np.ndarray]:
    """The indices of each largest set of nodes that can all reach each other."""
    count, labels = scipy.sparse.csgraph.connected_components(scipy.sparse.csr_array(edges), connection="strong")
    return [np.flatnonzero(labels == label) for label in range(count)]
