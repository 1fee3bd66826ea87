import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi import stability


def births(t, y, p):
    """A plain field, so that the terms that cancel are hidden inside it."""
    infection = p.beta * y.S * y.I
    return p.mu * p.N - p.mu * y.S - infection, infection - (p.gamma + p.mu) * y.I


SIR = je.Model(births, states=["S", "I"], params=["beta", "gamma", "mu", "N"])
SQUARE = {"S": (0, 1), "I": (0, 1)}


def params_with(r0, N=1.0):
    return {"beta": r0 * 0.201 / N, "gamma": 0.2, "mu": 0.001, "N": N}


def infected(y, p):
    return y.I


def in_triangle(y, p):
    return y.S + y.I <= p.N


def weighted_volterra(y, p):
    S = (p.gamma + p.mu) / p.beta
    I = p.shift * p.mu * (p.N - S) / (p.gamma + p.mu)
    return y.S - S * jnp.log(y.S) + p.weight * (y.I - I * jnp.log(y.I))


@pytest.mark.parametrize("N", [1e-6, 1.0, 8e9])
def test_a_sliver_in_a_corner_is_found_and_the_threshold_itself_is_not_refuted(N):
    r0 = np.array([0.5, 1, 1 + 1e-9, 1 + 1e-4, 3])
    check = je.check_lyapunov(SIR, params_with(r0, N), infected, {"S": (0, N), "I": (0, N)}, where=in_triangle)
    assert check.refuted.tolist() == [False, False, True, True, True]
    assert (check.worst_rate[:2] <= 0).all()
    assert (check["S"] + check["I"] <= N).all()
    # V' = 0.201 I (r0 (1 - I / N) - 1) on the edge S + I = N.
    np.testing.assert_allclose(check.worst_rate[2:], (0.201 * N * (r0 - 1) ** 2 / (4 * r0))[2:], rtol=0.02)
    assert repr(check).startswith("refuted in 3 of 5 members, first in [2], at S = ")


@pytest.mark.internals
@pytest.mark.parametrize("N", [1.0, 8e9])
def test_a_wedge_beside_the_equilibrium_is_found_but_rounding_is_not(N):
    params = params_with(3, N) | {"weight": [1, 1 + 1e-6, 1, 1], "shift": [1, 1, 1 + 1e-5, 1 + 1e-10]}
    check = je.check_lyapunov(SIR, params, weighted_volterra, {"S": (0, N), "I": (0, N)})
    assert check.refuted.tolist() == [False, True, True, False]
    rates = stability.lyapunov_rate(SIR, params, weighted_volterra, check.worst_state)
    np.testing.assert_allclose(rates[1:3], check.worst_rate[1:3], rtol=1e-3)


def test_unbounded_and_many_decade_regions():
    params = params_with(3, 1e7) | {"weight": [1, 1.001], "shift": 1}
    for side in [(0, None), (1e-100, 1e12), (0, np.inf)]:
        check = je.check_lyapunov(SIR, params, weighted_volterra, {"S": side, "I": side})
        assert check.refuted.tolist() == [False, True]


@pytest.mark.internals
def test_a_conserved_quantity_has_no_counterexample():
    def conserved(y, p):
        return y.S + y.I - p.gamma / p.beta * jnp.log(y.S)

    params = params_with(3, 1e8) | {"mu": 0}
    check = je.check_lyapunov(SIR, params, conserved, {"S": (0, 1e8), "I": (0, 1e8)})
    assert check.refuted is False
    assert check.worst_rate == 0
    assert repr(check) == f"no counterexample in {check.trials:,} trials"
    with pytest.raises(TypeError, match=r"Use \.refuted"):
        bool(check)


@pytest.mark.internals
def test_an_infinite_slope_on_a_face_is_not_read_as_zero():
    def root(y, p):
        return y.S - 2 * je.power(y.S * p.N, 0.5)

    assert not je.check_lyapunov(SIR, params_with(3), root, {"S": (0, 1), "I": 0}).refuted


def test_a_curved_valley_and_a_narrow_band_of_magnitudes_are_found():
    def valley(y, p):
        return p.top - (0.7 - y.S) ** 2 - 1e4 * (y.I - y.S**2) ** 2

    check = stability.check_nonpositive(SIR, params_with(1) | {"top": [1e-10, 0]}, valley, SQUARE)
    assert check.refuted.tolist() == [True, False]
    np.testing.assert_allclose(check.worst_state[0], [0.7, 0.49], atol=1e-5)

    def band(y, p):
        return y.I * (y.I - 1e-7) * (1.001e-7 - y.I)

    check = stability.check_nonpositive(SIR, params_with(1), band, {"S": (0, 1e9), "I": (0, 1e9)})
    assert check.refuted
    assert 1e-7 < check["I"] < 1.001e-7


@pytest.mark.parametrize(
    ("region", "where"),
    [
        (SQUARE | {"S": lambda y, p: 1 - y.I}, None),
        (SQUARE, lambda y, p: y.S + y.I == 1),
        pytest.param(SQUARE, lambda y, p: jnp.isclose(y.S + y.I, 1, rtol=1e-13, atol=0), marks=pytest.mark.slow),
    ],
)
def test_a_region_on_a_simplex(region, where):
    check = je.check_lyapunov(SIR, params_with(np.array([1, 2])), infected, region, where=where)
    assert check.refuted.tolist() == [False, True]
    np.testing.assert_allclose(check.worst_state[1], [0.75, 0.25], atol=1e-4)


def test_a_tiny_ball_is_reached_and_searched_inside():
    def ball(y, p):
        return (y.S - 0.6) ** 2 + (y.I - 0.3) ** 2 < 1e-8

    check = je.check_lyapunov(SIR, params_with(np.array([1 / 0.60011, 1 / 0.60009])), infected, SQUARE, where=ball)
    assert check.refuted.tolist() == [False, True]
    assert check.trials.min() > 5000


