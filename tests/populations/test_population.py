"""Populations, their files, and their spread over devices and processes."""

import dataclasses
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from conftest import STORED
from hypothesis import given
from hypothesis import strategies as st
from systems import approx, noble

import lcjax


@pytest.fixture(scope="module")
def members():
    table = lcjax.sample_parameters({"g_na": (0.9, 1.1), "g_leak": (0.7, 1.3)}, 40, seed=1)
    table["g_na"][:2], table["g_leak"][:2] = (1.1, 1.0), (1.0, 1.81)
    return table | {"note": np.array(["=1+1", "plain"] * 20, dtype=object)}


@pytest.fixture(scope="module")
def population(members):
    return lcjax.solve_population(noble(), members, progress=False)


def test_members_match_single_solves(population, members):
    assert population.results.tolist() == ["successful", "at_rest"] + ["successful"] * 38
    # Myokit with CVODES.
    assert population.periods[0] == approx(0.489649128, rel=1e-6)
    for row in (5, 23, 39):
        cycle = lcjax.find_cycle(noble(g_na=members["g_na"][row], g_leak=members["g_leak"][row]))
        np.testing.assert_allclose(population.y0[row], cycle.y0, rtol=1e-5)
        assert population.biomarkers["apd90"][row] == approx(
            lcjax.biomarkers(cycle)["apd90"], rel=1e-5
        )


def test_members_do_not_depend_on_the_number_of_cores(population, members, monkeypatch):
    monkeypatch.setattr("lcjax.devices.host_threads", lambda: 5)
    again = lcjax.solve_population(noble(), members, progress=False)
    np.testing.assert_array_equal(again.y0, population.y0)


@pytest.mark.slow
def test_an_accelerator_solves_members_side_by_side(population, members, monkeypatch):
    for module in ("lcjax.devices", "lcjax.populations.population"):
        monkeypatch.setattr(f"{module}.on_accelerator", lambda: True)
    mapped = lcjax.solve_population(noble(), members, progress=False)
    assert mapped.results.tolist() == population.results.tolist()
    np.testing.assert_allclose(mapped.periods, population.periods, rtol=1e-6)
    np.testing.assert_allclose(mapped.biomarkers["apd90"], population.biomarkers["apd90"], 1e-5)


def test_members_are_kept_by_their_biomarkers(population):
    kept = population.select(population.within({"period": (0.0, 0.5)}))
    assert 0 < len(kept) == ((population.periods > 0) & (population.periods <= 0.5)).sum() < 39
    with pytest.raises(lcjax.InputError, match="Did you mean 'apd90'"):
        population.within({"APD_90": (0, 1)})
    assert lcjax.plot_population(population, {"period": (0.0, 0.5)}).axes


def test_files_hold_the_whole_population(population, tmp_path):
    lcjax.save_population(population, tmp_path / "members.nc")
    np.testing.assert_equal(vars(lcjax.load_population(tmp_path / "members.nc")), vars(population))
    lcjax.save_population(population, tmp_path / "members.csv")
    assert "\n=1+1" not in (tmp_path / "members.csv").read_text()
    table = lcjax.read_table(tmp_path / "members.csv")
    np.testing.assert_array_equal(table["note"], population.labels["note"])
    np.testing.assert_array_equal(table["g_na"], population.parameters["g_na"])


@pytest.mark.slow
def test_a_stopped_run_resumes(population, members):
    seen = []

    def stop(partial):
        seen.append(partial)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        lcjax.solve_population(noble(), members, after_chunk=stop, progress=False)
    assert (seen[0].results == "successful").sum() == 32
    resumed = lcjax.solve_population(noble(), members, resume=seen[0], progress=False)
    np.testing.assert_allclose(resumed.periods, population.periods, rtol=1e-7)
    with pytest.raises(lcjax.InputError, match="other members"):
        lcjax.solve_population(noble(), {"g_na": [1.0]}, resume=seen[0])
    with pytest.raises(lcjax.InputError, match=r"parameter values changed \(g_k was 1, not 1.01"):
        lcjax.solve_population(noble(g_k=1.01), members, resume=seen[0])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"g_nna": [1.0]}, "Did you mean 'g_na'"),
        ({"G_NA": [1.0, np.nan]}, "Member 2 has no number"),
        ({"g_na": [1.0], "G_NA": [1.0]}, "Two columns"),
        ({"g_na": [1.0], "g_k": [1.0, 2.0]}, "one length"),
        ({"id": [1]}, "No column names a parameter"),
    ],
)
def test_bad_tables_are_explained(table, message):
    with pytest.raises(lcjax.InputError, match=message):
        lcjax.solve_population(noble(), table)


