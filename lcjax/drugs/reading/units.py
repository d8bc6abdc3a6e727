"""The units of a drug table, as its headers and cells spell them."""

import re
import unicodedata

from lcjax.errors import InputError

NANOMOLAR = {"pM": 1e-3, "nM": 1.0, "uM": 1e3, "mM": 1e6, "M": 1e9}
PER_MILLISECOND = {"1/ms": 1.0, "1/s": 1e-3, "1/min": 1e-3 / 60, "1/h": 1e-3 / 3600}
MILLIVOLTS = {"mV": 1.0, "V": 1e3}
#: What a number in each unit is multiplied by, to be in the unit of a `Drug`.
SIZES = NANOMOLAR | PER_MILLISECOND | MILLIVOLTS | {"": 1.0}

_PREFIXES = {"pico": "p", "nano": "n", "micro": "u", "milli": "m"}
_PER_LITRE = r"[ _]?(?:/|per|_)[ _]?(?:l|liter|litre|dm\^?3)|[ .·*]?(?:l\^?-1|dm\^?-3)"
# A µ that was lost in saving leaves "(?M)", "(_M)" or "( M)". None of those may pass for molar.
_LOST_MICRO = re.compile(r"(?<=[(\[{_ ])_(?=M\b)|(?<=[(\[{_]) (?=M[)\]}]|M$)")
_CONCENTRATION = re.compile(
    r"(?<![a-z0-9?\x80-\U0010ffff])"
    rf"(pico|nano|micro|milli|[pnum])?(?:molar|mol(?:{_PER_LITRE})|m(?:/l)?)(?![^\W_]|[/^])",
    re.I,
)
_RATES = {
    spelling.format(time): unit
    for unit, times in zip(PER_MILLISECOND, ("ms msec", "s sec second", "min", "h hr"), strict=True)
    for time in times.split()
    for spelling in ("1/{}", "/{}", "per{}", "{}1", "1{}")
} | {"hz": "1/s", "ms": "1/ms"}
_SUPERSCRIPTS = re.compile("[\u00b2\u00b3\u00b9\u2070-\u207f\u02b0-\u02b8\u1d43-\u1d5b\u1d9c]+")
_FOOTNOTE_MARK = re.compile(r"[*†‡§¶]+(?=\W*$|\s)|\^[a-m]\b")


def tidy(cell: str) -> str:
    """Text with plain signs and spaces, u for µ, ^ before a superscript, and no footnote marks."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", _SUPERSCRIPTS.sub(r"^\g<0>", cell))
        cell = re.sub("[\u2010-\u2015\u2212]", "-", re.sub("\u03bc ?|\u039c(?=M)", "u", cell))
    cell = _LOST_MICRO.sub("?", cell.replace("+/-", "±").replace("+-", "±"))
    return " ".join(_FOOTNOTE_MARK.sub(" ", cell).split())


def take_concentrations(text: str) -> tuple[set[str], str]:
    """The units of concentration in tidy text, and the text without them."""
    prefixes = (prefix.lower() for prefix in _CONCENTRATION.findall(text))
    return {_PREFIXES.get(p, p) + "M" for p in prefixes}, _CONCENTRATION.sub(" ", text)


def unit_named(word: str) -> str | None:
    """The unit that `word` is, with nothing else but brackets."""
    found, rest = take_concentrations(tidy(word))
    if len(found) == 1 and not rest.strip("()[]{} "):
        return found.pop()
    letters = re.sub(r"[^\w/%]|_", "", tidy(word).lower())
    return (_RATES | {"mv": "mV", "v": "V", "%": "%", "percent": "%"}).get(letters)


def concentration_unit(word: str) -> str:
    if (unit := unit_named(str(word))) not in NANOMOLAR:
        raise InputError(f"Unknown unit {word!r}. Choose from: {', '.join(NANOMOLAR)}.")
    return str(unit)
