"""Batches, derivatives, failed members, bad input and accelerators."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je
from jaxepi.numerics import perron_root

pytestmark = pytest.mark.accelerator(devices=4)

SIS = je.models.sis
PARAMS = {"beta": 0.5, "gamma": 0.1, "N": 100}


def outcomes(params):
    return jnp.stack([je.r0(SIS, params), je.endemic_equilibrium(SIS, params)["I"]])


def test_grids_broadcast_and_new_values_and_sizes_compile_nothing(caplog):
    for size in (3, 30):
        beta, gamma = np.linspace(1, 2, size)[:, None], np.array([0.1, 0.2 + 1 / size])
        caplog.clear()
        with jax.log_compiles():
            r0 = je.r0(SIS, PARAMS | {"beta": beta, "gamma": gamma})
            endemic = je.endemic_equilibrium(SIS, PARAMS | {"beta": beta, "gamma": gamma})
        assert ("Compiling" in caplog.text) <= (size == 3)
        assert_allclose(r0, beta / gamma)
        assert_allclose(endemic["I"], 100 * (1 - gamma / beta))
        assert_allclose(endemic.eigenvalues[..., 0], gamma - beta)
        assert endemic.kind.tolist() == [["stable node"] * 2] * size
    assert je.r0(SIS, PARAMS | {"beta": []}).shape == (0,)


def test_a_batch_of_many_blocks():
    beta = np.linspace(0.2, 2, 300_001)
    assert_allclose(je.r0(SIS, PARAMS | {"beta": beta}), beta / 0.1)
    slope = jax.grad(lambda gamma: je.r0(SIS, PARAMS | {"beta": beta[:2500], "gamma": gamma}).sum())
    assert_allclose(jax.jit(slope)(0.1), -100 * beta[:2500].sum())


def test_failed_members_spoil_no_first_or_second_derivative():
    def loss(gamma, beta):
        values = outcomes(PARAMS | {"beta": beta, "gamma": gamma})
        return jnp.where(jnp.isfinite(values), values, 0).sum(axis=1)

    derivatives = jax.jit(lambda *arguments: (jax.jacrev(loss)(*arguments), jax.hessian(loss)(*arguments)))
    # Endemic, below the threshold, at it, NaN and out of bounds.
    first, second = derivatives(0.1, np.array([0.5, 0.05, 0.1, np.nan, -1]))
    assert_allclose(first, [-0.65 / 0.1**2, -100 / 0.5])
    assert_allclose(second, [2 * 0.65 / 0.1**3, 0], atol=1e-9)


@pytest.mark.slow
def test_vmap_of_hessians_in_a_parameter_and_in_the_total():
    def of(x):
        params, y0 = {"beta": x[0], "gamma": 0.1, "omega": 0.01, "N": 1}, {"S": x[1], "I": 0.1}
        return jnp.stack([je.r0(je.models.sirs, params, y0), je.endemic_equilibrium(je.models.sirs, params, y0)["I"]])

    def exact(x):
        return jnp.stack([x[0] * (x[1] + 0.1) / 0.1, (x[1] + 0.1 - 0.1 / x[0]) / 11])

    points = np.array([[0.5, 0.9], [0.3, 2.0]])
    assert_allclose(*(jax.jit(jax.vmap(jax.hessian(f)))(points) for f in (of, exact)), rtol=1e-9, atol=1e-11)


def test_the_perron_root_of_awkward_matrices():
    matrices = np.array([[[0, 4e6], [1e-6, 0]], [[2, 1], [0, 2]], [[0, 1], [0, 0]], [[1, 0], [0, 1 + 1e-9]]])
    assert_allclose(jax.jit(jax.vmap(perron_root))(matrices), [2, 2, 0, 1 + 1e-9], rtol=1e-12)
    curvature = jax.jit(jax.hessian(lambda x: perron_root(jnp.array([[0, x], [1, 0]]))))
    assert_allclose(curvature(4.0), -1 / 32)


@pytest.mark.slow
@pytest.mark.internals
def test_r0_and_the_endemic_state_lower_for_cuda_without_callbacks_or_lapack():
    def analyse(params):
        endemic = je.endemic_equilibrium(je.models.seirs_nonmonotone, params)
        return je.r0(je.models.seirs_nonmonotone, params).sum() + endemic["I"].sum(), (endemic.ok, endemic.stable)

    shapes = dict.fromkeys(je.models.seirs_nonmonotone.params, jax.ShapeDtypeStruct((8,), float))
    exported = jax.export.export(jax.jit(jax.grad(analyse, has_aux=True)), platforms=["cuda"])(shapes)
    assert exported.platforms == ("cuda",)
    assert not re.findall(r"custom_call|callback", re.sub(r"#loc.*", "", exported.mlir_module()))


@pytest.mark.parametrize("verb", [je.r0, je.equilibria, je.endemic_equilibrium, je.analysis.growth_rate])
def test_what_changes_in_time_is_refused(verb):
    for beta in (je.piecewise([10], [0.5, 0.1]), lambda t: 0.5 + 0 * t):
        with pytest.raises(ValueError, match=rf"params\['beta'\] changes in time, but {verb.__name__} needs"):
            verb(SIS, PARAMS | {"beta": beta})
    forced = je.Model.from_flows(
        lambda t, y, p: {"infection": je.Flow("S", "I", jnp.cos(t) ** 2 * y.S * y.I)}, ["S", "I"], [], infected=["I"]
    )
    with pytest.raises(ValueError, match=f"read the time t, but {verb.__name__} needs"):
        verb(forced, {}, [1, 0])


def test_equilibria_refuses_batches_and_tracers():
    with pytest.raises(ValueError, match=r"batch of shape \(2,\).*endemic_equilibrium"):
        je.equilibria(SIS, PARAMS | {"beta": [0.5, 0.6]})
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda beta: je.equilibria(SIS, PARAMS | {"beta": beta}))(0.5)


def test_jacobians_of_a_batch_at_a_time():
    params = PARAMS | {"beta": je.piecewise([10], [0.5, 0.2])}
    matrices = je.jacobian(SIS, params, {"S": [[80], [50]], "I": 20}, t=[0, 20])
    assert matrices.shape == (2, 2, 2, 2)
    assert_allclose(matrices[0, 1], [[-0.04, -0.06], [0.04, 0.06]])
    with pytest.raises(ValueError, match="jacobian without t="):
        je.jacobian(SIS, params, [80, 20])


def test_an_infinite_slope_is_not_given_as_zero():
    model = je.Model(lambda t, y, p: (y.I**0.99 - y.I,), ["I"], [])
    with pytest.warns(je.JaxepiWarning, match="1 of 2 members.*not differentiable"):
        assert_allclose(je.jacobian(model, {}, [[0], [1]]).ravel(), [np.nan, -0.01])


@pytest.mark.parametrize("verb", [je.r0, je.equilibria, je.endemic_equilibrium, functools.partial(je.r0, period=1)])
def test_events_are_refused_by_name(verb):
    pulse = je.Event(at=[10], do=lambda t, y, p: {"S": y.S / 2})
    model = je.Model.from_flows(
        SIS._definition.function, SIS.states, SIS.params, infected=["I"], events={"pulse": pulse}
    )
    with pytest.raises(ValueError, match="has the events 'pulse'"):
        verb(model, PARAMS)


@pytest.mark.slow
def test_a_network_as_a_parameter():
    def flows(t, y, p):
        beta = jnp.exp(p.net(y.S[None]))[0]
        return {"infection": je.Flow("S", "I", beta * y.S * y.I), "recovery": je.Flow("I", "S", p.gamma * y.I)}

    model = je.Model.from_flows(flows, ["S", "I"], ["net", "gamma"], infected=["I"])
    net = eqx.nn.Linear(1, 1, key=jax.random.key(0))
    gamma = np.array([0.1, 0.2])
    expected = np.exp(net.weight[0] + net.bias) / gamma
    assert_allclose(je.r0(model, {"net": net, "gamma": gamma}, {"S": 1}), expected)
    slopes = jax.jit(jax.grad(lambda net: je.r0(model, {"net": net, "gamma": gamma}, {"S": 1}).sum()))(net)
    assert_allclose(slopes.bias, expected.sum())
