"""The columns of values in a drug table, each with its unit. Whatever is in doubt is refused."""

import re
from typing import NamedTuple

from lcjax.drugs.drug import plain
from lcjax.drugs.reading.entries import entry_of, has_number
from lcjax.drugs.reading.headers import CONCENTRATIONS, Header
from lcjax.drugs.reading.layout import Sheet
from lcjax.drugs.reading.meanings import Headers, key_of, meanings_of, signs_of
from lcjax.drugs.reading.units import NANOMOLAR, take_concentrations, tidy, unit_named

# FDA's tables state no unit. They are known by having just these columns, and are in nM.
_FDA_CHANNELS = "INa", "INaL", "ICaL", "hERG", "IKs", "IK1", "Ito"
_FDA = {f"{channel}_{kind}" for channel in _FDA_CHANNELS for kind in ("IC50", "h")}
# The units of CiPA's binding parameters, whose tables state none.
_CIPA_UNITS = {"Ku": "1/ms", "Kt": "1/ms", "Vhalf": "mV", "halfmax": "nM"}
_BARE_UNIT = re.compile(r"(conc|concentration|standard|value|result)?(units?|uom)(ofmeasure)?\d*")


class Column(NamedTuple):
    """A column of values.

    Attributes:
        place: its index in the sheet.
        units: for each row, that of a number which has none in its own cell; None if unknown.
        bounds: for each row, the ">" or "<" in a column of its own.
        assumed: whether the unit is that of the table's other columns.
    """

    place: int
    header: Header
    units: list[str | None]
    bounds: list[str]
    assumed: bool = False


def _described(header: Header, used: Headers) -> list[int]:
    """The columns that a header such as "hERG IC50 unit" is about."""
    return [
        place
        for place, each in used.items()
        if header.quantity in ("", each.quantity) and header.channel in ("", each.channel)
    ]


def _sharing(sheet: Sheet, place: int, used: Headers) -> list[int]:
    """The columns that a table's only column called "unit" is about."""
    of = {name: [i for i in used if used[i].quantity == name] for name in CONCENTRATIONS}
    stated = {unit_named(cell) for cell in sheet.columns[place] if cell}
    before = max((i for i in used if i < place), default=None)
    follows_cmax = before in of["Cmax"]
    has_curves = any(key_of(each)[0] == "IC50" for each in used.values())
    # After an IC50 it may be that of the IC50 alone. In nM, that comes to the same.
    covers_cmax = follows_cmax or before is None or not has_curves or stated == {"nM"}
    bare = [i for i in of["IC50"] + of["Cmax"] * covers_cmax if not used[i].unit]
    if place - 1 in of["IC50"]:
        return [place - 1, *bare]
    if bare or stated.isdisjoint(NANOMOLAR):
        return bare
    # Every column states its unit, and this one must not contradict them.
    return [] if any({used[i].unit} == stated for i in of["Cmax"] * follows_cmax) else of["IC50"]


def _unit_columns(sheet: Sheet, headers: Headers, used: Headers) -> dict[int, int]:
    """For each column of values that has a column of units, the place of that."""
    concentrations = {i: each for i, each in used.items() if each.quantity in CONCENTRATIONS}
    places = [i for i, each in headers.items() if each.role == "unit" and any(sheet.columns[i])]
    bare = [i for i in places if _BARE_UNIT.fullmatch(plain(sheet.headers[i]))]
    if len(bare) == 1:
        found = dict.fromkeys(_sharing(sheet, bare[0], used), bare[0])
    else:
        # Each of several is about the nearest column of values to its left.
        nearest = {place: max((i for i in used if i < place), default=-1) for place in bare}
        found = {i: place for place, i in reversed(nearest.items()) if i in concentrations}
    for place in (i for i in places if headers[i].quantity or headers[i].channel):
        about = _described(headers[place], used if headers[place].quantity else concentrations)
        found |= dict.fromkeys(about, place)
    return found


def _stated_units(sheet: Sheet, place: int, header: Header, source: int | None) -> list[str | None]:
    """The unit of each row by the header and by a column of units, which must agree."""
    if source is None:
        return [header.unit] * len(sheet.lines)
    units = []
    for row, cell in enumerate(sheet.columns[place]):
        word = sheet.columns[source][row]
        unit = unit_named(word) if word else None
        if has_number(cell):
            if unit is None and entry_of(word) is None:
                cause = f"Unknown unit {word!r}. Choose from: {', '.join(NANOMOLAR)}."
                raise sheet.error(source, cause, row)
            own = getattr(entry_of(cell), "unit", None) or header.unit
            if unit and own and unit != own:
                cause = f"It is in {own}, but {sheet.headers[source]!r} says {unit}. Correct one."
                raise sheet.error(place, cause, row)
        units.append(unit or header.unit)
    return units


