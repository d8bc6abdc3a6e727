"""The measurements of each drug in a table, whatever its layout."""

from collections.abc import Sequence
from typing import NamedTuple

from lcjax.drugs.reading import rows
from lcjax.drugs.reading.columns import Column, find_columns
from lcjax.drugs.reading.headers import OF_A_CHANNEL, header_of
from lcjax.drugs.reading.layout import Sheet, no_columns
from lcjax.drugs.reading.spreads import spread_columns, with_intervals
from lcjax.drugs.reading.values import (
    NOT_MEASURED,
    Value,
    decimal_mark,
    measured,
    note_assumed_unit,
    values_of,
)

#: A quantity and its channel, which is empty for Cmax and the binding parameters.
Key = tuple[str, str]
#: The replicates of each quantity. Those of one channel at one index were fitted together.
Measurements = dict[Key, list[Value]]

# Two columns agree if their ratio is within this. A pIC50 with one decimal is rounded by 12%.
_ROUNDING = 1.13


class Table(NamedTuple):
    """The drugs of a table.

    Attributes:
        names: as first spelled, by `name_key`. It is empty if the table names no drug.
        drugs: by `name_key`, or under "" if the table names none.
    """

    name: str
    names: dict[str, str]
    drugs: dict[str, Measurements]
    notes: list[str]


def _either(
    sheet: Sheet, row: int, first: tuple[Column, Value], second: tuple[Column, Value]
) -> tuple[Column, Value]:
    """One value of two columns that give it, such as an IC50 and its pIC50."""
    if first[1] is NOT_MEASURED or second[1] is NOT_MEASURED:
        return second if first[1] is NOT_MEASURED else first
    low, high = sorted((first[1].number, second[1].number))
    forms = {(column.header.quantity, column.units[row]) for column, _ in (first, second)}
    if low == high or (len(forms) > 1 and high <= _ROUNDING * low):
        return second if first[0].header.quantity == "pIC50" else first
    raise sheet.error(
        second[0].place,
        f"There are two columns for this, and {sheet.headers[first[0].place]!r} differs. Keep one, "
        "or number them if they are replicates, as in 'hERG IC50 (uM) rep 2'.",
        row,
    )


def _gathered(
    sheet: Sheet,
    columns: list[tuple[Column, list[Value]]],
    own: list[int],
    channels: list[str] | None,
) -> Measurements:
    """The measurements in one drug's rows. A replicate is a row, or a numbered column of one."""
    found: dict[Key, dict[tuple[int, int], tuple[Column, Value]]] = {}
    for column, values in columns:
        header = column.header
        quantity = header.quantity.replace("pIC50", "IC50")
        by_row = channels if quantity in OF_A_CHANNEL and not header.channel else None
        for row in own:
            cells = found.setdefault((quantity, by_row[row] if by_row else header.channel), {})
            place, new = (row, header.replicate), (column, values[row])
            cells[place] = _either(sheet, row, cells[place], new) if place in cells else new
    measurements = {}
    for (quantity, channel), cells in found.items():
        places = found.get(("IC50", channel), cells).keys()
        if any(replicate for _, replicate in cells.keys() - places):
            cause = "Its replicates are not numbered as those of its IC50 are. Number them alike."
            raise sheet.error(next(iter(cells.values()))[0].place, cause)
        # A Hill coefficient that is given once holds for each numbered column of its row.
        chosen = (cells.get(place) or cells.get((place[0], 0)) for place in sorted(places))
        measurements[quantity, channel] = [each[1] if each else NOT_MEASURED for each in chosen]
    return _without_repeats(measurements) if channels else measurements


def _without_repeats(measurements: Measurements) -> Measurements:
    """In a table with a row for each channel, a value that is only repeated is one value."""
    distinct = {
        key: list({value.number: value for value in measured(values)}.values()) or [NOT_MEASURED]
        for key, values in measurements.items()
    }
    has_replicates = any(values[1:] for (_, channel), values in distinct.items() if channel)
    return {
        key: values if (key[1] and has_replicates) or distinct[key][1:] else distinct[key]
        for key, values in measurements.items()
    }


def table_of(
    sheet: Sheet, unit: str | None, decimal: str | None, has_cmax: bool, wanted: Sequence[str]
) -> Table:
    """The drugs of a sheet. The other arguments say what the user gave to `read_drugs`."""
    notes: list[str] = []
    named = rows.drug_column(sheet)
    sheet = rows.without_summaries(sheet, named)
    headers = (each for each in map(header_of, sheet.headers) if each.role != "other")
    lacks_channel = any(each.quantity in OF_A_CHANNEL and not each.channel for each in headers)
    listed = rows.channel_column(sheet) if lacks_channel else None
    labels = {place for place in (named, listed) if place is not None}
    columns, unused = find_columns(sheet, labels, listed is not None, unit, has_cmax, notes)
    if not columns:
        raise no_columns(sheet.path)
    drugs = None if named is None else rows.drugs_of(sheet, named, listed, notes)
    if drugs is None:
        rows.require_one_drug(sheet, unused, wanted)
    else:
        rows.warn_of_other_names(sheet, drugs, unused)
    channels = None if listed is None else rows.channels_of(sheet, listed, drugs, unused, notes)
    mark = decimal_mark(sheet, labels, decimal)
    spreads, values = spread_columns(sheet, columns, unused), []
    for each in columns:
        plain, places = (
            values_of(sheet, each, mark, decimal is not None),
            spreads.get(each.place, {}),
        )
        values.append((each, with_intervals(sheet, each, plain, places, mark, notes)))
        unused = [place for place in unused if place not in places.values()]
    note_assumed_unit(sheet, columns, notes)
    if others := [sheet.headers[place] for place in unused if sheet.headers[place]]:
        notes.append(f"These columns of {sheet.path.name} are not used: {', '.join(others)}.")
    own: dict[str, list[int]] = {}
    for row, name in enumerate(drugs or [""] * len(sheet.lines)):
        own.setdefault(rows.name_key(name), []).append(row)
    return Table(
        sheet.path.name,
        {key: drugs[found[0]] for key, found in own.items()} if drugs else {},
        {key: _gathered(sheet, values, found, channels) for key, found in own.items()},
        list(dict.fromkeys(notes)),
    )
