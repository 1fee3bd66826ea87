"""The peak of an SEIRS epidemic, ranked by jaxepi and by SALib."""

import numpy as np
import pytest
from SALib.analyze import morris as analyze_morris
from SALib.analyze import sobol as analyze_sobol
from SALib.sample import morris as sample_morris
from SALib.sample import sobol as sample_sobol

import jaxepi as je

RANGES = {"beta": (0.35, 0.9), "sigma": (1 / 7, 1 / 2), "gamma": (0.1, 0.2), "omega": (1 / 365, 1 / 90)}
PROBLEM = {"num_vars": 4, "names": list(RANGES), "bounds": list(RANGES.values())}
ARGUMENTS = ({"S": 0.999, "I": 0.001}, np.arange(201.0))


def peak(p):
    return np.max(np.asarray(je.simulate(je.models.seirs, p | {"N": 1}, *ARGUMENTS, save=["I"])["I"]), axis=-1)


def run(samples):
    return peak(dict(zip(RANGES, samples.T, strict=True)))


def stacked(by_name):
    return np.array(list(by_name.values()))


@pytest.fixture(scope="module")
def indices():
    return je.sensitivity.sobol(peak, RANGES, n=2048)


@pytest.mark.slow
def test_sobol_agrees(indices):
    outputs = run(sample_sobol.sample(PROBLEM, 2048, calc_second_order=False, seed=1))
    theirs = analyze_sobol.analyze(PROBLEM, outputs, calc_second_order=False, num_resamples=300, seed=1)
    np.testing.assert_allclose(stacked(indices.first), theirs["S1"], atol=0.005)
    np.testing.assert_allclose(stacked(indices.total), theirs["ST"], atol=0.005)
    np.testing.assert_allclose(np.ptp(stacked(indices.total_interval), 1) / 2, theirs["ST_conf"], rtol=0.25)


@pytest.mark.slow
def test_morris_agrees_on_the_same_walks_and_on_salibs_own():
    walks = []

    def recorded(p):
        walks.append(np.column_stack(list(p.values())))
        return peak(p)

    ours = je.sensitivity.morris(recorded, RANGES, n=1000)
    same = analyze_morris.analyze(PROBLEM, walks[0], run(walks[0]), num_resamples=10, seed=1)
    samples = sample_morris.sample(PROBLEM, 1000, seed=1)
    own = analyze_morris.analyze(PROBLEM, samples, run(samples), num_resamples=10, seed=1)
    for field in ("mu", "mu_star", "sigma"):
        np.testing.assert_allclose(stacked(getattr(ours, field)), np.asarray(same[field]), rtol=1e-6)
        np.testing.assert_allclose(stacked(getattr(ours, field)), np.asarray(own[field]), rtol=0.1)


@pytest.mark.slow
def test_dgsm_of_the_smooth_peak_bounds_the_total_indices(indices):
    def smooth(p):
        return je.sensitivity.peak_size(je.models.seirs, p | {"N": 1}, *ARGUMENTS, of="I")

    ratio = stacked(je.sensitivity.dgsm(smooth, RANGES).bound) / stacked(indices.total)
    assert ((ratio > 1) & (ratio < 1.6)).all()  # 12 / pi^2 for a linear function
