"""Instructions as data for one small loop, whose compile time does not depend on their number.

The loop works on a file of registers. For many points, a register is a row with one entry a point.
For one point, a step is instead a bundle of instructions of one kind that do not depend on one
another.
"""

import heapq
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from lcjax.control import entry, with_entry
from lcjax.models.expressions.graph import Graph
from lcjax.models.expressions.instructions import ONES, Instruction, select_instructions
from lcjax.models.expressions.straight_line import OPERATIONS

#: Instructions in a bundle. More share the loop's own work, but leave more bundles half empty.
BUNDLE = 6
# With this many points at a time, the registers of a large cell model stay in the second cache.
_MOST_POINTS = 96

_OF_SUM: dict[str, Callable[[Array], Array]] = {"sum": lambda x: x, "reciprocal": lambda x: 1 / x}
#: The kinds that read their operands from the rows, and how many.
_DIRECT = {"select": 3} | dict.fromkeys(("div", "pow", "lt", "eq"), 2)


class Tape(NamedTuple):
    """What the loop runs. Registers begin with ones and the inputs."""

    kinds: tuple[str, ...]
    code: Int[np.ndarray, "steps 2"]  # an index into `kinds`, and the first register to write
    sources: Int[np.ndarray, "steps 4 width"]
    weights: Int[np.ndarray, "steps 2 width"]  # nodes of the graph
    outputs: Int[np.ndarray, " outputs"]
    registers: int  # a power of two, if there are bundles


def record(
    graph: Graph,
    inputs: Sequence[int],
    outputs: Sequence[int],
    uniform: Collection[int],
    width: int,
) -> Tape:
    """The tape of `outputs`, in bundles of `width`. See `select_instructions` for the rest."""
    instructions, results = select_instructions(graph, inputs, outputs, uniform)
    first = 1 + len(inputs)
    # A loop of no steps cannot be traced.
    instructions = instructions or [Instruction("sum", (ONES,) * 4, (graph.number(0),) * 2)]
    if width == 1:
        bundles = np.arange(len(instructions))[:, None]
    else:
        bundles = _bundled(instructions, first, width)
    names, rows, weights = (np.array(part) for part in zip(*instructions, strict=True))
    kinds, kind_of = np.unique(names, return_inverse=True)
    targets = first + width * _allocated(bundles, rows - first, np.array(results, int) - first)
    register = np.arange(first + len(instructions))
    register[first + bundles] = targets[:, None] + np.arange(width)
    count = int(targets.max()) + width
    index_type = np.uint16 if count < 2**16 else np.uint32
    return Tape(
        kinds=tuple(kinds.tolist()),
        code=np.column_stack([kind_of[bundles[:, 0]], targets]).astype(index_type),
        sources=register[rows[bundles]].transpose(0, 2, 1).astype(index_type),
        weights=weights[bundles].transpose(0, 2, 1),
        outputs=register[results].astype(np.int32),
        registers=count if width == 1 else 1 << (count - 1).bit_length(),
    )


def _bundled(instructions: list[Instruction], first: int, width: int) -> np.ndarray:
    """List scheduling, with the longest chains first. Repeats fill up a short bundle."""
    needs = [{row - first for row in each.rows if row >= first} for each in instructions]
    readers: list[list[int]] = [[] for _ in instructions]
    height = [0] * len(instructions)
    for index in reversed(range(len(instructions))):
        for earlier in needs[index]:
            readers[earlier].append(index)
            height[earlier] = max(height[earlier], height[index] + 1)
    waiting = [len(each) for each in needs]
    ready: dict[str, list[tuple[int, int]]] = {each.kind: [] for each in instructions}
    freed = [index for index, count in enumerate(waiting) if not count]
    bundles: list[list[int]] = []
    while True:
        for index in freed:
            heapq.heappush(ready[instructions[index].kind], (-height[index], index))
        queues = [queue for queue in ready.values() if queue]
        if not queues:
            return np.array(bundles)
        queue = min(queues, key=lambda queue: (len(queue) < width, queue[0]))
        bundle = [heapq.heappop(queue)[1] for _ in range(min(width, len(queue)))]
        bundles.append((bundle * width)[:width])
        freed = []
        for reader in (reader for index in bundle for reader in readers[index]):
            waiting[reader] -= 1
            if not waiting[reader]:
                freed.append(reader)


