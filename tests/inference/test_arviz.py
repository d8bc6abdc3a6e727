"""Files for ArviZ: the data, predictions, pointwise likelihoods and each sampler's statistics."""

import dataclasses
import shutil

import numpy as np
import pytest
from conftest import STORED
from scipy import stats
from test_recordings import TRUTH, build, exact, model, recorded  # noqa: F401
from test_sampling import MEAN, gaussian

import lcjax
from lcjax.data.stored.netcdf import read_netcdf
from lcjax.inference.posterior.pointwise import pointwise

NOISES = {
    "gaussian": lcjax.noise.Gaussian(2.0),
    "student_t": lcjax.noise.StudentT(2.0, 6.0),
    "ar1": lcjax.noise.AR1(2.0, 0.7),
    "proportional": lcjax.noise.Proportional(1.0, 0.1),
    "discrepancy": lcjax.noise.Discrepancy(2.0, 1.5),
}


@pytest.fixture(params=NOISES)
def noisy(request, build):  # noqa: F811
    """The noise of a short recording with a gap, and its joint log-density of the residuals."""
    whole = recorded(beats=1)
    trace = lcjax.Trace(whole.times[::8], whole.values[::8], "mV")
    recording = lcjax.Recording(trace, stimulus_time=0.0, period=0.4, mask=[(0.1, 0.13)])
    posterior = build(recording, noise=NOISES[request.param])
    (experiment,), (observed,) = posterior.target.experiments, posterior.observed
    position = posterior.target.space.initial

    def joint(signal):
        return experiment.log_likelihood(position, experiment.misfit.residuals(signal))

    signal = exact(observed.times, **TRUTH) + 1.0
    return pointwise(experiment, observed), signal, experiment.noise_at(position), joint


