"""The file of a saved fit: a ZIP archive of one JSON document and NumPy arrays. docs/forecasting.md describes it."""

import dataclasses
import json
import os
import pathlib
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model import Model
from ..runtime import listed
from ._encoding import Decoder, Encoder
from .problem import VERSION, Arguments
from .search import Estimate, Optimum

FORMAT = "jaxepi fit"
_DOCUMENT = "fit.json"
# The file's names for the fields of `Optimum`.
_OPTIMUM_ENTRIES = (
    "points",
    "converged",
    "starts",
    "agreed",
    "history",
    "loglik",
    "precision",
    "tilt",
    "was_cut_short",
)
# What reading a file that is cut short, altered or of another kind can raise.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError, TypeError, AttributeError, RuntimeError)


def save(estimate: Estimate, path: str | os.PathLike[str]) -> None:
    """By way of a temporary file beside it, so that a crash leaves any old file whole."""
    estimation = estimate.estimation
    estimation.model("save")
    given = estimation.arguments
    # In the order of the regions, so that the file needs no labels to line them up.
    params = estimation.regions.aligned(given.params, "params")
    y0 = given.y0 if callable(given.y0) else estimation.observations.y0
    priors = estimation.objective.loss.posterior.priors
    shared = [given.shared] if isinstance(given.shared, str) else list(given.shared)
    arguments = dataclasses.replace(given, params=params, y0=y0, priors=priors, shared=shared)
    encoder = Encoder()
    document = {
        "format": FORMAT,
        "version": VERSION,
        "labels": estimate.box.labels,
        "estimates": encoder(estimate.values),
        "arguments": {name: encoder(value) for name, value in vars(arguments).items()},
        "optimum": {name: encoder(value) for name, value in zip(_OPTIMUM_ENTRIES, estimate.optimum, strict=True)},
    }

    path = pathlib.Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r} to save the fit in. Make it first.")
    temporary = path.with_name(f".{uuid.uuid4().hex}.fit")
    try:
        with temporary.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(_DOCUMENT, json.dumps(document, indent=1, allow_nan=False))
                for name, array in encoder.arrays.items():
                    with archive.open(name, "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], whole: Mapping[str, Any], entries: Mapping[str, Mapping[str, Any]]) -> Estimate:
    """With the arguments that are given again: `whole` ones, and `entries` of those that are mappings."""
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                document = json.loads(archive.read(_DOCUMENT))
                if document["format"] != FORMAT or type(document["version"]) is not int or document["version"] < 1:
                    raise ValueError("it is of another format")
                if document["version"] <= VERSION:
                    stored, optimum, needed = _contents(archive, document, whole, entries)
        except (*_DAMAGE, OSError, MemoryError) as error:
            raise ValueError(
                f"{name} is damaged, or is not a saved fit ({error}). Give a file that Fit.save wrote, or fit again."
            ) from error
    if document["version"] > VERSION:
        raise ValueError(
            f"{name} is a saved fit of version {document['version']}, and this jaxepi reads up to version {VERSION}. "
            "Upgrade jaxepi."
        )
    if needed:
        raise ValueError(f"{name} holds no code, so this fit needs more. Give load_fit {', '.join(needed)} again.")
    if not isinstance(stored.model, Model):
        raise TypeError(f"model must be a jaxepi.Model, not a {type(stored.model).__name__}.")
    try:
        estimate = Estimate.restored(stored, optimum)
    except _DAMAGE as error:
        other = ", or what was given again is not what was fitted" if whole or any(entries.values()) else ""
        raise ValueError(
            f"{name} is damaged{other} ({error}). Give a file that Fit.save wrote, or fit again."
        ) from error
    if list(estimate.box.labels) != document["labels"]:
        raise ValueError(
            f"{name} holds estimates of {listed(document['labels'])}. Give the arguments that were fitted."
        )
    estimate.verify()
    return estimate


def _contents(
    archive: zipfile.ZipFile, document: Any, whole: Mapping[str, Any], entries: Mapping[str, Mapping[str, Any]]
) -> tuple[Arguments, Optimum, list[str]]:
    """Also returns the arguments of `load_fit` that are still needed."""
    if damaged := archive.testzip():
        raise ValueError(f"{damaged} fails its checksum")

    def read_array(name: str) -> np.ndarray:
        with archive.open(name) as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    decoder = Decoder(read_array)
    needed = []

    def decoded(encoded: Any, request: str) -> Any:
        try:
            return decoder(encoded)
        except Decoder.NotStored:
            needed.append(request)
            return None

    arguments = {"version": 1, **whole}
    for name, encoded in document["arguments"].items():
        if name in entries:
            arguments[name] = {
                key: entries[name][key] if key in entries[name] else decoded(value, f"{name}={{{key!r}: ...}}")
                for key, value in encoded["items"]
            }
        elif name not in whole:
            arguments[name] = decoded(encoded, f"{name}=...")
    optimum = Optimum(*(decoder(document["optimum"][name]) for name in _OPTIMUM_ENTRIES))
    if not optimum.is_consistent() or len(document["labels"]) != optimum.linear_term.shape[1]:
        raise ValueError("the shapes of its arrays do not agree")
    return Arguments(**arguments), optimum, needed
