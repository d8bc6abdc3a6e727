"""Expressions as a function that JAX can compile, differentiate and map, at any size.

To JAX a formula is one primitive. Its derivative is another formula, of the symbolic partials,
times the tangents; so it can be transposed, and differentiated again. Mapping it adds axes of
points. Only when it is compiled does it become a tape on a CPU, or straight-line code elsewhere.
"""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Float, Int

from lcjax.control import as_kernel
from lcjax.models.expressions import straight_line, tape
from lcjax.models.expressions.derivatives import differentiate
from lcjax.models.expressions.graph import Graph

#: The leaf of a scalar argument, or the leaves of a vector.
Argument = int | tuple[int, ...]
# Up to this many nodes, straight-line code compiles sooner than the loop of a tape.
_SHORT = 24


class Jacobian(NamedTuple):
    """A formula whose outputs are followed by their partials, and where each partial belongs."""

    formula: "Formula"
    rows: Int[np.ndarray, " partials"]
    columns: Int[np.ndarray, " partials"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """Some nodes of a graph as a function of its leaves. Compiled code is keyed on its identity."""

    graph: Graph
    arguments: tuple[Argument, ...]
    outputs: tuple[int, ...]
    _jacobians: dict[tuple[int, ...], Jacobian] = dataclasses.field(default_factory=dict)

    def __call__(self, *arguments: ArrayLike) -> Float[Array, " outputs"]:
        return _formula_p.bind(*(jnp.asarray(each, float) for each in arguments), formula=self)

    def __repr__(self) -> str:
        return f"Formula({len(self.outputs)} outputs)"

    def leaves(self, arguments: Sequence[int]) -> list[int]:
        """The leaves of the arguments at these positions."""
        groups = (self.arguments[position] for position in arguments)
        return [leaf for each in groups for leaf in (each if isinstance(each, tuple) else [each])]

    def jacobian(self, arguments: tuple[int, ...]) -> Jacobian:
        """The partials that are not zero, by the arguments at these positions laid end to end."""
        if arguments not in self._jacobians:
            graph = self.graph.fork()
            column = {leaf: index for index, leaf in enumerate(self.leaves(arguments))}
            entries = sorted(
                (row, column[leaf], node)
                for row, partials in enumerate(differentiate(graph, self.outputs, column))
                for leaf, node in partials.items()
            )
            rows, columns, nodes = np.array(entries, int).reshape(-1, 3).T
            both = Formula(graph, self.arguments, (*self.outputs, *nodes.tolist()))
            self._jacobians[arguments] = Jacobian(both, rows, columns)
        return self._jacobians[arguments]

    @functools.cached_property
    def digest(self) -> str:
        """Of the expressions, whatever the order in which they were added to the graph."""
        digests: dict[int, str] = {}
        for node in self.graph.needed(self.outputs):
            op, operands, label = self.graph.nodes[node]
            parts = [digests[operand] for operand in operands]
            parts = sorted(parts) if op in ("add", "mul") else parts
            # A number that was measured, such as a carrier's gain, can differ in its last digits.
            text = f"{op} {label:.9g}" if op == "number" else f"{op} {label} {parts}"
            digests[node] = hashlib.sha256(text.encode()).hexdigest()
        return hashlib.sha256("".join(digests[node] for node in self.outputs).encode()).hexdigest()

    @functools.cached_property
    def _needed(self) -> frozenset[int]:
        return frozenset(self.graph.needed(self.outputs))


# An operand has the shape of its argument, followed either by no axes or by those of the points.
_formula_p = Primitive("formula")


def _own_axes(argument: Argument) -> int:
    return int(isinstance(argument, tuple))


def _points(formula: Formula, shapes: Sequence[tuple[int, ...]]) -> list[tuple[int, ...]]:
    return [shape[_own_axes(each) :] for each, shape in zip(formula.arguments, shapes, strict=True)]


def _common_points(formula: Formula, operands: Sequence[Any]) -> tuple[int, ...]:
    return max(_points(formula, [operand.shape for operand in operands]), key=len)


@_formula_p.def_abstract_eval
def _result_type(*operands: Any, formula: Formula) -> Any:
    shape = len(formula.outputs), *_common_points(formula, operands)
    return jax.core.ShapedArray(shape, np.dtype(float))


@_formula_p.def_impl
@functools.partial(jax.jit, static_argnames="formula")
def _compiled(*operands: Array, formula: Formula) -> Array:
    return _formula_p.bind(*operands, formula=formula)


def _mapped(operands: Any, axes: Any, *, formula: Formula) -> tuple[Array, int]:
    """The mapped axis becomes the first axis of points."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    shapes = [
        tuple(length for index, length in enumerate(x.shape) if index != axis)
        for x, axis in zip(operands, axes, strict=True)
    ]
    points = _points(formula, shapes)
    common = size, *max(points, key=len)
    spread = []
    for argument, x, axis, inner in zip(formula.arguments, operands, axes, points, strict=True):
        own = _own_axes(argument)
        if axis is not None or inner:
            x = jnp.expand_dims(x, own) if axis is None else jnp.moveaxis(x, axis, own)
            x = jax.lax.broadcast_in_dim(x, (*x.shape[:own], *common), range(x.ndim))
        spread.append(x)
    return _formula_p.bind(*spread, formula=formula), 1


def _as_rows(argument: Argument, x: Array, points: tuple[int, ...]) -> Array:
    """An operand with one row for each leaf, at every point."""
    x = x if _own_axes(argument) else x[None]
    return jax.lax.broadcast_in_dim(x, (len(x), *points), range(x.ndim))


def _differentiated(operands: Any, tangents: Any, *, formula: Formula) -> tuple[Array, Any]:
    moved = tuple(index for index, each in enumerate(tangents) if not isinstance(each, ad.Zero))
    both, rows, columns = formula.jacobian(moved)
    values, partials = jnp.split(_formula_p.bind(*operands, formula=both), [len(formula.outputs)])
    if not len(rows):
        return values, ad.Zero(jax.typeof(values).to_tangent_aval())
    directions = [_as_rows(formula.arguments[i], tangents[i], values.shape[1:]) for i in moved]
    terms = partials * jnp.concatenate(directions)[columns]
    return values, jax.ops.segment_sum(terms, rows, len(values), indices_are_sorted=True)


def _in_straight_lines(*operands: Array, formula: Formula) -> Array:
    points = _common_points(formula, operands)
    leaves = {}
    for position, (argument, x) in enumerate(zip(formula.arguments, operands, strict=True)):
        for index, leaf in enumerate(formula.leaves([position])):
            if leaf in formula._needed:
                leaves[leaf] = x[index] if _own_axes(argument) else x
    values = straight_line.evaluate(formula.graph, leaves, formula.outputs)
    return jnp.stack([jnp.broadcast_to(value, points) for value in values])


@functools.lru_cache(maxsize=256)
def _tape_for_one(formula: Formula, used: tuple[int, ...]) -> tuple[tape.Tape, np.ndarray]:
    """The tape for one point, and its weights, which are all numbers."""
    graph = formula.graph.fork()
    recorded = tape.record(graph, formula.leaves(used), formula.outputs, (), tape.BUNDLE)
    return recorded, np.array(graph.values)[recorded.weights]


@functools.lru_cache(maxsize=256)
def _tape_for_many(
    formula: Formula, varying: tuple[int, ...], uniform: tuple[int, ...]
) -> tuple[tape.Tape, Formula, np.ndarray]:
    """The tape for many points, a formula for its weights, and which of those each step takes."""
    graph = formula.graph.fork()
    leaves = formula.leaves(varying), formula.leaves(uniform)
    recorded = tape.record(graph, leaves[0], formula.outputs, leaves[1], 1)
    nodes, places = np.unique(recorded.weights, return_inverse=True)
    weights = Formula(graph, (tuple(leaves[1]),), tuple(nodes.tolist()))
    return recorded, weights, places.reshape(recorded.weights.shape).astype(np.int32)


def _on_a_tape(*operands: Array, formula: Formula) -> Array:
    if len(formula._needed) <= _SHORT:
        return _in_straight_lines(*operands, formula=formula)
    points = _common_points(formula, operands)
    count = math.prod(points)
    used = [i for i in range(len(operands)) if formula._needed.intersection(formula.leaves([i]))]

    def joined(positions: Sequence[int], *shape: int) -> Array:
        parts = (operands[position].reshape(-1, *shape) for position in positions)
        return jnp.concatenate([jnp.zeros((0, *shape)), *parts])

    own_points = _points(formula, [operand.shape for operand in operands])
    varying = tuple(i for i in used if own_points[i] and count > 1)
    uniform = tuple(i for i in used if i not in varying)
    if not varying:
        recorded, numbers = _tape_for_one(formula, uniform)
        values = as_kernel(functools.partial(tape.play, recorded, numbers), joined(uniform))
        return jax.lax.broadcast_in_dim(values, (len(values), *points), [0])
    recorded, weights, places = _tape_for_many(formula, varying, uniform)
    # The barrier keeps the table from becoming a constant, on which a kernel can abort XLA.
    table = jax.lax.optimization_barrier(_on_a_tape(joined(uniform), formula=weights))[places]
    values = as_kernel(functools.partial(tape.play, recorded), table, joined(varying, count))
    return values.reshape(len(values), *points)


batching.primitive_batchers[_formula_p] = _mapped
ad.primitive_jvps[_formula_p] = _differentiated
mlir.register_lowering(_formula_p, mlir.lower_fun(_in_straight_lines, multiple_results=False))
mlir.register_lowering(_formula_p, mlir.lower_fun(_on_a_tape, multiple_results=False), "cpu")
