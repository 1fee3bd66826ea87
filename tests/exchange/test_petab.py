"""PEtab problems: our own against SciPy, and the benchmark collection's against its published values."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxepi as je
from experiments.exchange.petab_problems import BEST_LOGLIK, NOMINAL_LOGLIK, find_problems, simulation_error
from jaxepi.exchange._petab_tables import prior_of
from tests.exchange.writing import Sbml, decay, write_petab
from tests.shared import data_file

# petab calls pandas in ways that pandas is retiring.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:petab", "ignore::PendingDeprecationWarning:petab")
LN10 = np.log(10)


def parameter(name, nominal, estimate=1, **more):
    bounds = {"parameterScale": "log10", "lowerBound": 0.01, "upperBound": 100}
    return {"parameterId": name, "nominalValue": nominal, "estimate": estimate} | bounds | more


def row(observable, condition, time, value, **more):
    return {"observableId": observable, "simulationConditionId": condition, "time": time, "measurement": value} | more


def tables():
    """Two conditions of X' = -k X, with replicates, placeholders, and rows out of order."""
    return {
        "condition": [
            {"conditionId": "unused", "k": 9, "X": 9, "offset": 9},
            {"conditionId": "slow", "k": "lambda", "X": None, "offset": 1},
            {"conditionId": "fast", "k": 2, "X": "start", "offset": 0},
        ],
        "observable": [
            {
                "observableId": "level",
                "observableFormula": "observableParameter1_level * X + offset - time / 2^2",
                "noiseFormula": "noiseParameter1_level + 0.1 * abs(level)",
            },
            {
                "observableId": "titre",
                "observableFormula": "piecewise(X, time < 5, log(X, 2))",
                "noiseFormula": 0.2,
                "observableTransformation": "log10",
            },
            {
                "observableId": "robust",
                "observableFormula": "sqrt(X)",
                "noiseFormula": "sd",
                "observableTransformation": "log",
                "noiseDistribution": "laplace",
            },
        ],
        "measurement": [
            row("level", "fast", 1, 2.0, observableParameters="gain", noiseParameters=0.5),
            row("titre", "slow", 3, 2.5),
            row("level", "slow", 2, 5.0, observableParameters=1, noiseParameters="sd"),
            row("level", "slow", 2, 4.0, observableParameters=1, noiseParameters="sd"),
            row("titre", "slow", 0, 9.0),
            row("robust", "fast", 0.5, 1.5),
        ],
        "parameter": [
            parameter("lambda", 0.4, objectivePriorType="parameterScaleNormal", objectivePriorParameters="0;0.1"),
            parameter("start", 6.0),
            parameter("gain", 3.0, estimate=0),
            parameter("sd", 0.3, estimate=0),
        ],
    }


def by_hand(rate, start):
    slow = 10 * np.exp(-rate * np.array([3, 2, 2, 0]))
    fast = start * np.exp(-2 * np.array([1, 0.5]))
    means = np.array([3 * fast[0] - 0.25, slow[0], slow[1] + 0.5, slow[2] + 0.5, slow[3], fast[1] ** 0.5])
    level = means[[0, 2, 3]]
    loglik = stats.norm.logpdf([2, 5, 4], level, [0.5, 0.3, 0.3] + 0.1 * abs(level)).sum()
    titres = np.array([2.5, 9])
    loglik += (stats.norm.logpdf(np.log10(titres), np.log10(means[[1, 4]]), 0.2) - np.log(titres * LN10)).sum()
    return means, loglik + stats.laplace.logpdf(np.log(1.5), np.log(means[5]), 0.3) - np.log(1.5)


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    return je.read_petab(write_petab(tmp_path_factory.mktemp("petab"), decay(), **tables()))


def test_simulations_and_likelihood(problem):
    assert problem.nominal == {"lambda": 0.4, "start": 6.0}
    means, loglik = by_hand(0.4, 6.0)
    assert_allclose(problem.table(problem.nominal)["simulation"], means, rtol=1e-8)
    assert_allclose(problem.loglik(problem.nominal), loglik, rtol=1e-8)


@pytest.mark.slow
def test_preequilibration(tmp_path):
    """A and B turn into each other at the rates k1 and k2, so B tends to k1 / (k1 + k2) of their total."""
    document = Sbml()
    document.parameters(k1=1, k2=1)
    for name in "AB":
        document.species(name, amount=1)
    document.reaction("forth", {"A": 1}, {"B": 1}, "k1 * A")
    document.reaction("back", {"B": 1}, {"A": 1}, "k2 * B")
    runs = [("kept", "before"), ("reset", "before"), ("kept", None), ("kept", "slow")]
    problem = je.read_petab(
        write_petab(
            tmp_path,
            document,
            condition=[
                {"conditionId": name, "k1": k1, "B": start}
                for name, k1, start in (("before", 0.3, 0), ("slow", 1e-3, 4), ("kept", 0.8, None), ("reset", 0.8, 2))
            ],
            observable=[{"observableId": "b", "observableFormula": "B", "noiseFormula": 0.5}],
            measurement=[row("b", now, 1, 0.7, preequilibrationConditionId=before) for now, before in runs],
            parameter=[parameter("k2", 0.6)],
        )
    )

    def exact(k2):
        share = 0.3 / (0.3 + k2)
        starts, totals = np.array([[share, 2, 1, 5e-3 / (1e-3 + k2)], [1, 3 - share, 2, 5]])
        ends = totals * 0.8 / (0.8 + k2)
        return ends + (starts - ends) * np.exp(-0.8 - k2)

    assert_allclose(problem.table(problem.nominal)["simulation"], exact(0.6), rtol=1e-7)
    slope = np.diff([stats.norm.logpdf(0.7, exact(k2), 0.5).sum() for k2 in (0.6 - 1e-6, 0.6 + 1e-6)]) / 2e-6
    assert_allclose(jax.grad(problem.loglik)(problem.nominal)["k2"], slope[0], rtol=1e-5)
    with pytest.warns(je.JaxepiWarning, match="no steady state"):
        assert np.isnan(problem.loglik({"k2": -0.3}))


