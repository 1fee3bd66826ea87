"""What was written or stored with a release still works. What is in a release's folder is never brought up to date."""

import importlib
import inspect
import json
import pickle
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxepi as je
from jaxepi import _old_paths
from tests.released import models
from tests.released.kinds import KINDS, plain, walking_y0
from tests.test_interface import PAGES, interface

HERE = Path(__file__).parent
PARAMS = {"beta": 0.5, "gamma": 0.2}
RELEASES = ["first", "second"]
PICKLES = sorted(HERE.glob("*/stored/*pickle"))
# Using these compiles a fit or a solver of their own.
COSTLY = {"fit_regions", "fit_walk", "petab", "petab_fit", "sbml", "events"}
LIBRARIES = {"sbml": "libsbml", "petab": "petab", "posterior": "arviz", "observed_noise": "numpyro"}
# These libraries read their own pickles only in the same or a later version.
MADE_WITH = {"pandas": "3", "scipy": "1.17", "xarray": "2026.9"}


def label(path):
    return f"{path.relative_to(HERE).parts[0]}-{path.stem}"


def recorded(path):
    return json.loads((path.parents[1] / "values.json").read_text())[path.stem]


def unpickled(path):
    data = path.read_bytes()
    if b"_make_function" in data and sys.version_info[:2] != (3, 11):
        pytest.skip("it holds a function's bytecode, which only Python 3.11 can run")
    if library := LIBRARIES.get(path.stem.removesuffix("_fit")):
        pytest.importorskip(library)
    for library, version in MADE_WITH.items():
        if library.encode() in data:
            pytest.importorskip(library, minversion=version)
    if b"arviz" in data and not pytest.importorskip("arviz").__version__.startswith("0."):
        pytest.skip("ArviZ 1 no longer has the class that it holds")
    return pickle.loads(data)


def assert_same(found, expected, rtol, where=""):
    """A result may have gained attributes and columns since."""
    if isinstance(expected, dict):
        for name, entry in expected.items():
            assert name in found, f"{where}.{name}"
            assert_same(found[name], entry, rtol, f"{where}.{name}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for index, entry in enumerate(expected):
            assert_same(found[index], entry, rtol, f"{where}[{index}]")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=rtol, abs=rtol, nan_ok=True), where
    elif expected is not None:
        assert found == expected, where


def marked(path):
    is_costly = path.stem in COSTLY or path.stem.startswith("observed_")
    return pytest.param(path, id=label(path), marks=[pytest.mark.slow] if is_costly else [])


@pytest.mark.parametrize("path", PICKLES, ids=label)
def test_a_pickle_holds_what_it_held(path):
    loaded = unpickled(path)
    assert repr(loaded)
    if path.stem not in COSTLY and recorded(path)["read"]:
        assert_same(plain(loaded), recorded(path)["read"], 1e-5)


