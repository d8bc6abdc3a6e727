"""The sd or the interval that a table states for an IC50 or a Hill coefficient."""

import math
import re
import statistics
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from lcjax.data.reading import text
from lcjax.data.reading.workbook import stored_number
from lcjax.drugs.drug import Z_95
from lcjax.drugs.reading.columns import Column
from lcjax.drugs.reading.entries import entry_of, number_of
from lcjax.drugs.reading.headers import header_of
from lcjax.drugs.reading.layout import Sheet
from lcjax.drugs.reading.units import NANOMOLAR, take_concentrations, tidy
from lcjax.drugs.reading.values import Value
from lcjax.errors import LcjaxWarning

_QUANTITIES = "IC50", "pIC50", "h"
# What a header says that its column holds. The first that has a word in it applies.
_KINDS = {
    "": "range|iqr|min|max|var(iance)?|log(10)?|fold|geometric",
    "low": "lower|low|lo|lc[il]",
    "high": "upper|high|hi|uc[il]",
    "interval": "ci|confidence",
    "percent": "cv|rsd",
    "sd": "sd|sem?|std|stdev|stderr|err(or)?|dev(iation)?",
}
_LEVEL = re.compile(r"(?<![\d.,])(9[059]) ?%|(?<![\d.,])(9[059]) ?_?ci|ci[ _]?(9[059])(?![\d.,])")
_COUNT = re.compile(r"[,;]? ?\bn ?= ?\d+")


class _Stated(NamedTuple):
    """A spread in the unit of its number: an sd, or the ends of an interval with this `z`."""

    sd: float = math.nan
    low: float = math.nan
    high: float = math.nan
    z: float = Z_95


def _kind(name: str) -> str | None:
    words = re.findall("[a-z]+", re.sub(r"\b(s)\.([de])\.(m?)", r"\1\2\3", tidy(name).lower()))
    found = (k for k, pattern in _KINDS.items() if any(re.fullmatch(pattern, w) for w in words))
    return next(found, None)


def _z(*texts: str) -> float:
    """Half the width of an interval in sds, for the level that is stated or else for 95%."""
    found = _LEVEL.search(" ".join(texts).lower())
    level = int(next(filter(None, found.groups()))) if found else 95
    return statistics.NormalDist().inv_cdf(0.5 + level / 200)


def spread_columns(
    sheet: Sheet, columns: Sequence[Column], unused: Sequence[int]
) -> dict[int, dict[str, int]]:
    """For the place of each column of values, those of its spreads by their kind.

    One that names no quantity is about the column before it. After an IC50 and its Hill coefficient
    that is in doubt, unless the IC50 has a spread of its own.
    """
    found: dict[int, dict[str, int]] = {}
    for place in unused:
        header, kind = header_of(sheet.headers[place]), _kind(sheet.headers[place])
        about = [
            each
            for each in columns
            if header.quantity in ("", each.header.quantity)
            and header.channel in ("", each.header.channel)
        ]
        before = sorted(each for each in about if each.place < place)
        about = about if header.quantity and len(about) == 1 else before[-1:]
        if not (kind and about and about[0].header.quantity in _QUANTITIES):
            continue
        follows_both = about[0].header.quantity == "h" and not header.quantity
        if not follows_both or (before[1:] and before[-2].place in found):
            found.setdefault(about[0].place, {})[kind] = place
    return found


def _numbers(words: str, mark: str) -> list[float]:
    pattern = rf"(?:\d+(?:{re.escape(mark)}\d+)?|{re.escape(mark)}\d+)(?:e[+-]?\d+)?"
    return [float(each.replace(mark, ".")) for each in re.findall(pattern, words)]


