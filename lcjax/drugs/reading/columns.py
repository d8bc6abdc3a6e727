"""What each column of a drug table holds, and in which unit. Whatever is in doubt is refused."""

import re
import warnings
from typing import NamedTuple

from lcjax.drugs.drug import BINDING, CHANNELS, plain
from lcjax.drugs.reading.entries import RELATIONS, entry_of, has_number
from lcjax.drugs.reading.headers import CONCENTRATIONS, OF_A_CHANNEL, Header, header_of
from lcjax.drugs.reading.layout import Sheet
from lcjax.drugs.reading.units import NANOMOLAR, take_concentrations, tidy, unit_named
from lcjax.errors import LcjaxWarning

Headers = dict[int, Header]

# FDA's tables state no unit. They are known by having just these columns, and are in nM.
_FDA = {f"{c.replace('IKr', 'hERG')}_{kind}" for c in CHANNELS for kind in ("IC50", "h")}
# The units of CiPA's binding parameters, whose tables state none.
_CIPA_UNITS = {"Ku": "1/ms", "Kt": "1/ms", "Vhalf": "mV", "halfmax": "nM"}
_UNUSED = Header(role="other")
_BARE_UNIT = re.compile(r"(conc|concentration|standard|value|result)?(units?|uom)(ofmeasure)?\d*")
# Short names of channels that are more often something else, as in "Na (mM)".
_AN_ION = re.compile(r"(na|sodium|cal|to)\b", re.I)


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


def _key(header: Header) -> tuple[str, str]:
    return header.quantity.replace("pIC50", "IC50"), header.channel


def _with_groups(name: str, groups: list[str], is_long: bool) -> Header:
    """A header, with the channel or quantity that it lacks taken from the names above it."""
    header = header_of(name)
    for group in map(header_of, groups if name and header.role == "value" else ()):
        if group.role != "value":
            continue
        if (
            not header.quantity
            and group.quantity
            and (header.channel or header.replicate or header.preferred)
        ):
            unit = header.unit or group.unit
            header = header._replace(quantity=group.quantity, unit=unit, fault=group.fault)
        of_a_channel = header.quantity in (*OF_A_CHANNEL, "slope", "n", "")
        if of_a_channel and not header.channel and not is_long and not group.fault:
            header = header._replace(channel=group.channel)
            if header.quantity == "IC50" and group.channel and not group.quantity:
                header = header._replace(unit=header.unit or group.unit)
    return header


def _is_fraction(cell: str) -> bool:
    entry = entry_of(cell)
    return bool(entry and re.search(r"[.,]0*[1-9]", entry.digits))


def _holds_values(sheet: Sheet, place: int, header: Header) -> bool:
    """Whether a column such as "IC50 ± SD" or "Hill (n)" does, as "IC50 SD" does not."""
    name = tidy(sheet.headers[place]).lower()
    has_spreads = any(entry and entry.spread for entry in map(entry_of, sheet.columns[place]))
    return has_spreads or "±" in name or (header.quantity == "h" and "(n)" in name)


def _in_context(sheet: Sheet, headers: Headers, place: int, is_long: bool) -> Header:
    """The meaning of a header that the cells or the other columns must settle."""
    header, cells = headers[place], sheet.columns[place]
    values = [each for each in headers.values() if each.role == "value" and not each.fault]
    binds = any(each.quantity in BINDING and each.quantity != "n" for each in values)
    if set(_signs(cells)) - {""} and all(cell.strip("'") in RELATIONS for cell in cells if cell):
        return header._replace(role="relation")
    if header.role == "spread" and header.quantity and _key(header) not in map(_key, values):
        return header._replace(role="value") if _holds_values(sheet, place, header) else header
    if header.quantity == "slope":
        # FDA's tables of binding parameters have a slope that is not a Hill coefficient.
        has_curves = any(_key(each)[0] == "IC50" for each in values)
        is_hill = has_curves and (is_long or header.channel or not binds)
        return header._replace(quantity="h") if is_hill else _UNUSED
    if header.quantity == "n" and binds and header.channel in ("", "IKr"):
        return header._replace(channel="")
    if header.quantity == "n":
        has_hill = any(e.quantity == "h" and header.channel in ("", e.channel) for e in values)
        if not has_hill and any(map(_is_fraction, cells)):
            cause = "It is not a count of cells. If it is the Hill coefficient, call it 'Hill'."
            raise sheet.error(place, cause)
        return _UNUSED
    return _UNUSED if header.quantity in BINDING and not binds else header


def _signs(cells: list[str]) -> list[str]:
    return [RELATIONS.get(cell.strip("'"), "") for cell in cells]


