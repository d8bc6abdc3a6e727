"""Adaptive Metropolis with a carried cycle: Algorithm 1 of Owen and Mirams (arXiv:2501.08355)."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from lcjax.arrays import xp
from lcjax.control import has_tracers, select, when
from lcjax.custom_types import AnyArray, Flag, Integer, Key, Position, Real
from lcjax.errors import InputError, count, require_float64
from lcjax.inference.posterior.density import Posterior
from lcjax.inference.posterior.outcomes import (
    DEFERRED,
    NO_SOLVE,
    Cycles,
    Solved,
    by_newton,
    succeeded,
    tally,
)
from lcjax.inference.posterior.target import CycleTarget, PlainTarget, Target
from lcjax.inference.sampling.kernels import (
    AbstractCompiledSampler,
    ChainStart,
    Shared,
    Step,
    row_of,
)

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

# The constants of Algorithm 1.
TARGET_ACCEPTANCE = 0.25
ADAPTATION_DECAY = 0.6
INITIAL_VARIANCE = 1e-6
UNADAPTED_SHARE = 0.1
#: A quick solve rejects only by more than this log-likelihood, many times its own error.
QUICK_MARGIN = 0.1
#: The best random-walk covariance is this over the dimension, times the posterior's
#: (Gelman, Roberts and Gilks 1996).
RANDOM_WALK_SCALE = 2.38**2


class MetropolisState(NamedTuple):
    """`cycles` hold factorisations: give BlackJAX's runner a `transform` that leaves them out.

    Proposals have the covariance exp(`log_scale`) * `covariance`.
    """

    position: PyTree
    logdensity: Real
    log_likelihood: Real
    cycles: Cycles
    mean: AnyArray
    covariance: AnyArray
    log_scale: Real
    iteration: Integer

    def with_cycles(self, cycles: Cycles) -> "MetropolisState":
        return self._replace(cycles=cycles)


class MetropolisInfo(NamedTuple):
    """`outcome` indexes `OUTCOMES`; it is -1 for a proposal that needed no solve."""

    acceptance_rate: Real
    is_accepted: Flag
    is_failed: Flag
    outcome: Integer


class _Trial(NamedTuple):
    """The chain's cycles, which become the proposal's if it is accepted."""

    cycles: Cycles
    log_likelihood: Real
    outcome: Integer
    accepted: Flag


def default_covariance(position: Position) -> AnyArray:
    """Algorithm 1's diag(theta / 1e6), made positive."""
    return xp.diag(INITIAL_VARIANCE * xp.where(position == 0, 1.0, xp.abs(position)))


def as_covariance(covariance: AnyArray, size: int) -> AnyArray:
    """A checked matrix, from a matrix or from variances."""
    if has_tracers(covariance):
        return covariance
    try:
        matrix = np.asarray(covariance, dtype=float)
        matrix = np.diag(np.broadcast_to(matrix, size)) if matrix.ndim < 2 else matrix
        if matrix.shape == (size, size) and np.isfinite(np.linalg.cholesky(matrix)).all():
            return matrix
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"The covariance must be a positive definite {size} by {size} matrix, or {size} variances."
    )


def unadapted_iterations(num_iterations: int) -> int:
    return math.ceil(UNADAPTED_SHARE * num_iterations - 1e-9)


def proposal_of(state: MetropolisState, normal: AnyArray) -> AnyArray:
    factor = jax.lax.linalg.cholesky(state.covariance, symmetrize_input=False)
    return state.position + jnp.exp(state.log_scale / 2) * (factor * normal).sum(axis=1)


