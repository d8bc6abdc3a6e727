"""Delayed acceptance and climbs, on densities that are known exactly or by quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from test_recordings import TRUTH, build, exact, model, recorded  # noqa: F401
from test_sampling import assert_same_run

import lcjax
from lcjax.cycles.neighbours import Neighbours
from lcjax.data.stored.netcdf import read_netcdf
from lcjax.inference import diagnostics
from lcjax.inference.sampling import resuming
from lcjax.inference.sampling.plan import checked_plan
from lcjax.inference.sampling.run import _without_climb
from lcjax.inference.sampling.starts import plain_target
from lcjax.inference.sampling.surrogate import edge, expansion, kernel, warmup

KEY = jax.random.key(0)


def banana(x):
    """Haario's strongly twisted normal density."""
    return -(x[0] ** 2) / 200 - (x[1] + 0.1 * x[0] ** 2 - 10) ** 2 / 2


def run(density=banana, num_iterations=None, **options):
    options = {"start": np.zeros(2), "ess": 100, "progress": False} | options
    return lcjax.sample(density, KEY, num_iterations, **options)


def assert_banana(first, second, ess):
    for normal in (first / 10, second + 0.1 * first**2 - 10):
        assert stats.kstest(normal.ravel(), "norm").statistic < 1.95 / np.sqrt(ess)
        assert normal.std() == pytest.approx(1, abs=3 / np.sqrt(ess))


def test_a_banana_is_recovered_to_the_ess_that_was_asked_for():
    samples = run(ess=1000)
    assert_banana(samples["x0"], samples["x1"], 1000)
    assert (samples.ending, samples.warnings, len(samples["x0"])) == ("ess_reached", (), 4)
    assert all(x["ess"] >= 1000 and x["rhat"] < 1.01 for x in samples.posterior.values())
    assert samples["x0"].size < 6000


@pytest.mark.slow
def test_the_kernel_recovers_a_banana_under_blackjax_and_vmap():
    start = {"a": 0.0, "b": 10.0}
    algorithm = lcjax.delayed_acceptance(lambda p: banana([p["a"], p["b"]]), start)

    def chain(key):
        return run_inference_algorithm(key, algorithm, 2000, initial_position=start)[1][0].position

    draws = jax.vmap(chain)(jax.random.split(KEY, 4))
    assert_banana(np.asarray(draws["a"]), np.asarray(draws["b"]), 2000)


@pytest.mark.slow
def test_scales_that_differ_by_a_billion_are_learnt():
    sds = np.array([1e-6, 1.0, 1e3])
    samples = run(lambda x: -((x / sds) ** 2).sum() / 2, start=np.zeros(3), ess=400)
    np.testing.assert_allclose([x["sd"] for x in samples.posterior.values()], sds, rtol=0.15)
    assert samples["x0"].size < 1500


def test_a_wrong_surrogate_leaves_the_chain_exact():
    wrong = plain_target(lambda x: -((x[0] - 1) ** 2) / 8, np.zeros(1))
    tuning = kernel.Tuning(None, np.eye(1), *map(np.array, (1.0, 2.0, 0.3, 4, 0.0)))

    def solve(position, cycles):
        return kernel.ExactSolve((), -(position[0] ** 2) / 2, jnp.int32(0))

    def step(state, noise):
        proposal = kernel.propose(wrong, tuning, state.position, noise)
        state, info = kernel.decide(state, proposal, noise, solve)
        return state, (state.position[0], info.is_accepted)

    rng = np.random.default_rng(0)
    noise = kernel.Noise(rng.normal(size=(40_000, 8, 1)), rng.random((40_000, 9, 3)))
    _, (draws, accepted) = jax.lax.scan(
        step, kernel.SurrogateState(np.zeros(1), 0.0, 0.0, ()), noise
    )
    assert 0.4 < np.mean(accepted) < 0.8
    assert stats.kstest(draws, "norm").statistic < 0.015


