"""Symbolic derivatives of a graph, in which each node keeps only the partials that are not zero.

A conditional chooses between the partials of its branches, so a branch that is not taken cannot
spoil a derivative, whatever its value.
"""

import math
from collections.abc import Callable, Collection, Sequence

from lcjax.models.expressions.graph import STATE, Graph
from lcjax.models.special import SERIES_RADIUS, SLOPE_SERIES

#: The node of each partial derivative, by the leaf that it is taken with respect to.
Partials = dict[int, int]
#: The powers that have no value if their first operand is negative.
ROOTS = ("sqrt", "pow", "fractional_pow")
# A quotient by more than this is zero in effect, and the slope of the divisor may have overflowed.
_HUGE = 1e100


def differentiate(graph: Graph, outputs: Sequence[int], leaves: Collection[int]) -> list[Partials]:
    """The partials of each output by `leaves`. Their nodes are added to `graph`."""
    zero, one = graph.number(0), graph.number(1)
    known: dict[int, Partials] = {}
    order = graph.needed(outputs)
    unbounded = _unbounded(graph, order)
    for node in order:
        op, operands, _ = graph.nodes[node]
        partials = {node: one} if node in leaves else {}
        if op == "select":
            condition, a, b = operands[0], known[operands[1]], known[operands[2]]
            for leaf in a | b:
                partials[leaf] = graph.apply(op, condition, a.get(leaf, zero), b.get(leaf, zero))
        elif op in _SLOPES:
            for position, operand in enumerate(operands):
                if not known[operand]:
                    continue
                slope = _slope(graph, node, position)
                for leaf, inner in known[operand].items():
                    term = graph.apply("mul", slope, inner)
                    partials[leaf] = graph.apply("add", partials.get(leaf, zero), term)
        if op == "div" and operands[1] in unbounded and partials:
            finite = _is_below(graph, operands[1], _HUGE)
            partials = {
                k: graph.apply("select", finite, each, zero) for k, each in partials.items()
            }
        known[node] = {leaf: partial for leaf, partial in partials.items() if partial != zero}
    return [known[output] for output in outputs]


def _unbounded(graph: Graph, order: Sequence[int]) -> set[int]:
    """The nodes, such as 1 + (k / x)^n, that are infinite if a state or a dose is set to zero.

    A quotient by one is then finite, but its slope is not. A constant that divides a state is taken
    not to vanish.
    """
    vanishing: set[int] = set()
    unbounded: set[int] = set()
    for node in order:
        op, operands, _ = graph.nodes[node]
        power = op in (*ROOTS, "integer_pow")
        factors = operands if op == "mul" else operands[: power or op in ("div", "named")]
        if op == "div":
            fixed = graph.inputs[node] & ~graph.inputs[operands[1]] & STATE
            pole = operands[1] in vanishing and not fixed
        else:
            pole = power and operands[0] in vanishing and graph.values[operands[-1]] < 0
        if pole or unbounded.intersection(operands if op == "add" else factors):
            unbounded.add(node)
        elif op in ("state", "parameter") or vanishing.intersection(factors):
            vanishing.add(node)
    return unbounded


def _is_below(graph: Graph, node: int, size: float) -> int:
    return graph.apply("lt", graph.apply("abs", node), graph.number(size))


def _slope(graph: Graph, node: int, position: int) -> int:
    """The derivative of `node` by one of its operands."""
    op, operands, _ = graph.nodes[node]
    slope = _SLOPES[op][position](graph, node, *operands)
    if all(math.isfinite(graph.values[each]) for each in (node, *operands)):
        return slope
    # An infinity passes through here, as in 1 / (1 + k / dose) at a dose of zero.
    return graph.apply("select", _is_below(graph, slope, math.inf), slope, graph.number(0))


def _over(graph: Graph, number: float, node: int) -> int:
    return graph.apply("div", graph.number(number), node)


def _one_minus(graph: Graph, node: int) -> int:
    return graph.apply("sub", graph.number(1), node)


