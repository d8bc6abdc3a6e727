"""Effective samples a second: delayed acceptance beside adaptive Metropolis, ours and PINTS'.

A rate is effective samples an iteration, times iterations a second, both after the warm-up. A
random walk needs hours of solves to measure the first. So for those it is measured on the normal
density with the posterior's covariance, which is the easiest that the posterior could be for them.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import lcjax
from benchmarks.accelerated import FROM_COLD, FROM_STEADY
from benchmarks.cardiac import ACCELERATED, path_of
from benchmarks.commands import run_module
from benchmarks.measure import Row, Settings, once
from benchmarks.peer_myokit import Peer
from lcjax.devices import host_threads
from lcjax.inference.diagnostics import effective_sample_size
from lcjax.inference.sampling.metropolis import RANDOM_WALK_SCALE
from lcjax.inference.sampling.run import warmed_up
from lcjax.inference.sampling.surrogate.rounds import Goal

#: Eight conductances of each model.
CONDUCTANCES = {
    "ten Tusscher": ["g_Na", "g_CaL", "g_Kr", "g_Ks", "g_K1", "g_to", "g_pK", "g_bca"],
    "ToR-ORd": ["GNa", "PCa_b", "GKr_b", "GKs_b", "GK1_b", "Gto_b", "GNaL_b", "Gncx_b"],
}
#: The true conductances, over the file's.
FACTORS = np.array([1.1, 0.9, 1.2, 0.85, 1.1, 0.9, 1.15, 0.95])
PERIODS, INTERVAL = (1.0, 0.5), 1e-3
#: Iterations of a random walk on the normal density, of which the first quarter is warm-up.
WALK = 40_000
#: About how many seconds of each sampler's iterations are timed.
TIMED = 5.0


class _Cell:
    """The model at one period in Myokit. Each pacing starts from the last steady state."""

    def __init__(self, model: lcjax.Model, names: list[str], period: float, folder: Path) -> None:
        seconds = model.equations.seconds
        self.peer = Peer(model.with_parameters({"pacing.period": period / seconds}), folder)
        self.names, self.observed = names, model.equations.observed
        self.times, self.seconds = INTERVAL * np.arange(round(period / INTERVAL)), seconds
        self.state, self.beats = np.asarray(model.initial_state), []

    def voltage(self, values: np.ndarray) -> np.ndarray:
        self.peer.set(dict(zip(self.names, values, strict=True)))
        paced = self.peer.accelerate(self.state, FROM_STEADY if self.beats else FROM_COLD)
        self.state, self.beats = paced.state, [*self.beats, paced.beats]
        logging = {"log": [self.observed], "log_times": self.times / self.seconds}
        return np.array(self.peer.run(self.state, self.peer.period, **logging)[1][self.observed])


def _least_ess(draws: np.ndarray) -> float:
    """`draws` has the shape (chains, iterations, unknowns)."""
    return min(map(effective_sample_size, np.moveaxis(draws, 2, 0)))


def _yield(samples: lcjax.Samples) -> str:
    """The least effective size over the proposals."""
    least = min(each["ess"] for each in samples.posterior.values())
    return f"{least / (samples.stats['lp'].size + samples.warmup_stats['lp'].size):.2f}"


def _pints_chain(mean: np.ndarray, covariance: np.ndarray) -> Callable[..., np.ndarray]:
    """A function that takes one step of PINTS' sampler, given the log-density."""
    import pints

    np.random.seed(0)
    chain = pints.HaarioBardenetACMC(mean, RANDOM_WALK_SCALE / mean.size * covariance)
    # Its own controller starts adapting after 200 iterations, and this start needs none of those.
    chain.set_initial_phase(False)
    return lambda logdensity: chain.tell(float(logdensity(chain.ask())))[0]


def _walks_efficiencies(covariance: np.ndarray, length: int) -> tuple[float, float]:
    """Effective samples an iteration of our adaptive Metropolis, and of PINTS'."""
    precision, mean = np.linalg.inv(covariance), np.zeros(len(covariance))

    def normal(x: np.ndarray) -> float:
        return -x @ precision @ x / 2

    scaled = RANDOM_WALK_SCALE / mean.size * covariance
    samples = lcjax.sample(normal, 0, length, start=mean, covariance=scaled, progress=False)
    ours, step = np.dstack([*samples.draws.values()]), _pints_chain(mean, covariance)
    theirs = np.array([step(normal) for _ in range(length)])[None, -ours.shape[1] :]
    return _least_ess(ours) / ours.shape[1], _least_ess(theirs) / ours.shape[1]


def _pints_iteration(
    cells: list[_Cell], data: list[np.ndarray], draws: np.ndarray, seconds: float
) -> tuple[float, int]:
    def log_likelihood(position: np.ndarray) -> float:
        values, sigmas = np.split(position, [len(FACTORS)])
        errors = [cell.voltage(values) - each for cell, each in zip(cells, data, strict=True)]
        pairs = zip(errors, sigmas, strict=True)
        return sum(-x @ x / (2 * sigma**2) - x.size * np.log(sigma) for x, sigma in pairs)

    step = _pints_chain(draws.mean(axis=0), np.cov(draws.T))
    step(log_likelihood)
    began, count = time.perf_counter(), 0
    while time.perf_counter() < began + seconds:
        step(log_likelihood)
        count += 1
    return (time.perf_counter() - began) / count, count


