"""Turn an SBML model's species, rules and reactions into rates in a graph.

A species stands for what it does in the file's formulas: its concentration, or its amount if it has
only substance units. See the SBML Level 3 Version 2 specification, sections 4.6 and 4.11.
"""

import collections
import dataclasses
import math
import re
from collections.abc import Iterator
from typing import Any

from lcjax.errors import InputError
from lcjax.models.expressions.derivatives import differentiate
from lcjax.models.expressions.graph import Graph
from lcjax.models.files.read import Source
from lcjax.models.files.sbml.events import merged, with_single_events_done, with_timers_from_now
from lcjax.models.files.sbml.mathml import Math, Term, Translator, postfix
from lcjax.models.files.sbml.read import event_name, read_document, seconds_of
from lcjax.models.files.translate import Contents, Event, Translation
from lcjax.models.files.units import VOLTAGE_NAMES, Scales

# The default absolute tolerance is a hundred-thousandth of a state of this size.
_TINY_STATE = 1e-5
# Ids that editors make up, and that say nothing without the name beside them.
_NUMBERED = re.compile(r"species_?\d+|mw[\da-f_]{36}")


def _name(label: str) -> Term:
    return Term("name", label)


def _combined(kind: str, *parts: Math) -> Math:
    return (*(term for part in parts for term in part), Term(kind, None, len(parts)))


def is_concentration(species: Any) -> bool:
    compartment = species.getModel().getCompartment(species.getCompartment())
    dimensionless = compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
    return not (species.getHasOnlySubstanceUnits() or dimensionless)


def local_parameters(reaction: Any) -> dict[str, Any]:
    """By their names in lcjax."""
    law = reaction.getKineticLaw()
    own = law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
    return {f"{reaction.getId()}.{each.getId()}": each for each in own}


