"""Independent work spread over every device that JAX sees, on one host or several."""

import functools
import os
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from lcjax.compiling.program import program

Tree = TypeVar("Tree")
Work = Callable[[PyTree, PyTree], PyTree]

_AXIS = "items"


@program("function", "mesh")
def _mapped(function: Work, mesh: Mesh | None, shared: PyTree, items: PyTree) -> PyTree:
    def each(shared: PyTree, items: PyTree) -> PyTree:
        one = functools.partial(function, shared)
        # A CPU core is quicker on one item after another: under vmap, each waits for the slowest.
        return jax.vmap(one)(items) if on_accelerator() else jax.lax.map(one, items)

    if mesh is None:
        return each(shared, items)
    specs, rows = (PartitionSpec(), PartitionSpec(_AXIS)), PartitionSpec(_AXIS)
    sharded = jax.shard_map(each, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
    return sharded(shared, items)


def _placed(tree: PyTree, sharding: NamedSharding) -> PyTree:
    def place(leaf: Any) -> PyTree:
        leaf = np.asarray(leaf)
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

    return jax.tree.map(place, tree)


def stacked(trees: Sequence[Tree]) -> Tree:
    """One tree of NumPy arrays, with a row for each of `trees`."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *jax.device_get(trees))


def row_at(tree: Tree, rows: Any) -> Tree:
    """A copy of one row of every leaf, or of several."""
    return jax.tree.map(lambda leaf: np.array(np.asarray(leaf)[rows]), tree)


def spread(function: Work, shared: PyTree, items: PyTree) -> PyTree:
    """`function(shared, item)` for each row of `items`, as NumPy arrays.

    With several processes, all must make the same call, and all get the whole result.
    """
    count = len(jax.tree.leaves(items)[0])
    devices = jax.devices() if jax.process_count() > 1 else jax.devices()[:count]
    if len(devices) == 1 or count == 1:
        return jax.device_get(_mapped(function, None, shared, items))
    mesh = Mesh(np.array(devices), (_AXIS,))
    # Neighbouring items cost about the same, so they are dealt out in turn. The last is repeated.
    each = -(-count // len(devices))
    dealt = np.arange(each * len(devices)).reshape(each, -1).T.ravel()
    rows = row_at(items, np.minimum(dealt, count - 1))
    shared = _placed(shared, NamedSharding(mesh, PartitionSpec()))
    rows = _placed(rows, NamedSharding(mesh, PartitionSpec(_AXIS)))
    results = _mapped(function, mesh, shared, rows)
    return row_at(gathered(results), np.argsort(dealt)[:count])


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def spread_on_hosts(
    function: Callable[[Any], Tree], jobs: Sequence[Any]
) -> Generator[Tree, None, None]:
    """`function` of each job in turn, from Python: on the threads of every process.

    With several processes, all must make the same call, and the results must have one shape.
    """
    hosts = jax.process_count()
    batches = [jobs[begin : begin + hosts] for begin in range(0, len(jobs), hosts)]

    def run(batch: Sequence[Any]) -> Tree:
        # A thread does not inherit precision that its caller set for a `with` block.
        with jax.enable_x64(True):
            return function(batch[min(jax.process_index(), len(batch) - 1)])

    pool = ThreadPoolExecutor(host_threads())
    try:
        for batch, result in zip(batches, pool.map(run, batches), strict=True):
            results = gathered(stacked([result]))
            yield from (row_at(results, host) for host in range(len(batch)))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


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