def _allocated(bundles: np.ndarray, reads: np.ndarray, results: np.ndarray) -> np.ndarray:
    """A slot for each bundle's results, which is used again after their last read.

    `reads` and `results` hold the numbers of instructions, or negative ones for inputs.
    """
    steps = np.arange(len(bundles))
    step_of = np.empty(len(reads), int)
    step_of[bundles] = steps[:, None]
    reader, position = np.nonzero(reads >= 0)
    last_read = steps.copy()
    np.maximum.at(last_read, step_of[reads[reader, position]], step_of[reader])
    last_read[step_of[results[results >= 0]]] = len(bundles)
    expiring: list[list[int]] = [[] for _ in range(len(bundles) + 1)]
    slots: list[int] = []
    free: list[int] = []
    used = 0
    for step, last in enumerate(last_read.tolist()):
        slots.append(free.pop() if free else used)
        used = max(used, slots[-1] + 1)
        expiring[last].append(slots[-1])
        free += expiring[step]
    return np.array(slots)


def _play(tape: Tape, weights: ArrayLike, inputs: Float[Array, " inputs *points"]) -> Array:
    points = inputs.shape[1:]

    def rows(registers: Array, sources: Array) -> Array:
        if points:
            return entry(registers, sources[0])[None]
        # XLA clamps every index, with five instructions, unless it can see that it is in range.
        within = sources.astype(np.int32) & (tape.registers - 1)
        return registers.at[within].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def operation(kind: str) -> Callable[[Array, Array, Array], Array]:
        function = _OF_SUM.get(kind) or OPERATIONS[kind]
        if kind not in _DIRECT:
            return lambda total, registers, sources: function(total)
        return lambda total, registers, sources: function(
            *(rows(registers, sources[k]) for k in range(_DIRECT[kind]))
        ).astype(float)

    def execute(step: Array, registers: Array) -> Array:
        (kind, target), sources = entry(tape.code, step), entry(tape.sources, step)
        v, w = entry(weights, step)
        a, b, c, d = (rows(registers, source) for source in sources)
        operands = v * a * b + w * c * d, registers, sources
        value = lax.switch(kind, list(map(operation, tape.kinds)), *operands)
        return with_entry(registers, value, target)

    margins = [(1, tape.registers - 1 - len(inputs), 0)] + [(0, 0, 0)] * len(points)
    registers = lax.fori_loop(0, len(tape.code), execute, lax.pad(inputs, 1.0, margins))
    return registers.at[tape.outputs].get(mode="promise_in_bounds", wrap_negative_indices=False)


def play(
    tape: Tape, weights: Float[ArrayLike, "steps 2 width"], inputs: Float[Array, " inputs *points"]
) -> Float[Array, " outputs *points"]:
    """Run a tape, given the values of its weights, at one point or at a row of them."""
    if inputs.ndim == 1 or inputs.shape[1] <= _MOST_POINTS:
        return _play(tape, weights, inputs)
    total = inputs.shape[1]
    passes = -(-total // _MOST_POINTS)
    size = 8 * -(-total // (8 * passes))

    def one_pass(index: Array, outputs: Array) -> Array:
        # A slice is moved back to fit, so the last pass may repeat some points.
        some = lax.dynamic_slice_in_dim(inputs, index * size, size, 1, allow_negative_indices=False)
        return with_entry(outputs, _play(tape, weights, some), index * size, axis=1)

    return lax.fori_loop(0, passes, one_pass, jnp.zeros((len(tape.outputs), total)))
