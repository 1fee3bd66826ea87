"""A model can be read as data, and made again from that."""

import dataclasses
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxepi as je
from jaxepi import Flow, Var

CATALOGUE = [name for name in je.models.__all__ if isinstance(getattr(je.models, name), je.Model)]
SIR = {"beta": 0.5, "gamma": 0.2, "N": 1}


def changed(model, **changes):
    return je.Model._of(dataclasses.replace(model._definition, **changes))


def assert_same(model, other):
    """Equal traces share every compiled program, so R0, solutions and events are the same too."""
    leaves, structure = jax.tree.flatten(model._dynamics())
    other_leaves, other_structure = jax.tree.flatten(other._dynamics())
    assert structure == other_structure
    for leaf, other_leaf in zip(leaves, other_leaves, strict=True):
        assert_array_equal(leaf, other_leaf)
    assert (repr(model), model.__doc__) == (repr(other), other.__doc__)


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_catalogue_model_is_rebuilt(name):
    model = getattr(je.models, name)
    assert_same(changed(model), model)


def test_an_imported_model_is_rebuilt_with_or_without_its_events():
    pytest.importorskip("libsbml")
    sbml = je.read_sbml(Path(__file__).parents[1] / "released/second/outbreak.xml", infected=["E", "A", "I"])
    assert "campaign" in sbml.model.events
    assert_same(changed(sbml.model), sbml.model)
    y = np.arange(1.0, 1 + len(sbml.model.states))
    quiet = changed(sbml.model, events={})
    assert quiet.events == ()
    assert_array_equal(quiet.vector_field(0, y, sbml.params), sbml.model.vector_field(0, y, sbml.params))


def hospital(t, y, p):
    return {"recovery": Flow("I", "R", 0.5 * p.gamma * y.I), "admission": Flow("I", "H", p.risk * y.I)}


def test_flows_are_replaced_and_added():
    old = je.models.sir._definition
    wider = dataclasses.replace(old, states={**old.states, "H": Var()}, params={**old.params, "risk": Var()})
    model = pickle.loads(pickle.dumps(je.Model._of(wider.with_flows(hospital))))
    params = SIR | {"risk": 0.15}
    assert model.flows == ("infection", "recovery", "admission")
    assert model.__doc__ is None
    assert_allclose(model.vector_field(0, [0.5, 0.4, 0, 0], params), [-0.1, 0, 0.04, 0.06], atol=1e-15)
    assert_allclose(je.r0(model, params), 2)
    assert je.models.sir.flows == ("infection", "recovery")


def test_an_events_time_comes_and_goes_with_it():
    pulsed = changed(je.models.sir, events={"pulse": je.Event(at="day", do=lambda t, y, p: {"S": 0.0})})
    assert pulsed.params == (*je.models.sir.params, "day")
    assert_same(changed(pulsed, events={}), je.models.sir)


def test_a_changed_definition_is_checked():
    with pytest.raises(ValueError, match="infected names 'E'"):
        changed(je.models.sir, infected=("E",))
    with pytest.raises(ValueError, match="no parameter 'gamma'"):
        changed(je.models.sir, params={"beta": Var(), "N": Var()})
    with pytest.raises(ValueError, match="only derivatives"):
        je.Model(lambda t, y, p: [-y.X], ["X"], [])._definition.with_flows(hospital)
