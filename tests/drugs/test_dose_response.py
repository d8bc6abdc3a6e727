"""Doses of drugs, against SciPy, finite differences and published values."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from conftest import STORED
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import lcjax
from lcjax.cli.app import main
from lcjax.populations.population import _runs

CHANNELS = {"IKr": "g_out:i_out", "INa": "g_in"}
CIPA = "cellml/ohara_rudy_cipa_v1_2017.cellml"


@given(st.integers(0, 70), st.integers(1, 9))
def test_runs_hold_each_member_once_and_only_one_is_short(count, length):
    runs = _runs(np.random.default_rng(count).normal(size=(count, 3)), np.arange(count), length)
    assert sorted(member for run in runs for member in run) == list(range(count))
    assert len(runs) == -(-count // length)
    assert all(len(run) <= length for run in runs)


def made_up(qnets, rhythms=None, results=None, **changes):
    """A response of a control and of samples at 1 to 4 Cmax, with measures set by member."""
    size = 1 + np.size(qnets)
    normal = {"apd90": 300, "beats": 1, "multipliers": 0.9}
    columns = {name: np.full(size, float(value)) for name, value in normal.items()}
    columns |= {name: np.full(size, "successful", object) for name in ("results", "rhythms")}
    columns["qnet"] = np.append(0.07, qnets)
    named = {"results": results or {}, "rhythms": (results or {}) | (rhythms or {})}
    for name, by_member in (changes | named).items():
        columns[name][list(by_member)] = list(by_member.values())
    multiples = np.append(0, np.tile([1.0, 2, 3, 4], len(qnets)))
    labels = {"drug": np.array(["control"] + ["x"] * (size - 1), object), "multiple": multiples}
    labels |= {"sample": (np.arange(size) + 3) // 4, "concentration": 10 * multiples}
    results, beats, multipliers, rhythms = map(
        columns.pop, ("results", "beats", "multipliers", "rhythms")
    )
    arrays = results, np.ones(size), beats, np.zeros((size, 1)), multipliers
    population = lcjax.Population("cell", ("V",), (), {}, labels, *arrays, columns, rhythms)
    return lcjax.DoseResponse(None, population, True, ())


def test_abnormal_beats_are_flagged():
    response = made_up(
        np.full((2, 4), 0.06),
        {1: "alternans", 2: "longer_pattern", 3: "afterdepolarisation", 4: "skipped_beats"},
        {5: "not_repolarised", 6: "not_periodic", 7: "not_excited"},
        beats={1: 2, 2: 3, 4: 2},
        multipliers={8: 0.999},
    )
    members = response.members
    assert " ".join(members["result"]) == (
        "successful alternans longer_pattern afterdepolarisation skipped_beats not_repolarised "
        "not_periodic not_excited successful"
    )
    assert np.flatnonzero(members["may_differ"]).tolist() == [1, 2, 4, 6, 8]
    assert np.flatnonzero(np.isnan(members["apd90"])).tolist() == [5, 6, 7]
    assert response.scores["x"].unscored == 1
    json.dumps(response.rows, allow_nan=False)


def test_scores_are_classed_by_sample():
    means = np.array([0.05, 0.058, 0.06, 0.068, 0.069])
    response = made_up(means[:, None] + [0.003, 0.001, -0.001, -0.003])
    score = response.scores["x"]
    assert (score.score, score.risk) == (pytest.approx(0.06), "intermediate")
    assert score.shares == {"high": 0.2, "intermediate": 0.6, "low": 0.2}
    np.testing.assert_allclose(score.interval, np.percentile(means, [2.5, 97.5]))
    assert dataclasses.replace(response, classified=False).scores["x"].risk is None


def paced_qnet(g_out):
    """The outward charge of the stored cell in its sixth beat, from its equations typed again."""

    def rates(t, y, stimulus):
        v, m, h, n, _ = y
        out, opening = g_out * n * (v + 85), 0.1 * (v + 40) / -np.expm1(-(v + 40) / 10)
        return [
            stimulus - 1.2 * m**3 * h * (v - 45) - out - 0.12 * (v + 80),
            opening * (1 - m) - 4 * np.exp(-(v + 65) / 18) * m,
            (1 / (1 + np.exp((v + 55) / 7)) - h) / (15 if v < -45 else 60),
            (1 / (1 + np.exp(-(v + 20) / 9)) - n) / 90,
            out / 1000,
        ]

    y = np.array([-80, 0.01, 0.95, 0.02, 0])
    for _ in range(6):
        y[-1] = 0
        for span, stimulus in (((0, 2), 25), ((2, 400), 0)):
            y = solve_ivp(rates, span, y, "LSODA", args=(stimulus,), rtol=1e-10, atol=1e-12).y[
                :, -1
            ]
    return y[-1]


@pytest.mark.slow
def test_the_command_agrees_with_scipy_and_resumes(tmp_path, capsys):
    table, out = tmp_path / "drugs.csv", tmp_path / "out"
    table.write_text("drug,cmax_nM,hERG_IC50,IKs_IC50\nx,10,80,\nx,10,100,\nx,10,120,\ny,5,200,7\n")
    command = ["drug", str(STORED / "paced_cell.mmt"), str(table), "--out", str(out), "--json"]
    command += ["--channel", "IKr=g_out:i_out"]
    assert main(command) == 0
    values = json.loads(capsys.readouterr().out)
    rows = [row for row in values["rows"] if row["drug"] == "x"]
    expected = [paced_qnet(0.6 / (1 + dose / 100)) for dose in (0, 10, 20, 30, 40)]
    np.testing.assert_allclose([row["qnet"] for row in rows], expected, rtol=1e-5)
    assert values["scores"]["x"]["score"] == pytest.approx(np.mean(expected[1:]), rel=1e-5)
    assert values["scores"]["x"]["risk"] is None
    assert len(lcjax.read_table(out / "samples.csv")["qnet"]) == 16
    assert len(list(out.glob("*.png"))) == 3
    for name in ("doses.csv", "samples.csv", "scores.csv"):
        saved = lcjax.read_table(out / name)
        assert list(saved["absent_channels"] == "IKs") == list(saved["drug"] == "y")

    stopped = lcjax.load_population(out / "doses.nc")
    stopped.results[7:], stopped.biomarkers["qnet"][7:] = "not_solved", 0
    stopped.biomarkers["peak"][0] = 123.0
    lcjax.save_population(stopped, out / "doses.nc", overwrite=True)
    assert main([*command, "--resume"]) == 0
    resumed = json.loads(capsys.readouterr().out)
    assert resumed["rows"][0]["peak"] == 123.0
    assert resumed["scores"]["y"]["score"] == pytest.approx(values["scores"]["y"]["score"], 1e-5)


@pytest.mark.slow
def test_qnet_is_differentiable_by_the_ic50():
    model = lcjax.load_model(STORED / "paced_cell.mmt")

    def dosed(ic50):
        return lcjax.with_drug(model, lcjax.Drug("x", {"IKr": ic50}), 20.0, channels=CHANNELS)

    start = lcjax.find_cycle(dosed(100.0))
    slope = jax.grad(lambda x: lcjax.qnet(lcjax.find_cycle(dosed(x), start), channels=CHANNELS))
    behind, ahead = (paced_qnet(0.6 / (1 + 20 / ic50)) for ic50 in (99.5, 100.5))
    assert slope(100.0) == pytest.approx(ahead - behind, rel=1e-3)


@pytest.mark.exhaustive
def test_ten_tusscher_agrees_with_appredict(shared):
    model = lcjax.load_model(shared / "cellml" / "ten_tusscher_model_2006_epi.cellml", period=1000)
    drug = lcjax.Drug("x", {"hERG": 10 ** (9 - 4.5)})
    rows = lcjax.dose_response(model, drug, concentrations=[1e3, 1e4]).rows
    # The values in ApPredict's tests.
    np.testing.assert_allclose([row["apd90_change"] for row in rows], [0, 1.21, 9.81], atol=0.05)


@pytest.mark.slow
def test_cipas_training_drugs(shared):
    drugs = lcjax.read_drugs(shared / "drugs" / "drugs.csv")
    multiples = 0.5, 1, 2, 3, 4, 5, 10, 15, 20, 25
    model = lcjax.load_model(shared / CIPA, period=2000)
    response = lcjax.dose_response(model, drugs, multiples=multiples)
    names, doses, qnets = lcjax.read_table(shared / "drugs" / "qnet.csv").values()
    published = dict(zip(zip(names, doses, strict=True), qnets, strict=True))
    for row in response.rows:
        if not row["may_differ"] and row["result"] != "not_repolarised":
            assert row["qnet"] == pytest.approx(published[row["drug"], row["multiple"]], abs=2e-4)
    for drug, score in response.scores.items():
        mean = np.mean([published[drug, multiple] for multiple in (1, 2, 3, 4)])
        assert score.risk == (
            "high" if mean < 0.0579 else "intermediate" if mean < 0.0689 else "low"
        )
        assert score.score == pytest.approx(mean, abs=2e-4) or drug == "quinidine"


@pytest.mark.exhaustive
def test_fdas_bepridil_samples(shared):
    folder = shared / "drugs" / "fda"
    (drug,) = lcjax.read_drugs(
        folder / "IC50_samples.csv", folder / "boot_pars.csv", cmax=33
    ).values()
    model = lcjax.load_model(shared / CIPA, period=2000)
    response = lcjax.dose_response(model, drug.blocking(["INa", "INaL", "ICaL"]))
    published = lcjax.read_table(folder / "bepridil_qnet.csv")["qnet_nC_per_uF"]
    assert np.mean(np.abs(1000 * response.members["qnet"][1:] - published) < 0.2) >= 0.99
    assert 1000 * response.scores["drug"].score == pytest.approx(46.67, abs=0.1)
