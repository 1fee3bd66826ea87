import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.solve._jumps import warn_of_jumps

WEIGHTS = np.array([0.3, 0.7])


def sir(recovery):
    def field(t, y, p):
        infection, leaving = 0.5 * y.S * y.I / 1000, recovery(t, y, p)
        return -infection, infection - leaving, leaving

    return je.Model(field, ["S", "I", "R"], ["limit"])


@pytest.mark.parametrize(
    "recovery",
    [
        lambda t, y, p: jnp.where(p.limit < y.I, 0.1, 0.2) * y.I,
        lambda t, y, p: (0.2 + 0.01 * (y.I >= 5000)) * y.I,
        lambda t, y, p: jnp.where(y.I / sum(y) < 0.01, WEIGHTS, 0.2).sum() * y.I,
        lambda t, y, p: jax.lax.cond(y.I > y.R, lambda: 0.1, lambda: 0.2) * y.I,
    ],
)
def test_a_jump_is_found(recovery):
    with pytest.warns(je.JaxepiWarning, match="jumps when a state crosses"):
        warn_of_jumps(sir(recovery)._dynamics())


@pytest.mark.parametrize(
    "recovery",
    [
        lambda t, y, p: 0.2 * jnp.where(p.limit < y.I, p.limit, y.I),
        lambda t, y, p: jnp.where(p.limit < y.I, 0.2 * (y.I - p.limit), 0),
        lambda t, y, p: jnp.where(y.I > 0, 0.2 * y.I / (y.I + y.R), 0),
        lambda t, y, p: jnp.where(t > p.limit, 0.1, 0.2) * y.I,
        lambda t, y, p: jnp.minimum(je.power(y.I, 0.9), p.limit),
    ],
)
def test_kinks_guards_and_switches_in_time_are_no_jumps(recovery, recwarn):
    warn_of_jumps(sir(recovery)._dynamics())
    assert not recwarn.list


def test_only_differentiation_warns():
    model = sir(lambda t, y, p: jnp.where(p.limit < y.I, 0.1, 0.25) * y.I)

    def recovered(limit):
        return je.simulate(model, {"limit": limit}, [990, 10, 0], [0, 50])["R"][-1]

    assert recovered(50) > recovered(1000)
    with pytest.warns(je.JaxepiWarning, match="sigmoid"):
        jax.jit(jax.grad(recovered)).trace(50.0)
