"""Recordings of a paced model in volts and milliseconds, whose cycle has a closed form."""

import argparse
import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal, stats

import lcjax
from lcjax.cli.estimate import estimate
from lcjax.cli.output import Folder
from lcjax.data.trace import Trace
from lcjax.errors import InputError, LcjaxWarning
from lcjax.inference.estimating.evaluator import NumpyLogDensity
from lcjax.inference.estimating.fitting import fit
from lcjax.inference.estimating.predictive import predict
from lcjax.inference.posterior import priors
from lcjax.inference.posterior.density import Posterior
from lcjax.inference.posterior.noise import AR1, StudentT
from lcjax.inference.posterior.recording import Recording, synthetic_trace
from lcjax.inference.sampling.run import sample

TRUTH = {"leak": 0.02, "drive": 2e5}
START = {"leak": 0.013, "drive": 3e5}
WIDTH = 50.0


def field(t, y, p):
    return -p["leak"] * y + jnp.where(t < WIDTH, 1e-8 * p["drive"] * p["idle"] ** 0, 0.0)


def exact(seconds, leak, drive, period=0.4):
    """The cycle in millivolts."""
    t, period, plateau = 1e3 * (seconds % period), 1e3 * period, 1e-5 * drive / leak
    peak = plateau * np.expm1(-leak * WIDTH) / np.expm1(-leak * period)
    foot = peak * np.exp(-leak * (period - WIDTH))
    rising = plateau + (foot - plateau) * np.exp(-leak * t)
    return np.where(t < WIDTH, rising, peak * np.exp(-leak * (t - WIDTH)))


def recorded(period=0.4, beats=3, noise=None, seed=0, **changes):
    times = np.arange(round(beats * period * 1e3)) * 1e-3
    noise = 0.5 * np.random.default_rng(seed).normal(size=times.size) if noise is None else noise
    return Trace(times, exact(times, **(TRUTH | changes), period=period) + noise, "mV")


@pytest.fixture(scope="module")
def model():
    plain = lcjax.ode(field, [0.0], START | {"idle": 1.0}, period=1000.0, jumps=[WIDTH])
    equations = dataclasses.replace(plain.equations, seconds=1e-3, units=(("y0", "V"),))
    return lcjax.Model(equations, plain.values, plain.initial_state)


@pytest.fixture(scope="module")
def build(model):
    start = lcjax.find_cycle(model)

    def build(data, parameters=("leak", "drive"), **options):
        data = Recording(data, stimulus_time=0.0, period=0.4) if isinstance(data, Trace) else data
        return Posterior(model, data, parameters, start=start, **options)

    return build


