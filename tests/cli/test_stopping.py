"""Commands that are stopped or killed: nothing is lost, and their advice is true."""

import json
import shutil

import numpy as np
import pytest
from conftest import STORED
from systems import noble

import lcjax
from lcjax.atomic import write_whole

NOBLE = "noble-concentration"


@pytest.fixture
def fit(noble_csv):
    return "fit", NOBLE, noble_csv, "--parameters", "g_na,g_k"


@pytest.fixture
def population(tmp_path):
    (tmp_path / "cells.csv").write_text("g_na\n0.9\n1.1\n")
    return "population", NOBLE, "--table", tmp_path / "cells.csv"


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    monkeypatch.setattr("lcjax.cli.output.Folder.draw", lambda *_: None)
    monkeypatch.setattr("lcjax.cli.fit._draw", lambda *_: None)
    for name in ("plot_population", "plot_dose_response", "plot_drug_beats"):
        monkeypatch.setattr(lcjax, name, lambda *_, **__: None)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def stop(*_, **__):
    raise KeyboardInterrupt


def killed_runs(run, command, folder, monkeypatch):
    """An unbroken run's result, and its folder as a kill after each stored file would leave it."""
    copies, write = [folder / "empty"], write_whole

    def write_and_copy(path, contents):
        write(path, contents)
        copies.append(shutil.copytree(path.parent, folder / str(len(copies))))

    with monkeypatch.context() as patch:
        patch.setattr("lcjax.data.stored.netcdf.write_whole", write_and_copy)
        patch.setattr("lcjax.cli.population._SAVE_INTERVAL", 0.0)
        status, out, _ = run(*command, "--json", "--out", folder / "unbroken")
    assert status == 0
    return json.loads(out), copies


@pytest.mark.slow
def test_a_fit_that_is_killed_at_any_stage_gives_the_same_draws(run, fit, tmp_path, monkeypatch):
    command = *fit, "--iterations", 400
    unbroken, copies = killed_runs(run, command, tmp_path, monkeypatch)
    assert [path.name for path in copies[1].iterdir()] == ["estimate.nc"]
    for copy in copies[:-1]:
        if copy != copies[0]:
            monkeypatch.setattr("lcjax.cli.estimate.fit", None)
        resumed = json.loads(run(*command, "--json", "--out", copy, "--resume")[1])
        assert (resumed["mle"], resumed["posterior"]) == (unbroken["mle"], unbroken["posterior"])

    for more in (["--log-likelihood"], []):
        assert run(*command, "--out", copies[-1], "--resume", *more)[0] == 0
        assert lcjax.load_samples(copies[-1] / "samples.nc").log_likelihood

    folder = tmp_path / "unbroken"
    finished = contents(folder)
    status, out, _ = run(*fit, "--iterations", 0, "--out", folder, "--resume", "--json")
    assert (status, json.loads(out)["mle"]) == (0, unbroken["mle"])
    status, _, err = run(*command, "--scale", "tau=2", "--out", folder, "--resume")
    assert (status, "tau was 2.5, not 5" in err) == (2, True)
    (folder / "checkpoint.nc").rename(tmp_path / "checkpoint.nc")
    status, _, err = run(*command, "--out", folder, "--resume")
    assert (status, "nothing to resume it from" in err) == (2, True)
    assert contents(folder) | {"checkpoint.nc": finished["checkpoint.nc"]} == finished