def _our_iterations(
    posterior: lcjax.Posterior, draws: np.ndarray, seconds: float
) -> tuple[float, float]:
    """Seconds an iteration: of delayed acceptance on all cores, and of Metropolis on one."""
    mean = draws.mean(axis=0)
    rounds = warmed_up(posterior, 0, mean, 4)
    run, goal = rounds.run, Goal(None, 4)

    def advance(length: int) -> float:
        run.history = np.pad(run.history[:, : run.reached[1]], ((0, 0), (0, length), (0, 0)))
        return once(lambda: rounds.finish(goal, False, [])) / (length * len(run.history))

    ours = advance(max(round(seconds / advance(1) / len(run.history)), 5))
    scaled = RANDOM_WALK_SCALE / mean.size * np.cov(draws.T)
    options = {"start": mean, "covariance": scaled, "audit": False, "progress": False}
    length = round(2 * seconds / ours)
    _, short, long = (
        lcjax.sample(posterior, 0, each, **options).seconds for each in (1, 1, 1 + length)
    )
    return ours, (long - short) / length


def effective_samples(settings: Settings, name: str) -> Iterator[Row]:
    path, out = path_of(settings, name), settings.scratch / "run"
    model, rng = lcjax.load_model(path), np.random.default_rng(0)
    names = [model.parameter_name(each) for each in CONDUCTANCES[name]]
    truth = FACTORS * [float(model.parameters[each]) for each in names]
    cells = [_Cell(model, names, period, settings.scratch) for period in PERIODS]
    data = [cell.voltage(truth) + rng.standard_normal(cell.times.size) for cell in cells]
    files = [settings.scratch / f"{period}.csv" for period in PERIODS]
    for file, cell, values in zip(files, cells, data, strict=True):
        columns, header = np.column_stack([cell.times, values]), "time (s),voltage (mV)"
        np.savetxt(file, columns, delimiter=",", header=header, comments="")

    arguments = ["--parameters", ",".join(names), "--noise", "gaussian", "--stimulus-time", 0]
    arguments += [*(f"--period={period}" for period in PERIODS), "--ess", 400, "--out", out]
    arguments += ["--iterations", 30] * settings.quick
    command = run_module(settings, "lcjax", "fit", path, *files, *arguments)
    samples = lcjax.load_samples(out / "samples.nc")
    chains = np.dstack([samples.draws[each] for each in samples.names])
    draws, ess = np.concatenate(chains), _least_ess(chains)
    errors = (draws.mean(axis=0)[: truth.size] - truth) / draws.std(axis=0)[: truth.size]
    note = (
        f"{command.megabytes:.0f} MB; {samples.ending} at ESS {ess:.0f}, from {len(draws)} draws "
        f"after {samples.warmup_stats['lp'].size} of warm-up; sampling took {samples.seconds:.0f} "
        f"s; the truth is within {np.abs(errors).max():.1f} sd"
    )
    yield Row(f"{name}, lcjax fit --ess 400, empty cache", command.seconds, note=note)

    yields = [_yield(samples)]
    for seed in () if settings.quick else (1, 2):
        again = "--seed", seed, "--overwrite"
        command = run_module(settings, "lcjax", "fit", path, *files, *arguments, *again)
        yields.append(_yield(lcjax.load_samples(out / "samples.nc")))
    note = f"effective samples a proposal, warm-up included, by seed: {', '.join(yields)}"
    yield Row(f"{name}, the same with another seed, and its cache", command.seconds, note=note)

    # What the command compiled serves here too.
    lcjax.use_cache(settings.scratch / "cache")
    warnings.simplefilter("ignore", lcjax.LcjaxWarning)
    recordings = [
        lcjax.Recording(lcjax.read_trace(file), period=period, stimulus_time=0.0)
        for file, period in zip(files, PERIODS, strict=True)
    ]
    seconds = TIMED / 5 if settings.quick else TIMED
    ours, walk = _our_iterations(lcjax.Posterior(model, recordings, names), draws, seconds)
    pints, count = _pints_iteration(cells, data, draws, seconds)
    efficiencies = _walks_efficiencies(np.cov(draws.T), WALK // 10 if settings.quick else WALK)
    beats = sum(np.mean(cell.beats[2:]) + 1 for cell in cells)
    peers = "adaptive Metropolis", f"PINTS, {ACCELERATED}"
    details = "", f" ({count} timed, of {beats:.0f} beats each)"
    for peer, each, efficiency, detail in zip(
        peers, (walk, pints), efficiencies, details, strict=True
    ):
        note = (
            f"ESS an iteration {ess / len(draws):.2f} against {efficiency:.3f}; an iteration "
            f"{1e3 * ours:.0f} ms on {host_threads()} cores against {1e3 * each:.0f} ms on one"
            + detail
        )
        # The peers run on one core, and are credited with a chain on each.
        theirs = each / efficiency / host_threads()
        yield Row(f"{name}, an effective sample", ours * len(draws) / ess, peer, theirs, note=note)
