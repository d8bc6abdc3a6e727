"""SBML events, against libRoadRunner and closed forms."""

import json

import numpy as np
import pytest
from systems import approx
from test_sbml import listed, load, mathml, reaction, sbml, species

import lcjax

pytest.importorskip("libsbml")
slow = pytest.mark.slow


def event(name, trigger, holds_at_start=True, **assignments):
    row = '<eventAssignment variable="{}">{}</eventAssignment>'
    rows = [row.format(target, mathml(value)) for target, value in assignments.items()]
    return (
        f'<event id="{name}" useValuesFromTriggerTime="true"><trigger persistent="true" '
        f'initialValue="{str(holds_at_start).lower()}">{mathml(trigger)}</trigger>'
        f"{listed('EventAssignments', rows)}</event>"
    )


def with_events(*events, more="", **parts):
    text = sbml(**parts, more=more + listed("Events", events))
    return text.replace('constant="true"/>', 'constant="false"/>')


DECAY = {"parameters": {"x": 1, "k": 0.1, "next": 5, "t0": 8}, "rates": {"x": "-k * x"}}
HOUR = "time - 24 * floor(time / 24)"
CELL = listed(
    "Compartments", ['<compartment id="V" spatialDimensions="3" constant="false" size="1"/>']
)
FILES = {
    "a set time": (with_events(event("dose", f"{HOUR} > t0", x="x + 2"), **DECAY), 24),
    "the end of a period": (with_events(event("dose", f"{HOUR} < 3", x="x + 2"), **DECAY), 24),
    "a sine": (with_events(event("dose", "sin(time) > 0", x="x + 2"), **DECAY), 2 * np.pi),
    "a timer": (
        with_events(event("dose", "time >= next", x="x + 2", next="next + 24"), **DECAY),
        24,
    ),
    "a counter": (
        with_events(event("dose", "time > 6 * next", x="x + 2", next="next + 1"), **DECAY),
        6,
    ),
    "one trigger twice": (
        with_events(event("a", "x < 0.5", x="2"), event("b", "x < 0.5", k="0.2"), **DECAY),
        np.log(4) / 0.2,
    ),
    "a flag": (
        with_events(
            event("on", "x < 0.5 && k >= 0", k="-0.3"), event("off", "!(x <= 2)", k="0.1"), **DECAY
        ),
        np.log(4) * (10 + 1 / 0.3),
    ),
    "a cell that divides": (
        with_events(
            event("divide", "V > 2", V="V / 2", m="m + 1"),
            parameters={"V": 1, "m": 1},
            rates={"V": "0.5 * V", "m": "-m"},
            more=CELL
            + listed("Species", [species("S", "V", 'initialConcentration="3"')])
            + listed("Reactions", [reaction("turnover", {}, {"S": 1}, "m - S * V")]),
        ),
        2 * np.log(2),
    ),
}


def by_roadrunner(path, names, period):
    """The states, a little way into each of some periods."""
    runner = pytest.importorskip("roadrunner").RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    runner.integrator.maximum_time_step = period / 50
    runner.selections = [name if name != "S" else "[S]" for name in names]
    return np.array(runner.simulate(times=[0, *(np.arange(3) + 0.137) * period]))[1:]


@slow
@pytest.mark.parametrize("case", FILES)
def test_a_saved_copy_keeps_its_events_and_stays_on_the_cycle_in_libroadrunner(case, tmp_path):
    text, period = FILES[case]
    model = load(tmp_path, text)
    cycle = lcjax.find_cycle(model)
    assert cycle.period == approx(period, rel=1e-7)
    lcjax.save_model(model, cycle.y0, tmp_path / "copy.xml")
    names = [name for name in model.state_names if name != "next"]
    expected = [cycle.observe(0.137 * period, name) for name in names]
    for row in by_roadrunner(tmp_path / "copy.xml", names, period):
        assert row == approx(expected, rel=1e-5)
    assert lcjax.load_model(tmp_path / "copy.xml").initial_state == approx(cycle.y0, rel=1e-12)


@slow
def test_the_time_of_a_dose_follows_the_constants(tmp_path):
    model = load(tmp_path, FILES["a set time"][0]).with_parameters({"t0": 15.0})
    expected = 2 * np.exp(-0.9) / (1 - np.exp(-2.4))
    assert lcjax.find_cycle(model).y0 == approx([expected], rel=1e-6)


def test_events_that_fire_once_move_the_initial_state(tmp_path):
    events = event("late", "time > 50", k="3 * k"), event("early", "time > 5 && t0 > 1", k="k + 1")
    with pytest.warns(lcjax.LcjaxWarning, match="fires for the last time"):
        model = load(tmp_path, with_events(*events, event("first", "x > 0", False, x="7"), **DECAY))
    start = dict(zip(model.state_names, model.initial_state, strict=True))
    assert start == approx({"x": 7, "k": 3.3})
    changed = model.with_parameters({"t0": 0.5}).initial_state
    assert changed[model.state_names.index("k")] == approx(0.3)
    lcjax.save_model(model, model.initial_state, tmp_path / "copy.xml")
    assert "late" not in (tmp_path / "copy.xml").read_text()


@pytest.mark.parametrize(
    ("trigger", "message"), [("x == 2", "for equality"), ("x > time^2", "do not repeat")]
)
def test_a_trigger_that_cannot_be_followed_is_refused(trigger, message, tmp_path):
    with pytest.raises(lcjax.InputError, match=message):
        load(tmp_path, with_events(event("odd", trigger, x="0"), **DECAY))


@slow
def test_the_yeast_cell_cycle_from_the_command_line(shared, run, tmp_path):
    """Chen et al. (2004), Molecular Biology of the Cell 15:3841."""
    path = shared / "sbml" / "BIOMD0000000056.xml"
    status, out, _ = run("cycle", path, "--sensitivities", "--json", "--out", tmp_path)
    found = json.loads(out)
    assert status == 0 and found["period"] == approx(101.21846, rel=1e-7)
    # A cell grows until it divides, so its period follows the doubling time alone.
    slopes = found["sensitivities"]["period"]
    growth = np.log(2) / 90
    share = np.exp(-growth * (1.026 / growth - 32))
    assert found["period"] == approx(-np.log(share) / growth, rel=1e-7)
    assert slopes["mdt"] == approx(1.026 / growth / found["period"], rel=1e-6)
    assert {name for name, slope in slopes.items() if abs(slope) > 1e-6} == {"mdt", "mu", "D", "F"}
    model = lcjax.load_model(tmp_path / "steady_state.xml")
    assert len(model.equations.resets.names) == 4
    cycle = lcjax.find_cycle(model)
    assert lcjax.biomarkers(cycle, voltage="IEP")["peak"] == approx(0.30261917, rel=1e-5)
    expected = cycle.evaluate(0.137 * cycle.period)
    for row in by_roadrunner(tmp_path / "steady_state.xml", model.state_names, found["period"]):
        assert row == approx(expected, rel=1e-4, abs=1e-8)
