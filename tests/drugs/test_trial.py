"""Trials on many cells, against single solves, SciPy's statistics and long pacing in Myokit."""

import csv
import json

import numpy as np
import pytest
from conftest import STORED
from figures import assert_legible
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from systems import approx

import lcjax
from benchmarks.peer_myokit import Peer, sundials
from benchmarks.protocols import DRUGS, beat_from
from lcjax.drugs import trial

CELL = STORED / "paced_cell.mmt"
CHANNELS = {"IKr": "g_out:i_out", "INa": "g_in"}
BLOCKER = lcjax.Drug("blocker", {"IKr": 100.0}, cmax=50.0, unit="uM")
CELLS = {"factor.IKr": [1.0, 0.7, 1.4], "g_in": [1.2, 1.5, 1.0]}


@pytest.fixture(scope="module")
def cell():
    return lcjax.with_channel_factors(lcjax.load_model(CELL), CHANNELS)


def dosed(cell, drugs=BLOCKER, **options):
    return lcjax.dose_response(cell, drugs, progress=False, **{"multiples": (1, 4)} | options)


@pytest.fixture(scope="module")
def response(cell):
    return dosed(cell, cells=CELLS)


def test_each_dose_is_compared_with_its_own_cell(cell, response):
    assert [(row["cell"], row["multiple"]) for row in response.rows] == [
        (index, multiple) for index in range(3) for multiple in (0, 1, 4)
    ]
    control = lcjax.find_cycle(cell)
    for row in response.rows:
        conductance = 0.6 * CELLS["factor.IKr"][row["cell"]]
        before, after = (
            lcjax.biomarkers(
                lcjax.find_cycle(
                    cell.with_parameters(
                        {"g_out": conductance * share, "g_in": CELLS["g_in"][row["cell"]]}
                    ),
                    control,
                )
            )
            for share in (1, 1 / (1 + row["concentration"] / 100))
        )
        for name in ("apd90", "triangulation", "peak"):
            assert row[name] == approx(after[name], abs=2e-3)
            assert row[f"{name}_change"] == approx(after[name] - before[name], abs=2e-3)
    changes = [row["apd90_change"] for row in response.rows if row["multiple"] == 4]
    (summary,) = (x for x in response.changes if (x["multiple"], x["biomarker"]) == (4, "apd90"))
    assert (summary["cells"], summary["median"]) == (3, approx(np.median(changes)))
    json.dumps([response.rows, response.incidence, response.changes], allow_nan=False)


def test_a_population_gives_the_same_and_a_stopped_trial_resumes(cell, response, monkeypatch):
    population, saved = lcjax.solve_population(cell, CELLS, progress=False), []

    def stop(so_far):
        saved.append(so_far)
        raise KeyboardInterrupt

    monkeypatch.setattr("lcjax.populations.population._CHUNK", 5)
    with pytest.raises(KeyboardInterrupt):
        dosed(cell, cells=population, after_chunk=stop)
    assert (saved[0].results == "not_solved").sum() == 4
    resumed = dosed(cell, cells=population, resume=saved[0])
    np.testing.assert_allclose(resumed.members["apd90"], response.members["apd90"], atol=2e-3)
    with pytest.raises(lcjax.InputError, match="other members"):
        dosed(cell, cells=population.select([2, 1, 0]), resume=saved[0])


@pytest.mark.slow
def test_the_accelerators_path_gives_the_same(cell, response, monkeypatch):
    monkeypatch.setattr("lcjax.populations.population.on_accelerator", lambda: True)
    mapped = dosed(cell, cells=CELLS)
    np.testing.assert_allclose(mapped.members["apd90"], response.members["apd90"], atol=2e-3)


def test_a_stated_interval_gives_a_band(cell):
    drug = lcjax.Drug("x", {"IKr": 100.0}, ic50_interval={"IKr": (50, 200)}, cmax=50.0)
    row = dosed(cell, drug, multiples=[1]).rows[1]
    ends = [lcjax.Drug(f"x{x}", {"IKr": x}, cmax=50.0) for x in (200.0, 100.0, 50.0)]
    low, middle, high = (x["apd90_change"] for x in dosed(cell, ends, multiples=[1]).rows[1::2])
    assert (row["samples"], row["apd90_change"]) == (101, approx(middle, abs=2e-3))
    assert (row["apd90_change_low"], row["apd90_change_high"]) == approx((low, high), rel=0.03)
    crossed = dosed(cell, drug, multiples=[1], cells=CELLS, samples=3)
    assert [each["samples"] for each in crossed.rows] == 3 * [1, 3]
    assert any("are left out" in note for note in dosed(cell, drug, cells=CELLS).notes)


