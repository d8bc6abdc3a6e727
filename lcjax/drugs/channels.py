"""Finding each channel's conductances and current in a model."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lcjax.drugs.conductances import conductances_of, share
from lcjax.drugs.currents import SAME, Currents, Probe
from lcjax.drugs.drug import BINDING, CHANNELS, channel_named
from lcjax.drugs.parts import Parts
from lcjax.drugs.spellings import (
    SPELLINGS,
    is_called,
    is_conductance,
    is_surely_conductance,
    may_be_calcium,
    named_currents,
    short,
)
from lcjax.errors import InputError, LcjaxWarning, unknown_name
from lcjax.models.equations import FACTOR
from lcjax.models.files.annotations import annotations
from lcjax.models.files.file_model import FileModel
from lcjax.models.model import Model


class FoundChannel(NamedTuple):
    """Where a channel is in a model.

    Attributes:
        conductances: the parameters that a block multiplies. Without any, it scales the current.
        current: the variable, if one was found.
        source: "annotation", "name" or "given".
        share: of the current that those parameters scale, at one state; None if unknown.
        volts: what a unit of the current takes from the voltage in a unit of time, in V. That is
            its charge in uC/uF. None if unknown.
    """

    conductances: tuple[str, ...]
    current: str | None
    source: str
    share: float | None
    volts: float | None


class Channel(NamedTuple):
    """A `FoundChannel` and, if it has no conductances, the `parts` and `nodes` of its `Factor`."""

    conductances: tuple[str, ...]
    current: str | None
    source: str  # or why it cannot be scaled
    share: float | None = None
    volts: float | None = None
    parts: tuple[str, ...] = ()
    nodes: tuple[int, ...] = ()

    @property
    def is_scalable(self) -> bool:
        return bool(self.conductances or self.nodes)

    @property
    def is_whole(self) -> bool:
        return self.share is None or abs(self.share - 1) < SAME


def _marks(model: Model) -> dict[str, str]:
    return annotations(model.origin.source) if isinstance(model, FileModel) else {}


def _by_names_alone(model: Model, channel: str) -> Channel | None:
    """For a Python function, whose equations cannot be read."""
    spelling, equations = SPELLINGS[channel], model.equations
    currents = named_currents(
        equations.variable_names, spelling, f"{spelling.current}|{spelling.older}"
    )
    current = next(iter(currents), None)
    sure = [name for name in equations.parameter_names if is_surely_conductance(spelling, name)]
    if len(sure) == 1:
        return Channel(tuple(sure), current, "name")
    # The slow inward current of the first ventricular models, with a conductance of its own.
    slow = {short(name): name for name in (*equations.variable_names, *equations.parameter_names)}
    if channel == "ICaL" and not (currents or sure) and {"is", "gs"} <= slow.keys():
        return Channel((slow["gs"],), slow["is"], "name")
    signs = [*currents, *sure]
    for name in (*equations.variable_names, *equations.parameter_names):
        is_permeability = short(name).startswith("p") and is_conductance(spelling, name)
        if is_permeability or (channel == "ICaL" and may_be_calcium(name)):
            signs.append(name)
    doubt = f"it has {', '.join(signs)}, but the equations of a function cannot be checked"
    return Channel((), current, doubt) if signs else None


def _by_parts(
    currents: Currents, parts: Mapping[int, str | None], current: str | None, source: str
) -> Channel:
    """A channel that is scaled as it stands. `parts` gives the variable of each of its terms."""
    nodes = [currents.scalable(term, variable) for term, variable in parts.items()]
    names = tuple(filter(None, parts.values()))
    if not all(nodes):
        doubt = f"{' + '.join(names) or 'it'} has no conductance, and shares its driving force"
        return Channel((), current, doubt)
    return Channel((), current, source, parts=names, nodes=tuple(itertools.chain(*nodes)))


def _from_equations(known: Parts, channel: str) -> Channel | None:
    spelling, marked, parts = SPELLINGS[channel], known.marked[channel], known.parts[channel]
    if not parts:
        # It may be written inside another current, with a conductance of its own.
        if len(sure := known.sure_conductances(channel)) == 1 or marked:
            return Channel((sure[0],), None, "annotation" if marked else "name")
        signs = ", ".join(dict.fromkeys([*known.signs(channel), *sure]))
        return Channel((), None, f"{signs} may belong to it") if signs else None
    foreign = [
        name
        for other, theirs in known.parts.items()
        if not theirs
        for name in known.sure_conductances(other)
    ]
    found, exact = conductances_of(known.probe, known.currents, parts, spelling, marked, foreign)
    current = known.current(channel)
    shares = [1.0] if exact else [share(known.probe, part, found) for part in parts]
    worst = max(shares, key=lambda each: abs(each - 1))
    # What a channel's conductance leaves is a background, but a transporter has none.
    if found and not (spelling.is_transporter and abs(worst - 1) > SAME):
        return Channel(found, current, "annotation" if set(found) & set(marked) else "name", worst)
    inside = known.currents.inputs(parts)
    constants = known.probe.leaves | dict(known.probe.program.computed)
    if theirs := [name for name in foreign if constants[name] in inside]:
        return Channel((), current, f"no parameters scale its current apart from {theirs[0]}")
    variables = {part: known.variable(channel, part) for part in parts}
    source = "annotation" if known.marked_parts[channel] else "name"
    return _by_parts(known.currents, variables, current, source)


def _given_currents(model: Model, probe: Probe, names: Sequence[str]) -> Channel:
    variables = [variable for name in names for variable in _variables_called(model, name)]
    currents = Currents(model, probe, variables)
    parts: dict[int, str | None] = {}
    for variable in variables:
        if not (terms := currents.terms_of(variable)):
            raise InputError(
                f"{variable} is not a current that the voltage's equation adds up. Name one that "
                "is, or a parameter to scale."
            )
        own = (currents.names.get(term, [None])[0] for term in terms)
        parts |= dict(zip(terms, own if terms[1:] else [variable], strict=True))
    found = _by_parts(currents, parts, variables[0] if len(variables) == 1 else None, "given")
    if not found.is_scalable:
        raise InputError(f"{found.source}. Make its conductance a constant, and name that.")
    return found


def _variables_called(model: Model, name: str) -> list[str]:
    """The variable with this name, and any that differ from it only in their compartment."""
    known = model.equations.variable_names
    if alike := [each for each in known if each == name or is_called(name, each)]:
        return alike
    if name in (each.rpartition(".")[2] for each in known):
        return [model.variable_name(name)]
    currents = (each for each in known if short(each).startswith("i"))
    raise unknown_name("current", name, currents)


def given_channel(
    model: Model, names: str, found: Channel | None = None, only_currents: bool = False
) -> Channel:
    """A user's `conductance`, `first+second`, or either with `:current`. Or currents alone."""
    (parameters, _, variable), probe = str(names).partition(":"), Probe.of(model)
    given = [name.strip() for name in parameters.split("+")]
    own = (name for name in model.equations.parameter_names if not name.startswith(FACTOR))
    is_parameter = any(given[0] in (name, name.rpartition(".")[2]) for name in own)
    variables = model.equations.variable_names
    is_variable = any(
        given[0] in (x, x.rpartition(".")[2]) or is_called(given[0], x) for x in variables
    )
    if probe and (only_currents or (is_variable and not is_parameter)):
        return _given_currents(model, probe, given)
    if only_currents:
        raise InputError(
            f"Unknown current {names!r}. The equations of a function are not read, so name its "
            f"conductance with `channels` (`--channel {names}=NAME`)."
        )
    conductances = tuple(dict.fromkeys(map(model.parameter_name, given)))
    current = model.variable_name(variable.strip()) if variable else found and found.current
    if current in model.state_names:
        raise InputError(f"{current} is a state, and not a current. Name the current's variable.")
    if not (probe and current and set(conductances) <= probe.leaves.keys()):
        return Channel(conductances, current or None, "given")
    node = probe.program.variables[current]
    return Channel(conductances, current, "given", share(probe, node, conductances))


