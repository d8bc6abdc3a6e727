"""Owen and Mirams' experiment, on their recording, against the reference posterior."""

import warnings

import jax
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm

import lcjax
from lcjax.data.reading.recordings import read_trace
from lcjax.errors import InputError, LcjaxWarning
from lcjax.inference.estimating.evaluator import NumpyLogDensity
from lcjax.inference.estimating.fitting import fit
from lcjax.inference.posterior.density import Posterior
from lcjax.inference.posterior.recording import synthetic_trace
from lcjax.inference.sampling.metropolis import adaptive_metropolis
from lcjax.inference.sampling.run import sample

NAMES = ["g_na", "g_k", "g_leak"]
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def reference(noble_reference):
    return noble_reference["recording"]


@pytest.fixture(scope="module")
def posterior(shared):
    data = read_trace(shared / "noble" / "recording.csv")
    return Posterior(lcjax.models.NobleConcentration(), data, parameters=NAMES)


@pytest.fixture(scope="module")
def best(posterior):
    return fit(posterior, progress=False)


def with_method(posterior, method):
    recordings, start = list(posterior.recordings), posterior.cycles
    return Posterior(posterior.model, recordings, NAMES, method=method, start=start)


def short_run(posterior, iterations, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Poor mixing")
        return sample(posterior, KEY, iterations, warmup=0, progress=False, **options)


def assert_reference_posterior(samples, reference):
    means, sds = reference["posterior_mean"], reference["posterior_sd"]
    for name, mean, sd in zip(reference["posterior_order"], means, sds, strict=True):
        assert samples.posterior[name]["mean"] == pytest.approx(mean, abs=0.15 * sd)
        assert samples.posterior[name]["sd"] == pytest.approx(sd, rel=0.1)
    assert samples.warnings == ()
    # A leapfrog that diverges in the warm-up can end where the cell is at rest, as it is at
    # (1.39, 1.25, 5.87) by SciPy's LSODA. No other solve may fail.
    failures = dict(samples.failures)
    assert failures.pop("at_rest", 0) <= samples.warmup_stats["diverging"].sum()
    assert failures == {} and not samples.stats["diverging"].any()


def test_the_likelihood_and_the_estimate_are_the_references(posterior, best, reference):
    expected = reference["log_likelihood_at_1_1_1_sigma_2"]
    assert posterior.log_likelihood([1, 1, 1, 2]) == pytest.approx(expected, abs=0.01)
    expected = reference["log_likelihood_at_mle_sigma_2"]
    assert posterior.log_likelihood(best.mle | {"sigma": 2}) == pytest.approx(expected, abs=0.01)
    np.testing.assert_allclose([best.mle[name] for name in NAMES], reference["mle"], atol=1e-4)
    np.testing.assert_allclose([*best.sd.values()], reference["posterior_sd"], rtol=0.03)


def test_nelder_mead_finds_the_estimate(posterior, reference):
    best = fit(posterior, optimiser="nelder_mead", progress=False)
    np.testing.assert_allclose([best.mle[name] for name in NAMES], reference["mle"], atol=1e-4)


def test_adaptive_metropolis_gives_the_reference_posterior(posterior, best, reference):
    samples = sample(posterior, KEY, 20_000, start=best, progress=False)
    assert_reference_posterior(samples, reference)
    assert samples.acceptance_rate == pytest.approx(0.25, abs=0.02)
    assert sum(samples.fallbacks.values()) == 20_000


@pytest.mark.slow
def test_delayed_acceptance_gives_the_reference_posterior(posterior, best, reference):
    samples = sample(posterior, KEY, ess=1000, start=best, progress=False)
    assert_reference_posterior(samples, reference)
    assert samples.ending == "ess_reached" and sum(samples.fallbacks.values()) < 1500


def test_a_proposal_outside_the_prior_is_not_solved(posterior, best):
    variances = [1e-8, 1e-8, 1e-8, 1e12]
    with pytest.warns(LcjaxWarning, match="collapsed"):
        samples = short_run(posterior, 100, start=best, covariance=variances)
    assert 30 < sum(samples.fallbacks.values()) < 70


def test_a_chain_with_its_cycle_resumes_exactly(posterior, best, tmp_path, monkeypatch):
    from lcjax.inference.sampling.resuming import Saver

    def interrupt(self, run):
        if run.reached[1] > 40:
            raise KeyboardInterrupt

    options = {"start": best, "checkpoint": tmp_path / "checkpoint.nc"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Saver, "save_if_due", interrupt)
        short_run(posterior, 400, **options)
    resumed, whole = (
        short_run(posterior, 400, resume=True, **options),
        short_run(posterior, 400, start=best),
    )
    jax.tree.map(
        np.testing.assert_array_equal, (resumed.draws, resumed.stats), (whole.draws, whole.stats)
    )
    other = Posterior(
        posterior.model.with_parameters({"tau": 2}),
        [*posterior.recordings],
        NAMES,
        start=best.cycles,
    )
    with pytest.raises(InputError, match="another model: the parameter values changed"):
        short_run(other, 400, resume=True, **options)


def test_a_checkpoint_of_another_solver_resumes(posterior, best, tmp_path, monkeypatch):
    def interrupt(self, run):
        if run.reached[1] > 20:
            raise KeyboardInterrupt

    options = {"start": best, "checkpoint": tmp_path / "checkpoint.nc"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("lcjax.inference.sampling.resuming.Saver.save_if_due", interrupt)
        patch.setattr("lcjax.data.stored.checkpoint.CACHE_VERSION", 0)
        short_run(posterior, 200, **options)
    with pytest.warns(LcjaxWarning, match="cycles were solved again"):
        resumed = short_run(posterior, 200, resume=True, **options)
    unbroken = short_run(posterior, 200, start=best)
    np.testing.assert_allclose(resumed.draws["g_k"], unbroken.draws["g_k"], rtol=1e-9)


def test_solves_that_need_a_fallback_are_done_and_counted(posterior, best):
    """Proposals this wide pass folds or come to rest. The compiled loop defers those."""
    wide = np.diag([0.3, 0.2, 0.3, 1e-4]) ** 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LcjaxWarning)
        samples = short_run(posterior, 40, start=best, covariance=wide, audit=False)
    counts = samples.fallbacks | samples.failures
    assert 30 <= sum(counts.values()) <= 40
    assert counts["halved_steps"] > 0 and counts["at_rest"] > 0
    last = {name: draws[0, -1] for name, draws in samples.draws.items()}
    assert samples.stats["lp"][0, -1] == pytest.approx(NumpyLogDensity(posterior)(last), abs=1e-3)


def test_a_fine_scan_is_smooth_and_the_same_warm_and_cold(posterior):
    scan = 1 + 1e-6 * np.arange(8)
    density = NumpyLogDensity(posterior)
    warm = np.array([density.log_likelihood({"g_k": g, "sigma": 2}) for g in scan])
    parabola = np.polynomial.Polynomial.fit(scan, warm, 2)
    assert np.abs(warm - parabola(scan)).max() < 1e-3 * np.abs(np.diff(warm)).min()
    model = posterior.model_at({"g_k": scan[-1]})
    cold = Posterior(model, [*posterior.recordings], NAMES).log_likelihood({"sigma": 2})
    assert cold == pytest.approx(warm[-1], abs=1e-2)


def test_synthetic_data_are_made_as_the_papers_were(posterior):
    theirs = posterior.recordings[0].data
    clean, noisy = (
        synthetic_trace(posterior.model, KEY, sigma=sigma, start=posterior.cycles[0])
        for sigma in (0, 2)
    )
    np.testing.assert_allclose(clean.times, theirs.times, atol=1e-12)
    assert clean.values[0] == pytest.approx(-20)
    for trace in (noisy, theirs):
        assert np.std(trace.values - clean.values) == pytest.approx(2, abs=0.2)


@pytest.mark.slow
def test_gradients_and_hessians_match_finite_differences(posterior, best):
    at, sds = np.array([1.0, 0.998, 0.98, 2.1]), np.array([*best.sd.values()])
    gradient, moves = jax.grad(posterior.log_density), np.diag(1e-3 * sds)

    def differences(function):
        return np.array([(function(at + h) - function(at - h)) / (2 * h.sum()) for h in moves])

    np.testing.assert_allclose(gradient(at), differences(posterior.log_density), rtol=1e-3)
    np.testing.assert_allclose(jax.hessian(posterior)(at), differences(gradient), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "iterations"), [("nuts", 2000), ("mala", 5000)])
