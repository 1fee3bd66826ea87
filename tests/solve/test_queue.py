"""The order in which the members of a large batch are solved."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.solve.programs import _eager
from jaxepi.solve.programs._queue import in_order_of_cost, split_off_sample
from tests.shared import on_cpu_program

LANES = 32


def queued(inputs, attempts):
    sample, rest = split_off_sample(*inputs.shape, LANES, 256)
    return np.concatenate([sample, in_order_of_cost(inputs, sample, attempts[sample], rest, LANES)])


def waiting(attempts):
    return attempts.reshape(-1, LANES).max(1).mean() / attempts.mean() - 1


def test_like_members_share_a_block():
    inputs = np.random.default_rng(0).uniform([1e-9, -1], [1e-6, 1], (8192, 2))
    attempts = 400 + 10 * np.log(inputs[:, 0]) + 100 * inputs[:, 1] ** 2
    order = queued(inputs, attempts)
    assert np.array_equal(np.sort(order), np.arange(len(attempts)))
    assert waiting(attempts[order]) < waiting(attempts) / 10


def test_a_grid_keeps_an_order_that_no_regression_would_find():
    inputs = np.linspace(0, 100, 8192)[:, None]
    attempts = 100 + 50 * np.sin(inputs[:, 0])
    assert waiting(attempts[queued(inputs, attempts)]) == pytest.approx(waiting(attempts))


@on_cpu_program
def test_each_member_gets_its_own_result_and_status(monkeypatch):
    orders = []
    monkeypatch.setattr(_eager, "core_count", lambda: 2)
    monkeypatch.setattr(_eager, "in_order_of_cost", lambda *args: orders.append(in_order_of_cost(*args)) or orders[0])
    model = je.Model(
        lambda t, y, p: (-p.rate * y.x * jnp.sqrt(p.sign),), ["x"], {"rate": je.Var(), "sign": je.Var(bounds=(-1, 1))}
    )
    rates = np.random.default_rng(0).uniform(0.1, 9, 5003)
    signs = np.where(np.arange(len(rates)) % 1000 == 7, -1, 1)
    with pytest.warns(UserWarning):
        sol = je.simulate(model, {"rate": rates, "sign": signs}, [2], [0, 1, 3])
    assert (np.diff(orders[0]) < 0).any()
    np.testing.assert_array_equal(sol.ok, signs > 0)
    np.testing.assert_allclose(
        sol["x"], np.where(signs > 0, 2, np.nan)[:, None] * np.exp(-rates[:, None] * sol.ts), rtol=1e-4
    )
