"""The numbers of a drug table, in the units of a `Drug`."""

import math
import re
import warnings
from typing import NamedTuple

from lcjax.data.reading import text
from lcjax.data.reading.layout import find_decimal
from lcjax.data.reading.workbook import fault_of, stored_number
from lcjax.drugs.reading.columns import Column
from lcjax.drugs.reading.entries import Entry, entry_of, number_of
from lcjax.drugs.reading.layout import Sheet
from lcjax.drugs.reading.units import MILLIVOLTS, NANOMOLAR, PER_MILLISECOND, SIZES
from lcjax.errors import LcjaxWarning

_UNITS: dict[str, list[str]] = {"saturation": ["%"], "halfmax": ["nM"], "Vhalf": list(MILLIVOLTS)}
_UNITS |= {name: list(NANOMOLAR) for name in ("IC50", "Cmax")}
_UNITS |= {name: list(PER_MILLISECOND) for name in ("Ku", "Kt")}
_PLAIN = re.compile(r"-?[0-9]+\.?[0-9]*([eE][+-]?[0-9]+)?")
# An IC50 of 1 fM, beyond any drug's.
_HIGHEST_PIC50 = 15
# In nM. Few drugs dissolve to 10 mM, so a unit that puts a whole column above it is not assumed.
_SOLUBLE = 1e7


class Value(NamedTuple):
    """One measurement.

    Attributes:
        number: in nM, 1/ms, mV or as a share. It is NaN if not measured, and inf for no block.
        shown: as the table gives it, with its unit.
        bound: ">" or "<" if the true number is above or below the one that the table gives.
        interval: the central 95% of its uncertainty, in the unit of `number`, if that is stated.
    """

    number: float
    shown: str
    bound: str = ""
    interval: tuple[float, ...] = ()


NOT_MEASURED = Value(math.nan, "not measured")


def measured(values: list[Value]) -> list[Value]:
    return [value for value in values if not math.isnan(value.number)]


def decimal_mark(sheet: Sheet, labels: set[int], decimal: str | None) -> str:
    """That of the numbers which are text. Names such as 1.10 say nothing of it."""
    cells = {cell for i, column in enumerate(sheet.columns) if i not in labels for cell in column}
    if decimal is None and sheet.delimiter != ";" and "," not in "".join(cells):
        return "."
    entries = (entry_of(cell) for cell in cells if stored_number(cell) is None)
    digits = sorted(entry.digits for entry in entries if entry)
    return find_decimal(sheet.path, [digits], sheet.delimiter, decimal)


def _entry(sheet: Sheet, column: Column, row: int) -> Entry:
    cell, quantity = sheet.columns[column.place][row], column.header.quantity
    if fault := fault_of(cell):
        raise sheet.error(column.place, f"{cell!r} {fault}", row)
    entry = entry_of(cell)
    if entry is None or (entry.unit and entry.unit not in _UNITS.get(quantity, [])):
        units = f" in {', '.join(_UNITS[quantity])}" if quantity in _UNITS else ""
        cause = f"{cell[:40]!r} is not a number{units}. Correct it, or write n.d."
        raise sheet.error(column.place, cause, row)
    return entry._replace(bound=entry.bound or column.bounds[row])


def _unit(sheet: Sheet, column: Column, row: int, entry: Entry) -> str:
    quantity, name = column.header.quantity, sheet.headers[column.place]
    unit = entry.unit or column.units[row]
    if quantity in ("pIC50", "saturation"):
        return "%" * (quantity == "saturation")
    if unit is None:
        is_concentration = "nM" in _UNITS[quantity]
        remedy = f"Add one to the name, as in '{name} ({'uM' if is_concentration else '1/s'})'"
        raise sheet.error(
            column.place,
            f"The table states no unit for {name!r}. {remedy}"
            + ", or give `unit` (`--unit uM`)" * is_concentration
            + ".",
            row,
        )
    if unit not in _UNITS.get(quantity, [""]):
        raise sheet.error(column.place, f"{quantity} cannot be given in {unit}. Correct it.", row)
    return unit


