import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je

MODEL = je.models.sirs_nonmonotone
PARAMS = {"b": 2, "d": 0.2, "beta": 0.6, "alpha": 4, "gamma": 0.3, "mu": 0.1, "p": 2}
AXES = {"beta": np.geomspace(0.01, 1, 6), "mu": np.linspace(0.1, 1, 5)}


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


@pytest.mark.parametrize("states", [["S", "I"], ["S", "I", "R"]])
def test_a_portraits_trajectories_end_at_the_stable_state_that_it_marks(states):
    figure = je.analysis.plot_portrait(MODEL, PARAMS, states)
    assert legend(figure) == ["saddle", "stable focus"]
    lines = [np.array(line.get_data_3d() if len(states) == 3 else line.get_data()) for line in figure.axes[0].lines]
    ends = np.array([line[:, -1] for line in lines if line.shape[1] > 1] + [lines[-1][:, 0]])
    assert len(ends) > 5
    assert_allclose(ends / [7.72, 1.9, 0.38][: len(states)], 1, rtol=1e-3)


def test_eigenvalues():
    found = je.equilibria(MODEL, PARAMS)
    assert legend(je.analysis.plot_eigenvalues(found)) == ["0: disease-free, saddle", "1: stable focus"]
    assert_allclose(found[1].plot().axes[0].lines[0].get_ydata(), [0, 0.053188, -0.053188], atol=1e-6)


@pytest.mark.slow
def test_maps():
    r0 = 10 * AXES["beta"] / (0.2 + AXES["mu"][:, None])
    ax = je.analysis.plot_map(MODEL, PARAMS, AXES).axes[0]
    assert_allclose(ax.collections[0].get_array(), r0)
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_ylabel(), ax.get_yscale()) == ("beta", "log", "mu", "linear")
    prevalence = je.analysis.plot_map(MODEL, PARAMS, AXES, of="prevalence").axes[0].collections[0].get_array()
    assert (prevalence.mask == (r0 < 1)).all()
    assert {"no endemic state", "stable focus"} <= set(
        legend(je.analysis.plot_map(MODEL, PARAMS, AXES, of="stability"))
    )


def test_slips_are_named():
    with pytest.raises(ValueError, match="Did you mean 'prevalence'"):
        je.analysis.plot_map(MODEL, PARAMS, AXES, of="prevelance")
    with pytest.raises(ValueError, match="'E', which is not a state"):
        je.analysis.plot_portrait(MODEL, PARAMS, ["S", "E"])
