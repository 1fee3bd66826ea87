import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.sensitivity import elasticities

CASES = json.loads((Path(__file__).parents[1] / "reference" / "models.json").read_text())["cases"]
WITH_R0 = [case for case in CASES if case["r0"] and case.get("d_r0_d_param")]


def saturating(p):
    return p["a"] ** 3 / (1 + p["b"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["seirs_nonmonotone", "sirs_immigration", "seir_power"])
def test_elasticities_of_r0_equal_the_reference_derivatives(name):
    cases = [case for case in WITH_R0 if case["model"] == name]
    assert cases
    for case in cases:
        params, derivatives = case["params"], case["d_r0_d_param"]
        found = elasticities(
            lambda p, case=case: je.r0(getattr(je.models, name), case["params"] | p, y0=case["y0"]),
            {key: params[key] for key in derivatives},
        )
        expected = {key: params[key] * derivative / case["r0"] for key, derivative in derivatives.items()}
        assert found == pytest.approx(expected, rel=1e-8, abs=1e-10), case["id"]


def test_integers_zeros_and_grids():
    assert elasticities(saturating, {"a": 2, "b": 0}) == {"a": 3, "b": 0}
    b = np.array([0.5, 1, 3])
    found = elasticities(saturating, {"a": [[1], [2]], "b": b})
    np.testing.assert_allclose(found["a"], np.full((2, 3), 3.0), strict=True)
    np.testing.assert_allclose(found["b"], np.tile(-b / (1 + b), (2, 1)), strict=True)


@pytest.mark.parametrize("groups", [2, 6], ids=["forward", "reverse"])
def test_an_array_shaped_parameter_has_an_elasticity_for_each_element(groups):
    contacts = np.random.default_rng(0).random((3, groups, groups))
    shares = contacts / contacts.sum((1, 2), keepdims=True)

    def total(p):
        return p["beta"] ** 2 * p["contacts"].sum((-2, -1))

    found = elasticities(total, {"beta": [1, 2, 3, 4], "contacts": contacts[0]})
    np.testing.assert_allclose(found["contacts"], np.tile(shares[0], (4, 1, 1)), strict=True)
    np.testing.assert_allclose(found["beta"], np.full(4, 2.0), strict=True)
    found = elasticities(total, {"beta": 1, "contacts": contacts}, shapes={"contacts": (groups, groups)})
    np.testing.assert_allclose(found["contacts"], shares, strict=True)


def test_groups_that_look_like_a_batch_are_not_summed_in_silence():
    def shares(p):
        return p["N"] / p["N"].sum()

    with pytest.raises(ValueError, match=r"shapes=\{'N': \(2,\)\}"):
        elasticities(shares, {"N": [1, 3]})
    np.testing.assert_allclose(
        elasticities(shares, {"N": [1, 3]}, shapes={"N": 2})["N"], [[0.75, -0.75], [-0.25, 0.25]]
    )


def test_a_batch_of_a_parameter_that_cancels():
    found = elasticities(lambda p: (p["N"] / 7) * (3 / p["N"]), {"N": [0.3, 11, 1e6]})
    np.testing.assert_allclose(found["N"], np.zeros(3), atol=1e-14, strict=True)


def test_a_piecewise_parameter_gives_its_times_and_values():
    def integral(p):
        (time,), (before, after) = p["beta"].times, p["beta"].values
        return before * time + after * (10 - time)

    found = elasticities(integral, {"beta": je.piecewise([4], [3, 1])})
    np.testing.assert_allclose(found["beta.times"], [8 / 18])
    np.testing.assert_allclose(found["beta.values"], [12 / 18, 6 / 18])


def test_under_jit_and_grad():
    assert jax.jit(lambda b: elasticities(saturating, {"a": 2, "b": b}))(1.0) == {"a": 3, "b": -0.5}
    assert jax.grad(lambda b: elasticities(saturating, {"a": 2, "b": b})["b"])(1.0) == pytest.approx(-0.25)


def test_undefined_elasticities_are_nan_with_a_warning():
    with pytest.warns(je.JaxepiWarning, match="fn is 0"):
        assert np.isnan(elasticities(lambda p: p["a"] - 1, {"a": 1})["a"])
    with pytest.warns(je.JaxepiWarning, match="derivative of fn in 'a'"):
        assert not np.isfinite(elasticities(lambda p: 1 + jnp.sqrt(p["a"] - 1), {"a": 1})["a"])


@pytest.mark.parametrize(
    ("fn", "params", "error", "words"),
    [
        (saturating, {"a": np.nan, "b": 1}, ValueError, r"params\['a'\] is NaN"),
        (saturating, {"a": jnp.cos, "b": 1}, TypeError, "is a function"),
        (saturating, {}, ValueError, "empty"),
        (lambda p: np.exp(p["a"]), {"a": 1}, TypeError, r"jax\.numpy"),
        (lambda p: p, {"a": 1}, TypeError, "one array"),
    ],
)
def test_bad_input_is_named(fn, params, error, words):
    with pytest.raises(error, match=words):
        elasticities(fn, params)


def test_the_table_and_the_tornado():
    found = elasticities(lambda p: p["w"][0] / p["w"][1] ** 2 * p["a"] ** 0.5, {"a": 2, "w": [3, 4]})
    assert found.to_dataframe()["elasticity"].to_dict() == pytest.approx({"a": 0.5, "w[0]": 1, "w[1]": -2})
    (ax,) = found.plot().axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["w[1]", "w[0]", "a"]
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([-2, 1, 0.5])


def test_a_series_that_starts_at_zero():
    ts = np.arange(4.0)
    found = elasticities(lambda p: ts * jnp.exp(p["r"] * ts), {"r": 0.5})
    np.testing.assert_allclose(found["r"], [np.nan, 0.5, 1, 1.5])
    assert found.to_dataframe(ts=ts).loc[("r", 2.0), "elasticity"] == pytest.approx(1)
    np.testing.assert_array_equal(found.plot(ts=ts).axes[0].lines[-1].get_ydata(), found["r"])


def test_an_interpolated_parameter_gives_its_times_and_values():
    found = elasticities(lambda p: p["beta"](3.0), {"beta": je.interpolated([2, 6], [4, 8])})
    np.testing.assert_allclose(found["beta.values"], [3 / 5, 2 / 5])
    np.testing.assert_allclose(found["beta.times"], [-1.5 / 5, -1.5 / 5])


def test_a_pytree_has_elasticities_for_each_of_its_arrays():
    layer = eqx.nn.Linear(2, "scalar", key=jax.random.key(0))
    found = elasticities(lambda p: p["net"](jnp.ones(2)) * p["more"]["k"] ** 2, {"net": layer, "more": {"k": 3.0}})
    assert list(found) == ["net.weight", "net.bias", "more['k']"]
    np.testing.assert_allclose(found["net.weight"], layer.weight / layer(jnp.ones(2)), rtol=1e-6)
    assert found["more['k']"] == pytest.approx(2)


def test_ok_marks_the_undefined_and_a_notebook_gets_a_table():
    found = elasticities(lambda p: np.arange(4.0) * p["w"].sum(), {"w": [1, 2]})
    assert found.ok.tolist() == [False, True, True, True]
    assert "<table" in found._repr_html_()
