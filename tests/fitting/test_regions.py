import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxepi as je
from tests.fitting.outbreak import DAYS, FIXED, FREE, SIR, cases, counts, fitted, means

pytestmark = pytest.mark.accelerator(devices=4)

SIZES = pd.Series({"West": 8000, "South": 30_000, "elsewhere": 1, "North": 10_000, "silent": 5000, "spared": 5000})
BETAS = {"North": 0.5, "South": 0.6, "West": 0.45}
GOOD = list(BETAS)
TABLE = pd.DataFrame({name: counts(i, beta=BETAS[name], N=SIZES[name]) for i, name in enumerate(GOOD)}, DAYS)
TABLE.loc[10:14, "South"] = np.nan
TABLE["silent"], TABLE["spared"] = np.nan, 0
PARAMS = FIXED | {"N": SIZES}


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(je.JaxepiWarning, match=r"in 1 of 5 regions \('silent'\). There are no observations"):
        return fitted(TABLE, PARAMS)


@pytest.fixture(scope="module")
def joint():
    """The last region has more infected at the start than it has people, so its model cannot run."""
    with pytest.warns(je.JaxepiWarning, match="in 2 of 5 regions"):
        return fitted(TABLE, FIXED | {"N": dict(SIZES) | {"spared": 0.01}}, shared="rho")


def test_each_region_is_fitted_as_it_would_be_alone(fit):
    assert list(fit.regions) == list(TABLE)
    for i, name in enumerate(GOOD):
        alone = fitted(TABLE[name], FIXED | {"N": SIZES[name]})
        assert fit.loglik[i] == pytest.approx(alone.loglik, abs=1e-5)
        assert fit.y0["S"][i] == pytest.approx(alone.y0["S"])
        assert [end[i] for end in fit.profile("beta").interval] == pytest.approx(alone.profile("beta").interval, 1e-4)
        assert {name: x[i] for name, x in fit.stderr.items()} == pytest.approx(alone.stderr, rel=1e-3)


def test_a_region_without_data_is_nan_throughout(fit):
    assert fit.converged.tolist() == [True, True, True, False, True]
    results = [fit.params["beta"], fit.aic, fit.stderr["rho"], *fit.profile("I0").interval, fit.predict().mean[:, 0]]
    results += [fit.predict(draws=20).observation_band[1][:, 0], fit.bootstrap(20).interval("rho")[0]]
    assert np.isnan(results)[:, 3].all()
    assert np.isfinite(results)[:, :3].all()


def test_a_region_without_cases_determines_nothing(fit):
    assert fit.loglik[4] == pytest.approx(0, abs=1e-3)
    assert not any(np.isfinite(errors[4]) for errors in fit.stderr.values())
    assert "Well determined" not in fit.summary("spared")


def test_a_derived_quantity_sees_its_own_regions_values(fit):
    sizes = SIZES[TABLE.columns].to_numpy()
    for quantity in (lambda p: p.beta / p.N, lambda p: p.beta / sizes):
        np.testing.assert_allclose(fit.wald(quantity).stderr[:3], (fit.stderr["beta"] / sizes)[:3])


def test_tables_text_and_figures(fit):
    table = fit.to_dataframe(stderr=True)
    assert table.loc["South", ["beta", "beta_stderr"]].tolist() == [fit.params["beta"][1], fit.stderr["beta"][1]]
    assert fit.predict(draws=20).to_dataframe().loc[("West", 3), "mean"] == fit.predict().mean[2, 2]
    assert "Converged in 4 of 5 regions" in fit.summary()
    assert "beta: well determined in 3" in fit.summary()
    assert [ax.get_title() for ax in fit.plot(regions=["West", "silent"]).axes] == ["West", "silent (not converged)"]
    assert len(fit.plot_residuals().axes) == 5
    assert len(fit.profile("rho").plot().axes[0].get_legend().get_texts()) == 6
    with pytest.raises(ValueError, match="Did you mean 'North'"):
        fit.summary("north")


def best_given_rho(rho):
    def loss(x, name):
        return -np.nansum(stats.poisson.logpmf(TABLE[name], means(beta=x[0], I0=x[1], rho=rho, N=SIZES[name])))

    return -sum(optimize.minimize(loss, [BETAS[name], 10], (name,), "Nelder-Mead").fun for name in GOOD)


def test_a_shared_parameter_despite_two_bad_regions(joint):
    assert joint.converged.tolist() == [True, True, True, False, False]
    assert np.ptp(joint.params["rho"][:3]) == 0
    total = np.nansum(joint.loglik)
    assert total == pytest.approx(best_given_rho(joint.params["rho"][0]), abs=1e-3)
    assert np.nansum(joint.aic) == pytest.approx(2 * 7 - 2 * total)


@pytest.mark.slow
def test_the_uncertainty_of_a_shared_parameter(joint, fit):
    total = np.nansum(joint.loglik)
    low, high = (end[0] for end in joint.profile("rho").interval)
    assert [total - best_given_rho(end) for end in (low, high)] == pytest.approx([1.9207] * 2, abs=3e-3)
    assert joint.stderr["rho"][0] == pytest.approx((high - low) / 3.92, rel=0.01)
    assert joint.stderr["rho"][0] == pytest.approx(np.sum(fit.stderr["rho"][:3] ** -2) ** -0.5, rel=0.05)
    assert "rho (shared)" in joint.summary()


def test_own_parameters_in_a_shared_fit(joint):
    low, high = joint.profile("beta").interval
    np.testing.assert_allclose((high - low)[:3] / 3.92, joint.stderr["beta"][:3], rtol=0.01)
    samples = joint.bootstrap(100).samples
    assert (samples["rho"][0] == samples["rho"][2]).all()
    np.testing.assert_allclose(samples["beta"][:3].std(1), joint.stderr["beta"][:3], rtol=0.25)


def test_a_population_table_that_lacks_a_region():
    with pytest.raises(ValueError, match="lacks the regions 'West'"):
        fitted(TABLE, FIXED | {"N": SIZES.drop("West")})


def test_y0_cannot_mix_a_series_with_a_free_parameter():
    with pytest.raises(TypeError, match="read it from p"):
        je.fit(SIR, PARAMS, lambda p: {"S": SIZES - p.I0, "I": p.I0}, cases(TABLE), FREE)


@pytest.mark.slow
def test_a_grid_of_regions_whose_y0_holds_their_sizes():
    sizes = np.array([[8e3, 1e4, 2e4], [3e4, 4e4, 5e4]])
    data = np.array([[counts(N=size) for size in row] for row in sizes])
    result = je.fit(SIR, FIXED | {"N": sizes}, lambda p: {"S": sizes - p.I0, "I": p.I0}, cases(data), FREE)
    np.testing.assert_allclose(result.y0["S"] + result.y0["I"], sizes)
    np.testing.assert_allclose(result.params["beta"], np.full((2, 3), 0.5), rtol=0.03)
    assert result.to_dataframe().loc[(1, 2), "beta"] == result.params["beta"][1, 2]
    assert result.summary((1, 2)).startswith("[1, 2]: Converged")


@pytest.mark.slow
def test_y0_as_a_series_is_matched_to_the_columns():
    sizes = SIZES[GOOD[::-1]]
    free = {"beta": (0.01, 10), "rho": (0.01, 1)}
    for y0 in ({"S": sizes - 10, "I": 10}, lambda p: {"S": sizes - 10, "I": 10}):
        result = je.fit(SIR, PARAMS, y0, cases(TABLE[GOOD]), free)
        np.testing.assert_allclose(result.y0["S"], SIZES[GOOD] - 10)
