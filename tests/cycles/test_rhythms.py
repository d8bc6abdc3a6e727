"""The names of rhythms: on drawn voltages, and for a cycle, a population, doses and a fit."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import name_of, noble

import lcjax
from lcjax.cycles.rhythms import RHYTHMS, NormalBeat, _Beats, _shape, code_of

NORMAL = NormalBeat(rest=-85.0, amplitude=125.0, late=150.0, hump=0.0)
# Corners of one beat of 1,000 ms, as (time, voltage).
UPSTROKE = [(0, -85), (2, 40), (20, 5), (60, 25)]
PLAIN = [*UPSTROKE, (300, -85), (1000, -85)]
SHORT = [*UPSTROKE, (200, -85), (1000, -85)]
DRAWN = {
    "successful": [PLAIN],
    "alternans": [PLAIN, SHORT],
    "longer_pattern": [PLAIN, SHORT, SHORT],
    "skipped_beats": [PLAIN, [(0, -85), (2, -70), (30, -85), (1000, -85)]],
    "afterdepolarisation": [[*UPSTROKE, (300, -30), (340, -25), (600, -85), (1000, -85)]],
    "not_repolarised": [[(0, -58), (2, 10), (400, -58), (1000, -58)]],
    "not_captured": [[*PLAIN[:-1], (550, -70), (560, 30), (800, -85), (1000, -85)]],
}
ALSO_NORMAL = [
    [(0, -58), *UPSTROKE[1:], (300, -85), (1000, -58)],  # a pacemaker potential
    [(0, -85), (2, -65), (200, -55), (203, 40), (215, 5), (260, 25), (500, -85), (1000, -85)],
]


@pytest.mark.parametrize(
    ("name", "beats"), [*DRAWN.items(), *(("successful", [each]) for each in ALSO_NORMAL)]
)
@given(st.integers(0, 1000), st.sampled_from([1.0, 1e-3]))
def test_drawn_beats_are_named_in_any_unit_and_on_any_mesh(name, beats, seed, unit):
    corners = np.vstack([np.add(beat, [1000 * i, 0]) for i, beat in enumerate(beats)]).T
    further = np.random.default_rng(seed).uniform(0, corners[0, -1], 200)
    times = np.union1d(corners[0], further)[1:]
    drawn = _Beats(unit * times, unit * np.interp(times, *corners), len(beats), True, unit * 2)
    normal = NormalBeat(*(unit * each for each in NORMAL))
    assert RHYTHMS[code_of(0, len(beats), _shape(drawn, normal), normal)] == name


def beeler_reuter(period=1000.0, **values):
    return lcjax.models.BeelerReuter(period=period).with_parameters(values)


@pytest.mark.slow
def test_a_cycle_a_population_and_a_fit_name_a_rhythm_alike():
    table = {"pacing.period": [1000, 280, 1000, 3000], "g_k1": [0.35, 0.35, 0.105, 0.07]}
    table["g_x1"] = [0.8, 0.8, 0.24, 0.8]
    names = ["successful", "alternans", "not_repolarised", "not_captured"]
    population = lcjax.solve_population(beeler_reuter(), table, progress=False)
    assert population.rhythms.tolist() == names
    assert population.results.tolist() == ["successful", "successful", *names[2:]]
    assert (population.biomarkers["apd90"] > 0).tolist() == [True, True, False, False]
    assert population.within({}).tolist() == [True, True, False, False]

    models = [
        beeler_reuter().with_parameters(dict(zip(table, row, strict=True)))
        for row in zip(*table.values(), strict=True)
    ]
    with pytest.warns(lcjax.LcjaxWarning, match="its APD has no meaning") as caught:
        cycles = [lcjax.find_cycle(model) for model in models]
    assert sum("no meaning" in str(each.message) for each in caught) == 2
    assert [(name_of(each), each.rhythm) for each in cycles] == [("successful", x) for x in names]
    for name, cycle in zip(names, cycles, strict=True):
        data = {"peak": (30.0, 1.0)}
        notes = " ".join(lcjax.Posterior(cycle.model, data, ["g_s"], start=cycle).notes)
        assert (f"is {name}." in notes) == (name != "successful")


def test_a_spontaneous_cell_that_stops_depolarised():
    population = lcjax.solve_population(
        noble(), {"g_leak": [1.81, 0.0], "g_na": [1, 0.3]}, progress=False
    )
    assert population.y0[1, 0] < -70 < -45 < population.y0[0, 0]
    assert population.results.tolist() == ["at_rest", "at_rest"]
    assert population.rhythms.tolist() == ["not_repolarised", "at_rest"]


@pytest.mark.slow
def test_a_member_that_rests_at_minus_58_has_no_apd(shared, tmp_path, run):
    path = shared / "mmt" / "carro-2011.mmt"
    model = lcjax.load_model(path, period=1000)
    (tmp_path / "cells.csv").write_text(f"gK1\n{0.06 * float(model.parameters['ik1.gK1'])}\n")
    table = "--table", tmp_path / "cells.csv"
    run("population", path, "--period", 1000, *table, "--out", tmp_path)
    saved = lcjax.read_table(tmp_path / "population.csv")
    assert saved["rest"][0] == pytest.approx(-58, abs=0.5)
    assert np.isnan(saved["apd90"][0])
    drug = lcjax.Drug("x", {"IK1": 6.0})
    row = lcjax.dose_response(model, drug, concentrations=[94.0], progress=False).rows[1]
    assert saved["result"][0] == row["result"] == "not_repolarised"
    values = json.loads(run("cycle", path, "--period", 1000, "--scale", "gK1=0.06", "--json")[1])
    assert (values["rhythm"], values["biomarkers"]["apd90"]) == ("not_repolarised", None)


@pytest.mark.slow
def test_a_fit_says_that_the_pacing_does_not_capture(shared, run):
    model = shared / "mmt" / "kernik-2019.mmt"
    status, _, err = run("fit", model, "apd90=400+-20", "--period", 2, "--parameters", "g_Kr")
    early, last = err.splitlines()[-2:]
    assert (status, "drift" in err) == (1, False)
    assert early.startswith("warning: The pacing does not capture")
    assert "not_periodic: The pacing does not capture" in last