@pytest.mark.slow
@pytest.mark.parametrize("name", ["population", "drug"])
def test_members_of_a_killed_run_are_those_of_an_unbroken_one(name, run, tmp_path, monkeypatch):
    command, stored = ("population", NOBLE, "--vary", "g_na,g_leak=0.8:1.2"), "population.nc"
    command += "--members", 80
    if name == "drug":
        (tmp_path / "drugs.csv").write_text("drug,hERG_IC50_nM\nx,100\n")
        command, stored = ("drug", STORED / "paced_cell.mmt", tmp_path / "drugs.csv"), "doses.nc"
        doses = ",".join(map(str, range(1, 41)))
        command += "--channel", "IKr=g_out:i_out", "--concentrations", doses
    _, copies = killed_runs(run, command, tmp_path, monkeypatch)
    unbroken = lcjax.load_population(tmp_path / "unbroken" / stored)
    assert "not_solved" in lcjax.load_population(copies[1] / stored).results
    for copy in copies[:4]:
        assert run(*command, "--out", copy, "--resume")[0] == 0
        resumed = lcjax.load_population(copy / stored)
        assert resumed.rhythms.tolist() == unbroken.rhythms.tolist()
        np.testing.assert_allclose(resumed.y0, unbroken.y0, rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(resumed.biomarkers["apd90"], unbroken.biomarkers["apd90"], 1e-6)
    status, _, err = run(*command, "--out", copies[1], "--resume", "--rtol", 1e-7)
    assert (status, "rtol=1e-06, not rtol=1e-07" in err) == (2, True)


def test_an_estimate_is_printed_and_saved_before_sampling(run, fit, tmp_path, monkeypatch):
    monkeypatch.setattr(lcjax, "sample", stop)
    status, _, err = run(*fit, "--out", tmp_path)
    estimate = json.loads((tmp_path / "summary.json").read_text())["mle"]
    assert (status, err.endswith("Add --resume to carry on.\n")) == (130, True)
    assert f"{estimate['g_na']:.6g}" in err
    monkeypatch.setattr("lcjax.cli.estimate.fit", None)
    out = run(*fit, "--out", tmp_path, "--resume", "--iterations", 0, "--json")[1]
    assert json.loads(out)["mle"] == estimate


def test_advice_after_a_stop_fits_what_was_saved(run, population, tmp_path, monkeypatch):
    out = "--out", tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr(lcjax, "solve_population", stop)
        assert "--resume" not in run(*population)[2] + run(*population, *out)[2]
        assert run(*population, *out, "--resume")[0] == 130
    assert run(*population, *out, "--resume", "--keep", "period=0:1")[0] == 0
    finished = contents(out[1])
    with monkeypatch.context() as patch:
        patch.setattr(lcjax, "solve_population", stop)
        assert "--resume" not in run(*population, *out, "--overwrite")[2]
    assert contents(out[1]) == finished
    assert run(*population, *out, "--resume")[0] == 0
    assert contents(out[1]).keys() == finished.keys()
    monkeypatch.setattr(lcjax, "plot_population", stop)
    status, text, err = run(*population, *out, "--overwrite")
    assert (status, "2 kept" in text, "Replace --overwrite with --resume" in err) == (130, 1, 1)
    assert "kept.csv" not in contents(out[1])


@pytest.mark.slow
def test_scale_multiplies_a_column_and_set_is_refused(run, population, tmp_path):
    assert run(*population, "--scale", "g_na=1.05", "--out", tmp_path)[0] == 0
    scaled = lcjax.load_population(tmp_path / "population.nc")
    np.testing.assert_allclose(scaled.parameters["g_na"], [0.945, 1.155])
    assert scaled.periods[0] == pytest.approx(float(lcjax.find_cycle(noble(0.945)).period), 1e-6)
    for members in (population[2:], ("--range", "g_na=0.9:1.1")):
        status, _, err = run("population", NOBLE, *members, "--set", "g_na=1.05")
        assert (status, "each member has its own g_na" in err) == (2, True)


@pytest.mark.slow
def test_a_branch_is_printed_and_saved_before_its_loci(run, tmp_path, monkeypatch):
    monkeypatch.setattr(lcjax, "trace_locus", stop)
    command = "branch", NOBLE, "--parameter", "g_na", "--bounds", 0.8, 1.6, "--out", tmp_path
    status, _, err = run(*command, "--locus", "g_k", 0.5, 2)
    assert (status, "1.1995" in err, "--resume" in err) == (130, True, False)
    assert len(lcjax.load_branch(tmp_path / "branch.nc").special_points) == 3
