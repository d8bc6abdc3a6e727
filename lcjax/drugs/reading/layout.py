"""Where the header and the rows of a drug table are, among titles, footnotes and sheets.

A recording is found by its numbers. A drug table may have no plain number, so it is found by the
names in its header.
"""

import os
import re
import warnings
from pathlib import Path
from typing import NamedTuple

from lcjax.data.reading import layout, table, text
from lcjax.data.reading.workbook import Records, fault_of, is_merged, read_sheets
from lcjax.drugs.drug import plain
from lcjax.drugs.reading.entries import Entry, entry_of, has_number
from lcjax.drugs.reading.headers import CHANNEL_HEADERS, DRUG_HEADERS, header_of, rank_among
from lcjax.drugs.reading.units import unit_named
from lcjax.errors import InputError, LcjaxWarning

# Rows above the header that may name groups of its columns.
_GROUP_ROWS = 2
# A cell that is longer than this is a sentence, and not the name of a column.
_LONGEST_NAME = 100
_LIKE_A_UNIT = re.compile(r"[(\[].*[)\]]|\S+/\S+|\S{1,3} ?M")
_LIKE_A_VALUE = re.compile(r"\W*\d|#[A-Z]")
_LIKE_A_FOOTNOTE = re.compile(r"[*†‡^]|.*[=:]|(\S+\s+){3}|(?i:n\.?d\b|notes?\b)")


class Sheet(NamedTuple):
    """The cells of a drug table.

    Attributes:
        headers: of each column, with the rows of a header that has several joined.
        groups: for each column, the names above it or above and to its left, the nearest first.
        lines: the number of each row in the file.
        columns: the cells of each column.
        remarks: the text of titles, comments and footnotes.
    """

    path: Path
    delimiter: str
    headers: list[str]
    groups: list[list[str]]
    lines: list[int]
    columns: list[list[str]]
    remarks: list[str]

    def error(self, column: int, cause: str, row: int | None = None) -> InputError:
        line = "" if row is None else f", line {self.lines[row]}"
        name = repr(self.headers[column]) if self.headers[column] else column + 1
        return InputError(f"{self.path.name}{line}, column {name}: {cause}")


def no_columns(path: Path) -> InputError:
    return InputError(
        f"{path.name} has no column such as hERG_IC50_nM, ICaL_pIC50, Kmax or cmax_nM with "
        "numbers below it. Check its header."
    )


def find_sheets(
    path: str | os.PathLike[str], delimiter: str | None, decimal: str | None, encoding: str | None
) -> list[Sheet]:
    """The table of a text file, or those on the sheets of a workbook."""
    if (sheets := read_sheets(path)) is None:
        file, found = table.text_table(path, encoding)
        lines = layout.first_lines(file, found)
        delimiter = layout.find_delimiter(file, lines, delimiter or _delimiter(lines), decimal)
        sheets = {file: list(table.text_records(file, found, delimiter))}
    tables = [
        _sheet(name, records, at, delimiter or "\t")
        for name, records in sheets.items()
        if (at := _header_row(records)) is not None
    ]
    if not tables:
        raise no_columns(Path(path))
    return tables


def _is_label(cell: str) -> bool:
    return rank_among(cell, DRUG_HEADERS + CHANNEL_HEADERS) is not None


def _names(row: list[str]) -> tuple[int, int]:
    """How many cells of a row name a column of a drug table, and how many of those a quantity."""
    if any(map(text.is_number, row)):
        return 0, 0
    cells = [cell for cell in row if 0 < len(cell) <= _LONGEST_NAME]
    headers = [header_of(cell) for cell in cells]
    named = sum(bool(each.quantity or each.channel) for each in headers)
    return named + sum(map(_is_label, cells)), sum(bool(each.quantity) for each in headers)


def _delimiter(lines: list[str]) -> str | None:
    """The first that parts most lines, and a header into names. None leaves it to the numbers."""
    content = [line for line in lines if line.strip() and not text.is_comment(line)]
    for mark in layout.DELIMITERS[:-1]:
        parted = [line for line in content if mark in line]
        # Tabs that pad columns into line vary in number from row to row.
        ragged = mark == "\t" and len({line.count(mark) for line in parted}) > 1
        if ragged and len({len(line.split()) for line in parted}) == 1:
            return " "
        is_common = 2 * len(parted) > len(content) or len(parted) > 1
        if is_common and any(
            _names(text.split(line, mark))[0] > 1 for line in lines if mark in line
        ):
            return mark
    return None


def _is_header(row: list[str]) -> bool:
    named, quantities = _names(row)
    return named > 1 and quantities > 0 and not text.is_comment(row[0])


def _header_end(records: Records, at: int) -> int:
    end = at + 1
    while end < len(records) and _continues_header(records[at][1], records[end][1]):
        end += 1
    return end


