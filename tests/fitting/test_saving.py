import copy
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import diffrax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from tests.fitting.outbreak import DAYS, FIXED, FREE, SIR, cases, counts, fitted, means, start

# Made once from `counts()`, by the function below. Every later release must read it.
VERSION_1 = Path(__file__).with_name("version_1.fit")
DATES = pd.date_range("2020-03-01", periods=40)


def version_1_fit():
    table = pd.DataFrame({"north": counts(0), "south": counts(1, beta=0.6)}, DATES)
    observed = je.Observed(table, "infection", je.NegBinomial("phi"), "rho", delay=stats.gamma(2), weekday=True)
    params = {"beta": je.random_walk(14), "gamma": je.piecewise(["2020-03-20"], [0.2, "late"]), "N": 10_000}
    free = {"beta": (0.01, 5), "late": (0.05, 1), "rho": (0.01, 1), "phi": (1, 1e3)}
    return je.fit(SIR, params, {"S": 9990, "I": 10}, observed, free, priors={"rho": stats.beta(4, 6)}, shared="rho")


@pytest.fixture(scope="module")
def fit():
    return fitted(pd.Series(counts(), DATES, name="cases"))


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(tmp_path / "a.fit")
    return tmp_path / "a.fit"


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["fit.json"])
    change(document)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"fit.json": json.dumps(document)}).items():
            archive.writestr(name, content)
    return path


def test_a_loaded_fit_is_the_same(fit, saved):
    loaded = je.load_fit(saved, y0=start)
    assert (loaded.estimates, loaded.loglik, loaded.origin) == (fit.estimates, fit.loglik, fit.origin)
    assert loaded.summary() == fit.summary()
    np.testing.assert_array_equal(loaded.predict(draws=20).samples, fit.predict(draws=20).samples)


@pytest.mark.slow
def test_another_process_gives_the_same_summary_profile_and_forecast(fit, saved):
    report = "repr((fit.summary(), fit.profile('I0').interval, fit.predict([45, 50]).to_dataframe().to_csv()))"
    script = f"""
import jaxepi as je
fit = je.load_fit({str(saved)!r}, y0=lambda p: {{"S": p.N - p.I0, "I": p.I0}})
print({report})"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == eval(report)


@pytest.mark.slow
def test_a_file_of_version_1_opens():
    fit = je.load_fit(VERSION_1)
    assert list(fit.regions) == ["north", "south"]
    assert fit.origin == np.datetime64("2020-02-29")
    assert fit.converged.all()
    assert fit.loglik == pytest.approx([-130.2917, -138.5961], abs=1e-3)
    assert fit.params["beta"].values.shape == (2, 3)


def test_a_file_of_version_1_still_reads_its_scale_at_the_end_of_each_row():
    fit = je.load_fit(VERSION_1.with_name("weekly_scale_1.fit"))
    weeks = np.arange(7.0, 43, 7)
    np.testing.assert_allclose(fit.predict(), means(weeks, rho=0.2 + weeks / 105, beta=fit.params["beta"]), rtol=1e-6)


def test_functions_are_asked_for_and_checked(saved):
    with pytest.raises(ValueError, match=r"Give load_fit y0=\.\.\. again"):
        je.load_fit(saved)
    with pytest.raises(ValueError, match="not the one that was fitted"):
        je.load_fit(saved, y0=lambda p: {"S": p.N - p.I0, "I": 1.01 * p.I0})


def test_a_later_version_is_refused(saved):
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        je.load_fit(rewritten(saved, lambda document: document.update(version=3, arguments=None)), y0=start)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-200]),
        lambda path: path.write_bytes(path.read_bytes()[:300] + bytes(8) + path.read_bytes()[308:]),
        lambda path: path.write_bytes(pickle.dumps({"format": "jaxepi fit"})),
        lambda path: rewritten(path, lambda document: document.pop("optimum")),
        lambda path: rewritten(path, lambda document: document["optimum"].update(points=document["optimum"]["loglik"])),
        lambda path: rewritten(path, lambda document: document["arguments"].update(model={"type": "new kind"})),
        lambda path: rewritten(path, lambda document: document["arguments"].update(scales=None)),
        lambda path: rewritten(path, lambda document: document["arguments"].update(free=[], shared=None)),
        lambda path: rewritten(path, lambda document: document["arguments"].update(observed="cases")),
        lambda path: rewritten(path, lambda document: document["optimum"].update(starts=document["optimum"]["loglik"])),
    ],
)
def test_a_damaged_file_is_refused(saved, damage):
    damage(saved)
    with pytest.raises(ValueError, match="is damaged"):
        je.load_fit(saved, y0=start)


def test_a_failed_save_leaves_the_old_file(fit, saved, monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError("No space left")

    before = saved.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
def test_results_can_be_copied(copied):
    fit = je.fit(SIR, FIXED, lambda p: {"S": p.N - p.I0, "I": p.I0}, cases(counts()), FREE)
    assert copied(fit).profile("beta").interval == copied(fit.profile("beta")).interval
    prediction = fit.predict(draws=20)
    np.testing.assert_array_equal(prediction.observation_band, copied(prediction).observation_band)
    assert copied(fit.bootstrap(20)).interval("rho") == fit.bootstrap(20).interval("rho")


def test_a_fit_keeps_the_values_that_it_was_given(tmp_path):
    size, data = np.array(10_000.0), counts()
    fit = fitted((DAYS, data), FIXED | {"N": size})
    size *= 2
    data[:] = 0
    fit.save(tmp_path / "a.fit")
    assert je.load_fit(tmp_path / "a.fit", y0=start).params["N"] == fit.params["N"] == 10_000


@pytest.mark.slow
def test_a_solver_of_ones_own_and_the_program_serve_every_later_solve(tmp_path):
    class Hasty(diffrax.Heun):
        """Each step goes twice as far as it should."""

        def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
            return super().step(terms, t0, t0 + 2 * (t1 - t0), y0, args, solver_state, made_jump)

    decay = je.Model(lambda t, y, p: [-p.rate * y.X], ["X"], ["rate"])
    observed = je.Observed((DAYS[:8], 100 * np.exp(-0.2 * DAYS[:8])), "X", je.Normal(1))
    fit = je.fit(
        decay, {}, [100], observed, {"rate": (0.01, 1)}, solver=Hasty(), program="diffrax", rtol=1e-5, starts=2
    )
    assert fit.params["rate"] == pytest.approx(0.1, rel=1e-3)
    fit.save(tmp_path / "a.fit")
    with pytest.raises(ValueError, match=r"model=\.\.\., solver=\.\.\."):
        je.load_fit(tmp_path / "a.fit")
    loaded = je.load_fit(tmp_path / "a.fit", model=decay, solver=Hasty())
    assert loaded._estimate.objective.method.program == "diffrax"
    assert loaded.predict([10]).mean == pytest.approx(100 * np.exp(-2), rel=1e-3)
    # The curvature of a sum of squares, with the slope that the doubled steps give.
    slopes = 2 * DAYS[:8] * 100 * np.exp(-0.2 * DAYS[:8])
    assert loaded.stderr["rate"] == pytest.approx(1 / np.linalg.norm(slopes), rel=1e-2)
