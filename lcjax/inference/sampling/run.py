"""`sample`: from a posterior to summarised, diagnosed draws."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from lcjax.custom_types import Key, PositionLike, Reals
from lcjax.data.stored.checkpoint import digest
from lcjax.data.stored.netcdf import PathLike
from lcjax.devices import row_at, stacked
from lcjax.errors import InputError, chosen, count, number, require_float64
from lcjax.inference import diagnostics
from lcjax.inference.arrays import key_data
from lcjax.inference.estimating import laplace
from lcjax.inference.estimating.fitting import Fit
from lcjax.inference.posterior.density import Posterior
from lcjax.inference.posterior.outcomes import OUTCOMES, by_newton
from lcjax.inference.posterior.target import PlainTarget, Target
from lcjax.inference.posterior.unknowns import Space
from lcjax.inference.sampling import metropolis, resuming, starts
from lcjax.inference.sampling.audit import Audit
from lcjax.inference.sampling.draws import Samples, summarise
from lcjax.inference.sampling.hamiltonian import Hamiltonian
from lcjax.inference.sampling.kernels import STATISTICS, AbstractSampler, ChainStart, Shared
from lcjax.inference.sampling.loop import Chain, Run, Watcher, run_chains
from lcjax.results import FALLBACKS

#: The paper discards the first quarter of its chain.
WARMUP_SHARE = 0.25
SAMPLERS = {
    each.name: each
    for each in (metropolis.METROPOLIS, Hamiltonian("nuts", 2_000), Hamiltonian("mala", 10_000))
}


@dataclasses.dataclass(frozen=True)
class _Plan:
    """The checked arguments of one call."""

    density: Posterior | PlainTarget
    sampler: AbstractSampler
    key: np.ndarray
    num_iterations: int
    num_chains: int
    warmup: int
    start: Any
    covariance: np.ndarray | str

    @property
    def target(self) -> Target:
        return self.density.target if isinstance(self.density, Posterior) else self.density

    @property
    def space(self) -> Space:
        assert self.target.space is not None
        return self.target.space

    def settings(self) -> dict[str, Any]:
        at_mode = self.start is None or isinstance(self.start, Fit)
        matrix = self.covariance
        return {
            "the sampler": self.sampler.name,
            "the number of iterations": self.num_iterations,
            "the number of chains": self.num_chains,
            "the warm-up": self.warmup,
            "random key": self.key.tolist(),
            "start": [] if at_mode else np.asarray(self.space.vector(self.start)).tolist(),
            "covariance": matrix if isinstance(matrix, str) else digest(matrix),
        }


def sample(
    posterior: Posterior | Callable[[Any], Any],
    key: Key,
    num_iterations: int | None = None,
    *,
    num_chains: int = 1,
    sampler: str = "adaptive_metropolis",
    warmup: int | None = None,
    start: Fit | PositionLike | None = None,
    covariance: str | Reals = "laplace",
    checkpoint: PathLike | None = None,
    checkpoint_interval: float = 30.0,
    resume: bool = False,
    overwrite: bool = False,
    audit: bool = True,
    progress: bool = True,
) -> Samples:
    """Draw from a posterior by MCMC.

    Args:
        posterior: a `Posterior`, or a log-density function of a vector or dictionary like `start`.
        key: a JAX random key, or a seed.
        num_iterations: of each chain, warm-up included; by default 40,000, or 2,000 for NUTS and
            10,000 for MALA.
        sampler: "adaptive_metropolis", "nuts" or "mala".
        warmup: how many iterations to discard; by default a quarter.
        start: a position, or a `Fit` from which to find the posterior's mode. By default the mode
            is found from the initial values. Further chains are scattered about the first.
        covariance: of the first proposals, or the first inverse mass matrix: "laplace", "paper"
            for Algorithm 1's diag(start / 1e6), or a matrix.
        checkpoint: a file that the run is saved to every `checkpoint_interval` seconds, at Ctrl-C
            and at its end.
        resume: carry on from `checkpoint`. The draws are those of an unbroken run.
        overwrite: start afresh although `checkpoint` exists.
        audit: at a few draws, check that simulation from the model's initial state reaches the
            cycle that the chain carries, and warn if it does not.
        progress: show progress and the time left on stderr.
    """
    began = time.perf_counter()
    require_float64()
    density = (
        posterior if isinstance(posterior, Posterior) else starts.plain_target(posterior, start)
    )
    kind = _suitable_sampler(sampler, density)
    total = kind.iterations if num_iterations is None else count(num_iterations, "num_iterations")
    warmup = int(WARMUP_SHARE * total) if warmup is None else count(warmup, "warmup", least=0)
    if warmup >= total:
        raise InputError(
            f"A warm-up of {warmup} leaves no draws. Run more than {total} iterations."
        )
    chains = count(num_chains, "num_chains")
    plan = _Plan(density, kind, key_data(key), total, chains, warmup, start, "laplace")
    if not (isinstance(covariance, str) and covariance in ("laplace", "paper")):
        covariance = metropolis.as_covariance(covariance, len(plan.space.names))
    plan = dataclasses.replace(plan, covariance=covariance)
    resume = resuming.should_resume(checkpoint, resume, overwrite)
    auditor = Audit(density) if audit and isinstance(density, Posterior) else None
    watchers: list[Watcher] = [auditor] if auditor else []
    if checkpoint is None:
        run, messages = _begin(plan, progress)
        _run(plan, run, progress, watchers)
    else:
        interval = float(number(checkpoint_interval, "checkpoint_interval", finite=False))
        saver = resuming.Saver(checkpoint, interval, resuming.identify(density, plan.settings()))
        run, messages = _run_saved(plan, saver, resume, progress, watchers), saver.warnings
    if auditor:
        auditor(run)
    samples = _collect(plan, run, messages + (auditor.warnings() if auditor else []), began)
    diagnostics.warn(samples.warnings)
    return samples


def _suitable_sampler(name: str, density: Posterior | PlainTarget) -> AbstractSampler:
    sampler = chosen("sampler", name, SAMPLERS)
    method = density.target.method if isinstance(density, Posterior) else None
    if isinstance(sampler, Hamiltonian) and not by_newton(method):
        raise InputError(
            f"{sampler.name} needs gradients, which {type(method).__name__} does not give. Use "
            "Collocation or Shooting, or the adaptive_metropolis sampler."
        )
    return sampler


def _begin(plan: _Plan, progress: bool) -> tuple[Run, list[str]]:
    history = _empty_history(plan)
    if isinstance(plan.density, Posterior):
        beginning = starts.begin_posterior(plan.density, plan.start, progress)
    else:
        beginning = starts.begin_plain(plan.density)
    position, covariance = beginning.first.position, plan.covariance
    if isinstance(covariance, str) and covariance == "paper":
        covariance = metropolis.default_covariance(position)
    elif isinstance(covariance, str):
        covariance = plan.sampler.first_covariance(position, beginning.covariance)
    spread = covariance if beginning.covariance is None else beginning.covariance
    firsts = starts.dispersed(beginning, spread, plan.num_chains, np.random.default_rng(plan.key))
    return Run((_chains(plan, firsts, covariance, spread), 0), history), beginning.warnings


def _chains(
    plan: _Plan, starts: list[ChainStart], covariance: np.ndarray, spread: np.ndarray
) -> Chain:
    seeds = np.random.SeedSequence(plan.key).spawn(len(starts))
    tally, widths = np.zeros(len(OUTCOMES), int), np.sqrt(np.diag(spread))
    states = [plan.sampler.first_state(plan.target, origin, covariance) for origin in starts]
    pairs = zip(states, seeds, strict=True)
    return stacked([Chain(state, seed.generate_state(2), tally, widths) for state, seed in pairs])


def _empty_history(plan: _Plan) -> np.ndarray:
    shape = plan.num_chains, plan.num_iterations, len(plan.space.names) + len(STATISTICS)
    try:
        return np.empty(shape)
    except (MemoryError, ValueError):
        raise InputError("That many draws do not fit in memory. Run fewer iterations.") from None


def _run(plan: _Plan, run: Run, progress: bool, watchers: list[Watcher]) -> None:
    adapt_after = metropolis.unadapted_iterations(plan.num_iterations)
    shared = Shared(plan.sampler, plan.target, np.array(plan.warmup), np.array(adapt_after))
    run_chains(shared, run, progress, watchers)


def _run_saved(
    plan: _Plan, saver: resuming.Saver, resume: bool, progress: bool, watchers: list[Watcher]
) -> Run:
    if resume:
        saver.check()
    # Starts again also gives the layout that the saved cycles have.
    run, saver.warnings = _begin(plan, progress)
    if resume:
        run = saver.load(run, plan.target)
    else:
        saver.save(run)
    try:
        _run(plan, run, progress, [saver.save_if_due, *watchers])
    finally:
        saver.try_to_save(run)
    return run


def _collect(plan: _Plan, run: Run, messages: list[str], began: float) -> Samples:
    names, warmup = plan.space.names, plan.warmup
    columns = np.moveaxis(run.history, 2, 0)
    values = dict(zip(names, columns, strict=False))
    stats = dict(zip(STATISTICS, columns[len(names) :], strict=True))
    stats |= {name: stats[name] > 0 for name in ("accepted", "diverging")}
    counts = dict(zip(OUTCOMES, np.asarray(run.reached[0].tally).sum(axis=0).tolist(), strict=True))
    draws = {name: each[:, warmup:] for name, each in values.items()}
    samples = Samples(
        names=names,
        sampler=plan.sampler.name,
        draws=draws,
        stats={name: each[:, warmup:] for name, each in stats.items()},
        warmup_draws={name: each[:, :warmup] for name, each in values.items()},
        warmup_stats={name: each[:, :warmup] for name, each in stats.items()},
        posterior=summarise(draws),
        acceptance_rate=float(stats["acceptance_rate"][:, warmup:].mean()),
        fallbacks={name: counts[name] for name in FALLBACKS},
        failures={name: n for name, n in counts.items() if n and name not in FALLBACKS},
        seconds=0.0,
        warnings=(),
        notes=tuple(getattr(plan.density, "notes", ())),
    )
    problems = (*_problems(plan, run, samples), *messages)
    return dataclasses.replace(samples, warnings=problems, seconds=time.perf_counter() - began)


def _problems(plan: _Plan, run: Run, samples: Samples) -> list[str]:
    kept = run.history[:, plan.warmup :, : len(samples.names)]
    move = min(
        plan.sampler.narrowest_move(row_at(run.reached[0], i).state, draws)
        for i, draws in enumerate(kept)
    )
    move = min(move, float((kept.std(axis=1) / np.asarray(run.reached[0].widths)).min()))
    accepted = float(samples.stats["accepted"].mean(axis=1).min())
    solves = sum(samples.fallbacks.values()) + sum(samples.failures.values())
    means, sds = ([each[key] for each in samples.posterior.values()] for key in ("mean", "sd"))
    sizes = laplace.sizes(plan.space, np.array(means))
    return [
        *diagnostics.collapse(move, accepted, plan.sampler.tuned),
        *diagnostics.many_failures(samples.failures, solves),
        *diagnostics.divergences(samples.stats["diverging"]),
        *diagnostics.poor_mixing(samples.posterior),
        *diagnostics.unidentified(getattr(plan.density, "parameters", ()), np.array(sds), sizes),
    ]
