"""One object of every kind that a release could store, and what is read from it. All data are made up.

To add a release, copy this folder into a checkout of it, and run there:

    python -m tests.released.kinds tests/released/third
"""

import contextlib
import functools
import json
import numbers
import pickle
import sys
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxepi as je
from tests.released import models

HERE = Path(__file__).parent
SIR = {"beta": 0.5, "gamma": 0.2, "N": 10_000}
START = {"S": 9990, "I": 10}
DAYS = np.arange(1.0, 29)
DATES = pd.date_range("2024-01-01", periods=28)
COUNTS = np.array(
    [
        2,
        4,
        3,
        7,
        8,
        9,
        17,
        18,
        27,
        33,
        49,
        58,
        84,
        101,
        128,
        170,
        192,
        225,
        262,
        268,
        290,
        271,
        263,
        232,
        201,
        175,
        150,
        119,
    ]
)
FREE = {"beta": (0.01, 10), "I0": (0.1, 1000)}
QUADRATIC = {"a": 31, "alpha": 0.2, "beta": 2}
ENDEMIC = {"beta": 0.5, "gamma": 0.2, "omega": 0.01, "N": 1}
PLANE = {"S": (0, 1), "I": (0, 1), "R": lambda y, p: 1 - y.S - y.I}
RANGES = {"a": (0, 1), "b": (1, 2)}


# A lambda, which only cloudpickle can store.
walking_y0 = lambda p: {"S": p.N - p.I0, "I": p.I0}  # noqa: E731


def counted(data=(DAYS, COUNTS), **options):
    return je.Observed(data, "infection", options.pop("noise", je.Poisson()), **{"scale": 0.4} | options)


@functools.cache
def plain_fit():
    return je.fit(je.models.sir, SIR, models.y0, counted(), FREE, starts=4)


@functools.cache
def walking_fit():
    observed = counted(pd.Series(COUNTS, DATES, name="cases"), noise=je.NegBinomial(50), delay=[0.5, 0.5], weekday=True)
    params = SIR | {"beta": je.random_walk(every=7, step=0.1)}
    return je.fit(je.models.sir, params, walking_y0, observed, FREE, starts=4)


