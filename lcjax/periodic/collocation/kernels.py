"""The heavy arithmetic of collocation, which is the same for every interval of any mesh.

From Python a mesh goes through these kernels a block of intervals at a time. So they depend on the
model alone, and not on the mesh's size, its segments, the conserved quantities or the tolerance.
"""

import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lcjax.arrays import tracing, xp, zeros
from lcjax.compiling.blocks import block, joined_columns, joined_rows
from lcjax.compiling.kernel import kernel
from lcjax.control import marked_call
from lcjax.custom_types import AnyArray, Integer
from lcjax.flow import field
from lcjax.models.equations import Equations, Theta
from lcjax.models.structure import structure_of
from lcjax.periodic.collocation import radau, stages
from lcjax.periodic.collocation.radau import STAGES
from lcjax.periodic.collocation.responses import last_stages

#: A value for each state at each stage of each interval.
AtStages = Float[AnyArray, "n stages intervals"]

# Intervals in a block: enough for the first mesh of most cell models.
_BLOCK = 160
# Factors fill whole blocks, which a sampler copies, so a model of few states has smaller ones.
_SMALL_BLOCK, _FEW_STATES = 64, 8
# Up to this many numbers, dispatching a term of a recurrence costs more than computing it.
_SMALL_TERM = 128


class Intervals(NamedTuple):
    """Where the vector field is linearised."""

    clock: Float[AnyArray, "stages intervals"]  # the model's time
    states: AtStages
    sides: Int[AnyArray, "switches intervals"]
    lengths: Float[AnyArray, " intervals"]


class Eliminated(NamedTuple):
    """The stages of each interval in terms of its start, its length and, if paced, its place.

    The first two fields have room for a whole number of blocks.
    """

    factors: AnyArray
    transitions: Float[AnyArray, " room*n*n"]  # of the end to the start, transposed and flat
    timing: Float[AnyArray, "timings n stages intervals"]  # right sides for the length and place


@functools.lru_cache(maxsize=64)
def _elimination(equations: Equations) -> stages.Elimination:
    return stages.Elimination.of(structure_of(equations).coupling)


def _block_size(equations: Equations, intervals: int) -> int:
    """The whole mesh is one block on an accelerator, or if it is no whole number of groups."""
    size = _SMALL_BLOCK if len(equations.state_names) < _FEW_STATES else _BLOCK
    return intervals if intervals % stages.GROUP or jax.default_backend() != "cpu" else size


