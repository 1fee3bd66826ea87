"""Numbers below 2e-308, which a CPU takes for zero and a GPU does not."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je
from jaxepi.numerics import log, strict_power
from jaxepi.tracing import evaluate, traced_graph

# NumPy keeps subnormals, so with its arithmetic a function computes what it would on a GPU.
ARITHMETIC = {"abs": np.abs, "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
COMPARISONS = {"eq": np.equal, "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}


def unflushed(function, *arguments):
    def rule(equation, inputs):
        if operation := (ARITHMETIC | COMPARISONS).get(equation.name):
            return [operation(*map(np.asarray, inputs))]
        return evaluate(equation.graphs[0], inputs, rule) if equation.graphs else equation.apply(inputs)

    with np.errstate(all="ignore"):
        return evaluate(traced_graph(function, *arguments)[0], arguments, rule)


def test_the_logarithm_is_right_down_to_the_least_float():
    x = np.array([1e-320, 5e-324, 3e-316, 2.2e-308, 2.3e-308, 1e-300, 0.7, 1e308, np.inf])
    assert np.log(x[0]) == pytest.approx(-736.8, abs=0.05)
    assert_allclose(jax.jit(log)(x), np.log(x), rtol=2e-15)
    assert_allclose(unflushed(log, x)[0], np.log(x), rtol=2e-15)


@pytest.mark.parametrize("power", [je.power, strict_power])
def test_powers_and_their_slopes_do_not_depend_on_flushing(power):
    def with_slopes(x, p):
        return jax.jvp(power, (x, p), (np.ones(x.shape), np.ones(p.shape)))

    x, p = np.meshgrid([1e-320, -1e-320, 0, 3e-308, 1e-155, 2], [-0.5, 0, 0.01, 0.9, 1, 2])
    value, slope = unflushed(with_slopes, x, p)
    assert_allclose([value, slope], jax.jit(with_slopes)(x, p), rtol=1e-12, atol=3e-308)
    assert np.isfinite(slope[p >= 0]).all()
