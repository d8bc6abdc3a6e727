"""How the end of each interval responds to its start: its transition matrix, from the factors.

That is a solve with one right side for each state, and most of a Jacobian's cost. A leaf's right
side is zero in all columns but its own, and only its last stage is wanted. So only the inner states
take part in the full solve. That takes a few columns at a time, which stay in the processor's first
cache, and leaves out the steps whose source is still zero in all of them.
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
    by_full_blocks,
    group_of,
    one_model_at_a_time,
    substitute,
)

# Right sides that are solved together.
_COLUMNS = 4


class _Parts(NamedTuple):
    """The substitutions, split at the leaves. Inner states are numbered among themselves."""

    is_leaf: np.ndarray
    numbers: Int[np.ndarray, " n"]  # of each inner state
    columns: Int[np.ndarray, "sets columns"]  # the states whose responses are found together
    feeds: Int[np.ndarray, "feeds 4"]  # from a leaf to an inner state, and a spare row
    first: Int[np.ndarray, "sets inner columns"]  # each right side: a feed, a unit change, or zero
    inner: Int[np.ndarray, "steps 4"]  # for one set of columns after another
    bounds: Int[np.ndarray, "sets 2"]  # the rows of `inner` for each set
    reads: Int[np.ndarray, "reads 4"]  # of an inner state by a leaf, and a spare row


def _needed(steps: np.ndarray, nonzero: np.ndarray) -> np.ndarray:
    """For each step and each right side that begins with this pattern, whether it does anything."""
    nonzero, needed = nonzero.copy(), []
    for target, _, source, _ in steps:
        needed.append(nonzero[source].copy())
        nonzero[target] |= nonzero[source]
    return np.array(needed)


@functools.lru_cache(maxsize=64)
def _parts(elimination: Elimination) -> _Parts:
    table, size = elimination.substitutions, len(elimination.pivots)
    (target, _, source, _), is_leaf = table.T, elimination.is_leaf
    numbers, spare = np.maximum(np.cumsum(~is_leaf) - 1, 0), np.zeros((1, 4), int)
    feeds = table[~is_leaf[target] & is_leaf[source]]
    inner = table[~is_leaf[target] & ~is_leaf[source]]
    reads = table[is_leaf[target] & ~is_leaf[source]]
    inner[:, [0, 2]], reads[:, 2] = numbers[inner[:, [0, 2]]], numbers[reads[:, 2]]
    zero = len(feeds) + 2
    first = zero - np.eye(size, dtype=int)[~is_leaf]
    first[numbers[feeds[:, 0]], feeds[:, 2]] = np.arange(len(feeds))

    needed = _needed(inner, first != zero)
    alike = np.lexsort(needed[::-1])
    columns = np.pad(alike, (0, -size % _COLUMNS), "edge").reshape(-1, _COLUMNS)
    steps = [inner[needed[:, own].any(axis=1)] for own in columns]
    ends = np.cumsum([0, *map(len, steps)])
    tables = (
        numbers,
        columns,
        np.vstack([feeds, spare]),
        first[:, columns].swapaxes(0, 1),
        np.vstack([*steps, spare]),
        np.column_stack([ends[:-1], ends[1:]]),
        np.vstack([reads, spare]),
    )
    return _Parts(is_leaf, *(each.astype(np.int32) for each in tables))


def _times(blocks: Array, vectors: Array) -> Float[Array, "k stages group"]:
    first, *others = (blocks[:, :, k] * vectors[:, k, None] for k in range(STAGES))
    return sum(others, first)


def _transitions(parts: _Parts, factors: Factors, group: Array) -> Float[Array, "n n group"]:
    """The response of each end, on the second axis, to each start."""
    blocks, size = entry(factors, group), len(parts.is_leaf)
    unit = jnp.broadcast_to(FROM_START, (1, STAGES, factors.shape[-1]))
    own = _times(blocks[:size], unit)
    fed = blocks.reshape(-1, *blocks.shape[2:])[parts.feeds[:, 1]] * own[parts.feeds[:, 2]]
    sides = jnp.concatenate([fed, unit, 0 * unit])
    flat = factors.reshape(-1, *factors.shape[2:])

    def one_set(index: Array, responses: Array) -> Array:
        right = sides[entry(parts.first, index)].swapaxes(1, 2)
        inner = by_full_blocks(
            parts.inner, entry(parts.bounds, index), factors, group, right, False
        )

        def read(index: Array, ends: Array) -> Array:
            target, block, source, _ = entry(parts.reads, index)
            row, values = entry(flat, group * factors.shape[1] + block)[-1], entry(inner, source)
            end = sum((row[k] * values[k] for k in range(STAGES)), entry(ends, target))
            return with_entry(ends, end, target)

        itself = np.arange(size)[:, None] == entry(parts.columns, index)
        leaves = jnp.where(itself[..., None], own[:, -1:], 0.0)
        ends = jnp.where(parts.is_leaf[:, None, None], leaves, inner[parts.numbers, -1])
        ends = lax.fori_loop(0, len(parts.reads) - 1, read, ends)
        return with_entry(responses, ends.swapaxes(0, 1), index * _COLUMNS)

    blank = jnp.zeros((parts.columns.size, size, factors.shape[-1]))
    responses = lax.fori_loop(0, len(parts.columns), one_set, blank)
    return responses[np.unique(parts.columns, return_index=True)[1]]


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
            further = substitute(elimination, factors, index, further)[:, -1]
            transitions = _transitions(_parts(elimination), factors, index)
            last = jnp.concatenate([transitions, further.swapaxes(0, 1)])
            return with_entry(responses, jnp.moveaxis(last, 2, 0), index * size)

        blank = jnp.zeros((right.shape[-1], states + right.shape[2], states))
        return lax.fori_loop(0, groups, one_group, blank)

    return one_model_at_a_time(every_group)(factors, right, used // size)
