"""Forcing that is more than one pulse a period: a file's whole protocol, or a voltage clamp."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np

from lcjax.errors import InputError, LcjaxWarning
from lcjax.models.equations import MAX_PIECES
from lcjax.models.expressions.graph import Graph
from lcjax.models.expressions.waveform import Waveform
from lcjax.models.files.events import Schedule, common_period
from lcjax.models.files.stimulus import Stimulus
from lcjax.models.files.time_switches import (
    ROUNDINGS,
    Timeline,
    is_straight,
    of_time_alone,
    time_switches,
)
from lcjax.models.files.translate import Translation, readers_of_rate
from lcjax.models.forcing.changes import too_many_pieces

# Values and times that agree this well differ only by rounding.
_SAME = 1e-9
# Past its span, a protocol keeps the value that it has this share of the span before the end.
_HOLD = 1e-10
# No simulation reaches this time, in any unit.
_NEVER = 1e12
# Beside one in each piece, times at which two periods are compared.
_PROBES = 1000


@dataclasses.dataclass(frozen=True)
class Protocol:
    """What forces a model, from time zero until `span`.

    Attributes:
        period: its own, or None if it runs once.
        last: when its last step starts. A shorter period would drop a step.
        waveform: the value of the variable that is bound to `pace`.
        origin: the file's time at time zero, or None if the equations do not read time.
        frozen: constants that set its timing, and so cannot be parameters.
        own_period: the node of its period, if that follows the constants. Any other period then
            stretches the protocol.
    """

    span: float
    period: float | None
    last: float
    note: str
    waveform: Waveform | None = None
    origin: float | None = None
    frozen: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    clamp: bool = False
    own_period: int | None = None

    def time(self, graph: Graph) -> int:
        """The node of the time that the file's equations see."""
        if self.origin is None:
            return graph.clock()
        within = graph.apply("lt", graph.clock(), graph.number(self.span))
        held = graph.apply("select", within, graph.clock(), graph.number(self.span * (1 - _HOLD)))
        return graph.apply("add", graph.number(self.origin), held)

    def check_period(self, period: float) -> None:
        """Refuse a period that would leave out a step."""
        if period <= self.last:
            raise InputError(
                f"A period of {period:g} would drop the steps of the protocol that start later, "
                f"up to {self.last:g}. Give a period of at least {self.span:g}."
            )

    def warn_of_period(self, period: float) -> None:
        """Say what becomes of the protocol in a period that is not its own."""
        if self.own_period is not None:
            return
        if period < self.span * (1 - _SAME):
            change = "its last step is cut short"
        elif period > self.span * (1 + _SAME) and self.period and not self.clamp:
            change = f"it runs once in each period, and then {self.afterwards}"
        else:
            return
        message = f"The protocol lasts {self.span:g} and the period is {period:g}, so {change}."
        warnings.warn(message, LcjaxWarning, stacklevel=4)

    def to_save(self, period: float, as_cellml: bool) -> Any:
        """The Myokit protocol with which a copy of the file is forced in the same way."""
        import myokit

        if self.clamp:
            raise InputError("A clamp cannot be saved in a model file. Save an unclamped model.")
        if self.origin is not None and (self.origin or period != self.period):
            raise InputError(
                f"The file's equations do not repeat every {period:g} from time zero, so a copy "
                "would not stay on the cycle. Edit them so that they do, or keep the state alone."
            )
        if self.waveform and as_cellml:
            raise InputError("CellML cannot hold the events of a protocol. Save it as .mmt.")
        events = myokit.Protocol()
        if self.waveform:
            starts, levels, _ = self.waveform.table
            lengths = np.diff(starts.clip(max=period), append=period)
            # Myokit finds the place of an event by a search from the first.
            for index in np.flatnonzero(levels * lengths)[::-1]:
                events.schedule(*map(float, (levels[index], starts[index], lengths[index], period)))
        return events

    @property
    def afterwards(self) -> str:
        return "stays at level zero" if self.waveform and not self.clamp else "holds its last value"


def needs_protocol(
    translation: Translation, schedule: Schedule, stimulus: Stimulus | None, one_pulse: bool
) -> bool:
    """Whether pacing by the `stimulus` would lose something. `one_pulse`: that was asked for."""
    graph = translation.graph
    pace = graph.clock("pace")
    if schedule.active and pace in graph.needed(translation.rates):
        by_pace = stimulus is not None and pace in graph.needed([stimulus.node])
        if not by_pace or not (schedule.is_pulse or one_pulse):
            return True
    cut = [stimulus.node] if stimulus else []
    timed = {graph.clock()}
    for node in graph.needed(translation.rates, cut):
        if node not in cut and timed.intersection(graph.nodes[node].operands):
            timed.add(node)
    return bool(time_switches(graph, timed))