def test_an_expansion_follows_a_signal_far_better_than_its_tangent():
    times, rng = np.linspace(0, 3, 200), np.random.default_rng(0)

    def signal(x):
        values = x[0] * np.exp(-x[1] * times)
        return values, np.stack([values / x[0], -times * values])

    positions = rng.normal(1, 0.2, (12, 2))
    solved = map(np.array, zip(*map(signal, positions), strict=True))
    anchors = expansion.Anchors(positions, np.arange(12.0), *solved)
    frame = expansion.Frame(np.arange(2), np.ones(2), (150, 50))
    fitted, _ = expansion.expand(
        frame, anchors, np.ones(12, bool), 0.04 * np.eye(2), expansion.Basis()
    )
    evaluate = jax.jit(lambda x: fitted(x))
    for x in rng.normal(1, 0.2, (5, 2)):
        tangent = anchors.signals[-1] + (x - positions[-1]) @ anchors.slopes[-1]
        errors = [np.abs(y - signal(x)[0]).max() for y in (np.hstack(evaluate(x)), tangent)]
        assert errors[0] < errors[1] / 20


@given(st.integers(0, 99), st.integers(1, 5))
def test_the_mass_matrix_finds_a_normal_covariance_from_draws_of_any_spread(seed, size):
    rng = np.random.default_rng(seed)
    root = (np.eye(size) + 0.3 * np.tril(rng.normal(size=(size, size)), -1)) * 0.5
    draws = 5 + rng.uniform(20, 50, size) * rng.normal(size=(30, size))
    visited = np.stack([draws, -draws @ np.linalg.inv(root @ root.T)], axis=1)
    factor = warmup._mass_factor(visited, np.eye(size))
    np.testing.assert_allclose(factor @ factor.T, root @ root.T, atol=1e-3)


def test_the_edge_of_the_region_with_cycles_is_learnt():
    sds = np.array([1e-5, 1.0, 300.0])
    positions = sds * (5 + np.random.default_rng(0).normal(size=(400, 3)))
    solved = positions / sds @ [1, 0, -2] < -4
    found = edge.edge_of(positions[:100], solved[:100], np.array([0, 2]), np.diag(sds**2))
    chances = np.exp(jax.vmap(found.log_chance)(positions))
    assert np.abs(chances - solved)[100:].mean() < 0.05 and found.slopes[1] == 0


def test_a_spent_budget_says_so_and_can_be_raised(tmp_path):
    options = {"checkpoint": tmp_path / "checkpoint.nc", "ess": 200}
    with pytest.warns(lcjax.LcjaxWarning, match="budget of 40 iterations ended before x0, x1"):
        short = run(num_iterations=40, **options)
    # The short run's warm-up of 20 iterations is kept, so these chains can mix slowly.
    longer = run(num_iterations=20_000, resume=True, **options)
    assert (short.ending, longer.ending) == ("budget_spent", "ess_reached")
    np.testing.assert_array_equal(longer["x0"][:, :20], short["x0"])
    with pytest.raises(lcjax.InputError, match="iterations already"):
        run(num_iterations=40, resume=True, **options)


def interrupted(monkeypatch, stops, **options):
    """Stop a run once it has passed each of `stops`, and then finish it."""
    for stop in stops:

        def interrupt(self, run, stop=stop):
            if run.reached[1] >= stop:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(resuming.Saver, "save_if_due", interrupt)
            run(resume=stop != stops[0], **options)
    return run(resume=True, **options)


@pytest.mark.slow
def test_resuming_in_the_warm_up_and_after_it_gives_the_unbroken_chain(tmp_path, monkeypatch):
    assert_same_run(interrupted(monkeypatch, [10, 70], checkpoint=tmp_path / "run.nc"), run())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ess": 0}, "ess"),
        ({"ess": "many"}, "ess"),
        ({"sampler": "nuts"}, "Leave out the sampler"),
        ({"density": lambda x: jax.pure_callback(np.sum, x[0], x)}, "adaptive_metropolis"),
    ],
)
def test_bad_settings_are_refused(change, message):
    with pytest.raises(lcjax.InputError, match=message):
        run(**change)


