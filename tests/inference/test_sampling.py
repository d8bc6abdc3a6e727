"""The kernels, the loop, checkpoints and diagnostics, on densities with known answers."""

import os
import signal
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from hypothesis import given
from hypothesis import strategies as st

from lcjax.errors import InputError, LcjaxWarning
from lcjax.inference import diagnostics
from lcjax.inference.sampling import metropolis, resuming
from lcjax.inference.sampling.draws import load_samples
from lcjax.inference.sampling.metropolis import adaptive_metropolis
from lcjax.inference.sampling.run import sample

MEAN = np.array([1.0, -2.0, 3.0])
SD = np.array([0.1, 1.0, 0.03])
CORRELATION = np.array([[1, 0.9, -0.5], [0.9, 1, -0.3], [-0.5, -0.3, 1]])
PRECISION = np.linalg.inv(CORRELATION * np.outer(SD, SD))
KEY = jax.random.key(0)


def gaussian(x):
    return -0.5 * (x - MEAN) @ PRECISION @ (x - MEAN)


def rough(x):
    return -0.5 * x @ x + 1e3 * jnp.sin(1e9 * x).sum()


def assert_gaussian(draws):
    draws = draws.reshape(-1, 3)
    np.testing.assert_allclose((draws.mean(axis=0) - MEAN) / SD, 0, atol=0.1)
    np.testing.assert_allclose(draws.std(axis=0), SD, rtol=0.07)
    np.testing.assert_allclose(np.corrcoef(draws.T), CORRELATION, atol=0.06)


def run(num_iterations=3000, key=KEY, density=gaussian, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Poor mixing")
        options = {"start": MEAN, "num_chains": 2, "progress": False} | options
        return sample(density, key, num_iterations, **options)


def assert_same_run(one, other):
    for field in ("draws", "stats", "warmup_draws", "warmup_stats", "posterior", "fallbacks"):
        jax.tree.map(np.testing.assert_array_equal, one[field], other[field])


def test_the_kernel_recovers_a_gaussian_under_blackjax_and_vmap():
    kernel = adaptive_metropolis(lambda p: gaussian(jnp.append(p["a"], p["b"])), 20_000)

    def chain(key):
        start = {"a": jnp.array([1.1, -1.0]), "b": 3.0}
        return run_inference_algorithm(key, kernel, 20_000, initial_position=start)[1]

    states, info = jax.vmap(chain)(jax.random.split(KEY, 4))
    assert_gaussian(np.dstack([states.position["a"], states.position["b"]])[:, 5000:])
    assert info.is_accepted[:, 5000:].mean() == pytest.approx(0.25, abs=0.01)


def test_the_kernel_is_algorithm_1_line_by_line():
    total, keys = 95, jax.random.split(KEY, 95)
    x = centre = np.array([1.0, 2.0, 3.0])
    a, covariance, expected = 1.0, np.diag(x / 1e6), []
    for i, (z, log_u) in enumerate(
        zip(
            *map(np.asarray, jax.vmap(lambda k: metropolis.METROPOLIS.randomness(k, 3))(keys)),
            strict=True,
        ),
        1,
    ):
        proposal = x + np.linalg.cholesky(a * covariance) @ z
        accepted = min(1, np.exp(gaussian(proposal) - gaussian(x))) > np.exp(log_u)
        x = proposal if accepted else x
        if i > np.ceil(total / 10):
            gamma = (i - np.ceil(total / 10) + 1) ** -0.6
            covariance = (1 - gamma) * covariance + gamma * np.outer(x - centre, x - centre)
            centre = (1 - gamma) * centre + gamma * x
            a *= np.exp(gamma * (accepted - 0.25))
        expected.append(x)
    kernel = adaptive_metropolis(gaussian, total)

    def step(state, key):
        state, _ = kernel.step(key, state)
        return state, state.position

    _, positions = jax.lax.scan(step, kernel.init(np.array([1.0, 2.0, 3.0])), keys)
    np.testing.assert_allclose(positions, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("sampler", "iterations"), [("adaptive_metropolis", 30_000), ("nuts", 2500), ("mala", 12_000)]
)
def test_sample_recovers_a_gaussian(sampler, iterations):
    samples = run(iterations, sampler=sampler)
    assert_gaussian(np.dstack([samples.draws[name] for name in samples.names]))
    assert samples.warnings == ()
    assert samples.draws["x0"].shape == (2, 3 * iterations // 4)
    assert not np.array_equal(*samples.draws["x0"])
    last = np.array([samples[name][1, -1] for name in samples.names])
    assert samples.stats["lp"][1, -1] == pytest.approx(gaussian(last))


@pytest.mark.parametrize(
    ("sampler", "what"), [("adaptive_metropolis", "covariance"), ("mala", "step")]
)
def test_a_collapsed_sampler_says_so(sampler, what):
    with pytest.warns(LcjaxWarning, match=f"{what}.* has collapsed"):
        run(density=rough, sampler=sampler)


def test_a_short_run_warns_of_poor_mixing():
    with pytest.warns(LcjaxWarning, match="Poor mixing in"):
        sample(gaussian, KEY, 200, start=MEAN, num_chains=2, progress=False)


def test_a_nan_density_is_a_rejection():
    samples = run(8000, density=lambda p: jnp.log(p["x"]) - p["x"], start={"x": 1.0})
    assert samples["x"].min() > 0
    assert samples.posterior["x"]["mean"] == pytest.approx(2, abs=0.2)


@given(st.floats(-0.3, 0.95), st.integers(1, 4), st.floats(0, 1), st.integers(0, 99))
def test_ess_and_rhat_agree_with_arviz(rho, chains, offset, seed):
    from scipy.signal import lfilter

    arviz = pytest.importorskip("arviz")
    draws = lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=(chains, 2001)))
    draws = np.round(draws + offset * np.arange(chains)[:, None] / 10, 1)
    assert diagnostics.effective_sample_size(draws) == pytest.approx(arviz.ess(draws), rel=0.03)
    if chains > 1:
        assert diagnostics.rhat(draws) == pytest.approx(arviz.rhat(draws), abs=1e-3)


