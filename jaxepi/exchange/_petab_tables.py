"""From the tables of a PEtab problem, version 1, to its predictor and its unknowns."""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import petab.v1 as petab
import scipy.stats
from jax import Array

from ..fitting.problem import SciPyPrior
from ..model import as_floats
from ..observe import Laplace, LogNormal, Noise, Normal, Observed
from ._formula_trees import FormulaTree, apply, number
from ._petab_files import Files, lint, within
from ._petab_math import parse
from ._petab_predictor import Entry, PetabPredictor, Preequilibration, Series, spread_of
from ._sbml import build_model, initial_state
from ._sbml_equations import SbmlEquations
from ._translation import given, is_given, translate

# The natural logarithm of each logarithmic scale's base.
LOG_BASES = {"log": 1.0, "log10": math.log(10)}


@dataclasses.dataclass
class PetabUnknowns:
    """The estimated parameters, all on the linear scale. `with_start_priors` have an initialisation prior."""

    nominal: dict[str, float] = dataclasses.field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    scales: dict[str, Any] = dataclasses.field(default_factory=dict)
    priors: dict[str, SciPyPrior] = dataclasses.field(default_factory=dict)
    with_start_priors: list[str] = dataclasses.field(default_factory=list)


def translate_problem(files: Files) -> tuple[PetabPredictor, PetabUnknowns]:
    # Our limits come before petab's checks, which have none.
    formulas = _formulas(files.observables)
    # A condition is simulated once for each steady state that it starts from.
    ids = files.measurements.reindex(columns=["simulationConditionId", "preequilibrationConditionId"])
    pairs = list(ids.astype(object).fillna("").itertuples(index=False, name=None))
    named = [first for first, _ in pairs] + [second for _, second in pairs if second]
    if unknown := [name for name in named if name not in files.conditions.index]:
        raise ValueError(f"the measurement table names the condition {unknown[0]!r}, which the condition table lacks")
    runs = sorted(set(pairs), key=lambda pair: (list(files.conditions.index).index(pair[0]), pair[1]))
    before = pd.Index([second for _, second in runs])
    settled = before[before != ""].unique()
    simulated = [first for first, _ in runs]
    conditions = files.conditions.loc[[*simulated, *settled]].drop(columns="conditionName", errors="ignore")
    conditions = conditions.dropna(axis=1, how="all")
    overridden = dict.fromkeys(files.parameters.index, True) | dict(conditions.notna().all())
    with within(files.model_path.name):
        equations = translate(files.document, overridden)
    lint(files)

    unknowns = _unknowns(files.parameters)
    fixed = {name: _cell(row, "nominalValue", math.nan) for name, row in files.parameters.iterrows()}
    entries = _Entries(equations.params | fixed | {name: name for name in unknowns.nominal})
    inputs = _inputs(equations, conditions, list(fixed), entries)
    preequilibration = None
    if len(settled) and equations.states:
        sources = settled.get_indexer(before)
        is_unset = conditions.iloc[: len(runs)].reindex(columns=list(equations.states)).isna()
        is_kept = {name: own.to_numpy() & (sources >= 0) for name, own in is_unset.items()}
        preequilibration = Preequilibration(
            _of_conditions(inputs, slice(len(runs), None)), len(settled), sources, is_kept
        )
    inputs = _of_conditions(inputs, slice(len(runs)))
    measurements = files.measurements.assign(
        condition=list(map(runs.index, pairs)), time=files.measurements["time"].astype(float)
    )
    ts = _output_times(measurements)
    series = [
        _series(files.observables.loc[name], rows.sort_values(["condition", "time"]), formulas, ts, entries)
        for name, rows in measurements.groupby("observableId", sort=False)
    ]
    for one in series:
        reads = set().union(*(formula.reads for formula in one.formulas.values()))
        with within(f"the observable {one.name!r}"):
            equations.check_defined(reads - {*one.formulas, *one.placeholders, *inputs})
    return PetabPredictor(
        equations, build_model(equations), initial_state(equations), inputs, ts, series, preequilibration
    ), unknowns


