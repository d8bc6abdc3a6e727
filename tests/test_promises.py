"""The public names, the layers, and files that the first release stored."""

import ast
import inspect
import operator
import re
import shutil
from pathlib import Path

import jaxtyping
import numpy as np
import pytest
from conftest import STORED

import lcjax
from lcjax.periodic.problem import scaled_inverse

ROOT = Path(__file__).resolve().parents[1]
API = (ROOT / "docs" / "api.md").read_text()
LAYERS = [
    "models",
    "flow",
    "periodic",
    "continuation",
    "cycles",
    "measures",
    "protocols",
    "branches",
    "populations",
    "data",
    "drugs",
    "inference",
    "plot",
    "cli",
]


def test_the_api_page_names_everything_public():
    modules = {name: getattr(lcjax, name) for name in ("models", "noise", "priors")}
    names = set(lcjax.__all__) - set(modules)
    names |= {f"{prefix}.{name}" for prefix, each in modules.items() for name in each.__all__}
    assert names - set(re.findall(r"`([\w.]+)[`(]", API)) == set()


@pytest.mark.parametrize(("name", "promised"), re.findall(r"`([\w.]+)\((.*?)\)`", API)[1:])
def test_signatures_are_those_on_the_api_page(name, promised):
    parameters = inspect.signature(operator.attrgetter(name)(lcjax)).parameters
    named = [key for key, each in parameters.items() if each.kind is each.KEYWORD_ONLY]
    placed = [key for key in parameters if key not in (*named, "self")]
    assert ", ".join(placed + ["*"] * bool(named) + named) == promised


def test_imports_go_one_way():
    upwards = []
    for path in (ROOT / "lcjax").rglob("*.py"):
        own = path.relative_to(ROOT / "lcjax").parts[0]
        if own in ("__init__.py", "__main__.py"):
            continue
        later = LAYERS[LAYERS.index(own) + 1 :] if own in LAYERS else LAYERS
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("lcjax"):
                part = [*node.module.split("."), node.names[0].name][1]
                upwards += [f"{path.name}: {node.module}"] * (part in later)
    # One method of a model simulates it.
    assert upwards == ["model.py: lcjax.cycles.carrying"]


def test_only_the_solver_looks_inside_a_cycle():
    open_to_all = {"cycle", "methods", "find", "policy", "quick", "tracking", "interface"}
    open_to_all |= {"derivative", "adjoint", "branching", "fingerprint", "rhythms"}
    for layer in LAYERS[LAYERS.index("cycles") + 1 :]:
        for path in (ROOT / "lcjax" / layer).rglob("*.py"):
            text = path.read_text()
            assert set(re.findall(r"lcjax\.cycles\.(\w+)", text)) <= open_to_all, path
            assert not re.findall(
                r"\._(?:carried|discretisation|view)|\.mesh\b|\.problem\b", text
            ), path


def test_shapes_are_checked():
    with pytest.raises(jaxtyping.TypeCheckError):
        scaled_inverse(np.eye(3), np.ones(2))


def test_a_branch_of_version_1_opens():
    branch = lcjax.load_branch(STORED / "branch_1.nc")
    assert (branch.parameter, branch.ends) == ("mu", ("hopf", "bound"))
    assert [point.kind for point in branch.special_points] == ["hopf"]
    assert branch.trusted.all()
    # The Hopf normal form has the radius sqrt(mu), and the multiplier exp(-2 mu period).
    np.testing.assert_allclose(branch.high[:, 0], np.sqrt(branch.values), atol=2e-3)
    np.testing.assert_allclose(
        branch.multipliers[:, 0], np.exp(-2 * branch.values * branch.periods), atol=1e-5
    )


def test_a_branch_of_version_2_opens():
    # That of version 1, with its first two points marked as not trusted.
    branch, older = (lcjax.load_branch(STORED / f"branch_{version}.nc") for version in (2, 1))
    np.testing.assert_equal(vars(branch), vars(older) | {"trusted": np.arange(len(older.y0)) >= 2})
    assert branch.trusted.dtype == bool


def test_a_branch_of_version_3_opens():
    branch = lcjax.load_branch(STORED / "branch_3.nc")
    assert branch.units == {"parameter": "ms", "observed": "mV", "time": "ms"}
    np.testing.assert_array_equal(branch.biomarkers["apd90"], branch.apd90)
    np.testing.assert_allclose(branch.biomarkers["period"][:, 0], branch.values)


