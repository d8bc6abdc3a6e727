"""How an SBML model depends on time: switches that happen once, and forcing that repeats."""

import math
from typing import NamedTuple

import numpy as np

from lcjax.models.expressions.derivatives import differentiate
from lcjax.models.expressions.graph import Graph
from lcjax.models.files.events import common_period
from lcjax.models.files.protocol import Protocol, gate_times, repeats, single_switches
from lcjax.models.files.time_switches import (
    ROUNDINGS,
    Timeline,
    is_straight,
    of_time_alone,
    time_switches,
)
from lcjax.models.files.translate import Translation

#: How far the argument of each operation goes in one turn.
_TURNS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi} | dict.fromkeys(ROUNDINGS, 1.0)
# A constant is nudged by this share, which is no simple fraction.
_NUDGE = 0.0137
_SAME = 1e-9
_SAMPLES = 1000
# By this time any transient is over, in any unit.
_FOREVER = 1e12


class Forcing(NamedTuple):
    """Equations that repeat or do not read time, and how they relate to the file's.

    Attributes:
        protocol: their period, if they still read time.
        settled: a time of the file after which no single switch is left.
        own_period: the node of the period that the file's constants give, if there is one.
        held: the share of that period at which time stands still, if it does.
        switched: the values in which single switches end, unless those follow the constants.
    """

    translation: Translation
    protocol: Protocol | None
    note: str
    cautions: tuple[str, ...]
    settled: float
    own_period: int | None = None
    held: float | None = None
    switched: tuple[float, ...] = ()


def _outputs(translation: Translation) -> list[int]:
    """What the rest of the model sees of time."""
    graph = translation.graph
    others = (node for node in graph.needed(translation.outputs) if not of_time_alone(graph, node))
    read = {*translation.outputs, *(each for node in others for each in graph.nodes[node].operands)}
    return [node for node in sorted(read) if of_time_alone(graph, node)]


def _turn(graph: Graph, node: int) -> int | None:
    """The node of the mean time in which a wave or a rounding goes round, if it keeps doing so."""
    op, operands, _ = graph.nodes[node]
    if op not in _TURNS or not is_straight(graph, node):
        return None
    smooth: dict[int, int] = {}
    for each in graph.needed(operands):
        rounds = graph.nodes[each].op in ROUNDINGS and graph.varies(each)
        smooth[each] = smooth[graph.nodes[each].operands[0]] if rounds else graph.copy(each, smooth)
    slope = differentiate(graph, [smooth[operands[0]]], {graph.clock()})[0].get(graph.clock())
    if slope is None or graph.varies(slope) or not _SAME**1.5 < abs(graph.values[slope]) < math.inf:
        return None
    return graph.apply("div", graph.number(_TURNS[op]), graph.apply("abs", slope))


def _period(graph: Graph, outputs: list[int]) -> tuple[float, int] | None:
    """The period of the outputs, and the node of the factor by which constants stretch it."""
    timed = (node for node in graph.needed(outputs) if of_time_alone(graph, node))
    turns = [turn for node in timed if (turn := _turn(graph, node)) is not None]
    span = common_period(float(f"{graph.values[n]:.14g}") for n in turns) if turns else None
    if span is None or not repeats(Timeline(graph), outputs, 0.0, span):
        return None
    # A square or a modulus halves the period of a wave.
    span /= 1 + repeats(Timeline(graph), outputs, 0.0, span / 2)
    slowest = max(turns, key=graph.values.__getitem__)
    return span, graph.apply("div", slowest, graph.number(graph.values[slowest]))


def _curved_changes(graph: Graph, outputs: list[int], span: float) -> np.ndarray:
    switches = time_switches(graph, graph.needed(outputs))
    found = Timeline(graph).changes(switches, np.array([-_SAME, 1 - _SAME]) * span)
    curved = (times for switch, times in found.items() if not is_straight(graph, switch))
    return np.sort(np.concatenate([np.zeros(0), *curved]))


def nudged(value: float) -> float:
    """A constant's value, moved to see what depends on it."""
    return value * (1 + _NUDGE) or _NUDGE