def quiet_fit(posterior, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", LcjaxWarning)
        return fit(posterior, progress=False, **options)


def assert_recovers(best, **truth):
    for name, value in (TRUTH | truth).items():
        assert abs(best.position[name] - value) < 4 * best.sd[name] < 0.5 * abs(value), name


def test_the_density_is_the_papers_in_the_datas_units(build):
    trace = recorded()
    posterior = build(trace)
    at = TRUTH | {"sigma": 0.6}
    expected = stats.norm(exact(trace.times, **TRUTH), 0.6).logpdf(trace.values).sum()
    assert posterior.log_likelihood(at) == pytest.approx(expected, abs=1e-2)
    expected += stats.invgamma(2, scale=3).logpdf(0.6)
    assert posterior(at) == pytest.approx(expected, abs=1e-2)
    assert NumpyLogDensity(posterior)(at) == pytest.approx(expected, abs=1e-2)
    assert posterior({"leak": -1.0}) == -np.inf
    assert any("converted to mV" in note for note in posterior.notes)


@pytest.mark.parametrize("optimiser", ["levenberg_marquardt", "bfgs", "nelder_mead"])
def test_each_optimiser_agrees_with_scipy_on_parameters_of_very_different_size(build, optimiser):
    trace = recorded()
    values, covariance = optimize.curve_fit(
        lambda t, a, b: exact(t, a, b), trace.times, trace.values, [*TRUTH.values()], xtol=1e-12
    )
    best = quiet_fit(build(trace), optimiser=optimiser)
    np.testing.assert_allclose([*best["mle"].values()], values, rtol=1e-5)
    np.testing.assert_allclose(best.covariance[:2, :2], covariance, rtol=0.01)
    assert best.sd["sigma"] == pytest.approx(best.rms[0] / np.sqrt(2 * len(trace)), rel=0.05)
    before = np.sqrt(np.mean((trace.values - exact(trace.times, **START)) ** 2))
    assert best.rms_before[0] == pytest.approx(before, rel=1e-4)


def test_several_starts_find_the_same_optimum(build):
    best = quiet_fit(build(recorded()), starts=4)
    assert best.optima.shape == (4,) and np.ptp(best.optima) < 1e-2


def test_pints_can_drive_the_numpy_density(build):
    pints = pytest.importorskip("pints")
    posterior = build(recorded())
    density, best = NumpyLogDensity(posterior, capacity=8), quiet_fit(posterior, use_prior=True)
    found, _ = pints.fmin(
        lambda x: -density(np.exp(x)),
        np.log(density.initial),
        method=pints.NelderMead,
        max_iter=300,
    )
    np.testing.assert_allclose(np.exp(found), [*best.position.values()], rtol=1e-3)
    outside = density.solves
    assert density([-1.0, 1.0, 1.0]) == -np.inf and density.solves == outside


@pytest.mark.parametrize("noise", ["gaussian", StudentT(nu=None), "ar1", "discrepancy"])
@pytest.mark.parametrize("prior", [lambda x: -1e4 * x**2, lambda x: -1e4 * float(x) ** 2])
def test_the_numpy_gradient_matches_finite_differences(build, noise, prior):
    options = {"noise": noise, "priors": {"leak": prior}}
    density = NumpyLogDensity(build(recorded(), **options))
    at = density.initial + 0.3 * (np.array(density.names) == "rho")
    moves = np.diag(1e-4 * at)
    expected = [(density(at + move) - density(at - move)) / (2 * move.sum()) for move in moves]
    np.testing.assert_allclose(density.value_and_gradient(at)[1], expected, rtol=1e-3)


@pytest.fixture(scope="module")
def joint(build):
    loud = 1.5 * np.random.default_rng(1).normal(size=1500)
    blocked = Recording(recorded(0.5, noise=loud, drive=1e5), scale={"drive": 0.5}, name="drug")
    posterior = build([recorded(), blocked])
    return posterior, quiet_fit(posterior)


def test_two_rates_and_a_drug_share_parameters_but_not_noise(joint):
    posterior, best = joint
    assert [float(cycle.period) for cycle in posterior.cycles] == pytest.approx(
        [400, 500], rel=2e-3
    )
    assert_recovers(best, sigma_1=0.5, sigma_drug=1.5)
    residuals = [each.residuals for each in predict(posterior, best, progress=False)]
    assert [np.sqrt(np.mean(each**2)) for each in residuals] == pytest.approx(best.rms)


@pytest.mark.slow
def test_a_joint_posterior_is_sampled_and_its_band_covers_the_data(joint):
    posterior, best = joint
    samples = sample(posterior, 0, 6000, start=best, progress=False)
    for name in ("leak", "drive", "sigma_drug"):
        assert abs(samples.posterior[name]["mean"] - best.position[name]) < 0.4 * best.sd[name]
        assert samples.posterior[name]["sd"] == pytest.approx(best.sd[name], rel=0.25)
    for prediction in predict(posterior, samples, num_draws=20, probability=0.9, progress=False):
        low, high = (
            np.interp(prediction.times, prediction.curve_times, x) for x in prediction.band
        )
        assert np.mean((low < prediction.data) & (prediction.data < high)) == pytest.approx(
            0.9, abs=0.03
        )
        assert abs(prediction.residuals.mean()) < 0.2


def test_a_long_recording_costs_no_more_solves(build):
    short, long = (quiet_fit(build(recorded(beats=beats))) for beats in (3, 300))
    assert long.solves <= short.solves + 1
    assert long.sd["leak"] == pytest.approx(short.sd["leak"] / 10, rel=0.1)
    assert_recovers(long)


def test_offset_and_gain_are_recovered(build):
    trace = recorded(drive=START["drive"])
    dye = Trace(trace.times, 7 + 0.01 * trace.values, "a.u.")
    recording = Recording(dye, gain="fit", offset="fit", stimulus_time=0.0, period=0.4)
    best = quiet_fit(build(recording, ["leak"]))
    for name, value in {"leak": 0.02, "gain": 0.01, "offset": 7, "sigma": 0.005}.items():
        assert best.position[name] == pytest.approx(value, abs=4 * best.sd[name], rel=0)
        assert best.sd[name] < 0.03 * value


def test_beats_are_aligned_on_their_upstrokes_whenever_the_recording_began(build):
    trace = recorded(beats=6)
    late = Trace(trace.times[137:] + 12.3456, trace.values[137:], "mV")
    best = quiet_fit(build(Recording(late, period=0.4)))
    assert_recovers(best, sigma=0.5)
    assert abs(best.position["shift"]) < 1e-3


def test_biomarkers_can_be_the_data(build):
    peak = 1e-3 * float(exact(np.array(1e-3 * WIDTH), **TRUTH))
    data = [Recording({"peak": (peak, 1e-4)}, period=0.4, parameters={"leak": TRUTH["leak"]})]
    best = quiet_fit(build(data, ["drive"]))
    assert best.mle["drive"] == pytest.approx(TRUTH["drive"], rel=1e-4)
    assert best.sd["drive"] == pytest.approx(TRUTH["drive"] * 1e-4 / peak, rel=1e-3)
    with pytest.raises(InputError, match="Did you mean 'apd90'"):
        build([Recording({"apd_90": 300})])


@pytest.mark.slow
def test_a_step_budget_too_small_is_a_counted_rejection():
    model = lcjax.ode(field, [0.0], TRUTH | {"idle": 1.0}, period=400.0, jumps=[WIDTH], stiff=False)
    trace = recorded(beats=1)
    data = Recording(Trace(1e3 * trace.times, trace.values), stimulus_time=0.0, gain=1e3)
    posterior = Posterior(model, data, ["leak"], method=lcjax.Tracking(max_steps=500))
    options = {"start": {"sigma": 0.5}, "covariance": [1e6, 1e-6], "progress": False}
    with pytest.warns(LcjaxWarning) as caught:
        samples = sample(posterior, 0, 20, **options)
    assert any("Raise `max_steps`" in str(each.message) for each in caught)
    assert samples.failures["max_steps_reached"] > 3
    assert np.isfinite(samples.stats["lp"]).all() and (samples["leak"] == TRUTH["leak"]).all()


def test_student_t_noise_shrugs_off_outliers(build):
    noise = 0.3 * np.random.default_rng(0).standard_t(3, 1200)
    assert_recovers(
        quiet_fit(build(recorded(noise=noise), noise=StudentT(nu=None))), sigma=0.3, nu=3
    )


def test_correlated_residuals_get_a_warning_and_ar1_noise_answers_it(build):
    white = np.random.default_rng(0).normal(size=1200)
    trace = recorded(noise=signal.lfilter([0.6], [1, -0.8], white))
    with pytest.warns(LcjaxWarning, match="residuals of .* are correlated"):
        naive = fit(build(trace), progress=False)
    best = quiet_fit(build(trace, noise=AR1()))
    assert_recovers(best, sigma=1.0, rho=0.8)
    assert best.sd["drive"] > 2 * naive.sd["drive"]


@pytest.mark.parametrize(("ess", "noise"), [(100, None), (None, None), (100, "gaussian")])
def test_only_ess_chooses_the_discrepancy_and_its_intervals_then_cover(build, ess, noise):
    # The noise hides this error from one sample to the next.
    error = 0.3 * np.cos(2 * np.pi * np.arange(1200) / 400)
    trace = recorded(noise=error + 0.5 * np.random.default_rng(0).normal(size=1200))
    data = Recording(trace, stimulus_time=0.0, period=0.4, noise=noise)
    options = argparse.Namespace(optimiser="levenberg_marquardt", starts=1, seed=0, ess=ess)
    folder = Folder(argparse.Namespace(out=None, overwrite=False, model=None), [])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        *_, (_, best, _) = estimate(options, folder, build(data), build, notes := [])
    chosen = bool(ess) and noise is None
    assert ("discrepancy" in best.names) == any("discrepancy" in x for x in notes) == chosen
    assert any("are correlated" in str(each.message) for each in caught) != chosen
    assert all(abs(best.mle[name] - TRUTH[name]) < 2 * best.sd[name] for name in TRUTH) == chosen


def test_proportional_noise_is_recovered_and_shapes_the_band(build):
    clean = recorded(noise=0.0).values
    noise = np.hypot(0.1, 0.05 * clean) * np.random.default_rng(0).normal(size=1200)
    posterior = build(recorded(noise=noise), noise="proportional")
    best = quiet_fit(posterior)
    assert_recovers(best, sigma=0.1, proportion=0.05)
    [found] = predict(posterior, best, progress=False)
    expected = 2 * 1.96 * np.hypot(0.1, 0.05 * found.mean)
    np.testing.assert_allclose(np.diff(found.band, axis=0)[0], expected, rtol=0.15)


def test_bounds_and_priors_hold(build):
    at_bound = pytest.warns(LcjaxWarning, match="estimate of leak has run to its bound")
    with at_bound, pytest.warns(LcjaxWarning, match="correlated"):
        bounded = fit(build(recorded(), bounds={"leak": (0.014, 0.017)}), progress=False)
    assert 0.017 - 1e-7 < bounded.mle["leak"] < 0.017 and bounded.converged
    free = quiet_fit(build(recorded()))
    centre, sd = free.mle["leak"], free.sd["leak"]
    posterior = build(recorded(), priors={"leak": priors.Normal(centre + 2 * sd, sd)})
    mode = quiet_fit(posterior, use_prior=True)
    assert mode.position["leak"] == pytest.approx(centre + sd, abs=0.05 * sd)
    assert mode.sd["leak"] == pytest.approx(sd / np.sqrt(2), rel=0.03)


GLOWING = """[[model]]
cell.x = 0
[engine]
time = 0 bind time
    in [ms]
pace = 0 bind pace
[cell]
leak = 0.013
dot(x) = 2 * engine.pace - leak * x
glow = x * x * leak
[[protocol]]
1 0 50 400 0
"""


@pytest.mark.slow
def test_an_intermediate_variable_can_be_the_signal(tmp_path):
    (tmp_path / "cell.mmt").write_text(GLOWING)
    times = np.arange(800) * 1e-3
    glow = exact(times, **TRUTH) ** 2 * TRUTH["leak"]
    trace = Trace(times, glow + 0.5 * np.random.default_rng(0).normal(size=800))
    recording = Recording(trace, observe="glow", stimulus_time=0.0, period=0.4)
    best = quiet_fit(Posterior(lcjax.load_model(tmp_path / "cell.mmt"), recording, ["leak"]))
    assert abs(best.mle["leak"] - TRUTH["leak"]) < 4 * best.sd["leak"] < 1e-3


def test_a_parameter_without_effect_is_named(build):
    with pytest.warns(LcjaxWarning, match=r"do not identify idle\."):
        best = fit(build(recorded(), ["leak", "drive", "idle"]), progress=False)
    assert_recovers(best)


def test_noise_free_synthetic_data_give_the_truth(model, build):
    paced = model.with_parameters(TRUTH | {"pacing.period": 400.0})
    trace = synthetic_trace(paced, 0, sigma=0.0, beats=3, start=build(recorded()).cycles[0])
    np.testing.assert_allclose(trace.values, exact(trace.times, **TRUTH), atol=1e-3)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The residuals")
        best = fit(build(trace), progress=False)
    assert best.converged and best.mle == pytest.approx(TRUTH, rel=1e-5)


def test_a_checkpoint_of_other_data_or_priors_is_refused(build, tmp_path, monkeypatch):

    monkeypatch.setattr("lcjax.inference.sampling.run.run_chains", lambda *_, **__: 1 / 0)
    options = {"checkpoint": tmp_path / "checkpoint.nc", "progress": False}
    with pytest.raises(ZeroDivisionError):
        sample(build(recorded()), 0, **options)
    others = {
        "other data": build(recorded(seed=1)),
        "the priors changed": build(recorded(), priors={"sigma": priors.InverseGamma(2, 4)}),
        "list of unknowns": build(recorded(), ["leak"]),
        "noise": build(recorded(), noise="student_t"),
    }
    for reason, posterior in others.items():
        with pytest.raises(InputError, match=reason):
            sample(posterior, 0, resume=True, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": ["leek"]}, "Did you mean 'leak'"),
        ({"parameters": "leak"}, "list of names"),
        ({"parameters": ["leak", "leak"]}, "listed twice"),
        ({"parameters": ["leak", "Gamma_0"]}, "does not conserve one charge"),
        ({"priors": {"sigm": priors.Uniform()}}, "Did you mean 'sigma'"),
        ({"priors": {"leak": (0, 1)}}, "must be a distribution"),
        ({"bounds": {"leak": (2, 1)}}, "is empty"),
        ({"bounds": {"leak": (-2, -1)}}, "leave nothing"),
        ({"noise": "gauss"}, "Did you mean 'gaussian'"),
        ({"data": "recording.csv"}, "read_trace"),
        ({"data": []}, "no data"),
        ({"data": Recording(recorded(), observe="calcium")}, "Unknown variable"),
    ],
)
def test_bad_input_is_refused(build, change, message):
    with pytest.raises(InputError, match=message):
        build(**({"data": recorded()} | change))
