"""Independent work spread over cores, accelerators and hosts."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from lcjax.compiling.host import one_blas_thread
from lcjax.compiling.kernel import kernel

Tree = TypeVar("Tree")


def stacked(trees: Sequence[Tree]) -> Tree:
    """One tree of NumPy arrays, with a row for each of `trees`."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *jax.device_get(trees))


def row_at(tree: Tree, rows: Any) -> Tree:
    """A copy of one row of every leaf, or of several."""
    return jax.tree.map(lambda leaf: np.array(np.asarray(leaf)[rows]), tree)


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


@contextlib.contextmanager
def threads() -> Iterator[Callable[..., Iterator[Any]]]:
    """A `map` over the cores. On leaving, as after Ctrl-C, jobs that have not begun are dropped."""
    pool = ThreadPoolExecutor(host_threads())
    try:
        with one_blas_thread():
            # A thread does not inherit precision that its caller set for a `with` block.
            yield lambda function, jobs: pool.map(jax.enable_x64(True)(function), jobs)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def spread(function: Callable[[Any], Tree], jobs: Sequence[Any]) -> list[Tree]:
    """`function` of each job, from Python: on the threads of every process.

    With several processes, all must make the same call, and the results must have one shape.
    """
    hosts = jax.process_count()
    own = [jobs[min(at + jax.process_index(), len(jobs) - 1)] for at in range(0, len(jobs), hosts)]
    with threads() as mapped:
        results = list(mapped(function, own))
    if hosts == 1 or not jobs:
        return results
    together = gathered(stacked([stacked(results)]))
    return [row_at(together, (job % hosts, job // hosts)) for job in range(len(jobs))]


@kernel("function")
def _batch(function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, items: PyTree) -> PyTree:
    one = functools.partial(function, shared)
    return jax.vmap(one)(items) if on_accelerator() else jax.lax.map(one, items)


def spread_compiled(
    function: Callable[[Any, Any], Tree], shared: PyTree, items: list[Any]
) -> list[Tree]:
    """`function(shared, item)` of each item: one a thread on a CPU, a batch an accelerator."""
    size = -(-len(items) // jax.device_count()) if on_accelerator() else 1
    filled, devices = items + items[-1:] * (-len(items) % size), jax.local_devices()

    def run(index: int) -> Tree:
        device = devices[index // jax.process_count() % len(devices)] if on_accelerator() else None
        with jax.default_device(device):
            return _batch(function, shared, stacked(filled[index * size :][:size]))

    batches = spread(run, range(len(filled) // size))
    return [row_at(batch, row) for batch in batches for row in range(size)][: len(items)]


def host_threads() -> int:
    """How many cores to keep busy from Python: all, unless JAX was told a number of CPU devices."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    given = int(getattr(jax.config, "jax_num_cpu_devices", -1))
    return given if given > 0 else usable or 1


def gathered(tree: PyTree) -> PyTree:
    """The leaves of every process, joined along their first axis, as NumPy arrays."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(tree, tiled=True)


def agreed(number: int) -> int:
    """The first process's `number`, for a choice that depends on a clock."""
    return int(gathered(np.array([number]))[0])