def _with_charges(model: Model, found: dict[str, Channel], probe: Probe) -> dict[str, Channel]:
    """Read from the voltage's equation, which holds whatever the currents' unit and capacitance."""
    equations, state = model.equations, model.equations.section_state
    millivolts = None if state is None else equations.millivolts(model.state_names[state])
    if state is None or not millivolts:
        return found
    pulls = {
        each.current: probe.pull(probe.program.variables[each.current], state)
        for each in found.values()
        if each.current
    }
    units = dict(equations.units)
    for current in (name for name, pull in pulls.items() if not pull):
        # A total that is only there to be plotted is in the unit of the other currents.
        alike = [p for other, p in pulls.items() if p and units.get(other) == units.get(current)]
        pulls[current] = alike[0] if alike and np.allclose(alike, alike[0], SAME, 0) else 0.0
    return {
        channel: each._replace(volts=pulls.get(each.current or "", 0.0) * millivolts / 1e3 or None)
        for channel, each in found.items()
    }


def survey_channels(model: Model, channels: Mapping[str, str] | None = None) -> dict[str, Channel]:
    """As `find_channels`, and with those that are uncertain, which cannot be scaled."""
    if probe := Probe.of(model):
        known = Parts(model, probe, _marks(model))
        found = {name: _from_equations(known, name) for name in CHANNELS}
    else:
        found = {name: _by_names_alone(model, name) for name in CHANNELS}
    for name, conductances, nodes, parts in model.equations.factors:
        # A factor that was added by hand says what its channel is.
        if (channel := name.removeprefix(FACTOR)) in found:
            own = found[channel] or Channel((), None, "given")
            if (own.conductances, own.nodes) != (conductances, nodes):
                current = parts[0] if len(parts) == 1 else own.current
                found[channel] = Channel(conductances, current, "given", None, None, parts, nodes)
    for name, given in (channels or {}).items():
        channel = channel_named(name)
        absent = str(given).lower() == "none"
        found[channel] = None if absent else given_channel(model, given, found[channel])
    present = {channel: each for channel, each in found.items() if each}
    return _with_charges(model, present, probe) if probe else present


