import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxepi.analysis import characteristic_polynomial, routh_hurwitz


def test_slow_rates_beside_fast_ones_in_mixed_units():
    random = np.random.default_rng(0)
    roots = -(10 ** random.uniform(-5, 0, (50, 4)))
    bases = np.linalg.qr(random.normal(size=(50, 4, 4))).Q * 10 ** random.uniform(-4, 4, (50, 4, 1))
    matrices = bases * roots[:, None, :] @ np.linalg.inv(bases)
    assert_allclose(characteristic_polynomial(matrices), [np.poly(row) for row in roots], rtol=1e-9)


def test_the_last_coefficient_has_the_derivative_of_the_determinant():
    matrix = np.triu(np.arange(1.0, 17).reshape(4, 4))
    slopes = jax.jit(jax.grad(lambda matrix: characteristic_polynomial(matrix)[-1]))(matrix)
    assert_allclose(slopes, np.linalg.det(matrix) * np.linalg.inv(matrix).T, atol=1e-9)


def test_the_conditions_agree_with_the_roots_and_with_the_quartics_formula():
    coefficients = np.random.default_rng(1).uniform(-0.2, 3, (300, 5))
    coefficients[:2] = [[1, 1, 1, 1, 1], [2, 0, 3, 1, 1]]
    conditions = routh_hurwitz(coefficients)
    assert conditions.stable.tolist() == [np.roots(row).real.max() < 0 for row in coefficients]
    assert conditions.stable.any()
    _, c1, c2, c3, c4 = coefficients.T / coefficients[:, 0]
    third = c1 * c2 * c3 - c3**2 - c1**2 * c4
    assert_allclose(conditions.determinants.T, [c1, c1 * c2 - c3, third, c4 * third], rtol=1e-9, atol=1e-30)


def test_bad_shapes_are_refused():
    with pytest.raises(ValueError, match=r"matrix has shape \(2, 3\)"):
        characteristic_polynomial(np.ones((2, 3)))
    with pytest.raises(ValueError, match="highest power comes first"):
        routh_hurwitz([0, 1, 2])
