"""Flows that change several states at once, and each flow's rate for each head."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxepi as je
from jaxepi import Flow, Var


def virus(t, y, p):
    return {
        "supply": Flow(None, "cell", 10.0),
        "ageing": Flow("cell", None, 0.1 * y.cell),
        "entry": Flow({"cell": 1, "virion": 1}, {"host": 1}, p.k * y.cell * y.virion),
        "burst": Flow("host", {"virion": 50}, 0.5 * y.host),
        "clearance": Flow("virion", None, 3 * y.virion),
    }


VIRUS = je.Model.from_flows(virus, ["cell", "host", "virion"], ["k"], infected=["host", "virion"])
PAIRING = je.Model.from_flows(lambda t, y, p: {"pairing": Flow({"A": 2}, {"B": 1}, p.k * y.A**2)}, ["A", "B"], ["k"])


def model_of(flow, infected=(), **states):
    return je.Model.from_flows(lambda t, y, p: {"r": flow}, states or ["S", "E", "I"], [], infected=infected)


def test_a_reaction_is_one_flow_that_counts_its_events():
    ts = np.arange(4.0)
    A = 100 / (1 + 2 * ts)
    events = -np.diff(A) / 2
    solution = je.simulate(PAIRING, {"k": 0.01}, {"A": 100}, ts, save=["A", "B", "pairing", "pairing:A>"], rtol=1e-8)
    assert PAIRING.flows == ("pairing",)
    assert_allclose([solution["A"], solution["B"]], [A, (100 - A) / 2], rtol=1e-6)
    assert_allclose([solution["pairing"][1:], solution["pairing:A>"][1:]], [events, events], rtol=1e-6)
    observed = je.Observed((ts[1:], [30, 8, 2]), "pairing", je.Poisson())
    expected = stats.poisson.logpmf([30, 8, 2], events).sum()
    assert_allclose(je.loglik(PAIRING, {"k": 0.01}, {"A": 100}, observed), expected, rtol=1e-6)


def test_r0_of_reactions():
    """Of the 50 virions from a host, the share k c / (k c + 3) enter one of the c cells."""
    assert_allclose(je.r0(VIRUS, {"k": 0.01}), 50 / 4)


@pytest.mark.slow
def test_rt_and_the_equilibrium_of_reactions():
    solution = je.simulate(VIRUS, {"k": 0.01}, {"cell": 100, "virion": 1}, [0, 2, 5])
    entering = 0.01 * solution["cell"]
    assert_allclose(je.rt(VIRUS, {"k": 0.01}, solution), 50 * entering / (entering + 3), rtol=1e-8)
    assert_allclose(je.endemic_equilibrium(VIRUS, {"k": 0.01})["cell"], 300 / 49)


@pytest.mark.parametrize(
    ("flow", "new_infections"),
    [
        (Flow({"S": 1, "I": 1}, {"I": 2}, 1.0), [0, 0, 1]),
        (Flow({"I": 1, "S": 1}, {"E": 2}, 1.0), [0, 1, 0]),
        (Flow("E", {"I": 3}, 1.0), [0, 0, 0]),
        (Flow("E", {"I": 3, "S": 1}, 1.0, new=True), [0, 0, 3]),
        (Flow({"S": 2}, {"E": 1, "I": 1}, 1.0), [0, 1, 1]),
        (Flow({"S": 2}, {"E": 1, "I": 1}, 1.0, new=False), [0, 0, 0]),
    ],
)
def test_what_is_new_infection_in_a_reaction(flow, new_infections):
    assert_allclose(model_of(flow, ["E", "I"])._dynamics().new_infections(0.0, jnp.ones(3), {}), new_infections)


def test_a_reaction_among_arrays_and_their_parts():
    flow = Flow({"A[:2]": 2, "C": 1}, {"A[1:]": 1, "C": 1, "D": 3}, np.array([1.0, 10.0]))
    model = model_of(flow, A=Var(3), C=Var(), D=Var())
    assert_allclose(model.vector_field(0, np.ones(5), {}), [-2, -19, 10, 0, 33])


def test_a_reaction_is_shown_as_written():
    assert "cell + virion -> host" in repr(VIRUS)
    assert "50 virion" in VIRUS._repr_html_()
    assert [text.get_text() for text in PAIRING.plot().axes[0].texts] == ["A", "B", "pairing"]


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (Flow({"S": 1.5}, "E", 1.0), "1.5 for 'S'.*whole numbers"),
        (Flow("S", {"E": -1}, 1.0), "-1 for 'E'"),
        (Flow("S", {"E": jnp.ones(())}, 1.0), "traced value or an array"),
        (Flow({"s": 1}, "E", 1.0), "Did you mean 'S'"),
        (Flow({"S": 1}, {"S": 1}, 1.0), "to itself"),
        (Flow({}, {}, 1.0), "to itself"),
        (Flow({"S": 2}, "E", 1.0, new=True), "not an infected state"),
    ],
)
def test_a_bad_reaction(flow, message):
    with pytest.raises(ValueError, match=message):
        model_of(flow)


def test_rates_per_head_have_their_limits_where_the_source_is_empty():
    def flows(t, y, p):
        return {
            "birth": Flow(None, "S", 5.0),
            "infection": Flow("S", "I", p.beta * y.S * y.I / (y.S + y.I)),
            "travel": Flow("I", "I", np.array([[0, 0.1], [0.2, 0]]) * y.I[:, None]),
            "pairing": Flow({"R": 2}, None, 0.5 * y.R**2),
            "doses": Flow("S[1]", "R", 100.0),
        }

    dynamics = je.Model.from_flows(flows, {"S": Var(2), "I": Var(2), "R": Var()}, ["beta"])._dynamics()

    @jax.jit
    def per_head(y, beta):
        return dynamics.rates_per_head(0.0, y, {"beta": beta})

    ordinary = per_head(np.array([30.0, 10, 10, 40, 3]), 0.4)
    assert set(ordinary) == {"infection", "travel", "pairing:R>", "doses"}
    assert_allclose(ordinary["infection"], [0.1, 0.32])
    assert_allclose([ordinary["pairing:R>"], ordinary["doses"]], [3, 10])
    y = np.array([0.0, 0, 10, 0, 0])
    empty = per_head(y, 0.4)
    assert_allclose(empty["infection"], [0.4, 0])
    assert_allclose(empty["travel"], [[0, 0.1], [0.2, 0]])
    assert_allclose(empty["pairing:R>"], 0, atol=1e-30)
    assert np.isfinite(empty["doses"])
    assert_allclose(jax.grad(lambda beta: per_head(y, beta)["infection"].sum())(0.4), 1)
