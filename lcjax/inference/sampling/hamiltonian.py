"""BlackJAX's NUTS and MALA in free coordinates, with a warm-up and a carried cycle.

BlackJAX hands a state's gradient to the integrator without looking at it. So the cycles ride
along in that slot, and each leapfrog step starts its solve from the step before.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from lcjax.control import select
from lcjax.custom_types import AnyArray, Integer, Key, Position, Real
from lcjax.inference.posterior.outcomes import OUTCOMES, Cycles, succeeded, tally
from lcjax.inference.posterior.target import Target
from lcjax.inference.sampling.kernels import (
    AbstractCompiledSampler,
    ChainStart,
    Shared,
    Step,
    row_of,
)

#: The best acceptance rates: Stan's default, and Roberts and Rosenthal's 1998 limit for MALA.
TARGET_ACCEPTANCE = {"nuts": 0.8, "mala": 0.574}
#: The mass matrix is estimated between these shares of the warm-up, and renewed at each.
WINDOWS = (0.1, 0.25, 0.45, 0.8)
#: How many draws the previous mass matrix counts as. MALA's draws are the more correlated.
PREVIOUS_WEIGHT = {"nuts": 10.0, "mala": 50.0}
FIRST_STEP = 0.5
#: The leapfrog is unstable beyond 2 posterior sds. Dual averaging tries far longer steps at first,
#: and each would cost a solve with all its fallbacks.
LONGEST_STEP = 3.0


class Remembered(NamedTuple):
    """The gradient, and what else a trajectory must remember of each point."""

    gradient: AnyArray
    log_prior: Real
    log_likelihood: Real
    cycles: Cycles
    tally: AnyArray


class Window(NamedTuple):
    """Welford's running moments."""

    size: Any
    mean: AnyArray
    scatter: AnyArray


class HamiltonianState(NamedTuple):
    free: Position
    logdensity: Real
    carried: Remembered
    step_size: Real
    inverse_mass: AnyArray
    averaging: PyTree
    window: Window

    @property
    def cycles(self) -> Cycles:
        return self.carried.cycles

    def with_cycles(self, cycles: Cycles) -> "HamiltonianState":
        return self._replace(carried=self.carried._replace(cycles=cycles))


def _integrator(target: Target) -> Any:
    """A BlackJAX integrator: the leapfrog, with each solve started from the last."""
    from blackjax.mcmc.integrators import IntegratorState

    def logdensity(free: Position, starts: Cycles) -> tuple[Any, Any]:
        assert target.space is not None
        position, stretch = target.space.from_free(free)
        inside = target.space.contains(position)
        position = jnp.where(inside, position, target.space.initial)
        cycles, outcome = target.solve(position, starts)
        parts = target.log_prior(position), target.log_likelihood(position, cycles)
        value = sum(parts) + jnp.log(stretch).sum()
        return jnp.where(inside & succeeded(outcome), value, -math.inf), (*parts, cycles, outcome)

    def build(_: Any, kinetic_energy: Any) -> Any:
        def leapfrog(state: Any, step_size: Real) -> Any:
            free, momentum, _, carried = state
            momentum = momentum + step_size / 2 * carried.gradient
            free = free + step_size * jax.grad(kinetic_energy)(momentum)
            (value, (*parts, outcome)), gradient = jax.value_and_grad(logdensity, has_aux=True)(
                free, carried.cycles
            )
            usable = jnp.isfinite(value) & jnp.isfinite(gradient).all()
            gradient = jnp.where(usable, gradient, 0.0)
            carried = Remembered(gradient, *parts, carried.tally + tally(outcome))  # type: ignore[call-arg]
            momentum = momentum + step_size / 2 * gradient
            return IntegratorState(free, momentum, jnp.where(usable, value, -math.inf), carried)

        return leapfrog

    return build


