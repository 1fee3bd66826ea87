"""An age-structured model as a user would write it: 48 elements, and groups from a thousand to ten million."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi import stability

pytestmark = pytest.mark.slow

GROUPS = 16
SIZES = np.geomspace(1e3, 1e7, GROUPS)
CONTACTS = np.random.default_rng(1).uniform(0.1, 2, (GROUPS, GROUPS))
BOX = dict.fromkeys("SIR", (0, SIZES))


def flows(t, y, p):
    return {
        "birth": je.Flow(None, "S", 0.001 * p.N),
        "infection": je.Flow("S", "I", p.q * y.S * (p.contacts @ (y.I / p.N))),
        "recovery": je.Flow("I", "R", 0.199 * y.I),
        **{f"death_{name}": je.Flow(name, None, 0.001 * x) for name, x in y._asdict().items()},
    }


AGES = je.Model.from_flows(
    flows,
    states={name: je.Var(shape=(GROUPS,)) for name in "SIR"},
    params={"q": je.Var(), "contacts": je.Var(shape=(GROUPS, GROUPS)), "N": je.Var(shape=(GROUPS,))},
    infected=["I"],
)


def params_with(r0):
    return {"q": 0.2 * np.asarray(r0) / np.linalg.eigvals(CONTACTS).real.max(), "contacts": CONTACTS, "N": SIZES}


def perron_weights():
    values, vectors = np.linalg.eig(CONTACTS.T)
    return np.abs(vectors[:, values.real.argmax()].real) / SIZES


def within_groups(y, p):
    return y.S + y.I + y.R <= p.N


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("region", "where"),
    [(BOX, within_groups), (BOX | {"S": lambda y, p: p.N - y.I - y.R}, None)],
    ids=["where", "tied"],
)
def test_a_sliver_in_48_dimensions(region, where):
    weights = perron_weights()
    check = je.check_lyapunov(AGES, params_with([1, 1 + 1e-6]), lambda y, p: jnp.dot(weights, y.I), region, where=where)
    assert check.refuted.tolist() == [False, True]
    assert check["I"].shape == (2, GROUPS)
    assert (check["S"] + check["I"] + check["R"] <= SIZES * (1 + 1e-15)).all()
    assert (check.worst_state >= 0).all()


def test_the_linear_function_has_the_perron_weights():
    weights, expected = stability.linear_lyapunov(AGES, params_with(0.9)).weights, perron_weights()
    np.testing.assert_allclose(weights["I"], expected / expected.max(), rtol=1e-12)
    assert not weights["S"].any()


@pytest.mark.optimised
def test_the_one_face_in_a_hundred_that_leaks():
    def below(y, p):
        return p.N.at[11].multiply(p.share) >= y.S + y.I + y.R

    orthant = dict.fromkeys("SIR", (0, None))
    check = stability.check_invariance(AGES, params_with(2) | {"share": [1, 0.9999]}, orthant, where=below)
    assert check.refuted.tolist() == [False, True]
    assert check.worst_rate[1] == pytest.approx(1e-7 * SIZES[11], rel=1e-6)
