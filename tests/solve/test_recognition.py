"""The solver trusts only what it recognises: any other operation is located, or warned of."""

import functools
import gc

import jax
import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
import pytest
from jax.extend.core import Primitive
from scipy import stats

import jaxepi as je
from jaxepi.tracing import _normal_form, _operations, is_smooth, normal_form, traced_graph

FREE = je.Var(bounds=(None, None))


def gathering(rate):
    return je.Model(lambda t, y, p: (rate(t, p.d),), {"x": FREE}, ["d"])


def gathered(model, d, end, **options):
    return je.simulate(model, {"d": d}, [0], [0, end], **options)["x"][-1]


def named(name):
    def function(a, b):
        return 1 - a - b

    function.__name__ = function.__qualname__ = name
    return jax.jit(function)


@pytest.mark.internals
def test_a_users_function_is_not_taken_for_jaxs_of_that_name():
    names = ["remainder", "floor_divide", "rem", "clamp", "divmod", "searchsorted", "strict_power", "heaviside"]
    functions = [*map(named, names), jax.jit(functools.wraps(jnp.remainder)(lambda a, b: 1 - a - b))]

    def field(t, y, p):
        return (jnp.where(t < 5, 1, 2) * jnp.stack([function(0.3 + 0 * t, 0.2) for function in functions]),)

    model = je.Model(field, {"x": je.Var(shape=len(functions))}, [])
    np.testing.assert_allclose(je.simulate(model, {}, {}, [0, 1])["x"][-1], 0.5, rtol=1e-12)


@pytest.mark.internals
def test_a_mapped_remainder_keeps_its_shape():
    periods = np.array([2.0, 3])
    model = gathering(lambda t, d: jax.vmap(lambda shift: (t + shift) % periods)(jnp.array([0, d]))[0, 1])
    assert gathered(model, 0.5, 6) == pytest.approx(9, rel=1e-9)


def with_rule(first, second=1):
    @jax.custom_jvp
    def slope(x):
        return 0 * x + first

    @jax.custom_jvp
    def identity(x):
        return x

    slope.defjvps(lambda change, value, x: second * change)
    identity.defjvps(lambda change, value, x: slope(x) * change)
    return gathering(lambda t, d: identity(d))


@pytest.mark.internals
def test_models_share_a_compilation_only_if_their_derivative_rules_agree(compilations):
    assert [jax.grad(gathered, 1)(with_rule(factor), 1.0, 1) for factor in (1, 2)] == pytest.approx([1, 2])
    compilations.clear()
    assert jax.grad(gathered, 1)(with_rule(2), 1.0, 1) == pytest.approx(2)
    assert not compilations
    assert je.model.dynamics_of(with_rule(1, 1)).function != je.model.dynamics_of(with_rule(1, 2)).function


def test_models_that_differ_in_an_integer_share_a_compilation(compilations):
    def total(day):
        return gathered(gathering(lambda t, d: 1.0 * (t.astype(int) >= day)), 0.0, 10)

    assert [total(2), total(3)] == pytest.approx([8, 7])
    compilations.clear()
    assert [total(4), total(5)] == pytest.approx([6, 5])
    assert not compilations


# Each is 1 while d t is the smaller of (d t, 5 + t), which is until t = 5 / (d - 1).
RANKS = [
    lambda pair: jnp.array([1.0, 0])[jnp.argsort(pair)[0]],
    lambda pair: jnp.argmax(pair),
    lambda pair: jnp.argmin(jnp.array([99.0, pair[1], 98, 97, pair[0]])) == 4,
    lambda pair: jnp.sort(jnp.stack([pair, 2 * pair]), axis=1)[0, 0] == pair[0],
]


