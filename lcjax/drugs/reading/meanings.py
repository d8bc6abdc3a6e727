"""What each column of a drug table holds, from its name, its cells and the other columns."""

import re
import warnings

from lcjax.drugs.drug import BINDING
from lcjax.drugs.reading.entries import RELATIONS, entry_of, has_number
from lcjax.drugs.reading.headers import OF_A_CHANNEL, Header, header_of
from lcjax.drugs.reading.layout import Sheet
from lcjax.drugs.reading.units import tidy
from lcjax.errors import LcjaxWarning

Headers = dict[int, Header]

_UNUSED = Header(role="other")
# Short names of channels that are more often something else, as in "Na (mM)".
_AN_ION = re.compile(r"(na|sodium|cal|to)\b", re.I)


def key_of(header: Header) -> tuple[str, str]:
    """The quantity and channel that a column gives. A pIC50 gives an IC50."""
    return header.quantity.replace("pIC50", "IC50"), header.channel


def _with_groups(name: str, groups: list[str], is_long: bool) -> Header:
    """A header, with the channel or quantity that it lacks taken from the names above it."""
    header = header_of(name)
    # "Peak" and "late" name a channel only together with the "Nav1.5" above them.
    for depth in range(len(groups) if name and not header.channel and not is_long else 0):
        joined = " ".join([*groups[depth::-1], name])
        whole = header_of(joined)
        is_sodium = whole.channel in ("INa", "INaL") and re.search("(?i)peak|late", joined)
        if is_sodium and whole.role == "value" and not whole.fault:
            return whole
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
    return (
        has_spreads
        or "±" in name
        or (header.quantity == "h" and bool(re.search(r"[ _(]n\b", name)))
    )


def _in_context(sheet: Sheet, headers: Headers, place: int, is_long: bool) -> Header:
    """The meaning of a header that the cells or the other columns must settle."""
    header, cells = headers[place], sheet.columns[place]
    values = [each for each in headers.values() if each.role == "value" and not each.fault]
    binds = any(each.quantity in BINDING and each.quantity != "n" for each in values)
    if set(signs_of(cells)) - {""} and all(cell.strip("'") in RELATIONS for cell in cells if cell):
        return header._replace(role="relation")
    if header.role == "spread" and header.quantity and key_of(header) not in map(key_of, values):
        return header._replace(role="value") if _holds_values(sheet, place, header) else header
    if header.quantity == "slope":
        # FDA's tables of binding parameters have a slope that is not a Hill coefficient.
        has_curves = any(key_of(each)[0] == "IC50" for each in values)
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


def signs_of(cells: list[str]) -> list[str]:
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
    known = {key_of(each) for each in sound.values() if each.channel or each.quantity == "Cmax"}
    known |= {("Cmax", "")} if has_cmax else set()
    for place, each in given.items():
        has_digits = any(re.search(r"\d", cell) for cell in sheet.columns[place])
        if each.fault and has_digits and key_of(each) not in known:
            raise sheet.error(place, each.fault)
    preferred = {key_of(each) for each in sound.values() if each.preferred}
    return {i: each for i, each in sound.items() if each.preferred or key_of(each) not in preferred}


def _check_nothing_is_lost(sheet: Sheet, headers: Headers, used: Headers) -> None:
    """A channel that has numbers but no IC50 would go unblocked."""
    curves = {each.channel for each in used.values() if key_of(each)[0] == "IC50"}
    for place, each in headers.items():
        name, is_ic50 = sheet.headers[place], key_of(each)[0] == "IC50"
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
        rivals = [other for other in used.values() if key_of(other) == key_of(each)]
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


def meanings_of(
    sheet: Sheet, labels: set[int], is_long: bool, has_cmax: bool
) -> tuple[Headers, Headers]:
    """The meaning of every column but the labels, and of those whose values are used."""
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
    return headers, used
