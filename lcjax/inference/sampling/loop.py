"""The compiled sampling loop: chunks, with progress and checkpoints between them."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from lcjax.custom_types import AnyArray, Integer
from lcjax.devices import agreed, row_at, spread_compiled, stacked
from lcjax.inference.posterior.target import CycleTarget
from lcjax.inference.sampling.kernels import Shared
from lcjax.progress import progress_bar

#: Random numbers are drawn for this many iterations at once. A chunk never spans two blocks, and
#: draws the whole of its own, so the chain does not depend on where chunks end.
BLOCK = 1024
#: Chunks aim to take this many seconds, which is how long Ctrl-C and the progress bar wait.
CHUNK_SECONDS = 0.5


class Chain(NamedTuple):
    """One chain, or with a leading axis on every leaf, all of them."""

    state: PyTree
    key: AnyArray
    tally: AnyArray
    #: The sd of each unknown that was expected at the start, against which a collapse shows.
    widths: AnyArray


@dataclasses.dataclass
class Run:
    """A run in progress. `history` has the shape (chains, iterations, unknowns + statistics)."""

    #: The chains, and how many iterations they have done: one value, so Ctrl-C cannot part them.
    reached: tuple[Chain, int]
    history: np.ndarray
    #: What the warm-up has learnt from all the chains together, if the sampler pools it.
    learnt: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)


Watcher = Callable[[Run], None]


class _Job(NamedTuple):
    """A chain on its way through a chunk, with the rows of the block that it is in."""

    chain: Chain
    iteration: Integer
    rows: AnyArray
    waiting: AnyArray  # for the host to solve the proposal in the row of this iteration


def _advance(shared: Shared, job: _Job) -> _Job:
    """Iterate up to `stop`, which lies in the job's block, or until a solve is deferred."""
    sampler, target, stop = shared.sampler, shared.target, shared.stop
    assert target.space is not None
    size, block = len(target.space.names), job.iteration // BLOCK
    key = jax.random.wrap_key_data(job.chain.key, impl="threefry2x32")
    keys = jax.random.split(jax.random.fold_in(key, block), BLOCK)
    randomness = jax.vmap(lambda key: sampler.randomness(key, size))(keys)

    def iterate(job: _Job) -> _Job:
        chain, iteration, rows, _ = job
        slot = iteration - block * BLOCK
        own = jax.tree.map(lambda leaf: leaf[slot], randomness)
        step = sampler.step(shared, chain.state, own, iteration)
        rows = jax.lax.dynamic_update_index_in_dim(rows, step.row, slot, 0)
        chain = chain._replace(state=step.state, tally=chain.tally + step.tally)
        return _Job(chain, iteration + ~step.deferred, rows, step.deferred)

    job = job._replace(waiting=jnp.zeros((), bool))
    return jax.lax.while_loop(lambda job: (job.iteration < stop) & ~job.waiting, iterate, job)


def _solved_on_host(shared: Shared, job: _Job) -> _Job:
    """Do the iteration for which `job` waits, with every fallback of the solver."""
    target = shared.target
    assert isinstance(target, CycleTarget)
    proposal = job.rows[job.iteration % BLOCK, : len(target.space.names)]
    answer = target.solve_on_host(proposal, job.chain.state.cycles)
    shared = shared._replace(stop=np.array(job.iteration + 1), solved=answer)
    return spread_compiled(_advance, shared, [job])[0]


def _chunk(shared: Shared, jobs: list[_Job]) -> _Job:
    """Bring every job to `stop`."""
    while True:
        jobs = spread_compiled(_advance, shared, jobs)
        if not any(job.waiting for job in jobs):
            return stacked(jobs)
        jobs = [_solved_on_host(shared, job) if job.waiting else job for job in jobs]


def run_chains(shared: Shared, run: Run, progress: bool, watchers: list[Watcher]) -> None:
    """Advance `run` to its end. The `watchers` may look at it after each chunk, cycles included."""
    total, length = run.history.shape[1], 1

    def chunk(length: int) -> None:
        chains, first = run.reached
        offset = first % BLOCK
        stop = min(first + length, first - offset + BLOCK, total)
        count, _, width = run.history.shape
        rest = np.int64(first), np.zeros((BLOCK, width)), np.False_
        jobs = [_Job(row_at(chains, index), *rest) for index in range(count)]
        chains, _, rows, _ = _chunk(shared._replace(stop=np.array(stop)), jobs)
        run.history[:, first:stop] = rows[:, offset : offset + stop - first]
        run.reached = chains, stop

    if run.reached[1] < total:
        with progress_bar(progress, "Compiling the sampler", None, **_NOTICE):
            chunk(0)
    with progress_bar(progress, "Sampling", total, initial=run.reached[1]) as bar:
        while (first := run.reached[1]) < total:
            began = time.perf_counter()
            chunk(length)
            done = run.reached[1] - first
            rate = done / (time.perf_counter() - began)
            length = agreed(max(1, min(int(rate * CHUNK_SECONDS), 4 * length, BLOCK)))
            bar.update(done)
            for watcher in watchers:
                watcher(run)


_NOTICE: dict[str, Any] = {"bar_format": "{desc}...", "delay": 0, "leave": False}
