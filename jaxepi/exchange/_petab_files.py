"""Opening the files of a PEtab problem, and refusing a problem that is invalid or beyond what is supported."""

import contextlib
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jsonschema
import numpy as np
import pandas as pd
import petab.v1 as petab
import yaml
from petab.v1.models.sbml_model import SbmlModel

from ._document import MOST_BYTES, read_document

# The index file only lists other files.
_MOST_INDEX_BYTES = 100_000
_READERS: dict[str, Callable[[Any], pd.DataFrame]] = {
    "condition": petab.get_condition_df,
    "measurement": petab.get_measurement_df,
    "observable": petab.get_observable_df,
    "parameter": petab.get_parameter_df,
}


class Files(NamedTuple):
    """The SBML document with its path, and the four tables."""

    document: Any
    model_path: Path
    conditions: pd.DataFrame
    measurements: pd.DataFrame
    observables: pd.DataFrame
    parameters: pd.DataFrame


def read_files(path: Path) -> Files:
    """From the problem's YAML file. Visualisation tables change no value, and are not opened."""
    index = _read_index(path)
    (problem,) = index["problems"]
    names = {kind: problem.get(f"{kind}_files", []) for kind in _READERS} | {"parameter": index["parameter_file"]}
    tables = [_read_table(path.parent, kind, names[kind]) for kind in _READERS]
    model_path = _local_file(path.parent, problem["sbml_files"][0])
    with within(model_path.name):
        files = Files(read_document(model_path), model_path, *tables)
    _check_features(files.measurements)
    return files


def lint(files: Files) -> None:
    """Run petab's own checks of the tables."""
    model = SbmlModel(sbml_document=files.document)
    with within("the observable table"):
        petab.check_observable_df(files.observables)
    # petab would take an observable's id in a noise formula for a parameter that is missing.
    ids = rf"\b({'|'.join(files.observables.index)})\b"
    observables = files.observables.assign(
        noiseFormula=[re.sub(ids, "time", str(formula)) for formula in files.observables["noiseFormula"]]
    )
    with within("the condition table"):
        petab.check_condition_df(files.conditions, model, files.observables)
    with within("the measurement table"):
        petab.check_measurement_df(files.measurements, files.observables)
        petab.assert_measurement_conditions_present_in_condition_table(files.measurements, files.conditions)
    with within("the parameter table"):
        petab.check_parameter_df(files.parameters, model, observables, files.measurements, files.conditions)
        petab.assert_model_parameters_in_condition_or_parameter_table(model, files.conditions, files.parameters)


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Turn the many kinds of error by which petab rejects a table into one, which says where."""
    try:
        yield
    except (AssertionError, KeyError, TypeError, ValueError, NotImplementedError) as error:
        raise ValueError(f"in {place}, {error.args[0] if isinstance(error, KeyError) else error}") from None


def _read_index(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _MOST_INDEX_BYTES:
        raise ValueError(f"it is larger than the limit of {_MOST_INDEX_BYTES:,} bytes. Give the problem's YAML file")
    try:
        text = path.read_text("utf-8-sig")
        # Aliases of aliases can stand for more text than any memory holds.
        if any(isinstance(token, yaml.AliasToken) for token in yaml.scan(text)):
            raise ValueError("YAML aliases are not supported. Write them out")
        index = yaml.safe_load(text)
    except (yaml.YAMLError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"it is not a YAML file: {error}") from None
    if not isinstance(index, dict) or "format_version" not in index:
        raise ValueError("it has no format_version. Give the problem's YAML file")
    if str(index["format_version"]).partition(".")[0] != "1":
        raise ValueError(f"PEtab version {index['format_version']} is not supported, only version 1")
    if index.get("extensions"):
        raise ValueError(f"PEtab extensions are not supported, and it uses {index['extensions']!r:.80}")
    try:
        petab.yaml.validate_yaml_syntax(index)
    except jsonschema.ValidationError as error:
        raise ValueError(f"it does not follow PEtab's schema: {error.message}") from None
    if len(index["problems"]) != 1 or len(index["problems"][0]["sbml_files"]) != 1:
        raise ValueError("a problem with several models, or none, is not supported")
    if index["problems"][0].get("mapping_files"):
        raise ValueError("mapping tables are not supported")
    return index


def _local_file(folder: Path, name: object) -> Path:
    if "://" in str(name):
        raise ValueError(f"it names the URL {name!r}, and nothing is downloaded. Save that file beside it")
    path = folder / str(name)
    if not path.is_file():
        raise ValueError(f"it names {name!r}, but there is no file {path}")
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{name!r} is larger than the limit of {MOST_BYTES // 10**6} MB")
    return path


def _read_table(folder: Path, kind: str, names: str | list[str]) -> pd.DataFrame:
    parts = []
    for name in [names] if isinstance(names, str) else names:
        path = _local_file(folder, name)
        with within(path.name):
            parts.append(_READERS[kind](path))
    if not any(map(len, parts)):
        raise ValueError(f"its {kind} table is missing or empty")
    return pd.concat(parts, ignore_index=kind == "measurement")


def _check_features(measurements: pd.DataFrame) -> None:
    with within("the measurement table"):
        if "time" not in measurements:
            raise ValueError("the column time is missing")
        times = measurements["time"].to_numpy(float)
    if (times == np.inf).any():
        raise ValueError("measurements at steady state (time inf) are not supported")
    if not (times >= 0).all():
        raise ValueError("the time of a measurement is negative or missing, and every simulation starts at 0")
