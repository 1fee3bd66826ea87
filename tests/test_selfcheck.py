import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxepi import selfcheck
from jaxepi.runtime import platform_of


@pytest.mark.slow
def test_without_a_gpu_both_programs_run_on_the_cpu_and_agree(tmp_path):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(Path(__file__).parents[1])}
    command = [sys.executable, "-m", "jaxepi.selfcheck"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "no GPU" in done.stdout and "says nothing of a GPU's speed" in done.stdout
    assert done.stdout.count("  ok\n") == 3
    assert "plain Diffrax" in done.stdout


@pytest.mark.parametrize("fault", [1.001, np.nan])
def test_a_result_that_differs_or_fails_on_the_accelerator_gives_status_1(fault, monkeypatch, capsys):
    def faulty(beta):
        return np.append(beta, fault if platform_of() == "gpu" else 1)

    monkeypatch.setattr(selfcheck, "_CHECKS", {"faulty": faulty, "sound": np.sqrt})
    monkeypatch.setenv("JAXEPI_PROGRAM", "gpu")
    assert selfcheck.main([]) == 1
    printed = capsys.readouterr().out
    assert printed.count("DIFFERS") == printed.count("  ok\n") == 1
    assert os.environ["JAXEPI_PROGRAM"] == "gpu"


def test_float32_is_refused(capsys):
    with jax.enable_x64(False):
        assert selfcheck.main([]) == 2
    assert "JAX_ENABLE_X64" in capsys.readouterr().out
