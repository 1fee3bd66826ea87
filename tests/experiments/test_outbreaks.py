import numpy as np
import pytest

from experiments.outbreaks import checks, coverage, lockdown, problems
from tests.shared import data_file

pytestmark = pytest.mark.slow


@pytest.fixture
def folder():
    return data_file("covid_poland_2020.csv").parent


@pytest.mark.parametrize("name", checks.STUDIES)
def test_every_reference_and_published_value(name, folder):
    results = list(checks.STUDIES[name](folder))
    assert results
    assert [check for check in results if not check.holds] == []


def test_in_poland_alpha_and_p_are_known_only_together(folder):
    summary = problems.national(folder, "poland", problems.POLAND).fit().summary()
    assert "Determined only in combination: alpha and p (correlation -0.999)." in summary
    assert "Not determined" not in summary


@pytest.mark.optimised
def test_profile_intervals_cover_the_truth():
    found = coverage.coverage(500)
    assert all(0.92 <= fraction <= 0.98 for fraction in found.values()), found


@pytest.mark.optimised
def test_no_state_depends_on_the_seed(folder):
    problem = problems.all_states(folder)
    first, second = problem.fit(seed=0), problem.fit(seed=1)
    assert first.converged.all()
    np.testing.assert_allclose(first.loglik, second.loglik, rtol=0, atol=0.01)


def test_transmission_in_poland_fell_around_the_end_of_march(folder):
    fit = lockdown.fit_step(folder)
    low, high = fit.profile("day").interval
    assert fit.converged
    # Day 17 is 20 March, and day 35 is 7 April.
    assert 17 < low < fit.params["day"] < high < 35
    assert fit.params["after"] < fit.params["before"] / 2