def transition(
    target: Target,
    state: MetropolisState,
    noise: tuple[AnyArray, Real],
    adapt_after: Integer,
    defer: bool = False,
    solved: Solved | None = None,
) -> tuple[MetropolisState, MetropolisInfo]:
    """One iteration, on a flat position.

    With `defer`, a proposal whose solve needs a fallback leaves the state unchanged. The caller
    solves it, and repeats the iteration with that as `solved`.
    """
    normal, log_uniform = noise
    proposal = proposal_of(state, normal)
    log_prior = target.log_prior(proposal)
    inside = jnp.isfinite(log_prior)
    # Under vmap, a chain that needs no solve sits through its neighbours': give it an easy one.
    proposal = jnp.where(inside, proposal, state.position)
    threshold = state.logdensity + log_uniform - log_prior

    def verify(starts: Cycles, trial: _Trial) -> _Trial:
        solve = target.check if defer and isinstance(target, CycleTarget) else target.solve
        cycles, outcome = solved or solve(proposal, starts)
        value = jnp.where(succeeded(outcome), target.log_likelihood(proposal, cycles), -math.inf)
        kept = when(value > threshold, lambda _: cycles, trial.cycles)
        return _Trial(kept, value, jnp.asarray(outcome), value > threshold)

    def decide(trial: _Trial) -> _Trial:
        """A quick solve may reject the proposal, but never accept it."""
        if solved or not isinstance(target, CycleTarget):
            return verify(trial.cycles, trial)
        quick, converged = target.solve_quickly(proposal, trial.cycles)
        value = target.log_likelihood(proposal, quick)
        trial = trial._replace(log_likelihood=value, outcome=np.int32(0))
        undecided = ~converged | (value + QUICK_MARGIN > threshold)

        def verify_quick(carried: _Trial) -> _Trial:
            # Factors that the loop both carried and closed over would be copied at each iteration.
            trees = quick, trial.cycles, carried.cycles
            starts = jax.tree.map(lambda new, old, own: own if new is old else new, *trees)
            return verify(starts, carried)

        return when(undecided, verify_quick, trial)

    trial = _Trial(state.cycles, np.float64(-math.inf), np.int32(NO_SOLVE), np.False_)
    trial = when(inside, decide, trial)
    logdensity = log_prior + trial.log_likelihood
    info = MetropolisInfo(
        acceptance_rate=jnp.where(
            jnp.isfinite(logdensity), jnp.exp(jnp.minimum(logdensity - state.logdensity, 0)), 0.0
        ),
        is_accepted=trial.accepted,
        is_failed=~succeeded(trial.outcome),
        outcome=trial.outcome,
    )
    moved = state._replace(
        position=jnp.where(trial.accepted, proposal, state.position),
        logdensity=jnp.where(trial.accepted, logdensity, state.logdensity),
        log_likelihood=jnp.where(trial.accepted, trial.log_likelihood, state.log_likelihood),
        cycles=(),
        iteration=state.iteration + 1,
    )
    moved = _adapt(moved, trial.accepted, adapt_after)
    moved = select(trial.outcome == DEFERRED, state._replace(cycles=()), moved)
    return moved._replace(cycles=trial.cycles), info


def _adapt(state: MetropolisState, accepted: Flag, adapt_after: Integer) -> MetropolisState:
    adapted = state.iteration - adapt_after
    rate = jnp.where(adapted > 0, (jnp.maximum(adapted, 0) + 1.0) ** -ADAPTATION_DECAY, 0.0)
    deviation = state.position - state.mean
    return state._replace(
        covariance=(1 - rate) * state.covariance + rate * jnp.outer(deviation, deviation),
        mean=(1 - rate) * state.mean + rate * state.position,
        log_scale=state.log_scale + rate * (accepted - TARGET_ACCEPTANCE),
    )


class Metropolis(AbstractCompiledSampler):
    tuned = "proposal covariance"

    @property
    def statistics(self) -> tuple[str, ...]:
        return ("scaling",)

    def first_state(self, target: Target, origin: ChainStart, covariance: np.ndarray) -> PyTree:
        position, log_prior, value, cycles = origin
        adaptation = position, covariance, np.zeros(()), np.zeros((), int)
        return MetropolisState(position, log_prior + value, value, cycles, *adaptation)

    def first_covariance(self, position: np.ndarray, laplace: np.ndarray | None) -> np.ndarray:
        if laplace is None:
            return default_covariance(position)
        return RANDOM_WALK_SCALE / position.size * laplace

    def randomness(self, key: Key, size: int) -> PyTree:
        """A normal vector and the log of a uniform number, from one draw of bits."""
        uniform = jax.random.uniform(key, (size + 1,), minval=2.0**-53)
        return math.sqrt(2) * jax.lax.erf_inv(2 * uniform[1:] - 1), jnp.log(uniform[0])

    def step(self, shared: Shared, state: PyTree, noise: PyTree, iteration: Integer) -> Step:
        target, adapt_after = shared.target, shared.adapt_after
        # The solver's fallbacks are left to the host, so that they are not compiled twice.
        defer = isinstance(target, CycleTarget) and by_newton(target.method)
        state, info = transition(target, state, noise, adapt_after, defer, shared.solved)
        statistics = state.logdensity, state.log_likelihood, info.acceptance_rate, info.is_accepted
        deferred = info.outcome == DEFERRED
        position = jnp.where(deferred, proposal_of(state, noise[0]), state.position)
        row = row_of(position, *statistics, False, jnp.exp(state.log_scale))
        return Step(state, row, tally(info.outcome), deferred)

    def narrowest_move(self, state: PyTree, draws: np.ndarray) -> float:
        try:
            factor = np.linalg.cholesky(np.exp(state.log_scale) * np.asarray(state.covariance))
            spread = np.linalg.solve(factor, (draws - draws.mean(axis=0)).T)
            return float(np.sqrt(len(draws)) / max(np.linalg.norm(spread, 2), 1e-300))
        except np.linalg.LinAlgError:
            return 0.0


