"""Give a translated file its parameters and its pacing, and make a program of it."""

import dataclasses
import math

from lcjax.errors import InputError
from lcjax.models.expressions.graph import PARAMETER, STATE, TIME, Graph
from lcjax.models.expressions.program import Program
from lcjax.models.expressions.singularities import remove_singularities
from lcjax.models.files.pacing import Pacing
from lcjax.models.files.resets import is_timed, rising_times, trigger_of
from lcjax.models.files.time_switches import Edges, Timeline
from lcjax.models.files.translate import Translation
from lcjax.models.resets import FileResets

_JUMPS = ("lt", "le", "gt", "ge", "eq", "ne", "floor", "ceil")


@dataclasses.dataclass(frozen=True)
class Built:
    """A program, the file's value of each of its constants, and the constants that pacing took.

    Attributes:
        resets: the file's events.
        own_period: the node that was asked for under that name, in the finished graph.
    """

    program: Program
    constants: dict[str, float]
    replaced: tuple[str, ...]
    reads_time: bool
    edges: Edges | None
    own_period: int | None
    resets: FileResets | None


def build_program(
    key: str, name: str, translation: Translation, pacing: Pacing, own_period: int | None = None
) -> Built:
    """The program of the file `name`. `own_period` is the node of its forcing's period."""
    graph, variables = translation.graph, translation.variables
    protocol = pacing.protocol
    replaced = protocol.frozen if protocol else _stimulus_parts(translation, pacing)
    waveform = protocol.waveform if protocol else None
    inlined = {*translation.copies, *translation.fluxes, *replaced}
    constants: dict[str, float] = {}
    computed: dict[str, int] = {}
    new: dict[int, int] = {}
    further = [] if own_period is None else [own_period]
    starts = list(translation.initial.values())
    for node in graph.needed([*translation.outputs, *variables.values(), *starts, *further]):
        op, operands, label = graph.nodes[node]
        if pacing.stimulus and node == pacing.stimulus.node:
            new[node] = _stimulus(graph, pacing, new)
        elif op == "pace":
            new[node] = waveform.node(graph) if waveform else _pace(graph, pacing)
        elif op == "time" and protocol:
            new[node] = protocol.time(graph)
        elif op != "named":
            new[node] = graph.copy(node, new)
        elif graph.varies(node) or label in inlined:
            new[node] = new[operands[0]]
        elif not math.isfinite(graph.values[node]):
            # No parameter can hold this value, but the formula may still be of use.
            new[node] = new[operands[0]]
        else:
            constants[label] = graph.values[node]
            new[node] = _constant(graph, label, constants[label], new[operands[0]])
            if graph.nodes[new[node]].op != "parameter":
                computed[label] = new[node]
    rates = [new[rate] for rate in translation.rates]
    if pacing.state is not None:
        index = list(translation.states).index(pacing.state)
        rates[index] = graph.apply("add", rates[index], _pulse(graph, _amplitude(graph)))
    hidden = {*translation.copies, *replaced, *constants}
    shown = [label for label in variables if label not in hidden]
    nodes = remove_singularities(graph, rates + [new[variables[label]] for label in shown])
    readable = dict(zip(shown, nodes[len(rates) :], strict=True))
    in_file_order = {label: constants[label] for label in variables if label in constants}
    names = *in_file_order, *(f"pacing.{setting}" for setting in pacing.settings)
    rates, own_period = nodes[: len(rates)], None if own_period is None else new[own_period]
    events = [event.replaced(new) for event in translation.events]
    flowing = {
        x
        for x, rate in zip(translation.states.values(), rates, strict=True)
        if graph.literal(rate) != 0
    }
    triggered = [
        event._replace(
            condition=trigger_of(graph, event.condition, flowing, f"{event.name} in {name}")
        )
        for event in events
        if not is_timed(graph, event)
    ]
    at = {}
    if protocol:
        at = {x: rising_times(graph, x, protocol.span) for x in events if is_timed(graph, x)}
        cyclic, watched = protocol.period is not None, (x for each in triggered for x in each.nodes)
        moving, fixed = Timeline(graph, waveform).edges([*rates, *watched], protocol.span, cyclic)
    events, times = [*triggered, *at], [node for own in at.values() for node in own]
    if protocol and own_period is not None:
        period = _constant(graph, "pacing.period", protocol.span, own_period)
        computed["pacing.period"] = period
        stretch = graph.apply("div", period, graph.number(protocol.span))
        slowed = {graph.clock(): graph.apply("div", graph.clock(), stretch)}
        timed = graph.replaced([*nodes, *(x for each in events for x in each.nodes)], slowed)
        events = [event.replaced(timed) for event in events]
        times = [graph.apply("mul", stretch, node) for node in times]
        rates, readable = [timed[n] for n in rates], {k: timed[n] for k, n in readable.items()}
        moving = [graph.apply("mul", stretch, n) for n in (*moving, *map(graph.number, fixed[:-1]))]
        fixed = fixed[:0]
    parameters = tuple(graph.parameter(label, 1.0) for label in names)
    graph.number(0)  # The rate of a held state. The graph must not change from here on.
    leaves = graph.clock(), tuple(translation.states.values()), parameters
    initial = {i: new[n] for i, n in enumerate(starts) if graph.inputs[new[n]] == PARAMETER}
    program = Program(key, graph, *leaves, tuple(rates), readable, computed, initial, waveform)
    reads_time = (not protocol or protocol.clamp) and _check_time(name, translation, pacing)
    edges = Edges(program, (*moving,), fixed) if protocol else None
    resets = FileResets(
        names=tuple(event.name for event in events),
        timed=tuple(k for k, own in enumerate(at.values(), len(triggered)) for _ in own),
        program=program,
        assignments=tuple(event.assignments for event in events),
        whens=tuple(event.condition for event in events[: len(triggered)]),
        at=tuple(times),
    )
    resets_if_any = resets if resets.whens or resets.at else None
    return Built(program, in_file_order, replaced, reads_time, edges, own_period, resets_if_any)