def _unless_zero(graph: Graph, tested: int, value: int, at_zero: int) -> int:
    return graph.apply("select", graph.apply("eq", tested, graph.number(0)), at_zero, value)


def _by_base(graph: Graph, power: int, base: int, exponent: int) -> int:
    """Zero stands in for the infinite slope of a root at zero."""
    slope = graph.apply("mul", exponent, graph.apply("div", power, base))
    return _unless_zero(graph, base, slope, graph.apply("eq", exponent, graph.number(1)))


def _by_exponent(graph: Graph, power: int, base: int, exponent: int) -> int:
    size = _unless_zero(graph, base, graph.apply("abs", base), graph.number(1))
    return graph.apply("mul", power, graph.apply("log", size))


def _of_integer_power(graph: Graph, power: int, base: int, exponent: int) -> int:
    lower = graph.apply("pow", base, graph.number(graph.values[exponent] - 1))
    return graph.apply("mul", exponent, lower)


def _of_arcsine(graph: Graph, value: int, x: int) -> int:
    return _over(graph, 1, graph.apply("sqrt", _one_minus(graph, graph.apply("mul", x, x))))


def _one_plus_square(graph: Graph, x: int) -> int:
    return graph.apply("add", graph.number(1), graph.apply("mul", x, x))


def _of_abs(graph: Graph, value: int, x: int) -> int:
    negative = graph.apply("lt", x, graph.number(0))
    return graph.apply("select", negative, graph.number(-1), graph.number(1))


def _of_x_over_expm1(graph: Graph, value: int, x: int) -> int:
    """By its series near zero, and elsewhere without exp(x), which may have overflowed."""
    square, odd = graph.apply("mul", x, x), graph.number(0)
    for coefficient in reversed(SLOPE_SERIES):
        odd = graph.apply("add", graph.number(coefficient), graph.apply("mul", square, odd))
    near = graph.apply("add", graph.number(-0.5), graph.apply("mul", x, odd))
    far = graph.apply("mul", value, graph.apply("sub", _one_minus(graph, value), x))
    is_near = graph.apply("lt", square, graph.number(SERIES_RADIUS**2))
    return graph.apply("select", is_near, near, graph.apply("div", far, x))


#: For each operand of an operation, its slope from the graph, the result and the operands.
#: Operations that are not listed are constant between jumps.
_SLOPES: dict[str, tuple[Callable[..., int], ...]] = {
    "add": (lambda g, *_: g.number(1), lambda g, *_: g.number(1)),
    "sub": (lambda g, *_: g.number(1), lambda g, *_: g.number(-1)),
    "named": (lambda g, *_: g.number(1),),
    "neg": (lambda g, *_: g.number(-1),),
    "mul": (lambda g, v, a, b: b, lambda g, v, a, b: a),
    "div": (
        lambda g, v, a, b: _over(g, 1, b),
        lambda g, v, a, b: g.apply("neg", g.apply("div", v, b)),
    ),
    "pow": (_by_base, _by_exponent),
    "fractional_pow": (_by_base, _by_exponent),
    "integer_pow": (_of_integer_power,),
    "sqrt": (lambda g, v, x: _unless_zero(g, v, _over(g, 0.5, v), g.number(0)),),
    "exp": (lambda g, v, x: v,),
    "log": (lambda g, v, x: _over(g, 1, x),),
    "sin": (lambda g, v, x: g.apply("cos", x),),
    "cos": (lambda g, v, x: g.apply("neg", g.apply("sin", x)),),
    "tan": (lambda g, v, x: _one_plus_square(g, v),),
    "asin": (_of_arcsine,),
    "acos": (lambda g, v, x: g.apply("neg", _of_arcsine(g, v, x)),),
    "atan": (lambda g, v, x: _over(g, 1, _one_plus_square(g, x)),),
    "abs": (_of_abs,),
    "logistic": (lambda g, v, x: g.apply("mul", v, _one_minus(g, v)),),
    "x_over_expm1": (_of_x_over_expm1,),
}
