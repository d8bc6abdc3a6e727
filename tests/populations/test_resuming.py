"""A population resumes only its own run."""

import dataclasses

import numpy as np
import pytest
from conftest import STORED
from systems import noble

import lcjax
from lcjax.cycles.fingerprint import fingerprint, require_same

CELL = (STORED / "paced_cell.mmt").read_text()


def cell(folder, text=CELL, name="cell.mmt", **options):
    (folder / name).write_text(text)
    return lcjax.load_model(folder / name, **options)


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (("0.12 * (V", "0.13 * (V"), "the equations changed"),
        # No rate differs at rest, or at the start of a beat.
        (("15, 60)", "15, 61)"), "the equations changed"),
        (("g_out = 0.6", "g_out = 0.7"), r"currents.g_out was 0.6, not 0.7"),
        (("gates.h = 0.95", "gates.h = 0.9"), r"initial state changed \(gates.h was 0.95"),
        (("2 400 0", "2 500 0"), "pacing.period was 400, not 500"),
    ],
)
def test_an_edited_file_is_refused_by_name(edit, named, tmp_path):
    saved = fingerprint(cell(tmp_path), None)
    with pytest.raises(lcjax.InputError, match=named):
        require_same("The run", saved, fingerprint(cell(tmp_path, CELL.replace(*edit)), None))


@pytest.mark.filterwarnings("error")
def test_a_file_may_be_renamed_and_commented(tmp_path):
    commented = CELL.replace("[gates]", "# The gates.\n[gates]").replace("0.12 *", "0.120 *")
    other = fingerprint(cell(tmp_path, commented, "renamed.mmt"), None)
    assert other == fingerprint(cell(tmp_path), None)


def test_equations_from_other_software_are_compared_by_their_rates(tmp_path, monkeypatch):
    saved = fingerprint(cell(tmp_path), None)
    monkeypatch.setattr("lcjax.cycles.fingerprint.software", lambda: b"later")
    with pytest.warns(lcjax.LcjaxWarning, match="could not be checked: the text of the equations"):
        require_same("It", saved, fingerprint(cell(tmp_path, CELL.replace("60)", "61)")), None))
    with pytest.raises(lcjax.InputError, match="the equations changed"):
        require_same("It", saved, fingerprint(cell(tmp_path, CELL.replace(".12", ".13")), None))


def test_other_settings_are_refused_by_name():
    members = {"g_na": [1.0, 1.1]}
    population = lcjax.solve_population(noble(), members, progress=False)
    saved, observing = population.fingerprint, noble()
    equations = dataclasses.replace(observing.equations, observed="Na")
    for model, method, named in [
        (noble(), lcjax.Collocation(rtol=1e-8), "method had rtol=1e-06, not rtol=1e-08"),
        (noble(), lcjax.Shooting(), "method changed"),
        (noble().with_held_states("K"), lcjax.Collocation(), r"held states was none, not K"),
        (
            observing._with_equations(equations),
            lcjax.Collocation(),
            "observed variable was V, not Na",
        ),
    ]:
        with pytest.raises(lcjax.InputError, match=named):
            require_same("The run", saved, fingerprint(model, method))
    with pytest.raises(lcjax.InputError, match="the values of g_na changed"):
        lcjax.solve_population(noble(), {"g_na": [1.0, 1.2]}, resume=population)


@pytest.mark.slow
def test_a_population_of_version_1_resumes_and_says_what_is_unchecked():
    earlier = lcjax.load_population(STORED / "population_1.nc")

    def hopf(t, y, p):
        growth = p["mu"] - y[0] ** 2 - y[1] ** 2
        return growth * y[0] - y[1], growth * y[1] + y[0]

    model = lcjax.ode(hopf, [0.5, 0.0], {"mu": 0.25}, state_names=("x", "y"))
    expected = earlier.biomarkers["peak"].copy()
    earlier.results[1], earlier.biomarkers["peak"][1] = "not_solved", 0
    with pytest.warns(lcjax.LcjaxWarning, match="not be checked: the held states, equations, "):
        resumed = lcjax.solve_population(model, earlier.parameters, resume=earlier)
    np.testing.assert_allclose(resumed.biomarkers["peak"], expected, atol=1e-6)
    assert resumed.rhythms.tolist() == ["successful", "successful", "at_rest"]
    with pytest.raises(lcjax.InputError, match="parameter values changed"):
        lcjax.solve_population(
            model.with_parameters({"mu": 0.9}), earlier.parameters, resume=earlier
        )
