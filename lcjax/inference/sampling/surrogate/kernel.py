"""One transition: Hamiltonian moves on a surrogate density, and one exact solve to accept them.

The moves are reversible for the surrogate, so accepting their end with the ratio of exact to
surrogate densities leaves the exact posterior invariant, however poor the surrogate is. This is
Liu's surrogate transition, a form of delayed acceptance (Christen and Fox 2005).
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from lcjax.arrays import xp
from lcjax.compiling.kernel import kernel
from lcjax.control import select, when
from lcjax.custom_types import AnyArray, Flag, Integer, Position, Real
from lcjax.inference.posterior.outcomes import NO_SOLVE, Cycles, succeeded
from lcjax.inference.posterior.target import CycleTarget, Target
from lcjax.inference.sampling.surrogate.edge import Edge
from lcjax.inference.sampling.surrogate.expansion import Expansion

#: The limits of the trajectories for each proposal.
FEWEST_TRAJECTORIES, MOST_TRAJECTORIES = 4, 32
MOST_LEAPFROGS = 128
#: Higher than is best for a normal density, because a curved one needs short steps in places.
TARGET_ACCEPTANCE = 0.85
#: Each trajectory's step is the tuned one times a factor in this range, for the same reason. Most
#: are near the first end, and the few short ones reach into narrow tails.
STEP_JITTER = 1.1, 0.1
#: A local proposal is one trajectory, of a share of the usual duration in this range.
LOCAL_DURATION = 0.05, 0.7


class Tuning(NamedTuple):
    """How proposals are made. With no `expansion`, the density is its own surrogate."""

    expansion: Expansion | None
    factor: AnyArray  # of the inverse mass matrix, in free coordinates
    step_size: Real
    duration: Real  # of a trajectory, on average
    local_share: Real  # of proposals that stay near, where the surrogate's error changes little
    trajectories: Integer
    adaptation_rate: Real  # of the step size. The chain is exact once this is zero
    edge: Edge | None = None


class Noise(NamedTuple):
    normal: AnyArray  # (MOST_TRAJECTORIES, unknowns)
    uniform: AnyArray  # (MOST_TRAJECTORIES + 1, 3); the last row serves the whole transition


class SurrogateState(NamedTuple):
    """`cycles` hold factorisations: give BlackJAX's runner a `transform` that leaves them out."""

    position: PyTree
    logdensity: Real
    log_likelihood: Real
    cycles: Cycles

    def with_cycles(self, cycles: Cycles) -> "SurrogateState":
        return self._replace(cycles=cycles)


class SurrogateInfo(NamedTuple):
    """`outcome` indexes `OUTCOMES`; it is -1 for a proposal that needed no solve.

    `surrogate_error` is the change in the exact log-density less that in the surrogate's.
    """

    acceptance_rate: Real
    is_accepted: Flag
    is_failed: Flag
    outcome: Integer
    num_integration_steps: Integer
    surrogate_error: Real


class ExactSolve(NamedTuple):
    """The exact solve of a proposal. A failed one has a log-likelihood of minus infinity."""

    cycles: Cycles
    log_likelihood: Real
    outcome: Integer


class Proposal(NamedTuple):
    position: Position
    log_prior: Real
    gain: Real  # in the surrogate log-density
    moved: Flag
    local: Flag
    leapfrogs: Integer
    step_size: Real
    visited: AnyArray  # (MOST_TRAJECTORIES, 2, unknowns): free coordinates, and the gradient


class _Point(NamedTuple):
    free: Position
    value: Real  # the log-density of the free coordinates
    logdensity: Real  # that of the position
    gradient: AnyArray


class _Walk(NamedTuple):
    point: _Point
    step_size: Real
    leapfrogs: Integer
    visited: AnyArray


def without_models(target: Target) -> Target:
    """All that `propose` needs. A model's hundreds of arrays would slow each call."""
    if not isinstance(target, CycleTarget):
        return target
    experiments = [
        dataclasses.replace(each, conditions=None, misfit=each.misfit.after_projection())  # type: ignore[arg-type]
        for each in target.experiments
    ]
    return dataclasses.replace(target, experiments=tuple(experiments), method=None)


def _surrogate(target: Target, tuning: Tuning, position: Position) -> Real:
    if not isinstance(target, CycleTarget):
        return target.log_likelihood(position, ())
    expansion, edge = tuning.expansion, tuning.edge
    assert expansion is not None and edge is not None
    pairs = zip(target.experiments, expansion(position), strict=True)
    fits = [each.log_likelihood(position, each.misfit.residuals(signal)) for each, signal in pairs]
    limits = expansion.fence(position) + edge.log_chance(position)
    return target.log_prior(position) + sum(fits) + limits