@given(st.integers(0, 1000))
def test_incidence_and_susceptibility_are_scipys(seed):
    random, count = np.random.default_rng(seed), 40
    factors = {"other": random.normal(size=count), "cause": random.normal(size=count)}
    hit, before = factors["cause"] < random.uniform(-0.5, 0.5), np.arange(count) < 2
    results = np.column_stack(
        [
            np.where(before, "alternans", "successful"),
            np.where(hit, "afterdepolarisation", "successful"),
        ]
    )
    columns = {"result": results.ravel(), "cell": np.repeat(np.arange(count), 2)}
    doses = [trial.Dose({"concentration": k}, np.arange(k, 2 * count, 2)[:, None]) for k in (0, 1)]
    control, row = trial.incidence(columns, doses)
    interval = stats.binomtest(hit.sum(), count).proportion_ci(method="wilson")
    assert (control["alternans"], control["abnormal"], row["alternans_low"]) == (0.05, 0.05, 0)
    found = row["afterdepolarisation"], row["abnormal_low"], row["abnormal_high"]
    assert found == approx((hit.mean(), *interval))
    first, second = trial.susceptibility(columns, doses, factors)
    assert (first["parameter"], first["auc"], first["affected"]) == ("cause", 0, hit[2:].sum())
    pairs = factors["other"][hit & ~before, None] > factors["other"][~hit & ~before]
    assert second["auc"] == approx(pairs.mean())


def test_cells_of_another_model_or_pacing_are_named(cell):
    with pytest.raises(lcjax.InputError, match="from another model: they have the state"):
        dosed(cell, cells=lcjax.load_population(STORED / "population_1.nc"))
    with pytest.raises(lcjax.InputError, match=r"may be from another model.*gNa"):
        dosed(cell, cells={"ina.gNa": [1.0]})
    with pytest.raises(lcjax.InputError, match="no cells"):
        dosed(cell, cells={"g_in": []})
    faster = lcjax.solve_population(
        cell.with_parameters({"pacing.period": 200}), CELLS, progress=False
    )
    with pytest.warns(lcjax.LcjaxWarning, match="another model, pacing period"):
        dosed(cell, cells=faster, multiples=[1])


def test_figures(response):
    curves, beats = lcjax.plot_dose_response(response), lcjax.plot_drug_beats(response)
    assert (curves.axes[-1].get_xscale(), curves.axes[-1].get_xlabel()) == (
        "log",
        "concentration (µM)",
    )
    assert [tick.get_text() for tick in curves.axes[-1].get_xticklabels()] == ["0.2", "0.05"]
    assert [len(axes.collections[0].get_segments()) for axes in beats.axes] == [3, 3, 3]
    assert_legible(curves, beats)


def test_a_population_and_then_its_trial_on_the_command_line(run, tmp_path):
    model = CELL, "--channel", "IKr=g_out:i_out", "--channel", "INa=g_in"
    varied = "--vary", "factor.IKr,factor.INa=0.7:1.4", "--members", 6, "--keep", "triangulation=0:"
    assert run("population", *model, *varied, "--out", tmp_path / "cells")[0] == 0
    (tmp_path / "drugs.csv").write_text("drug,Cmax (uM),hERG IC50 (uM)\nA,0.05,0.1\n")
    job = *model[:1], tmp_path / "drugs.csv", *model[1:], "--multiples", "1,4"
    cells = "--cells", tmp_path / "cells" / "kept.csv"
    status, out, _ = run("drug", *job, *cells, "--json", "--out", tmp_path, "--format", "pdf,svg")
    values, kept = json.loads(out), lcjax.read_table(cells[1])
    controls = [row["apd90"] for row in values["rows"] if not row["concentration"]]
    assert (status, controls) == (0, approx(kept["apd90"], abs=2e-3))
    assert [row["successful"] for row in values["incidence"]] == [1, 1, 1]
    assert lcjax.read_table(tmp_path / "incidence.csv")["concentration (nM)"].tolist() == [
        0,
        50,
        200,
    ]
    units = dict(csv.reader((tmp_path / "doses_units.csv").read_text().splitlines()))
    assert (units["triangulation_change"], units["peak"]) == ("ms", "mV")
    assert (tmp_path / "beats.pdf").read_bytes()[:4] == b"%PDF" and not list(tmp_path.glob("*.png"))
    assert "<svg" in (tmp_path / "dose_response.svg").read_text()
    status, out, _ = run("drug", *job, "--cells", tmp_path / "cells" / "population.nc")
    assert (status, "6 cells" in out, "Incidence" in out) == (0, True, True)
    status, _, err = run("drug", "beeler-reuter", job[1], *cells)
    assert (status, "from another model" in err) == (2, True)


