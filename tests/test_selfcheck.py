import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxepi import selfcheck


@pytest.mark.slow
def test_without_a_gpu_both_programs_run_on_the_cpu_and_agree(tmp_path):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(Path(__file__).parents[1])}
    command = [sys.executable, "-m", "jaxepi.selfcheck"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "no GPU" in done.stdout and "says nothing of a GPU's speed" in done.stdout
    assert done.stdout.count("  ok\n") == 3
    assert "plain Diffrax" in done.stdout


def roots(beta, program):
    return np.sqrt(beta)


@pytest.mark.parametrize("fault", [1.001, np.nan])
@pytest.mark.parametrize("at_fault", ["cpu", "gpu", "diffrax"])
def test_a_result_that_differs_or_fails_in_any_program_gives_status_1(at_fault, fault, monkeypatch, capsys):
    def faulty(beta, program):
        return beta * (fault if program == at_fault else 1)

    monkeypatch.setattr(selfcheck, "_CHECKS", {"faulty": faulty, "sound": roots})
    assert selfcheck.main([]) == 1
    printed = capsys.readouterr().out
    assert printed.count("DIFFERS") == printed.count("  ok\n") == 1


@pytest.mark.internals
def test_a_call_that_compiles_each_time_gives_status_1(monkeypatch, capsys):
    def forgetful(beta, program):
        return jax.jit(lambda x: 2 * x)(beta)

    monkeypatch.setattr(selfcheck, "_CHECKS", {"forgetful": forgetful, "sound": roots})
    assert selfcheck.main([]) == 1
    printed = capsys.readouterr().out
    assert printed.count("COMPILES AGAIN") == printed.count("  ok\n") == 1 and "DIFFER" not in printed


def test_float32_is_refused(capsys):
    with jax.enable_x64(False):
        assert selfcheck.main([]) == 2
    assert "JAX_ENABLE_X64" in capsys.readouterr().out
