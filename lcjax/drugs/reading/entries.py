"""What one cell of a drug table says: a number, a bound, or that nothing was measured."""

import math
import re
from typing import NamedTuple

from lcjax.data.reading import text
from lcjax.data.reading.workbook import stored_number
from lcjax.drugs.drug import plain
from lcjax.drugs.reading.units import take_concentrations, tidy, unit_named

#: Signs before a number, or in a column of their own, and the bound that each makes of it.
RELATIONS = dict.fromkeys((">=", "=>", ">>", ">", "≥", "⩾", "≧"), ">")
RELATIONS |= dict.fromkeys(("<=", "=<", "<<", "<", "≤", "⩽", "≦"), "<")
RELATIONS |= dict.fromkeys(("=", "~", "≈", "ca.", "approx."), "")

_NOT_MEASURED = re.compile(
    r"n[dtacrb]|nan|ka|tb[dc]|null|none|missing|unknown|pending|nodata|un(tested|determined)"
    r"|not(determined|det|tested|measured|done|available|applicable|reported|calculated|assessed)"
)
_NO_BLOCK = re.compile(r"no(block|effect|inhibition|activity)|inactive|notactive|ne|ni")
_NUMBER = r"[+-]?(?:\d(?:[\d.,']| (?=\d{3}\b))*(?<![,'])|[.,]\d+)(?:e[+-]?\d+)?"
_ENTRY = re.compile(
    rf"(?P<relation>{'|'.join(map(re.escape, RELATIONS))})? ?(?P<digits>{_NUMBER})"
    r"(?: ?[x\u00d7*·] ?10\^\(?(?P<power>[+-]?\d+)\)?)?(?P<rest>.*)",
    re.I,
)
_SPREAD = re.compile(
    rf"± ?{_NUMBER}(?: ?%)?|[(\[](?=[^()\[\]]*\d)(?:[\d\s.,;:=%±-]|to|ci|n|sd|sem?|(?<=\d)e)+[)\]]"
    r"|[,;]? ?\bn ?= ?\d+",
    re.I,
)


class Entry(NamedTuple):
    """The parts of a cell. With no digits, it says that nothing was measured or blocked."""

    digits: str = ""
    power: int = 0  # of ten
    bound: str = ""  # ">" or "<"
    unit: str | None = None
    spread: str = ""  # any SD, interval or count that follows the number
    no_block: bool = False


def entry_of(cell: str) -> Entry | None:
    """The parts of `cell`, or None if it is something else."""
    if text.is_number(cell):
        return Entry(cell)
    words = tidy(cell)
    # "nM" is a unit, but "NM" and "n.m." are "not measured".
    if (
        not words.strip("-_./? ")
        or _NOT_MEASURED.fullmatch(plain(words))
        or words in ("NM", "n.m.")
    ):
        return Entry()
    if _NO_BLOCK.fullmatch(plain(words)) or words == "∞":
        return Entry(no_block=True)
    if not (parts := _ENTRY.fullmatch(words)):
        return None
    rest, spread = _SPREAD.sub(" ", parts["rest"]), " ".join(_SPREAD.findall(parts["rest"]))
    found, others = take_concentrations(rest)
    unit = found.pop() if len(found) == 1 and not others.strip("()[] ") else unit_named(rest)
    if rest.strip() and unit is None:
        return None
    bound = RELATIONS[(parts["relation"] or "=").lower()]
    return Entry(parts["digits"], int(parts["power"] or 0), bound, unit, spread)


def has_number(cell: str) -> bool:
    entry = entry_of(cell)
    return bool(entry and entry.digits) and unit_named(cell) is None


def number_of(cell: str, entry: Entry, decimal: str, certain: bool) -> float | None:
    """The entry's number: NaN if it has none, and None if it does not suit the decimal mark."""
    if not entry.digits:
        return math.nan
    if stored_number(cell) is not None:
        decimal = "."
    value = text.number(entry.digits, decimal, certain)
    return value and value * float(f"1e{entry.power}")
