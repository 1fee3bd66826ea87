"""The reproduction number along solutions. Most are written down here, since rt reads only their states."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je
from tests.analysis import user_models as user
from tests.analysis.threshold_models import Path

pytestmark = [pytest.mark.accelerator(devices=1), pytest.mark.libraries]


def test_the_vaccinated_count_by_their_susceptibility():
    params = {"beta": 0.6, "gamma": 0.2}
    assert_allclose(je.r0(user.leaky, params, {"S": 1}), 3)
    assert_allclose(je.rt(user.leaky, params, Path([0], S=[0.3], V=[0.7], I=[0], R=[0])), [1.95])


def test_a_lockdown_in_a_batch_of_simulations():
    levels, ts = np.array([[0.6, 0.1], [0.9, 0.3]]), np.arange(0.5, 40)
    params = {"beta": je.piecewise([10], levels), "gamma": 0.2, "N": 1e6, "I0": 100}
    sol = je.simulate(je.models.sir, params, lambda p: {"S": p.N - p.I0, "I": p.I0}, ts)
    expected = levels[:, (ts > 10).astype(int)] / 0.2 * sol["S"] / 1e6
    assert_allclose(je.rt(je.models.sir, params, sol), expected, rtol=1e-12)


def test_behaviour_counts_and_failed_members_spoil_no_gradient():
    params = {"b": 2, "d": 0.2, "alpha": 4, "gamma": 0.3, "mu": 0.1, "p": 2}
    path = Path([0, 1], S=[[10, 7.72], [np.nan] * 2], I=[[0, 1.9], [np.nan] * 2], R=[[0, 0.38], [np.nan] * 2])

    def first_member(beta):
        values = je.rt(je.models.sirs_nonmonotone, params | {"beta": beta}, path)
        return values[0].sum(), values

    slope, values = jax.jit(jax.grad(first_member, has_aux=True))(0.6)
    assert_allclose(values, [[20, 1], [np.nan] * 2])
    assert_allclose(slope, 21 / 0.6)


@pytest.mark.slow
def test_age_groups_keep_the_infected_in_their_denominators():
    shares = np.random.default_rng(0).dirichlet([8, 1, 2, 3], user.GROUPS).T
    path = Path([0], **{name: [share * user.SIZES] for name, share in zip("SEIR", shares, strict=True)})
    expected = np.linalg.eigvals(0.2 * shares[0][:, None] * user.CONTACTS).real.max()
    assert_allclose(je.rt(user.ages, user.AGES, path), [expected], rtol=1e-11)


def test_every_state_is_needed():
    with pytest.raises(ValueError, match=r"sol lacks 'S', 'R'.*save="):
        je.rt(je.models.sir, {"beta": 0.6, "gamma": 0.2, "N": 1}, Path([0], I=[0.1]))