@pytest.mark.slow
def test_cells_of_a_published_model_have_the_rhythms_of_long_pacing(shared, tmp_path):
    if not sundials():
        pytest.skip("needs SUNDIALS and a C compiler, for Myokit")
    model = lcjax.load_model(shared / "mmt" / "ohara-2011.mmt", period=1000)
    cells = {"factor.IKr": [1.5, 0.4], "factor.ICaL": [0.6, 1.8], "factor.INaCa": [1.3, 0.8]}
    response = lcjax.dose_response(model, DRUGS[0], multiples=[30], cells=cells, progress=False)
    peer, rows = Peer(model, tmp_path, 1e-6, 1e-8), response.rows[1::2]
    assert [row["result"] for row in rows] == ["successful", "not_repolarised"]
    assert [response.incidence[1][n] for n in ("not_repolarised", "any_afterdepolarisation")] == [
        0.5,
        0.5,
    ]
    for row in rows:
        values = {name[7:]: column[row["cell"]] for name, column in cells.items()}
        values["IKr"] /= 1 + (60 / 5.2) ** 0.9
        names = {"IKr": "ikr.gKr", "ICaL": "ical.PCa_base", "INaCa": "inaca.gNaCa"}
        peer.set({names[name]: x * model.parameters[names[name]] for name, x in values.items()})
        state = peer.repeat(
            response.population.y0[2 * row["cell"]], 1000.0, 200 if row["apd90"] is None else 1500
        )
        onset, _, apd = beat_from(peer, state)
        assert onset > -60 if row["apd90"] is None else apd == approx(row["apd90"], abs=0.1)


@pytest.mark.slow
def test_a_cell_with_a_rival_rhythm_keeps_the_one_that_pacing_reaches(shared):
    """Its first beat under the drug lasts almost a period. The APD is Myokit's after 2,400."""
    factors = {
        "ICaL": 1.67165,
        "IK1": 0.53163,
        "IKr": 0.92412,
        "IKs": 1.17665,
        "INa": 0.65018,
        "INaCa": 0.85612,
        "INaK": 0.48923,
        "INaL": 1.75515,
        "Ito": 0.99497,
    }
    model = lcjax.load_model(shared / "mmt" / "ohara-2011.mmt", period=1000)
    drug = lcjax.Drug("dofetilide", {"IKr": 5.2, "ICaL": 26700}, {"IKr": 0.9})
    cells = {f"factor.{name}": [value] for name, value in factors.items()}
    row = lcjax.dose_response(model, drug, concentrations=[20], cells=cells, progress=False).rows[1]
    assert (row["beats"], row["apd90"]) == (1, approx(603.927, abs=0.1))


@pytest.mark.slow
def test_a_cell_that_is_irregular_on_the_way_gets_the_rhythm_that_it_settles_to(shared):
    """In Myokit it is irregular from about beat 300 to 500, and ends at -12.18 mV after 6,000."""
    model = lcjax.load_model(shared / "mmt" / "ohara-2011.mmt", period=1000)
    quinidine = lcjax.read_drugs(shared / "hard" / "tables" / "lab_ic50.csv")["Quinidine"]
    factors = {
        "ICaL": 1.26619,
        "IK1": 1.40797,
        "IKr": 0.51523,
        "IKs": 0.95469,
        "INa": 0.59164,
        "INaCa": 0.46113,
        "INaK": 0.66415,
        "INaL": 0.46812,
        "Ito": 1.81767,
    }
    cells = {f"factor.{name}": [value] for name, value in factors.items()}
    row = lcjax.dose_response(model, quinidine, multiples=[10], cells=cells, progress=False).rows[1]
    assert (row["result"], row["beats"]) == ("not_repolarised", 1)
    assert row["rest"] == approx(-12.18, abs=0.02)
