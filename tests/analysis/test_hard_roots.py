"""Roots that are hard to reach."""

import numpy as np
import pytest

import jaxepi as je


def test_root_on_a_steep_response():
    params = {"b": 1, "d": 1, "beta": 1.9021350705553624, "alpha": 1e100, "p": 95.86088058095292}
    params |= {"gamma": 10.158995793704424, "epsilon": 686.7879039340561, "k": 0.03015021673835322, "d1": 0.2964235013}
    found = je.equilibria(je.models.seirs_nonmonotone, params)
    assert [float(equilibrium["I"]) for equilibrium in found] == pytest.approx([0, 0.08929203])


def test_root_at_the_origin_of_signed_states_is_listed_once():
    def field(t, y, p):
        growth = p.mu - y.x**2 - y.y**2
        return growth * y.x - y.y, y.x + growth * y.y

    model = je.Model(field, dict.fromkeys("xy", je.Var(bounds=(None, None))), ["mu"])
    (origin,) = je.equilibria(model, {"mu": -0.2})
    assert origin.state.tolist() == [0, 0]
    assert origin.kind == "stable focus"


@pytest.mark.slow
def test_logistic_hosts_that_much_infection_would_wipe_out():
    def rabies(t, y, p):
        bites = p.beta * y.S * y.I
        return p.r * y.S * (1 - y.S / p.K) - bites, bites - 13 * y.E, 13 * y.E - 73 * y.I

    model = je.Model(rabies, list("SEI"), ["r", "K", "beta"], infected=["E", "I"])
    r, K, r0 = 10 ** np.random.default_rng(0).uniform([-2, -1, 0.01], [1, 8, 2], (256, 3)).T
    beta = 73 * r0 / K
    endemic = je.endemic_equilibrium(model, {"r": r, "K": K, "beta": beta})
    np.testing.assert_allclose(endemic["I"], r * (1 - 1 / r0) / beta, rtol=1e-9)