def test_undefined_states_are_left_out_with_a_warning():
    def partial(y, p):
        return -jnp.log(p.edge - y.S)

    params = params_with(1) | {"mu": 0}
    with pytest.warns(je.JaxepiWarning, match="NaN or infinite at 50%"):
        assert not je.check_lyapunov(SIR, params | {"edge": 0.5}, partial, SQUARE).refuted
    with pytest.raises(ValueError, match="NaN or infinite at every state"):
        je.check_lyapunov(SIR, params | {"edge": -1}, partial, SQUARE)


def test_the_seed_fixes_the_result_and_new_values_compile_nothing(caplog):
    first = je.check_lyapunov(SIR, params_with(2), infected, SQUARE, where=in_triangle, seed=3)
    with jax.log_compiles():
        again = je.check_lyapunov(SIR, params_with(2), infected, SQUARE, where=in_triangle, seed=3)
        other = je.check_lyapunov(SIR, params_with(4), infected, {"S": (0, 2), "I": 0.1}, where=in_triangle, samples=99)
    assert not [record for record in caplog.records if "Compiling" in record.message]
    np.testing.assert_array_equal(first.worst_state, again.worst_state)
    np.testing.assert_allclose(other.worst_state, [0.9, 0.1])


def test_volterra_function():
    params = params_with(3)
    star = {"S": 1 / 3, "I": 0.001 * (2 / 3) / 0.201}
    V = stability.volterra(SIR, star)
    assert V(star) == 0
    np.testing.assert_allclose(V({"S": [2 / 3, 1 / 3], "I": star["I"]}), [(1 - np.log(2)) / 3, 0])
    assert not je.check_lyapunov(SIR, params, V, SQUARE).refuted
    assert je.check_lyapunov(SIR, params, stability.volterra(SIR, star, weights={"S": 1, "I": 1.01}), SQUARE).refuted
    disease_free = stability.volterra(SIR, [1, 0])
    assert repr(disease_free) == "V = 1 vol(S, 1) + 1 I"
    assert je.check_lyapunov(SIR, params_with(np.array([1, 1.0001])), disease_free, SQUARE).refuted.tolist() == [0, 1]
    assert stability.volterra(SIR, star, weights={"S": 2})({"S": 1 / 3, "I": 0}) == 0


def test_lyapunov_rate_is_differentiable_and_a_bad_member_spoils_no_other():
    def total(gamma, beta):
        rates = stability.lyapunov_rate(SIR, params_with(1) | {"beta": beta, "gamma": gamma}, infected, [0.5, 0.25])
        return jnp.where(jnp.isnan(rates), 0, rates).sum()

    assert jax.jit(jax.grad(total))(0.2, jnp.array([1, jnp.nan, 2])) == -0.5


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"region": {"S": (0, 1)}}, ValueError, "region lacks 'I'"),
        ({"region": SQUARE | {"i": (0, 1)}}, ValueError, "Did you mean 'I'"),
        ({"region": SQUARE | {"I": (1, 0)}}, ValueError, r"region\['I'\] is \(1, 0\)"),
        ({"region": SQUARE | {"I": (0, np.nan)}}, ValueError, "low <= high"),
        ({"region": SQUARE | {"I": (0, 1, 2)}}, ValueError, "must be a pair"),
        ({"region": [(0, 1), (0, 1)]}, TypeError, "region must be a mapping"),
        ({"V": 3.0}, TypeError, "V is 3.0"),
        ({"V": lambda y, p: jnp.stack(y)}, ValueError, r"V returns shape \(2,\)"),
        ({"V": lambda y, p: None}, TypeError, "V returns None"),
        ({"V": lambda y, p: y.E}, ValueError, "In V: There is no state 'E'"),
        ({"V": lambda y, p: p.weight}, ValueError, r"V reads p\.weight"),
        ({"V": lambda y, p: np.log(y.I)}, TypeError, "Use jax.numpy"),
        ({"where": lambda y, p: 0 < y.I < 1}, TypeError, "a < b < c"),
        ({"where": lambda y, p: 1 - y.I}, TypeError, "must return a comparison"),
        ({"params": params_with(1, -1.0), "where": in_triangle}, ValueError, "No state of the region was found"),
        ({"params": params_with(1) | {"delta": 1}}, ValueError, "nothing reads"),
        ({"params": params_with(1) | {"beta": je.piecewise([1], [1, 2])}}, ValueError, "changes in time"),
        ({"model": je.Model(lambda t, y, p: (t, -t), ["S", "I"], [])}, ValueError, "reads t"),
        ({"samples": 0}, ValueError, "samples is 0"),
        ({"rtol": -1}, ValueError, "rtol is -1"),
        ({"seed": 0.5}, ValueError, "seed is 0.5"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        je.check_lyapunov(**{"model": SIR, "params": params_with(1), "V": infected, "region": SQUARE} | change)


def test_a_search_refuses_to_run_under_jit():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda r0: je.check_lyapunov(SIR, params_with(r0), infected, SQUARE).worst_rate)(2.0)


@pytest.mark.parametrize(
    ("equilibrium", "weights", "message"),
    [
        ([[1, 0], [1, 0]], None, "one parameter set"),
        ([np.nan, 0], None, "is NaN"),
        ([1, -1], None, "I < 0"),
        ([1, 0], {"S": -1}, "outside its bounds"),
        ([1, 0], {"S": 0}, "all 0"),
    ],
)
def test_bad_candidates(equilibrium, weights, message):
    with pytest.raises(ValueError, match=message):
        stability.volterra(SIR, equilibrium, weights=weights)