def _constant(graph: Graph, name: str, value: float, formula: int) -> int:
    """The node of a constant that can be set, and that follows what it is computed from.

    The parameter holds the value that the constant has while its inputs are the file's. The formula
    scales that, or shifts it if the file's value is zero.
    """
    parameter = graph.parameter(name, value)
    if graph.literal(formula) is not None:
        return parameter
    if value == 0:
        return graph.apply("add", parameter, formula)
    divisor = graph.number(value)
    if value * (1 / value) != 1:
        # Division by a number becomes multiplication, and the ratio must be exactly one.
        unset = graph.apply("eq", parameter, divisor)
        divisor = graph.apply("select", unset, graph.apply("stop_gradient", parameter), divisor)
    return graph.apply("mul", formula, graph.apply("div", parameter, divisor))


def _amplitude(graph: Graph) -> int:
    return graph.parameter("pacing.amplitude", 1.0)


def _pulse(graph: Graph, height: int) -> int:
    during = graph.apply("lt", graph.clock(), graph.parameter("pacing.duration", 1.0))
    return graph.apply("select", during, height, graph.number(0))


def _pace(graph: Graph, pacing: Pacing) -> int:
    """A protocol's level, for any equation that reads it beside the stimulus."""
    level = pacing.stimulus.during.get(graph.clock("pace"), 1.0) if pacing.stimulus else 1.0
    return _pulse(graph, graph.number(level)) if "duration" in pacing.settings else graph.number(0)


def _stimulus(graph: Graph, pacing: Pacing, new: dict[int, int]) -> int:
    """The pulse. It still follows constants of the cell, such as a capacitance that divides it."""
    stimulus = pacing.stimulus
    if not pacing.settings or stimulus is None:
        return graph.number(0)
    if not stimulus.during:
        return _pulse(graph, _amplitude(graph))
    on: dict[int, int] = {}
    for node in graph.needed([stimulus.node]):
        op, operands, _ = graph.nodes[node]
        if not graph.varies(node):
            on[node] = new[node]
        elif node in stimulus.during or op in _JUMPS:
            on[node] = graph.number(graph.evaluate(node, stimulus.during))
        else:
            on[node] = on[operands[0]] if op == "named" else graph.copy(node, on)
    ratio = graph.apply("div", on[stimulus.node], graph.number(stimulus.amplitude))
    follows = graph.literal(ratio) is None
    return _pulse(
        graph, graph.apply("mul", _amplitude(graph), ratio if follows else graph.number(1))
    )


def _stimulus_parts(translation: Translation, pacing: Pacing) -> tuple[str, ...]:
    """The variables that only served the file's own stimulus."""
    graph, stimulus = translation.graph, pacing.stimulus
    if stimulus is None:
        return ()
    own = set(graph.needed([stimulus.node]))
    component = (stimulus.name or "").rpartition(".")[0]
    for name, node in translation.variables.items():
        home, _, short = name.rpartition(".")
        # Such as an end time that the file declares and never uses.
        if home == component and "stim" in short.lower() and not graph.inputs[node] & STATE:
            own.add(node)
    kept = {*graph.needed(translation.rates, [stimulus.node]), stimulus.node}
    clocks = {(graph.clock(),), (graph.clock("pace"),)}
    return tuple(
        name
        for name, node in translation.variables.items()
        if node in own - kept and graph.nodes[node].operands not in clocks
    )


def _check_time(name: str, translation: Translation, pacing: Pacing) -> bool:
    """Whether the rates depend on time other than by the stimulus. Refuse what cannot be solved."""
    graph = translation.graph
    cut = [pacing.stimulus.node] if pacing.stimulus else []
    timed: set[int] = set()
    for node in graph.needed(translation.rates, cut):
        op, operands, _ = graph.nodes[node]
        if node not in cut and (op == "time" or timed.intersection(operands)):
            timed.add(node)
        if op == "pace" and not cut and not pacing.protocol:
            raise InputError(f"No stimulus was recognised in {name}. Name it with stimulus=.")
    for event in (each for each in translation.events if graph.clock() in graph.needed(each.nodes)):
        raise InputError(
            f"The event {event.name} of {name} reads time, but the file's equations do not repeat "
            "with one period. Write its trigger in the time since each period began, as "
            "`time - 24 * floor(time / 24) > 8`."
        )
    if not timed:
        return False
    readers = [
        label
        for label, node in translation.variables.items()
        if node in timed and graph.nodes[node].operands != (graph.clock(),)
    ]
    readers.sort(key=lambda label: graph.inputs[translation.variables[label]] != TIME)
    where = f"{name} depends on time" + (f" (in {readers[0]})" if readers else "")
    if any(graph.nodes[node].op in _JUMPS for node in timed):
        raise InputError(
            f"{where} through a switch that cannot be followed or dropped. If that is the "
            "stimulus, name its variable with stimulus= and give a period; otherwise remove it."
        )
    if not pacing.settings:
        raise InputError(
            f"{where}, so it has no spontaneous cycle. Give the period of that forcing, or name "
            "the variable with stimulus= and drop it with paced=False."
        )
    return True