@pytest.fixture(scope="module")
def loose(build):  # noqa: F811
    """Taken to be so noisy that `leak` and `drive` are loose. `idle` has no effect."""
    data = recorded(beats=1)
    priors = {name: lcjax.priors.LogNormal(x, 0.7) for name, x in (TRUTH | {"idle": 1.0}).items()}
    return build(data, [*priors], priors=priors, noise=lcjax.noise.Gaussian(150.0)), data


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data do not identify")
def test_a_wide_and_curved_posterior_is_that_of_quadrature(loose):
    posterior, data = loose
    samples = run(posterior, start=None, ess=600)
    grid = np.linspace(-3.5, 3.5, 101)
    leaks, drives = (TRUTH[name] * np.exp(grid) for name in ("leak", "drive"))
    signals = np.array([exact(data.times, leak, drives[:, None]) for leak in leaks])
    weights = np.exp(-((signals - data.values) ** 2).mean(axis=-1) * 400 / (2 * 150**2))
    prior = stats.norm.pdf(grid, 0, 0.7)
    weights *= np.outer(prior, prior)
    for name, marginal in {"leak": weights.sum(1), "drive": weights.sum(0), "idle": prior}.items():
        levels = (marginal.cumsum() - marginal / 2) / marginal.sum()
        ranks = np.interp(np.log(samples[name].ravel() / TRUTH.get(name, 1.0)), grid, levels)
        assert stats.kstest(ranks, "uniform").statistic < 1.95 / np.sqrt(600)
    assert samples.ending == "ess_reached" and sum(samples.fallbacks.values()) < 1500


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data do not identify")
def test_chains_with_cycles_resume_exactly(loose, tmp_path, monkeypatch):
    options = {"density": loose[0], "start": None, "ess": 40, "audit": False}
    resumed = interrupted(monkeypatch, [4, 20], checkpoint=tmp_path / "run.nc", **options)
    assert_same_run(resumed, run(**options))


@pytest.mark.slow
def test_the_kernel_carries_cycles_under_blackjax(loose):
    posterior, _ = loose
    algorithm = lcjax.delayed_acceptance(posterior)
    state, keep = algorithm.init(posterior.initial), lambda _, info: info.is_accepted
    last, accepted = run_inference_algorithm(KEY, algorithm, 50, state, transform=keep)
    assert accepted.mean() > 0.8
    assert last.cycles[0].model.parameters["leak"] == last.position["leak"]
    position = {name: float(x) for name, x in last.position.items()}
    assert last.logdensity == pytest.approx(lcjax.NumpyLogDensity(posterior)(position), abs=1e-3)


@pytest.mark.slow
def test_chains_from_a_poor_start_climb_in_the_warm_up(build):  # noqa: F811
    posterior = build(recorded(beats=1))
    with pytest.warns(lcjax.LcjaxWarning, match="climbed .* discarded as warm-up"):
        samples = run(posterior, start=posterior.initial, audit=False)
    assert samples.ending == "ess_reached" and sum(samples.fallbacks.values()) < 1500
    for name, value in TRUTH.items():
        assert abs(samples[name].mean() - value) < 3 * samples[name].std() < 0.03 * value


def distant(x):
    return -((x - 30) ** 2).sum() / 2


