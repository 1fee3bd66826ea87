import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi.solve._batch import widest_block
from jaxepi.solve._methods import Rodas4, Tsit5

TERM = diffrax.ODETerm(lambda t, y, _: jnp.stack([-y[0] * y[1] + jnp.sin(t), y[0] * y[1] - 0.3 * y[1]]))
Y0 = jnp.array([0.9, 0.4])


def one_step(solver, h):
    y1, _, dense, *_ = solver.step(TERM, 0.5, 0.5 + h, Y0, None, solver.init(TERM, 0.5, 0.5 + h, Y0, None), False)
    return jnp.stack([y1, solver.interpolation_cls(t0=0.5, t1=0.5 + h, **dense).evaluate(0.5 + 0.4 * h)])


def test_tsit5_is_diffraxs():
    np.testing.assert_allclose(one_step(Tsit5(), 0.7), one_step(diffrax.Tsit5(), 0.7), rtol=1e-13)


def test_rodas_has_order_four_and_its_interpolant_order_three():
    error = jax.jit(lambda h: jnp.abs(one_step(Rodas4(), h) - one_step(diffrax.Dopri8(), h)).max(1))
    np.testing.assert_allclose(np.log2(error(0.04) / error(0.02)), [5, 4], atol=0.2)


@pytest.mark.parametrize("solver", [Tsit5(), Rodas4()], ids=["Tsit5", "Rodas4"])
def test_they_are_diffrax_solvers(solver):
    def final(solver):
        controller = diffrax.PIDController(rtol=1e-9, atol=1e-9)
        return diffrax.diffeqsolve(TERM, solver, 0.0, 5.0, 0.1, Y0, stepsize_controller=controller).ys

    np.testing.assert_allclose(final(solver), final(diffrax.Dopri8()), rtol=1e-7)


def test_block_size_follows_the_device():
    import jaxepi as je
    from jaxepi.core._members import bind
    from jaxepi.core._model import dynamics_of
    from jaxepi.solve._problem import plan_for
    from jaxepi.solve._simulate import problem_for

    dynamics = dynamics_of(je.models.sir)
    members = bind(dynamics, {"beta": 1, "gamma": 1, "N": 1}, {"S": 1})
    plan, leaves = plan_for(problem_for(dynamics, members, np.zeros(1), np.ones((1, 1)), 1e-6), ["S"])
    assert widest_block(plan, leaves, "gpu") >= 1000 * widest_block(plan, leaves, "cpu")