class _Definitions:
    """Each symbol as a formula: that of its `initial` value, of its `rate`, or its `rule`."""

    def __init__(self, model: Any, file: str) -> None:
        self.model, self.file = model, file
        self.cautions: list[str] = []
        self.initial: dict[str, Math] = {}
        self.rules: dict[str, Math] = {}
        self.rates: dict[str, Math] = {}
        for rule in (each for each in model.getListOfRules() if each.isSetMath()):
            self._add(self.rates if rule.isRate() else self.rules, rule.getVariable(), rule)
        for each in (each for each in model.getListOfInitialAssignments() if each.isSetMath()):
            self._add(self.initial, each.getSymbol(), each)
        self.order: dict[str, None] = {}
        for species in model.getListOfSpecies():
            self._declare(species.getId(), self._initial_quantity(species), 0.0)
        for each in model.getListOfParameters():
            self._declare(each.getId(), _number(each.getValue(), each.isSetValue()))
        for each in model.getListOfCompartments():
            has_size = each.isSetSize() or each.getSpatialDimensionsAsDouble() == 0
            self._declare(
                each.getId(), _number(each.getSize() if each.isSetSize() else 1, has_size), 1.0
            )
        fluxes = collections.defaultdict(list)
        for reaction in model.getListOfReactions():
            for species, flux in self._reaction(reaction):
                fluxes[species].append(flux)
        self.events = [each for each in model.getListOfEvents() if _assignments(each)]
        self.targets = {name for event in self.events for name in _assignments(event)}
        if ruled := self.targets & self.rules.keys():
            raise self.invalid(f"sets {min(ruled)} both by a rule and by an event")
        if unknown := {*self.initial, *self.rules, *self.rates, *self.targets} - self.order.keys():
            raise self.invalid(f"sets {min(unknown)}, which it does not declare")
        if unknown := fluxes.keys() - {each.getId() for each in model.getListOfSpecies()}:
            raise self.invalid(f"has a reaction of {min(unknown)}, which is not a species")
        self._balance(fluxes)
        self.rates |= dict.fromkeys(self.targets - self.rates.keys(), (Term("number", 0.0),))

    def invalid(self, problem: str) -> InputError:
        return InputError(f"{self.file} {problem}. Correct the file.")

    def _add(self, formulas: dict[str, Math], name: str, element: Any) -> None:
        if (
            name in formulas
            or name in self.rules
            or (formulas is self.rules and name in self.rates)
        ):
            raise self.invalid(f"defines {name} twice")
        formulas[name] = postfix(element.getMath())

    def _declare(self, name: str, value: Math | None, usual: float | None = None) -> None:
        if name in self.order:
            raise self.invalid(f"declares {name} twice")
        self.order[name] = None
        if name in self.initial or name in self.rules:
            return
        if value is None and usual is not None:
            self.cautions.append(f"{name} has no value, and is taken to be {usual:g}.")
            value = (Term("number", usual),)
        if value is not None:
            self.initial[name] = value

    def _initial_quantity(self, species: Any) -> Math | None:
        size, wanted = (_name(species.getCompartment()),), is_concentration(species)
        if amount := _number(species.getInitialAmount(), species.isSetInitialAmount()):
            return _combined("divide", amount, size) if wanted else amount
        given = _number(species.getInitialConcentration(), species.isSetInitialConcentration())
        return given if wanted or given is None else _combined("times", given, size)

    def _reaction(self, reaction: Any) -> Iterator[tuple[str, Math]]:
        """Declare a reaction's rate, and give what it adds to the amount of each species."""
        name, own = reaction.getId(), local_parameters(reaction)
        for label, parameter in own.items():
            self._declare(label, _number(parameter.getValue(), parameter.isSetValue()))
        self.rules[name] = tuple(
            term._replace(label=label)
            if term.kind in ("name", "rate") and (label := f"{name}.{term.label}") in own
            else term
            for term in postfix(reaction.getKineticLaw().getMath())
        )
        self._declare(name, None)
        sides = (-1.0, reaction.getListOfReactants()), (1.0, reaction.getListOfProducts())
        for sign, references in sides:
            for each in references:
                factors = (Term("number", sign),), self._stoichiometry(each), (_name(name),)
                yield each.getSpecies(), _combined("times", *factors)

    def _stoichiometry(self, reference: Any) -> Math:
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            return postfix(reference.getStoichiometryMath().getMath())
        value = _number(reference.getStoichiometry(), not math.isnan(reference.getStoichiometry()))
        if reference.getLevel() > 2 and reference.isSetId():
            self._declare(reference.getId(), value, 1.0)
            return (_name(reference.getId()),)
        if value is None:
            self.cautions.append(f"A stoichiometry of {reference.getSpecies()} is taken to be 1.")
        return value or (Term("number", 1.0),)

    def _balance(self, fluxes: dict[str, list[Math]]) -> None:
        """Give a rate to each species that reacts, or is diluted as its compartment grows."""
        every = list(self.model.getListOfSpecies())
        reacting = {
            s.getId() for s in every if s.getId() in fluxes and not s.getBoundaryCondition()
        }
        if fixed := [s.getId() for s in every if s.getId() in reacting and s.getConstant()]:
            raise self.invalid(f"has the constant species {fixed[0]} react, but as no boundary")
        if ruled := reacting & {*self.rules, *self.rates}:
            raise self.invalid(f"changes {min(ruled)} both by a rule and by reactions")
        moving = self._moving({*reacting, *self.rates, *self.targets})
        for species in every:
            name, home = species.getId(), species.getCompartment()
            diluted = is_concentration(species) and home in moving
            if name in self.rules or name in self.rates or not (name in reacting or diluted):
                continue
            rate = _combined("plus", *(fluxes[name] if name in reacting else ()))
            if factor := species.getConversionFactor() or self.model.getConversionFactor():
                rate = _combined("times", (_name(factor),), rate)
            if diluted:
                rate = _combined(
                    "minus", rate, _combined("times", (_name(name),), (Term("rate", home),))
                )
            is_divided = is_concentration(species)
            self.rates[name] = _combined("divide", rate, (_name(home),)) if is_divided else rate

    def _moving(self, states: set[str]) -> set[str]:
        """`states`, and the variables that depend on them or on time."""
        readers = collections.defaultdict(list)
        for name, terms in self.rules.items():
            for term in terms:
                readers["" if term.kind == "time" else term.label].append(name)
        moving, pending = set(states), ["", *states]
        while pending:
            fresh = set(readers[pending.pop()]) - moving
            moving |= fresh
            pending += fresh
        return moving