def _log_uniform(uniform: Real, ends: tuple[float, float]) -> Real:
    return ends[0] * (ends[1] / ends[0]) ** uniform


@kernel()
def propose(target: Target, tuning: Tuning, position: Position, noise: Noise) -> Proposal:
    """Hamiltonian Monte Carlo on the surrogate.

    BlackJAX's would compile its random numbers and a factorisation too, for each new posterior.
    """
    space = target.space
    assert space is not None
    local = noise.uniform[-1, 0] < tuning.local_share
    reach = jnp.where(local, _log_uniform(noise.uniform[-1, 1], LOCAL_DURATION), 1.0)

    def density(free: Position) -> tuple[Real, Real]:
        position, stretch = space.from_free(free)
        logdensity = _surrogate(target, tuning, position)
        return logdensity + jnp.log(stretch).sum(), logdensity

    def point_at(free: Position) -> _Point:
        (value, logdensity), gradient = jax.value_and_grad(density, has_aux=True)(free)
        # Any force that depends on the position alone keeps the leapfrog reversible.
        return _Point(free, value, logdensity, jnp.where(jnp.isfinite(gradient), gradient, 0.0))

    def trajectory(index: Integer, walk: _Walk) -> _Walk:
        first, (jitter, length, chance) = noise.normal[index], noise.uniform[index]
        duration = reach * tuning.duration * (0.5 + length)
        longest = walk.step_size * _log_uniform(jitter**3, STEP_JITTER)
        steps = jnp.clip(jnp.ceil(duration / longest), 1, MOST_LEAPFROGS).astype(int)
        step = jnp.minimum(duration / steps, longest)

        def leapfrog(_: Integer, state: tuple[_Point, AnyArray]) -> tuple[_Point, AnyArray]:
            point, momentum = state
            momentum = momentum + step / 2 * point.gradient @ tuning.factor
            point = point_at(point.free + step * tuning.factor @ momentum)
            return point, momentum + step / 2 * point.gradient @ tuning.factor

        end, last = jax.lax.fori_loop(0, steps, leapfrog, (walk.point, first))
        change = end.value - walk.point.value + (first @ first - last @ last) / 2
        rate = jnp.where(jnp.isfinite(change), jnp.exp(jnp.minimum(change, 0.0)), 0.0)
        point = select(chance < rate, end, walk.point)
        step_size = walk.step_size * jnp.exp(tuning.adaptation_rate * (rate - TARGET_ACCEPTANCE))
        visited = walk.visited.at[index].set(jnp.stack([point.free, point.gradient]))
        return _Walk(point, step_size, walk.leapfrogs + steps, visited)

    start = point_at(space.to_free(position))
    unvisited = jnp.full((MOST_TRAJECTORIES, 2, position.size), jnp.nan)
    walk = _Walk(start, tuning.step_size, jnp.zeros((), int), unvisited)
    walk = jax.lax.fori_loop(0, jnp.where(local, 1, tuning.trajectories), trajectory, walk)
    end = space.from_free(walk.point.free)[0]
    gain, moved = walk.point.logdensity - start.logdensity, (walk.point.free != start.free).any()
    counts = walk.leapfrogs, walk.step_size, walk.visited
    return Proposal(end, target.log_prior(end), gain, moved, local, *counts)


def decide(
    state: SurrogateState,
    proposal: Proposal,
    noise: Noise,
    solve: Callable[[Position, Cycles], ExactSolve],
) -> tuple[SurrogateState, SurrogateInfo]:
    """Accept or reject `proposal`, on a flat position. Outside a trace this compiles nothing."""
    trial = ExactSolve(state.cycles, np.float64(-math.inf), np.int32(NO_SOLVE))
    trial = when(proposal.moved, lambda trial: solve(proposal.position, trial.cycles), trial)
    logdensity = proposal.log_prior + trial.log_likelihood
    error = logdensity - state.logdensity - proposal.gain
    rate = xp.where(xp.isfinite(error), xp.exp(xp.minimum(error, 0.0)), 0.0)
    accepted, failed = noise.uniform[-1, 2] < rate, ~succeeded(trial.outcome)
    moved = SurrogateState(proposal.position, logdensity, trial.log_likelihood, trial.cycles)
    state = select(accepted, moved, state)
    error = xp.where(proposal.moved, error, 0.0)
    return state, SurrogateInfo(rate, accepted, failed, trial.outcome, proposal.leapfrogs, error)
