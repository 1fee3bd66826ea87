"""What rests on JAX's internals: the passes that lay a member across lanes, and the fused loop."""

import functools
import gc
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive

import jaxepi as je
from jaxepi.solve.programs import _fusion, _lanes, _scalars
from jaxepi.solve.programs._sums import REDUCTIONS
from jaxepi.tracing import _intervals, _normal_form, _operations, library_function, traced_graph
from tests.shared import on_cpu_program

pytestmark = pytest.mark.internals


def algebra(matrix, vector, index):
    """Most of what a model may do with small arrays."""
    cube = jnp.einsum("ij,k->kij", matrix, vector[:3])
    picked = jax.grad(lambda x: x[index] * x[jnp.array([0, 2]) + index].sum())(vector)
    return (
        matrix @ vector,
        vector[:4] @ matrix,
        jnp.einsum("kij,ij->k", cube, matrix),
        jnp.einsum("kij,kj->ki", cube, cube[:, 0]),
        [cube.sum((0, 2)), matrix.max(0), (matrix > 0).any(1), vector.argmin(), vector.cumsum()],
        [jnp.pad(vector, 1)[::-2], jnp.tile(vector, 2), jnp.concatenate([vector, matrix[1]]), picked],
    )


@pytest.mark.parametrize(
    "lanes",
    [_lanes.Lanes(1, writes_out_sums=True), _lanes.Lanes(5, writes_out_sums=True), _scalars.Scalars(5)],
    ids=["one lane", "lanes", "scalars"],
)
def test_a_block_computes_what_vmap_does(lanes):
    columns = 5 if isinstance(lanes, _scalars.Scalars) else 43
    random = np.random.default_rng(0)
    arguments = (
        random.normal(size=(4, columns, 1)),
        random.normal(size=(columns, lanes.count)),
        np.arange(lanes.count) % 3,
    )
    found = jax.jit(lambda *arguments: lanes.whole(lanes.map(algebra, *arguments)))(*arguments)
    expected = jax.jit(jax.vmap(algebra, (None, -1, -1), -1))(arguments[0][..., 0], *arguments[1:])
    jax.tree.map(lambda own, other: np.testing.assert_allclose(own, other, rtol=1e-12), found, expected)


def by_age(t, y, p):
    infection = p.beta * y.S * (p.contacts @ (y.I / (y.S + y.I)) ** 1.1) * jnp.where(t % 7 < 5, 1, 0.5)
    return -infection, infection - 0.2 * y.I


GROUPS = je.Var(shape=12)
BY_AGE = je.Model(by_age, {"S": GROUPS, "I": GROUPS}, {"beta": je.Var(), "contacts": je.Var(shape=(12, 12))})


def infected(beta, contacts):
    return je.simulate(BY_AGE, {"beta": beta, "contacts": contacts}, {"S": 1, "I": 0.01}, [0, 9, 30])["I"].sum()


@on_cpu_program
@pytest.mark.parametrize(
    ("function", "members"),
    [(infected, 1), (infected, 20), (jax.grad(infected, 0), 20), (jax.grad(infected, 1), 20)],
    ids=["one", "batch", "forward", "reverse"],
)
def test_the_loop_is_fused(function, members, monkeypatch):
    verdicts = []
    monkeypatch.setattr(
        _fusion, "can_fuse", lambda graph, real=_fusion.can_fuse: verdicts.append(real(graph)) or verdicts[-1]
    )
    text = jax.jit(function).lower(np.full(members + 1, 0.1)[:members], np.ones((12, 12))).as_text()
    assert all(verdicts)
    assert text.count("xla_cpu_small_call") >= 2


@pytest.mark.optimised
@on_cpu_program
@pytest.mark.slow
def test_xla_keeps_the_fused_loop_and_its_results_are_the_plain_ones(monkeypatch):
    arguments = (np.linspace(0.05, 0.1, 3), np.ones((12, 12)))
    compiled = jax.jit(infected).lower(*arguments).compile()
    # One for the explicit method and one for the implicit.
    assert len(re.findall(r' call\(.*inlineable="false",xla_cpu_small_call="true"', compiled.as_text())) == 2
    monkeypatch.setenv("JAXEPI_FUSE", "0")
    plain = jax.jit(lambda *arguments: infected(*arguments)).lower(*arguments).compile()
    assert 'inlineable="false"' not in plain.as_text()
    np.testing.assert_allclose(compiled(*arguments), plain(*arguments), rtol=1e-10)


@on_cpu_program
def test_the_fused_loop_turns_itself_off_where_xla_does_not_take_it(monkeypatch):
    model = je.Model(lambda t, y, p: (-p.rate * y.unfused,), ["unfused"], ["rate"])
    monkeypatch.setattr(_fusion, "_marked", lambda value: value)
    monkeypatch.setattr(_fusion, "_xla_takes_the_mark", functools.cache(_fusion._xla_takes_the_mark.__wrapped__))
    with pytest.warns(je.JaxepiWarning, match="does not take the solver's fused loop"):
        assert je.simulate(model, {"rate": 1}, [1], [0, 1]).ys[-1, 0] == pytest.approx(1 / np.e, rel=1e-6)


def test_a_bad_setting_of_the_switch_is_refused(monkeypatch):
    monkeypatch.setenv("JAXEPI_FUSE", "no")
    with pytest.raises(ValueError, match="JAXEPI_FUSE is 'no'"):
        infected(0.1, np.ones((12, 12)))


def test_what_is_matched_by_name_still_has_that_name():
    named = {*_fusion.FUSABLE, *REDUCTIONS, *_operations._SMOOTH, *_intervals._RISING, *_intervals._RULES}
    named |= _operations.COMPARISONS | _operations.KINKS | _operations.ROUNDINGS | _normal_form._EXTREMES
    known = {found.name for found in gc.get_objects() if isinstance(found, Primitive)}
    later = "acospi asinpi atanpi cospi exp2m1 fma fmuladd log2 log2p1 one_minus_square polynomial sinpi tanpi"
    assert named - known <= set(later.split())

    def calls(x):
        found = (x % 2, x // 2, divmod(x, 2), jnp.signbit(x), jnp.heaviside(x, 1), jnp.interp(x, x, x), x**0.5)
        return found, jnp.searchsorted(x, x)

    functions = {library_function(equation) for equation in traced_graph(calls, np.ones(2))[0].equations}
    assert functions >= {
        "remainder",
        "floor_divide",
        "divmod",
        "signbit",
        "searchsorted",
        *_normal_form._TESTING_FOR_NAN,
    }
