"""Parse SBML within the limits of every format, and refuse what is no plain ODE model."""

import math
import re
from types import ModuleType
from typing import Any

from lxml import etree

from lcjax.errors import InputError
from lcjax.models.files.read import Source, parse_xml, root_name

# libSBML nests the terms of a sum or product, and frees them by recursion on the C stack.
_MOST_TERMS = 5000
_MESSAGE_LENGTH = 300
# These packages only draw or annotate a model, whatever their `required` says.
_HARMLESS_PACKAGES = ("layout", "render", "groups")
# libSBML's errors from here to there are about notes and annotations, and change no number.
_REMARKS = (range(10400, 10500), range(10800, 10900), range(99400, 99500))
_DRAWING = re.compile(r"package '(layout|render)'|RenderInformation")


def is_sbml(source: Source) -> bool:
    return source.is_xml and root_name(source) == "sbml"


def import_libsbml() -> ModuleType:
    try:
        import libsbml
    except ImportError:
        raise InputError(
            'Reading SBML needs libSBML. Install the extra "lcjax[sbml]", or python-libsbml.'
        ) from None
    return libsbml


def read_document(source: Source) -> Any:
    """The libSBML document. It owns its model, so keep it for as long as that is used."""
    libsbml, root = import_libsbml(), parse_xml(source)
    _check_terms(source, root)
    _check_packages(source, root)
    text = etree.tostring(root, encoding="unicode")
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>\n' + text)
    if document.getLevel() == 1:
        raise InputError(f"{source.name} is SBML level 1. Convert it to level 2 or 3.")
    for error in map(document.getError, range(document.getNumErrors())):
        remark = any(error.getErrorId() in numbers for numbers in _REMARKS)
        drawing = error.getPackage() in _HARMLESS_PACKAGES or _DRAWING.search(error.getMessage())
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not (remark or drawing):
            detail = error.getMessage().strip().splitlines()[-1].strip()
            reason = f"{error.getShortMessage().rstrip('.')}. {detail}"[:_MESSAGE_LENGTH]
            raise InputError(
                f"{source.name} is not valid SBML: {reason.rstrip('.')}. Correct the file or get "
                "a fresh copy."
            )
    if document.getModel() is None:
        raise InputError(f"{source.name} holds no model. Get a fresh copy.")
    _check_constructs(source, document.getModel())
    return document


def _check_terms(source: Source, root: Any) -> None:
    depths: dict[Any, int] = {}
    for element in root.iter("{*}apply"):
        outer = next(element.iterancestors("{*}apply"), None)
        depths[element] = depths.get(outer, 0) + len(element)
        if depths[element] > _MOST_TERMS:
            raise InputError(
                f"{source.name} has an expression of more than the limit of {_MOST_TERMS:,} terms "
                "in a row. Split it into several variables."
            )


def _check_packages(source: Source, root: Any) -> None:
    for attribute, value in root.attrib.items():
        namespace, _, name = attribute.lstrip("{").rpartition("}")
        package = namespace.rpartition("/")[0].rpartition("/")[2]
        if name != "required" or value not in ("true", "1") or package in _HARMLESS_PACKAGES:
            continue
        if next(root.iter(f"{{{namespace}}}*"), None) is not None:
            remedy = "Flatten it, as libSBML can." if package == "comp" else "Give a core model."
            raise InputError(
                f"{source.name} needs the SBML package {package!r}, which lcjax does not read. "
                + remedy
            )


def event_name(event: Any) -> str:
    """Its id, or else its place in the file."""
    return event.getId() or f"number {list(event.getModel().getListOfEvents()).index(event) + 1}"


def _check_constructs(source: Source, model: Any) -> None:
    def refused(what: str, why: str) -> InputError:
        return InputError(f"{source.name} has {what}, which lcjax cannot solve: {why}")

    for event in model.getListOfEvents():
        delay = event.getDelay().getMath() if event.isSetDelay() else None
        at_once = delay is None or (delay.isNumber() and delay.getValue() == 0)
        if event.getNumEventAssignments() and not at_once:
            raise refused(
                f"a delayed event, {event_name(event)}",
                "a reset acts as soon as its trigger holds. Remove the delay, or count it down in "
                "a state of its own that triggers a second event.",
            )
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise refused(
            "an algebraic rule", "it takes explicit ODEs only. Rewrite it as an assignment rule."
        )
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise refused(
                f"the fast reaction {reaction.getId()}",
                "its equilibrium is an algebraic rule. Give it a large rate instead.",
            )
        if not (reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()):
            raise refused(f"no kinetic law for {reaction.getId()}", "give each reaction a rate.")


def seconds_of(model: Any) -> float | None:
    """The length of the model's unit of time, if it states one."""
    name = model.getTimeUnits() if model.getLevel() > 2 else "time"
    definition = model.getUnitDefinition(name)
    if definition is None:
        return 1.0 if name == "second" else None
    units = list(definition.getListOfUnits())
    if len(units) != 1 or not units[0].isSecond() or units[0].getExponentAsDouble() != 1:
        return None
    seconds = float(units[0].getMultiplier() * 10.0 ** units[0].getScale())
    return seconds if 0 < seconds < math.inf else None
