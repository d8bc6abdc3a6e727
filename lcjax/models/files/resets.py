"""A file's events as resets: a trigger that rises through zero, or times in the period."""

import numpy as np

from lcjax.errors import InputError
from lcjax.models.expressions.graph import STATE, TIME, Graph
from lcjax.models.files.time_switches import Timeline
from lcjax.models.files.translate import Event

_ORDERS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_LOGIC = "and", "or", "not"
# A condition is read this share of the period to either side of a time at which it may change.
_BESIDE = 1e-9


def _bare(graph: Graph, node: int) -> int:
    """A condition, without the names and the conversions to a number and back round it."""
    while True:
        op, operands, _ = graph.nodes[node]
        numbers = list(map(graph.literal, operands[1:]))
        is_truth = op == "ne" and numbers == [0] and _bare(graph, operands[0]) != operands[0]
        is_truth = is_truth and graph.nodes[_bare(graph, operands[0])].op in (*_ORDERS, *_LOGIC)
        if not (op == "named" or is_truth or (op == "select" and numbers == [1, 0])):
            return node
        node = operands[0]


def comparison_in(graph: Graph, condition: int) -> int | None:
    """The node of a condition that is one inequality."""
    node = _bare(graph, condition)
    return node if graph.nodes[node].op in _ORDERS else None


def trigger_of(graph: Graph, condition: int, moving: set[int], what: str) -> int:
    """A node that is positive where the `condition` holds, continuous in the `moving` states."""
    node = _bare(graph, condition)
    op, operands, _ = graph.nodes[node]
    if moving.isdisjoint(graph.needed([node])):
        return graph.apply("select", node, graph.number(1), graph.number(-1))
    if op in _ORDERS:
        return graph.apply("sub", *operands[:: _ORDERS[op]])
    if op not in _LOGIC:
        raise InputError(
            f"The trigger of {what} tests a state that moves for equality, which holds only for an "
            "instant. Write it with < or >."
        )
    first, *others = (trigger_of(graph, each, moving, what) for each in operands)
    if not others:
        return graph.apply("neg", first)
    decides = graph.apply("lt" if op == "and" else "gt", first, *others)
    return graph.apply("select", decides, first, *others)


def is_timed(graph: Graph, event: Event) -> bool:
    return graph.inputs[event.condition] & (STATE | TIME) == TIME


def rising_times(graph: Graph, event: Event, span: float) -> list[int]:
    """The nodes of the times in a period at which a condition of time alone becomes true."""
    line = Timeline(graph)
    moving, fixed = line.edges([event.condition], span, True)
    # At time zero of the file, a condition that already holds has fired at the end of a period.
    held = line.values(event.condition, np.zeros(1))[0] and not event.may_fire_at_start
    nodes = [*moving, *map(graph.number, (*fixed[:-1], span if held else 0.0))]
    times = np.array([graph.values[node] for node in nodes])
    before, after = (
        line.values(event.condition, (times + k * _BESIDE * span) % span) for k in (-1, 1)
    )
    rising = {round(t / span % 1, 8) % 1: x for t, x in zip(times[::-1], nodes[::-1], strict=True)}
    return [
        x
        for x, a, b in zip(nodes, before, after, strict=True)
        if b and not a and x in rising.values()
    ]
