"""What SBML's specification says, against closed forms."""

import gzip
import math
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je
from experiments.exchange.sbml_suite import find_cases, judge
from tests.exchange.writing import Sbml, decay
from tests.shared import data_file

TS = np.linspace(0, 4, 9)


def test_operators(tmp_path):
    expected = {
        "root(3, x)": 2.5 ** (1 / 3),
        "sqrt(x) + log(2, x) + log10(x) + ln(x)": 2.5**0.5 + math.log2(2.5) + math.log10(2.5) + math.log(2.5),
        "quotient(-7, x) + 10 * rem(-7, x)": -2 - 20,
        "floor(-x) + 10 * ceil(-x) + 100 * abs(-x)": -3 - 20 + 250,
        "factorial(2 * x)": 120,
        "sec(x) + coth(x)": 1 / math.cos(2.5) + 1 / math.tanh(2.5),
        "arccot(-x) + arcsech(1 / x)": math.atan(-0.4) + math.acosh(2.5),
        "max(1, x, 2) + 10 * min(x)": 27.5,
        "lt(1, x, 3) + 2 * lt(1, x, 2) + 4 * eq(x, x, x)": 5,
        "xor(true, x, true) + 2 * and() + 4 * or() + 8 * implies(false, false) + 16 * not(x)": 11,
        "plus() + times()": 1,
        "piecewise(1, x > 3, 2, x > 2, 3, x > 1, 4)": 2,
        "piecewise(1, x > 3)": math.nan,
        "-INF": -math.inf,
        "avogadro / pi * exponentiale": 6.02214179e23 / math.pi * math.e,
        "x - 2.2 - 3e-1 == x - 2.2 - 0.3": 1,
        "swapped(1, x)": 1.5,
    }
    sbml = Sbml()
    sbml.parameters(x=2.5)
    sbml.function("swapped", "lambda(x, y, less(y, x))")
    sbml.function("less", "lambda(x, y, x - y)")
    names = [f"v{position}" for position in range(len(expected))]
    for name, formula in zip(names, expected, strict=True):
        sbml.parameters(**{name: None})
        sbml.always(name, formula)
    table = je.read_sbml(sbml.write(tmp_path)).table([0, 1], names)
    assert_allclose(table.loc[1], list(expected.values()), rtol=1e-14)