@given(st.integers(1, 50), st.integers(0, 100))
def test_samples_fill_every_stratum(count, seed):
    table = lcjax.sample_parameters({"a": (0.5, 2.0), "b": (-1.0, 1.0)}, count, seed=seed)
    for shares in ((np.log2(table["a"]) + 1) / 2, (table["b"] + 1) / 2):
        assert sorted(np.floor(shares * count)) == list(range(count))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "name", "method"),
    [
        (noble, "g_na", lcjax.Collocation()),
        pytest.param(noble, "g_na", lcjax.Shooting(), marks=pytest.mark.slow),
        pytest.param(
            lambda: lcjax.load_model(STORED / "paced_cell.mmt"),
            "g_in",
            lcjax.Collocation(),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_hot_path_lowers_for_cuda_without_callbacks(make, name, method, monkeypatch):
    start = lcjax.find_cycle(make(), method=method)
    # On a GPU a batch is solved side by side, not member by member.
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    # Its factors are also laid out differently.
    problem, (*point, linearisation) = start._carried[:2]
    point = problem.unlinearised(*point, linearisation.scale)
    start = dataclasses.replace(start, _carried=start._carried._replace(point=point))

    def timing(value, start):
        cycle = lcjax.find_cycle(start.model.with_parameters({name: value}), start, throw=False)
        return cycle.period + cycle.crossing(-50.0)

    batch = jax.jit(lambda values: jax.vmap(jax.value_and_grad(timing), (0, None))(values, start))
    unchecked = [jax.export.DisabledSafetyCheck.custom_call("cuhybrid_eig_real")]
    try:
        exported = jax.export.export(batch, platforms=["cuda"], disabled_checks=unchecked)
        text = exported(np.ones(2)).mlir_module()
    finally:
        jax.clear_caches()
    assert "custom_call @cu" in text
    assert "_callback" not in "".join(line for line in text.splitlines() if "custom_call" in line)
    assert "@lapack" not in text


SCRIPT = """
import sys
import jax, numpy as np
out, devices, *cluster = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(devices))
if cluster:
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])
import lcjax
model = lcjax.models.NobleConcentration()
table = {"g_leak": np.append(np.linspace(0.7, 1.3, 36), 1.81)}
population = lcjax.solve_population(model, table, progress=False)
samples = lcjax.sample(lambda x: -x @ x / 2, 0, 3000, num_chains=3, start=np.ones(2))
draws = list(samples.draws.values())
np.savez(out, periods=population.periods, draws=draws, devices=jax.device_count())
"""


@pytest.mark.slow
def test_devices_and_processes_give_one_devices_results(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {
        key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")
    }

    def run(*jobs):
        commands = [
            [sys.executable, "-c", SCRIPT, str(tmp_path / name), *rest] for name, *rest in jobs
        ]
        processes = [subprocess.Popen(command, env=environment) for command in commands]
        try:
            assert [process.wait(400) for process in processes] == [0] * len(jobs)
        finally:
            for process in processes:
                process.kill()

    run(("one", "1"), ("three", "3"))
    run(("first", "1", address, "0"), ("second", "1", address, "1"))
    one = np.load(tmp_path / "one.npz")
    for name, devices in (("three", 3), ("first", 2), ("second", 2)):
        other = np.load(tmp_path / f"{name}.npz")
        assert other["devices"] == devices
        np.testing.assert_array_equal(other["periods"], one["periods"])
        np.testing.assert_allclose(other["draws"], one["draws"], atol=1e-9)
