"""SBML, against libRoadRunner and closed forms."""

import json
import math
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import approx

import lcjax
from lcjax.models.expressions.graph import Graph
from lcjax.models.files.sbml.mathml import Translator, postfix

libsbml = pytest.importorskip("libsbml")
REFERENCES = [3, 5, 8, 12, 16, 22, 39, 73, 171, 206]


def mathml(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def listed(kind, items):
    return f"<listOf{kind}>{''.join(items)}</listOf{kind}>" if items else ""


def sbml(parameters=None, rates=None, rules=None, initial=None, functions=None, more="", head=""):
    """A level 3 file. `more` is XML for the model, and `head` attributes of the root."""
    rates, rules, values = (
        rates or {},
        rules or {},
        dict.fromkeys(rules or (), 0) | (parameters or {}),
    )
    moving = lambda name: "false" if name in rates | rules else "true"  # noqa: E731
    parts = {
        "FunctionDefinitions": [
            f'<functionDefinition id="{k}">{mathml(v)}</functionDefinition>'
            for k, v in (functions or {}).items()
        ],
        "Parameters": [
            f'<parameter id="{k}" value="{v}" constant="{moving(k)}"/>'
            for k, v in values.items()
            if f'<compartment id="{k}"' not in more
        ],
        "InitialAssignments": [
            f'<initialAssignment symbol="{k}">{mathml(v)}</initialAssignment>'
            for k, v in (initial or {}).items()
        ],
        "Rules": [
            f'<{kind} variable="{k}">{mathml(v)}</{kind}>'
            for kind, each in (("rateRule", rates), ("assignmentRule", rules))
            for k, v in each.items()
        ],
    }
    return (
        '<?xml version="1.0" encoding="UTF-8"?>'
        f'<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2" {head}>'
        f"<model>{''.join(listed(*part) for part in parts.items())}{more}</model></sbml>"
    )


def load(folder, text, **options):
    (folder / "model.xml").write_text(text)
    return lcjax.load_model(folder / "model.xml", **options)


def species(name, home, start, substance=False, boundary=False, more=""):
    flags = f'hasOnlySubstanceUnits="{substance}" boundaryCondition="{boundary}"'
    flags = flags.replace("True", "true").replace("False", "false")
    return f'<species id="{name}" compartment="{home}" {start} {flags} constant="false" {more}/>'


def reaction(name, reactants, products, law, **local):
    def side(kind, amounts):
        row = '<speciesReference species="{}" stoichiometry="{}" constant="true"/>'
        return listed(kind, [row.format(*each) for each in amounts.items()])

    own = [f'<localParameter id="{key}" value="{value}"/>' for key, value in local.items()]
    return (
        f'<reaction id="{name}" reversible="false">{side("Reactants", reactants)}'
        f"{side('Products', products)}<kineticLaw>{mathml(law)}{listed('LocalParameters', own)}"
        "</kineticLaw></reaction>"
    )


NETWORK = sbml(
    parameters={"k": 0.7, "total": 3, "half": 0, "factor": 1.5, "clock": 0.2},
    rates={"clock": "1 - clock * A"},
    rules={"cell": "2 + sin(clock)", "both": "A + B / nucleus"},
    initial={"half": "total / 2", "A": "half + 0.25"},
    functions={"hill": "lambda(x, n, x^n / (1 + x^n))", "twice": "lambda(x, 2 * hill(x, 2))"},
    more=listed(
        "Compartments",
        [
            '<compartment id="cell" spatialDimensions="3" constant="false"/>',
            '<compartment id="nucleus" spatialDimensions="3" size="0.3" constant="true"/>',
        ],
    )
    + listed(
        "Species",
        [
            species("A", "cell", 'initialConcentration="9"'),
            species("B", "nucleus", 'initialConcentration="2"', substance=True),
            species("C", "nucleus", 'initialAmount="0.6"', more='conversionFactor="factor"'),
            species("S", "nucleus", 'initialAmount="1.2"', boundary=True),
            species("D", "cell", 'initialConcentration="0.4"', boundary=True),
        ],
    )
    + listed(
        "Reactions",
        [
            reaction("feed", {"S": 1}, {"A": 2}, "k * S * nucleus", k=0.2),
            reaction("entry", {"A": 1}, {"B": 0.5, "C": 1}, "cell * k * twice(A) * D"),
            reaction("loss", {"B": 1, "C": 2}, {}, "k * B * C * both + feed / 10"),
        ],
    ),
)


def runner(path):
    roadrunner = pytest.importorskip("roadrunner")
    simulator = roadrunner.RoadRunner(str(path))
    simulator.integrator.relative_tolerance = 1e-11
    simulator.integrator.absolute_tolerance = 1e-13
    simulator.integrator.maximum_num_steps = 10**6
    return simulator


def selections(path, names):
    document = libsbml.readSBMLFromFile(str(path))
    found = [document.getModel().getSpecies(name) for name in names]
    return [
        f"[{name}]" if each and not each.getHasOnlySubstanceUnits() else name
        for name, each in zip(names, found, strict=True)
    ]


def assert_same_flow(model, path, duration):
    """SciPy on lcjax's field goes where libRoadRunner goes on the file."""
    from scipy.integrate import solve_ivp

    rate = jax.jit(lambda t, y: model.vector_field(t, y))
    ours = solve_ivp(rate, (0, duration), np.array(model.initial_state), rtol=1e-11, atol=1e-13).y
    theirs = runner(path).simulate(0, duration, 2, selections(path, model.state_names))
    np.testing.assert_allclose(ours[:, [0, -1]].T, theirs, rtol=1e-7)


def test_every_kind_of_species_and_rule_moves_as_in_roadrunner(tmp_path):
    model = load(tmp_path, NETWORK)
    assert model.state_names == ("A", "B", "C", "D", "clock")
    values = {"S": 4, "k": 0.7, "total": 3, "half": 1.5, "factor": 1.5, "nucleus": 0.3}
    assert model.parameters == approx(values | {"feed.k": 0.2})
    assert_same_flow(model, tmp_path / "model.xml", 2.0)


def test_a_saved_copy_has_the_state_parameters_and_held_states(tmp_path):
    model = load(tmp_path, NETWORK).with_parameters({"feed.k": 0.4, "S": 2, "total": 5})
    assert model.parameters["half"] == approx(2.5)
    model = model.with_parameters({"nucleus": 0.5}).with_held_states(["C"])
    model = model.with_initial_state([0.5, 0.6, 0.7, 0.8, 0.9])
    lcjax.save_model(model, model.initial_state, tmp_path / "copy.xml")
    assert lcjax.load_model(tmp_path / "copy.xml").parameters == approx(model.parameters)
    assert_same_flow(model, tmp_path / "copy.xml", 2.0)
    with pytest.raises(lcjax.InputError, match=r"\.xml or \.sbml"):
        lcjax.save_model(model, model.initial_state, tmp_path / "copy.cellml")


FORMULAS = {
    "sec(x) + csc(x) * cot(y)": lambda x, y: 1 / math.cos(x) + 1 / math.sin(x) / math.tan(y),
    "sinh(x) - cosh(y) * tanh(x)": lambda x, y: math.sinh(x) - math.cosh(y) * math.tanh(x),
    "sech(x) + csch(y) - coth(x)": lambda x, y: 1 / np.cosh(x) + 1 / np.sinh(y) - 1 / np.tanh(x),
    "arcsinh(x) + arccosh(1 + y)": lambda x, y: math.asinh(x) + math.acosh(1 + y),
    "arctanh(x / 4) + arccoth(1 + y)": lambda x, y: math.atanh(x / 4) + math.atanh(1 / (1 + y)),
    "arcsec(1 + x) * arccot(y)": lambda x, y: math.acos(1 / (1 + x)) * math.atan(1 / y),
    "root(3, x) + sqrt(y) + log(2, x)": lambda x, y: x ** (1 / 3) + y**0.5 + math.log2(x),
    "log10(x) * ln(y) - exponentiale": lambda x, y: math.log10(x) * math.log(y) - math.e,
    "min(x, y, 1) - max(x, y) * 1.5e-3": lambda x, y: min(x, y, 1) - max(x, y) * 1.5e-3,
    "rem(-x, 0.37) + quotient(-y, 0.37)": lambda x, y: math.fmod(-x, 0.37) + math.trunc(-y / 0.37),
    "(x > y) + (x > 1) - factorial(4)": lambda x, y: int(x > y) + int(x > 1) - 24,
    "piecewise(1, 1 < x < y, 2, xor(x > 1, y > 1), 3)": lambda x, y: (
        1 if 1 < x < y else 2 if (x > 1) != (y > 1) else 3
    ),
    "piecewise(x, implies(x > 1, !(y > 2)), -y)": lambda x, y: x if x <= 1 or y <= 2 else -y,
}


@given(st.floats(0.1, 3), st.floats(0.1, 3))
def test_mathml_is_evaluated_as_python_does(x, y):
    graph = Graph()
    leaves = {"x": graph.state(0, x), "y": graph.state(1, y)}
    for formula, exact in FORMULAS.items():
        terms = postfix(libsbml.parseL3Formula(formula))
        node = Translator(graph, [], "file").node(terms, lambda term: leaves[term.label])
        assert graph.values[node] == approx(exact(x, y), rel=1e-11, abs=1e-12), formula


def lit(light, **parameters):
    return sbml({"x": 1, "day": 24} | parameters, {"x": "light - x"}, {"light": light})


def light_of(model, times):
    return np.array([model.vector_field(time, np.zeros(1))[0] for time in times])


@pytest.mark.parametrize(
    ("light", "period", "edges"),
    [
        ("ceil(sin(2 * pi * time / day) * 0.9)", 24, [12]),
        ("piecewise(1, time - day * floor(time / day) < 8, 0)", 24, [8]),
        ("piecewise(1, rem(time, day) > day / 4, 0)", 24, [6]),
        ("sin(pi * time / day)^2", 24, []),
        ("cos(2 * pi * time / day) + sin(3 * pi * time / day)", 48, []),
    ],
)
def test_periodic_forcing_is_found_and_follows_its_constants(light, period, edges, tmp_path):
    model = load(tmp_path, lit(light))
    found = np.unique(np.round(model.equations.edges(model.values), 9))
    np.testing.assert_allclose(found, [0, *edges, period])
    longer, times = model.with_parameters({"day": 30}), np.linspace(0.1, 70, 12)
    assert longer.parameters["pacing.period"] == approx(period * 1.25)
    written = load(tmp_path, lit(light, day=30))
    np.testing.assert_allclose(light_of(longer, times), light_of(written, times), atol=1e-12)
    for each in (longer, written):
        assert set(np.round(each.equations.edges(each.values), 9).tolist()) >= set(
            np.round(written.equations.edges(written.values), 9).tolist()
        )
    stretched = load(tmp_path, lit(light), period=2 * period)
    np.testing.assert_allclose(light_of(stretched, 2 * times), light_of(model, times), atol=1e-12)
    lcjax.save_model(stretched, [0.5], tmp_path / "copy.xml")
    copy = lcjax.load_model(tmp_path / "copy.xml")
    np.testing.assert_allclose(light_of(copy, times), light_of(stretched, times), atol=1e-12)


def test_forcing_can_be_dropped_or_replaced(tmp_path):
    text = lit("1 + ceil(sin(2 * pi * time / day) * 0.9)")
    dark = load(tmp_path, text, paced=False)
    pulsed = load(tmp_path, text, stimulus="light", period=5, duration=1, amplitude=3)
    for model, levels in ((dark, [1, 1]), (pulsed, [3, 0])):
        lcjax.save_model(model, [0.5], tmp_path / "copy.xml", overwrite=True)
        for each in (model, lcjax.load_model(tmp_path / "copy.xml")):
            assert light_of(each, [0.5, 3]) == approx(levels)
    assert not dark.equations.paced


def test_a_constant_whose_edge_cannot_be_followed_is_refused(tmp_path):
    model = load(tmp_path, lit("piecewise(1, sin(2 * pi * time / day) > dusk, 0)", dusk=0.5))
    np.testing.assert_allclose(model.equations.edges(model.values), [0, 2, 10, 24])
    with pytest.raises(lcjax.InputError, match="sets the timing"):
        model.with_parameters({"dusk": 0.2})


@pytest.mark.parametrize(
    ("light", "warning"),
    [
        ("piecewise(2 + sin(time), time < 100, 7)", "switch for good at time 100"),
        ("7 - exp(-time / day)", "taken at their limit"),
        ("7 + (day - 24) * sin(time)", "switch its forcing off"),
    ],
)
def test_what_does_not_last_is_taken_as_it_ends(light, warning, tmp_path):
    with pytest.warns(lcjax.LcjaxWarning, match=warning):
        model = load(tmp_path, lit(light))
    assert not model.equations.paced
    lcjax.save_model(model, [0.5], tmp_path / "copy.xml")
    for each in (model, lcjax.load_model(tmp_path / "copy.xml")):
        assert light_of(each, [0.0]) == approx([7])


EVENT = (
    '<listOfEvents><event useValuesFromTriggerTime="true"><trigger initialValue="true" '
    f'persistent="true">{mathml("x > 2")}</trigger><delay>{mathml("1")}</delay>'
    "<listOfEventAssignments><eventAssignment "
    f'variable="x">{mathml("0")}</eventAssignment></listOfEventAssignments></event></listOfEvents>'
)
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
DECAY = {"parameters": {"x": 1}, "rates": {"x": "-x"}}
ALGEBRAIC = sbml(**DECAY).replace(' variable="x"', "").replace("rateRule", "algebraicRule")
DOUBLING = {"f0": "lambda(x, x + 1)"} | {
    f"f{n}": f"lambda(x, f{n - 1}(f{n - 1}(x)))" for n in range(1, 40)
}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (sbml({"x": 1}, {"x": "-delay(x, 1)"}), "has a delay"),
        (sbml(**DECAY, more=EVENT), "a delayed event, number 1"),
        (ALGEBRAIC, "an algebraic rule"),
        (sbml(**DECAY, rules={"a": "b", "b": "a"}), "through itself"),
        (sbml({"x": 1}, {"x": "-k * x"}), "reads k, which it does not declare"),
        (sbml({"x": 1, "k": 2}, {"x": "-k"}).replace('value="2"', ""), "gives k no value"),
        (sbml({"x": 1}), "no differential equations"),
        (sbml({"x": 1}, {"x": "time - x"}), "depends on time"),
        (sbml({"x": 1}, {"x": "f(x)"}, functions={"f": "lambda(x, f(x))"}), "calls itself"),
        (sbml({"x": 1}, {"x": "f39(x)"}, functions=DOUBLING), "expand to more than the limit"),
        (sbml(**DECAY, more="<comp:listOfSubmodels/>", head=COMP), "package 'comp'"),
        (sbml(**DECAY, more="<listOfSpecies><species/></listOfSpecies>"), "not valid SBML"),
        (sbml(**DECAY)[:-20], "truncated"),
        (sbml(**DECAY).replace("?>", '?><!DOCTYPE a [<!ENTITY e "1">]>'), "entity"),
        (sbml(**DECAY).replace("<minus/>", "<plus/>" + "<cn>1</cn>" * 6000), "5,000 terms"),
        (sbml({"x": 1}, {"x": "sin(" * 120 + "x" + ")" * 120}), "nested deeper"),
    ],
    ids=lambda value: value[:25] if len(value) < 60 else "",
)
def test_what_cannot_be_solved_is_refused_by_name(text, message, tmp_path):
    with pytest.raises(lcjax.InputError, match=message):
        load(tmp_path, text)


