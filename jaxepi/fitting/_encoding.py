"""The arguments of a fit as JSON and arrays, and back. Only the kinds named here are ever built from a file."""

import datetime
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ..model import Model, NamedSchedule, Schedule, interpolated, piecewise
from ..observe import Observed, describe, is_pandas, restore
from .problem import NumPyroPrior, RandomWalk, SciPyPrior, random_walk

_SCHEDULES = {"piecewise": piecewise, "interpolated": interpolated}
_NOT_STORED = {"type": "not stored"}


class Encoder:
    """Turns a value into JSON, and collects the `arrays` that the JSON names."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def __call__(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value)):
            return value
        if isinstance(value, np.bool_ | np.integer | np.str_) or (
            isinstance(value, np.floating) and np.isfinite(value)
        ):
            return value.item()
        if isinstance(value, datetime.datetime):
            value = value.replace(tzinfo=None)
        if isinstance(value, datetime.date | np.datetime64):
            return {"type": "date", "value": str(np.array(value, "datetime64[us]"))}
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return float(np.timedelta64(value) / np.timedelta64(1, "D"))
        if hasattr(value, "_asdict"):
            value = value._asdict()
        if isinstance(value, Mapping) or (is_pandas(value, "Series") and all(isinstance(k, str) for k in value.index)):
            return {"type": "mapping", "items": [[self(key), self(entry)] for key, entry in value.items()]}
        if isinstance(value, list | range):
            return [self(entry) for entry in value]
        if isinstance(value, tuple):
            return {"type": "tuple", "items": [self(entry) for entry in value]}
        if isinstance(value, float | np.ndarray | np.generic | jax.Array) or is_pandas(value, "Series", "DataFrame"):
            return self._array(np.asarray(value))
        return self._object(value)

    def _array(self, array: np.ndarray) -> Any:
        if array.dtype.kind == "O":
            return self(array.tolist())
        name = f"{len(self.arrays)}.npy"
        self.arrays[name] = array
        return {"type": "array", "file": name}

    def _object(self, value: Any) -> Any:
        if isinstance(value, Observed):
            return {"type": "observed", "parts": {name: self(part) for name, part in describe(value).items()}}
        if isinstance(value, RandomWalk):
            return {"type": "random_walk", "every": value.every, "step": value.step}
        if isinstance(value, Schedule):
            return {"type": "schedule", "kind": value.maker, "times": self(value.times), "values": self(value.values)}
        if isinstance(value, NamedSchedule):
            values = value.array if value.values is None else value.values
            return {"type": "schedule", "kind": value.kind.maker, "times": self(value.times), "values": self(values)}
        if type(value) is SciPyPrior:
            return {"type": "scipy", "family": value.family, "numbers": self(value.numbers)}
        if isinstance(value, NumPyroPrior):
            return self._numpyro(value.distribution)
        if isinstance(value, Model):
            names = [name for name, model in _catalogue().items() if _is_same(model, value)]
            return {"type": "catalogue model", "name": names[0]} if names else _NOT_STORED
        return _NOT_STORED

    def _numpyro(self, distribution: Any) -> Any:
        kind = type(distribution)
        names = [name for name in inspect.signature(kind.__init__).parameters if name not in ("self", "validate_args")]
        if _numpyro_family(kind.__name__) is not kind or not set(names) <= set(kind.arg_constraints):
            return _NOT_STORED
        parameters = {name: self(getattr(distribution, name)) for name in names}
        return {"type": "numpyro", "family": kind.__name__, "parameters": parameters}


class Decoder:
    """The inverse of `Encoder`, given a function that reads an array by its name."""

    class NotStored(Exception):
        """The value was code, or holds some."""

    def __init__(self, read_array: Callable[[str], np.ndarray]) -> None:
        self._read_array = read_array

    def __call__(self, encoded: Any) -> Any:
        if isinstance(encoded, list):
            return [self(entry) for entry in encoded]
        if not isinstance(encoded, dict):
            return encoded
        match encoded["type"]:
            case "not stored":
                raise Decoder.NotStored
            case "date":
                return np.datetime64(encoded["value"])
            case "mapping":
                return {self(key): self(entry) for key, entry in encoded["items"]}
            case "tuple":
                return tuple(self(encoded["items"]))
            case "array":
                return self._read_array(encoded["file"])
            case "observed":
                return restore({name: self(part) for name, part in encoded["parts"].items()})
            case "random_walk":
                return random_walk(encoded["every"], encoded["step"])
            case "schedule":
                return _SCHEDULES[encoded["kind"]](self(encoded["times"]), self(encoded["values"]))
            case "scipy":
                return SciPyPrior(encoded["family"], self(encoded["numbers"]))
            case "numpyro":
                parameters = {name: self(value) for name, value in encoded["parameters"].items()}
                return _numpyro_family(encoded["family"])(**parameters)
            case "catalogue model" if encoded["name"] in _catalogue():
                return _catalogue()[encoded["name"]]
        raise ValueError(f"it holds something unknown, {str(encoded)[:80]}")


def _catalogue() -> dict[str, Model]:
    from .. import models

    return {name: model for name in models.__all__ if isinstance(model := getattr(models, name), Model)}


def _is_same(first: Model, second: Model) -> bool:
    """True also of a copy."""
    return first._definition.function is second._definition.function and repr(first) == repr(second)


def _numpyro_family(name: str) -> Any:
    """None unless it is one of NumPyro's own distributions."""
    import numpyro.distributions

    family = getattr(numpyro.distributions, name, None)
    return family if isinstance(family, type) and issubclass(family, numpyro.distributions.Distribution) else None