@functools.cache
def regional_fit():
    observed = counted(pd.DataFrame({"north": COUNTS, "south": COUNTS // 2}, DATES), scale="reported")
    free = {"beta": (0.01, 10), "reported": (0.01, 1)}
    priors = {"priors": {"reported": stats.beta(2, 3)}} if hasattr(je, "load_fit") else {}
    return je.fit(je.models.sir, SIR, START, observed, free, shared="beta", starts=4, **priors)


@functools.cache
def diagram():
    return je.continuation(je.models.seir_quadratic, QUADRATIC, "a", (10, 100))


@functools.cache
def petab_problem():
    from tests.exchange.writing import decay, write_petab

    rows = [{"observableId": "x", "simulationConditionId": "c", "time": t, "measurement": 9 / t} for t in (1, 2, 3)]
    bounds = {"parameterScale": "log10", "lowerBound": 0.01, "upperBound": 100}
    tables = {
        "condition": [{"conditionId": "c"}],
        "observable": [{"observableId": "x", "observableFormula": "X", "noiseFormula": 1.0}],
        "measurement": rows,
        "parameter": [{"parameterId": "k", "nominalValue": 0.4, "estimate": 1} | bounds],
    }
    with tempfile.TemporaryDirectory() as folder:
        return je.read_petab(write_petab(Path(folder), decay(), **tables))


def outbreak():
    return je.read_sbml(HERE / "second/outbreak.xml", infected=["E", "A", "I"])


def posterior():
    from numpyro import distributions

    priors = {"beta": distributions.LogNormal(-1, 1)}
    return je.fitting.sample_posterior(je.models.sir, SIR, START, counted(), priors, chains=1, draws=20, warmup=50)


def doubling():
    steady = {"beta1": 0, "beta2": 1250, "epsilon": 365 / 8, "r": 365 / 5, "mu": 1 / 50}
    start = je.endemic_equilibrium(je.models.seir_latent, steady).state

    def measles(amplitude):
        return steady | {"beta2": lambda t: 1250 * (1 + amplitude * jnp.cos(2 * jnp.pi * t))}

    return je.bifurcation.period_doubling(je.models.seir_latent, measles, "amplitude", (0, 0.2), start, period=1)


def product(p):
    return p["a"] * p["b"] ** 2


def with_events():
    events = {
        "campaign": je.Event(at=[5, "N"], do=models.halve),
        "alarm": je.Event(when=models.is_high, do=models.halve),
    }
    return je.Model(models.field, ["S", "I"], ["beta", "gamma"], events=events)


def of_model(model):
    """Its declarations, and its derivative at a state and parameters that suit any model."""
    params = dict(zip(model.params, np.linspace(0.2, 0.3, len(model.params)), strict=True))
    size = 4 if "W" in model.states else len(model.states)
    return [model.states, model.params, model.vector_field(0.0, np.linspace(0.1, 0.5, size), params)]


def of_schedule(beta):
    return je.simulate(je.models.sir, SIR | {"beta": beta}, START, DAYS, t0=0).ys[-1]


def of_observed(observed):
    return je.loglik(je.models.sir, SIR, START, observed)


def of_fit(fit):
    predicted = fit.predict(draws=20)
    first = predicted[0] if isinstance(predicted, list) else predicted
    return [first.mean, fit.wald(fit.labels[0]).estimate, bool(fit.summary())]


def of_sbml(sbml):
    flows = ["infection", "onset", "onset:E>A", "onset:E>I", "pairing", "pairing:A>V", "dclock/dt"]
    solution = je.simulate(sbml.model, sbml.params, sbml.y0, [0, 10, 20], save=flows, rtol=1e-8)
    return [solution.ys, sbml.table([0, 10, 20])]


# From a kind's name to how it is made, and to any use of it beyond reading its attributes.
KINDS = {
    "field": (
        lambda: je.Model(
            models.field,
            {"S": je.Var(doc="susceptible"), "I": je.Var(bounds=(0, 1))},
            ["beta", "gamma"],
            infected=["I"],
            new_infections=models.new_infections,
            constraints={"gamma < 10": models.is_slow},
        ),
        lambda model: [of_model(model), je.r0(model, {"beta": 0.5, "gamma": 0.2}, {"S": 1})],
    ),
    "flows": (
        lambda: je.Model.from_flows(
            models.staged, {"S": je.Var(), "I": je.Var(2), "W": je.Var()}, ["beta", "gamma"], infected=["I", "W"]
        ),
        of_model,
    ),
    "lambdas": (
        lambda: je.Model.from_flows(
            lambda t, y, p: {"loss": je.Flow("X", None, p.k * je.power(y.X, 1.5))}, ["X"], ["k"]
        ),
        of_model,
    ),
    "events": (
        with_events,
        lambda model: je.simulate(model, {"beta": 2.0, "gamma": 0.2, "N": 20}, [0.99, 0.01], [0, 10, 30]).ys,
    ),
    "contact": (lambda: je.models.sirs_immigration_with(models.contact, ["beta"]), of_model),
    **{
        name: (functools.partial(getattr, je.models, name), of_model)
        for name in je.models.__all__
        if isinstance(getattr(je.models, name), je.Model)
    },
    "sbml": (outbreak, of_sbml),
    "sbml_model": (lambda: outbreak().model, of_model),
    "petab": (petab_problem, lambda problem: problem.loglik(problem.nominal)),
    "petab_fit": (lambda: petab_problem().fit(starts=2), of_fit),
    "flow": (lambda: je.Flow("S", "I", 2.0), None),
    "piecewise": (lambda: je.piecewise([10], [0.5, 0.1]), of_schedule),
    "interpolated": (lambda: je.interpolated([10, 20], [0.5, 0.1]), of_schedule),
    "named_schedule": (lambda: je.interpolated([10, 20], [0.5, "gamma"]), of_schedule),
    "dated_schedule": (
        lambda: je.piecewise(["2024-01-10"], [0.5, 0.1]),
        lambda beta: je.loglik(je.models.sir, SIR | {"beta": beta}, START, counted(pd.Series(COUNTS, DATES))),
    ),
    "solution": (
        lambda: je.simulate(je.models.sir, SIR | {"beta": [0.3, 0.5]}, START, [0, 5, 10], save=["I", "infection"]),
        lambda solution: solution["infection"],
    ),
    "equilibria": (lambda: je.equilibria(je.models.sirs, ENDEMIC, {"S": 1}), lambda found: found[-1]["I"]),
    "equilibrium": (lambda: je.endemic_equilibrium(je.models.sirs, ENDEMIC, {"S": 1}), lambda found: found["I"]),
    "routh_hurwitz": (lambda: je.analysis.routh_hurwitz([1.0, 2.0, 3.0, 1.0]), None),
    "observed": (counted, of_observed),
    "observed_dates": (lambda: counted(pd.Series(COUNTS, DATES), noise=je.NegBinomial(20)), of_observed),
    "observed_regions": (lambda: counted(pd.DataFrame({"a": COUNTS, "b": COUNTS + 1}, DATES)), of_observed),
    "observed_weeks": (
        lambda: counted(pd.Series(COUNTS, DATES).resample("W").sum().to_period(), noise=je.Normal(30.0)),
        of_observed,
    ),
    "observed_reports": (
        lambda: counted(
            pd.Series(COUNTS, DATES), scale=models.rising, delay=stats.gamma(2), weekday=[1.2] * 5 + [0.5] * 2
        ),
        of_observed,
    ),
    "observed_function": (lambda: je.Observed((DAYS, COUNTS / 1e3), models.prevalence, je.LogNormal(0.5)), of_observed),
    "observed_noise": (lambda: counted(noise=je.Noise(models.poisson)), of_observed),
    "noises": (lambda: [je.Poisson(), je.NegBinomial("phi"), je.Normal()], None),
    "random_walk": (lambda: je.random_walk(every=7, step=0.1), None),
    "fit": (plain_fit, of_fit),
    "fit_walk": (walking_fit, lambda fit: [of_fit(fit), fit.predict(DATES[-3:] + pd.Timedelta(days=7)).ok]),
    "fit_regions": (regional_fit, of_fit),
    "profile": (lambda: plain_fit().profile("beta"), None),
    "wald": (lambda: plain_fit().wald("beta"), None),
    "bootstrap": (lambda: plain_fit().bootstrap(20), lambda draws: draws.interval("beta", 0.5)),
    "prediction": (lambda: plain_fit().predict(DAYS[-4:], draws=20), np.asarray),
    "prediction_dates": (lambda: regional_fit().predict(DATES[-4:], draws=20), np.asarray),
    "path": (lambda: walking_fit().path("beta", DATES[::7], draws=20), None),
    "posterior": (posterior, lambda data: data.posterior["beta"].values),
    "diagram": (diagram, lambda found: [found.points[-1]["I"], found.branches[-1]["I"]]),
    "cycle": (lambda: je.limit_cycle(je.models.seir_quadratic, QUADRATIC, diagram().points[-1]), lambda one: one["I"]),
    "curves": (
        lambda: je.bifurcation.curves(je.models.seir_quadratic, {"alpha": 0.1}, {"a": (20, 300), "beta": (0.1, 2)}),
        lambda found: found.curves[0]["I"],
    ),
    "basins": (
        lambda: je.bifurcation.basins(
            je.models.seir_quadratic, {"a": 120, "alpha": 0.1, "beta": 1}, {"S": [[0.2], [0.4]], "I": [0.001, 0.1]}
        ),
        None,
    ),
    "doubling": (doubling, None),
    "check": (lambda: je.check_lyapunov(je.models.sirs, ENDEMIC, lambda y, p: y.I, PLANE), lambda check: check["S"]),
    "volterra": (
        lambda: je.stability.volterra(je.models.sirs, je.endemic_equilibrium(je.models.sirs, ENDEMIC, {"S": 1})),
        lambda V: je.stability.lyapunov_rate(je.models.sirs, ENDEMIC, V, [0.5, 0.2, 0.3]),
    ),
    "linear_lyapunov": (
        lambda: je.stability.linear_lyapunov(je.models.sirs, ENDEMIC, {"S": 1}),
        lambda V: je.stability.lyapunov_rate(je.models.sirs, ENDEMIC, V, [0.5, 0.2, 0.3]),
    ),
    "li_muldowney": (lambda: je.stability.li_muldowney(je.models.sirs, ENDEMIC, [0.9, 0.1, 0], [5, 10], t0=0), None),
    "sign_stability": (lambda: je.stability.sign_stability([[-1, 1], [1, -5]]), None),
    "elasticities": (lambda: je.sensitivity.elasticities(product, {"a": 1.0, "b": 2.0}), lambda local: local["b"]),
    **{
        name: (lambda name=name: getattr(je.sensitivity, name)(product, RANGES, n=64), None)
        for name in ("sobol", "morris", "prcc", "dgsm")
    },
}


def attributes(result):
    """The public ones. A fit of a PEtab problem refuses some, since it has no single model."""
    for name in dir(result):
        with contextlib.suppress(ValueError):
            if not name.startswith("_") and not callable(entry := getattr(result, name)):
                yield name, entry


def plain(value):
    """As JSON, with a result's public attributes by name. A long array is thinned, to keep the record small."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, pd.DataFrame):
        return {str(name): plain(column.to_numpy()) for name, column in value.items()}
    if isinstance(value, Mapping):
        return {str(name): plain(entry) for name, entry in value.items()}
    if type(value).__module__.startswith("jaxepi"):
        table = {"to_dataframe()": plain(value.to_dataframe())} if hasattr(value, "to_dataframe") else {}
        return {name: plain(entry) for name, entry in attributes(value)} | table
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if not hasattr(value, "__array__"):
        return None
    flat = np.ravel(value)
    flat = flat[:: 1 + flat.size // 8]
    if flat.dtype.kind == "M":
        return [str(np.datetime64(entry, "s")) for entry in flat]
    return plain((abs(flat) if flat.dtype.kind == "c" else flat).tolist())


def store(folder, names):
    """Pickle each kind, with cloudpickle where nothing else will do, and record what it gave when loaded again."""
    (folder / "stored").mkdir(parents=True, exist_ok=True)
    record = folder / "values.json"
    values = json.loads(record.read_text()) if record.exists() else {}
    for name in names or KINDS:
        make, use = KINDS[name]
        try:
            made = make()
            try:
                suffix, data = "pickle", pickle.dumps(made)
            except (pickle.PicklingError, AttributeError, TypeError):
                suffix, data = "cloudpickle", cloudpickle.dumps(made)
            loaded = pickle.loads(data)
            is_ours = isinstance(loaded, list) or type(loaded).__module__.startswith("jaxepi")
            values[name] = {"read": plain(loaded) if is_ours else None, "used": use and plain(use(loaded))}
        except Exception as error:
            print(f"This release cannot store {name}: {error!r:.200}", flush=True)
            continue
        (folder / "stored" / f"{name}.{suffix}").write_bytes(data)
        if name.startswith("fit") and hasattr(made, "save"):
            made.save(folder / "stored" / f"{name}.fit")
        record.write_text("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in values.items()) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    store(Path(sys.argv[1]), sys.argv[2:])