def _value(sheet: Sheet, column: Column, row: int, entry: Entry, mark: str, certain: bool) -> Value:
    cell, quantity = sheet.columns[column.place][row], column.header.quantity
    if entry.no_block and quantity in ("IC50", "pIC50"):
        return Value(math.inf, cell)
    if (number := number_of(cell, entry, mark, certain)) is None:
        raise text.not_a_number(sheet.path, sheet.lines[row], entry.digits)
    if math.isnan(number):
        return NOT_MEASURED
    unit = _unit(sheet, column, row, entry)
    shown = f"{entry.bound}{number:.6g} {unit}".strip()
    if quantity == "saturation":
        return Value(number / 100, shown, entry.bound)
    if quantity != "pIC50":
        is_open = quantity == "IC50" and entry.bound == ">"
        return Value(math.inf if is_open else number * SIZES[unit], shown, entry.bound)
    if not 0 <= number <= _HIGHEST_PIC50:
        raise sheet.error(
            column.place,
            f"{number:g} is no pIC50, which is -log10 of the IC50 in mol/L. Correct it, or call "
            "the column an IC50.",
            row,
        )
    bound = {">": "<", "<": ">", "": ""}[entry.bound]
    return Value(math.inf if bound == ">" else 10.0 ** (9 - number), f"pIC50 {shown}", bound)


def _plain_values(sheet: Sheet, column: Column) -> list[Value] | None:
    """A column of plain numbers in one unit. Tables of samples are too long to parse by cell."""
    quantity, cells = column.header.quantity, sheet.columns[column.place]
    if quantity in ("pIC50", "saturation") or len(set(column.units)) != 1 or any(column.bounds):
        return None
    unit = column.units[0]
    if unit not in _UNITS.get(quantity, [""]) or not all(map(_PLAIN.fullmatch, cells)):
        return None
    size, suffix = SIZES[unit], f" {unit}".rstrip()
    return [Value(number * size, f"{number:.6g}{suffix}") for number in map(float, cells)]


def _parsed_values(sheet: Sheet, column: Column, mark: str, certain: bool) -> list[Value]:
    entries = [_entry(sheet, column, row) for row in range(len(sheet.lines))]
    values = [_value(sheet, column, row, entry, mark, certain) for row, entry in enumerate(entries)]
    pairs = zip(values, entries, strict=True)
    highest = max((v.number for v, entry in pairs if entry.digits and not entry.unit), default=0)
    if column.header.quantity == "saturation" and not column.header.unit and 0 < highest <= 1 / 100:
        raise sheet.error(
            column.place,
            "It could hold shares or percentages. Give the percentage of the current that is left "
            "at the highest doses, and add % to the name.",
        )
    return values


def values_of(sheet: Sheet, column: Column, mark: str, certain: bool) -> list[Value]:
    """A column's value in each row. `certain` is whether the user gave the decimal mark."""
    values = _plain_values(sheet, column) if mark == "." else None
    values = values or _parsed_values(sheet, column, mark, certain)
    if column.assumed and column.units[0] != "nM":
        numbers = [value.number for value in values if math.isfinite(value.number)]
        if numbers and min(numbers) > _SOLUBLE:
            cause = f"It has no unit, and cannot be in {column.units[0]}. Add one to the name."
            raise sheet.error(column.place, cause)
    return values


def note_assumed_unit(sheet: Sheet, columns: list[Column], notes: list[str]) -> None:
    """Say which columns take the unit of the others. That is CiPA's custom, but only in nM."""
    assumed = [each for each in columns if each.assumed and any(sheet.columns[each.place])]
    if not assumed:
        return
    file, unit = sheet.path.name, assumed[0].units[0]
    notes.append(f"{file} states only {unit}, so all its concentrations are taken to be in that.")
    if unit != "nM" or not any(each.header.quantity == "halfmax" for each in columns):
        names = ", ".join(repr(sheet.headers[each.place]) for each in assumed)
        message = (
            f"{file} states no unit for {names}, and {unit} is taken from its other columns. "
            "Confirm that in the name, or with `unit` (`--unit`)."
        )
        warnings.warn(message, LcjaxWarning, stacklevel=2)
