import os
import re
import subprocess
import sys

import pytest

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


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("cases.csv", "needs --population"),
        ("--cumulative", "needs a FILE"),
        ("--set kappa=1", "no parameter 'kappa'"),
        ("--set k=fast", "not a number"),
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
