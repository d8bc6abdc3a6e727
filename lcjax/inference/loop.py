"""The one sampling loop: compiled chunks, with progress and checkpoints between them."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lcjax.devices import agreed, spread
from lcjax.inference.samplers import STATISTICS, AbstractSampler, Schedule
from lcjax.inference.target import Target
from lcjax.progress import progress_bar

#: Random numbers are drawn for this many iterations at once. A chunk never spans two blocks, and
#: draws the whole of its own, so the chain does not depend on where chunks end.
BLOCK = 1024
#: Chunks aim to take this many seconds, which is how long Ctrl-C and the progress bar wait.
CHUNK_SECONDS = 0.5


class Chain(NamedTuple):
    """One chain, or with a leading axis on every leaf, all of them."""

    state: Any
    key: Any
    tally: Any
    #: The sd of each unknown that was expected at the start, against which a collapse shows.
    widths: Any


@dataclasses.dataclass
class Run:
    """A run in progress. `history` has the shape (chains, iterations, unknowns + statistics)."""

    #: The chains, and how many iterations they have done: one value, so Ctrl-C cannot part them.
    reached: tuple[Chain, int]
    history: np.ndarray


def stack_chains(chains: list[Chain]) -> Chain:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *jax.device_get(chains))


def one_chain(chains: Chain, index: int) -> Chain:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], chains)


def _advance(
    shared: tuple[AbstractSampler, Target, Schedule, Any, Any], chain: Chain
) -> tuple[Chain, Any]:
    """Run iterations `first` to `stop`, which lie in one block, and return that block's rows."""
    sampler, target, schedule, first, stop = shared
    assert target.space is not None
    size, block = len(target.space.names), first // BLOCK
    key = jax.random.wrap_key_data(chain.key, impl="threefry2x32")
    keys = jax.random.split(jax.random.fold_in(key, block), BLOCK)
    randomness = jax.vmap(lambda key: sampler.randomness(key, size))(keys)

    def iterate(iteration: Any, carry: tuple[Chain, Any]) -> tuple[Chain, Any]:
        chain, rows = carry
        slot = iteration - block * BLOCK
        own = jax.tree.map(lambda leaf: leaf[slot], randomness)
        state, row, tally = sampler.step(target, chain.state, own, iteration, schedule)
        rows = jax.lax.dynamic_update_index_in_dim(rows, row, slot, 0)
        return chain._replace(state=state, tally=chain.tally + tally), rows

    rows = jnp.zeros((BLOCK, size + len(STATISTICS)))
    return jax.lax.fori_loop(first, stop, iterate, (chain, rows))


def run_chains(
    sampler: AbstractSampler,
    target: Target,
    run: Run,
    schedule: Schedule,
    *,
    progress: bool,
    after_chunk: Callable[[Run], None],
) -> None:
    """Advance `run` to its end. `after_chunk` may look at it, carried cycles included."""
    total, length = run.history.shape[1], 1
    target, schedule = jax.tree.map(
        lambda leaf: jax.device_put(leaf) if eqx.is_array(leaf) else leaf, (target, schedule)
    )

    def chunk(length: int) -> None:
        chains, first = run.reached
        offset = first % BLOCK
        stop = min(first + length, first - offset + BLOCK, total)
        chains, rows = spread(
            _advance, (sampler, target, schedule, np.array(first), np.array(stop)), chains
        )
        run.history[:, first:stop] = np.asarray(rows)[:, offset : offset + stop - first]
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
            after_chunk(run)


_NOTICE: dict[str, Any] = {"bar_format": "{desc}...", "delay": 0, "leave": False}