def _cell(row: pd.Series, column: str, default: Any) -> Any:
    return default if pd.isna(row.get(column)) or row[column] == "" else row[column]


def _formulas(observables: pd.DataFrame) -> dict[str, FormulaTree]:
    """Each observable's value, and its noise's parameter as jaxepi's noises take it."""
    formulas = {}
    for name, row in observables.iterrows():
        formulas[name] = parse(_cell(row, "observableFormula", ""), f"the observableFormula of {name!r}")
        spread = parse(_cell(row, "noiseFormula", ""), f"the noiseFormula of {name!r}")
        base = LOG_BASES.get(_cell(row, "observableTransformation", "lin"), 1.0)
        formulas[spread_of(name)] = spread if base == 1 else apply("multiply", number(base), spread)
    for name in observables.index:
        if others := formulas[name].reads.intersection(observables.index):
            raise ValueError(f"the observableFormula of {name!r} reads the observable {min(others)!r}. Write it out")
    return formulas


def _unknowns(parameters: pd.DataFrame) -> PetabUnknowns:
    unknowns = PetabUnknowns()
    for name, row in parameters.iterrows():
        if not int(row["estimate"]):
            continue
        scale = row["parameterScale"]
        unknowns.nominal[name] = float(_cell(row, "nominalValue", math.nan))
        unknowns.bounds[name] = (float(row["lowerBound"]), float(row["upperBound"]))
        unknowns.scales[name] = "log" if scale in LOG_BASES else "linear"
        kind = _cell(row, "objectivePriorType", "parameterScaleUniform")
        with within(f"the prior of {name!r}"):
            if numbers := _cell(row, "objectivePriorParameters", None):
                first, second = map(float, str(numbers).split(";"))
                unknowns.priors[name] = prior_of(kind, first, second, scale)
            elif kind not in ("uniform", "parameterScaleUniform"):
                raise ValueError("objectivePriorParameters is empty")
        is_even = _cell(row, "initializationPriorType", "parameterScaleUniform") == "parameterScaleUniform"
        if not is_even or _cell(row, "initializationPriorParameters", None):
            unknowns.with_start_priors.append(name)
    return unknowns


class _Entries:
    """Reads cells that hold a number or a parameter's id. A fixed parameter becomes its number."""

    def __init__(self, known: Mapping[str, Entry]) -> None:
        self._known = known

    def read(self, cell: Any) -> Entry:
        entry = self._known[cell] if cell in self._known else petab.to_float_if_float(cell)
        if isinstance(entry, str) and self._known.get(entry) == entry:
            return entry
        if isinstance(entry, str) or not math.isfinite(entry):
            raise ValueError(f"{cell!r} is neither a finite number nor a parameter with a plain value")
        return float(entry)


def _inputs(
    equations: SbmlEquations, conditions: pd.DataFrame, parameters: list[str], entries: _Entries
) -> dict[str, list[Entry]]:
    """What the tables give to the model's overrides, and to parameters that only observables read."""
    inputs = {}
    for name in parameters:
        inputs[given(name) if name in equations.titles else name] = [entries.read(name)]
    for name, column in conditions.items():
        is_set = column.notna()
        if not is_set.all() and is_given(name) not in equations.params:
            raise ValueError(f"the condition table leaves {name!r} empty in a row, and the model gives it no value")
        with within(f"the column {name!r} of the condition table"):
            own = [entries.read(cell) if is_full else 0.0 for cell, is_full in zip(column, is_set, strict=True)]
        inputs[given(name) if name in equations.titles else name] = own
        if not is_set.all():
            inputs[is_given(name)] = list(map(float, is_set))
    return inputs


def _of_conditions(inputs: Mapping[str, list[Entry]], which: slice) -> dict[str, list[Entry]]:
    return {name: entries if len(entries) == 1 else entries[which] for name, entries in inputs.items()}