@pytest.mark.slow
def test_batches_and_gradients(problem):
    batch = problem.loglik({"lambda": [0.3, 0.5], "start": 6.0})
    assert_allclose(batch, [by_hand(0.3, 6.0)[1], by_hand(0.5, 6.0)[1]], rtol=1e-8)
    slope = (by_hand(0.4 + 1e-6, 6.0)[1] - by_hand(0.4 - 1e-6, 6.0)[1]) / 2e-6
    assert_allclose(jax.grad(problem.loglik)(problem.nominal)["lambda"], slope, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
def test_a_fit_finds_the_mode_of_petabs_objective(problem):
    def objective(logs):
        return -by_hand(*10**logs)[1] - stats.norm.logpdf(logs[0], 0, 0.1)

    best = optimize.minimize(objective, [-0.3, 0.8], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
    fit = problem.fit()
    assert_allclose([fit.params["lambda"], fit.params["start"]], 10**best.x, rtol=1e-3)


@pytest.mark.parametrize(
    ("kind", "scale", "log_density"),
    [
        ("uniform", "log10", lambda x: 0 * x),
        ("normal", "log10", stats.norm(0.2, 0.7).logpdf),
        ("laplace", "lin", stats.laplace(0.2, 0.7).logpdf),
        ("logNormal", "log10", lambda x: stats.norm(0.2, 0.7).logpdf(np.log(x)) - np.log(x)),
        ("logLaplace", "lin", lambda x: stats.laplace(0.2, 0.7).logpdf(np.log(x)) - np.log(x)),
        ("parameterScaleUniform", "log", lambda x: 0 * x),
        ("parameterScaleNormal", "lin", stats.norm(0.2, 0.7).logpdf),
        ("parameterScaleNormal", "log", lambda x: stats.norm(0.2, 0.7).logpdf(np.log(x))),
        ("parameterScaleLaplace", "log10", lambda x: stats.laplace(0.2, 0.7).logpdf(np.log10(x))),
    ],
)
def test_priors(kind, scale, log_density):
    prior = prior_of(kind, 0.2, 0.7, scale)
    xs = np.array([0.3, 1.3, 1.9])
    assert_allclose(np.diff([prior.log_density(x) for x in xs]), np.diff(log_density(xs)), atol=1e-12)


@pytest.mark.parametrize(
    ("table", "cells", "message"),
    [
        ("measurement", {"preequilibrationConditionId": "absent"}, "absent"),
        ("measurement", {"time": np.inf}, "steady state"),
        ("measurement", {"time": -1}, "negative"),
        ("measurement", {"simulationConditionId": "absent"}, "absent"),
        ("measurement", {"observableId": "absent"}, "absent"),
        ("measurement", {"observableParameters": "1;2"}, "measurement table"),
        ("observable", {"observableFormula": "print('x')"}, "not understood"),
        ("observable", {"observableFormula": "9^9^9^9^9"}, "not understood"),
        ("observable", {"observableFormula": "(" * 3000 + "X" + ")" * 3000}, "nested too deeply"),
        ("observable", {"noiseDistribution": "cauchy"}, "cauchy"),
        ("condition", {"absent": 1}, "absent"),
        ("parameter", {"lowerBound": 1000}, "parameter table"),
        ("parameter", {"objectivePriorParameters": "0;-1"}, "prior"),
    ],
)
def test_what_is_refused_is_named(table, cells, message, tmp_path):
    changed = tables()
    changed[table][0] |= cells
    with pytest.raises(ValueError, match=f"Cannot read .*{message}"):
        je.read_petab(write_petab(tmp_path, decay(), **changed))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version: 1", "format_version: 2.0.0", "version 2.0.0"),
        ("parameter.tsv", "absent.tsv", "no file"),
        ("[model.xml]", "[model.xml, model.xml]", "several models"),
        ("problems:", "problems: [", "not a YAML file"),
    ],
)
def test_a_bad_index_is_refused(old, new, message, tmp_path):
    path = write_petab(tmp_path, decay(), **tables())
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        je.read_petab(path)


@pytest.mark.parametrize(
    ("values", "message"),
    [({"lambda": 1}, "lacks 'start'"), ({"lambda": 1, "start": 1, "gain": 1}, "'gain', which is not estimated")],
)
def test_bad_values(problem, values, message):
    with pytest.raises(ValueError, match=message):
        problem.loglik(values)


@pytest.mark.slow
def test_the_benchmark_problems_load_and_match():
    paths = find_problems(data_file("petab"))
    problems = {name: je.read_petab(path) for name, path in paths.items()}
    assert len(problems) == 6
    for name in ("Rahman", "Okuonghae"):
        assert_allclose(problems[name].loglik(problems[name].nominal), NOMINAL_LOGLIK[name], rtol=1e-6)
    assert simulation_error(paths["Zhao"], problems["Zhao"].table(problems["Zhao"].nominal)) < 1e-5


@pytest.mark.slow
def test_a_benchmark_problem_is_fitted_from_its_bounds():
    fit = je.read_petab(find_problems(data_file("petab"))["Bertozzi"]).fit()
    assert fit.loglik == pytest.approx(BEST_LOGLIK["Bertozzi"], abs=0.01)
