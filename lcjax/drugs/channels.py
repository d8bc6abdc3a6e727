"""Finding each channel's conductances and current in a model."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lcjax.drugs.conductances import conductances_of, share
from lcjax.drugs.currents import SAME, Currents, Probe
from lcjax.drugs.drug import BINDING, CHANNELS, channel_named
from lcjax.drugs.spellings import (
    SPELLINGS,
    Spelling,
    is_conductance,
    is_in_component,
    is_other_current,
    is_part,
    is_surely_conductance,
    is_total,
    marked_conductances,
    marked_currents,
    marked_parts,
    short,
)
from lcjax.errors import InputError, LcjaxWarning
from lcjax.models.files.annotations import annotations
from lcjax.models.files.file_model import FileModel
from lcjax.models.model import Model

# Names of a current or a permeability that may be ICaL's, and may be a synapse's or a pump's.
_MAYBE_CALCIUM = re.compile(r"is|[gp]ca(max|bar)?")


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


def _named_currents(model: Model, spelling: Spelling, stems: str) -> list[str]:
    """The variables with these stems: whole currents, and then parts."""
    parts = [name for name in model.equations.variable_names if is_part(spelling, stems, name)]
    return sorted(parts, key=lambda name: not is_total(stems, name))


def _by_names_alone(model: Model, channel: str) -> Channel | None:
    """For a Python function, whose equations cannot be read."""
    spelling, equations = SPELLINGS[channel], model.equations
    currents = _named_currents(model, spelling, f"{spelling.current}|{spelling.older}")
    current = next(iter(currents), None)
    sure = [name for name in equations.parameter_names if is_surely_conductance(spelling, name)]
    if len(sure) == 1:
        return Channel(tuple(sure), current, "name")
    signs = [*currents, *sure]
    for name in (*equations.variable_names, *equations.parameter_names):
        is_permeability = short(name).startswith("p") and is_conductance(spelling, name)
        if is_permeability or (channel == "ICaL" and _MAYBE_CALCIUM.fullmatch(short(name))):
            signs.append(name)
    doubt = f"it has {', '.join(signs)}, but the equations of a function cannot be checked"
    return Channel((), current, doubt) if signs else None


class _Reader:
    """Shares out the terms of a file's voltage among the channels.

    Names and marks only say where to start. The equations say what else flows through the same
    gates, and which parameters scale it.
    """

    def __init__(self, model: Model, probe: Probe) -> None:
        self.model, self.probe, self.marks = model, probe, _marks(model)
        self.marked_parts, self.marked, self.known = {}, {}, {}
        for channel, spelling in SPELLINGS.items():
            marked = [v for v in marked_parts(spelling, self.marks) if v in probe.program.variables]
            self.marked_parts[channel] = marked
            self.known[channel] = marked + _named_currents(model, spelling, spelling.current)
            self.marked[channel] = [
                name for name in marked_conductances(spelling, self.marks) if name in probe.leaves
            ]
        self.older = {c: _named_currents(model, s, s.older) for c, s in SPELLINGS.items()}
        every = (name for each in (*self.known.values(), *self.older.values()) for name in each)
        self.currents = Currents(model, probe, every)
        self.parts: dict[str, list[int]] = {}
        for channel in SPELLINGS:
            self.parts[channel] = self._parts(channel)

    def _names(self, term: int) -> list[str]:
        return self.currents.names.get(term, [])

    def _is_taken(self, term: int) -> bool:
        return any(term in parts for parts in self.parts.values())

    def _is_foreign(self, channel: str, term: int) -> bool:
        """Whether a term is known to be another current. A mark outweighs a name."""
        names = set(self._names(term))
        if names.intersection(self.marked_parts[channel]):
            return False
        theirs = any(
            names.intersection(known) for other, known in self.known.items() if other != channel
        )
        return self._is_taken(term) or theirs or any(map(is_other_current, names))

    def _sure_conductances(self, channel: str) -> list[str]:
        read = self.probe.reads(self.currents.terms)
        named = [name for name in read if is_surely_conductance(SPELLINGS[channel], name)]
        return self.marked[channel] or named

    def _is_outward(self, term: int) -> bool:
        """Whether a term repolarises the cell, on the whole."""
        state = self.model.equations.section_state
        return state is None or self.probe.pull(term, state) * self.probe.at(term, {}).sum() >= 0

    def _starts(self, channel: str) -> Iterator[list[list[int]]]:
        """Sums of terms that may be the channel's, from the surest evidence to the weakest."""
        currents = self.currents
        yield [currents.terms_of(name) for name in self.known[channel]]
        older = [currents.terms_of(name) for name in self.older[channel]]
        # In a neuron, I_T is a calcium current.
        yield [sum_ for sum_ in older if channel != "Ito" or all(map(self._is_outward, sum_))]
        factors = self._sure_conductances(channel)
        yield [
            [term]
            for term in currents.terms
            if any(abs(share(self.probe, term, [name]) - 1) < SAME for name in factors)
        ]
        yield [
            [term]
            for term in currents.terms
            if any(is_in_component(SPELLINGS[channel], name) for name in self._names(term))
        ]

    def _parts(self, channel: str) -> list[int]:
        currents, parts = self.currents, []
        for sums in self._starts(channel):
            # A sum that has another current in it is the total for an ion.
            pure = (s for s in sums if not any(self._is_foreign(channel, term) for term in s))
            if parts := list(dict.fromkeys(term for each in pure for term in each)):
                break
        gates = [currents.gates([part]) for part in parts] + [currents.gates(parts)]
        for term in (term for term in currents.terms if currents.gates([term])):
            theirs = any(set(self._names(term)) & set(known) for known in self.known.values())
            free = not self._is_taken(term) and (channel == "ICaL" or not theirs)
            if free and term not in parts and currents.gates([term]) in gates:
                parts.append(term)
        return parts

    def _current(self, channel: str) -> str | None:
        """The variable for the current: the marked one, or else one that is named as the whole."""
        spelling, parts = SPELLINGS[channel], self.parts[channel]
        stems = f"{spelling.current}|{spelling.older}"
        totals = [name for name in self.probe.program.variables if is_total(stems, name)]
        totals.sort(key=lambda name: not is_total(spelling.current, name))
        own = [name for name in totals if self.currents.terms_of(name)]
        alone = self._names(parts[0]) if len(parts) == 1 else []
        for name in (*marked_currents(spelling, self.marks), *own, *alone):
            if name in self.probe.program.variables and set(self.currents.terms_of(name)) <= set(
                parts
            ):
                return name
        return None

    def _signs(self, channel: str) -> list[str]:
        """What suggests a channel for which no term was found."""
        currents, spelling = self.currents, SPELLINGS[channel]
        # ICaL's sodium part may be called INaL.
        in_use = currents.inputs(currents.terms) - currents.inputs(self.parts["ICaL"])
        signs = self.marked_parts[channel] + [
            name
            for name in self.known[channel]
            if is_total(spelling.current, name) and self.probe.program.variables[name] in in_use
        ]
        if channel != "ICaL":
            return signs
        states = zip(self.model.state_names, self.probe.program.rates, strict=True)
        calcium = [rate for name, rate in states if short(name).startswith("ca")]
        filling = currents.inputs(calcium)
        for term in currents.terms:
            names = self._names(term)
            suspect = term in filling or any(_MAYBE_CALCIUM.fullmatch(short(n)) for n in names)
            if suspect and currents.gates([term]) and not self._is_foreign(channel, term):
                signs += names[:1] or ["a gated current of calcium"]
        return signs

    def channel(self, channel: str) -> Channel | None:
        spelling, marked, parts = SPELLINGS[channel], self.marked[channel], self.parts[channel]
        if not parts:
            # It may be written inside another current, with a conductance of its own.
            if len(sure := self._sure_conductances(channel)) == 1 or marked:
                return Channel((sure[0],), None, "annotation" if marked else "name")
            signs = ", ".join(dict.fromkeys([*self._signs(channel), *sure]))
            return Channel((), None, f"{signs} may belong to it") if signs else None
        foreign = [
            name
            for other, theirs in self.parts.items()
            if not theirs
            for name in self._sure_conductances(other)
        ]
        found, exact = conductances_of(self.probe, self.currents, parts, spelling, marked, foreign)
        current = self._current(channel)
        if not found:
            names = " + ".join(name for part in parts for name in self._names(part)[:1])
            doubt = f"no parameters scale all of {names or 'its current'} and nothing else"
            return Channel((), current, doubt)
        shares = [1.0] if exact else [share(self.probe, part, found) for part in parts]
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
        reader = _Reader(model, probe)
        found = {name: reader.channel(name) for name in CHANNELS}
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