@pytest.mark.parametrize("as_states", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_ranks_jump_where_two_values_meet(as_states):
    def field(t, y, p):
        pair = y.I if as_states else jnp.array([p.d * t, 5 + t])
        return jnp.array([p.d, 1]), jnp.stack([1.0 * rank(pair) for rank in RANKS[: 3 + (not as_states)]])

    model = je.Model(field, {"I": je.Var(shape=2), "V": je.Var(shape=3 + (not as_states))}, ["d"])
    found = jax.jvp(lambda d: je.simulate(model, {"d": d}, {"I": [0, 5]}, [0, 10])["V"][-1], (3.0,), (1.0,))
    np.testing.assert_allclose(np.transpose(found), np.broadcast_to([2.5, -1.25], (len(found[0]), 2)), rtol=1e-9)


def test_an_angle_jumps_once_in_a_period():
    model = gathering(lambda t, d: jnp.arctan2(jnp.sin(t - d), jnp.cos(t - d)))
    found = jax.value_and_grad(gathered, 1)(model, 0.4, 2 * np.pi)
    np.testing.assert_allclose(found, 0, atol=1e-6)


def test_the_largest_of_an_array_bends_as_maximum_does():
    model = gathering(lambda t, d: jnp.max(jnp.array([t - d, 0])))
    assert jax.hessian(gathered, 1)(model, 2.3, 60) == pytest.approx(1, rel=1e-9)


@jax.custom_jvp
def hidden_step(t):
    return jnp.where(t < 3, 0.0, 1.0)


hidden_step.defjvps(lambda change, value, t: 0 * change)


@pytest.mark.parametrize(
    ("rate", "place"),
    [
        (hidden_step, "the function hidden_step"),
        (lambda t: jax.lax.top_k(jnp.array([3, t]), 1)[1][0], "top_k"),
        (lambda t: jax.scipy.special.gammaln(t + 2) > np.log(24), "cannot be bounded"),
    ],
    ids=["custom rule", "top_k", "unbounded"],
)
@pytest.mark.internals
def test_a_jump_that_cannot_be_located_warns(rate, place):
    with pytest.warns(je.JaxepiWarning, match=place):
        sol = je.simulate(gathering(lambda t, d: 1.0 * rate(t)), {"d": 0}, [1], [0, 10])
    assert sol["x"][-1] == pytest.approx(8, rel=1e-4)


@pytest.mark.internals
def test_every_primitive_is_smooth_or_located_or_warned_of():
    """An equation is made up for each, from that of t + 1, and shown to the search for switches."""
    from jaxepi.solve.stepping.jumps._switches import find_switches

    graph, _ = traced_graph(lambda t: t + 1, 1.0)
    primitives = {found.name: found for found in gc.get_objects() if isinstance(found, Primitive)}
    primitives["from the future"] = Primitive("from the future")
    # The normal form rewrites these, or looks inside them.
    opened = {*_normal_form._SIMPLER_PRIMITIVES, *_normal_form._EXTREMES, *_operations._CONTAINERS}
    trusted = set()
    for name in primitives.keys() - opened:
        equation = graph.equations[0]._replace(primitive=primitives[name], params={"y": 2})
        found = find_switches(graph._replace(equations=(equation,)), 0, with_kinks_on_states=True)
        if not found.switches and not found.unlocated:
            trusted.add(name)
    assert len(primitives) > 200
    assert trusted == _operations._SMOOTH & primitives.keys()


@pytest.mark.internals
def test_the_functions_of_one_number_that_are_listed_as_smooth_have_no_jump():
    """Away from poles, no difference between neighbours stands out from those on either side."""
    x = np.linspace(-3.01, 3, 2001)
    listed = _operations._SMOOTH - _operations.REARRANGEMENTS - _operations.SUMS - _operations.PRODUCTS
    has_jump = {}
    for name in {*listed, "floor", "sign"} & set(dir(jax.lax)) - {"convert_element_type", "select_n"}:
        try:
            values = np.asarray(getattr(jax.lax, name)(x)).real.astype(float)
        except (TypeError, ValueError):
            continue
        with np.errstate(invalid="ignore"):
            steps = np.abs(np.diff(values))
            stands_out = steps[1:-1] > 20 * np.maximum(steps[:-2], steps[2:]) + 1e-9
        has_jump[name] = stands_out[np.abs(values[1:-2]) < 3].any()
    assert len(has_jump) > 30
    assert {name for name, jumps in has_jump.items() if jumps} == {"floor", "sign"}


@pytest.mark.internals
@pytest.mark.parametrize(
    "function", [jax.nn.softmax, jax.nn.softplus, jnp.sinh, lambda x: jnp.linalg.solve(jnp.diag(x), x)]
)
def test_common_smooth_functions_cost_no_switch_for_each_element(function):
    graph = normal_form(traced_graph(function, np.ones(40))[0])
    assert sum(equation.outputs[0].aval.size for equation in graph.equations if not is_smooth(equation)) <= 2


@pytest.mark.internals
@pytest.mark.slow
def test_narrow_densities_of_jaxs_are_bounded():
    def field(t, y, p):
        normal = jax.scipy.stats.norm
        densities = [normal.pdf(t, 200, 0.01), jax.scipy.stats.gamma.pdf(t, 3, 100, 0.01), normal.cdf(t, 364, 0.01)]
        return (jnp.zeros(3).at[:].set(jnp.stack(densities)),)

    sol = je.simulate(je.Model(field, {"x": je.Var(shape=3)}, []), {}, {"x": 1}, [0, 365])
    np.testing.assert_allclose(sol["x"][-1] - 1, [1, stats.gamma.cdf(365, 3, 100, 0.01), 1], rtol=1e-4)


def test_a_narrow_bump_in_time_and_state_together_is_found():
    model = je.Model(lambda t, y, p: (0.0, jnp.exp(-(((t - y.centre) / 0.01) ** 2))), ["centre", "x"], [])
    assert je.simulate(model, {}, [200.3, 0.01], [0, 365])["x"][-1] == pytest.approx(0.01 * (1 + np.pi**0.5), rel=1e-4)