def test_a_published_delay_is_refused(shared):
    with pytest.raises(lcjax.InputError, match="a delay"):
        lcjax.load_model(shared / "sbml" / "BIOMD0000000024.xml")


def assert_roadrunners_field(model, path, times, states):
    simulator, names = runner(path), selections(path, model.state_names)
    document = libsbml.readSBMLFromFile(str(path))
    homes = [document.getModel().getSpecies(name).getCompartment() for name in model.state_names]
    volumes = [
        simulator[home] if "[" in name else 1 for name, home in zip(names, homes, strict=True)
    ]
    theirs = []
    for time, state in zip(times, np.asarray(states), strict=True):
        simulator.model.setTime(time)
        for name, value in zip(names, state, strict=True):
            simulator[name] = value
        theirs.append(np.array([simulator[f"{name}'"] for name in model.state_names]) / volumes)
    ours = np.array([model.vector_field(*each) for each in zip(times, states, strict=True)])
    assert (np.abs(ours - theirs) <= 1e-9 * np.abs(theirs).max(axis=0)).all()


@pytest.mark.parametrize("number", REFERENCES)
def test_published_fields_are_roadrunners(number, shared):
    path = shared / "sbml" / f"BIOMD{number:010}.xml"
    model = lcjax.load_model(path)
    rows = np.array(runner(path).simulate(0, 47, 8, ["time", *selections(path, model.state_names)]))
    assert_roadrunners_field(model, path, rows[1:, 0], rows[1:, 1:])


