"""Write a model's state, parameters and forcing into a copy of its SBML file, with libSBML."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lcjax.errors import InputError
from lcjax.models.files.file_model import FileModel
from lcjax.models.files.read import Source
from lcjax.models.files.resets import is_timed
from lcjax.models.files.sbml.forcing import find_forcing
from lcjax.models.files.sbml.read import event_name, import_libsbml, read_document
from lcjax.models.files.sbml.translate import is_concentration, local_parameters, translate_sbml
from lcjax.models.files.write import Pulse

# libSBML writes 15 digits.
_SAME = 1e-12


def edit_sbml(model: FileModel, state: dict[str, float], pulse: Pulse) -> bytes:
    """The file of `model`, which starts from `state` and stays on the cycle if that is on one."""
    origin = model.origin
    if model.equations.carrier is not None:
        raise InputError("A carrier cannot be saved as SBML. Save the model without it.")
    document = read_document(origin.source)
    sbml = document.getModel()
    values = state | _constants(model)
    own = {name: p for r in sbml.getListOfReactions() for name, p in local_parameters(r).items()}
    for name, value in values.items():
        _set_value(sbml, own.get(name) or _element(sbml, name), value, name not in state)
    _set_events(sbml, model)
    _set_clock(sbml, *_clock(model))
    for index in model.equations.held:
        _hold(sbml, model.state_names[index])
    if origin.stimulus or origin.paced_state:
        _set_pulse(sbml, origin.stimulus, origin.paced_state, pulse)
    content = import_libsbml().writeSBMLToString(document).encode()
    copy = translate_sbml(Source(origin.source.name, content)).translation
    nodes = copy.variables | copy.states
    found = [copy.graph.values[nodes[name]] for name in values]
    if not np.allclose(found, list(values.values()), _SAME, 0):
        raise InputError(
            f"{origin.source.name} cannot be written faithfully. Keep the state alone."
        )
    return content


def _constants(model: FileModel) -> dict[str, float]:
    """The constants that were set, and those that a new state would otherwise change."""
    translation = translate_sbml(model.origin.source).translation
    graph, stored = translation.graph, model.equations.named(model.values)
    snapshots, own = dict(model.origin.snapshots), model.origin.program.graph
    values = {}
    for name, value in model.parameters.items():
        if (node := translation.variables.get(name)) is None:
            continue
        if graph.varies(node):
            # A rule that reads time is a constant only here, and keeps its formula unless set.
            file_value = own.values[own.parameter(name, 0.0)]
        else:
            file_value = graph.values[node]
        if float(stored[name]) != file_value or name in snapshots:
            values[name] = float(value)
    return values


def _element(sbml: Any, name: str) -> Any:
    found = sbml.getSpecies(name) or sbml.getParameter(name) or sbml.getCompartment(name)
    return found or sbml.getSpeciesReference(name)


def _set_value(sbml: Any, element: Any, value: float, constant: bool) -> None:
    kind = element.getElementName()
    if _element(sbml, element.getId()) == element:
        sbml.removeInitialAssignment(element.getId())
        if constant:
            sbml.removeRuleByVariable(element.getId())
    if kind == "species" and is_concentration(element):
        element.setInitialConcentration(value)
    elif kind == "species":
        element.setInitialAmount(value)
    elif kind == "compartment":
        element.setSize(value)
    elif kind == "speciesReference":
        element.setStoichiometry(value)
    else:
        element.setValue(value)


def _clock(model: FileModel) -> tuple[float, float]:
    """The speed and the start of the file's time, as the model has it."""
    origin, program = model.origin, model.origin.program
    period = float(model.parameters.get("pacing.period", 0.0))
    if origin.protocol and origin.protocol.own_period is None:
        origin.protocol.to_save(period, as_cellml=False)
    if origin.clock is None:
        return 1.0, 0.0
    settled, node, held = origin.clock
    if decision := origin.decision:
        # The constants may have moved the last switch.
        values = {name: float(model.parameters[name]) for name in decision.constants}
        forcing = find_forcing(decision.contents.translation.edited(values), decision.request.paced)
        settled = forcing.settled if forcing else settled
    if node is None:
        return 1.0, settled
    own = float(program.evaluate((node,), 0.0, model.initial_vector, model.values)[0])
    start = own * math.ceil(settled / own)
    if held is not None:
        return 0.0, start + held * own
    return 1.0 if math.isclose(own, period, rel_tol=_SAME) else own / period, start


