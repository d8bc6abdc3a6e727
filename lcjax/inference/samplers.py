"""The samplers, behind the one interface that the sampling loop drives."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from lcjax.errors import unknown_name
from lcjax.inference import hamiltonian, metropolis
from lcjax.inference.solving import DEFERRED, Cycles, Solved, by_newton, tally
from lcjax.inference.target import CycleTarget, Target

#: The best random-walk covariance is this over the dimension, times the posterior's
#: (Gelman, Roberts and Gilks 1996).
RANDOM_WALK_SCALE = 2.38**2
#: What each iteration records after the position, under ArviZ's names where it has them.
STATISTICS = ("lp", "loglik", "acceptance_rate", "accepted", "diverging")


class Origin(NamedTuple):
    """Where one chain starts."""

    position: np.ndarray
    log_prior: np.ndarray
    log_likelihood: np.ndarray
    cycles: Cycles


class Schedule(NamedTuple):
    """Counts of iterations. They are arguments, so that other lengths reuse compiled code."""

    warmup: Any
    adapt_after: Any


class Shared(NamedTuple):
    """What all chains have in common while they run up to iteration `stop`."""

    sampler: "AbstractSampler"
    target: Target
    schedule: Schedule
    stop: Any
    solved: Solved | None = None  # the host's solve of a proposal that was deferred to it


class Step(NamedTuple):
    """One iteration. If it is `deferred` the state is unchanged, and the row holds the proposal."""

    state: Any
    row: Any  # the position, then `STATISTICS`
    tally: Any  # of its solves
    deferred: Any


@dataclasses.dataclass(frozen=True)
class AbstractSampler(abc.ABC):
    """A sampler's state is a pytree with `cycles`, which `with_cycles` replaces."""

    name: str
    iterations: int
    #: What has shrunk, when this sampler stops moving.
    tuned: ClassVar[str]

    @abc.abstractmethod
    def first_state(self, target: Target, origin: Origin, covariance: np.ndarray) -> Any: ...

    @abc.abstractmethod
    def first_covariance(self, position: np.ndarray, laplace: np.ndarray | None) -> np.ndarray:
        """What to start with, given the posterior's covariance if that is known."""

    @abc.abstractmethod
    def randomness(self, key: Any, size: int) -> Any:
        """What one iteration needs of `key`. The loop draws many iterations' worth at once."""

    @abc.abstractmethod
    def step(self, shared: Shared, state: Any, randomness: Any, iteration: Any) -> Step: ...

    @abc.abstractmethod
    def narrowest_move(self, state: Any, draws: np.ndarray) -> float:
        """The least width of one chain's proposals, relative to that of its `draws`."""


class Metropolis(AbstractSampler):
    tuned = "proposal covariance"

    def first_state(self, target: Target, origin: Origin, covariance: np.ndarray) -> Any:
        position, log_prior, value, cycles = origin
        return metropolis.first_state(position, log_prior + value, value, cycles, covariance)

    def first_covariance(self, position: np.ndarray, laplace: np.ndarray | None) -> np.ndarray:
        if laplace is None:
            return metropolis.default_covariance(position)
        return RANDOM_WALK_SCALE / position.size * laplace

    def randomness(self, key: Any, size: int) -> Any:
        return metropolis.randomness(key, size)

    def step(self, shared: Shared, state: Any, randomness: Any, iteration: Any) -> Step:
        target, adapt_after = shared.target, shared.schedule.adapt_after
        # The solver's fallbacks are left to the host, so that they are not compiled twice.
        defer = isinstance(target, CycleTarget) and by_newton(target.method)
        state, info = metropolis.transition(
            target, state, randomness, adapt_after, defer, shared.solved
        )
        statistics = state.logdensity, state.log_likelihood, info.acceptance_rate, info.is_accepted
        deferred = info.outcome == DEFERRED
        position = jnp.where(deferred, metropolis.proposal_of(state, randomness[0]), state.position)
        return Step(state, _row(position, *statistics, False), tally(info.outcome), deferred)

    def narrowest_move(self, state: Any, draws: np.ndarray) -> float:
        try:
            factor = np.linalg.cholesky(np.exp(state.log_scale) * np.asarray(state.covariance))
            spread = np.linalg.solve(factor, (draws - draws.mean(axis=0)).T)
            return float(np.sqrt(len(draws)) / max(np.linalg.norm(spread, 2), 1e-300))
        except np.linalg.LinAlgError:
            return 0.0


class Hamiltonian(AbstractSampler):
    tuned = "step size"

    def first_state(self, target: Target, origin: Origin, covariance: np.ndarray) -> Any:
        return hamiltonian.first_state(target, *origin, covariance)

    def first_covariance(self, position: np.ndarray, laplace: np.ndarray | None) -> np.ndarray:
        return np.eye(position.size) if laplace is None else laplace

    def randomness(self, key: Any, size: int) -> Any:
        return key

    def step(self, shared: Shared, state: Any, randomness: Any, iteration: Any) -> Step:
        target, before = shared.target, state.free
        state, info, solves = hamiltonian.transition(self.name, target, state, randomness)
        rate, carried = info.acceptance_rate, state.carried
        row = _row(
            target.space.from_free(state.free)[0],  # type: ignore[union-attr]
            carried.log_prior + carried.log_likelihood,
            carried.log_likelihood,
            rate,
            (state.free != before).any(),
            # One bad MALA step is an ordinary rejection.
            info.is_divergent & (self.name == "nuts"),
        )
        state = hamiltonian.warm_up(self.name, state, rate, iteration, shared.schedule.warmup)
        return Step(state, row, solves, jnp.zeros((), bool))

    def narrowest_move(self, state: Any, draws: np.ndarray) -> float:
        return float(state.step_size)


def _row(position: Any, *statistics: Any) -> Any:
    return jnp.concatenate([position, jnp.array(statistics, dtype=float)])


SAMPLERS = {
    each.name: each
    for each in (
        Metropolis("adaptive_metropolis", 40_000),
        Hamiltonian("nuts", 2_000),
        Hamiltonian("mala", 10_000),
    )
}


def as_sampler(name: Any) -> AbstractSampler:
    spelling = str(name).lower().replace("-", "_")
    if spelling not in SAMPLERS:
        raise unknown_name("sampler", name, SAMPLERS)
    return SAMPLERS[spelling]