@pytest.mark.parametrize("path", [marked(path) for path in PICKLES if KINDS[path.stem][1]])
def test_a_pickle_gives_what_it_gave(path):
    loaded = unpickled(path)
    expected = recorded(path)
    assert_same(plain(KINDS[path.stem][1](loaded)), expected["used"], 1e-4)
    assert_same(plain(loaded), expected["read"], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("path", [path for path in PICKLES if path.stem not in je.models.__all__[1:]], ids=label)
def test_a_pickle_shows_itself(path):
    loaded = unpickled(path)
    if hasattr(loaded, "_repr_html_"):
        assert loaded._repr_html_()
    if hasattr(loaded, "plot") and getattr(loaded, "flows", True):
        assert loaded.plot() is not None


@pytest.mark.parametrize("path", list(map(marked, sorted(HERE.glob("*/stored/*.fit")))))
def test_a_saved_fit(path):
    needs = {
        "fit": {"y0": models.y0},
        "fit_walk": {"y0": walking_y0},
        "fit_regions": {},
    }
    fit = je.load_fit(path, **needs[path.stem])
    assert_same(plain(fit), recorded(path)["read"], 1e-4)
    assert_same(plain(KINDS[path.stem][1](fit)), recorded(path)["used"], 1e-4)


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((HERE / "first/objects.pickle").read_bytes())


def test_a_pickled_solution(stored):
    solution = stored["solution"]
    params = {"beta": [0.3, 0.5], "gamma": 0.2, "N": 1}
    again = je.simulate(stored["catalogue"], params, [0.99, 0.01, 0], solution.ts, save=solution.names)
    np.testing.assert_allclose(solution["infection"], again["infection"], rtol=1e-5)
    assert solution.ok.all()
    assert list(solution.to_dataframe()) == ["I", "infection"]
    assert stored["status"] is je.Status.MAX_STEPS


@pytest.mark.parametrize(("name", "r0"), [("field", 2.5), ("flows", 5)])
def test_a_pickled_model(stored, name, r0):
    model = stored[name]
    assert je.r0(model, PARAMS, {"S": 1}) == pytest.approx(r0)
    assert model.events == ()
    assert model.name in repr(model)


def test_pickled_schedules(stored):
    def final(params):
        return je.simulate(stored["catalogue"], params | {"gamma": 0.2, "N": 1}, [0.99, 0.01, 0], [0, 100]).ys

    expected = final({"beta": je.piecewise([10], [0.5, 0.1])})
    np.testing.assert_array_equal(final({"beta": stored["schedule"]}), expected)
    np.testing.assert_array_equal(final({"beta": stored["named"], "T": 10}), expected)


def by_name(lines):
    return {re.match(r"[\w.]+( is [\w.]+| = .*)?", line)[0]: line for line in lines}


def arguments(line):
    """The names of those that can be given by position, in order, and of all."""
    inside = re.sub(r"=(\([^()]*\)|[^,)]*)", "", line.partition("(")[2].removesuffix(")"))
    return re.findall(r"\w+", re.split(r"\*(?=,)", inside)[0]), set(re.findall(r"\w+", inside))


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_and_argument_is_still_there(release):
    now = by_name(interface())
    for name, line in by_name((HERE / release / "interface.txt").read_text().splitlines()).items():
        assert name in now
        positional, every = arguments(line)
        still_positional, still_there = arguments(now[name])
        assert still_positional[: len(positional)] == positional, line
        assert every <= still_there, line


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(HERE.glob("first/manual/*.txt")), ids=lambda page: page.stem)
def test_the_examples_of_the_first_manual_run_unchanged(page, tmp_path, monkeypatch):
    """They make their own assertions."""
    monkeypatch.chdir(tmp_path)
    exec(compile(page.read_text("utf-8"), page.name, "exec"), {"__name__": "__main__"})


def is_in_todays_manual(page):
    """Whether today's page of that name has every one of its blocks, in order."""
    today = "".join(one.read_text("utf-8") for one in PAGES if one.stem == page.stem)
    blocks = iter(re.findall(r"^```python\n(.*?)^```\n", today, re.M | re.S))
    return all(block in blocks for block in page.read_text("utf-8").split("# %%\n")[1:])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
@pytest.mark.parametrize("page", sorted(HERE.glob("second/manual/*.txt")), ids=lambda page: page.stem)
def test_the_examples_of_the_second_manual_run_unchanged(page, tmp_path, monkeypatch):
    """What its prose said of their results is in claims.txt."""
    if is_in_todays_manual(page):
        pytest.skip("today's manual has the same examples, and runs them")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    exec(compile(page.read_text("utf-8"), page.name, "exec"), names)
    if claims := runpy.run_path(str(HERE / "second/claims.txt")).get(page.stem):
        claims(*(names[name] for name in inspect.signature(claims).parameters))


def test_every_old_path_leads_somewhere():
    pytest.importorskip("petab")
    for home in _old_paths._MOVED.values():
        assert importlib.import_module(f"jaxepi.{home}")
    for path in [*_old_paths._RENAMED, *_old_paths._UPGRADES]:
        module, _, name = path.rpartition(".")
        assert getattr(importlib.import_module(f"jaxepi.{module}"), name)
