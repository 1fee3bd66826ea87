"""The one Newton's method, in Python and as a compiled loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxepi.numerics import Correction, components, distances, implicit_root, newton, non_negative


def square_roots(start, lanes=np.True_):
    """`start` holds the guesses, and then the numbers whose roots are sought."""

    def correct(both):
        y, square = both
        change = (square - y**2) / (2 * y)
        return Correction(change, abs(change) < 1e-9)

    def damp(both, correction):
        return both[0] + correction.change, both[1]

    return newton(correct, start, damp=damp, max_steps=30, lanes=lanes)


@pytest.mark.parametrize("run", [square_roots, jax.jit(square_roots)], ids=["python", "compiled"])
def test_each_lane_converges_fails_or_runs_out_alone(run):
    start = (np.array([1.0, 1e3, 0, 0.7, 5]), np.array([2.0, 9, 2, -1, 2]))
    end = run(start, np.array([True, True, True, True, False]))
    assert_array_equal(end.is_converged, [True, True, False, False, False])
    assert_array_equal(end.is_running, [False, False, False, True, False])
    assert_allclose(np.asarray(end.y[0])[[0, 1, 4]], [np.sqrt(2), 3, 5], rtol=1e-15)


def test_one_problem_gives_the_details_of_its_last_solve():
    def correct(y):
        return Correction((2 - y**2) / (2 * y), abs(2 - y**2).max() < 1e-12, details=2 * y)

    for start in (np.ones(1), jnp.ones(1)):
        assert_allclose(newton(correct, start, max_steps=9).details, 2 * np.sqrt(2))


def test_damping_keeps_unsigned_elements_from_crossing_zero():
    new = non_negative(np.ones(4), np.array([-3, -3, -0.01, 1e-12]), np.array([True, False, False, False]), 1e-9)
    assert_array_equal(new, [-3, 0.1, 0.01, 0])


def test_a_root_has_second_derivatives():
    def root(square):
        return implicit_root(lambda square, y: y**2 - square, square, jnp.array([2.0]))[0]

    assert_allclose(jax.jit(jax.hessian(root))(4.0), -1 / 32)


def test_graphs_have_the_cause_in_the_column():
    edges = np.array([[0, 1, 0], [1, 0, 0], [0, 1, 0]], bool)
    assert_array_equal(distances(edges), [[0, 1, np.inf], [1, 0, np.inf], [2, 1, 0]])
    assert sorted(group.tolist() for group in components(edges)) == [[0, 1], [2]]