METROPOLIS = Metropolis("adaptive_metropolis", 40_000)


def adaptive_metropolis(
    logdensity_fn: Posterior | Callable[[Any], Any],
    num_iterations: int = 40_000,
    *,
    covariance: AnyArray | None = None,
    adapt_after: int | None = None,
) -> "SamplingAlgorithm":
    """The paper's sampler as a BlackJAX algorithm, with `init(position)` and `step(key, state)`.

    Args:
        logdensity_fn: a `Posterior`, whose cycles the state then carries, or a function of any
            pytree of floats.
        num_iterations: the planned length of the chain; adaptation starts after a tenth of it.
        covariance: of the first proposals, in the order of `Posterior.names` or of the flattened
            pytree. The default, diag(position / 1e6), suits parameters near 1.
        adapt_after: how many iterations to run before adapting, instead of that tenth.
    """
    from blackjax.base import SamplingAlgorithm

    require_float64()
    if not callable(logdensity_fn):
        raise InputError("adaptive_metropolis needs a Posterior or a log-density function.")
    if adapt_after is None:
        adapt_after = unadapted_iterations(count(num_iterations, "num_iterations"))
    adapt_after = count(adapt_after, "adapt_after", least=0)

    def init(position: PyTree, rng_key: Key | None = None) -> MetropolisState:
        target, vector, restore = flatten(logdensity_fn, position)
        origin = checked_start(target, vector, getattr(logdensity_fn, "cycles", ()))
        matrix = default_covariance(vector) if covariance is None else covariance
        matrix = as_covariance(matrix, vector.size)
        return METROPOLIS.first_state(target, origin, matrix)._replace(position=restore(vector))

    def step(rng_key: Key, state: MetropolisState) -> tuple[MetropolisState, MetropolisInfo]:
        target, vector, restore = flatten(logdensity_fn, state.position)
        flat, noise = state._replace(position=vector), METROPOLIS.randomness(rng_key, vector.size)
        flat, info = transition(target, flat, noise, adapt_after)
        return flat._replace(position=restore(flat.position)), info

    return SamplingAlgorithm(init, step)


def checked_start(target: Target, position: Position, nearby: Cycles) -> ChainStart:
    """The start of a BlackJAX chain, which is refused unless its density is finite."""
    if isinstance(target, CycleTarget) and not has_tracers(position):
        target.space.require_inside(np.asarray(position))
    cycles, outcome = target.solve(position, nearby, share=False)
    value = jnp.where(succeeded(outcome), target.log_likelihood(position, cycles), -math.inf)
    if not has_tracers(value) and not np.isfinite(value):
        raise InputError("The log-density is not finite at the start. Start somewhere else.")
    return ChainStart(position, target.log_prior(position), value, cycles)


def flatten(density: Any, position: PyTree) -> tuple[Target, Any, Callable[[Any], Any]]:
    """The target, the position as a vector, and the way back to the user's form."""
    if not isinstance(density, Posterior):
        vector, restore = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, float), position))
        return PlainTarget(lambda flat: density(restore(flat))), vector, restore
    vector = jnp.asarray(density.target.space.vector(position))
    if isinstance(position, dict):
        return density.target, vector, lambda flat: dict(zip(density.names, flat, strict=True))
    return density.target, vector, lambda flat: flat
