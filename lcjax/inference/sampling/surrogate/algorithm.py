"""Delayed acceptance as a BlackJAX algorithm."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import PyTree

from lcjax.custom_types import Key, Position
from lcjax.cycles.interface import as_start
from lcjax.devices import row_at
from lcjax.errors import InputError, require_float64
from lcjax.inference.posterior.density import Posterior
from lcjax.inference.posterior.outcomes import Cycles, succeeded
from lcjax.inference.sampling.metropolis import checked_start, flatten
from lcjax.inference.sampling.run import warmed_up
from lcjax.inference.sampling.surrogate import kernel
from lcjax.inference.sampling.surrogate.kernel import (
    ExactSolve,
    Noise,
    SurrogateInfo,
    SurrogateState,
)


def delayed_acceptance(
    logdensity_fn: Posterior | Callable[[Any], Any],
    start: PyTree = None,
    *,
    key: Key = 0,
    warmup: int | None = None,
) -> SamplingAlgorithm:
    """The sampler of `sample(..., ess=)` as a BlackJAX algorithm, with `init` and `step`.

    This call runs the warm-up, so make it outside `jit`. The kernel that it gives adapts no more.

    Args:
        logdensity_fn: a `Posterior`, whose cycles the state then carries, or a differentiable
            function of any pytree of floats, which serves as its own surrogate.
        start: where the warm-up begins, as in `sample`. A function needs one.
        key: a JAX random key or a seed, for the warm-up.
        warmup: iterations of each of its four chains. By default it ends itself.
    """
    require_float64()
    if isinstance(logdensity_fn, Posterior):
        rounds = warmed_up(logdensity_fn, key, start, warmup)
    elif callable(logdensity_fn) and start is not None:
        plain, vector, _ = flatten(logdensity_fn, start)
        rounds = warmed_up(plain.function, key, np.asarray(vector), warmup)  # type: ignore[union-attr]
    else:
        raise InputError("delayed_acceptance needs a Posterior, or a function and a `start`.")
    target = rounds.density.target if isinstance(rounds.density, Posterior) else rounds.density
    light, tuning = rounds.target, rounds.tuning
    cycles = row_at(rounds.run.reached[0].state.cycles, 0)
    nearby = jax.tree.map(jnp.asarray, tuple(map(as_start, cycles)))

    def solve(position: Position, starts: Cycles) -> ExactSolve:
        cycles, outcome = target.solve(position, starts)
        value = jnp.where(succeeded(outcome), target.log_likelihood(position, cycles), -math.inf)
        return ExactSolve(cycles, value, jnp.asarray(outcome))

    def init(position: PyTree, rng_key: Key | None = None) -> SurrogateState:
        _, vector, restore = flatten(logdensity_fn, position)
        _, log_prior, value, cycles = checked_start(target, vector, nearby)
        return SurrogateState(restore(vector), log_prior + value, value, cycles)

    def step(rng_key: Key, state: SurrogateState) -> tuple[SurrogateState, SurrogateInfo]:
        _, vector, restore = flatten(logdensity_fn, state.position)
        first, second = jax.random.split(rng_key)
        count = kernel.MOST_TRAJECTORIES
        normal = jax.random.normal(first, (count, vector.size))
        noise = Noise(normal, jax.random.uniform(second, (count + 1, 3)))
        proposal = kernel.propose(light, tuning, vector, noise)
        flat, info = kernel.decide(state._replace(position=vector), proposal, noise, solve)
        return flat._replace(position=restore(flat.position)), info

    return SamplingAlgorithm(init, step)
