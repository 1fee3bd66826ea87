"""The reference bifurcations, and diagrams that several tests share."""

import functools
import json
from pathlib import Path

import numpy as np

import jaxepi as je

RECORDS = json.loads((Path(__file__).parents[2] / "reference" / "models.json").read_text())["bifurcations"]
SUBCRITICAL = {"a": 31.0, "alpha": 0.2, "beta": 2.0}
SUPERCRITICAL = {"a": 220.0, "alpha": 0.05, "beta": 0.5}

_RANGES = {"seir_quadratic": (10, 400), "seir_power": (1, 50), "sirs_nonmonotone": (0, 2)}


def records(*types):
    return {record["id"]: record for record in RECORDS if record["type"] in types}


def complex_numbers(pairs):
    return np.array(pairs) @ [1, 1j]


def diagram_of(model, params, parameter):
    """The parameter's own value is withheld, since a record holds the answer there."""
    return _diagram(model, parameter, tuple(sorted((k, v) for k, v in params.items() if k != parameter)))


@functools.cache
def _diagram(model, parameter, others):
    return je.continuation(getattr(je.models, model), dict(others), parameter, _RANGES[model])


def kinds(diagram):
    return [point.kind for point in diagram.points]