def _sign_columns(sheet: Sheet, headers: Headers, used: Headers) -> dict[int, int]:
    """For each column of values whose signs, such as ">", are in another, the place of that."""
    found = {}
    for place, header in headers.items():
        if header.role != "relation" or not any(signs_of(sheet.columns[place])):
            continue
        about = _described(header, used)
        about = [i for i in about if header.quantity or key_of(used[i])[0] == "IC50"]
        # Between two columns of IC50s, a sign comes before its number.
        about = about if len(about) == 1 else [i for i in about if i == place + 1]
        if len(about) != 1 or about[0] in found:
            cause = "It is not clear what it bounds. Write each sign before its number, as in >30."
            raise sheet.error(place, cause)
        found[about[0]] = place
    return found


def _only_unit(sheet: Sheet, used: Headers, has_unit_column: bool) -> str | None:
    """The unit of the table's concentrations, if its headers state one and nothing says another."""
    stated = {each.unit for each in used.values() if each.quantity in CONCENTRATIONS}
    stated |= {each.unit for each in used.values() if each.quantity == "halfmax"}
    stated.discard(None)
    places = [i for i, each in used.items() if each.quantity in CONCENTRATIONS]
    entries = (entry_of(cell) for place in places for cell in sheet.columns[place])
    if len(stated) != 1 or has_unit_column or any(entry and entry.unit for entry in entries):
        return None
    # A title may say "IC50s in uM", while "tested up to 30 uM" says nothing of the columns.
    remarks = (tidy(remark).split() for remark in sheet.remarks)
    for words in remarks:
        for before, word in zip(["", *words], words, strict=False):
            if not before[-1:].isdigit():
                stated |= take_concentrations(word)[0] - {"M"}
    return stated.pop() if len(stated) == 1 else None


def _default_unit(header: Header, used: Headers, unit: str | None, only: str | None) -> str | None:
    """The unit of a number for which neither its cell, its header nor its row states one."""
    if header.quantity in CONCENTRATIONS:
        return unit or only
    if header.quantity in ("Ku", "Kt"):
        rates = {each.unit for each in used.values() if each.quantity in ("Ku", "Kt")}
        return "1/ms" if rates <= {"1/ms", None} else None
    return None if header.quantity == "saturation" else _CIPA_UNITS.get(header.quantity, "")


def find_columns(
    sheet: Sheet,
    labels: set[int],
    is_long: bool,
    unit: str | None,
    has_cmax: bool,
    notes: list[str],
) -> tuple[list[Column], list[int]]:
    """The columns of values, and the places of those that are not used.

    Args:
        sheet: the table.
        labels: the places of its columns of drugs and channels.
        is_long: whether it has a row for each drug and channel.
        unit: that the user gave for concentrations which state none.
        has_cmax: whether the user gave a Cmax, so that the table's is not needed.
        notes: to which what is assumed is added.
    """
    headers, used = meanings_of(sheet, labels, is_long, has_cmax)
    sources, signs = _unit_columns(sheet, headers, used), _sign_columns(sheet, headers, used)
    if unit is None and {sheet.headers[i] for i in headers} - {"", "Unnamed: 0"} == _FDA:
        unit, file = "nM", sheet.path.name
        notes.append(f"{file} has the layout of FDA's tables, and so is taken to be in nM.")
        notes.append("FDA's own scores use only three of its Hill curves: --block INa,INaL,ICaL.")
    only = _only_unit(sheet, used, bool(sources))
    columns = []
    for place, header in used.items():
        stated = _stated_units(sheet, place, header, sources.get(place))
        default = _default_unit(header, used, unit, only)
        bounds = signs_of(sheet.columns[signs[place]]) if place in signs else [""] * len(stated)
        assumed = header.quantity in CONCENTRATIONS and not (header.unit or unit) and bool(only)
        columns.append(Column(place, header, [u or default for u in stated], bounds, assumed))
    taken = {*used, *sources.values(), *signs.values()}
    return columns, [
        i for i in headers if i not in taken and (sheet.headers[i] or any(sheet.columns[i]))
    ]