def _with_channels(sheet: Sheet, headers: Headers) -> Headers:
    """Headers in which each "Hill" has the channel of the IC50 before it, if each IC50 has one."""
    curves = {
        place: each
        for place, each in headers.items()
        if each.role == "value" and each.quantity in ("IC50", "pIC50", "h") and not each.fault
    }
    places = list(curves)
    pairs = list(zip(places[::2], places[1::2], strict=False))
    if 2 * len(pairs) == len(places) and all(
        curves[first].quantity != "h" and curves[second].quantity == "h" for first, second in pairs
    ):
        headers = headers | {
            second: curves[second]._replace(channel=curves[second].channel or curves[first].channel)
            for first, second in pairs
        }
    for place, each in headers.items():
        if (
            each.role == "value"
            and each.quantity in OF_A_CHANNEL
            and not (each.channel or each.fault)
        ):
            name = f"hERG {sheet.headers[place]}"
            raise sheet.error(place, f"It names no channel. Call it, say, {name!r}.")
    return headers


def _values(sheet: Sheet, headers: Headers, has_cmax: bool) -> Headers:
    """The columns to use. One with a fault is passed over only if another gives its quantity."""
    given = {i: each for i, each in headers.items() if each.role == "value" and each.quantity}
    sound = {i: each for i, each in given.items() if not each.fault}
    known = {_key(each) for each in sound.values() if each.channel or each.quantity == "Cmax"}
    known |= {("Cmax", "")} if has_cmax else set()
    for place, each in given.items():
        has_digits = any(re.search(r"\d", cell) for cell in sheet.columns[place])
        if each.fault and has_digits and _key(each) not in known:
            raise sheet.error(place, each.fault)
    preferred = {_key(each) for each in sound.values() if each.preferred}
    return {i: each for i, each in sound.items() if each.preferred or _key(each) not in preferred}


def _check_nothing_is_lost(sheet: Sheet, headers: Headers, used: Headers) -> None:
    """A channel that has numbers but no IC50 would go unblocked."""
    curves = {each.channel for each in used.values() if _key(each)[0] == "IC50"}
    for place, each in headers.items():
        name, is_ic50 = sheet.headers[place], _key(each)[0] == "IC50"
        if (
            place in used
            or each.channel in curves
            or not any(map(has_number, sheet.columns[place]))
        ):
            continue
        if not (is_ic50 and not curves) and (not each.channel or _AN_ION.match(name)):
            continue
        remedy = f"If it holds IC50s, call it, say, '{each.channel or 'hERG'} IC50 (uM)'."
        if is_ic50 or each.role == "value":
            raise sheet.error(place, f"It is not clear what it holds. {remedy}")
        message = f"{sheet.path.name} has {name!r}, but no IC50 for {each.channel}. {remedy}"
        warnings.warn(message, LcjaxWarning, stacklevel=2)


def _warn_of_rivals(sheet: Sheet, headers: Headers, used: Headers) -> None:
    """Warn of a Hill coefficient or a free Cmax that is in the table, and is not the one used."""
    for place, each in headers.items():
        name = sheet.headers[place]
        if place in used or not any(map(has_number, sheet.columns[place])):
            continue
        rivals = [other for other in used.values() if _key(other) == _key(each)]
        is_hill = each.quantity == "h" and "hill" in name.lower() and not rivals
        if is_hill and each.role == "other":
            message = "If it holds the Hill coefficients, call it, say, 'hERG Hill'."
        elif each.fault and each.preferred and any(not other.preferred for other in rivals):
            message = each.fault
        else:
            continue
        warnings.warn(
            f"In {sheet.path.name}, {name!r} is not used. {message}", LcjaxWarning, stacklevel=2
        )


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
    has_curves = any(_key(each)[0] == "IC50" for each in used.values())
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
        if header.role != "relation" or not any(_signs(sheet.columns[place])):
            continue
        about = _described(header, used)
        about = [i for i in about if header.quantity or _key(used[i])[0] == "IC50"]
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
    headers = {
        i: _with_groups(name, sheet.groups[i], is_long)
        for i, name in enumerate(sheet.headers)
        if i not in labels
    }
    for place in (i for i in headers if i and not sheet.headers[i]):
        if any(map(has_number, sheet.columns[place])):
            raise sheet.error(place, "It has numbers, but no name. Add one to the header.")
    headers = {place: _in_context(sheet, headers, place, is_long) for place in headers}
    headers = headers if is_long else _with_channels(sheet, headers)
    used = _values(sheet, headers, has_cmax)
    _check_nothing_is_lost(sheet, headers, used)
    _warn_of_rivals(sheet, headers, used)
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
        bounds = _signs(sheet.columns[signs[place]]) if place in signs else [""] * len(stated)
        assumed = header.quantity in CONCENTRATIONS and not (header.unit or unit) and bool(only)
        columns.append(Column(place, header, [u or default for u in stated], bounds, assumed))
    taken = {*used, *sources.values(), *signs.values()}
    return columns, [
        i for i in headers if i not in taken and (sheet.headers[i] or any(sheet.columns[i]))
    ]
