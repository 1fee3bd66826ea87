"""Totals, counters and roles, as read from the equations."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je


def test_cumulative_cases_do_not_count_towards_a_closed_population():
    def field(t, y, p):
        infection = p.beta * y.S * y.I / 1e7
        return infection, -infection, infection - p.gamma * y.I, p.gamma * y.I

    def new(t, y, p):
        return {"I": p.beta * y.S * y.I / 1e7}

    model = je.Model(field, ["C", "S", "I", "R"], ["beta", "gamma"], infected=["I"], new_infections=new)
    assert_allclose(je.r0(model, {"beta": 0.5, "gamma": 0.2}, [4e6, 6e6, 1e6, 3e6]), 2.5)


def test_a_plain_field_with_an_implicit_state_counters_and_no_declared_infected():
    def field(t, y, p):
        infection = p.beta * y.S * y.I / 1e8
        immune = 1e8 - y.S - y.E - y.I
        return 1e-3 * immune - infection, infection - 0.25 * y.E, 0.25 * y.E - 0.1 * y.I, infection

    model = je.Model(field, ["S", "E", "I", "cases"], ["beta"])
    free, endemic = je.equilibria(model, {"beta": 0.5})
    assert_allclose(free.state, [1e8, 0, 0, 0])
    assert (free.disease_free, free.stable, endemic.stable) == (True, False, True)
    for found in (endemic, je.endemic_equilibrium(model, {"beta": 0.5})):
        assert_allclose(found.state, [2e7, 0.4 * 8e7 / 101.4, 8e7 / 101.4, 0], rtol=1e-11)


def test_births_that_replace_deaths_conserve_the_population():
    def flows(t, y, p):
        return {
            "birth": je.Flow(None, "S", p.nu * sum(y)),
            "infection": je.Flow("S", "I", p.beta * y.S * y.I / sum(y)),
            "recovery": je.Flow("I", "R", 0.2 * y.I),
        } | {f"death_{name}": je.Flow(name, None, p.mu * size) for name, size in y._asdict().items()}

    model, mu = je.Model.from_flows(flows, ["S", "I", "R"], ["beta", "nu", "mu"], infected=["I"]), 4e-5
    params, R0 = {"beta": 3, "nu": mu, "mu": mu}, 3 / (0.2 + mu)
    assert_allclose(je.r0(model, params), R0)
    endemic = je.endemic_equilibrium(model, params, {"S": 8e9})
    assert_allclose(endemic["I"], 8e9 * mu * (R0 - 1) / 3, rtol=1e-10)
    assert endemic.kind == "stable focus"


@pytest.mark.slow
def test_pathogen_in_water_on_a_scale_of_its_own():
    def flows(t, y, p):
        return {
            "birth": je.Flow(None, "S", 0.01),
            "infection": je.Flow("S", "I", p.beta * y.S * y.W / (1e9 + y.W)),
            "shedding": je.Flow(None, "W", 1e10 * y.I, new=True),
            "decay": je.Flow("W", None, 0.5 * y.W),
            "removal": je.Flow("I", None, 0.2 * y.I),
            "death": je.Flow("S", None, 0.01 * y.S),
        }

    model = je.Model.from_flows(flows, ["S", "I", "W"], ["beta"], infected=["I", "W"])
    assert_allclose(je.r0(model, {"beta": 0.09}), 3)
    I = 0.01 * (9 - 1) / (20 * 0.1)
    for found in (je.equilibria(model, {"beta": 0.09})[1], je.endemic_equilibrium(model, {"beta": 0.09})):
        assert_allclose(found.state, np.array([1 - 20 * I, I, 2e10 * I]), rtol=1e-11)


def test_a_root_at_the_origin_of_signed_states_is_listed_once():
    def field(t, y, p):
        growth = p.mu - y.u**2 - y.v**2
        return growth * y.u - y.v, y.u + growth * y.v

    model = je.Model(field, dict.fromkeys("uv", je.Var(bounds=(None, None))), ["mu"])
    for mu, kind in [(-0.2, "stable focus"), (0.2, "unstable focus")]:
        assert [(one.state.tolist(), one.kind) for one in je.equilibria(model, {"mu": mu})] == [([0, 0], kind)]


def test_equilibria_is_the_function_even_if_its_folder_is_imported_first():
    program = """
import inspect
import jaxepi.analysis.equilibria._endemic
import jaxepi as je
import jaxepi.analysis.equilibria
from jaxepi.analysis import equilibria
assert inspect.isfunction(equilibria) and equilibria is je.equilibria is je.analysis.equilibria
"""
    subprocess.run([sys.executable, "-c", program], check=True)
