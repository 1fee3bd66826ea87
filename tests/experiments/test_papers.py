import ast
from pathlib import Path

import numpy as np
import pytest

import jaxepi as je
from experiments.papers import _run
from experiments.papers._claims import CORRECTED, FALSE, HOLDS, OPEN, PAGE, documented
from experiments.papers._convergence import converge
from experiments.papers._tools import Table, agree, endemic


def test_every_documented_claim_has_a_check_and_every_check_a_row():
    checked = {name for key in _run.PAPERS for name in _run.load(key).checks}
    assert set(documented()) == checked
    assert set(documented().values()) == {HOLDS, CORRECTED, FALSE, OPEN}


def test_the_scripts_use_only_the_public_interface():
    for path in Path(_run.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and not node.level and node.module.startswith("jaxepi"):
                assert node.module == "jaxepi"
                assert {alias.name for alias in node.names} <= set(je.__all__)
            if isinstance(node, ast.Attribute):
                assert not node.attr.startswith("_") or node.attr == "_asdict", f"{path.name} reads {node.attr}"


def test_a_comparison_with_nan_is_no_verdict():
    with pytest.raises(ArithmeticError):
        agree([1.0, np.nan], 1.0)


def test_an_unknown_name_is_refused(capsys):
    with pytest.raises(SystemExit):
        _run.main(["LL-V9"])
    assert "'LL-V9' is not one of" in capsys.readouterr().err


@pytest.mark.slow
def test_the_tools_find_the_counterexamples(capsys):
    assert _run.main(["YHM-3L", "LL-V1", "LL-V3", "WZ-M", "--jobs", "1"]) == 0
    assert capsys.readouterr().out.count("refuted in 8 of 8 members") == 3


@pytest.mark.slow
def test_a_wrong_or_unchecked_row_fails_the_run(tmp_path, capsys):
    page = tmp_path / "papers.md"
    text = PAGE.read_text(encoding="utf-8").replace("sigma_bar < 1 | false |", "sigma_bar < 1 | holds |")
    page.write_text(text + "| LL-T9 | A claim without a check | holds | None. |\n", encoding="utf-8")
    assert _run.main(["LL-V3", "LL-T9", "--page", str(page)]) == 1
    report = capsys.readouterr().out
    assert "LL-V3: computed 'false', documented 'holds'" in report
    assert "LL-T9: computed 'unchecked'" in report


@pytest.mark.slow
def test_convergence_is_not_claimed_for_an_unstable_state_or_another_basin():
    model = je.models.seir_quadratic
    p = Table(a=np.array([220.0, 400, 400])).but(alpha=0.05, beta=0.5)
    star = endemic(model, p)
    start = Table({name: value * 1.05 for name, value in star.items()})
    start = start.but(E=start.E * [1, 1, 1e-3], I=start.I * [1, 1, 1e-3])
    assert converge(model, p, start, star).arrived.tolist() == [False, True, False]
