import json
from pathlib import Path

import numpy as np
import pytest

import jaxepi as je

pytestmark = pytest.mark.accelerator(devices=1)

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "models.json").read_text())


@pytest.mark.filterwarnings("ignore:The state 'S' went negative")
@pytest.mark.parametrize("name", REFERENCE["models"])
@pytest.mark.parametrize(("options", "tolerance"), [({}, 1e-3), ({"rtol": 1e-10}, 1e-6)], ids=["default", "tight"])
def test_trajectories_match_componentwise(name, options, tolerance):
    model = getattr(je.models, name)
    assert list(model.states) == REFERENCE["models"][name]["states"]
    assert list(model.params) == REFERENCE["models"][name]["params"]
    cases = [case for case in REFERENCE["cases"] if case["model"] == name and "trajectory" in case]
    assert cases
    # Repeating the last time gives every case one shape, and so one compilation.
    longest = max(len(case["ts"]) for case in cases)
    for case in cases:
        ts = np.pad(case["ts"], (0, longest - len(case["ts"])), mode="edge")
        ys = je.simulate(model, case["params"], case["y0"], ts, **options).ys[: len(case["ts"])]
        np.testing.assert_allclose(ys, case["trajectory"], rtol=tolerance, atol=1e-100 * tolerance, err_msg=case["id"])
