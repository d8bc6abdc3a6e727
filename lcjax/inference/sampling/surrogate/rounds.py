"""Delayed acceptance driven from Python, a round of iterations at a time, until it has enough.

An iteration is one solve, which dwarfs Python's share. So it calls the solver's kernels,
where a compiled loop would compile the whole solver again.
"""

import contextlib
import math
import threading
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from lcjax.cycles.interface import without_factors
from lcjax.devices import row_at, stacked, threads
from lcjax.inference import diagnostics
from lcjax.inference.posterior.density import Posterior
from lcjax.inference.posterior.outcomes import OUTCOMES
from lcjax.inference.posterior.target import PlainTarget, Target
from lcjax.inference.sampling import metropolis
from lcjax.inference.sampling.kernels import AbstractSampler, ChainStart
from lcjax.inference.sampling.loop import Chain, Run, Watcher
from lcjax.inference.sampling.surrogate import kernel, warmup
from lcjax.inference.sampling.surrogate.exact import Solver, frame_of
from lcjax.inference.sampling.surrogate.expansion import Anchors
from lcjax.inference.sampling.surrogate.guide import Guide, Orbits
from lcjax.inference.sampling.surrogate.kernel import Noise, Proposal, SurrogateState, Tuning
from lcjax.inference.sampling.surrogate.warmup import Learnt
from lcjax.progress import progress_bar

#: After the warm-up a round has at least this many iterations, or this share of those done.
SHORTEST_ROUND, ROUND_SHARE = 5, 0.02
#: After the warm-up, a proposal becomes an anchor if the surrogate's log-density is wrong by more
#: than this. A chain gives about so many in a round at most.
TOLERATED_ERROR, ANCHORS_A_LEG = 0.25, 2


class DelayedAcceptance(AbstractSampler):
    tuned = "step size"

    @property
    def statistics(self) -> tuple[str, ...]:
        return "step_size", "n_steps", "surrogate_error"

    def first_state(self, target: Target, origin: ChainStart, covariance: np.ndarray) -> PyTree:
        position, log_prior, value, cycles = origin
        cycles = tuple(map(without_factors, cycles))
        return SurrogateState(position, log_prior + value, value, cycles)

    def first_covariance(self, position: np.ndarray, laplace: np.ndarray | None) -> np.ndarray:
        return metropolis.default_covariance(position) if laplace is None else laplace

    def narrowest_move(self, state: PyTree, draws: np.ndarray) -> float:
        """Its moves are as wide as the surrogate. A collapse shows in the draws themselves."""
        return 1.0


DELAYED_ACCEPTANCE = DelayedAcceptance("delayed_acceptance", 1_000)


class Goal(NamedTuple):
    """When to stop. Without an `ess`, that is when the run's history is full."""

    ess: float | None
    warmup: int | None  # None to let it end itself


class _Leg(NamedTuple):
    """One chain's part of a round."""

    chain: Chain
    rows: list[np.ndarray]
    proposals: list[Proposal]
    anchors: list[Anchors]
    orbits: list[Orbits | None]