def test_a_growing_compartment_keeps_amounts(tmp_path):
    sbml = Sbml(room=2.0)
    sbml.room.setConstant(False)
    sbml.rate("room", "1")
    sbml.species("made", concentration=3.0)
    sbml.species("held", 8.0, boundary=True)
    sbml.species("ruled", 2.0)
    sbml.rate("ruled", "1")
    sbml.reaction("making", {"held": 1}, {"made": 2.5}, "k", k=2.0)
    sbml.parameters(k=100.0, slope=None, factor=0.1)
    sbml.model.getSpecies("made").setConversionFactor("factor")
    sbml.model.getParameter("factor").setConstant(True)
    sbml.always("slope", "rateOf(made)")
    read = je.read_sbml(sbml.write(tmp_path))
    room = 2 + TS
    made = 6 + 0.5 * TS
    table = read.table(TS, ["made", "held", "ruled", "slope", "making", "making.k"], amounts=["ruled"])
    slope = 0.5 / room - made / room**2
    assert_allclose(table.T, np.broadcast_arrays(made / room, 8 / room, (1 + TS) * room, slope, 2, 2), rtol=1e-8)
    assert_allclose(read.table(TS, "made", amounts="made", params={"making.k": 4})["made"], 6 + TS, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("level", [2, 3])
def test_stoichiometry_that_changes_in_time(level, tmp_path):
    sbml = Sbml(level, 4 if level == 2 else 1)
    sbml.species("X", 0.0)
    product = sbml.reaction("making", {}, {"X": None}, "k", k=3.0).getProduct(0)
    if level == 2:
        sbml._create("StoichiometryMath", product, Math="2 * time")
    else:
        product.setId("count")
        product.setConstant(False)
        sbml.always("count", "2 * time")
    read = je.read_sbml(sbml.write(tmp_path))
    solution = je.simulate(read.model, read.params, read.y0, TS, save=["X", "making"])
    assert_allclose(solution["X"], 3 * TS**2, rtol=1e-6)
    assert_allclose(solution["making"][1:], 1.5, rtol=1e-6)


def outbreak():
    """With ids that are Python's keywords, mass action, a split, and a constant that is computed."""
    sbml = Sbml()
    for name, amount in {"S": None, "class": 0.0, "in": 1.0, "_mild": 0.0}.items():
        sbml.species(name, amount, as_amount=True)
    sbml.parameters(N=1000.0, beta=0.6, contact=None, **{"lambda": 0.2})
    sbml.initially("S", "N - 1")
    sbml.initially("contact", "beta / N")
    sbml.reaction("infection", {"S": 1, "in": 1}, {"class": 1, "in": 1}, "contact * S * (in + _mild / 2)")
    sbml.reaction("onset", {"class": 1}, {"in": 0.7, "_mild": 0.3}, "class / 3")
    sbml.reaction("recovery", {"in": 1}, {}, "k * in", k=0.25)
    sbml.reaction("clearance", {"_mild": 1}, {}, "k * _mild")
    sbml.model.getReaction("clearance").getKineticLaw().getMath().getChild(0).setName("lambda")
    return sbml


@pytest.mark.slow
def test_r0_of_an_imported_model_batches_and_differentiates(tmp_path):
    read = je.read_sbml(outbreak().write(tmp_path), infected=["class", "in", "_mild"])
    assert {"infection", "onset", "recovery", "clearance"} <= set(read.model.flows)
    assert "contact" not in read.params

    def r0(rate):
        return je.r0(read.model, read.params | {"lambda": rate}, read.y0)

    rates = np.array([0.2, 0.4])
    assert_allclose(r0(rates), 0.6 * (0.7 / 0.25 + 0.15 / rates), rtol=1e-10)
    assert_allclose(jax.grad(r0)(0.2), -0.6 * 0.15 / 0.2**2, rtol=1e-8)


def test_an_imported_model_pickles_and_draws(tmp_path):
    read = pickle.loads(pickle.dumps(je.read_sbml(outbreak().write(tmp_path))))
    assert read.y0(read.params | {"N": 50.0}) == {"S": 49, "class": 0, "in": 1, "_mild": 0}
    assert read.model.flows == ("infection", "onset", "recovery", "clearance")
    assert "class -> 0.7 in + 0.3 _mild" in repr(read.model)
    assert "Flow diagram" in read._repr_html_()


def test_infection_that_the_file_leaves_open_warns(tmp_path):
    sbml = decay()
    sbml.species("I", 1.0)
    sbml.rate("I", "X * I - I")
    with pytest.warns(je.JaxepiWarning, match="'I' follow rate rules"):
        je.read_sbml(sbml.write(tmp_path), infected="I")


def test_a_compressed_file(tmp_path):
    path = tmp_path / "model.xml.gz"
    path.write_bytes(gzip.compress(decay().text().encode()))
    assert je.read_sbml(path).params == {"room": 1, "k": 0.5}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"names": ["x"]}, "Did you mean 'X'"),
        ({"amounts": ["X"], "concentrations": ["X"]}, "in both"),
        ({"params": {"k": [1, 2]}}, "one number for each"),
    ],
)
def test_bad_arguments_of_table(arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        je.read_sbml(decay().write(tmp_path)).table(TS, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("position", range(3, 190, 19))
def test_a_sample_of_the_sbml_test_suite(position):
    case, model = list(find_cases(data_file("sbml")).items())[position]
    is_outside = f"{case},outside" in data_file("sbml/cases.csv").read_text()
    verdict = judge(model)
    assert verdict.outcome == ("refused" if is_outside else "right"), verdict.detail


def test_the_advice_on_shedding_and_on_events_can_be_followed(tmp_path):
    sbml = Sbml()
    for name, amount in {"S": 1.0, "I": 0.0, "W": 0.0}.items():
        sbml.species(name, amount)
    sbml.reaction("infection", {"S": 1}, {"I": 1}, "S * (0.25 * I + 0.5 * W)")
    sbml.reaction("removal", {"I": 1}, {}, "0.25 * I")
    sbml.reaction("shedding", {"I": 1}, {"I": 1, "W": 2}, "0.05 * I")
    sbml.reaction("decay", {"W": 1}, {}, "0.1 * W")
    sbml.event("seeding", "time > 5", I="0.01")

    def r0(**options):
        read = je.read_sbml(sbml.write(tmp_path), infected=["I", "W"], **options)
        return je.r0(read.model, read.params, read.y0)

    with pytest.raises(ValueError, match="pass events=False to read_sbml"):
        r0()
    with pytest.warns(je.JaxepiWarning, match="pass new={'shedding': False} or True to read_sbml"):
        assert_allclose(r0(events=False), 2)
    assert_allclose(r0(events=False, new={"shedding": False}), 3)
    with pytest.raises(ValueError, match="Did you mean 'shedding'"):
        r0(new={"sheding": False})


LAYOUT = """<annotation><listOfLayouts xmlns="http://projects.eml.org/bcb/sbml/level2">
<layout id="decay"><dimensions width="wide"/><listOfCompartmentGlyphs/><listOfSpeciesGlyphs>
<speciesGlyph id="X" species="deleted" colour="red"><boundingBox><position x="1"/></boundingBox></speciesGlyph>
<speciesGlyph id="not an id" metaid="1"/><speciesGlyph id="X"/><stranger/></listOfSpeciesGlyphs>
<annotation><listOfRenderInformation xmlns="http://projects.eml.org/bcb/sbml/render/level2">
<renderInformation><listOfStyles><style><g stroke-width="thin"/></style></listOfStyles></renderInformation>
</listOfRenderInformation></annotation></layout></listOfLayouts></annotation>"""


@pytest.mark.parametrize("version", [1, 4])
def test_a_level_2_layout_is_skipped_with_its_faults(version, tmp_path):
    sbml = Sbml(2, version)
    sbml.species("X", 10.0)
    sbml.reaction("decay", {"X": 1}, {}, "k * X", k=0.5)
    path = tmp_path / "model.xml"
    path.write_text(sbml.text().replace("<model>", f"<model>{LAYOUT}"))
    assert "speciesGlyph" in path.read_text()
    assert je.read_sbml(path).model.flows == ("decay",)