def _set_events(sbml: Any, model: FileModel) -> None:
    """Keep the events of the cycle. Those that led to its state must not fire again."""
    contents = translate_sbml(model.origin.source)
    graph, events = contents.translation.graph, contents.translation.events
    timed = {name for each in events if is_timed(graph, each) for name in each.name.split(" and ")}
    for index, name in reversed(list(enumerate(map(event_name, sbml.getListOfEvents())))):
        event = sbml.getEvent(index)
        for held in model.equations.held:
            event.removeEventAssignment(model.state_names[held])
        if name in contents.done or not event.getNumEventAssignments():
            sbml.removeEvent(index)
        elif name not in timed and event.isSetTrigger():
            event.getTrigger().setInitialValue(True)


def _formulas(sbml: Any) -> Iterator[Any]:
    yield from sbml.getListOfRules()
    yield from sbml.getListOfFunctionDefinitions()
    for event in sbml.getListOfEvents():
        yield from filter(None, (event.getTrigger(), *event.getListOfEventAssignments()))
    for reaction in sbml.getListOfReactions():
        yield reaction.getKineticLaw()
        references = *reaction.getListOfReactants(), *reaction.getListOfProducts()
        yield from (r.getStoichiometryMath() for r in references if r.isSetStoichiometryMath())


def _set_clock(sbml: Any, speed: float, start: float) -> None:
    if (speed, start) == (1, 0):
        return
    libsbml = import_libsbml()
    clock = libsbml.parseL3Formula(f"{speed!r} * time + {start!r}" if speed else repr(start))
    for element in (each for each in _formulas(sbml) if each.isSetMath()):
        holder = libsbml.ASTNode(libsbml.AST_PLUS)
        holder.addChild(element.getMath().deepCopy())
        pending = [holder]
        while pending:
            tree = pending.pop()
            for index in range(tree.getNumChildren()):
                if tree.getChild(index).getType() == libsbml.AST_NAME_TIME:
                    tree.replaceChild(index, clock.deepCopy())
                else:
                    pending.append(tree.getChild(index))
        element.setMath(holder.getChild(0))


def _hold(sbml: Any, name: str) -> None:
    """By a rate of zero, which holds a concentration in a compartment that grows too."""
    if species := sbml.getSpecies(name):
        species.setBoundaryCondition(True)
        species.setConstant(False)
    rule = sbml.getRateRule(name) or sbml.createRateRule()
    rule.setVariable(name)
    rule.setMath(import_libsbml().parseL3Formula("0"))


def _set_pulse(sbml: Any, stimulus: str | None, state: str | None, pulse: Pulse) -> None:
    libsbml, (period, duration, height) = import_libsbml(), pulse
    during = f"time - floor(time / {period!r}) * {period!r} < {duration!r}"
    formula = libsbml.parseL3Formula(f"piecewise({height!r}, {during}, 0)" if period else "0")
    if state:
        rule, total = sbml.getRateRule(state), libsbml.ASTNode(libsbml.AST_PLUS)
        total.addChild(rule.getMath().deepCopy())
        total.addChild(formula)
        rule.setMath(total)
        return
    if (element := sbml.getParameter(stimulus) or sbml.getSpecies(stimulus)) is None:
        raise InputError(
            f"A pulse can be saved only in a global parameter or a species, and {stimulus} is "
            "neither. Make it one in the file."
        )
    element.setConstant(False)
    sbml.removeInitialAssignment(stimulus)
    rule = sbml.getAssignmentRule(stimulus) or sbml.createAssignmentRule()
    rule.setVariable(stimulus)
    rule.setMath(formula)
