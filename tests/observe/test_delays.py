import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxepi import loglik
from jaxepi.observe import Observations, Observed, Poisson
from tests.observe.outbreak import DAYS, PARAMS, SIR, Y0, infected, means, solved

QUANTILES = (np.arange(4000) + 0.5) / 4000


def delayed(distribution, starts, ends):
    """The mean over the delay's quantiles: no grid of days is involved."""
    delays = distribution.ppf(QUANTILES)[:, None]
    return infected(starts - delays, ends - delays).mean(0)


@pytest.mark.parametrize(
    "distribution",
    [stats.gamma(3, scale=2), stats.lognorm(0.5, scale=5), stats.expon(scale=3), stats.uniform(2, 1)],
    ids=lambda distribution: distribution.dist.name,
)
def test_a_continuous_delay_is_the_continuous_convolution(distribution):
    np.testing.assert_allclose(means(delay=distribution)[14:], delayed(distribution, DAYS - 1, DAYS)[14:], rtol=2e-3)


def test_probabilities_shift_whole_days_whatever_the_periods():
    ends = np.array([3.5, 7.25, 20, 21, 40.5])
    starts = np.r_[-0.25, ends[:-1]]
    exact = sum(p * infected(starts - lag, ends - lag) for lag, p in enumerate([0.2, 0, 0.5, 0.3]))
    found = means((ends, np.zeros(5)), delay=[0.2, 0, 0.5, 0.3], period="since_previous")
    np.testing.assert_allclose(found, exact, rtol=1e-7)


def test_events_before_the_first_row_are_reported_in_it_and_forecasts_go_on():
    poisson = stats.poisson(4)
    weeks = np.array([28.0, 35, 42])
    for at, ends in ((None, weeks), (weeks + 50, weeks + 50)):
        exact = sum(poisson.pmf(lag) * infected(ends - 7 - lag, ends - lag) for lag in range(40))
        np.testing.assert_allclose(means((weeks, np.zeros(3)), delay=poisson, at=at), exact, rtol=1e-7)


def test_a_level_can_be_delayed():
    exact = (solved(DAYS)[1] + solved(DAYS - 2)[1]) / 2
    np.testing.assert_allclose(means(of="I", delay=[0.5, 0, 0.5]), exact, rtol=1e-7)


@pytest.mark.parametrize("shape", [0.7, 3.0])
def test_a_distribution_of_the_parameters_equals_the_fixed_one(shape):
    found = means(params=PARAMS | {"k": shape}, delay=lambda p: stats.gamma(p.k, scale=6 / p.k))
    np.testing.assert_allclose(found[14:], delayed(stats.gamma(shape, scale=6 / shape), DAYS - 1, DAYS)[14:], rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "delay", [lambda p: stats.gamma(p.k, scale=2), lambda p: jax.scipy.stats.poisson.pmf(jnp.arange(30), p.k)]
)
def test_a_delay_is_differentiated(delay):
    cases = Observed((DAYS, means(delay=stats.gamma(3, scale=2)).round()), "infection", Poisson(), delay=delay)
    function = jax.jit(jax.value_and_grad(lambda k: loglik(SIR, PARAMS | {"k": k}, Y0, cases)))
    difference = float(function(3.5 + 1e-5)[0] - function(3.5 - 1e-5)[0])
    assert float(function(3.5)[1]) == pytest.approx(difference / 2e-5, rel=1e-6)


@pytest.mark.parametrize(
    ("delay", "error", "words"),
    [
        (3, ValueError, r"\[0, 0, 1\]"),
        ([0.2, 0.3], ValueError, "add up to 0.5"),
        ([1.2, -0.2], ValueError, "negative"),
        (stats.norm(1, 2), ValueError, "negative with probability"),
        (stats.gamma, TypeError, "its parameters"),
        ("long", TypeError, "SciPy distribution"),
        ([0, 0, 1], ValueError, "before anything can have been reported"),
        (lambda p: stats.gamma(3, p.beta), ValueError, "loc"),
        (lambda p: stats.gamma(p.beta).pdf(np.arange(9)), TypeError, "jax.numpy"),
    ],
)
def test_a_bad_delay_is_named(delay, error, words):
    with pytest.raises(error, match=words):
        means((DAYS, np.ones(70)), delay=delay)


@pytest.fixture
def dist():
    """NumPyro's distributions, which without validation do not look at their support."""
    numpyro = pytest.importorskip("numpyro")
    with numpyro.validation_enabled(False):
        yield numpyro.distributions


@pytest.mark.parametrize(
    ("numpyros", "scipys"),
    [
        (lambda d: d.Uniform(2, 6), stats.uniform(2, 4)),
        (lambda d: d.Uniform(1.5, 6.2), stats.uniform(1.5, 4.7)),
        (
            lambda d: d.TransformedDistribution(d.Beta(2, 2), d.transforms.AffineTransform(9, -8)),
            stats.beta(2, 2, 1, 8),
        ),
        (lambda d: d.TransformedDistribution(d.Gamma(2), d.transforms.AffineTransform(2, 2)), stats.gamma(2, 2, 2)),
        (lambda d: d.DiscreteUniform(2, 5), stats.randint(2, 6)),
    ],
)
def test_numpyros_delays_keep_to_their_support(dist, numpyros, scipys):
    np.testing.assert_allclose(means(delay=numpyros(dist))[14:], means(delay=scipys)[14:], rtol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("end", [6.0, 6.4])
def test_the_end_of_a_delays_support_is_differentiated(dist, end):
    observed = Observed((DAYS, np.zeros(70)), "infection", Poisson(), delay=lambda p: dist.Uniform(2, p.b))
    delay = Observations(SIR, observed, PARAMS | {"b": end}, Y0).model.series[0].reporting.delay
    mean, slope = jax.value_and_grad(lambda b: delay.weights({"b": b[None]})[0] @ np.arange(delay.lags))(jnp.array(end))
    assert (mean, slope) == pytest.approx((1 + end / 2, 0.5))


def test_numpyros_delays_that_cannot_be_followed_are_refused(dist):
    with pytest.raises(ValueError, match="negative with probability"):
        means(delay=dist.Normal(1, 2))
    halves = [dist.Uniform(1, 2), dist.Uniform(5, 6)]
    with pytest.raises(TypeError, match="same fixed support"):
        means(delay=dist.MixtureGeneral(dist.Categorical(jnp.ones(2) / 2), halves, support=dist.constraints.positive))