@pytest.mark.parametrize(
    "number",
    [
        pytest.param(n, marks=pytest.mark.slow if n in (5, 171) else pytest.mark.exhaustive)
        for n in REFERENCES
    ],
)
def test_published_cycles(number, shared, tmp_path):
    path = shared / "sbml" / f"BIOMD{number:010}.xml"
    cases = json.loads((shared / "sbml" / "reference.json").read_text())
    (case,) = (each for each in cases if each["file"] == path.name)
    with warnings.catch_warnings():
        warnings.simplefilter("error", lcjax.LcjaxWarning)
        cycle = lcjax.find_cycle(lcjax.load_model(path))
    assert cycle.period == approx(case["period"], rel=1e-5)
    times = np.linspace(0, float(cycle.period), 20001)
    values = cycle.observe(times, case["variable"])
    assert (values.min(), values.max()) == approx((case["low"], case["high"]), rel=1e-3)
    assert_roadrunners_field(cycle.model, path, times[7::999], cycle.evaluate(times[7::999]))
    lcjax.save_model(cycle.model, cycle.y0, tmp_path / "steady.xml")
    names = selections(path, cycle.model.state_names)
    last = runner(tmp_path / "steady.xml").simulate(0, float(cycle.period), 2, names)
    np.testing.assert_allclose(last, [cycle.y0] * 2, rtol=1e-4, atol=1e-8)