def test_gradient_samplers_give_the_reference(posterior, best, reference, sampler, iterations):
    samples = sample(posterior, KEY, iterations, sampler=sampler, start=best, progress=False)
    assert_reference_posterior(samples, reference)


@pytest.mark.exhaustive
def test_every_method_follows_the_same_chain(posterior, reference):
    options = {"start": [*reference["mle"], 1.5], "covariance": "paper"}
    expected = short_run(posterior, 25, **options)
    assert 3 < expected.stats["accepted"].sum() < 22
    for method in (lcjax.Shooting(), lcjax.Tracking(), lcjax.Standard()):
        samples = short_run(with_method(posterior, method), 25, **options)
        jax.tree.map(np.testing.assert_allclose, samples.draws, expected.draws)
        np.testing.assert_allclose(samples.stats["loglik"], expected.stats["loglik"], atol=1e-2)


@pytest.mark.slow
def test_simulation_fits_without_derivatives(posterior, reference):
    tracked = with_method(posterior, lcjax.Tracking())
    best = fit(tracked, progress=False)
    np.testing.assert_allclose([best.mle[name] for name in NAMES], reference["mle"], atol=1e-4)
    with pytest.raises(InputError, match="needs gradients"):
        sample(tracked, KEY, sampler="nuts")


@pytest.mark.slow
def test_the_kernel_carries_cycles_under_blackjax_and_vmap(posterior, best):
    kernel = adaptive_metropolis(posterior, 200, covariance=best.covariance)
    state = kernel.init(best.position)

    def chain(key):
        return run_inference_algorithm(
            key, kernel, 200, initial_state=state, transform=lambda _, info: info.is_accepted
        )

    last, accepted = jax.vmap(chain)(jax.random.split(KEY, 2))
    assert 0.1 < accepted.mean() < 0.5
    np.testing.assert_array_equal(last.cycles[0].model.g_k, last.position["g_k"])
    for i in range(2):
        position = {name: float(values[i]) for name, values in last.position.items()}
        assert last.logdensity[i] == pytest.approx(float(posterior(position)), abs=1e-2)
