"""`continuation`: the diagram of equilibria in one parameter."""

import numpy as np

from ...model import InitialState, Model, Params, dynamics_of
from ...numerics import all_decay, sorted_eigenvalues
from ...runtime import on_host, warn, whole_number
from ._arguments import kept_params
from ._branches import Bifurcation, BranchSearch, FollowedBranch
from ._family import ModelFamily, family_of
from ._lyapunov_coefficient import first_lyapunov_coefficient
from ._results import Branch, Diagram, Point


def continuation(
    model: Model,
    params: Params,
    parameter: str,
    bounds: tuple[float, float],
    *,
    y0: InitialState | None = None,
    samples: int = 7,
) -> Diagram:
    """Follow every equilibrium as `parameter` runs between `bounds`, and locate the bifurcations.

    >>> diagram = continuation(je.models.sis, {"gamma": 0.1, "N": 1000}, "beta", (0.01, 1))
    >>> diagram.points
    [Point(transcritical, beta=0.1, forward)]

    Args:
        model: A model without events, whose equations do not read the time.
        params: One set of constant parameters. It may leave `parameter` out.
        parameter: The name of a parameter, or of one element, such as "beta[2]".
        bounds: The range (low, high), which may span many decades.
        y0: Gives the totals of a closed population; without it, a parameter named `N` does.
        samples: At how many values to search for equilibria to start from, besides the value in `params`. A closed
            loop of equilibria that lies wholly between two of them is missed.

    Returns:
        The branches and their bifurcation points. If part is known to be missing, the call warns and it is not `ok`.
    """
    if not isinstance(parameter, str):
        raise TypeError(f"parameter is {parameter!r:.80}. Give one name; for two, use jaxepi.bifurcation.curves.")
    with on_host((params, y0)):
        family = family_of(dynamics_of(model, params), params, {parameter: bounds}, y0, "continuation")
        search = BranchSearch(family, whole_number(samples, "samples", 2))
        points = sorted(map(_point, search.bifurcations), key=lambda point: point.value)
        branches = [_branch(followed) for followed in search.branches]
    troubles = _troubles(search)
    if not branches:
        troubles.append(f"No equilibrium was found for {parameter} in {bounds}. Check the model, or raise samples.")
    if troubles:
        warn(" ".join(dict.fromkeys(troubles)))
    limits = tuple(family.ranges[0])
    return Diagram(parameter, branches, points, not troubles, limits, family.dynamics.states, family.structure.infected)


def point_at(
    family: ModelFamily,
    kind: str,
    y: np.ndarray,
    values: np.ndarray,
    *,
    backward: bool | None = None,
    frequency: float | None = None,
    l1: float | None = None,
) -> Point:
    """The bifurcation at the state `y` and these `values` of the free parameters."""
    return Point(
        kind=kind,
        value=float(values[-1]),
        state=y,
        params=kept_params(family.params_at(values)),
        eigenvalues=sorted_eigenvalues(family.structure.reduced(family.jacobian(y, values))),
        backward=backward,
        frequency=frequency,
        l1=l1,
        _varied=dict(zip(family.names, values.tolist(), strict=True)),
        _states=family.dynamics.states,
    )


def _troubles(search: BranchSearch) -> list[str]:
    troubles = [
        f"A branch could not be followed beyond {place}, so the diagram may lack part of it."
        for branch in search.branches
        for place in branch.face.lost_ends(branch.path)
    ]
    troubles += [
        f"Stability changes near {branch.face.describe(node.u)}, but the point could not be located."
        for branch in search.branches
        for node in branch.detector.missed[:1]
    ]
    if search.has_continuum:
        troubles.append(
            "Some equilibria are not isolated but form a continuum, as the disease-free states of a closed SIR model "
            "do. Of those, only the disease-free state that y0 or N singles out is followed."
        )
    return troubles


def _point(bifurcation: Bifurcation) -> Point:
    kind, face, point, backward = bifurcation
    u = point.node.u
    l1 = None if point.frequency is None else first_lyapunov_coefficient(face, u, point.frequency)
    return point_at(face.family, kind, *face.at(u), backward=backward, frequency=point.frequency, l1=l1)


def _branch(followed: FollowedBranch) -> Branch:
    face = followed.face
    family = face.family
    nodes = followed.path.nodes
    rows, of_nodes = face.curve.quantities_along(followed.path)
    places = [face.split(row) for row in rows]
    # A bifurcation is not stable, whichever side of zero rounding puts its eigenvalue on.
    is_critical = np.zeros(len(rows), bool)
    is_critical[of_nodes] = [any(node is point.node for point in followed.points) for node in nodes]
    if followed.origin is not None:
        places[0] = followed.origin
        is_critical[0] = True
    jacobians = [
        *(family.jacobian(*place) for place in places[: of_nodes.start]),
        *map(followed.detector.jacobian, nodes),
        *(family.jacobian(*place) for place in places[of_nodes.stop :]),
    ]
    states, values = map(np.array, zip(*places, strict=True))
    eigenvalues = sorted_eigenvalues(family.structure.reduced(np.array(jacobians)))
    infected = family.structure.infected
    return Branch(
        values=values[:, 0],
        states=states,
        eigenvalues=eigenvalues,
        stable=all_decay(eigenvalues) & ~is_critical,
        disease_free=bool(infected.any() and not states[:, infected].any()),
        _parameter=family.names[0],
        _states=family.dynamics.states,
    )
