"""Every case of the independent reference answers."""

import contextlib
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "models.json").read_text())
MODELS = {name: getattr(je.models, name) for name in REFERENCE["models"]}
CASES = {name: [case for case in REFERENCE["cases"] if case["model"] == name] for name in MODELS}
MODELS["heesterbeek_metz"] = je.models.sirs_immigration_with(
    lambda N, p: p.beta / (1 + p.h * N + (1 + 2 * p.h * N) ** 0.5), ["beta", "h"]
)
CASES["heesterbeek_metz"] = REFERENCE["heesterbeek_metz"]


def models(*quick):
    return [pytest.param(name, marks=[] if name in quick else [pytest.mark.slow]) for name in MODELS]


def warns_if(condition, match):
    return pytest.warns(je.JaxepiWarning, match=match) if condition else contextlib.nullcontext()


def accuracy(case):
    """Beside a threshold the reference's conventions allow seven digits fewer."""
    return 1e-7 if "just_" in case["id"] else 1e-11


def stacked(cases):
    return {name: np.array([case["params"][name] for case in cases]) for name in cases[0]["params"]}


@pytest.mark.parametrize("name", models("sirs_nonmonotone", "seir_power", "sir_vertical", "sirs_immigration"))
def test_r0_and_every_equilibrium(name):
    for case in CASES[name]:
        with warns_if(case["r0"] is None, "no disease-free state|not differentiable"):
            r0 = je.r0(MODELS[name], case["params"])
        assert_allclose(r0, np.nan if case["r0"] is None else case["r0"], rtol=1e-12, err_msg=case["id"])
        found = je.equilibria(MODELS[name], case["params"])
        assert len(found) == len(case["equilibria"]), case["id"]
        for equilibrium, expected in zip(found, case["equilibria"], strict=True):
            assert_allclose(equilibrium.state, expected["state"], rtol=accuracy(case), err_msg=case["id"])
            assert equilibrium.stable is expected["stable"]
            assert equilibrium.disease_free is (expected["kind"] == "disease_free")
            if expected["eigenvalues"] is None:
                assert equilibrium.kind == "not differentiable"
                assert np.isnan(equilibrium.eigenvalues).all()
            else:
                eigenvalues = np.array(expected["eigenvalues"]) @ [1, 1j]
                assert_allclose(equilibrium.eigenvalues, eigenvalues, rtol=1e-7, err_msg=case["id"])
                assert equilibrium.kind != "non-hyperbolic"


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_derivatives_of_r0_and_of_the_endemic_state(name):
    def outcomes(params):
        endemic = je.endemic_equilibrium(MODELS[name], params)
        values = {"d_r0_d_param": je.r0(MODELS[name], params).sum(), "d_Istar_d_param": endemic["I"].sum()}
        return values, (endemic, endemic.stable)

    slopes, (endemic, stable) = jax.jit(jax.jacrev(outcomes, has_aux=True))(stacked(CASES[name]))
    for i, case in enumerate(CASES[name]):
        highest = case["equilibria"][-1]
        assert bool(endemic.ok[i]) == (highest["kind"] == "endemic"), case["id"]
        if endemic.ok[i]:
            assert_allclose(endemic.state[i], highest["state"], rtol=accuracy(case), err_msg=case["id"])
            assert stable[i] == endemic.stable[i] == highest["stable"]
        for key, size, rtol in [
            ("d_r0_d_param", case["r0"], 1e-10),
            ("d_Istar_d_param", endemic["I"][i], 10 * accuracy(case)),
        ]:
            for param, expected in case.get(key, {}).items():
                # A derivative of exactly 0 is compared as an elasticity.
                atol = 0 if expected else rtol * size / (case["params"][param] or 1)
                assert_allclose(slopes[key][param][i], expected, rtol, atol, err_msg=f"{case['id']} {key} {param}")


def test_wu_and_zhus_second_example():
    params = {"b": 2, "d": 0.2, "beta": 0.6, "alpha": 4, "gamma": 0.3, "mu": 0.1, "p": 2}
    disease_free, endemic = je.equilibria(je.models.sirs_nonmonotone, params)
    assert_allclose(je.r0(je.models.sirs_nonmonotone, params), 20, rtol=1e-13)
    assert_allclose(endemic.state, [7.72, 1.90, 0.38], rtol=1e-13)
    assert (disease_free.kind, endemic.kind) == ("saddle", "stable focus")


def test_bifurcation_points_are_single_and_non_hyperbolic():
    records = [record for record in REFERENCE["bifurcations"] if record["model"] in ("seir_power", "seir_quadratic")]
    records = [record for record in records if record["type"] in ("fold", "hopf")]
    assert records
    for record in records:
        found = je.equilibria(MODELS[record["model"]], record["params"])
        assert len(found) == (2 if record["type"] == "fold" else 3), record["id"]
        assert_allclose(found[-1].state, record["state"], rtol=1e-6)
        assert (found[-1].kind, found[-1].stable) == ("non-hyperbolic", False), record["id"]
