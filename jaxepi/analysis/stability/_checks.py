"""Searches for counterexamples to the steps of a global-stability argument."""

from typing import Any

import jax
import numpy as np

from ...model import Model, Params, StateFunction
from ...runtime import listed
from ._bounds import BoundsTransform
from ._functions import StateFunctions, Values
from ._quantities import Divergence, GivenFunction, OrbitalDerivative, Outflow, Quantity
from ._region import Region, RegionLike
from ._result import Check
from ._search import Finding
from ._setup import Setup

_SAMPLES = 16384
# Thousands of roundings, since an equilibrium that V reads is itself computed.
_RTOL = 1e-12


def check_lyapunov(
    model: Model,
    params: Params,
    V: StateFunction,
    region: RegionLike,
    *,
    where: StateFunction | None = None,
    seed: int = 0,
    samples: int = _SAMPLES,
    rtol: float = _RTOL,
) -> Check:
    """Search for a state of the region at which `V` increases along solutions: `V' = grad(V) @ f > 0`.

    >>> region = {"S": (0, 1), "I": (0, 1), "R": 0}
    >>> check = check_lyapunov(je.models.sir, {"beta": 0.2001, "gamma": 0.2, "N": 1}, lambda y, p: y.I, region)
    >>> check.refuted, bool(check["S"] > 0.9995)
    (True, True)

    Args:
        model: A model without events, whose equations do not read the time.
        params: Constant parameters. Each member of a batch gets its own search.
        V: A function of `(y, p)`, written with `jax.numpy`, that returns one number.
        region: Maps each state to `(low, high)`, to a fixed number, or to a function of `(y, p)` if it follows from
            the others, as on a simplex.
        where: A condition on `(y, p)` that narrows the region.
        seed: Fixes the samples.
        samples: How many quasi-random states to try, on every scale and beside every face, before gradient ascent.
        rtol: A value counts only if it exceeds this share of the terms that it was summed from, so that rounding is
            never a counterexample.

    Returns:
        Whether a counterexample was found, and the state with the largest `V'`. Finding none is not a proof.
    """
    functions = StateFunctions.of_autonomous(model, params, "check_lyapunov")
    derivative = OrbitalDerivative(functions.dynamics, functions.number(V, "V"))
    return _check(Setup(functions, region, where, samples, rtol, seed), derivative, "V'")


def check_nonpositive(
    model: Model,
    params: Params,
    function: StateFunction,
    region: RegionLike,
    *,
    where: StateFunction | None = None,
    seed: int = 0,
    samples: int = _SAMPLES,
    rtol: float = _RTOL,
) -> Check:
    """Search for a state at which `function` is positive: for any other inequality that an argument rests on.

    Args:
        model: The model, of which only the states and parameters are used.
        params: Constant parameters. Each member of a batch gets its own search.
        function: A function of `(y, p)` that returns one number. Write `a <= b` as `a - b`.
        region: Maps each state to `(low, high)`, to a fixed number, or to a function of `(y, p)` if it follows from
            the others, as on a simplex.
        where: A condition on `(y, p)` that narrows the region.
        seed: Fixes the samples.
        samples: How many quasi-random states to try, on every scale and beside every face, before gradient ascent.
        rtol: A value counts only if it exceeds this share of the terms that it was summed from, so that rounding is
            never a counterexample.

    Returns:
        Whether a counterexample was found, and the state with the largest value. Finding none is not a proof.
    """
    functions = StateFunctions(model, params, "check_nonpositive")
    given = GivenFunction(functions.number(function, "function"))
    return _check(Setup(functions, region, where, samples, rtol, seed), given, "function(y, p)")