def plan_protocol(
    translation: Translation, schedule: Schedule, period: float | None
) -> Protocol | None:
    """The file's own protocol. Equations that do not repeat need a `period`, or give None."""
    graph = translation.graph
    used = graph.needed(translation.rates)
    schedule = schedule if graph.clock("pace") in used else Schedule()
    if graph.clock() in used:
        return _from_equations(translation, schedule, period)
    waveform = schedule.waveform(schedule.period)
    starts = waveform.table[0]
    span = schedule.period or max(event.start + event.duration for event in schedule.events)
    return _noted(Protocol(span, schedule.period, float(starts[-2]), "", waveform))


def _noted(protocol: Protocol) -> Protocol:
    note = (
        f"The file's whole protocol starts at time zero of each period, and lasts "
        f"{protocol.span:g}. For any rest of the period it {protocol.afterwards}."
    )
    if protocol.frozen:
        note += f" These set its timing and are not parameters: {', '.join(protocol.frozen)}."
    return dataclasses.replace(protocol, note=note)


def _from_equations(
    translation: Translation, schedule: Schedule, given: float | None
) -> Protocol | None:
    graph = translation.graph
    used = graph.needed(translation.rates)
    switches = time_switches(graph, used)
    periods = [each for switch in switches if (each := _period(graph, switch, {}))]
    if schedule.active:
        periods = [*periods, schedule.period] if schedule.period else []
    own = common_period(periods) if periods else None
    # What the rest of the model sees of time.
    read = {each for n in used if not of_time_alone(graph, n) for each in graph.nodes[n].operands}
    outputs = [n for n in sorted({*read, *translation.rates}) if of_time_alone(graph, n)]
    gates = gate_times(graph, single_switches(graph, switches))
    origin, cautions = None, []
    if own:
        line = Timeline(graph, schedule.waveform(own) if schedule.active else None)
        starts = own * np.unique([0, *np.ceil(gates / own)])
        origin = next((t for t in starts if repeats(line, outputs, t, own)), None)
    if own and origin is not None:
        span = own
        others = own * np.unique(np.floor(gates / own)[:, None] + [0, 1])
        if any(_adds_to(line, outputs, origin, start, own) for start in others):
            cautions.append(
                f"The protocol is taken as it repeats from time {origin:g}. It has other steps "
                "before or after that, which are left out."
            )
    elif given is None:
        return None
    else:
        span, own, origin = given, None, 0.0
        tiled = schedule.period and schedule.period * math.ceil(span / schedule.period)
        line = Timeline(graph, schedule.waveform(tiled) if schedule.active else None)
        later = line.waveform.table[0, :-1].tolist() if line.waveform else []
        if periods or max([0, *gates, *later]) > span * (1 + _SAME):
            cautions.append(f"The protocol goes on after time {span:g}, and that is left out.")
    changes = _change_times(line, outputs, origin, span) - origin
    last = float(changes[changes < span * (1 - _SAME)].max(initial=0))
    frozen = _frozen(translation, switches)
    return _noted(Protocol(span, own, last, "", line.waveform, origin, frozen, tuple(cautions)))


def _period(graph: Graph, switch: int, given: dict[int, float]) -> float | None:
    """The mean time between the steps of a rounding, if they go on for ever."""
    if graph.nodes[switch].op not in ROUNDINGS or not is_straight(graph, switch):
        return None
    values: dict[int, Any] = given | {graph.clock(): np.array([0.0, _NEVER])}
    for node in graph.needed([switch]):
        if graph.nodes[node].op in ROUNDINGS and graph.varies(node):
            values[node] = graph.evaluate(graph.nodes[node].operands[0], values)
    steps = float(np.ptp(values[switch]))
    return float(f"{_NEVER / steps:.15g}") if 1 < steps < math.inf else None


def single_switches(graph: Graph, switches: list[int]) -> list[int]:
    """The switches that happen once, such as those that start and stop a protocol."""
    return [
        switch
        for switch in switches
        if is_straight(graph, switch)
        and not any(
            graph.varies(node) and graph.nodes[node].op in (*ROUNDINGS, "pace")
            for node in graph.needed([switch])
        )
    ]


def gate_times(graph: Graph, once: list[int]) -> np.ndarray:
    """When those happen."""
    found = Timeline(graph).changes(once, np.geomspace(1 / _NEVER, _NEVER, 100))
    return np.concatenate([np.zeros(0), *found.values()])