@pytest.mark.parametrize(("version", "units"), [(1, ("", "")), (2, ("mV", "1/ms"))])
def test_a_locus_opens(version, units):
    locus = lcjax.load_locus(STORED / f"locus_{version}.nc")
    assert locus.units == units
    assert (locus.kind, locus.parameters, locus.ends) == ("fold", ("a", "b"), ("bound", "bound"))
    # The folds of y' = a + b y - y^3.
    a, b = locus.values.T
    np.testing.assert_allclose(
        [a, b], [-2 * locus.y0[:, 0] ** 3, 3 * locus.y0[:, 0] ** 2], atol=1e-5
    )


def test_a_population_of_version_1_opens():
    population = lcjax.load_population(STORED / "population_1.nc")
    assert population.results.tolist() == ["successful", "successful", "at_rest"]
    assert population.labels["cell"].tolist() == ["=a", "µ", "c"]
    np.testing.assert_array_equal(population.parameters["mu"], [0.25, 1.0, -0.5])
    np.testing.assert_allclose(population.biomarkers["peak"], [0.5, 1, 0], atol=1e-5)


def test_a_population_of_version_2_opens():
    population = lcjax.load_population(STORED / "population_2.nc")
    assert population.results.tolist() == ["successful", "not_excited", "successful"]
    assert population.rhythms.tolist() == ["successful", "not_excited", "longer_pattern"]
    assert population.fingerprint["another model"]["parameter values"]["currents.g_in"] == [1.2]


@pytest.mark.slow
def test_an_estimate_of_version_1_resumes(run, tmp_path, monkeypatch):
    shutil.copy(STORED / "estimate_1.nc", tmp_path / "estimate.nc")
    monkeypatch.setattr("lcjax.cli.estimate.fit", None)
    job = STORED / "paced_cell.mmt", STORED / "paced_cell.csv", "--parameters", "g_in,g_out"
    job += "--stimulus-time", 0, "--period", 0.4, "--iterations", 0, "--out", tmp_path, "--resume"
    status, out, _ = run("fit", *job)
    assert (status, "1.19389" in out, "0.597543" in out) == (0, True, True)


@pytest.mark.filterwarnings("ignore:Poor mixing")
@pytest.mark.parametrize("version", [1, 3])
def test_samples_and_a_checkpoint_open(version, tmp_path):
    samples = lcjax.load_samples(STORED / "samples_1.nc")
    squares = sum(draws**2 for draws in samples.draws.values())
    np.testing.assert_allclose(samples.stats["lp"], -squares / 2)
    # These are of the run that gave those samples: from part of the way through, and from its end.
    checkpoint = shutil.copy(STORED / f"checkpoint_{version}.nc", tmp_path)
    options = {"start": np.ones(2), "checkpoint": checkpoint, "resume": True, "progress": False}
    resumed = lcjax.sample(lambda x: -x @ x / 2, 0, 60, **options)
    for name, draws in samples.draws.items():
        np.testing.assert_allclose(resumed.draws[name], draws, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Poor mixing")
def test_a_checkpoint_of_a_model_from_a_file_resumes(tmp_path):
    trace = lcjax.read_trace(STORED / "paced_cell.csv")
    recording = lcjax.Recording(trace, stimulus_time=0.0, period=0.4)
    model = lcjax.load_model(STORED / "paced_cell.mmt")
    posterior = lcjax.Posterior(model, recording, ["g_in", "g_out"])
    # It was written at iteration 21 of the run that gave the samples.
    checkpoint = shutil.copy(STORED / "checkpoint_1_paced_cell.nc", tmp_path)
    options = {"warmup": 0, "checkpoint": checkpoint, "resume": True, "progress": False}
    start = {"g_in": 1.2, "g_out": 0.6, "sigma": 1.0}
    with pytest.warns(lcjax.LcjaxWarning, match="cycles were solved again"):
        resumed = lcjax.sample(posterior, 0, 120, start=start, **options)
    for name, draws in lcjax.load_samples(STORED / "samples_1_paced_cell.nc").draws.items():
        np.testing.assert_array_equal(resumed.draws[name][:, :21], draws[:, :21])
        np.testing.assert_allclose(resumed.draws[name], draws, rtol=1e-6)