def _assignments(event: Any) -> dict[str, Math]:
    """Those of an event that can fire, by their targets."""
    if not (event.isSetTrigger() and event.getTrigger().isSetMath()):
        return {}
    assignments = (each for each in event.getListOfEventAssignments() if each.isSetMath())
    return {each.getVariable(): postfix(each.getMath()) for each in assignments}


def _number(value: float, is_set: bool) -> Math | None:
    return (Term("number", float(value)),) if is_set else None


class _Builder:
    """Gives each name, and each rate, its node once those that it reads have theirs."""

    def __init__(self, definitions: _Definitions) -> None:
        self.definitions, self.graph = definitions, Graph()
        functions = list(definitions.model.getListOfFunctionDefinitions())
        self.translator = Translator(self.graph, functions, definitions.file)
        self.states = [name for name in definitions.order if name in definitions.rates]
        self.nodes: dict[Term, int] = {}
        #: The node of each leaf's value at time zero.
        self.starts = {self.graph.clock(): self.graph.number(0)}
        self.snapshots: dict[str, tuple[str, ...]] = {}

    def node(self, root: Term) -> int:
        path = {root: iter(self._reads(root))}
        while root not in self.nodes:
            term = next(reversed(path))
            needed = next((each for each in path[term] if each not in self.nodes), None)
            if needed in path:
                raise self.definitions.invalid(
                    f"defines {term.label} through itself, which is an algebraic rule"
                )
            if needed is None:
                self.nodes[term] = self._made(path.popitem()[0])
            else:
                path[needed] = iter(self._reads(needed))
        return self.nodes[root]

    def event(self, element: Any) -> Event:
        known, graph, name = self.definitions, self.graph, event_name(element)
        new = {
            x: self.translator.node(terms, self.node) for x, terms in _assignments(element).items()
        }
        changes = {self.node(_name(target)): node for target, node in new.items()}
        # A compartment that changes its size keeps the amounts in it.
        for species in filter(is_concentration, known.model.getListOfSpecies()):
            own, size = species.getId(), self.node(_name(species.getCompartment()))
            if own not in known.rates or (resized := graph.replaced([size], changes)[size]) == size:
                continue
            if own in new:
                raise InputError(
                    f"The event {name} of {known.file} sets both the concentration of {own} and "
                    f"the size of its compartment, which simulators read in different ways. Make "
                    f"{own} an amount, with hasOnlySubstanceUnits."
                )
            new[own] = graph.apply("mul", self.node(_name(own)), graph.apply("div", size, resized))
        trigger = element.getTrigger()
        condition = self.translator.node(postfix(trigger.getMath()), self.node)
        assignments = tuple((self.states.index(target), node) for target, node in new.items())
        flags = not trigger.getInitialValue(), element.getUseValuesFromTriggerTime()
        return Event(name, condition, assignments, *flags)

    def _reads(self, term: Term) -> list[Term]:
        known, name = self.definitions, term.label
        if name not in known.order:
            raise known.invalid(f"reads {name}, which it does not declare")
        if term.kind == "name" and name not in known.rules and name not in known.initial:
            raise known.invalid(f"gives {name} no value")
        start = known.rates.get(name, ()) if term.kind == "rate" else known.initial.get(name, ())
        reads = [each for each in known.rules.get(name, start) if each.kind in ("name", "rate")]
        if term.kind == "rate" and name in known.rules:
            return [_name(name), *(Term("rate", each.label) for each in reads)]
        return reads

    def _made(self, term: Term) -> int:
        known, graph, name = self.definitions, self.graph, term.label
        translated = lambda terms: self.translator.node(terms, self.nodes.__getitem__)  # noqa: E731
        if term.kind == "rate" and name in known.rules:
            return self._by_chain_rule(self.nodes[_name(name)])
        if term.kind == "rate":
            return translated(known.rates[name]) if name in known.rates else graph.number(0)
        if name in known.rules:
            return graph.apply("named", translated(known.rules[name]), label=name)
        start = translated(known.initial[name])
        if graph.varies(start):
            parts = (graph.nodes[node] for node in graph.needed([start]))
            self.snapshots[name] = tuple(self.states[i] for op, _, i in parts if op == "state")
            start = graph.at_instant(start, self.starts)
        if name not in known.rates:
            return graph.apply("named", start, label=name)
        state = graph.state(self.states.index(name), graph.values[start])
        self.starts[state] = start
        return state

    def _by_chain_rule(self, node: int) -> int:
        graph = self.graph
        rates = {graph.clock(): graph.number(1)}
        for leaf in graph.needed([node]):
            if graph.nodes[leaf].op == "state":
                rates[leaf] = self.nodes[Term("rate", self.states[graph.nodes[leaf].label])]
        total = graph.number(0)
        for leaf, partial in differentiate(graph, [node], rates)[0].items():
            total = graph.apply("add", total, graph.apply("mul", partial, rates[leaf]))
        return total