def test_samples_are_a_pytree_that_lcjax_and_arviz_reopen(tmp_path):
    arviz = pytest.importorskip("arviz")
    samples, path = run(), tmp_path / "samples.nc"
    jax.tree.map(lambda leaf: leaf, samples).save(path)
    again = load_samples(path)
    assert_same_run(samples, again)
    assert again.summary() == samples.summary()
    opened = arviz.from_netcdf(path)
    np.testing.assert_array_equal(opened.posterior["x1"], samples["x1"])
    assert set(arviz.summary(opened).index) == set(samples.names)
    assert float(arviz.ess(opened)["x1"]) == pytest.approx(samples.posterior["x1"]["ess"], rel=0.03)
    with pytest.raises(InputError, match="exists already"):
        samples.save(path)


@pytest.mark.parametrize("sampler", ["adaptive_metropolis", "nuts"])
def test_resuming_after_ctrl_c_gives_the_unbroken_chain(sampler, tmp_path, monkeypatch):
    path, reached = tmp_path / "checkpoint.nc", []

    def interrupt(self, run):
        reached.append(run.reached[1])
        if len(reached) % 4 == 0:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(resuming.Saver, "save_if_due", interrupt)
        for resume in (False, True):
            with pytest.raises(KeyboardInterrupt):
                run(sampler=sampler, checkpoint=path, resume=resume)
    assert reached == sorted(set(reached)) and reached[-1] < 3000
    assert_same_run(run(sampler=sampler, checkpoint=path, resume=True), run(sampler=sampler))


@pytest.mark.slow
def test_resuming_after_a_kill_gives_the_unbroken_chain(tmp_path):
    path = tmp_path / "checkpoint.nc"
    script = (
        f"import sys; sys.path[:0] = {sys.path!r}; import conftest;"
        "from test_sampling import run;"
        f"run(300_000, checkpoint={str(path)!r}, checkpoint_interval=0)"
    )
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > 1e6):
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert_same_run(run(300_000, checkpoint=path, resume=True), run(300_000))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "checkpoint.nc"
    run(checkpoint=path)
    return path


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"num_iterations": 4000}, "other settings: the number of iterations was 3000, not 4000"),
        ({"key": 1}, "other settings: the random key changed"),
        ({"num_chains": 3}, "number of chains"),
        ({"sampler": "mala"}, "the sampler was adaptive_metropolis"),
        ({"density": rough}, "another model"),
        ({"resume": False}, "holds an earlier run"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(saved, change, reason):
    before = saved.read_bytes()
    with pytest.raises(InputError, match=reason):
        run(**({"checkpoint": saved, "resume": True} | change))
    assert saved.read_bytes() == before


def test_a_failed_save_loses_neither_the_run_nor_the_checkpoint(tmp_path, monkeypatch):
    path, sync, calls = tmp_path / "checkpoint.nc", os.fsync, []

    def fill_disk(descriptor):
        calls.append(descriptor)
        if len(calls) > 2:
            raise OSError(28, "No space left on device")
        sync(descriptor)

    with monkeypatch.context() as patch, pytest.warns(LcjaxWarning, match="No space left"):
        patch.setattr(os, "fsync", fill_disk)
        samples = run(checkpoint=path, checkpoint_interval=0)
    assert list(tmp_path.iterdir()) == [path]
    assert_same_run(samples, run(checkpoint=path, resume=True))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sampler": "nutz"}, "Did you mean 'nuts'"),
        ({"num_iterations": 0}, "at least 1"),
        ({"num_chains": 1.5}, "whole number"),
        ({"warmup": 3000}, "leaves no draws"),
        ({"key": "key"}, "jax.random.key"),
        ({"covariance": -np.eye(3)}, "positive definite"),
        ({"covariance": "big"}, "positive definite"),
        ({"resume": True}, "`checkpoint`"),
        ({"start": None}, "`start`"),
        ({"density": lambda x: jnp.nan}, "not finite at the start"),
    ],
)
def test_bad_settings_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        run(**change)