def _in_words(words: str, header: str, number: float, mark: str) -> _Stated | None:
    """From what follows a number in its cell, or from a cell with both ends of an interval."""
    words, kind = _COUNT.sub("", tidy(words).lower()), _kind(header)
    is_interval = kind == "interval" or "ci" in words
    z = _z(words, header) if is_interval else Z_95
    numbers = _numbers(_LEVEL.sub("", words) if "ci" in words else words, mark)
    if kind == "" or len(numbers) not in (1, 2) or (numbers[1:] and "±" in words):
        return None
    if numbers[1:]:
        return _Stated(low=min(numbers), high=max(numbers), z=z)
    size = numbers[0] * (number / 100 if re.search(r"%(?! ?ci)", words) else 1)
    if is_interval:
        return _Stated(low=number - size, high=number + size, z=z) if "±" in words else None
    # A lone number in brackets may be a count.
    return _Stated(size) if kind == "sd" or re.search("±|s[de]", words) else None


def _in_columns(
    sheet: Sheet, places: dict[str, int], row: int, number: float, unit: str | None, mark: str
) -> _Stated | None:
    found: dict[str, float] = {}
    for kind, place in places.items():
        cell, name = sheet.columns[place][row], sheet.headers[place]
        own = take_concentrations(tidy(cell))[0] or take_concentrations(tidy(name))[0]
        size = NANOMOLAR[own.pop()] / NANOMOLAR[unit] if unit in NANOMOLAR and own else 1.0
        if kind == "interval":
            stated = None if stored_number(cell) else _in_words(cell, name, number / size, mark)
            return stated and stated._replace(low=size * stated.low, high=size * stated.high)
        is_share = kind == "percent" or (kind == "sd" and "%" in cell + name)
        cell = cell.strip("'±% ") if stored_number(cell) is None else cell
        if (entry := entry_of(cell)) and (value := number_of(cell, entry, mark, True)) is not None:
            found["sd" if is_share else kind] = value * (number / 100 if is_share else size)
    stated = _Stated(**found, z=_z(*(sheet.headers[place] for place in places.values())))
    return None if math.isnan(stated.sd) and math.isnan(stated.low + stated.high) else stated


def _log_reaches(stated: _Stated, number: float, quantity: str) -> tuple[float, float] | None:
    """How far the central 95% reaches below and above the value, in its natural logarithm."""
    sd, low, high, z = stated
    if not (sd >= 0 if not math.isnan(sd) else 0 < low <= number <= high):
        return None
    if quantity == "pIC50":
        below, above = (sd, sd) if sd >= 0 else ((high - number) / z, (number - low) / z)
        return Z_95 * math.log(10) * below, Z_95 * math.log(10) * above
    if sd >= 0:
        # The log-normal distribution with this median and this sd.
        reach = Z_95 * math.sqrt(math.log((1 + math.sqrt(1 + 4 * (sd / number) ** 2)) / 2))
        return reach, reach
    return Z_95 / z * math.log(number / low), Z_95 / z * math.log(high / number)


def with_intervals(
    sheet: Sheet,
    column: Column,
    values: list[Value],
    places: dict[str, int],
    mark: str,
    notes: list[str],
) -> list[Value]:
    """The values of a column, each with its interval if its cell or one of `places` states any."""
    cells, name = sheet.columns[column.place], sheet.headers[column.place]
    quantity, changed = column.header.quantity, list(values)
    for row in (row for row, cell in enumerate(cells) if places or not text.is_number(cell)):
        value, entry = values[row], entry_of(cells[row])
        if entry is None or value.bound or not 0 < value.number < math.inf:
            continue
        number, unit = (
            number_of(cells[row], entry, mark, True) or 0.0,
            entry.unit or column.units[row],
        )
        stated = _in_columns(sheet, places, row, number, unit, mark) if places else None
        stated = stated or _in_words(entry.spread, name, number, mark)
        if quantity not in _QUANTITIES or stated is None:
            unused = f"In {sheet.path.name}, what follows a number in {name!r} is not used."
            notes += [unused] * bool(entry.spread)
        elif reaches := _log_reaches(stated, number, quantity):
            ends = value.number * math.exp(-reaches[0]), value.number * math.exp(reaches[1])
            changed[row] = value._replace(interval=ends)
        else:
            message = (
                f"{sheet.path.name}, line {sheet.lines[row]}: the spread of {name!r} is not used. "
                "Give an sd of zero or more, or an interval above zero that holds the value."
            )
            warnings.warn(message, LcjaxWarning, stacklevel=2)
    return changed
