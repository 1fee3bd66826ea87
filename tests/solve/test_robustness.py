"""Ordinary programs that must neither crash, nor leak, nor change behind the user's back."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxepi as je

pytestmark = pytest.mark.internals

WORKER = Path(__file__).with_name("varied_models.py")


def run_python(*arguments, **environment):
    environment = os.environ | {"PYTHONPATH": str(WORKER.parents[2])} | environment
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr[-3000:]
    return done


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize(
    "cases", ["long_series in_a_loop_with_constants long_likelihood large_table rule_that_scatters", "0 1 2 11"]
)
def test_xla_does_not_abort(cases):
    assert run_python(WORKER, *cases.split()).stdout.split() == cases.split()


def test_a_model_keeps_the_arrays_that_it_was_made_with():
    contacts = np.array([[10.0, 6], [2, 4]])
    force = jax.jit(lambda infected: contacts @ infected)

    def model_with(force):
        def flows(t, y, p):
            return {"infection": je.Flow("S", "I", p.q * y.S * force(y.I)), "recovery": je.Flow("I", "S", 0.2 * y.I)}

        return je.Model.from_flows(flows, dict.fromkeys("SI", je.Var(shape=2)), ["q"], infected=["I"])

    models = [model_with(lambda infected: contacts @ infected), model_with(force)]
    contacts *= 3
    for model in models:
        assert je.r0(model, {"q": 0.04}, {"S": 1}) == pytest.approx(2.3165, rel=1e-4)


def test_a_schedule_keeps_the_arrays_that_it_was_made_with():
    values = np.array([1.0, 2.0])
    first = je.piecewise([10], values)
    values[:] = 3
    assert (first(0), je.piecewise([10], values)(0)) == (1, 3)


def test_models_made_in_a_loop_share_a_compilation(compilations):
    def final(rate):
        return je.simulate(je.Model(lambda t, y, p: (-rate * y.x / 2,), ["x"], []), {}, [1], [0, 2])["x"]

    final(0.1)
    final(0.2)
    compilations.clear()
    rates = np.linspace(0.3, 1, 50).tolist()
    found = [np.asarray(final(rate))[-1] for rate in rates]
    assert not compilations
    np.testing.assert_allclose(found, np.exp(-np.array(rates)), rtol=1e-5)


BETAS = np.linspace(0.3, 0.6, 128)


def final_sizes(beta):
    return je.simulate(je.models.sir, {"beta": beta, "gamma": 0.2, "N": 1}, [0.99, 0.01, 0], [0, 50])["R"][:, -1]


def mesh_of(kind):
    return jax.make_mesh((jax.device_count(),), ("x",), axis_types=(getattr(jax.sharding.AxisType, kind),))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("place", ["one device", "Explicit", pytest.param("Auto", marks=pytest.mark.slow)])
def test_work_follows_the_placement_of_its_inputs(place, transform):
    where = jax.devices()[-1] if place == "one device" else jax.NamedSharding(mesh_of(place), jax.P("x"))
    betas = jax.device_put(BETAS, where)
    found = transform(final_sizes)(betas)
    assert found.devices() == betas.devices()
    np.testing.assert_allclose(found, final_sizes(BETAS), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_gradients_follow_placement_and_a_mesh_that_is_set(transform):
    gradient = jax.grad(lambda beta: final_sizes(beta).sum())
    expected = gradient(BETAS)
    mesh = mesh_of("Explicit")
    # Outside jit and set_mesh, JAX itself cannot take any gradient on explicit axes.
    usable = mesh if transform is jax.jit else mesh_of("Auto")
    for where in (jax.devices()[-1], jax.NamedSharding(usable, jax.P("x"))):
        betas = jax.device_put(BETAS, where)
        found = transform(gradient)(betas)
        assert found.devices() == betas.devices()
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    betas = jax.device_put(BETAS, jax.NamedSharding(mesh, jax.P("x")))
    with jax.set_mesh(mesh):
        found = [transform(gradient)(betas), transform(gradient)(BETAS), transform(final_sizes)(BETAS)]
    np.testing.assert_allclose(found, [expected, expected, final_sizes(BETAS)], rtol=1e-6)


@pytest.mark.slow
def test_a_batch_that_would_use_every_core_stays_on_its_device():
    betas = jax.device_put(np.tile(BETAS, 20), jax.devices()[-1])
    assert jax.jit(final_sizes)(betas).devices() == betas.devices()


def test_thresholds_follow_placement():
    betas = jax.device_put(BETAS, jax.NamedSharding(mesh_of("Explicit"), jax.P("x")))
    for r0 in (je.r0, jax.jit(je.r0, static_argnums=0)):
        found = r0(je.models.sir, {"beta": betas, "gamma": 0.2, "N": 1})
        assert found.devices() == betas.devices()
        np.testing.assert_allclose(found, BETAS / 0.2)
