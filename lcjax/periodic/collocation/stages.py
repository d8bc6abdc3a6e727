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

    Attributes:
        entries: for each block, its entry of the Jacobian, or one past the last for fill.
        pivots: a row for each pivot: its block, and the first and last of its `products`.
        products: rows of (target, left, right, keep), all of them blocks.
        substitutions: the same rows for a solve, in which `target` and `right` are states.
    """

    entries: Int[np.ndarray, " blocks"]
    pivots: Int[np.ndarray, "n 3"]
    products: Int[np.ndarray, "products 4"]
    substitutions: Int[np.ndarray, "blocks 4"]

    @staticmethod
    def of(pattern: Bool[np.ndarray, "n n"]) -> "Elimination":
        order = elimination_order(pattern)
        size = len(pattern)
        block = np.diag(np.arange(size))
        places = [(i, k) for k, below, _ in order for i in below]
        places += [(k, j) for k, _, beside in order for j in beside]
        rows, columns = np.array(places, int).reshape(-1, 2).T
        block[rows, columns] = size + np.arange(len(places))
        entries = np.full(size + len(places), pattern.sum())
        entries[block[pattern]] = np.arange(pattern.sum())

        def steps(*parts: Any) -> np.ndarray:
            return np.stack(np.broadcast_arrays(*parts), axis=-1).reshape(-1, 4)

        products, forward, backward = [], [], []
        for k, below, beside in order:
            row, column = block[k, beside], block[below, k]
            updates = steps(block[np.ix_(below, beside)], column[:, None], row, 1)
            products.append(np.concatenate([steps(row, k, row, 0), updates]))
            forward += [steps(k, k, k, 0), steps(below, column, k, 1)]
            backward.append(steps(k, row, beside, 1))
        ends = np.cumsum([0, *map(len, products)])
        tables = (
            entries,
            np.column_stack([[pivot.state for pivot in order], ends[:-1], ends[1:]]),
            # The spare row lets a table with no products be traced.
            np.concatenate([*products, steps(0, 0, 0, 0)]),
            np.concatenate(forward + backward[::-1]),
        )
        return Elimination(*(table.astype(np.int32) for table in tables))


def factors_shape(elimination: Elimination, intervals: int) -> tuple[int, ...]:
    """The shape of `Factors` that have room for so many intervals."""
    sizes = range(GROUP, intervals) if jax.default_backend() == "cpu" else ()
    size = next((size for size in sizes if not intervals % size), intervals)
    return intervals // size, len(elimination.entries), STAGES, STAGES, size


def group_of(array: Array, index: Array, size: int) -> Array:
    return lax.dynamic_slice_in_dim(array, index * size, size, -1, allow_negative_indices=False)


def _plus_product(target: Array, keep: Array, left: Array, right: Array) -> Array:
    """A step on arrays of shape (stages, columns, intervals)."""
    return sum((left[:, k, None] * right[k] for k in range(STAGES)), keep * target)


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

    def eliminate(step: Array, blocks: Array) -> Array:
        pivot, first, last = entry(elimination.pivots, step)
        blocks = with_entry(blocks, _inverse(-entry(blocks, pivot)), pivot)
        return lax.fori_loop(first, last, multiply, blocks)

    def every_group(steps: Array, groups: Array) -> Array:
        def one_group(index: Array, factors: Array) -> Array:
            diagonals = group_of(steps, index, size)[:, None]
            on_diagonal = (jnp.arange(len(steps)) < states)[:, None, None, None]
            blocks = jnp.where(np.eye(STAGES, dtype=bool)[..., None], diagonals, 0.0)
            blocks -= jnp.where(on_diagonal, SLOPES[..., None], 0.0)
            return with_entry(factors, lax.fori_loop(0, states, eliminate, blocks), index)

        return lax.fori_loop(0, groups, one_group, jnp.zeros(shape))

    padded = jnp.concatenate([steps, jnp.zeros((1, *steps.shape[1:]))])
    return one_model_at_a_time(every_group)(padded[elimination.entries], used // size)


def one_model_at_a_time(function: Any) -> Any:
    return one_at_a_time(functools.partial(as_kernel, function))


def substitute(
    table: np.ndarray,
    factors: Factors,
    group: Array,
    right: Array,
    transposed: bool = False,
    rows: Int[Array, " 2"] | None = None,
) -> Float[Array, "n stages columns intervals"]:
    """Apply a table of substitutions, or this range of its `rows`, in one group of intervals."""
    table = table[::-1, [2, 1, 0, 3]] if transposed else table
    blocks = factors.reshape(-1, *factors.shape[2:])

    def step(index: Array, x: Array) -> Array:
        target, block, source, keep = entry(table, index)
        left = entry(blocks, group * factors.shape[1] + block)
        left = left.swapaxes(0, 1) if transposed else left
        return with_entry(x, _plus_product(entry(x, target), keep, left, entry(x, source)), target)

    first, last = (0, len(table)) if rows is None else rows
    return lax.fori_loop(first, last, step, right)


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
        solved = substitute(elimination.substitutions, factors, index, some, transposed)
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
