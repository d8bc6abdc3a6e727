"""How the end of each interval responds to its start: its transition matrix, from the factors.

That is a solve with one right side for each state, and most of a Jacobian's cost. Most states of a
cell model are leaves of the elimination: gates, into whose row and column no other pivot writes.
A leaf's right side is zero in all columns but its own, and only its last stage is wanted. So only
the inner states take part in the full solve.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from lcjax.control import entry, with_entry
from lcjax.custom_types import Integer
from lcjax.periodic.collocation.radau import FROM_START, STAGES
from lcjax.periodic.collocation.stages import (
    Elimination,
    Factors,
    group_of,
    one_model_at_a_time,
    substitute,
)


class _Parts(NamedTuple):
    """The substitutions, split at the leaves. Inner states are numbered among themselves."""

    is_leaf: np.ndarray
    numbers: Int[np.ndarray, " n"]  # of each inner state
    feeds: Int[np.ndarray, "feeds 4"]  # from a leaf to an inner state, and a spare row
    first: Int[np.ndarray, "inner n"]  # each right side: a feed, then a unit change, then zero
    inner: Int[np.ndarray, "steps 4"]
    reads: Int[np.ndarray, "reads 4"]  # of an inner state by a leaf, and a spare row


@functools.lru_cache(maxsize=64)
def _parts(elimination: Elimination) -> _Parts:
    table, size = elimination.substitutions, len(elimination.pivots)
    rank = np.argsort(elimination.pivots[:, 0])
    target, _, source, _ = table.T
    later = np.where(rank[target] > rank[source], target, source)[target != source]
    is_leaf = ~np.isin(np.arange(size), [*later, elimination.pivots[-1, 0]])
    numbers, spare = np.maximum(np.cumsum(~is_leaf) - 1, 0), np.zeros((1, 4), int)
    feeds = table[~is_leaf[target] & is_leaf[source]]
    inner = table[~is_leaf[target] & ~is_leaf[source]]
    reads = table[is_leaf[target] & ~is_leaf[source]]
    inner[:, [0, 2]], reads[:, 2] = numbers[inner[:, [0, 2]]], numbers[reads[:, 2]]
    first = len(feeds) + 2 - np.eye(size, dtype=int)[~is_leaf]
    first[numbers[feeds[:, 0]], feeds[:, 2]] = np.arange(len(feeds))
    tables = numbers, np.vstack([feeds, spare]), first, inner, np.vstack([reads, spare])
    return _Parts(is_leaf, *(each.astype(np.int32) for each in tables))


def _times(blocks: Array, vectors: Array) -> Float[Array, "k stages group"]:
    first, *others = (blocks[:, :, k] * vectors[:, k, None] for k in range(STAGES))
    return sum(others, first)


def _transitions(parts: _Parts, factors: Factors, group: Array) -> Float[Array, "n n group"]:
    blocks, size = entry(factors, group), len(parts.is_leaf)
    unit = jnp.broadcast_to(FROM_START, (1, STAGES, factors.shape[-1]))
    own = _times(blocks[:size], unit)
    fed = _times(blocks[parts.feeds[:, 1]], own[parts.feeds[:, 2]])
    right = jnp.concatenate([fed, unit, 0 * unit])[parts.first].swapaxes(1, 2)
    inner = substitute(parts.inner, factors, group, right)

    def read(index: Array, ends: Array) -> Array:
        target, block, source, _ = entry(parts.reads, index)
        row, values = entry(blocks, block)[-1], entry(inner, source)
        end = sum((row[k] * values[k] for k in range(STAGES)), entry(ends, target))
        return with_entry(ends, end, target)

    leaves = np.eye(size)[..., None] * own[:, -1]
    ends = jnp.where(parts.is_leaf[:, None, None], leaves, inner[parts.numbers, -1])
    return lax.fori_loop(0, len(parts.reads) - 1, read, ends)


def last_stages(
    elimination: Elimination,
    factors: Factors,
    right: Float[Array, "n stages columns intervals"],
    used: Integer,
) -> Float[Array, "intervals n+columns n"]:
    """The last stage alone, for a unit change in each start and then for further right sides."""
    size, states = factors.shape[-1], len(right)

    def every_group(factors: Factors, right: Array, groups: Array) -> Array:
        def one_group(index: Array, responses: Array) -> Array:
            further = group_of(right, index, size)
            further = substitute(elimination.substitutions, factors, index, further)[:, -1]
            last = jnp.concatenate([_transitions(_parts(elimination), factors, index), further], 1)
            return with_entry(responses, last.T, index * size)

        blank = jnp.zeros((right.shape[-1], states + right.shape[2], states))
        return lax.fori_loop(0, groups, one_group, blank)

    return one_model_at_a_time(every_group)(factors, right, used // size)