@pytest.mark.slow
def test_pointwise_likelihoods_and_simulations_are_those_of_the_joint_density(noisy):
    noise, signal, values, joint = noisy
    rng, kind = np.random.default_rng(0), type(noise.experiment.noise)
    simulated = np.array([noise.simulate(signal, values, rng) for _ in range(3000)])
    terms = noise.log_likelihoods(signal, values)
    if kind not in (lcjax.noise.AR1, lcjax.noise.Discrepancy):
        assert terms.sum() == pytest.approx(joint(signal))
        scale = noise.experiment.noise.scale(noise.observed.times, signal, noise.layout, values)
        spread = scale * (stats.t.std(6) if kind is lcjax.noise.StudentT else 1)
        np.testing.assert_allclose(simulated.std(axis=0), spread, rtol=0.1)
        return
    # The dense covariance, and conditioning by its blocks.
    times, mean, size = noise.observed.times, signal, signal.size
    if kind is lcjax.noise.AR1:
        covariance = 4 * 0.7 ** np.rint(np.abs(times[:, None] - times) / 8e-3)
    else:
        basis, modes = noise.experiment.misfit.near, noise.layout.modes
        root = basis.T @ np.linalg.inv(modes.transform) * np.sqrt(1 + 1.5**2 * modes.variances)
        covariance = root @ root.T + 4 * (np.eye(size) - basis.T @ basis)
        mean = basis.T @ basis @ signal
    data, density = noise.observed.values, stats.multivariate_normal.logpdf
    assert density(data, mean, covariance) == pytest.approx(joint(signal))
    for i in range(0, size, 5):
        rest = np.arange(size) != i
        others = density(data[rest], mean[rest], covariance[rest][:, rest])
        assert terms[i] == pytest.approx(joint(signal) - others)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (simulated - mean).T)
    np.testing.assert_allclose(white @ white.T / 3000, np.eye(size), atol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_arviz_checks_predictions_and_prefers_the_right_model(build, tmp_path):  # noqa: F811
    arviz = pytest.importorskip("arviz")
    import matplotlib

    matplotlib.use("agg")
    data, opened = recorded(beats=1, leak=0.0132), {}
    for name, parameters in {"right": ["leak", "drive"], "wrong": ["drive"]}.items():
        posterior = build(data, parameters)
        samples = lcjax.sample(posterior, 0, 60, ess=200, audit=False, progress=False)
        samples = lcjax.with_predictions(posterior, samples, log_likelihood=True, progress=False)
        samples.save(tmp_path / f"{name}.nc")
        again = lcjax.load_samples(tmp_path / f"{name}.nc")
        for field in ("observed", "times", "predictive", "log_likelihood", "predicted_draws"):
            np.testing.assert_equal(again[field], samples[field])
        totals = samples.log_likelihood["data"].sum(axis=-1)
        np.testing.assert_allclose(totals, samples.stats["loglik"], atol=1e-2)
        opened[name] = arviz.from_netcdf(tmp_path / f"{name}.nc")
    right = opened["right"]
    np.testing.assert_array_equal(right.observed_data["data"], data.values)
    assert list(arviz.compare(opened).index) == ["right", "wrong"]
    loo = arviz.loo(right)
    assert 2 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 4.5
    ranks = (np.asarray(right.posterior_predictive["data"]) < data.values).mean(axis=(0, 1))
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
    assert (getattr(arviz, "plot_ppc", None) or arviz.plot_ppc_dist)(right) is not None
    with pytest.raises(lcjax.InputError, match="other data"):
        lcjax.with_predictions(build(recorded(beats=1), parameters), samples)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:Poor mixing")
def test_recordings_and_biomarkers_get_a_variable_each(build, tmp_path):  # noqa: F811
    trace = lcjax.Recording(recorded(beats=2), stimulus_time=0.0, period=0.4, name="a b", nodes=64)
    posterior = build([trace, lcjax.Recording({"peak": (0.063, 0.002)}, period=0.4)])
    samples = lcjax.sample(posterior, 0, 30, sampler="delayed_acceptance", progress=False)
    old = dataclasses.replace(samples, observed={}, times={})
    full = lcjax.with_predictions(posterior, old, log_likelihood=True, num_draws=20, progress=False)
    full.save(tmp_path / "samples.nc")
    again = lcjax.load_samples(tmp_path / "samples.nc")
    shapes = {name: each.shape for name, each in again.log_likelihood.items()}
    assert shapes == {"data_a b": (4, 5, 800), "data_2": (4, 5, 1)}
    totals = sum(each.sum(axis=-1) for each in again.log_likelihood.values()) + np.log(0.002)
    np.testing.assert_allclose(totals, again.stats["loglik"][:, again.predicted_draws], atol=1e-2)
    assert again.predictive["data_2"].std() == pytest.approx(0.002, rel=0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Poor mixing")
@pytest.mark.parametrize("sampler", ["nuts", "mala"])
def test_hamiltonian_samplers_record_their_energies_and_steps(sampler):
    found = lcjax.sample(gaussian, 0, 4000, sampler=sampler, start=MEAN, progress=False).stats
    # The kinetic energy is half a chi-squared variable.
    assert (found["energy"] + found["lp"]).mean() == pytest.approx(1.5, abs=0.15)
    assert np.ptp(found["step_size"]) == 0
    assert (found["n_steps"] < 2 ** found.get("tree_depth", 1)).all()


def short_posterior(build):  # noqa: F811
    """What the stored files of version 2 were drawn from."""
    times = np.arange(50) * 8e-3
    values = np.round(exact(times, **TRUTH) + 0.7 * np.sin(np.arange(50) ** 2), 3)
    return build(lcjax.Trace(times, values, "mV"))


def test_samples_of_version_2_open_whole():
    samples = lcjax.load_samples(STORED / "samples_2.nc")
    assert (samples.sampler, samples.ending) == ("delayed_acceptance", "completed")
    assert samples.predictive["data"].shape == (2, 4, 50) and "step_size" in samples.stats
    at = {name: x[:, samples.predicted_draws, None] for name, x in samples.draws.items()}
    signals = exact(samples.times["data"], at["leak"], at["drive"])
    expected = stats.norm.logpdf(samples.observed["data"], signals, at["sigma"])
    np.testing.assert_allclose(samples.log_likelihood["data"], expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Poor mixing", "ignore:.*solved again")
def test_a_checkpoint_of_version_2_resumes(build, tmp_path):  # noqa: F811
    # It was written at the end of the run that gave the samples.
    checkpoint = shutil.copy(STORED / "checkpoint_2.nc", tmp_path)
    options = {"num_chains": 2, "warmup": 4, "checkpoint": checkpoint, "progress": False}
    resumed = lcjax.sample(short_posterior(build), 0, ess=50, resume=True, **options)
    assert resumed.ending == "ess_reached" and resumed.acceptance_rate > 0.8
    for name, draws in lcjax.load_samples(STORED / "samples_2.nc").draws.items():
        np.testing.assert_array_equal(resumed.draws[name][:, :8], draws)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Poor mixing", "ignore:.*solved again")
def test_a_checkpoint_of_version_4_resumes(build, tmp_path):  # noqa: F811
    checkpoint = shutil.copy(STORED / "checkpoint_4.nc", tmp_path)
    rows = read_netcdf(checkpoint, kind="checkpoint", version=4).groups["history"]["rows"]
    options = {"num_chains": 2, "warmup": 4, "checkpoint": checkpoint, "progress": False}
    resumed = lcjax.sample(short_posterior(build), 0, ess=50, resume=True, **options)
    assert resumed.ending == "ess_reached" and resumed.acceptance_rate > 0.8
    np.testing.assert_array_equal(resumed.draws["leak"][:, :8], rows[:, 4:, 0])