def main_currents(model: Model) -> list[str]:
    """The variable of each channel that has one."""
    return list(dict.fromkeys(filter(None, (x.current for x in survey_channels(model).values()))))


def uncertainty(model: Model, name: str, channel: Channel) -> str:
    """The message for a channel that cannot be scaled."""
    return (
        f"{model.equations.name} seems to have {name}, but what to block is not certain: "
        f"{channel.source}. Name its conductances or its current with `channels` (`--channel "
        f"{name}=NAME`, or NAME+NAME). To leave it out, give {name}=none."
    )


def find_channels(
    model: Model, channels: Mapping[str, str] | None = None
) -> dict[str, FoundChannel]:
    """Which of INa, INaL, ICaL, IKr, IKs, IK1, Ito, IKur, If, INaCa and INaK a model has.

    A file's annotations, labels and names lead to each current. Its equations then give the other
    parts of that current, and the parameters that scale all of them once and no other current.

    Args:
        model: any model.
        channels: what to use instead, by channel: a parameter, `"g_fast+g_slow"` for several,
            `"g_Kr:i_Kr"` to name the current too, a current alone, or `"none"`.

    Returns:
        A `FoundChannel` for each that was found. One that seems to be there, but cannot be told
        from the other currents, is left out with a warning.

    Example:
        >>> lcjax.find_channels(lcjax.load_model("carro-2011.mmt"))["ICaL"].conductances
        ('ical.PCa', 'ical.PNa', 'ical.PK')
    """
    found = survey_channels(model, channels)
    for name, each in found.items():
        if not each.is_scalable:
            warnings.warn(uncertainty(model, name, each), LcjaxWarning, stacklevel=2)
    return {name: FoundChannel(*each[:5]) for name, each in found.items() if each.is_scalable}


def describe_channels(found: Mapping[str, Channel]) -> list[str]:
    """A line for each channel."""
    lines = []
    for channel in CHANNELS:
        if (each := found.get(channel)) is None:
            lines.append(f"{channel}: absent")
        elif not each.is_scalable:
            lines.append(f"{channel}: uncertain, as {each.source}")
        else:
            how = "as given" if each.source == "given" else f"by {each.source}"
            current = f"current {each.current}" if each.current else "no current found"
            part = "" if each.is_whole else "; the current is zero, or has parts that this leaves"
            scaled = " and ".join(each.conductances or each.parts) or "its terms"
            lines.append(f"{channel}: {scaled} ({how}), {current}{part}")
    return lines


def find_binding(model: Model) -> dict[str, str] | None:
    """The full names of `D` and the binding parameters, if the model has CiPA's scheme.

    Its rates must depend on the dose only through Kmax D^n / (D^n + halfmax).
    """
    known, wanted = model.equations.parameter_names, ("D", *BINDING)
    terms = _marks(model)
    homes = [name.removesuffix("halfmax") for name in known if short(name) == "halfmax"]
    names = {s: terms.get(f"Dynamic_hERG_{s}", homes[0] + s if homes else "") for s in wanted}
    if not set(names.values()) <= set(known):
        return None
    if (probe := Probe.of(model)) is None:
        return None

    def rates(values: Sequence[float]) -> list[np.ndarray]:
        changes = {probe.leaves[names[s]]: value for s, value in zip(wanted, values, strict=True)}
        return [probe.at(rate, changes) for rate in probe.program.rates]

    shared = -40.0, 0.01
    dosed, same = rates((3, 7, 0.1, 2, 5, *shared)), rates((1, 9, 0.1, 1, 1, *shared))
    return names if np.allclose(dosed, same, SAME, 0, equal_nan=True) else None
