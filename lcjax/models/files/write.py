"""Apply new values to a model file: in its own XML where possible, and otherwise through Myokit."""

import dataclasses
import re
import warnings
from typing import Any, NamedTuple

from lxml import etree

from lcjax.errors import InputError
from lcjax.imports import import_myokit
from lcjax.models.files.read import CELLML_2, Source, parse, parse_xml
from lcjax.models.files.translate import readers_of_rate

myokit = import_myokit()


class Pulse(NamedTuple):
    """A stimulus that starts at time zero. All three are zero for a model that is not paced."""

    period: float
    duration: float
    height: float


class Share(NamedTuple):
    """`state` gains `share` times the variable `stimulus`, or times a pulse that is added."""

    state: str
    share: float
    stimulus: str | None


@dataclasses.dataclass(frozen=True)
class Edits:
    """What to change in a file.

    Attributes:
        level: the level of a Myokit protocol that gives the pulse its height.
        stimulus: a variable whose equation is to be replaced by the pulse.
        paced_state: a state to whose rate the pulse is to be added.
        events: a Myokit protocol to write in place of the pulse.
        held: states whose rates are to be zero.
        carried: how the stimulus is to enter a concentration's rate.
        scaled: variables whose equations are to be multiplied by these numbers.
    """

    state: dict[str, float]
    constants: dict[str, float]
    pulse: Pulse
    level: float
    stimulus: str | None = None
    paced_state: str | None = None
    events: Any = None
    held: tuple[str, ...] = ()
    carried: Share | None = None
    scaled: dict[str, float] = dataclasses.field(default_factory=dict)


def edit_cellml(source: Source, edits: Edits) -> bytes:
    """The CellML file with new values, and its comments and annotations as they were."""
    root = parse_xml(source)
    values = edits.state | edits.constants
    for component in root.iterfind("{*}component"):
        prefix = f"{component.get('name')}."
        for variable in component.iterfind("{*}variable"):
            if (name := prefix + variable.get("name", "")) in values:
                variable.set("initial_value", repr(values[name]))
        for math in component.findall("{*}math"):
            for equation in math.findall("{*}apply"):
                left = equation.find("*[2]")
                if left is not None and prefix + (left.text or "").strip() in edits.constants:
                    math.remove(equation)
            if math.find("*") is None:
                component.remove(math)
    return bytes(etree.tostring(root.getroottree(), encoding="utf-8", xml_declaration=True))


def export(source: Source, edits: Edits, as_cellml: bool) -> bytes:
    """The model with new values, as Myokit writes it."""
    model, _, _ = parse(source)
    for name, value in edits.state.items():
        model.get(name).set_initial_value(value)
    for name, value in edits.constants.items():
        variable = model.get(name)
        _set_equation(variable, myokit.Number(value, variable.unit()))
    for name, factor in edits.scaled.items():
        number = myokit.Number(factor, myokit.units.dimensionless)
        model.get(name).set_rhs(myokit.Multiply(number, model.get(name).rhs()))
    pulse = _add_pulse(model.get(edits.paced_state), edits.pulse) if edits.paced_state else None
    protocol = _set_pacing(model, edits, as_cellml) if edits.events is None else edits.events
    if carried := edits.carried:
        state = _detached(model.get(carried.state))
        _carry(state, carried.share, pulse or model.get(carried.stimulus))
    for state in map(model.get, edits.held):
        _set_equation(_detached(state), myokit.Number(0, _rate_unit(state)))
    if as_cellml:
        return _cellml(model, source)
    script = None if source.is_xml else re.search(r"(?ms)^\[\[script\]\].*", source.text)
    sections = [model.code(), protocol and protocol.code(), script and script[0]]
    return "\n".join(section for section in sections if section).encode()


def _set_equation(variable: Any, rhs: Any) -> None:
    if variable.binding():
        variable.set_binding(None)
    variable.set_rhs(rhs)
    # Myokit refuses nested variables that nothing uses.
    variable.remove_child_variables()


def _rate_unit(state: Any) -> Any:
    time = state.model().time()
    return state.unit() / time.unit() if state.unit() and time.unit() else None


def _add_pulse(state: Any, pulse: Pulse) -> Any:
    """Add the pulse to a state's rate, as a new variable."""
    added = state.parent().add_variable_allow_renaming("stimulus")
    added.set_unit(_rate_unit(state))
    _set_pulse(added, pulse)
    state.set_rhs(myokit.Plus(state.rhs(), added.lhs()))
    return added


def _carry(state: Any, share: float, stimulus: Any) -> None:
    factor = state.parent().add_variable_allow_renaming("stimulus_share")
    if _rate_unit(state) and stimulus.unit():
        factor.set_unit(_rate_unit(state) / stimulus.unit())
    factor.set_rhs(myokit.Number(share, factor.unit()))
    state.set_rhs(myokit.Plus(state.rhs(), myokit.Multiply(factor.lhs(), stimulus.lhs())))


def _detached(state: Any) -> Any:
    """`state`, whose rate can now be changed alone: equations that read it keep its formula."""
    if readers := readers_of_rate(state):
        free = state.parent().add_variable_allow_renaming(f"{state.name()}_rate")
        free.set_unit(_rate_unit(state))
        free.set_rhs(state.rhs().clone(expand=True, retain=list(state.model().variables())))
        for reader in readers:
            reader.set_rhs(reader.rhs().clone({state.lhs(): free.lhs()}))
    return state


def _set_pacing(model: Any, edits: Edits, as_cellml: bool) -> Any:
    """Write the pulse into the equations, or return it as a protocol."""
    pulse, pace = edits.pulse, model.binding("pace")
    if edits.stimulus:
        _set_pulse(model.get(edits.stimulus), pulse)
    if pace is None or pace.binding() is None:
        return None
    if as_cellml:
        _set_pulse(pace, pulse._replace(height=edits.level))
    elif pulse.period:
        return myokit.pacing.blocktrain(pulse.period, pulse.duration, level=edits.level)
    return None


def _set_pulse(variable: Any, pulse: Pulse) -> None:
    time, rhs = variable.model().time(), myokit.Number(0, variable.unit())
    if pulse.period:
        period = myokit.Number(pulse.period, time.unit())
        beats = myokit.Floor(myokit.Divide(time.lhs(), period))
        phase = myokit.Minus(time.lhs(), myokit.Multiply(beats, period))
        during = myokit.Less(phase, myokit.Number(pulse.duration, time.unit()))
        rhs = myokit.Piecewise(during, myokit.Number(pulse.height, variable.unit()), rhs)
    _set_equation(variable, rhs)


def _cellml(model: Any, source: Source) -> bytes:
    from myokit.formats.cellml import v1, v2

    second = source.is_xml and parse_xml(source).tag.startswith(f"{{{CELLML_2}}}")
    api, version = (v2, "2.0") if second else (v1, "1.0")
    try:
        with warnings.catch_warnings():
            # Myokit warns of each unit that it has to infer.
            warnings.simplefilter("ignore")
            return bytes(api.write_string(api.Model.from_myokit_model(model, version)))
    except Exception as error:  # Myokit raises many kinds, built-in ones among them.
        raise InputError(f"Myokit cannot write {source.name} as CellML. Use .mmt.") from error
