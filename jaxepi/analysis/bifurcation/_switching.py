"""The first node of the branch that leaves a branch point."""

import numpy as np

from ._arclength import Node
from ._events import Event
from ._face import Face

# The new branch is entered where it has moved the residents, or the parameter, by this share.
_EFFECT = 1e-6


def invading_branch(face: Face, event: Event) -> tuple[Face, Node, bool | None] | None:
    """The face that the invaders open, its first node, and whether it runs backward (None if it is vertical)."""
    assert event.invaders is not None
    y, values = face.at(event.node.u)
    eigenvalues, vectors = np.linalg.eig(face.family.jacobian(y, values)[np.ix_(event.invaders, event.invaders)])
    mix = np.zeros(len(y))
    mix[event.invaders] = abs(vectors[:, eigenvalues.real.argmax()])
    population = abs(y[face.present]).sum() or 1.0
    amount, best = 1e-11 * population, None
    for _ in range(3):
        seeded = _filled(face, y + amount * mix, values)
        if seeded is None:
            break
        wider = Face(face.family, seeded, face.typical)
        normal = np.append(mix[wider.present] > 0, 0) / np.sqrt(np.count_nonzero(mix))
        node = wider.locus.node(wider.coordinates(seeded, values), normal)
        if node is None:
            amount /= 1e4
            continue
        slopes = node.tangent / wider.chart.stretch
        effect = abs(slopes[np.append(face.present[wider.present], True)]).max()
        is_vertical = abs(slopes[-1]) <= 1e-6 * effect
        best = wider, node, None if is_vertical else bool((slopes[-1] > 0) != event.invades_above)
        if 0.1 < effect / _EFFECT < 10:
            break
        amount = min(amount * _EFFECT / max(effect, 1e-16), 1e-5 * population)
    return best


def _filled(face: Face, y: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """`y` with the elements that the invaders feed, such as the recovered. None if one of those has no way out."""
    fed = np.zeros(len(y), bool)
    for _ in range(len(y)):
        rates, matrix = face.family.slopes(y, values)
        new = face.absent & (y == 0) & (rates > 0)
        if not new.any():
            break
        fed |= new
        try:
            y[fed] -= np.linalg.solve(matrix[:, : len(y)][np.ix_(fed, fed)], rates[fed])
        except np.linalg.LinAlgError:
            return None
        # An element that invades too has no positive balance.
        if not (y[fed] > 0).all():
            return None
    return y


def crossing_branch(face: Face, event: Event) -> tuple[list[Node], str]:
    """A node on each side of a branch point within a face, and the kind of that point."""
    u, plane = event.node.u, np.linalg.svd(face.linearised(event.node.u)[1])[2][-2:]
    along = plane @ event.node.tangent
    across = np.array([-along[1], along[0]]) @ plane
    across /= np.linalg.norm(across)
    nodes = [node for sign in (1, -1) if (node := face.locus.node(u + 3e-3 * sign * across, sign * across))]
    is_one_sided = len(nodes) == 2 and (nodes[0].u[-1] - u[-1]) * (nodes[1].u[-1] - u[-1]) > 0
    return nodes, "pitchfork" if is_one_sided else "transcritical"
