"""Finding each channel's conductances and current in a model."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lcjax.drugs.conductances import conductances_of, share
from lcjax.drugs.currents import SAME, Probe
from lcjax.drugs.drug import BINDING, CHANNELS, channel_named
from lcjax.drugs.parts import Parts
from lcjax.drugs.spellings import (
    SPELLINGS,
    is_conductance,
    is_surely_conductance,
    may_be_calcium,
    named_currents,
    short,
)
from lcjax.errors import InputError, LcjaxWarning
from lcjax.models.files.annotations import annotations
from lcjax.models.files.file_model import FileModel
from lcjax.models.model import Model


class Channel(NamedTuple):
    """Where a channel is in a model.

    Attributes:
        conductances: the parameters that a block multiplies; none if they are uncertain.
        current: the variable, if one was found.
        source: "annotation", "name" or "given". Or, without conductances, why there are none.
        share: of the current that those parameters scale, at one state; None if unknown.
        volts: what a unit of the current takes from the voltage in a unit of time, in V. That is
            its charge in uC/uF. None if unknown.
    """

    conductances: tuple[str, ...]
    current: str | None
    source: str
    share: float | None = None
    volts: float | None = None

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
    if not found:
        names = " + ".join(name for part in parts for name in known.names(part)[:1])
        doubt = f"no parameters scale all of {names or 'its current'} and nothing else"
        return Channel((), current, doubt)
    shares = [1.0] if exact else [share(known.probe, part, found) for part in parts]
    source = "annotation" if set(found) & set(marked) else "name"
    return Channel(found, current, source, max(shares, key=lambda each: abs(each - 1)))


def _given(model: Model, names: str, found: Channel | None, probe: Probe | None) -> Channel:
    """A user's `conductance`, `first+second`, or either with `:current`."""
    parameters, _, variable = str(names).partition(":")
    given = (model.parameter_name(name.strip()) for name in parameters.split("+"))
    conductances = tuple(dict.fromkeys(given))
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
    """As `find_channels`, and with those that are uncertain, which have no conductances."""
    if probe := Probe.of(model):
        parts = Parts(model, probe, _marks(model))
        found = {name: _from_equations(parts, name) for name in CHANNELS}
    else:
        found = {name: _by_names_alone(model, name) for name in CHANNELS}
    for name, given in (channels or {}).items():
        channel = channel_named(name)
        absent = str(given).lower() == "none"
        found[channel] = None if absent else _given(model, given, found[channel], probe)
    present = {channel: each for channel, each in found.items() if each}
    return _with_charges(model, present, probe) if probe else present


def uncertainty(model: Model, name: str, channel: Channel) -> str:
    """The message for a channel without conductances."""
    return (
        f"{model.equations.name} seems to have {name}, but what to block is not certain: "
        f"{channel.source}. Name its conductances with `channels` (`--channel {name}=NAME`, or "
        f"NAME+NAME), adding one to the model if it has none. To leave it out, give {name}=none."
    )


def find_channels(model: Model, channels: Mapping[str, str] | None = None) -> dict[str, Channel]:
    """Which of INa, INaL, ICaL, IKr, IKs, IK1 and Ito a model has, and where.

    A file's annotations, labels and names lead to each current. Its equations then give the other
    parts of that current, and the parameters that scale all of them once and no other current.

    Args:
        model: any model.
        channels: what to use instead, by channel: a parameter, `"g_fast+g_slow"` for several,
            `"g_Kr:i_Kr"` to name the current too, or `"none"`.

    Returns:
        A `Channel` for each that was found. One that seems to be there, but whose conductances are
        not certain, is left out with a warning.

    Example:
        >>> lcjax.find_channels(lcjax.load_model("carro-2011.mmt"))["ICaL"].conductances
        ('ical.PCa', 'ical.PNa', 'ical.PK')
    """
    found = survey_channels(model, channels)
    for name, each in found.items():
        if not each.conductances:
            warnings.warn(uncertainty(model, name, each), LcjaxWarning, stacklevel=2)
    return {name: each for name, each in found.items() if each.conductances}


def describe_channels(found: Mapping[str, Channel]) -> list[str]:
    """A line for each channel."""
    lines = []
    for channel in CHANNELS:
        if (each := found.get(channel)) is None:
            lines.append(f"{channel}: absent")
        elif not each.conductances:
            lines.append(f"{channel}: uncertain, as {each.source}")
        else:
            how = "as given" if each.source == "given" else f"by {each.source}"
            current = f"current {each.current}" if each.current else "no current found"
            part = "" if each.is_whole else "; the current is zero, or has parts that this leaves"
            lines.append(f"{channel}: {' and '.join(each.conductances)} ({how}), {current}{part}")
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
