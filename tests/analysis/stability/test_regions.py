import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi import stability

SIRS = je.models.sirs
CLOSED = {"beta": 0.5, "gamma": 0.2, "omega": 0.01, "N": 1.0}
CUBE = {"S": (0, 1), "I": (0, 1), "R": (0, 1)}
PLANE = CUBE | {"S": lambda y, p: 1 - y.I - y.R}


def campaign(t, y, p):
    infection = p.beta * y.S * y.I
    return p.b - p.d * y.S - infection - p.doses, infection - (p.d + 0.2) * y.I


CAMPAIGN = je.Model(campaign, states=["S", "I"], params=["b", "d", "beta", "doses"])
OPEN = {"b": 400.0, "d": 1 / 25550, "beta": 1e-7, "doses": 0.0}


def test_the_orthant_is_left_only_if_doses_exceed_births():
    params = OPEN | {"doses": [0, 400, 400.0001]}
    check = stability.check_invariance(CAMPAIGN, params, {"S": (0, None), "I": (0, None)})
    assert check.refuted.tolist() == [False, False, True]
    assert check["S"][2] == 0
    assert check.worst_rate[2] == pytest.approx(1e-4)
    assert "solutions leave S >= 0 at rate 0.0001" in repr(check)


def test_a_face_given_by_where_is_found_to_within_a_sliver():
    def below_capacity(y, p):
        return p.share * p.b / p.d >= y.S + y.I

    params = OPEN | {"share": [1, 1.5, 1 - 1e-8]}
    check = stability.check_invariance(CAMPAIGN, params, {"S": (0, None), "I": (0, None)}, where=below_capacity)
    assert check.refuted.tolist() == [False, False, True]
    assert check.worst_rate[2] == pytest.approx(400e-8, rel=1e-3)


def test_a_closed_population_stays_in_its_simplex_but_not_in_the_cube():
    assert stability.check_invariance(SIRS, CLOSED, CUBE).refuted
    assert not stability.check_invariance(SIRS, CLOSED, CUBE, where=lambda y, p: sum(y) <= 1).refuted


@pytest.mark.slow
def test_a_surface_is_invariant_only_if_the_field_is_tangent_to_it():
    assert not stability.check_invariance(SIRS, CLOSED, PLANE).refuted
    assert not stability.check_invariance(SIRS, CLOSED, CUBE, where=lambda y, p: sum(y) == 1).refuted
    check = stability.check_invariance(SIRS, CLOSED, CUBE | {"S": lambda y, p: 1 - y.I - 1.0001 * y.R})
    assert check.refuted


@pytest.mark.internals
@pytest.mark.slow
def test_curved_faces_and_unions():
    spiral = je.Model(
        lambda t, y, p: (p.growth * y.u - y.v, y.u + p.growth * y.v),
        states={name: je.Var(bounds=(None, None)) for name in "uv"},
        params=["growth"],
    )
    plane, params = {"u": (None, None), "v": (None, None)}, {"growth": [-1e-8, 0, 1e-8]}

    def inside_or_far(y, p):
        return (y.u**2 + y.v**2 < 1) | ~(y.u**2 + y.v**2 < 4)

    check = stability.check_invariance(spiral, params, plane, where=inside_or_far)
    assert check.refuted.tolist() == [True, False, True]
    np.testing.assert_allclose(np.hypot(check["u"], check["v"])[[0, 2]], [2, 1])
    with pytest.raises(ValueError, match="no boundary"):
        stability.check_invariance(spiral, params, plane)


def test_a_condition_without_a_boundary_is_refused():
    with pytest.raises(ValueError, match="boundary of `where` cannot be found"):
        stability.check_invariance(SIRS, CLOSED, CUBE, where=lambda y, p: jnp.signbit(y.S - 0.5))


def test_dulac_multipliers():
    def multiplier(y, p):
        return p.sign * jnp.exp(-p.power * jnp.log(y.I))

    check = stability.check_dulac(SIRS, CLOSED | {"sign": [1, -1, 1], "power": [1, 1, 0]}, multiplier, PLANE)
    assert check.refuted.tolist() == [False, False, True]
    # The divergence is -beta - omega / I with 1 / I, and beta (S - I) - gamma - omega with 1.
    np.testing.assert_allclose(check.worst_rate, [-0.51, 0.51, 0.29], rtol=1e-6)


def test_a_divergence_that_vanishes_excludes_no_cycle():
    predation = je.Model(lambda t, y, p: (y.x * (0.3 - 0.7 * y.z), y.z * (1.1 * y.x - 0.9)), ["x", "z"], [])
    check = stability.check_dulac(predation, {}, lambda y, p: 1 / (y.x * y.z), {"x": (0, 9), "z": (0, 9)})
    assert check.refuted
    assert "zero throughout" in repr(check)


def test_dulac_needs_a_plane():
    with pytest.raises(ValueError, match="only in a plane"):
        stability.check_dulac(SIRS, CLOSED, lambda y, p: 1 / y.I, CUBE)
