"""A model's expressions as one graph, in which equal subexpressions are the same node.

A node is an index into the graph, and always comes after its operands. So every pass is a loop,
and none recurses however deep the expressions are.
"""

import math
import operator
import zlib
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

#: Bits of `Graph.inputs`: what a node depends on.
STATE, TIME, PARAMETER = 1, 2, 4
# Beyond this, repeated multiplication is neither quicker nor more exact than a general power.
_LARGEST_INTEGER_POWER = 64

_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "integer_pow": np.power,
    "fractional_pow": np.power,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "floor": np.floor,
    "ceil": np.ceil,
    "abs": np.abs,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select": np.where,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "x_over_expm1": lambda x: np.where(x == 0, 1.0, np.divide(x, np.expm1(x))),
    "stop_gradient": np.positive,
    "named": np.positive,
}

# These never raise on Python's own numbers, and are ten times quicker there than NumPy's.
_PYTHON: dict[str, Callable[..., float]] = {
    name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")
}


class Node(NamedTuple):
    """An operation and its operands. `label` is a number's value, or a name or state index."""

    op: str
    operands: tuple[int, ...] = ()
    label: Any = None


class Graph:
    """Expressions under construction, simplified as they are added.

    Attributes:
        values: each node's value with the file's constants, at the initial state.
        samples: its value with every parameter moved at random. Two constants with equal samples
            are the same function of the parameters, however they are written.
        inputs: which of `STATE`, `TIME` and `PARAMETER` it depends on.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.values: list[float] = []
        self.samples: list[float] = []
        self.inputs: list[int] = []
        self._known: dict[Node, int] = {}

    def fork(self) -> "Graph":
        """A copy to add nodes to. A finished graph is never changed, so threads can share it."""
        other = Graph()
        vars(other).update({name: part.copy() for name, part in vars(self).items()})
        return other

    def number(self, value: float) -> int:
        return self._add(Node("number", (), float(value)), value, value, 0)

    def parameter(self, name: str, value: float) -> int:
        shift = 0.01 + 0.1 * zlib.crc32(name.encode()) / 2**32
        sample = value * (1 + shift) if value else shift
        return self._add(Node("parameter", (), name), value, sample, PARAMETER)

    def state(self, index: int, value: float) -> int:
        return self._add(Node("state", (), index), value, value, STATE)

    def variable(self, name: str) -> int:
        """A further input, which may differ from point to point as the state does."""
        return self._add(Node("variable", (), name), 1.0, 1.0, STATE)

    def clock(self, op: str = "time") -> int:
        """Time, or with "pace" the level of a protocol, or another leaf of a `Waveform`."""
        return self._add(Node(op), 0.0, 0.0, TIME)

    def apply(self, op: str, *operands: int, label: Any = None) -> int:
        """The node for `op` of `operands`, or a simpler one that equals it."""
        numbers = [self.nodes[operand].op == "number" for operand in operands]
        if op != "named" and all(numbers):
            return self.number(_compute(op, [self.values[operand] for operand in operands]))
        # A number comes first, and otherwise the older node.
        if op in ("add", "mul") and (numbers[1] or (not numbers[0] and operands[1] < operands[0])):
            operands = operands[::-1]
        simpler = _RULES[op](self, *operands) if op in _RULES else None
        if simpler is not None:
            return simpler
        node = Node(op, operands, label)
        if node in self._known:
            return self._known[node]
        inputs = 0
        for operand in operands:
            inputs |= self.inputs[operand]
        value = _compute(op, [self.values[operand] for operand in operands])
        sample = _compute(op, [self.samples[operand] for operand in operands])
        return self._add(node, value, sample, inputs)

    def literal(self, node: int) -> float | None:
        """The value of a node that is a plain number."""
        return self.nodes[node].label if self.nodes[node].op == "number" else None

    def operands_of(self, op: str, node: int) -> tuple[int, ...]:
        """The operands of `node` if it is an `op`, and otherwise none."""
        return self.nodes[node].operands if self.nodes[node].op == op else ()

    def varies(self, node: int) -> bool:
        return bool(self.inputs[node] & (STATE | TIME))

    def needed(self, outputs: Iterable[int], given: Collection[int] = ()) -> list[int]:
        """The nodes that `outputs` are computed from, in order, looking no further than `given`."""
        seen = set(outputs)
        pending = list(seen)
        while pending:
            node = pending.pop()
            if node not in given:
                fresh = set(self.nodes[node].operands) - seen
                seen |= fresh
                pending += fresh
        return sorted(seen)

    def evaluate(self, output: int, given: Mapping[int, Any]) -> Any:
        """The value of `output` when some nodes take other values, which may be arrays."""
        values = dict(given)
        with np.errstate(all="ignore"):
            for node in self.needed([output], given):
                op, operands, _ = self.nodes[node]
                if node not in given and operands:
                    values[node] = _NUMPY[op](*(values[operand] for operand in operands))
                values.setdefault(node, self.values[node])
        return values[output]

    def copy(self, node: int, new: Mapping[int, int]) -> int:
        """`node` with its operands replaced by their entries in `new`."""
        op, operands, label = self.nodes[node]
        replaced = tuple(new.get(operand, operand) for operand in operands)
        return node if replaced == operands else self.apply(op, *replaced, label=label)

    def replaced(self, outputs: Iterable[int], replacements: Mapping[int, int]) -> dict[int, int]:
        """A copy of each node that `outputs` need, with `replacements` in place of their keys."""
        new = dict(replacements)
        for node in self.needed(outputs, replacements):
            if node not in new:
                new[node] = self.copy(node, new)
        return new

    def at_instant(self, output: int, leaves: Mapping[int, int]) -> int:
        """`output` with constant nodes in place of time and the states.

        Variables lose their names on the way, since the name of a constant is a parameter's.
        """
        new = dict(leaves)
        for node in self.needed([output], leaves):
            op, operands, _ = self.nodes[node]
            if node not in new and self.varies(node):
                is_name = op == "named"
                new[node] = new.get(operands[0], operands[0]) if is_name else self.copy(node, new)
        return new.get(output, output)

    def _add(self, node: Node, value: float, sample: float, inputs: int) -> int:
        if node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
            self.values.append(float(value))
            self.samples.append(float(sample))
            self.inputs.append(inputs)
        return self._known[node]


def _compute(op: str, operands: list[float]) -> float:
    if op in _PYTHON:
        return _PYTHON[op](*operands)
    with np.errstate(all="ignore"):
        return float(_NUMPY[op](*operands))


def _scaled(graph: Graph, node: int) -> tuple[float, int]:
    """`node` as a number times another node."""
    if operands := graph.operands_of("neg", node):
        return -1.0, operands[0]
    operands = graph.operands_of("mul", node)
    if operands and (factor := graph.literal(operands[0])) is not None:
        return factor, operands[1]
    return 1.0, node


def _simplify_add(graph: Graph, a: int, b: int) -> int | None:
    if graph.literal(a) == 0:
        return b
    for kept, other in ((a, b), (b, a)):
        if negated := graph.operands_of("neg", other):
            return graph.apply("sub", kept, *negated)
    return None


def _simplify_sub(graph: Graph, a: int, b: int) -> int | None:
    if (number := graph.literal(b)) is not None:
        return graph.apply("add", graph.number(-number), a)
    if negated := graph.operands_of("neg", b):
        return graph.apply("add", a, *negated)
    return graph.apply("neg", b) if graph.literal(a) == 0 else None


def _simplify_neg(graph: Graph, a: int) -> int | None:
    factor, rest = _scaled(graph, a)
    return None if rest == a else graph.apply("mul", graph.number(-factor), rest)


def _simplify_mul(graph: Graph, a: int, b: int) -> int | None:
    number = graph.literal(a)
    if number is None:
        return None
    factor, rest = _scaled(graph, b)
    if rest != b:
        return graph.apply("mul", graph.number(number * factor), rest)
    if number == -1:
        return graph.apply("neg", b)
    return {0.0: a, 1.0: b}.get(number)


def _simplify_div(graph: Graph, a: int, b: int) -> int | None:
    if number := graph.literal(b):
        return graph.apply("mul", graph.number(1 / number), a)
    if graph.literal(a) == 0:
        return a
    # These forms have finite derivatives where the exponential overflows.
    terms = graph.operands_of("add", b)
    offset = (graph.literal(terms[0]) or 0) if terms else 0
    if offset > 0 and (power := graph.operands_of("exp", terms[1])):
        step = graph.apply("logistic", graph.apply("sub", graph.number(math.log(offset)), *power))
        return graph.apply("mul", graph.apply("div", a, terms[0]), step)
    if power := graph.operands_of("exp", b):
        return graph.apply("mul", a, graph.apply("exp", graph.apply("neg", *power)))
    return None


def _simplify_pow(graph: Graph, base: int, exponent: int) -> int | None:
    if (number := graph.literal(base)) is not None and number > 0:
        return graph.apply("exp", graph.apply("mul", graph.number(math.log(number)), exponent))
    number = graph.literal(exponent)
    if number is None:
        return None
    if number in (0, 1):
        return base if number else graph.number(1)
    if power := graph.operands_of("exp", base):
        return graph.apply("exp", graph.apply("mul", exponent, *power))
    if number == 0.5:
        return graph.apply("sqrt", base)
    if not number.is_integer():
        return graph.apply("fractional_pow", base, exponent)
    small = abs(number) <= _LARGEST_INTEGER_POWER
    return graph.apply("integer_pow", base, exponent) if small else None


def _simplify_exp(graph: Graph, a: int) -> int | None:
    # exp(n log x) is a power, and only as one does it have a derivative at x = 0.
    factors = graph.operands_of("mul", a)
    for exponent, other in zip(factors, reversed(factors), strict=True):
        base = graph.operands_of("log", other)
        if base and not graph.varies(exponent):
            return graph.apply("pow", *base, exponent)
    return None


def _simplify_select(graph: Graph, condition: int, a: int, b: int) -> int | None:
    if (truth := graph.literal(condition)) is not None:
        return a if truth else b
    return a if a == b else None


_RULES: dict[str, Callable[..., int | None]] = {
    "add": _simplify_add,
    "sub": _simplify_sub,
    "neg": _simplify_neg,
    "mul": _simplify_mul,
    "div": _simplify_div,
    "pow": _simplify_pow,
    "exp": _simplify_exp,
    "select": _simplify_select,
}