def _change_times(line: Timeline, outputs: list[int], start: float, span: float) -> np.ndarray:
    switches = time_switches(line.graph, line.graph.needed(outputs))
    found = line.changes(switches, np.array([start, start + span])).values()
    steps = start + line.waveform.table[0] if line.waveform else []
    return np.unique(np.concatenate([[start, start + span], steps, *found]))


def _compared(
    line: Timeline, outputs: list[int], span: float, *starts: float
) -> tuple[np.ndarray, ...]:
    """The outputs in the periods from each start, at the same times in every piece of them all."""
    edges = np.concatenate([_change_times(line, outputs, t, span) - t for t in starts])
    edges = np.union1d(edges, np.linspace(0, span, _PROBES))
    widths = np.diff(edges)
    phases = (edges[:-1] + widths / 2)[widths > _SAME * span + 1e-14 * max(starts)]
    given = line.waveform.given(line.graph, phases) if line.waveform else {}

    def values(start: float) -> np.ndarray:
        at = given | {line.graph.clock(): start + phases}
        return np.array([line.graph.evaluate(node, at) + 0 * phases for node in outputs])

    return tuple(map(values, starts))


def _alike(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    size = np.nan_to_num(np.abs(first), posinf=0).max(axis=1, keepdims=True)
    return np.isclose(first, second, rtol=0, atol=1e3 * _SAME * size, equal_nan=True)


def repeats(line: Timeline, outputs: list[int], start: float, period: float) -> bool:
    """Whether the outputs vary in the period from `start`, and do the same in the next."""
    first, second = _compared(line, outputs, period, start, start + period)
    return bool(_alike(first, second).all() and (first != first[:, :1]).any())


def _adds_to(line: Timeline, outputs: list[int], origin: float, start: float, span: float) -> bool:
    """Whether the period from `start` differs from that from `origin`, other than by resting."""
    usual, other = _compared(line, outputs, span, origin, start)
    resting = np.median(other, axis=1, keepdims=True)
    return not (_alike(usual, other) | _alike(other, resting)).all()


def _frozen(translation: Translation, switches: list[int]) -> tuple[str, ...]:
    """The constants that set a period, or the time at which a curve passes a threshold."""
    graph, frozen = translation.graph, set()
    for switch in switches:
        period, straight = _period(graph, switch, {}), is_straight(graph, switch)
        for node in graph.needed([switch]):
            if graph.nodes[node].op == "named" and not graph.varies(node):
                other = period and _period(graph, switch, {node: 2 * graph.values[node]})
                if not straight or (period and not math.isclose(period, other or 0, rel_tol=1e-3)):
                    frozen.add(graph.nodes[node].label)
    return tuple(sorted(frozen))


def clamp_waveform(clamp: Any) -> Waveform:
    """The waveform through a user's pair of times and voltages."""
    try:
        times, voltages = (np.asarray(part, float) for part in clamp)
    except (TypeError, ValueError):
        raise InputError("clamp must be a pair of arrays: (times, voltages).") from None
    if times.ndim != 1 or times.shape != voltages.shape or not np.isfinite([times, voltages]).all():
        raise InputError("clamp must hold two flat arrays of finite numbers, of the same length.")
    lengths = np.diff(times)
    if (lengths < 0).any() or not lengths.any():
        raise InputError("The times of clamp must rise. Give one twice only to make a step.")
    lasts = lengths > 0
    if lasts.sum() > MAX_PIECES:
        raise too_many_pieces()
    slopes = np.append(np.diff(voltages)[lasts] / lengths[lasts], 0.0)
    kept = np.append(lasts, True)
    return Waveform.of(times[kept] - times[0], voltages[kept], slopes)


def clamp_voltage(
    model: Any, voltage: str | None, stimulus: Stimulus | None, waveform: Waveform
) -> Protocol:
    """Bind the voltage of a Myokit model to `pace`, and switch its stimulus off."""
    if voltage is None:
        raise InputError("The model has no membrane voltage to clamp. Label it membrane_potential.")
    variable = model.get(voltage)
    if variable.is_state() and readers_of_rate(variable):
        raise InputError(f"An equation reads the rate of {voltage}, so it cannot be clamped.")
    if variable.is_state():
        variable.demote()
    named = model.get(stimulus.name) if stimulus and stimulus.name else None
    for each in (model.binding("pace"), named, variable):
        if each is not None:
            each.set_binding(None)
            each.set_rhs(0)
    variable.set_label(None)
    variable.set_binding("pace")
    span = float(waveform.table[0, -1])
    note = f"{voltage} follows the clamp, and then holds its last value. Any stimulus is off."
    return Protocol(span, span, 0.0, note, waveform, clamp=True)
