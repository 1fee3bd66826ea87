"""Models with hundreds of states, which a CPU solves in narrower blocks or one member at a time."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import jaxepi as je
from tests.shared import on_cpu_program

SIZE = 520
MIXING = np.random.default_rng(0).uniform(size=(SIZE, SIZE)) / SIZE
PATCHES = je.Model(
    lambda t, y, p: (MIXING @ y.x - p.k * y.x,), {"x": je.Var(shape=SIZE)}, {"k": je.Var(bounds=(-1e3, 1))}
)
Y0 = np.linspace(1, 2, SIZE)
MIXED = expm(2 * MIXING) @ Y0


def final(k, y0=Y0):
    return je.simulate(PATCHES, {"k": k}, y0, [0, 1, 2]).ys[..., -1, :]


@pytest.mark.slow
@pytest.mark.parametrize("members", [3, 100])
def test_a_member_that_fails_leaves_nothing_in_those_solved_after_it(members):
    k = np.linspace(0.5, 1, members)
    k[1] = -1e3
    with pytest.warns(je.JaxepiWarning, match=f"1 of {members} members failed"):
        found = final(k)
    k[1] = np.nan
    np.testing.assert_allclose(found, np.exp(-2 * k)[:, None] * MIXED, rtol=1e-5)


@pytest.mark.slow
def test_the_gradient_of_a_batch_in_every_initial_value():
    k = np.linspace(0.5, 1, 19)
    gradient = jax.jit(jax.grad(lambda y0: final(k, y0).sum()))(Y0)
    np.testing.assert_allclose(gradient, np.exp(-2 * k).sum() * expm(2 * MIXING).sum(0), rtol=1e-5)


@pytest.mark.internals
@on_cpu_program
def test_under_jit_no_jacobian_is_prepared_until_a_member_is_stiff():
    model = je.Model(lambda t, y, p: (-p.k * y.x * y.x.sum(),), {"x": je.Var(shape=SIZE)}, ["k"])
    program = jax.jit(lambda k: je.simulate(model, {"k": k}, Y0, [0, 1]).ys).lower(1.0).compile().as_text()
    always_run = program[program.index("\nENTRY") :]
    assert f"[{SIZE},{SIZE}]" in program
    assert f"[{SIZE},{SIZE}]" not in always_run


def test_many_like_states_take_the_steps_that_a_few_take():
    def logistic(size):
        model = je.Model(lambda t, y, p: (y.x * (1 - y.x),), {"x": je.Var(shape=size)}, [])
        return float(je.simulate(model, {}, {"x": 1e-6}, [0, 14])["x"][-1, 0])

    # Far closer than either is to the exact value.
    assert logistic(SIZE) == pytest.approx(logistic(4), rel=1e-10)
