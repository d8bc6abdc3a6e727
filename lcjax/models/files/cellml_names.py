"""Respell CellML identifiers that Myokit or libCellML would refuse.

CellML 1.1 lets a name begin with an underscore, and 1.0 with a digit too. Every version allows
Myokit's keywords, such as `in` and `label`.
"""

import re
from collections.abc import Iterable
from typing import Any

from lxml import etree

from lcjax.errors import RESPELLED
from lcjax.models.files.read import CELLML_1, CELLML_2, Source, parse_xml, root_name

_REFUSED = re.compile(r"[0-9_]\w*|and|as|bind|in|infinity|label|nan|not|or|use", re.ASCII)
_DECLARED = re.compile(rb"""(?:name|_ref)\s*=\s*["'](?:%b)["']""" % _REFUSED.pattern.encode())
_NAMESPACES = (*CELLML_1, CELLML_2)
#: The attributes of CellML's elements that hold an identifier.
_NAMING = frozenset(
    """name units units_ref component component_ref component_1 component_2 variable variable_1
    variable_2""".split()  # noqa: SIM905
)


def _respelled(name: str) -> str:
    return RESPELLED + name if _REFUSED.fullmatch(name) else name


def with_usable_names(source: Source) -> Source:
    """`source`, with a prefix on each such identifier. A name is respelled alike in every file."""
    suspect = source.is_xml and _DECLARED.search(source.content.replace(b"\0", b""))
    if not suspect or root_name(source) != "model":
        return source
    root = parse_xml(source)
    for element in root.iter(*(f"{{{namespace}}}*" for namespace in _NAMESPACES)):
        _respell_initial_values(element)
        for attribute in _NAMING.intersection(element.attrib):
            element.set(attribute, _respelled(element.get(attribute)))
    for element in root.iter("{*}ci"):
        element.text = _respelled((element.text or "").strip())
    for element in root.iter("{*}cn"):
        for attribute in {f"{{{each}}}units" for each in _NAMESPACES}.intersection(element.attrib):
            element.set(attribute, _respelled(element.get(attribute)))
    content = etree.tostring(root.getroottree(), encoding="utf-8", xml_declaration=True)
    return Source(source.name, content)


def _respell_initial_values(component: Any) -> None:
    """Those that name a variable. One that is a number stays a number, even if a name is too."""
    for variable in component.iterfind("{*}variable[@initial_value]"):
        value = variable.get("initial_value").strip()
        if not re.fullmatch(r"\d+([eE]\d+)?", value):
            variable.set("initial_value", _respelled(value))


def respelling_notes(names: Iterable[str]) -> tuple[str, ...]:
    """What to say of these qualified names, if any part of one was respelled."""
    parts = sorted({part for name in names for part in name.split(".")})
    changed = [part for part in parts if _REFUSED.fullmatch(part.removeprefix(RESPELLED))]
    note = f"Names that Myokit does not allow have the prefix {RESPELLED}: {', '.join(changed)}."
    return (note,) if changed else ()