def room_for(equations: Equations, intervals: int) -> int:
    """So many intervals, rounded up to whole blocks."""
    size = _block_size(equations, intervals)
    return -(-intervals // size) * size


def _blocks(equations: Equations, *arrays: AnyArray) -> Iterator[list[Any]]:
    """For each block, its columns of these arrays, and how many of its intervals are used."""
    intervals = arrays[0].shape[-1]
    size = _block_size(equations, intervals)
    for at in range(0, intervals, size):
        yield [*(block(each, at, size) for each in arrays), np.int64(min(size, intervals - at))]


def _by_block(equations: Equations, right: AtStages, *arrays: np.ndarray) -> Iterator[list[Any]]:
    """For each block, its rows of these parts of `Eliminated`, and then `_blocks` of `right`."""
    blocks = list(_blocks(equations, right))
    for index, rest in enumerate(blocks):
        yield [*(each.reshape(len(blocks), -1, *each.shape[1:])[index] for each in arrays), *rest]


def blank(equations: Equations, intervals: int) -> Eliminated:
    """Zeros in the shapes that `eliminate` gives."""
    size, room = len(equations.state_names), room_for(equations, intervals)
    factors = zeros(stages.factors_shape(_elimination(equations), room))
    timing = zeros((1 + equations.paced, size, STAGES, intervals))
    return Eliminated(factors, zeros((room * size * size,)), timing)


def transitions_of(eliminated: Eliminated) -> Float[AnyArray, "intervals n n"]:
    """The transposed transition matrix of each interval."""
    _, size, _, intervals = eliminated.timing.shape
    return eliminated.transitions.reshape(-1, size, size)[:intervals]


@kernel("equations", brief=True)
def _eliminate(
    equations: Equations, theta: Theta, intervals: Intervals, used: Integer
) -> tuple[Eliminated, Float[Array, "n timings intervals"]]:
    clock, states, sides, lengths = intervals
    size, elimination, room = (
        len(states),
        _elimination(equations),
        room_for(equations, len(lengths)),
    )
    points = clock.ravel(), states.reshape(size, -1), theta, jnp.tile(sides, STAGES)
    tangents = structure_of(equations).tangents(*points)
    rates, by_time, by_state = (part.reshape(-1, *clock.shape) for part in tangents)
    factors = stages.factorise(elimination, lengths * by_state, used, room)
    timing = rates[None]
    if equations.paced:
        by_place = lengths * by_time
        timing = jnp.stack([rates + radau.NODES[:, None] * by_place, by_place])
    responses = last_stages(elimination, factors, jnp.moveaxis(timing, 0, 2), used)
    transitions = jnp.pad(responses[:, :size].ravel(), (0, (room - len(lengths)) * size * size))
    return Eliminated(factors, transitions, timing), responses[:, size:].T


def eliminate(
    equations: Equations, theta: Theta, intervals: Intervals
) -> tuple[Eliminated, Float[AnyArray, "n timings intervals"]]:
    """Factorise the stages. Also gives how each interval's end follows its length and place."""
    count = len(intervals.lengths)
    if tracing():
        return _eliminate(equations, theta, intervals, count)
    results = [
        _eliminate.launch(equations, theta, Intervals(*own), used)
        for *own, used in _blocks(equations, *intervals)
    ]
    parts, responses = zip(*results, strict=True)
    factors, transitions, timing = zip(*parts, strict=True)
    whole = joined_rows(factors), joined_rows(transitions), joined_columns(timing, count)
    return Eliminated(*whole), joined_columns(responses, count)


@kernel("equations", "transposed", brief=True)
def _solve_stages(
    equations: Equations, transposed: bool, factors: Array, right: Array, used: Integer
) -> AnyArray:
    return stages.solve_stages(_elimination(equations), factors, right, used, transposed)


def solve_stages(
    equations: Equations, eliminated: Eliminated, right: AtStages, transposed: bool = False
) -> AtStages:
    """The stages of each interval with its start held still. It is linear in `right`."""
    count = right.shape[-1]
    if tracing():
        return _solve_stages(equations, transposed, eliminated.factors, right, count)
    blocks = _by_block(equations, right, eliminated.factors)
    return joined_columns([_solve_stages.launch(equations, transposed, *x) for x in blocks], count)


def recurrence(transposed: AnyArray, forcing: AnyArray, first: AnyArray) -> AnyArray:
    """The terms after `first` of y[j + 1] = transposed[j].T y[j] + forcing[j]."""
    small = first.size <= _SMALL_TERM

    def advance(y: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, forcing = interval
        if not small:
            return columns.T @ y + forcing, y
        # A single kernel cannot hold a product of matrices, which `vmap` makes of a vector's too.
        columns = columns.reshape(*columns.shape, *[1] * (y.ndim - 1))
        return sum((columns[i] * y[i] for i in range(len(y))), forcing), y

    def whole(columns: Array, forcing: Array, first: Array) -> tuple[Array, Array]:
        return jax.lax.scan(advance, first, (columns, forcing))

    call = marked_call if small else operator.call
    last, earlier = call(whole, transposed, forcing, first)
    return jnp.concatenate([earlier[1:], last[None]])


def responses(
    transposed: Float[AnyArray, "intervals n n"],
    by_timing: Float[AnyArray, "n timings intervals"],
    timings: Float[AnyArray, "timings intervals bordered"],
) -> Float[AnyArray, "intervals n n+bordered"]:
    """How the end of each interval follows y(0), and the bordered ends that set its `timings`."""
    (count, size, _), bordered = transposed.shape, timings.shape[-1]
    last = xp.eye(size, size + bordered)
    if tracing():
        forcing = sum(by_timing[:, k].T[..., None] * own[:, None] for k, own in enumerate(timings))
        forcing = jnp.concatenate([jnp.zeros((count, size, size)), forcing], axis=2)
        return recurrence(transposed, forcing, last)
    forcing = by_timing.transpose(2, 0, 1) @ timings.swapaxes(0, 1)
    terms = np.empty((count, *last.shape))
    for matrix, own, term in zip(transposed.mT, forcing, terms, strict=True):
        last = matrix.dot(last, out=term)
        term[:, size:] += own
    return terms


@kernel("equations", brief=True)
def _sweep(
    equations: Equations,
    first: Array,
    factors: Array,
    transitions: Array,
    right: Array,
    used: Integer,
) -> tuple[Array, Array, Array]:
    size, _, count = right.shape
    local = stages.solve_stages(_elimination(equations), factors, right, used)
    ends = recurrence(transitions.reshape(-1, size, size)[:count], local[:, -1].T, first)
    return local, ends, ends[-1]


def sweep(
    equations: Equations, eliminated: Eliminated, right: AtStages
) -> tuple[AtStages, Float[AnyArray, "intervals n"]]:
    """`solve_stages`, and what that adds up to at the end of each interval, from zero at y(0)."""
    first, count = xp.zeros(len(right)), right.shape[-1]
    if tracing():
        return _sweep(equations, first, *eliminated[:2], right, count)[:2]
    results = []
    for own in _by_block(equations, right, *eliminated[:2]):
        *result, first = _sweep.launch(equations, first, *own)
        results.append(result)
    local, ends = zip(*results, strict=True)
    return joined_columns(local, count), np.concatenate(ends)[:count]


def prepare(equations: Equations, theta: np.ndarray, count: int = stages.GROUP) -> None:
    """Start compiling the kernels for so many intervals, each while the next is traced."""
    if jax.default_backend() != "cpu":
        return
    size, used = len(equations.state_names), np.int64(0)
    right = np.zeros((size, STAGES, _block_size(equations, count)))
    sides = np.zeros((structure_of(equations).switches, right.shape[-1]), int)
    intervals = Intervals(right[0], right, sides, right[0, 0])
    field.rates_on_sides.prepare(equations, theta, right[0, 0], right[:, 0], sides)
    (factors, transitions, _), _ = _eliminate.prepare(equations, theta, intervals, used)
    _sweep.prepare(equations, np.zeros(size), factors, transitions, right, used)
    for transposed in (False,) if equations.paced else (False, True):
        _solve_stages.prepare(equations, transposed, factors, right, used)
