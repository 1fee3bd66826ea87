"""Rates that are smooth curves in time: a bump is not stepped over, and a broad curve costs few steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit

import jaxepi as je
from jaxepi.model import bind, dynamics_of
from jaxepi.solve import Method, Problem, integrate

pytestmark = pytest.mark.accelerator(devices=1)

YEAR = 365.0
# Each is a bump of this width at x = 0, written with the functions in `xp`.
BUMPS = {
    "gaussian": lambda x, xp: xp.exp(-(x**2)),
    "gaussian by a product": lambda x, xp: xp.exp(-x * x),
    "two sigmoids": lambda x, xp: (xp.tanh(x + 1) - xp.tanh(x - 1)) / 2,
    "by hand": lambda x, xp: 0.3 / (1 + xp.exp(xp.minimum(-x - 1, 500))) - 0.3 / (1 + xp.exp(xp.minimum(1 - x, 500))),
    "faint on a broad wave": lambda x, xp: 0.01 * xp.exp(-(x**2)) + 1e-3 * xp.tanh(x / 300),
}


def gathering(rate):
    return je.Model(
        lambda t, y, p: (rate((t - p.centre) / p.width),), {"x": je.Var(bounds=(-9, 1e4))}, ["centre", "width"]
    )


def attempts(model, params, ts):
    dynamics = dynamics_of(model, params)
    problem = Problem.of(dynamics, bind(dynamics, params, [1.0]), ts[:1], ts[None], ["x"])
    return int(integrate(problem, Method.of()).work[0])


@pytest.mark.internals
@pytest.mark.parametrize("shape", BUMPS)
def test_bumps_of_any_width_are_found(shape):
    bump = BUMPS[shape]
    random = np.random.default_rng(0)
    widths = np.geomspace(1e-4, 200, 60)
    # Among them are the borders of the pieces on which the curve is bounded.
    centres = np.where(np.arange(60) % 3, random.uniform(0, YEAR, 60), random.integers(1, 16, 60) * YEAR / 16)
    model = gathering(lambda x: bump(x, jnp))
    sol = je.simulate(model, {"centre": centres, "width": widths}, widths[:, None], [0, YEAR])

    def total(centre, width):
        near = np.clip(centre + width * np.array([-3000, -30, 0, 30, 3000]), 0, YEAR)
        return width + quad(lambda t: bump((t - centre) / width, np), 0, YEAR, points=near, limit=200, epsabs=0)[0]

    np.testing.assert_allclose(sol["x"][:, -1], list(map(total, centres, widths)), rtol=1e-4)


@pytest.mark.parametrize("count", [1, 40])
def test_narrow_bumps_in_every_year_with_their_derivative(count):
    days = np.linspace(100, 300, count)
    model = je.Model(lambda t, y, p: (jnp.exp(-(((t % YEAR - days) / p.width) ** 2)).sum(),), ["x"], ["width"])
    total = jax.value_and_grad(lambda width: je.simulate(model, {"width": width}, [0.01], [0, 3 * YEAR])["x"][-1])
    slope = 3 * count * np.sqrt(np.pi)
    np.testing.assert_allclose(total(0.01), [0.01 * (1 + slope), slope], rtol=1e-4)


def test_a_bump_that_cannot_be_bounded_warns_and_is_sampled_between_any_two_outputs():
    model = gathering(lambda x: jnp.exp(-jax.scipy.special.gammaln(2 + 0 * x) - x**2))
    with pytest.warns(je.JaxepiWarning, match="cannot bound it: in lgamma"):
        sol = je.simulate(model, {"centre": 2345.4, "width": 0.3}, [1], np.arange(7301.0))
    assert sol["x"][-1] - 1 == pytest.approx(0.3 * np.sqrt(np.pi), rel=1e-4)


def test_broad_curves_take_few_steps():
    model = gathering(lambda x: 1e-3 * (1 + jnp.cos(x)))
    seasons = {"centre": 0.0, "width": YEAR / (2 * np.pi)}
    assert attempts(model, seasons, np.array([0, YEAR])) < 32
    # The steps are then cut to five outputs, and not to one.
    assert attempts(model, seasons, np.arange(3651.0)) < 800


def test_a_curve_that_divides_by_zero_until_it_starts_costs_no_more_steps():
    model = gathering(lambda x: 1 / (1 + 1 / jnp.maximum(x, 0)))
    params = {"centre": 300.0, "width": 1.0}
    assert je.simulate(model, params, [1], [0, YEAR])["x"][-1] == pytest.approx(66 - np.log(66), rel=1e-5)
    assert attempts(model, params, np.array([0, YEAR])) < 400


def test_the_derivative_through_a_bounded_curve():
    model = gathering(jax.nn.sigmoid)
    slope = jax.grad(lambda centre: je.simulate(model, {"centre": centre, "width": 30}, [1], [0, YEAR])["x"][-1])
    assert slope(100.0) == pytest.approx(expit(-100 / 30) - expit((YEAR - 100) / 30), rel=1e-5)
