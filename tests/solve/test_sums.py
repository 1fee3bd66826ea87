import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxepi as je
from jaxepi.core._traced import with_stand_ins
from jaxepi.solve._sums import written_out


@pytest.mark.parametrize(
    ("function", "shapes"),
    [
        (jnp.matmul, [(3, 4), (4,)]),
        (jnp.matmul, [(4,), (4, 3)]),
        (jnp.matmul, [(4,), (4,)]),
        (jnp.matmul, [(2, 3, 4), (2, 4, 5)]),
        (lambda a, b: jnp.einsum("ibk,kjb->bji", a, b), [(3, 2, 4), (4, 5, 2)]),
        (lambda a, b: jnp.einsum("ikl,lk->i", a, b), [(3, 2, 4), (4, 2)]),
        (lambda a, b: jnp.einsum("abk,kba->ab", a, b), [(3, 2, 4), (4, 2, 3)]),
        (lambda a, b: jnp.tensordot(a, b, 0), [(3,), (2,)]),
        (jax.jit(lambda a: a.sum((0, 2))), [(2, 3, 4)]),
    ],
)
def test_written_out_sums_equal_the_originals(function, shapes):
    arrays = [np.random.default_rng(i).normal(size=shape) for i, shape in enumerate(shapes)]
    closed = jax.make_jaxpr(function)(*arrays)
    rewritten = with_stand_ins(closed.jaxpr, written_out)
    assert "dot_general" not in str(rewritten)
    assert "reduce_sum" not in str(rewritten)
    np.testing.assert_allclose(jax.core.eval_jaxpr(rewritten, closed.consts, *arrays)[0], function(*arrays), rtol=1e-12)


@pytest.mark.parametrize("size", [20, 40])
def test_a_linear_system_short_or_long(size):
    shapes = {"rates": je.Var(shape=(size, size)), "speed": je.Var()}
    model = je.Model(lambda t, y, p: (p.speed * p.rates @ y.x,), {"x": je.Var(shape=(size,))}, shapes)
    rates = np.random.default_rng(0).uniform(size=(size, size)) / size - np.eye(size)
    speeds, ts, start = [0.1, 1, 3], np.linspace(0, 5, 41), np.arange(1.0, size + 1)
    exact = [[scipy.linalg.expm(speed * t * rates) @ start for t in ts] for speed in speeds]
    np.testing.assert_allclose(je.simulate(model, {"rates": rates, "speed": speeds}, start, ts).ys, exact, rtol=1e-5)