@pytest.mark.parametrize(
    "sampler",
    [
        "adaptive_metropolis",
        pytest.param("delayed_acceptance", marks=pytest.mark.slow),
        pytest.param("nuts", marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.filterwarnings("ignore:Poor mixing")
def test_a_climb_is_reported_and_is_not_passed_off_as_a_posterior(sampler, tmp_path):
    options = {"density": distant, "sampler": sampler, "ess": None, "covariance": 0.3}
    with pytest.warns(lcjax.LcjaxWarning, match=r"climbed (900|8\d\d) .* discarded as warm-up"):
        arrived = run(num_iterations=200 if sampler == "delayed_acceptance" else 3000, **options)
    assert arrived.ending == "completed" and arrived.stats["lp"].min() > -15
    with pytest.warns(lcjax.LcjaxWarning, match="climbed .* are not a posterior"):
        climbing = run(num_iterations=40, warmup=0, **options)
    climbing.save(tmp_path / "samples.nc")
    summary = lcjax.load_samples(tmp_path / "samples.nc").summary()
    assert summary["ending"] == "climbing" and summary["posterior"]["x0"]["mean"] is None


@pytest.mark.parametrize(
    ("end", "given", "expected"),
    [
        (100, None, (250, False)),
        (400, None, (400, False)),
        (400, 250, (250, True)),
        (600, None, (250, True)),
    ],
)
def test_a_climb_lengthens_the_usual_warm_up_if_it_ends_in_time(end, given, expected):
    plan = checked_plan(distant, KEY, 1000, None, None, None, given, np.zeros(2))
    logdensities = np.minimum(10.0 * (np.arange(1000) - end), 0)[None]
    assert _without_climb(plan, logdensities, -10.0 * end, 250)[:2] == expected


@given(st.integers(0, 99), st.integers(1, 40), st.integers(0, 400))
def test_the_end_of_a_climb_is_found(seed, size, end):
    level = -np.random.default_rng(seed).chisquare(size, (3, 1000)) / 2
    level[1, :end] -= 100
    assert end <= diagnostics.arrival(level, size) <= end + 5


def test_the_bar_names_what_the_run_waits_for():
    draws = np.random.default_rng(0).normal(size=(2, 4, 500))
    assert diagnostics.awaited("ab", draws, 400)[1] == ""
    reached, waiting = diagnostics.awaited("ab", draws, 5000)
    assert waiting.startswith("ESS 5000") and 1500 < reached < 2500
    # One chain is wider, which only R-hat shows.
    draws[1, 0] *= 1.6
    reached, waiting = diagnostics.awaited("ab", draws, 400)
    assert waiting.startswith("R-hat 1.01: b has 1.0") and reached < 400


def test_a_full_expansion_keeps_its_anchors_in_the_tails():
    positions = np.random.default_rng(0).normal(size=(200, 2)) * [1e-3, 50]
    densities = -((positions / [1e-3, 50]) ** 2).sum(axis=1) / 2
    anchors = expansion.Anchors(positions, densities, positions, positions)
    kept = warmup._kept(anchors, 40)
    assert len(kept.positions) == 40 and kept.logdensities.max() == densities.max()
    assert np.isin(np.sort(densities)[:3], kept.logdensities).all()


def test_anchors_are_projected_once():
    random = np.random.default_rng(0)
    matrix, signals = random.normal(size=(3, 7)), random.normal(size=(5, 9))
    frame = expansion.Frame(np.arange(1), np.ones(1), (2, 3), projections=(None, matrix))
    once = frame.projected(expansion.Anchors(signals, signals, signals, signals[:, None]))
    np.testing.assert_allclose(once.signals, np.hstack([signals[:, :2], signals[:, 2:] @ matrix.T]))
    np.testing.assert_allclose(once.slopes[:, 0], once.signals)
    assert frame.projected(once) is once


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data do not identify")
def test_proposals_are_predicted_and_no_factors_are_stored(loose, tmp_path, monkeypatch):
    predicted, solve = [], Neighbours.solve
    monkeypatch.setattr(
        Neighbours, "solve", lambda *x: predicted.append(solve(*x)) or predicted[-1]
    )
    samples = run(loose[0], start=None, ess=100, audit=False, checkpoint=tmp_path / "run.nc")
    assert sum(cycle is not None for cycle in predicted) > 0.8 * samples.stats["lp"].size
    assert samples.warmup_stats["lp"].size < samples.stats["lp"].size / 3
    cache = read_netcdf(tmp_path / "run.nc", kind="checkpoint", version=4).groups["cache"]
    assert cache and not any("factors" in name for name in cache)
