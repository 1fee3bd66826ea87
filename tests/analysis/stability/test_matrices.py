import itertools

import numpy as np
import pytest

from jaxepi import stability

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_eigenvalues_of_the_compound_are_sums_of_pairs(size):
    matrices = RNG.normal(size=(4, size, size))
    for matrix, compound in zip(matrices, np.asarray(stability.second_compound(matrices)), strict=True):
        sums = [a + b for a, b in itertools.combinations(np.linalg.eigvals(matrix), 2)]
        np.testing.assert_allclose(np.poly(compound), np.poly(sums).real, atol=1e-8)


def test_the_compound_is_the_rate_of_change_of_the_minors():
    matrix, step = RNG.normal(size=(4, 4)), 1e-7
    pairs, moved = list(itertools.combinations(range(4), 2)), np.eye(4) + step * matrix
    minors = np.array([[np.linalg.det(moved[np.ix_(rows, columns)]) for columns in pairs] for rows in pairs])
    np.testing.assert_allclose(stability.second_compound(matrix), (minors - np.eye(6)) / step, atol=1e-5)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_the_measure_is_the_rate_of_change_of_the_norm(norm):
    matrices, step = RNG.normal(size=(6, 3, 3)), 1e-7
    expected = (np.linalg.norm(np.eye(3) + step * matrices, norm, axis=(1, 2)) - 1) / step
    np.testing.assert_allclose(stability.lozinskii(matrices, norm=norm), expected, atol=1e-5)


def test_the_measure_for_groups_is_the_usual_bound():
    matrices = RNG.normal(size=(6, 3, 3))
    Q, size = matrices.transpose(1, 2, 0), np.abs(matrices).transpose(1, 2, 0)
    g1 = Q[0, 0] + np.maximum(size[0, 1], size[0, 2])
    g2 = size[1, 0] + size[2, 0] + np.maximum(Q[1, 1] + size[2, 1], Q[2, 2] + size[1, 2])
    np.testing.assert_allclose(stability.lozinskii(matrices, norm=[[0], [1, 2]]), np.maximum(g1, g2))
    np.testing.assert_allclose(stability.lozinskii(matrices, norm=[[0], [1], [2]]), stability.lozinskii(matrices))


def test_sign_stability_agrees_with_random_matrices_for_every_3_by_3_pattern():
    patterns = np.array(list(itertools.product([-1, 0, 1], repeat=9))).reshape(-1, 3, 3)
    patterns = patterns[(np.einsum("pii->pi", patterns) <= 0).all(axis=1)][::3]
    matrices = patterns[:, None] * 10 ** RNG.uniform(-1, 1, (len(patterns), 200, 3, 3))
    always_stable = (np.linalg.eigvals(matrices).real.max(axis=(1, 2))) < -1e-12
    result = stability.sign_stability(patterns)
    np.testing.assert_array_equal(result.stable, always_stable)
    assert 50 < result.stable.sum() < len(patterns) - 50


def test_the_colour_test_catches_an_undamped_oscillation():
    chain = np.eye(5, k=1) - np.eye(5, k=-1)
    damped_in_the_middle, damped_at_the_end = chain - np.diag([0, 0, 1, 0, 0]), chain - np.diag([1, 0, 0, 0, 0])
    assert abs(np.linalg.eigvals(damped_in_the_middle).real.max()) < 1e-12
    assert stability.sign_stability(damped_in_the_middle).reason.startswith("the indices [0, 1, 3, 4] can oscillate")
    assert stability.sign_stability(damped_at_the_end).stable is True


def test_rounding_on_the_diagonal_is_zero_whatever_the_units():
    matrix = np.array([[-0.003, -0.2e12], [0.002e-12, 2e-17]])
    assert stability.sign_stability(matrix).stable
    assert stability.sign_stability(matrix, atol=0).reason == "entry [1, 1] is positive"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stability.second_compound([[1.0]]), "at least 2 by 2"),
        (lambda: stability.lozinskii(np.ones((2, 3))), r"shape \(2, 3\)"),
        (lambda: stability.lozinskii(np.eye(3), norm=3), "norm is 3"),
        (lambda: stability.lozinskii(np.eye(3), norm=[[0], [1]]), "each index from 0 to 2"),
        (lambda: stability.sign_stability([[np.nan]]), "is NaN"),
        (lambda: stability.sign_stability([[1]], atol=-1), "atol is -1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
