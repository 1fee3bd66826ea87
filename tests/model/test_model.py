import copy
import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je


def from_flows(flows, **changes):
    return je.Model.from_flows(flows, **{"states": ["S", "I"], "params": ["beta"]} | changes)


def test_vector_field_drops_into_diffrax():
    params = {"beta": 0.5, "gamma": 0.2, "N": 1}
    term, y0 = diffrax.ODETerm(je.models.sir.vector_field), jnp.array([0.99, 0.01, 0])
    ours = je.simulate(je.models.sir, params, y0, [0, 20]).ys[-1]
    np.testing.assert_allclose(
        diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 20, 0.1, y0, params).ys[0], ours, rtol=1e-5
    )


def test_printing_shows_states_parameters_and_flows():
    text = str(je.models.seir)
    assert all(word in text for word in ("exposed", "sigma", "onset", "E -> I"))


@pytest.mark.internals
@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (
            lambda: from_flows(lambda t, y, p: {"f": je.Flow("S", "i", 1)}),
            ValueError,
            "'f' names 'i'.*Did you mean 'I'",
        ),
        (lambda: from_flows(lambda t, y, p: {"f": je.Flow("S", "S", 1)}), ValueError, "'f' runs from 'S' to itself"),
        (
            lambda: from_flows(lambda t, y, p: {"f": je.Flow("S", "I", jnp.ones(2))}),
            ValueError,
            r"'f' has shape \(2,\)",
        ),
        (lambda: from_flows(lambda t, y, p: {"f": je.Flow("S", "I", p.bta)}), ValueError, "Did you mean 'beta'"),
        (lambda: from_flows(lambda t, y, p: {"S": je.Flow("S", "I", 1)}), ValueError, "Rename the flow"),
        (lambda: from_flows(lambda t, y, p: {"f": 1.0}), TypeError, r"Flow\(source, target, rate\)"),
        (lambda: from_flows(lambda t, y, p: {"f": je.Flow("S", "I", max(y.S, 0))}), TypeError, "jnp.maximum"),
        (lambda: from_flows(lambda t, y, p: {}, infected=["E"]), ValueError, "infected names 'E'"),
        (lambda: from_flows(lambda t, y, p: {}, states=["S", "S"]), ValueError, "'S' is declared twice"),
        (lambda: from_flows(lambda t, y, p: {}, params=["lambda"]), ValueError, "'lambda' cannot be read"),
        (lambda: je.Model(lambda t, y, p: (y.S,), ["S", "I"], []), ValueError, "1 derivatives, but there are 2"),
        (lambda: je.Model(lambda t, y, p: {"f": je.Flow("S", None, 1)}, ["S"], []), TypeError, "from_flows"),
        (lambda: je.Var(bounds=(1, 0)), ValueError, "low < high"),
        (lambda: je.Var(shape=(0,)), ValueError, "positive integers"),
        (lambda: je.piecewise([1, 2], [1, 2]), ValueError, "needs 3 values"),
        (lambda: je.piecewise([2, 1], [1, 2, 3]), ValueError, "increasing order"),
    ],
)
def test_mistakes_are_reported_at_definition(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_piecewise_takes_the_new_value_at_a_jump():
    np.testing.assert_array_equal(je.piecewise([1, 2], [5, 6, 7])(np.array([0, 1, 1.5, 2])), [5, 6, 6, 7])


def test_power_equals_numpys():
    random = np.random.default_rng(0)
    x, p = 10 ** random.uniform(-90, 90, 1000), random.uniform(-3, 3, 1000)
    np.testing.assert_allclose(je.power(x, p), x**p, rtol=1e-12)
    np.testing.assert_allclose(je.power(-2, np.arange(4)), [1, -2, 4, -8], rtol=1e-15)


@pytest.mark.parametrize(
    ("x", "p", "expected"),
    [
        (0, 0.9, (0, 0, 0)),
        (-1e-12, 0.9, (0, 0, 0)),
        (0, 1, (0, 1, 0)),
        (0, 2, (0, 0, 2)),
        (0, 0, (1, 0, 0)),
        (4, 1.5, (8, 3, 0.375)),
        (1e-100, 2, (1e-200, 2e-100, 2)),
    ],
)
def test_power_and_its_derivatives(x, p, expected):
    x, p = float(x), float(p)
    found = [f(x, p) for f in (je.power, jax.grad(je.power), jax.hessian(je.power))]
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert np.isfinite(jax.grad(je.power, 1)(x, p))


def test_a_model_can_be_copied_and_sent_to_another_process():
    params = {"beta": 0.5, "gamma": 0.2, "N": 100}
    for other in (copy.deepcopy(je.models.sir), pickle.loads(pickle.dumps(je.models.sir))):
        np.testing.assert_allclose(other.vector_field(0, [90, 10, 0], params), [-4.5, 2.5, 2])