def check_invariance(
    model: Model,
    params: Params,
    region: RegionLike,
    *,
    where: StateFunction | None = None,
    seed: int = 0,
    samples: int = _SAMPLES,
    rtol: float = _RTOL,
) -> Check:
    """Search for a state on the boundary of the region at which the field points outwards (Nagumo's condition).

    Every finite bound in `region` is a face, and so is every comparison in `where`.

    >>> params, square = {"beta": 0.5, "gamma": 0.2, "N": 1}, {"S": (0, 1), "I": (0, 1)}
    >>> check_invariance(je.models.sis, params, square).refuted
    True
    >>> check_invariance(je.models.sis, params, square, where=lambda y, p: y.S + y.I <= 1).refuted
    False

    Args:
        model: A model without events, whose equations do not read the time.
        params: Constant parameters. Each member of a batch gets its own search.
        region: Maps each state to `(low, high)`, to a fixed number, or to a function of `(y, p)` if it follows from
            the others, as on a simplex.
        where: A condition on `(y, p)` that narrows the region.
        seed: Fixes the samples.
        samples: How many quasi-random states to try, on every scale and beside every face, before gradient ascent.
        rtol: A value counts only if it exceeds this share of the terms that it was summed from, so that rounding is
            never a counterexample.

    Returns:
        Whether a way out was found, and the state at which a bound or comparison is being broken fastest, with that
        rate. Finding none is not a proof.
    """
    functions = StateFunctions.of_autonomous(model, params, "check_invariance")
    setup = Setup(functions, region, where, samples, rtol, seed)
    outflow = Outflow(functions.dynamics, setup.region, np.array(setup.rtol))
    findings = []
    faces = []
    for box, values in setup.members():
        faces.append(_faces(setup.region, box, values))
        findings.append(setup.search(outflow, box, values, np.array(list(faces[-1]))))
    points = setup.worst_points(findings, "The model's derivative")
    texts = [
        f"solutions leave {names[point.face]} at rate {point.value:.6g}"
        for names, point in zip(faces, points, strict=True)
    ]
    return setup.report(findings, points, _rates(findings, points), texts)


def check_dulac(
    model: Model,
    params: Params,
    multiplier: StateFunction,
    region: RegionLike,
    *,
    where: StateFunction | None = None,
    seed: int = 0,
    samples: int = _SAMPLES,
    rtol: float = _RTOL,
) -> Check:
    """Search for a change of sign in the divergence of `multiplier(y, p)` times the field, in a planar region.

    This is the Bendixson-Dulac criterion for the absence of cycles. A divergence that is zero throughout excludes no
    cycle, and is refuted too.

    >>> params = {"beta": 0.5, "gamma": 0.2, "omega": 0.01, "N": 1}
    >>> plane = {"S": (0, 1), "I": (0, 1), "R": lambda y, p: 1 - y.S - y.I}
    >>> check_dulac(je.models.sirs, params, lambda y, p: 1 / y.I, plane).refuted
    False

    Args:
        model: A model without events, whose equations do not read the time.
        params: Constant parameters. Each member of a batch gets its own search.
        multiplier: A function of `(y, p)` that returns one number.
        region: As for `check_lyapunov`. Exactly two states must vary freely; give the others as functions of them,
            or as fixed numbers.
        where: A condition on `(y, p)` that narrows the region.
        seed: Fixes the samples.
        samples: How many quasi-random states to try, on every scale and beside every face, before gradient ascent.
        rtol: A value counts only if it exceeds this share of the terms that it was summed from, so that rounding is
            never a counterexample.

    Returns:
        Whether both signs were found, and the state that comes nearest to the sign opposite to the prevailing one,
        with the divergence there. Finding one sign only is not a proof.
    """
    functions = StateFunctions.of_autonomous(model, params, "check_dulac")
    traced = functions.number(multiplier, "multiplier")
    setup = Setup(functions, region, where, samples, rtol, seed)
    findings = []
    signs = []
    vanishes = []
    for box, values in setup.members():
        plane = _plane(setup.region, box)
        positive, negative = (
            setup.search(Divergence(functions.dynamics, setup.region, traced, np.array(sign), plane), box, values)
            for sign in (1.0, -1.0)
        )
        is_mostly_positive = (positive.positive_share, positive.refuted) > (negative.positive_share, negative.refuted)
        minority = negative if is_mostly_positive else positive
        findings.append(minority._replace(trials=positive.trials + negative.trials))
        signs.append(-1 if is_mostly_positive else 1)
        vanishes.append(not (positive.refuted or negative.refuted))
    points = setup.worst_points(findings, "The divergence")
    rates = [sign * rate + 0.0 for sign, rate in zip(signs, _rates(findings, points), strict=True)]
    texts = [
        "the divergence is zero throughout"
        if is_zero
        else f"the divergence is {rate:.6g}, but has the other sign elsewhere"
        for rate, is_zero in zip(rates, vanishes, strict=True)
    ]
    findings = [f._replace(refuted=f.refuted or is_zero) for f, is_zero in zip(findings, vanishes, strict=True)]
    return setup.report(findings, points, rates, texts)