class Rounds:
    """Advances a run. `covariance` is that of the posterior, as far as it is known."""

    def __init__(self, density: Posterior | PlainTarget, covariance: np.ndarray, run: Run) -> None:
        self.density, self.run = density, run
        target = density.target if isinstance(density, Posterior) else density
        assert target.space is not None
        self.space, self.target = target.space, jax.device_put(kernel.without_models(target))
        self.frame = frame_of(density) if isinstance(density, Posterior) else None
        chains = run.reached[0]
        self.guide = Guide.restored(density, run.learnt) if run.learnt else self._new_guide(chains)
        self.learnt = Learnt.from_arrays(run.learnt) if run.learnt else self._first(covariance)
        if self.frame is not None:
            self.learnt = self.learnt._replace(anchors=self.frame.projected(self.learnt.anchors))
        self._retune()

    def _new_guide(self, chains: Chain) -> Guide | None:
        """One about the chain with the highest density."""
        state = row_at(chains.state, chains.state.logdensity.argmax())
        return Guide.about(self.density, state.position, state.cycles)

    def _next_guide(
        self, orbits: list[Orbits | None], chains: Chain, learnt: Learnt
    ) -> Guide | None:
        """One that failed for most of a round is made again, or after the warm-up given up."""
        if self.guide is None or 2 * sum(each is None for each in orbits) > len(orbits):
            return self._new_guide(chains) if learnt.adapting else None
        return self.guide.joined(orbits) if orbits else self.guide

    def _first(self, covariance: np.ndarray) -> Learnt:
        states = self.run.reached[0].state
        stretch = self.space.from_free(self.space.to_free(states.position[0]))[1]
        anchors = Anchors(*[np.zeros(0)] * 4)
        if self.frame is not None:
            solver = Solver(self.density, None, adapting=False)
            for index in np.sort(np.unique(states.position, axis=0, return_index=True)[1]):
                state = row_at(states, index)
                solver(state.position, state.cycles)
                solver.keep_anchor()
            anchors = Anchors(*map(np.concatenate, zip(*solver.anchors, strict=True)))
        return warmup.first_learnt(anchors, covariance / np.outer(stretch, stretch))

    def _retune(self) -> None:
        tuning, self._kernel = warmup.tuning_of(self.learnt, self.space, self.frame)
        self.tuning: Tuning = jax.device_put(tuning)

    def _leg(self, chain: Chain, iterations: range, learns: bool, stopped: threading.Event) -> _Leg:
        adapting, size = self.learnt.adapting, len(self.space.names)
        solver = Solver(self.density, self.guide, adapting)
        state, tally = chain.state, chain.tally
        tuning, rows, proposals = self.tuning, [], []
        for iteration in iterations:
            if stopped.is_set():
                break
            rng, count = np.random.default_rng([*chain.key, iteration]), kernel.MOST_TRAJECTORIES
            noise = Noise(rng.standard_normal((count, size)), rng.random((count + 1, 3)))
            proposal = kernel.propose(self.target, tuning, state.position, noise)
            state, info = kernel.decide(state, proposal, noise, solver)
            # A chain sticks where the surrogate is too low, so such a draw is always learnt from.
            wrong = abs(info.surrogate_error) > TOLERATED_ERROR
            sticks = info.is_accepted and info.surrogate_error > 0
            wanted = learns and wrong and (sticks or len(solver.anchors) < ANCHORS_A_LEG)
            if proposal.moved and (adapting or wanted):
                solver.keep_anchor()
            if proposal.moved and (adapting or (self.guide and self.guide.has_room)):
                solver.keep_orbits()
            tuning = tuning._replace(step_size=proposal.step_size)
            tally = tally + (np.arange(len(OUTCOMES)) == info.outcome)
            common = state.logdensity, state.log_likelihood, info.acceptance_rate, info.is_accepted
            own = proposal.step_size, info.num_integration_steps, info.surrogate_error
            rows.append(np.append(state.position, np.array([*common, False, *own], float)))
            proposals.append(proposal)
        return _Leg(
            chain._replace(state=state, tally=tally), rows, proposals, solver.anchors, solver.orbits
        )

    def _round(self, goal: Goal) -> None:
        run, learnt, size = self.run, self.learnt, len(self.space.names)
        (chains, first), (count, total, _) = run.reached, run.history.shape
        latest = total // 2 if goal.warmup is None else goal.warmup
        if learnt.adapting:
            stop = min(first + math.ceil(warmup.ROUND / count), latest)
        else:
            stop = min(first + max(SHORTEST_ROUND, int(ROUND_SHARE * first)), total)

        learns = learnt.adapting or (goal.warmup is None and self.frame is not None)
        if stop > first:
            # After Ctrl-C, each thread ends with the iteration that it is in.
            with threads() as mapped, contextlib.ExitStack() as stack:
                stack.callback((stopped := threading.Event()).set)
                starts = [row_at(chains, index) for index in range(count)]
                legs = list(
                    mapped(
                        lambda chain: self._leg(chain, range(first, stop), learns, stopped), starts
                    )
                )
            run.history[:, first:stop] = [leg.rows for leg in legs]
            chains = stacked([leg.chain for leg in legs])
        else:
            legs, stop = [], first
        solved = [each for leg in legs for each in leg.anchors]
        if solved or (legs and learnt.adapting):
            proposals = [each for leg in legs for each in leg.proposals]
            rates = run.history[:, first:stop, size + 2].ravel()
            errors = run.history[:, first:stop, -1].ravel()
            learnt = learnt._replace(kernel=self._kernel)
            learnt = warmup.after_round(learnt, self.frame, proposals, rates, errors, solved)
        if learnt.adapting:
            enough = goal.warmup is None and warmup.has_learnt_enough(
                learnt, self.frame is None, run.history[:, :stop, size]
            )
            if enough or stop >= latest:
                learnt = learnt._replace(warmup=np.array(stop))
        elif goal.warmup is None and 2 * stop < latest and self._has_climbed(stop):
            learnt = learnt._replace(warmup=np.array(-1), rounds=np.array(0))
        guide = self._next_guide([each for leg in legs for each in leg.orbits], chains, learnt)
        arrays = learnt.as_arrays() | (guide.as_arrays() if guide else {})
        run.reached, run.learnt, self.guide = (chains, stop), arrays, guide
        if learnt is not self.learnt:
            self.learnt = learnt
            self._retune()

    def _has_climbed(self, done: int) -> bool:
        """Whether the chains have climbed to somewhere else since the warm-up ended."""
        history, ended, size = self.run.history, int(self.learnt.warmup), len(self.space.names)
        logdensities = history[:, :done, size]
        highest = logdensities[:, :ended].max(initial=-math.inf)
        return bool(logdensities.max() > highest + diagnostics.far_below(size))

    def _draws(self, done: int) -> np.ndarray:
        first = done if self.learnt.adapting else int(self.learnt.warmup)
        return np.moveaxis(self.run.history[:, first:done, : len(self.space.names)], 2, 0)

    def warm_up(self, goal: Goal) -> None:
        """Advance the run only to the end of its warm-up."""
        while self.learnt.adapting:
            self._round(goal)

    def finish(self, goal: Goal, progress: bool, watchers: list[Watcher]) -> int:
        """Advance the run to its goal, and cut its history there. Gives the warm-up's length."""
        run, total = self.run, self.run.history.shape[1]
        title, size = ("Sampling", total) if goal.ess is None else ("Effective draws", goal.ess)
        meter = progress_bar(progress, title, math.ceil(size), miniters=0, smoothing=0)
        with meter as bar:
            while (done := run.reached[1]) < total:
                reached: float = done
                status = f"{'warm-up' if self.learnt.adapting else 'iteration'} {done}"
                if goal.ess is not None and not self.learnt.adapting:
                    reached, waiting = diagnostics.awaited(
                        self.space.names, self._draws(done), goal.ess
                    )
                    if not waiting:
                        break
                    status += f", waiting for {waiting}"
                elif goal.ess is not None:
                    reached = 0
                bar.set_postfix_str(status, refresh=False)
                bar.update(int(min(reached, size)) - bar.n)
                self._round(goal)
                for watcher in watchers:
                    watcher(run)
        run.history = run.history[:, : run.reached[1]]
        return max(int(self.learnt.warmup), 0)
