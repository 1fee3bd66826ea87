"""Seeded log-uniform parameters against the closed forms of the papers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je

COUNT = 2000


def draw(seed, **ranges):
    random = np.random.default_rng(seed)
    return {name: np.exp(random.uniform(*np.log(bounds), COUNT)) for name, bounds in ranges.items()}


def member(params, i):
    return {name: values[i] for name, values in params.items()}


def bisect(increasing, high):
    low, high = np.log(high) - 200, np.log(high)
    for _ in range(100):
        middle = (low + high) / 2
        above = increasing(np.exp(middle)) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return np.exp(low)


def check_endemic(model, params, exists, infectious, rtol=1e-7):
    with pytest.warns(je.JaxepiWarning, match=f"NaN for {np.sum(~exists)} of {COUNT} members. In {np.sum(~exists)} "):
        endemic = je.endemic_equilibrium(model, params)
    assert (endemic.ok == exists).all()
    assert_allclose(endemic["I"], np.where(exists, infectious, np.nan), rtol=rtol)
    return endemic


@pytest.mark.slow
def test_seirs_nonmonotone():
    rates = dict.fromkeys(["gamma", "epsilon", "k", "d1"], (1e-5, 1))
    params = draw(0, N=(1e-2, 1e9), R0=(0.1, 1e3), d=(1e-5, 1), p=(0.3, 8), onset=(1e-8, 10), **rates)
    N, R0, onset = (params.pop(name) for name in ("N", "R0", "onset"))
    d, p, gamma, epsilon, k, d1 = params.values()
    params |= {"b": N * d, "beta": R0 * (d + epsilon) * (d + k + d1) / (N * epsilon), "alpha": (onset * N) ** -p}
    C = 1 + (d + k + d1) / epsilon + k / (d + gamma) + d1 / d
    I = bisect(lambda I: N / R0 * (1 + params["alpha"] * I**p) + C * I - N, N / C)
    model = je.models.seirs_nonmonotone
    assert_allclose(je.r0(model, params), R0, rtol=1e-11)
    endemic = check_endemic(model, params, R0 > 1, I)
    assert (endemic.stable == (R0 > 1)).all()
    assert (je.analysis.routh_hurwitz(endemic).stable == (R0 > 1)).all()
    for i in range(25):
        found = [one["I"] for one in je.equilibria(model, member(params, i))]
        assert_allclose(found, [0, I[i]] if R0[i] > 1 else [0], rtol=1e-7)


@pytest.mark.slow
def test_seir_power_has_two_endemic_states_above_its_fold():
    rates = dict.fromkeys(["mu", "epsilon", "gamma"], (1e-5, 1))
    params = draw(1, N=(1e-2, 1e7), margin=(1e-6, 100), p=(1.2, 4), q=(0.5, 2), **rates)
    N, margin = params.pop("N"), params.pop("margin")
    p, q, mu, epsilon, gamma = params.values()
    exists = np.arange(COUNT) % 3 > 0
    sigma = (1 + margin) ** np.where(exists, 1, -1)
    H, fold = epsilon * mu / ((epsilon + mu) * (gamma + mu)), q * N / (p - 1 + q)

    def excess(S, I):
        return sigma * (I / (H * (N - fold))) ** (p - 1) * (S / fold) ** q - 1

    params |= {"b": mu * N, "beta": sigma * mu / (H * (H * (N - fold)) ** (p - 1) * fold**q)}
    upper = H * (N - bisect(lambda S: excess(S, H * (N - S)), fold))
    lower = bisect(lambda I: excess(N - I / H, I), H * (N - fold))
    check_endemic(je.models.seir_power, params, exists, upper)
    for i in range(30):
        found = je.equilibria(je.models.seir_power, member(params, i))
        assert_allclose([one["I"] for one in found], [0, lower[i], upper[i]] if exists[i] else [0], rtol=1e-7)
        assert found[0].stable
        assert not exists[i] or found[1].kind == "saddle"


@pytest.mark.slow
def test_seirs_latent():
    params = draw(2, **dict.fromkeys(["beta1", "beta2", "epsilon", "r", "delta", "mu"], (1e-5, 1)))
    beta1, beta2, epsilon, r, delta, mu = params.values()
    R0 = beta1 / (mu + epsilon) + beta2 * epsilon / ((mu + epsilon) * (r + mu))
    H = epsilon * (delta + mu) / (r * epsilon + (delta + mu) * (epsilon + r + mu))
    model = je.models.seirs_latent
    assert_allclose(je.r0(model, params), R0, rtol=1e-10)
    check_endemic(model, params, R0 > 1, H * (1 - 1 / R0))
    b, c = 2 * mu + epsilon + r - beta1, (mu + epsilon) * (r + mu) * (1 - R0)
    assert_allclose(je.analysis.growth_rate(model, params), (np.sqrt(b * b - 4 * c) - b) / 2, rtol=1e-9, atol=1e-14)


@pytest.mark.slow
def test_sirs_immigration():
    rates = dict.fromkeys(["d", "alpha", "gamma", "epsilon"], (1e-5, 1))
    params = draw(3, N=(1, 1e8), b=(1e-9, 0.4), c=(1e-3, 0.5), beta=(1e-3, 10), h=(1e-3, 100), **rates)
    N = params.pop("N")
    params |= {"b": params["b"] * (np.arange(COUNT) % 2), "beta": params["beta"] / N, "h": params["h"] / N}
    b, c, beta, h, d, alpha, gamma, epsilon = params.values()
    params["A"] = A = N * d
    K, S0 = d + gamma + alpha, N * (epsilon + (1 - c) * d) / (d + epsilon)
    R0, C = beta / (1 + h * N) * S0 / K, 1 + alpha / d + gamma / (d + epsilon)
    I = bisect(lambda I: K - beta / (1 + h * (N - alpha * I / d)) * (S0 - C * I) - b * A / I, S0 / C)
    with pytest.warns(je.JaxepiWarning, match=r"In 1000 \(first at \[1\]\), there is no disease-free state"):
        assert_allclose(je.r0(je.models.sirs_immigration, params), np.where(b > 0, np.nan, R0), rtol=1e-10)
    check_endemic(je.models.sirs_immigration, params, (b > 0) | (R0 > 1), I)


@pytest.mark.parametrize(("excess", "count"), [(1e-6, 2), (1e-9, 2), (0, 1), (-1e-9, 1)])
def test_beside_the_threshold_in_a_large_population(excess, count):
    N, d, mu = 1e7, 1e-5, 1.0
    params = {"b": N * d, "d": d, "beta": (1 + excess) * (d + mu) / N, "alpha": 0, "gamma": 1e-3, "mu": mu, "p": 2}
    found = je.equilibria(je.models.sirs_nonmonotone, params)
    assert len(found) == count
    assert (found[0].kind == "non-hyperbolic") == (excess == 0)
    assert found[-1].stable == (excess != 0)
    if count == 2:
        expected = N * excess / (1 + excess) / (1 + mu / (d + 1e-3))
        assert_allclose(found[1]["I"], expected, rtol=1e-15 / excess)
        assert_allclose(je.endemic_equilibrium(je.models.sirs_nonmonotone, params)["I"], expected, rtol=1e-15 / excess)
    else:
        with pytest.warns(je.JaxepiWarning, match="endemic state"):
            assert not je.endemic_equilibrium(je.models.sirs_nonmonotone, params).ok
