"""Models that the library has never seen, closed populations, and the hard inputs."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je
from tests.analysis import user_models as user

CLOSED = {"beta": 0.5, "gamma": 0.1, "omega": 0.01}


def test_both_equilibria_of_a_plain_field_that_names_no_infected_and_clips_them():
    params = {"beta": 0.5, "gamma": 0.1, "mu": 0.001}
    free, endemic = je.equilibria(user.plain_births, params)
    S = 0.101 / 0.5
    assert_allclose(free.state, [1, 0, 0])
    assert_allclose(free.eigenvalues, [0.399, -0.001, -0.001])
    assert_allclose(endemic.state, [S, (1 - S) / 101, (1 - S) * 100 / 101], rtol=1e-12)
    assert (free.disease_free, free.stable, endemic.disease_free, endemic.stable) == (True, False, False, True)
    assert_allclose(je.jacobian(user.plain_births, params, [1, 0, 0]), free.jacobian)
    with pytest.raises(ValueError, match=r"infected=.*new_infections="):
        je.r0(user.plain_births, params)


def test_a_conserved_totals_zero_eigenvalue_does_not_count():
    y0 = {"S": 0.9, "I": 0.04, "R": 0.06}
    free, endemic = je.equilibria(user.plain_closed, CLOSED, y0)
    assert_allclose(free.state, [1, 0, 0])
    assert_allclose(je.r0(user.plain_closed, CLOSED, y0), 5)
    for found in (endemic, je.endemic_equilibrium(user.plain_closed, CLOSED, y0)):
        assert_allclose(found.state, [0.2, 0.8 / 11, 8 / 11], rtol=1e-12)
        assert found.stable
        assert (found.jacobian.shape, found.eigenvalues.shape) == ((3, 3), (2,))
    with pytest.raises(ValueError, match="'S', 'I', 'R' is conserved, so r0 needs y0"):
        je.r0(user.plain_closed, CLOSED)


def test_onset_is_not_a_new_infection():
    params = {"beta": 0.5, "sigma": 0.3, "gamma": 0.2, "N": 1000}
    for y0 in (None, [990, 5, 5, 0], {"S": 600, "I": 1, "R": 399}, {"I": 1000}):
        assert_allclose(je.r0(je.models.seir, params, y0), 2.5, rtol=1e-13)
    assert_allclose(je.r0(je.models.seir, params, {"S": 500}), 1.25)
    assert_allclose(je.analysis.next_generation_matrix(je.models.seir, params), [[2.5, 2.5], [0, 0]])
    assert_allclose(je.analysis.growth_rate(je.models.seir, params), max(np.roots([1, 0.5, 0.06 - 0.15])))


def test_a_continuum_of_disease_free_states_is_reported():
    params, y0 = CLOSED | {"omega": 0}, [0.7, 0.1, 0.2]
    with pytest.warns(je.JaxepiWarning, match="continuum"):
        (found,) = je.equilibria(user.plain_closed, params, y0)
    assert_allclose(found.state, [1, 0, 0])
    assert (found.kind, found.stable) == ("non-hyperbolic", False)
    with pytest.warns(je.JaxepiWarning, match="no isolated endemic state"):
        assert not je.endemic_equilibrium(user.plain_closed, params, y0).ok


@pytest.mark.slow
def test_a_rate_of_zero_closes_a_population():
    model = je.models.seirs_latent
    params = {"beta1": 0.0, "beta2": 0.5, "epsilon": 0.25, "r": 0.1, "delta": 0.01, "mu": 0.0}
    endemic = je.equilibria(model, params, {"S": 2})[-1]
    assert_allclose(endemic.state, [0.2, *(1.8 * np.array([0.4, 1, 10]) / 11.4)], rtol=1e-12)
    assert endemic.stable
    with pytest.raises(ValueError, match="needs y0"):
        je.r0(model, params)
    # In a mixed batch the total is not known beforehand.
    mixed = params | {"mu": np.array([0, 0.1])}
    assert_allclose(je.r0(model, mixed, {"S": 1.5, "I": 0.2, "R": 0.3}), [10, 0.5 * 0.25 / (0.35 * 0.2)], rtol=1e-7)
    with pytest.warns(je.JaxepiWarning, match="give y0"):
        assert np.isnan(je.r0(model, mixed)).tolist() == [True, False]
    with pytest.warns(je.JaxepiWarning, match="singular"):
        assert je.endemic_equilibrium(model, mixed).ok.tolist() == [False, True]


@pytest.mark.slow
def test_two_strains():
    random = np.random.default_rng(0)
    ranges = [(0.2, 3), (0.2, 3), (0.01, 0.3), (0.03, 1), (0.3, 30), (0.01, 0.1)]
    draws = np.exp(random.uniform(*np.log(ranges).T, (200, 6)))
    params = dict(zip(user.two_strains.params, draws.T, strict=True))
    beta1, beta2, gamma1, gamma2, _, mu = draws.T
    R0 = np.maximum(beta1 / (gamma1 + mu), beta2 / (gamma2 + mu))
    assert_allclose(je.r0(user.two_strains, params), R0, rtol=1e-12)
    expected = [user.two_strain_states(*row) for row in draws]
    assert {len(states) for states in expected[:30]} >= {2, 3, 4}
    for row, states in zip(draws[:30], expected, strict=False):
        found = je.equilibria(user.two_strains, dict(zip(params, row, strict=True)))
        assert_allclose([one.state for one in found], states, rtol=1e-9)
    endemic = je.endemic_equilibrium(user.two_strains, {name: values[R0 > 1] for name, values in params.items()})
    assert_allclose(endemic.state, np.array([states[-1] for states in expected])[R0 > 1], rtol=1e-9)


@pytest.mark.slow
def test_a_backward_bifurcation_beside_a_counter():
    betas, leak, gamma, nu, omega = np.linspace(2, 12, 201), 0.1, 1.0, 0.5, 0.01
    params = {"beta": betas, "leak": leak, "gamma": gamma, "nu": nu, "omega": omega}
    y0 = {"S": 9e6, "I": 1e6, "C": 7}
    R0 = betas / gamma * (omega + leak * nu) / (omega + nu)
    assert_allclose(je.r0(user.vaccination, params), R0, rtol=1e-12)
    assert_allclose(je.analysis.disease_free_state(user.vaccination, params, y0)[0], [1e7 / 51, 5e8 / 51, 0, 7])

    def prevalences(beta):
        rest = omega + leak * nu
        roots = np.roots([leak * beta, rest + leak * (gamma - beta), gamma * (omega + nu) / beta - rest])
        return np.sort(roots[np.isreal(roots) & (roots.real > 0)].real)

    with pytest.warns(je.JaxepiWarning, match="no endemic state"):
        endemic = je.endemic_equilibrium(user.vaccination, params, y0)
    assert_allclose(endemic["I"], [1e7 * max(prevalences(beta), default=np.nan) for beta in betas], rtol=1e-9)
    assert (endemic.ok & (R0 < 1)).any()
    found = je.equilibria(user.vaccination, params | {"beta": 6.0}, y0)
    assert_allclose([one["I"] for one in found], [0, *(1e7 * prevalences(6.0))], rtol=1e-10)
    assert [(one.stable, float(one["C"])) for one in found] == [(True, 7), (False, 7), (True, 7)]


@pytest.mark.slow
def test_hosts_and_logistic_vectors():
    params, y0 = {"a": 0.3, "gamma": 0.1, "r": 0.5, "K": 5e6, "mu": 0.1}, {"Sh": 1e6, "Sv": 10, "Iv": 1}
    R0 = np.sqrt(0.3**2 * 4 / (0.1 * 0.1))
    assert_allclose(je.r0(user.vector_borne, params, y0), R0, rtol=1e-12)
    extinct, free, endemic = sorted(
        je.equilibria(user.vector_borne, params, y0), key=lambda one: one["Sv"] + one["Ih"] * 9
    )
    assert_allclose([extinct.state, free.state], [[1e6, 0, 0, 0], [1e6, 0, 4e6, 0]])
    assert_allclose(endemic["Ih"], 1e6 * (R0**2 - 1) / (R0**2 + 3), rtol=1e-12)
    assert_allclose(je.endemic_equilibrium(user.vector_borne, params, y0).state, endemic.state, rtol=1e-10)


@pytest.mark.slow
def test_r0_of_sixteen_age_groups_and_its_derivative_in_each_contact():
    y0 = {"S": user.SIZES - 10, "I": 10}
    r0, slopes = jax.jit(jax.value_and_grad(lambda C: je.r0(user.ages, user.AGES | {"contacts": C}, y0)))(user.CONTACTS)
    values, right = np.linalg.eig(user.CONTACTS)
    k = values.real.argmax()
    assert_allclose(r0, 0.2 * values[k].real, rtol=1e-12)
    assert_allclose(slopes, 0.2 * np.outer(np.linalg.inv(right)[k], right[:, k]).real, rtol=1e-9)


@pytest.mark.slow
def test_equilibria_of_sixteen_age_groups():
    y0, share = {"S": user.SIZES}, np.ones(user.GROUPS)
    for _ in range(500):
        force = 0.04 * user.CONTACTS @ share
        share = force / (0.2 + force * (1 + 0.2 / 0.3 + 0.2 / 0.004))
    free, endemic = je.equilibria(user.ages, user.AGES, y0)
    assert_allclose(free["S"], user.SIZES)
    for found in (endemic, je.endemic_equilibrium(user.ages, user.AGES, y0)):
        assert_allclose(found["I"], share * user.SIZES, rtol=1e-10)
        assert found.stable
        assert found.eigenvalues.shape == (48,)


def test_relapse_from_a_state_not_listed_as_infected_is_refused():
    def flows(t, y, p):
        return {
            "infection": je.Flow("S", "I", p.beta * y.S * y.I),
            "recovery": je.Flow("I", "L", 0.2 * y.I),
            "relapse": je.Flow("L", "I", 0.1 * y.L),
            "cure": je.Flow("L", "S", 0.1 * y.L),
        }

    with pytest.warns(je.JaxepiWarning, match="relapse"):
        assert np.isnan(
            je.r0(je.Model.from_flows(flows, ["S", "I", "L"], ["beta"], infected=["I"]), {"beta": 1}, [1, 0, 0])
        )