def _heads_values(records: Records, at: int) -> bool:
    """Whether a value follows a row's quantities before another header does.

    The details above a table, such as "Assay, hERG IC50", can look like a header.
    """
    named = (
        i for i, cell in enumerate(records[at][1]) if not _is_label(cell) and _names([cell])[0]
    )
    first = next(named, 0)
    for _, row in records[_header_end(records, at) :]:
        if _is_header(row):
            return False
        if any(fault_of(cell) or _LIKE_A_VALUE.match(cell) for cell in row[first:]):
            return True
    return False


def _header_row(records: Records) -> int | None:
    """The first row that names a quantity and another column; failing that, the nearest to it."""
    best, merit = None, (False, False, 0)
    for at, (_, row) in enumerate(records[: layout.HEAD_LINES]):
        named, quantities = _names(row)
        if not (quantities or named > 1) or not _heads_values(records, at):
            continue
        if _is_header(row):
            return at
        fills_row = 2 * sum(map(bool, row)) > sum(map(bool, records[at + 1][1]))
        if (own := (fills_row, not text.is_comment(row[0]), named)) >= merit:
            best, merit = at, own
    return best


def _continues_header(header: list[str], row: list[str]) -> bool:
    """Whether `row` holds units or the second level of names, and no data."""
    cells = []
    for above, cell in zip(header, row, strict=False):
        if is_merged(cell) or not re.search(r"[^\W_]|%", cell):
            continue
        if _is_label(above) and not re.fullmatch("units?|name|id", plain(cell)):
            return False
        cells.append(cell)
    if any(map(has_number, cells)):
        return False
    # Where the table has a column of names, a row that leaves it empty is not data.
    is_unnamed = any(map(_is_label, header))
    return all(map(_is_label, cells)) or any(
        is_unnamed
        or unit_named(cell)
        or _LIKE_A_UNIT.fullmatch(cell)
        or header_of(cell).role != "other"
        for cell in cells
        if entry_of(cell) not in (Entry(), Entry(no_block=True))
    )


def _joined(cells: list[str]) -> str:
    """The name of a column from its cells in each row of the header."""
    first, *others = [cell for cell in cells if cell] or [""]
    if _is_label(first):
        return first
    others = [cell for cell in others if not text.is_missing(cell)]
    bare = [cell for cell in others if unit_named(cell) and cell[0] not in "(["]
    return " ".join([first, *(f"({cell})" if cell in bare else cell for cell in others)])


def _header(above: list[list[str]], own: list[list[str]]) -> tuple[list[str], list[list[str]]]:
    """Each column's name and groups. A merged cell is saved as its first cell and empty ones."""
    width = max(map(len, own))
    rows = [
        ["" if is_merged(cell) else table.column_name(cell) for cell in row[:width]]
        + [""] * (width - len(row))
        for row in above + own
    ]
    names, groups = [], []
    for column in range(width):
        cells = [row[column] for row in rows]
        upper, lower = cells[: len(above)][::-1], cells[len(above) :]
        if not any(lower) and sum(map(bool, rows[len(above) - 1])) > 1:
            lower = upper[:1]
        names.append(_joined([*lower, *filter(unit_named, upper[:1] if any(lower) else [])]))
        left = [next(filter(None, row[column::-1]), "") for row in rows[-2::-1]]
        groups.append([name for name in left if 0 < len(name) <= _LONGEST_NAME])
    return names, groups


def _is_footnote(row: list[str], width: int) -> bool:
    alone = width > 1 and not any(row[1:])
    # An unquoted footnote is parted at its commas.
    parted = len(row) < width and not any(map(has_number, row))
    return (alone or parted) and bool(_LIKE_A_FOOTNOTE.match(row[0])) and not has_number(row[0])


def _sheet(path: Path, records: Records, at: int, delimiter: str) -> Sheet:
    header, end = records[at][1], _header_end(records, at)
    above, own = ([row for _, row in part] for part in (records[:at], records[at:end]))
    remarks, rows = [cell for row in above for cell in row], []
    for line, row in records[end:]:
        if table.is_remark(path, line, row):
            remarks += row
        elif row not in own:
            rows.append((line, row))
    while rows and _is_footnote(rows[-1][1], len(header)):
        remarks += rows.pop()[1]
    if len(rows) > 1 and table.is_total(rows[-1][1]):
        message = f"{path.name}, line {rows.pop()[0]} is a row of totals, and was skipped."
        warnings.warn(message, LcjaxWarning, stacklevel=2)
    if delimiter == " ":
        # NumPy writes its header as a comment, and R gives no name to its row names.
        extra = len(header) - len(rows[0][1]) if rows else 0
        own[0] = header[1:] if extra == 1 and header[0] == "#" else [""] * (extra == -1) + header
    plain_above = [row for row in above if not text.is_comment(row[0])]
    names, groups = _header(plain_above[-_GROUP_ROWS:], own)
    table.check_lengths(path, names, rows)
    columns = [[row[i] if i < len(row) else "" for _, row in rows] for i in range(len(names))]
    return Sheet(path, delimiter, names, groups, [line for line, _ in rows], columns, remarks)
