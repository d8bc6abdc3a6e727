"""Choose how a file's equations are forced, and notice parameters that change that choice."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from lcjax.errors import InputError
from lcjax.models.expressions.waveform import Waveform
from lcjax.models.files.events import Schedule, read_schedule
from lcjax.models.files.pacing import Pacing, plan_pacing
from lcjax.models.files.protocol import (
    clamp_voltage,
    needs_protocol,
    plan_protocol,
    single_switches,
)
from lcjax.models.files.sbml.forcing import Forcing, find_forcing
from lcjax.models.files.stimulus import find_stimulus
from lcjax.models.files.time_switches import of_time_alone, time_switches
from lcjax.models.files.translate import Contents, Translation, translate


class Request(NamedTuple):
    """The options that shape the equations.

    Attributes:
        one_pulse: whether a duration or an amplitude was given.
        whole: whether a regular train of events that stops is to be repeated as it is.
        period: the given one, where the equations of a protocol have none of their own.
        edits: names of constants, each with a value to read in place of the file's.
    """

    paced: bool | None
    stimulus: str | None
    observe: str | None
    clamp: Waveform | None
    one_pulse: bool
    whole: bool = False
    period: float | None = None
    edits: tuple[tuple[str, float], ...] = ()


class Plan(NamedTuple):
    """The equations to build, and how they are forced. `forcing` is for SBML alone."""

    translation: Translation
    pacing: Pacing
    forcing: Forcing | None
    schedule: Schedule

    def choices(self, request: Request) -> tuple[Any, ...]:
        """What was fixed from the values of constants, and does not follow them."""
        pacing, forcing = self.pacing, self.forcing
        pulse = pacing.stimulus if pacing.settings else None
        return (
            tuple(pacing.settings),
            pacing.protocol and (pacing.protocol.origin, pacing.protocol.cautions),
            pulse and not pulse.during,
            pulse and not request.paced and pulse.period,
            pulse and not request.one_pulse and pulse.duration,
            forcing and (forcing.held, forcing.switched),
        )


def plan_forcing(name: str, contents: Contents, request: Request) -> Plan | None:
    """The plan for the file `name`, or None if that takes a period in the request."""
    scales, model, events = contents.scales, contents.model, contents.events
    translation = contents.translation.edited(dict(request.edits))
    if request.clamp and model is None:
        raise InputError("An SBML model cannot be clamped. Write the clamp as an assignment rule.")
    found = find_stimulus(model, events, translation, request.stimulus)
    forcing = None if model is not None or found else find_forcing(translation, request.paced)
    forced = request.paced is not False and not request.clamp
    schedule = read_schedule(events, request.whole) if forced else Schedule()
    protocol = None
    if forcing:
        translation, protocol = forcing.translation, forcing.protocol
    elif request.clamp:
        protocol = clamp_voltage(model, scales.voltage, found, request.clamp)
        translation = translate(model, name)
    elif forced and needs_protocol(translation, schedule, found, request.one_pulse):
        protocol = plan_protocol(translation, schedule, request.period)
        if protocol is None:
            return None
    if protocol:
        pacing = Pacing({"period": protocol.period}, protocol.note, protocol=protocol)
    elif forcing:
        pacing = Pacing({}, forcing.note)
    else:
        pacing = plan_pacing(translation, found, scales, request.paced)
    return Plan(translation, pacing, forcing, schedule)


def deciding_constants(translation: Translation, plan: Plan, request: Request) -> frozenset[str]:
    """The constants of the file's `translation` on whose values `plan.choices` may depend."""
    graph, pacing = translation.graph, plan.pacing
    dropped = request.paced is False and not plan.forcing
    if dropped or request.clamp or (pacing.protocol and not pacing.protocol.period):
        return frozenset()
    timed = [node for node in graph.needed(translation.outputs) if of_time_alone(graph, node)]
    if pacing.protocol:
        timed = single_switches(graph, time_switches(graph, timed))
    elif pacing.settings and not (pacing.stimulus and not pacing.stimulus.during):
        timed = time_switches(graph, timed)
    read = (node for node in graph.needed(timed) if not graph.varies(node))
    return frozenset(graph.nodes[node].label for node in read if graph.nodes[node].op == "named")


@dataclasses.dataclass(frozen=True)
class Decision:
    """A `plan` whose choices depend on some `constants`, and how to make it again.

    Attributes:
        load: gives the file's model for a request and for pacing in place of the file's.
    """

    name: str
    contents: Contents
    request: Request
    plan: Plan
    constants: frozenset[str]
    load: Callable[[Request, dict[str, Any]], Any]

    def with_edits(self, values: Mapping[str, float]) -> Request:
        edits = dict(self.request.edits) | dict(values)
        return self.request._replace(edits=tuple(sorted(edits.items())))

    def holds(self, values: Mapping[str, float]) -> bool:
        """Whether a file that gave its constants these values would be forced in the same way."""
        plan = plan_forcing(self.name, self.contents, self.with_edits(values))
        return plan is not None and plan.choices(self.request) == self.plan.choices(self.request)