def _check(setup: Setup, quantity: Quantity, what: str) -> Check:
    findings = [setup.search(quantity, box, values) for box, values in setup.members()]
    points = setup.worst_points(findings, what)
    texts = [f"{what} = {point.value:.6g}" for point in points]
    return setup.report(findings, points, _rates(findings, points), texts)


def _rates(findings: list[Finding], points: list[Any]) -> list[float]:
    """Each worst value, or 0 if it is positive only within rounding. Adding 0.0 takes the sign off a negative zero."""
    return [
        point.value if finding.refuted else min(point.value, 0.0) + 0.0
        for finding, point in zip(findings, points, strict=True)
    ]


def _plane(region: Region, box: BoundsTransform) -> tuple[int, ...]:
    (varying,) = np.nonzero(box.varies)
    if len(varying) != 2:
        labels = [region.states.labels[i] for i in region.free[varying]]
        raise ValueError(
            f"Dulac's criterion holds only in a plane, but the states that vary freely in region are {listed(labels)}. "
            "Leave two, and give the others as functions of them, such as R: lambda y, p: 1 - y.S - y.I."
        )
    return tuple(map(int, varying))


def _faces(region: Region, box: BoundsTransform, values: Values) -> dict[int, str]:
    """The faces that exist, by their place in `Region.face_functions`, each with its description."""
    labels = np.array(region.states.labels)
    free = labels[region.free]
    tied = labels[region.tied]
    names: list[str | None] = []
    for relation, bounds in ((">=", box.low), ("<=", box.high)):
        names += [f"{x} {relation} {b:g}" if np.isfinite(b) else None for x, b in zip(free, bounds, strict=True)]
    for relation, bounds in zip((">=", "<="), region.states.flat_bounds[:, region.tied], strict=True):
        names += [f"{x} {relation} {b:g}" for x, b in zip(tied, bounds, strict=True) if np.isfinite(b)]
    if region.where is not None:
        centre = box.state(np.zeros(len(free))).astype(box.low.dtype)
        at_centre = np.asarray(_face_functions(region, centre, values))
        margins = at_centre[len(names) : len(at_centre) - 2 * len(tied)]
        if np.isinf(margins).any():
            raise ValueError(
                "The boundary of `where` cannot be found. Build it from comparisons of numbers, such as "
                "y.S + y.I <= 1, joined by &, |, ~, all and any."
            )
        names += ["`where`"] * len(margins)
    names += [f"the surface given by region[{name!r}]" for name in map(str, tied)] * 2
    faces = {index: name for index, name in enumerate(names) if name is not None}
    if not faces:
        raise ValueError("region has no boundary, so nothing can leave it. Give it a finite bound, or a `where`.")
    return faces


@jax.jit
def _face_functions(region: Region, free: jax.Array, values: Values) -> jax.Array:
    return region.face_functions(region.complete(free, values), values)
