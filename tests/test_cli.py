import io
import os
import re
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi._cli import main
from tests.shared import data_file


def run(folder, *arguments):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(folder / "cache")
    command = [sys.executable, "-m", "jaxepi", *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_demo_recovers_the_truth_and_reuses_its_compilations(tmp_path):
    text = run(tmp_path)
    assert "simulated" in text
    rows = {name: row for name, *row in map(str.split, text.split("truth")[1].splitlines()[1:6])}
    assert float(rows["p"][1]) == pytest.approx(float(rows["p"][0]), rel=0.15)
    assert float(rows["beta"][1]) == pytest.approx(float(rows["beta"][0]), rel=0.15)
    assert (tmp_path / "jaxepi-output" / "fit.png").read_bytes().startswith(b"\x89PNG")

    cached = set((tmp_path / "cache" / "jaxepi").glob("*-cache"))
    assert any("evaluate" in path.name for path in cached)
    assert run(tmp_path) == text
    assert set((tmp_path / "cache" / "jaxepi").glob("*-cache")) == cached


@pytest.mark.slow
def test_poland(tmp_path):
    file = data_file("covid_poland_2020.csv")
    text = run(tmp_path, file, "--time", "date", "--value", "cases", "--population", 37846605, "--out", "figures")
    assert re.search(r"\bp +1\.172\b", text)
    assert all(part in text for part in ("-644.797", "R0 = 6.433", "stable", "What drives"))
    assert len(list((tmp_path / "figures").glob("*.png"))) == 4


def counts(days, r0):
    """Reported onsets among a million people, with the command's assumed rates. `r0` may be a pair of lists."""
    rates = {"epsilon": 0.2, "k": 1 / 7, "gamma": 1 / 180, "d1": 0.001, "d": 1 / 29200, "b": 1e6 / 29200}
    per_r0 = 1 / float(je.r0(je.models.seirs_nonmonotone, rates | {"alpha": 0, "p": 1, "beta": 1}))
    beta = per_r0 * r0 if np.isscalar(r0) else je.piecewise(r0[0], per_r0 * np.array(r0[1]))
    params = rates | {"alpha": 0, "p": 1, "beta": beta}
    solution = je.simulate(je.models.seirs_nonmonotone, params, {"S": 1e6 - 20, "I": 20}, days, t0=0, save="onset")
    return np.random.default_rng(0).poisson(0.1 * np.asarray(solution["onset"]))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run on a table, and return the report and the warnings, each as one line."""
    monkeypatch.chdir(tmp_path)

    def save_and_run(columns, flags=""):
        pd.DataFrame(columns).to_csv("cases.csv", index=False)
        with warnings.catch_warnings():
            warnings.simplefilter("always", je.JaxepiWarning)
            main(f"cases.csv --population 1e6 --no-cache --starts 8 {flags}".split())
        return [" ".join(text.split()) for text in capsys.readouterr()]

    return save_and_run


WEEKS = np.arange(1, 31)
SUNDAYS = pd.date_range("2023-01-01", periods=30, freq="7D")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("times", "flags", "span"),
    [
        ({"week_start": SUNDAYS}, "", "2023-01-01 to 2023-07-29"),
        ({"week": WEEKS}, "", "day 0 to day 210"),
        ({"year": 2023, "week": WEEKS}, "--time year --time week --weeks mmwr", "2023-01-01 to 2023-07-29"),
    ],
)
def test_weeks_are_fitted_as_weeks(command, times, flags, span):
    text, said = command(times | {"cases": counts(7 * WEEKS, 2.1)}, f"--set alpha=0 --set p=1 {flags}")
    assert f"from {span}, and each covers 7 days" in text
    r0, low, high = map(float, re.search(r"R0 = (\S+) \(95% interval: (\S+) to ([\d.]+)", text).groups())
    assert low < r0 < high
    assert r0 == pytest.approx(2.1, abs=0.03)
    assert not said
    assert "misses the data:" not in text
    assert not re.search(r"-inf|\bin free\b", text)


@pytest.mark.slow
def test_two_waves_are_missed_until_beta_walks(command, tmp_path):
    table = {"week_start": SUNDAYS, "cases": counts(7 * WEEKS, ([56, 112, 168], [2.5, 0.6, 1.9, 0.7]))}
    text, _ = command(table, "--set alpha=0 --set p=1")
    assert text.startswith("The model misses the data")
    assert "--walk 14" in text
    assert "random_walk" not in text

    text, _ = command(table, "--walk 14")
    assert text.startswith("Fitting 30 counts")
    rt = {date: float(value) for date, value in re.findall(r"(2023-\S+) (\d\.\d\d) ", text)}
    assert rt["2023-03-19"] == pytest.approx(0.6, abs=0.15)
    assert rt["2023-05-07"] == pytest.approx(1.9, abs=0.25)
    assert (tmp_path / "jaxepi-output" / "rt.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("cases.csv", "needs --population"),
        ("--cumulative", "needs a FILE"),
        ("--set kappa=1", "no parameter 'kappa'"),
        ("--set k=fast", "not a number"),
        ("--walk 0", "positive number of days"),
        ("--walk 7 --set beta=1", "leave out --set beta"),
        ("cases.csv --population 1000 --where town=a --walk 0.5", "Lengthen"),
        ("cases.csv --population 1000 --where town=a --time-unit week --weekday", "--weekday is for daily data"),
        ("cases.csv --population 1000 --value town", "pass --missing a to"),
        ("cases.csv --population 1000", "with --where, or add them up with --combine sum. If each row is one case"),
        ("absent.csv --population 1000", "absent.csv"),
        ("cases.csv --population 1000 --time day --value case", "cases"),
        ("cases.csv --population 1000 --time day --value cases", "--combine"),
        ("cases.csv --population 20 --time day --value cases --where town=a", "--cumulative"),
        ("cases.csv --population 1000 --time day --value cases --where town=b", "too few"),
        ("cases.csv --population 1000 --time day --value cases --where town=a --set k=-1", "outside its bounds"),
    ],
)
def test_mistakes_get_a_message_and_no_traceback(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = [f"{day},a,{count}" for day, count in enumerate([3, 5, 4, 9, 12, 11, 20])]
    (tmp_path / "cases.csv").write_text("\n".join(["day,town,cases", *rows, "1,b,2"]))
    with pytest.raises(SystemExit) as stop:
        main([*arguments.split(), "--no-cache"])
    assert stop.value.code
    assert message in str(stop.value.code) + capsys.readouterr().err


def test_a_name_that_the_console_cannot_show_is_escaped(tmp_path, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr("jaxepi._cli._job.run", lambda options: print(options.file.name) or True)
    main([str(tmp_path / "łódź.csv"), "--population", "1e6", "--no-cache"])
    assert console.buffer.getvalue().decode("cp1252").strip() == r"\u0142ód\u017a.csv"
