"""An SBML model's events: those that fire once, those on a timer, and the rest as they stand.

See the SBML Level 3 Version 2 specification, section 4.12.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from lcjax.models.expressions.derivatives import differentiate
from lcjax.models.expressions.graph import STATE, TIME, Graph
from lcjax.models.files.protocol import gate_times, single_switches
from lcjax.models.files.resets import comparison_in
from lcjax.models.files.time_switches import time_switches
from lcjax.models.files.translate import Event, Translation

# Expressions that agree to this share at these times do not depend on time.
_SAME, _TIMES = 1e-9, np.array([0.0, 0.731, 12.9])


class _Firing(NamedTuple):
    """A moment at which an event may fire, and the node of whether it does."""

    time: float
    condition: int
    event: Event


def _single_firings(graph: Graph, event: Event) -> list[_Firing] | None:
    """Those of an event whose trigger reads no state and stops changing, or else None."""
    switches = time_switches(graph, graph.needed([event.condition]))
    if graph.inputs[event.condition] & STATE or {*switches} - {*single_switches(graph, switches)}:
        return None
    gates = np.unique([0.0, *gate_times(graph, switches).clip(min=0)])
    firings, before = [], graph.number(not event.may_fire_at_start)
    # The trigger is read at time zero, and then between each two of its changes.
    for time, probe in zip(
        (0.0, *gates), (0.0, *(gates[1:] + gates[:-1]) / 2, 2 * gates[-1] + 1), strict=True
    ):
        sides = {
            each: graph.number(graph.evaluate(each, {graph.clock(): probe})) for each in switches
        }
        after = graph.replaced([event.condition], sides)[event.condition]
        firings.append(_Firing(float(time), graph.apply("gt", after, before), event))
        before = after
    return firings


def with_single_events_done(translation: Translation) -> tuple[Translation, dict[str, str]]:
    """The equations, starting from where events that fire only once would put the initial state.

    Also gives the names of those events, each with a caution.
    """
    graph, leaves = translation.graph, list(translation.states.values())
    firings: list[_Firing] = []
    lasting, cautions = [], {}
    for event in translation.events:
        if (single := _single_firings(graph, event)) is not None:
            firings, cautions[event.name] = firings + single, ""
            continue
        lasting.append(event)
        if event.may_fire_at_start and graph.inputs[event.condition] & STATE:
            firings.append(_Firing(0.0, event.condition, event))
    initial = list(translation.initial.values())
    for time, condition, event in sorted(firings, key=lambda firing: firing.time):
        then = dict(zip(leaves, initial, strict=True)) | {graph.clock(): graph.number(time)}
        fires = graph.at_instant(condition, then)
        for index, node in event.assignments:
            initial[index] = graph.apply(
                "select", fires, graph.at_instant(node, then), initial[index]
            )
        if time and graph.values[fires]:
            cautions[event.name] = (
                f"The event {event.name} fires for the last time at time {time:g}, so it is no "
                "part of a cycle. It is applied to the initial state."
            )
    starts = dict(zip(translation.initial, initial, strict=True))
    return dataclasses.replace(translation, initial=starts, events=tuple(lasting)), cautions


def _timer_speed(translation: Translation, event: Event) -> tuple[int, int] | None:
    """A state that an event compares with time, and how fast it would have to grow to keep up."""
    graph, leaves = translation.graph, list(translation.states.values())
    compared = comparison_in(graph, event.condition)
    if compared is None or not graph.inputs[compared] & TIME:
        return None
    gap = graph.apply("sub", *graph.nodes[compared].operands)
    slopes = differentiate(graph, [gap], {graph.clock(), *leaves})[0]
    read = [index for index, leaf in enumerate(leaves) if leaf in slopes]
    if (
        len(read) != 1
        or graph.literal(translation.rates[read[0]]) != 0
        or graph.clock() not in slopes
    ):
        return None
    speed = graph.apply("neg", graph.apply("div", slopes[graph.clock()], slopes[leaves[read[0]]]))
    return None if graph.varies(speed) else (read[0], speed)


def with_timers_from_now(translation: Translation) -> tuple[Translation, tuple[str, ...]]:
    """The equations with no time in them, if only timers read it, and the names of those timers.

    A timer is a state such as `next` in "at time >= next: next = next + 24". It grows without end,
    but `next - time` has a cycle, and takes its place.
    """
    graph, leaves = translation.graph, list(translation.states.values())
    clock = graph.clock()
    speeds = dict(filter(None, (_timer_speed(translation, each) for each in translation.events)))
    if not speeds:
        return translation, ()
    passed = {index: graph.apply("mul", speed, clock) for index, speed in speeds.items()}
    moved = translation.replaced(
        {leaves[i]: graph.apply("add", leaves[i], x) for i, x in passed.items()}
    )

    def from_now(event: Event) -> Event:
        pairs = (
            (i, graph.apply("sub", x, passed[i]) if i in passed else x)
            for i, x in event.assignments
        )
        return event._replace(assignments=tuple(pairs))

    rates = [graph.apply("neg", speeds[i]) if i in speeds else x for i, x in enumerate(moved.rates)]
    moved = dataclasses.replace(moved, rates=rates, events=tuple(map(from_now, moved.events)))
    given = {leaf: 1.1 * graph.values[leaf] + 0.1 for leaf in leaves} | {clock: _TIMES}
    values = (np.broadcast_to(graph.evaluate(node, given), _TIMES.shape) for node in moved.outputs)
    if not all(np.allclose(each, each[0], _SAME, _SAME * 1e-3, equal_nan=True) for each in values):
        return translation, ()
    names = tuple(name for index, name in enumerate(translation.states) if index in speeds)
    return moved.replaced({clock: graph.number(0)}), names


def _can_merge(first: Event, second: Event) -> bool:
    same = first.condition == second.condition
    same &= first.may_fire_at_start == second.may_fire_at_start
    apart = dict(first.assignments).keys().isdisjoint(dict(second.assignments))
    return same and apart and first.at_trigger and second.at_trigger


def merged(events: tuple[Event, ...]) -> tuple[Event, ...]:
    """`events`, of which those with one trigger and different targets become one."""
    kept: list[Event] = []
    for event in events:
        for index, other in enumerate(kept):
            if _can_merge(other, event):
                assignments = other.assignments + event.assignments
                name = f"{other.name} and {event.name}"
                kept[index] = other._replace(name=name, assignments=assignments)
                break
        else:
            kept.append(event)
    return tuple(kept)