def _frozen(graph: Graph, outputs: list[int], span: float) -> tuple[str, ...]:
    """The constants that would spoil the period, or move a jump that no formula follows."""
    before, frozen = _curved_changes(graph, outputs, span), []
    for node in graph.needed(outputs):
        if graph.nodes[node].op != "named" or graph.varies(node):
            continue
        moved = graph.number(nudged(graph.values[node]))
        new = graph.replaced(outputs, {node: moved})
        after = _curved_changes(graph, [new[each] for each in outputs], span)
        stay = len(after) == len(before) and np.allclose(after, before, 0, _SAME * span)
        if not (stay and repeats(Timeline(graph), [new[each] for each in outputs], 0.0, span)):
            frozen.append(graph.nodes[node].label)
    return tuple(sorted(frozen))


def _past_switches(
    translation: Translation, gates: list[int]
) -> tuple[Translation, tuple[float, ...]]:
    """The equations once these single switches are over, and `Forcing.switched`.

    The switches stay formulas of the constants, unless the equations would still read time.
    """
    graph = translation.graph
    late = {gate: graph.at_instant(gate, {graph.clock(): graph.number(_FOREVER)}) for gate in gates}
    following = translation.replaced(late)
    if not _outputs(following):
        return following, ()
    switched = tuple(graph.values[node] for node in late.values())
    numbers = dict(zip(gates, map(graph.number, switched), strict=True))
    return translation.replaced(numbers), switched


def find_forcing(translation: Translation, paced: bool | None) -> Forcing | None:
    """The equations as they are in the end, or None unless they then repeat or stand still."""
    graph = translation.graph
    gates = single_switches(graph, time_switches(graph, graph.needed(translation.outputs)))
    gates = [gate for gate in gates if graph.nodes[gate].op != "abs"]
    last = float(gate_times(graph, gates).max(initial=0))
    settled = 2 * last + bool(gates)
    translation, switched = _past_switches(translation, gates)
    caution = f"The equations switch for good at time {last:g}, and are taken as they are after it."
    found = _lasting_forcing(translation, paced, (caution,) * bool(last), settled)
    return found and found._replace(switched=switched)


def _lasting_forcing(
    translation: Translation, paced: bool | None, cautions: tuple[str, ...], settled: float
) -> Forcing | None:
    """`find_forcing` of equations that have no single switch left."""
    graph, outputs = translation.graph, _outputs(translation)
    if not outputs:
        return None if paced else Forcing(translation, None, "", cautions, settled)
    if (found := _period(graph, outputs)) is None:
        return _in_the_limit(translation, outputs, cautions) if not paced else None
    span, stretch = found
    own = graph.apply("mul", graph.number(span), stretch)
    times = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * span
    if paced is False:
        levels = Timeline(graph).values(outputs[0], times)
        lowest = times[levels == levels.min()]
        held = float(lowest[len(lowest) // 2] / span)
        still = translation.replaced({graph.clock(): graph.apply("mul", graph.number(held), own)})
        note = f"The forcing is held at its lowest, as it is at time {held * span:.3g}."
        return Forcing(still, None, note, cautions, settled, own, held)
    translation = translation.replaced({graph.clock(): graph.apply("mul", graph.clock(), stretch)})
    frozen = _frozen(graph, _outputs(translation), span)
    note = f"The equations repeat every {span:g}. Another pacing.period stretches them in time."
    if frozen:
        note += f" These set their timing and are not parameters: {', '.join(frozen)}."
    protocol = Protocol(span, span, 0.0, note, frozen=frozen, own_period=own)
    return Forcing(translation, protocol, note, cautions, settled, own)


def _in_the_limit(
    translation: Translation, outputs: list[int], cautions: tuple[str, ...]
) -> Forcing | None:
    """Equations that read time only through terms that die away, or that constants switch off."""
    graph, times = translation.graph, np.geomspace(_SAME, _FOREVER, 20 * _SAMPLES)
    values = np.array([Timeline(graph).values(node, times) for node in outputs])
    late = values[:, times > _FOREVER / 100]
    if (
        not np.isfinite(late).all()
        or (np.ptp(late, axis=1) > _SAME * np.nanmax(abs(values), 1)).any()
    ):
        return None
    caution = (
        "The equations depend on time through terms that settle, and are taken at their limit."
    )
    if (values == values[:, :1]).all():
        caution = "The file's constants switch its forcing off, so the model is not paced."
    still = translation.replaced({graph.clock(): graph.number(_FOREVER)})
    return Forcing(still, None, "", (*cautions, caution), 0.0, graph.number(_FOREVER), 1.0)
