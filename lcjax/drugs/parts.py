"""Which terms of a file's voltage flow through each channel."""

from collections.abc import Iterator, Mapping

from lcjax.drugs.conductances import share
from lcjax.drugs.currents import SAME, Currents, Probe
from lcjax.drugs.spellings import (
    SPELLINGS,
    is_in_component,
    is_other_current,
    is_surely_conductance,
    is_total,
    marked_conductances,
    marked_currents,
    marked_parts,
    may_be_calcium,
    named_currents,
    short,
)
from lcjax.models.model import Model


class Parts:
    """Shares out the terms of a file's voltage among the channels.

    Names and marks only say where to start. The equations say what else flows through the same
    gates.

    Attributes:
        parts: the terms of each channel.
        marked: the parameters that the file marks as each one's conductances.
    """

    def __init__(self, model: Model, probe: Probe, marks: Mapping[str, str]) -> None:
        self.model, self.probe, self.marks = model, probe, marks
        self.marked_parts, self.marked, self.known = {}, {}, {}
        for channel, spelling in SPELLINGS.items():
            marked = [v for v in marked_parts(spelling, self.marks) if v in probe.program.variables]
            self.marked_parts[channel] = marked
            self.known[channel] = marked + named_currents(
                model.equations.variable_names, spelling, spelling.current
            )
            self.marked[channel] = [
                name for name in marked_conductances(spelling, self.marks) if name in probe.leaves
            ]
        self.older = {
            c: named_currents(model.equations.variable_names, s, s.older)
            for c, s in SPELLINGS.items()
        }
        every = (name for each in (*self.known.values(), *self.older.values()) for name in each)
        self.currents = Currents(model, probe, every)
        self.parts: dict[str, list[int]] = {}
        for channel in SPELLINGS:
            self.parts[channel] = self._parts(channel)

    def names(self, term: int) -> list[str]:
        return self.currents.names.get(term, [])

    def variable(self, channel: str, term: int) -> str | None:
        """The variable for one of a channel's terms, if it has any."""
        names = self.names(term)
        own = (name for name in (*self.known[channel], *self.older[channel]) if name in names)
        return next(own, names[0] if names else None)

    def _is_taken(self, term: int) -> bool:
        return any(term in parts for parts in self.parts.values())

    def _is_foreign(self, channel: str, term: int) -> bool:
        """Whether a term is known to be another current. A mark outweighs a name."""
        names = set(self.names(term))
        if names.intersection(self.marked_parts[channel]):
            return False

        def is_in_own(name: str) -> bool:
            """Older models call the sodium pump I_p, which only its component tells from others."""
            return SPELLINGS[channel].is_transporter and is_in_component(SPELLINGS[channel], name)

        theirs = any(
            names.intersection(known) for other, known in self.known.items() if other != channel
        )
        is_other = any(is_other_current(name) and not is_in_own(name) for name in names)
        return self._is_taken(term) or theirs or is_other

    def sure_conductances(self, channel: str) -> list[str]:
        read = self.probe.reads(self.currents.terms)
        named = [name for name in read if is_surely_conductance(SPELLINGS[channel], name)]
        return self.marked[channel] or named

    def _is_outward(self, term: int) -> bool:
        """Whether a term repolarises the cell, on the whole."""
        state = self.model.equations.section_state
        return state is None or self.probe.pull(term, state) * self.probe.at(term, {}).sum() >= 0

    def _in_calcium_balance(self) -> set[int]:
        states = zip(self.model.state_names, self.probe.program.rates, strict=True)
        return self.currents.inputs(rate for name, rate in states if short(name).startswith("ca"))

    def _starts(self, channel: str) -> Iterator[list[list[int]]]:
        """Sums of terms that may be the channel's, from the surest evidence to the weakest."""
        currents = self.currents
        yield [currents.terms_of(name) for name in self.known[channel]]
        older = [currents.terms_of(name) for name in self.older[channel]]
        # In a neuron, I_T is a calcium current.
        yield [sum_ for sum_ in older if channel != "Ito" or all(map(self._is_outward, sum_))]
        factors = self.sure_conductances(channel)
        yield [
            [term]
            for term in currents.terms
            if any(abs(share(self.probe, term, [name]) - 1) < SAME for name in factors)
        ]
        yield [
            [term]
            for term in currents.terms
            if any(is_in_component(SPELLINGS[channel], name) for name in self.names(term))
        ]
        if channel == "ICaL":
            # Beeler and Reuter's I_s, which is told from a synapse's by the calcium that it brings.
            named = [term for term in currents.terms if any(map(may_be_calcium, self.names(term)))]
            yield [[term] for term in named if term in self._in_calcium_balance()]

    def _parts(self, channel: str) -> list[int]:
        currents, parts = self.currents, []
        for sums in self._starts(channel):
            # A sum that has another current in it is the total for an ion.
            pure = (s for s in sums if not any(self._is_foreign(channel, term) for term in s))
            if parts := list(dict.fromkeys(term for each in pure for term in each)):
                break
        gates = [currents.gates([part]) for part in parts] + [currents.gates(parts)]
        for term in (term for term in currents.terms if currents.gates([term])):
            # The potassium part of INa may be called I_Na_K, as the pump is.
            of_channels = (self.known[c] for c, s in SPELLINGS.items() if not s.is_transporter)
            theirs = any(set(self.names(term)) & set(known) for known in of_channels)
            free = not self._is_taken(term) and (channel == "ICaL" or not theirs)
            if free and term not in parts and currents.gates([term]) in gates:
                parts.append(term)
        return parts

    def current(self, channel: str) -> str | None:
        """The variable for the current: the marked one, or else one that is named as the whole."""
        spelling, parts = SPELLINGS[channel], self.parts[channel]
        stems = f"{spelling.current}|{spelling.older}"
        totals = [name for name in self.probe.program.variables if is_total(stems, name)]
        totals.sort(key=lambda name: not is_total(spelling.current, name))
        own = [name for name in totals if self.currents.terms_of(name)]
        alone = self.names(parts[0]) if len(parts) == 1 else []
        for name in (*marked_currents(spelling, self.marks), *own, *alone):
            if name in self.probe.program.variables and set(self.currents.terms_of(name)) <= set(
                parts
            ):
                return name
        return None

    def signs(self, channel: str) -> list[str]:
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
        filling = self._in_calcium_balance()
        for term in currents.terms:
            names = self.names(term)
            suspect = term in filling or any(map(may_be_calcium, names))
            if suspect and currents.gates([term]) and not self._is_foreign(channel, term):
                signs += names[:1] or ["a gated current of calcium"]
        return signs
