"""The choice of the disease-free state, and the assumptions of the next-generation method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je
from jaxepi import Flow
from tests.analysis import threshold_models as hard


def is_refused(match, verb, *arguments, **options):
    with pytest.warns(je.JaxepiWarning, match=match):
        result = verb(*arguments, **options)
    return not np.any(result.ok) if isinstance(result, je.Equilibrium) else np.isnan(result).all()


@pytest.mark.slow
def test_larvae_without_y0_on_a_thousand_parameter_sets():
    random = np.random.default_rng(0)
    params = {name: value * 10 ** random.uniform(-1, 1, 1000) for name, value in hard.LARVAE.items()}
    params["loss"] += 0.08
    for name, value in hard.LARVAE.items():
        params[name][0] = value
    expected = hard.larvae_r0(**params)
    assert 100 < np.count_nonzero(expected) < 950
    assert_allclose(expected[0], 2.18390, rtol=1e-5)
    assert_allclose(je.r0(hard.larvae, params), expected, rtol=1e-9)


@pytest.mark.slow
def test_larvae_with_any_y0_and_their_endemic_state():
    y0 = {"Sh": 1e4, "Sv": np.array([0, 1e-3, 100, 1e9]), "Ih": 1}
    assert_allclose(je.r0(hard.larvae, hard.LARVAE, y0), 2.18390, rtol=1e-5)
    for start in (None, y0):
        assert_allclose(je.endemic_equilibrium(hard.larvae, hard.LARVAE, start)["Ih"], 0.83256, rtol=1e-5)
    found = je.equilibria(hard.larvae, hard.LARVAE | {"eggs": 6, "loss": 0.33})
    assert [(bool(one["A"]), one.disease_free) for one in found] == [(False, True), (True, True), (True, False)]


@pytest.mark.slow
def test_y0_chooses_between_stable_states_and_without_it_the_ambiguity_is_reported():
    params = {"beta": 0.002, "least": 200, "K": 1000}
    y0 = {"S": np.array([0, 50, 199.9, 200.1, 700, 1e6])}
    assert_allclose(je.r0(hard.allee, params, y0), [0, 0, 0, 2 / 1.7, 2 / 1.7, 2 / 1.7], rtol=1e-12)
    assert is_refused("several stable disease-free states.*give y0", je.r0, hard.allee, params)


@pytest.mark.slow
def test_every_verb_reports_the_ambiguity():
    params = {"beta": 0.002, "least": 200, "K": 1000}
    for verb in (je.analysis.growth_rate, je.endemic_equilibrium):
        assert is_refused("several stable disease-free states", verb, hard.allee, params)


@pytest.mark.parametrize("order", ["VSIR", pytest.param("SVIR", marks=pytest.mark.slow)])
def test_the_order_of_the_states_does_not_matter(order):
    model = hard.svirs(order)
    params = {"beta": 0.5, "leak": 0.1, "N": 1}
    y0 = {"S": [0.5, 0.2, 0.49], "V": 0.5, "R": [0, 0.3, 0], "I": [0, 0, 0.01]}
    assert_allclose(je.r0(model, params, y0), 2.75, rtol=1e-12)
    with pytest.warns(je.JaxepiWarning, match="ambiguous.*give y0"):
        assert_allclose(je.r0(model, params), 5)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["SIR", "RIS"])
def test_the_partly_immune_are_made_susceptible_again(order):
    def flows(t, y, p):
        return {
            "infection": Flow("S", "I", p.first * y.S * y.I / p.N),
            "reinfection": Flow("R", "I", p.again * y.R * y.I / p.N),
            "recovery": Flow("I", "R", 0.1 * y.I),
        }

    model = je.Model.from_flows(flows, list(order), ["first", "again", "N"], infected=["I"])
    for y0 in (None, {"S": 5, "I": 1, "R": 4}):
        assert_allclose(je.r0(model, {"first": 0.5, "again": 0.2, "N": 10}, y0), 5)


@pytest.mark.slow
def test_a_state_that_transmits_but_is_not_listed_is_refused_by_every_verb():
    model = hard.isolation(["I"])
    params = {"leak": 0.4, "spill": 0}
    y0 = {"S": 0.99, "I": 0.01}
    path = hard.Path([0], S=[0.98], I=[0.01], J=[0.01])
    for verb, last in [(je.r0, y0), (je.analysis.growth_rate, y0), (je.endemic_equilibrium, y0), (je.rt, path)]:
        assert is_refused("not listed in `infected`.*'J'", verb, model, params, last)
    assert is_refused("not listed in `infected`", je.rt, model, params | {"spill": 1e-4}, path)
    # Spillover is no reason to refuse, and nor is a state that does not transmit.
    assert_allclose(je.rt(model, {"leak": 0, "spill": 1e-4}, path), 0.98 * 0.4 / 0.6)
    assert_allclose(je.r0(hard.isolation(["I", "J"]), params, y0), 2)


@pytest.mark.slow
def test_a_latent_state_that_is_not_listed_is_refused_by_rt():
    model = je.Model.from_flows(
        je.models.seir._definition.function, list("SEIR"), je.models.seir.params, infected=["I"]
    )
    params = {"beta": 0.5, "sigma": 0.3, "gamma": 0.2, "N": 1}
    assert is_refused("'E'", je.rt, model, params, hard.Path([0], S=[0.8], E=[0.1], I=[0.1], R=[0]))


@pytest.mark.slow
def test_travel_is_not_infection():
    params = {"beta": 0.5, "travel": 0.5 * (1 - np.eye(2))}
    y0 = {"S": 1}
    assert_allclose(je.r0(hard.patches(2), params, y0), 5)
    assert_allclose(je.r0(hard.patches(2, "apart", new=False), params, y0), 5)
    as_written = hard.patches(2, "apart")
    with pytest.warns(je.JaxepiWarning, match="counts 'arriving_I' as new infection.*new=False"):
        assert_allclose(je.r0(as_written, params, y0), 1 / 0.6)


def test_shedding_counts_as_it_is_declared():
    params = {"water": 0.5, "xi": 0.1}
    assert_allclose(je.r0(hard.siwr(False), params, {"S": 1, "W": 7}), 3)
    with pytest.warns(je.JaxepiWarning, match="'shedding'.*new="):
        assert_allclose(je.r0(hard.siwr(None), params, {"S": 1}), 2)


@pytest.mark.slow
def test_an_inflow_warns_only_where_it_changes_the_answer_and_under_jit_too():
    assert_allclose(je.r0(hard.siwr(True), {"water": 0.5, "xi": 0.1}, {"S": 1}), 2)
    assert_allclose(je.r0(hard.siwr(None), {"water": 0, "xi": 0.1}, {"S": 1}), 1)
    with pytest.warns(je.JaxepiWarning, match="new="):
        jax.eval_shape(lambda water: je.r0(hard.siwr(None), {"water": water, "xi": 0.1}, {"S": 1}), 0.5)


@pytest.mark.slow
def test_rt_is_one_at_an_endemic_state_with_reinfection():
    params = {"beta": 13, "reinfection": 0.4}
    endemic = je.endemic_equilibrium(hard.tuberculosis, params)
    assert endemic.stable
    path = hard.path_at(hard.tuberculosis, endemic)
    assert_allclose(je.rt(hard.tuberculosis, params, path), 1, rtol=1e-9)
    with pytest.warns(je.JaxepiWarning, match="assumption.*from_flows"):
        assert_allclose(je.rt(hard.plain_tuberculosis, params, path), 1, rtol=1e-9)


def test_rt_freezes_the_hazard_of_reinfection():
    path = hard.Path([0, 1], S=[700, 1000], E=[200, 0], I=[20, 0], T=[80, 0])
    progression = 0.005 + 0.4 * 13 * np.array([0.02, 0])
    expected = 13 * np.array([0.772, 1]) * progression / (progression + 0.0167) / 2.0167
    assert_allclose(je.rt(hard.tuberculosis, {"beta": 13, "reinfection": 0.4}, path), expected, rtol=1e-10)


def test_seasons_made_by_states_are_not_averaged():
    assert is_refused("period=", je.r0, hard.seasons_by_states, {"amplitude": 0.9}, {"x": 0.01, "u": 1})


@pytest.mark.slow
def test_seasons_made_by_states_have_no_endemic_equilibrium():
    assert is_refused(
        "never comes to rest", je.endemic_equilibrium, hard.seasons_by_states, {"amplitude": 0.9}, {"u": 1}
    )


def _faulty(t, y, p):
    """Each parameter breaks one assumption."""
    beta = 0.5 - p.step * (y.S >= 1) - p.lockdown * (y.I > 0.01)
    return {
        "birth": Flow(None, "S", 0.1),
        "infection": Flow("S", "E", beta * y.S * (y.I - p.negative * y.E)),
        "onset": Flow("E", "I", 0.3 * y.E),
        "tracing": Flow("E", None, p.tracing * y.I),
        "removal": Flow("I", None, p.gamma * y.I + jnp.where(y.I > 0, p.treatment, 0)),
        "death": Flow("S", None, 0.1 * y.S),
    }


SOUND = {"step": 0, "lockdown": 0, "negative": 0, "tracing": 0, "gamma": 0.2, "treatment": 0}
faulty = je.Model.from_flows(_faulty, ["S", "E", "I"], list(SOUND), infected=["E", "I"])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"negative": 0.1}, "new infections are negative"),
        ({"tracing": 0.1}, "drains another"),
        ({"gamma": 0}, "never leave"),
        ({"step": 0.1}, "jumps at exactly that state"),
        ({"treatment": 0.1}, "jumps at exactly that state"),
    ],
)
def test_each_broken_assumption_is_named(change, cause):
    params = {name: np.array([value, change.get(name, value), 0.05]) for name, value in SOUND.items()}
    with pytest.warns(je.JaxepiWarning, match=rf"\(first at \[1\]\), [^.]*{cause}"):
        assert_allclose(je.r0(faulty, params)[:2], [2.5, np.nan])


@pytest.mark.slow
def test_an_endemic_state_that_slides_on_a_threshold_is_refused_by_name():
    assert is_refused("jumps at exactly that state", je.endemic_equilibrium, faulty, SOUND | {"lockdown": 0.4})
    assert is_refused("jumps at exactly that state", je.jacobian, faulty, SOUND | {"lockdown": 0.4}, [0.5, 0.1, 0.01])


@pytest.mark.slow
def test_a_huge_trial_population_with_a_very_fast_mode_is_not_taken_to_be_at_rest():
    def field(t, y, p):
        infection = y.M * y.I / p.K
        return p.eggs * y.M * (1 - y.L / p.K) - 0.15 * y.L, 0.05 * y.L - 0.01 * y.M - infection, infection - y.I

    model = je.Model(field, ["L", "M", "I"], ["eggs", "K"], infected=["I"])
    eggs = np.logspace(0, 3, 16)
    state = je.analysis.disease_free_state(model, {"eggs": eggs, "K": 2})
    assert_allclose(state[:, 0], 2 * (1 - 0.03 / eggs), rtol=1e-12)