def translate_sbml(source: Source) -> Contents:
    document = read_document(source)
    model = document.getModel()
    known = _Definitions(model, source.name)
    builder = _Builder(known)
    if not builder.states:
        raise InputError(f"{source.name} has no differential equations. Give an ODE model.")
    states = {name: builder.node(_name(name)) for name in builder.states}
    rates = [builder.node(Term("rate", name)) for name in states]
    others = (
        n for n in known.order if n not in states and (n in known.rules or n in known.initial)
    )
    variables = {name: builder.node(_name(name)) for name in others}
    fluxes = frozenset(reaction.getId() for reaction in model.getListOfReactions())
    initial = {name: builder.starts[node] for name, node in states.items()}
    events = tuple(map(builder.event, known.events))
    as_read = Translation(
        builder.graph, variables, states, rates, frozenset(), initial, fluxes, events
    )
    translation, done = with_single_events_done(as_read)
    translation = dataclasses.replace(translation, events=merged(translation.events))
    translation, timers = with_timers_from_now(translation)
    known.cautions += filter(None, done.values())
    notes, seconds = [], seconds_of(model)
    if timers:
        notes.append(
            f"These timers count from the present, not from time zero: {', '.join(timers)}."
        )
    if seconds is None:
        notes.append("Time has no unit, and is taken to be in seconds.")
    if model.getNumConstraints():
        notes.append("The file's constraints change no rate, and are not checked.")
    numbered = (model.getSpecies(name) for name in states if _NUMBERED.fullmatch(name))
    if titles := [f"{s.getId()} is {s.getName()!r}" for s in numbered if s and s.getName()]:
        notes.append(f"States go by their ids: {', '.join(titles)}.")
    largest = max(abs(builder.graph.values[node]) for node in states.values())
    if 0 < largest < _TINY_STATE:
        known.cautions.append(
            f"No state starts above {largest:.1e}, which is near the default absolute tolerance. "
            f"If they stay so small, give the method an atol of about {largest * 1e-10:.0e}."
        )
    voltages = (n for n in states if n.lower() in VOLTAGE_NAMES and model.getParameter(n))
    scales = Scales(seconds or 1.0, next(voltages, None), None, (), tuple(notes))
    snapshots = tuple(builder.snapshots.items())
    return Contents(translation, scales, tuple(known.cautions), snapshots, done=tuple(done))
