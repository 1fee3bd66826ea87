"""SBML's rules for events. Each test has one model with several independent events, since compiling is the cost."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je
from tests.exchange.writing import Sbml


def table_of(sbml, folder, names, **options):
    return je.read_sbml(sbml.write(folder)).table(np.arange(5.0), names, **options)


@pytest.mark.slow
def test_when_a_trigger_fires(tmp_path):
    cases = {
        "at": ("time >= 1", True, [0, 1, 1, 1, 1]),
        "after": ("time > 1", True, [0, 0, 1, 1, 1]),
        "never": ("time >= 0", True, [0, 0, 0, 0, 0]),
        "at_start": ("time >= 0", False, [1, 1, 1, 1, 1]),
        "after_start": ("time > 0", True, [0, 1, 1, 1, 1]),
        "only_start": ("time <= 0", False, [1, 1, 1, 1, 1]),
        "later": ("time >= 1.5", False, [0, 0, 1, 1, 1]),
        "exactly": ("time == 2", True, [0, 0, 1, 1, 1]),
        "twice": ("(time > 0.5 && time < 1.5) || !(time < 3)", True, [0, 1, 1, 2, 2]),
    }
    sbml = Sbml()
    for name, (trigger, initial, _) in cases.items():
        sbml.parameters(**{name: 0.0})
        sbml.event(f"{name}_event", trigger, initial=initial, **{name: f"{name} + 1"})
    table = table_of(sbml, tmp_path, list(cases))
    assert table.to_dict("list") == {name: expected for name, (_, _, expected) in cases.items()}


@pytest.mark.slow
def test_events_at_one_instant(tmp_path):
    sbml = Sbml()
    sbml.parameters(a=1.0, b=2.0, total=0.0, winner=0.0, wins=0.0, chained=0.0, last=0.0, ticks=0.0)
    sbml.event("left", "time >= 1", a="b")
    sbml.event("right", "time >= 1", b="a")
    sbml.event("one", "time >= 1", early=False, total="total + 1")
    sbml.event("ten", "time >= 1", early=False, total="total + 10")
    for name in ("first", "second"):
        sbml.event(name, "time >= 2 && winner < 1", persistent=False, early=False, winner="1", wins="wins + 1")
    sbml.event("chain", "total > 10", chained="total")
    sbml.event("tick", "time - last >= 1", last="time", ticks="floor(time)")
    table = table_of(sbml, tmp_path, ["a", "b", "total", "wins", "chained", "ticks"])
    assert table.loc[4].tolist() == [2, 1, 11, 1, 11, 4]
    assert table["ticks"].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.slow
def test_events_on_species_and_their_compartment(tmp_path):
    sbml = Sbml(room=2.0)
    sbml.room.setConstant(False)
    for name in ("kept", "assigned", "ruled", "dose"):
        sbml.species(name, concentration=4.0)
    sbml.rate("ruled", "1")
    sbml.reaction("decay", {"dose": 1}, {}, "room * dose")
    sbml.event("growth", "time >= 0.5", room="8", assigned="6")
    sbml.event("refill", "dose * room < 1", dose="8 / room")
    table = table_of(sbml, tmp_path, ["kept", "assigned", "ruled", "dose"], amounts=["dose"])
    assert_allclose(table.loc[4], [1, 1.5, 4.5 / 4 + 3.5, 8 * np.exp(np.log(8) - 4)], rtol=1e-7)


@pytest.mark.slow
def test_an_event_that_can_fire_at_the_start_does_so_whenever_the_run_starts(tmp_path):
    sbml = Sbml()
    sbml.species("I", 0.0)
    sbml.event("seeding", "time >= 0", initial=False, I="I + 5")
    read = je.read_sbml(sbml.write(tmp_path))
    solution = je.simulate(read.model, read.params, read.y0, [[0, 10], [1, 10], [-1, 10]])
    assert solution["I"].tolist() == [[5, 5], [5, 5], [0, 5]]
    continued = je.simulate(read.model, read.params, solution.ys[:, -1], [[10, 20]] * 3)
    assert (continued["I"] == 5).all()


def test_a_delay_of_zero_is_none(tmp_path):
    sbml = Sbml(2, 4)
    sbml.parameters(k=1.0)
    sbml._create("Delay", sbml.event("lockdown", "time >= 2", k="0.5"), Math="0")
    assert table_of(sbml, tmp_path, ["k"])["k"].tolist() == [1, 1, 0.5, 0.5, 0.5]


@pytest.mark.slow
def test_triggers_on_the_time_and_on_clocks_are_one_instant(tmp_path):
    pairs = [
        ("clock >= 30", "time >= 30"),
        ("time > 30", "clock > 30"),
        ("made >= 16", "time == 30"),
        ("!(made <= 16)", "30 < time"),
    ]
    sbml = Sbml()
    sbml.parameters(clock=0.0, timer=0.0, rings=0.0)
    sbml.species("made", 1.0)
    sbml.rate("clock", "1")
    sbml.rate("timer", "1")
    sbml.reaction("making", {}, {"made": 2}, "0.25")
    for i, (first, second) in enumerate(pairs):
        sbml.parameters(**{f"A{i}": 1.0, f"B{i}": 2.0})
        sbml.event(f"first{i}", first, **{f"A{i}": f"B{i}"})
        sbml.event(f"second{i}", second, **{f"B{i}": f"A{i}"})
    # The second is already triggered when the first makes its trigger false.
    sbml.event("reset", "time >= 30", timer="0")
    sbml.event("alarm", "timer >= 30", rings="rings + 1")
    names = [f"{letter}{i}" for i in range(len(pairs)) for letter in "AB"]
    table = je.read_sbml(sbml.write(tmp_path)).table([0, 30, 61.3], [*names, "rings"])
    assert table.loc[30].tolist() == [2, 1, 1, 2, 2, 1, 1, 2, 1]
    assert table.loc[61.3].tolist() == [2, 1] * len(pairs) + [2]


def test_a_trigger_that_holds_for_an_instant_fires_once_each_time(tmp_path):
    cases = {"monthly": ("rem(time, 30) == 0", 10), "day": ("floor(time) == 40", 1), "never": ("floor(time) == 2.5", 0)}
    sbml = Sbml()
    for name, (trigger, _) in cases.items():
        sbml.parameters(**{name: 0.0})
        sbml.event(f"{name}_event", trigger, **{name: f"{name} + 1"})
    table = je.read_sbml(sbml.write(tmp_path)).table([0, 312], list(cases))
    assert table.loc[312].to_dict() == {name: count for name, (_, count) in cases.items()}