def _output_times(measurements: pd.DataFrame) -> np.ndarray:
    """A row for each condition, which repeats its last time so that none is solved further than it is measured."""
    times = [np.unique(own) for _, own in measurements.groupby("condition")["time"]]
    most = max(map(len, times))
    return np.array([np.pad(own, (0, most - len(own)), mode="edge") for own in times])


def _series(
    observable: pd.Series, rows: pd.DataFrame, formulas: Mapping[str, FormulaTree], ts: np.ndarray, entries: _Entries
) -> Series:
    name = str(observable.name)
    needed = {name, spread_of(name)} | formulas[spread_of(name)].reads.intersection(formulas)
    own = {one: formulas[one] for one in needed}
    placeholders = {}
    for read in sorted(set().union(*(formula.reads for formula in own.values()))):
        if match := re.fullmatch(rf"(observable|noise)Parameter([1-9]\d*)_{name}", read):
            cells = map(petab.split_parameter_replacement_list, rows[f"{match[1]}Parameters"])
            with within(f"the {match[1]}Parameters of {name!r}"):
                placeholders[read] = [entries.read(cell[int(match[2]) - 1]) for cell in cells]
    conditions = rows["condition"].to_numpy()
    times = rows["time"].to_numpy()
    outputs = np.array([np.searchsorted(ts[condition], t) for condition, t in zip(conditions, times, strict=True)])
    # A series needs rising times, so one with replicates or several conditions is indexed by its rows.
    is_one_run = len(set(conditions)) == 1 and (np.diff(times) > 0).all()
    index = times if is_one_run else np.arange(len(rows))
    with within(f"the measurements of {name!r}"):
        values = as_floats(rows["measurement"].to_numpy(float), "measurement")
        observed = Observed((index, values), of=name, noise=_noise(observable))
    return Series(name, observed, own, placeholders, rows.index.to_numpy(), conditions, outputs)


def _noise(observable: pd.Series) -> Noise:
    spread = spread_of(str(observable.name))
    is_log = _cell(observable, "observableTransformation", "lin") in LOG_BASES
    distribution = _cell(observable, "noiseDistribution", "normal")
    if distribution == "laplace":
        return Laplace(spread, log=is_log)
    if distribution == "normal":
        return LogNormal(spread) if is_log else Normal(spread)
    raise ValueError(f"the noiseDistribution {distribution!r} is not supported")


class LogScalePrior(SciPyPrior):
    """A prior whose density is that of the parameter's logarithm, which is what PEtab's objective adds."""

    def log_density(self, x: Array) -> Array:
        return super().log_density(x) + jnp.log(x).sum()


def prior_of(kind: str, first: float, second: float, scale: str) -> SciPyPrior:
    """From the two numbers of `objectivePriorParameters`: the ends, or else the centre and the width."""
    family = kind.lower().removeprefix("parameterscale")
    if not (first < second if family == "uniform" else second > 0):
        raise ValueError(f"a {kind} prior cannot have the parameters {first:g};{second:g}")
    if kind.startswith("parameterScale") and scale in LOG_BASES:
        return LogScalePrior.of(_of_logarithm(family, first * LOG_BASES[scale], second * LOG_BASES[scale]))
    if family.startswith("log"):
        return SciPyPrior.of(_of_logarithm(family.removeprefix("log"), first, second))
    if family == "uniform":
        return SciPyPrior.of(scipy.stats.uniform(first, second - first))
    return SciPyPrior.of({"normal": scipy.stats.norm, "laplace": scipy.stats.laplace}[family](first, second))


def _of_logarithm(family: str, first: float, second: float) -> object:
    """The distribution of a number whose natural logarithm has this one."""
    if family == "uniform":
        return scipy.stats.loguniform(math.exp(first), math.exp(second))
    if family == "normal":
        return scipy.stats.lognorm(second, scale=math.exp(first))
    return {"laplace": scipy.stats.loglaplace}[family](1 / second, scale=math.exp(first))
