"""Sparse elimination of the stages of every interval at once.

The stages of one interval solve (SLOPES x I - h J) stages = right side. That matrix has the pattern
of the Jacobian J, with a block over the stages for each entry. The steps of its elimination are
tables for one small loop, and the intervals lie along the last axis, in the vector lanes.

Pivots are not exchanged. One could vanish only if a mode grew several-fold within an interval, and
the error estimate refines such intervals away.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float, Int

from lcjax.control import as_kernel, entry, one_at_a_time, with_entry
from lcjax.custom_types import Integer
from lcjax.models.structure.sparsity import elimination_order
from lcjax.periodic.collocation.radau import SLOPES, STAGES

#: The blocks of the factors, for one group of intervals after another. The last may be spare.
Factors = Float[Array, "groups blocks stages stages group"]
#: Intervals go through a CPU in groups of at least this many: enough to fill its vector lanes,
#: and few enough for their blocks to stay in its cache.
GROUP = 16


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Elimination:
    """The steps of an elimination. Each is `target = keep * target + left @ right`.

    Blocks start as those of h J - SLOPES x I, so that no step subtracts. Block i is diagonal entry
    i, and ends as the inverse of its pivot. Blocks beside a pivot end multiplied by that inverse.

    Most states of a cell model are leaves: gates, into whose row and column no other pivot writes.
    The blocks below a leaf, its feeds, stay diagonal. They are packed into the rows of the last
    blocks, and a step's `left` then counts the rows of all blocks.

    Attributes:
        entries: for each full block, its entry of the Jacobian, or one past the last for fill.
        packed: the same for each row of the packed blocks.
        is_leaf: for each state.
        pivots: a row for each: its block, and the bounds of its `products`, full and then by feeds.
        products: rows of (target, left, right, keep), all of them blocks.
        substitutions: the same rows for a solve, in which `target` and `right` are states.
        feeds: the bounds of those rows that are by feeds. The leaves' own come before them.
    """

    entries: Int[np.ndarray, " blocks"]
    packed: Int[np.ndarray, " rows"]
    is_leaf: Bool[np.ndarray, " n"]
    pivots: Int[np.ndarray, "n 4"]
    products: Int[np.ndarray, "products 4"]
    substitutions: Int[np.ndarray, "steps 4"]
    feeds: tuple[int, int]

    @staticmethod
    def of(pattern: Bool[np.ndarray, "n n"]) -> "Elimination":
        order, size = elimination_order(pattern), len(pattern)
        written = [state for _, below, beside in order for state in below + beside]
        is_leaf = ~np.isin(np.arange(size), [*written, order[-1].state])
        order.sort(key=lambda pivot: not is_leaf[pivot.state])
        feeds = [(i, k) for k, below, _ in order for i in below if is_leaf[k]]
        full = [(k, k) for k in range(size)] + [(k, j) for k, _, beside in order for j in beside]
        full += [(i, k) for k, below, _ in order for i in below if not is_leaf[k]]
        places, block = tuple(np.array(full + feeds).T), np.zeros((size, size), int)
        block[places] = np.append(range(len(full)), STAGES * len(full) + np.arange(len(feeds)))
        numbers = np.where(pattern, pattern.cumsum().reshape(size, size) - 1, pattern.sum())[places]
        packed = np.pad(numbers[len(full) :], (0, -len(feeds) % STAGES))

        def steps(*parts: Any) -> np.ndarray:
            return np.stack(np.broadcast_arrays(*parts), axis=-1).reshape(-1, 4)

        leaves: list[np.ndarray] = []
        fed: list[np.ndarray] = []
        forward: list[np.ndarray] = []
        products, pivots, backward, done = [], [], [], 0
        for k, below, beside in order:
            row, column = block[k, beside], block[below, k]
            updates = steps(block[np.ix_(below, beside)], column[:, None], row, 1)
            products += [steps(row, k, row, 0), updates]
            first, done = done, done + len(row) + len(updates)
            pivots.append((k, first, first + len(row) if is_leaf[k] else done, done))
            (leaves if is_leaf[k] else forward).append(steps(k, k, k, 0))
            (fed if is_leaf[k] else forward).append(steps(below, column, k, 1))
            backward.append(steps(k, row, beside, 1))
        return Elimination(
            numbers[: len(full)].astype(np.int32),
            packed.astype(np.int32),
            is_leaf,
            np.array(pivots, np.int32),
            # The spare row lets a table with no products be traced.
            np.concatenate([*products, steps(0, 0, 0, 0)]).astype(np.int32),
            np.concatenate(leaves + fed + forward + backward[::-1]).astype(np.int32),
            (len(leaves), len(leaves) + len(feeds)),
        )


def factors_shape(elimination: Elimination, intervals: int) -> tuple[int, ...]:
    """The shape of `Factors` that have room for so many intervals."""
    sizes = range(GROUP, intervals) if jax.default_backend() == "cpu" else ()
    size = next((size for size in sizes if not intervals % size), intervals)
    blocks = len(elimination.entries) + len(elimination.packed) // STAGES
    return intervals // size, blocks, STAGES, STAGES, size


def group_of(array: Array, index: Array, size: int) -> Array:
    return lax.dynamic_slice_in_dim(array, index * size, size, -1, allow_negative_indices=False)


def _plus_product(target: Array, keep: Array, left: Array, right: Array) -> Array:
    """A step on arrays of shape (stages, columns, intervals)."""
    return sum((left[:, k, None] * right[k] for k in range(STAGES)), keep * target)


def _plus_feed(x: Array, target: Array, blocks: Array, row: Array, source: Array) -> Array:
    """A step whose left side is a diagonal, in this one of the rows of all `blocks`."""
    start = lax.div(row, np.int32(STAGES)), lax.rem(row, np.int32(STAGES)), np.int32(0), np.int32(0)
    left = lax.dynamic_slice(blocks, start, (1, 1, *blocks.shape[2:]), allow_negative_indices=False)
    return with_entry(x, entry(x, target) + left[0, 0, :, None] * entry(x, source), target)


def _inverse(matrix: Float[Array, "stages stages intervals"]) -> Array:
    """By Gauss-Jordan elimination."""

    def eliminate(k: Array, a: Array) -> Array:
        at_pivot = (jnp.arange(STAGES) == k)[:, None]
        column = lax.dynamic_index_in_dim(a, k, 1, allow_negative_indices=False)
        row = jnp.where(at_pivot, 1.0, entry(a, k)) / entry(column, k)
        return jnp.where(at_pivot[:, None], row, jnp.where(at_pivot, 0.0, a) - column * row)

    return lax.fori_loop(0, STAGES, eliminate, matrix)


def factorise(
    elimination: Elimination, steps: Float[Array, "entries stages k"], used: Integer, room: int
) -> Factors:
    """Factorise the first `used` intervals, given the entries of h J at each stage.

    The result has `room` for so many intervals.
    """
    shape, states = factors_shape(elimination, room), len(elimination.pivots)
    size = shape[-1]

    def multiply(step: Array, blocks: Array) -> Array:
        target, left, right, keep = entry(elimination.products, step)
        operands = entry(blocks, target), keep, entry(blocks, left), entry(blocks, right)
        return with_entry(blocks, _plus_product(*operands), target)

    def feed(step: Array, blocks: Array) -> Array:
        target, left, right, _ = entry(elimination.products, step)
        return _plus_feed(blocks, target, blocks, left, right)

    def eliminate(step: Array, blocks: Array) -> Array:
        pivot, first, middle, last = entry(elimination.pivots, step)
        blocks = with_entry(blocks, _inverse(-entry(blocks, pivot)), pivot)
        return lax.fori_loop(middle, last, feed, lax.fori_loop(first, middle, multiply, blocks))

    def every_group(steps: Array, groups: Array) -> Array:
        def one_group(index: Array, factors: Array) -> Array:
            diagonals, packed = jnp.split(group_of(steps, index, size), [len(elimination.entries)])
            on_diagonal = (jnp.arange(len(diagonals)) < states)[:, None, None, None]
            blocks = jnp.where(np.eye(STAGES, dtype=bool)[..., None], diagonals[:, None], 0.0)
            blocks -= jnp.where(on_diagonal, SLOPES[..., None], 0.0)
            blocks = jnp.concatenate([blocks, packed.reshape(-1, *shape[2:])])
            return with_entry(factors, lax.fori_loop(0, states, eliminate, blocks), index)

        return lax.fori_loop(0, groups, one_group, jnp.zeros(shape))

    padded = jnp.concatenate([steps, jnp.zeros((1, *steps.shape[1:]))])
    entries = np.concatenate([elimination.entries, elimination.packed])
    return one_model_at_a_time(every_group)(padded[entries], used // size)


def one_model_at_a_time(function: Any) -> Any:
    return one_at_a_time(functools.partial(as_kernel, function))


def by_full_blocks(
    table: np.ndarray, rows: Array, factors: Factors, group: Array, right: Array, transposed: bool
) -> Float[Array, "n stages columns intervals"]:
    """Apply a range of `rows` of a table of substitutions, in one group of intervals."""
    blocks = factors.reshape(-1, *factors.shape[2:])

    def step(index: Array, x: Array) -> Array:
        target, block, source, keep = entry(table, index)
        left = entry(blocks, group * factors.shape[1] + block)
        left = left.swapaxes(0, 1) if transposed else left
        return with_entry(x, _plus_product(entry(x, target), keep, left, entry(x, source)), target)

    return lax.fori_loop(rows[0], rows[1], step, right)


def substitute(
    elimination: Elimination, factors: Factors, group: Array, right: Array, transposed: bool = False
) -> Float[Array, "n stages columns intervals"]:
    """Apply all the substitutions in one group of intervals."""
    table, (first, last) = elimination.substitutions, elimination.feeds
    if transposed:
        table, first, last = table[::-1, [2, 1, 0, 3]], len(table) - last, len(table) - first
    bounds = np.array([[0, first, last], [last, len(table), len(table)]])
    blocks = factors.reshape(-1, *factors.shape[2:])
    offset = (group * STAGES * factors.shape[1]).astype(np.int32)

    def feed(index: Array, x: Array) -> Array:
        target, row, source, _ = entry(table, index)
        return _plus_feed(x, target, blocks, offset + row, source)

    # Two passes of one loop compile the steps by full blocks once.
    def one_pass(index: Array, x: Array) -> Array:
        rows = entry(bounds, index)
        x = by_full_blocks(table, rows, factors, group, x, transposed)
        return lax.fori_loop(rows[1], rows[2], feed, x)

    return lax.fori_loop(0, 2, one_pass, right)


def solve_stages(
    elimination: Elimination,
    factors: Factors,
    right: Float[Array, "n stages intervals"],
    used: Integer,
    transposed: bool = False,
) -> Float[Array, "n stages intervals"]:
    """The stages of each interval with its start held still. It is linear in `right` alone."""
    groups = jnp.asarray(used // factors.shape[-1], int)
    return _solve_p.bind(factors, right, groups, elimination=elimination, transposed=transposed)


# A primitive, because JAX's own transpose of the loop would copy the right side at every step.
_solve_p = Primitive("solve_stages")
_solve_p.def_abstract_eval(lambda factors, right, groups, **_: right)
_solve_p.def_impl(jax.jit(_solve_p.bind, static_argnames=("elimination", "transposed")))


def _solved(
    factors: Factors, right: Array, groups: Array, *, elimination: Elimination, transposed: bool
) -> Array:
    size = factors.shape[-1]

    def one_group(factors: Factors, index: Array, x: Array) -> Array:
        some = group_of(x, index, size)[:, :, None]
        solved = substitute(elimination, factors, index, some, transposed)
        return with_entry(x, solved[:, :, 0], index * size, axis=2)

    def every_group(factors: Factors, right: Array, groups: Array) -> Array:
        return lax.fori_loop(0, groups, functools.partial(one_group, factors), right)

    return as_kernel(every_group, factors, right, groups)


def _mapped(operands: tuple[Array, ...], axes: tuple[Any, ...], **options: Any) -> tuple[Any, int]:
    if jax.default_backend() != "cpu":
        return jax.vmap(functools.partial(_solved, **options), tuple(axes))(*operands), 0
    rows = [
        None if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)
    ]

    def one(rows: list[Array | None]) -> Array:
        own = (whole if row is None else row for whole, row in zip(operands, rows, strict=True))
        return _solve_p.bind(*own, **options)

    return lax.map(one, rows), 0


def _transposed(
    cotangent: Any, factors: Factors, _: Any, groups: Array, *, transposed: bool, **options: Any
) -> tuple[None, Array, None]:
    right = ad.instantiate_zeros(cotangent)
    return None, _solve_p.bind(factors, right, groups, transposed=not transposed, **options), None


def _by_right(tangent: Array, factors: Factors, _: Array, groups: Array, **options: Any) -> Array:
    return _solve_p.bind(factors, tangent, groups, **options)


ad.defjvp(_solve_p, None, _by_right, None)
ad.primitive_transposes[_solve_p] = _transposed
batching.primitive_batchers[_solve_p] = _mapped
mlir.register_lowering(_solve_p, mlir.lower_fun(_solved, multiple_results=False))
