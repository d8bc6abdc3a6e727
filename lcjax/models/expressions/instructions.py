"""From a graph to a list of instructions, each of which does the work of several nodes.

An instruction reads four rows a, b, c and d, forms the sum v a b + w c d, and applies one function
to that. The weights v and w are nodes that are the same at every point, such as parameters. A few
operations take their operands straight from the rows instead. There are few kinds of instruction,
since each is compiled.
"""

import collections
from collections.abc import Collection, Sequence
from typing import NamedTuple

from lcjax.models.expressions.graph import Graph

#: The row that holds ones. The inputs follow it, and then one row for each instruction.
ONES = 0

_TRUTHS = ("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not")


class Instruction(NamedTuple):
    kind: str
    rows: tuple[int, int, int, int]
    weights: tuple[int, int]


class _Term(NamedTuple):
    """The node `weight` times two rows."""

    weight: int
    first: int = ONES
    second: int = ONES


#: A value that is not yet in a row of its own: one term, or the sum of two.
_Sum = tuple[_Term, ...]


def select_instructions(
    graph: Graph, inputs: Sequence[int], outputs: Sequence[int], uniform: Collection[int]
) -> tuple[list[Instruction], list[int]]:
    """Instructions for `outputs`, and the row of each. Products of weights are added to `graph`.

    Args:
        graph: the expressions.
        inputs: the leaves that have a row.
        outputs: the nodes to compute.
        uniform: the other leaves. What depends on them alone becomes a weight.
    """
    writer = _Writer(graph, len(inputs))
    sums = writer.sums
    sums |= {leaf: (_Term(writer.one, 1 + index),) for index, leaf in enumerate(inputs)}
    order = graph.needed(outputs)
    uses = collections.Counter(operand for node in order for operand in graph.nodes[node].operands)
    uses.update(outputs)
    weights = set(uniform)
    for node in order:
        op, operands, _ = graph.nodes[node]
        if node in sums:
            continue
        if op == "number" or node in weights or (operands and weights.issuperset(operands)):
            weights.add(node)
            sums[node] = (_Term(node),)
            continue
        sums[node] = writer.operate(node)
        # Constants are rounded just as they are written, since a file may test them for equality.
        if not graph.varies(node) or (uses[node] > 1 and len(sums[node]) > 1):
            sums[node] = (_Term(writer.one, writer.row(sums[node])),)
    return writer.instructions, [writer.row(sums[output]) for output in outputs]


class _Writer:
    """Holds values back as sums of terms for as long as one instruction can still take them."""

    def __init__(self, graph: Graph, inputs: int) -> None:
        self.graph, self.first_row = graph, 1 + inputs
        self.zero, self.one, self.minus_one = map(graph.number, (0, 1, -1))
        self.nothing, self.unit = (_Term(self.zero),), (_Term(self.one),)
        self.sums: dict[int, _Sum] = {}
        self.instructions: list[Instruction] = []
        self._rows: dict[Instruction, int] = {}

    def operate(self, node: int) -> _Sum:
        op, operands, _ = self.graph.nodes[node]
        a, b = self.sums[operands[0]], self.sums[operands[-1]]
        match op:
            case "add":
                return self._add(a, b)
            case "sub":
                return self._add(a, self._scaled(b, self.minus_one))
            case "neg":
                return self._scaled(a, self.minus_one)
            case "mul":
                return self._multiply(a, b)
            case "div" if self.graph.varies(node):
                return self._multiply(a, self._reciprocal(b))
            case "integer_pow":
                return self._power(a, int(self.graph.values[operands[1]]))
            case "fractional_pow":
                return self._function("exp", self._multiply(b, self._function("log", a)))
            case "stop_gradient":
                return a
            case "logistic":
                falling = self._function("exp", self._scaled(a, self.minus_one))
                return self._reciprocal(self._add(self.unit, falling))
            case "gt":
                return self._direct("lt", b, a)
            case "le":
                return self._add(self._direct("lt", a, b), self._direct("eq", a, b))
            case "ge":
                return self._add(self._direct("lt", b, a), self._direct("eq", a, b))
            case "ne":
                return self._unequal(a, b)
            case "div" | "pow" | "lt" | "eq" | "select":
                return self._direct(op, *(self.sums[operand] for operand in operands))
            case "not":
                return self._direct("eq", a, self.nothing)
            case "and":
                return self._multiply(*map(self._truth, operands))
            case "or":
                return self._unequal(self._add(*map(self._truth, operands)), self.nothing)
        return self._function(op, a)

    def row(self, value: _Sum) -> int:
        """A row that holds `value`."""
        weight, first, second = value[0]
        if len(value) == 1 and weight == self.one and second == ONES:
            return first
        return self._function("sum", value)[0].first

    def _write(self, instruction: Instruction) -> _Sum:
        if instruction not in self._rows:
            self._rows[instruction] = self.first_row + len(self.instructions)
            self.instructions.append(instruction)
        return (_Term(self.one, self._rows[instruction]),)

    def _function(self, kind: str, value: _Sum) -> _Sum:
        (v, a, b), (w, c, d) = (value + self.nothing)[:2]
        return self._write(Instruction(kind, (a, b, c, d), (v, w)))

    def _direct(self, kind: str, *operands: _Sum) -> _Sum:
        a, b, c = (*map(self.row, operands), ONES)[:3]
        return self._write(Instruction(kind, (a, b, c, ONES), (self.zero, self.zero)))

    def _unequal(self, a: _Sum, b: _Sum) -> _Sum:
        return self._add(self.unit, self._scaled(self._direct("eq", a, b), self.minus_one))

    def _truth(self, node: int) -> _Sum:
        if self.graph.nodes[node].op in _TRUTHS:
            return self.sums[node]
        return self._unequal(self.sums[node], self.nothing)

    def _term(self, value: _Sum) -> _Term:
        return value[0] if len(value) == 1 else _Term(self.one, self.row(value))

    def _factor(self, value: _Sum) -> _Term:
        """`value` as a weight times one row."""
        term = self._term(value)
        return term if term.second == ONES else _Term(self.one, self.row(value))

    def _add(self, a: _Sum, b: _Sum) -> _Sum:
        return self._term(a), self._term(b)

    def _scaled(self, value: _Sum, weight: int) -> _Sum:
        if weight == self.one:
            return value
        # A parameter may be infinite, and then must not be multiplied into a difference.
        terms = (self._term(value),) if self.graph.literal(weight) is None else value
        return tuple(_Term(self._times(weight, own), a, b) for own, a, b in terms)

    def _times(self, v: int, w: int) -> int:
        return v if w == self.one else w if v == self.one else self.graph.apply("mul", v, w)

    def _multiply(self, a: _Sum, b: _Sum) -> _Sum:
        for weight, other in ((a, b), (b, a)):
            if len(weight) == 1 and weight[0].first == ONES:
                return self._scaled(other, weight[0].weight)
        (v, first, _), (w, second, _) = self._factor(a), self._factor(b)
        return (_Term(self._times(v, w), first, second),)

    def _reciprocal(self, value: _Sum) -> _Sum:
        if len(value) == 1 and value[0].first == ONES:
            return (_Term(self.graph.apply("div", self.one, value[0].weight)),)
        return self._function("reciprocal", value)

    def _power(self, base: _Sum, exponent: int) -> _Sum:
        if exponent < 0:
            return self._reciprocal(self._power(base, -exponent))
        if exponent == 1:
            return base
        half = self._power(base, exponent // 2)
        square = self._multiply(half, half)
        return self._multiply(square, base) if exponent % 2 else square