class Hamiltonian(AbstractCompiledSampler):
    tuned = "step size"

    @property
    def statistics(self) -> tuple[str, ...]:
        return "step_size", "n_steps", "energy", *(["tree_depth"] if self.name == "nuts" else [])

    def first_state(self, target: Target, origin: ChainStart, covariance: np.ndarray) -> PyTree:
        """Built on the host, without the gradient, for which the solver would be compiled again.

        A zero stands in for it until the chain first moves, early in the warm-up.
        """
        from blackjax.adaptation.step_size import dual_averaging_adaptation

        position, log_prior, log_likelihood, cycles = origin
        assert target.space is not None
        free = target.space.to_free(position)
        stretch = target.space.from_free(free)[1]
        zeros = np.zeros_like(free)
        averaging = dual_averaging_adaptation(0.5)[0](FIRST_STEP)
        return HamiltonianState(
            free=free,
            logdensity=log_prior + log_likelihood + np.log(stretch).sum(),
            carried=Remembered(
                zeros, log_prior, log_likelihood, cycles, np.zeros(len(OUTCOMES), int)
            ),
            step_size=np.float64(FIRST_STEP),
            inverse_mass=covariance / np.outer(stretch, stretch),
            averaging=jax.tree.map(np.asarray, averaging),
            window=Window(np.zeros(()), zeros, np.outer(zeros, zeros)),
        )

    def first_covariance(self, position: np.ndarray, laplace: np.ndarray | None) -> np.ndarray:
        return np.eye(position.size) if laplace is None else laplace

    def step(self, shared: Shared, state: PyTree, noise: Key, iteration: Integer) -> Step:
        from blackjax.mcmc import hmc, nuts

        carried = state.carried._replace(tally=jnp.zeros_like(state.carried.tally))
        arguments = noise, hmc.HMCState(state.free, state.logdensity, carried), None
        leapfrog, tuning = _integrator(shared.target), (state.step_size, state.inverse_mass)
        if self.name == "nuts":
            moved, info = nuts.build_kernel(leapfrog)(*arguments, *tuning)
            ends = [info.trajectory_leftmost_state, info.trajectory_rightmost_state]
            own = [info.energy, info.num_trajectory_expansions]
        else:
            # One leapfrog step is MALA, preconditioned by the mass matrix.
            moved, info = hmc.build_kernel(leapfrog)(*arguments, *tuning, 1)
            ends = [info.proposal]
            # BlackJAX reports the proposal's energy, whether or not it is accepted.
            before = info.momentum @ state.inverse_mass @ info.momentum / 2 - state.logdensity
            own = [jnp.where(info.is_accepted, info.energy, before)]
        (free, logdensity, carried), rate = moved, info.acceptance_rate
        row = row_of(
            shared.target.space.from_free(free)[0],  # type: ignore[union-attr]
            carried.log_prior + carried.log_likelihood,
            carried.log_likelihood,
            rate,
            (free != state.free).any(),
            # One bad MALA step is an ordinary rejection.
            info.is_divergent & (self.name == "nuts"),
            state.step_size,
            info.num_integration_steps,
            *own,
        )
        state = state._replace(free=free, logdensity=logdensity, carried=carried)
        state = _warm_up(self.name, state, rate, iteration, shared.warmup)
        solves = sum(end.logdensity_grad.tally for end in ends)
        return Step(state, row, solves, jnp.zeros((), bool))

    def narrowest_move(self, state: PyTree, draws: np.ndarray) -> float:
        return float(state.step_size)


def _warm_up(
    name: str, state: HamiltonianState, acceptance_rate: Real, iteration: Integer, warmup: Integer
) -> HamiltonianState:
    """Tune the step size by dual averaging, and the mass matrix in windows, as Stan does."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    restart, update, settle = dual_averaging_adaptation(TARGET_ACCEPTANCE[name])
    edges = jnp.floor(np.array(WINDOWS) * warmup)
    averaging = update(state.averaging, acceptance_rate)
    window = select(iteration >= edges[0], _include(state.window, state.free), state.window)
    weight = PREVIOUS_WEIGHT[name]
    estimate = (window.scatter + weight * state.inverse_mass) / (window.size + weight)
    renew = (edges[1:] == iteration).any()
    fresh = jax.tree.map(jnp.asarray, restart(settle(averaging)))
    averaging = select(renew, fresh, averaging)
    last = (iteration == warmup - 1) & ~renew
    step_size = jnp.where(last, settle(averaging), jnp.exp(averaging.log_step_size))
    tuned = (
        jnp.minimum(step_size, LONGEST_STEP),
        jnp.where(renew, estimate, state.inverse_mass),
        averaging,
        select(renew, jax.tree.map(jnp.zeros_like, window), window),
    )
    return HamiltonianState._make(state[:3] + select(iteration < warmup, tuned, state[3:]))


def _include(window: Window, free: Position) -> Window:
    size, deviation = window.size + 1, free - window.mean
    scatter = window.scatter + (1 - 1 / size) * jnp.outer(deviation, deviation)
    return Window(size, window.mean + deviation / size, scatter)
