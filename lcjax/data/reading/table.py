"""Tables of named columns, such as a population's parameters and results."""

import csv
import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcjax.atomic import write_whole
from lcjax.data.reading import text, units
from lcjax.data.reading.layout import HEAD_LINES, Layout, find_layout, layout_of
from lcjax.data.reading.workbook import (
    Records,
    fault_of,
    is_merged,
    read_sheets,
    several_tables,
    stored_number,
)
from lcjax.errors import InputError, LcjaxWarning
from lcjax.populations.parameter_sets import ROW_NAMES

# A table is held as text while it is read, which takes many times its size.
MAX_TABLE_BYTES = 200_000_000

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_TOTAL = "(grand )?(totals?|sum):?"
# Text that a spreadsheet would run as a formula, or turn into a number, date or truth value.
# Such text is written after an apostrophe, and so is any that lcjax would read differently.
_NOT_TEXT = re.compile(
    rf"[\s=+\-@'#%\uff1d\uff0b\uff0d\uff20]|//|```|.*\s\Z|[\d.,:/$%() e+-]+\Z|(true|false)\Z"
    rf"|{_MONTH}[ -]?\d+\Z|\d+[ -]?{_MONTH}\Z|{_TOTAL}\Z",
    re.I | re.S,
)


def read_table(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> dict[str, np.ndarray]:
    """Read a table with a header, from a text file or an .xlsx workbook.

    Args:
        path: a text file of up to 200 MB, or a workbook. `"book.xlsx:Cells"` chooses a sheet.
        delimiter: as for `read_trace`, and so are `decimal` and `encoding`.

    Returns:
        Columns by name, in the file's order. One of numbers is float64, with NaN for an empty
        cell, and any other is an array of `str` objects. A column of numbers with a slip in it
        raises `InputError`, naming the line.

    Example:
        `lcjax.solve_population(model, lcjax.read_table("cells.xlsx"))`
    """
    if (sheets := read_sheets(path)) is not None:
        file, layout = _sheet_with_table(sheets, decimal)
        records = sheets[file]
    else:
        file, found = text_table(path, encoding)
        layout = find_layout(file, found, delimiter, decimal)
        records = list(text_records(file, found, layout.delimiter))
    names, rows = _header_and_rows(file, records, layout)
    lines = [line for line, _ in rows]
    table = {}
    for i, name in enumerate(names):
        cells = [row[i] if i < len(row) else "" for _, row in rows]
        if name in table:
            raise InputError(f"{file.name} has two columns called {name!r}. Rename one.")
        if name and not (i == 0 and name == "Unnamed: 0"):
            table[name] = _column(file, name, lines, cells, layout)
        elif i == 0 and not all(cell.isdigit() or not cell for cell in cells):
            # Row names from R or pandas.
            table["label"] = _column(file, name, lines, cells, layout)
        elif i > 0 and any(cells):
            raise InputError(f"Column {i + 1} of {file.name} has no name. Add one to the header.")
    return table


def text_table(path: str | os.PathLike[str], encoding: str | None) -> tuple[Path, str]:
    """The file, checked for its size, and its encoding."""
    file = text.existing_file(path)
    if file.stat().st_size > MAX_TABLE_BYTES:
        raise text.too_large(file, f"{file.stat().st_size:,} bytes", MAX_TABLE_BYTES)
    found = text.find_encoding(file, encoding, MAX_TABLE_BYTES)
    if encoding is None and found == text.FALLBACK_ENCODING:
        warnings.warn(text.fallback_note(file), LcjaxWarning, stacklevel=3)
    return file, found


def _sheet_with_table(sheets: dict[Path, Records], decimal: str | None) -> tuple[Path, Layout]:
    """The one sheet that has a row of names above rows of numbers."""
    layouts, errors = {}, []
    for sheet, records in sheets.items():
        cells = {line: [_unformatted(cell) for cell in row] for line, row in records[:HEAD_LINES]}
        rows = [cells.get(line, [""]) for line in range(1, max(cells) + 1)]
        rows = [[] if text.is_comment(row[0]) else row for row in rows]
        try:
            layout = layout_of(sheet, ["\t".join(row) for row in rows], rows, "\t", decimal)
            _header_row(sheet, records, layout)
            layouts[sheet] = layout
        except InputError as error:
            errors.append(error)
    if len(layouts) > 1:
        raise several_tables(list(layouts))
    if not layouts:
        cells_with_faults = (
            (sheet, line, cell)
            for sheet, records in sheets.items()
            for line, row in records
            for cell in row
            if fault_of(cell)
        )
        raise next((_not_a_number(*each) for each in cells_with_faults), errors[0])
    if errors:
        message = f"Of the workbook's sheets, only {next(iter(layouts)).name} was read."
        warnings.warn(message, LcjaxWarning, stacklevel=3)
    return layouts.popitem()


def _unformatted(cell: str) -> str:
    return cell if (value := stored_number(cell)) is None else f"{value:e}"


def text_records(path: Path, encoding: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row that has any, with its line. A quoted cell may span lines."""
    with text.open_text(path, encoding, newline="") as file:
        if delimiter == " ":
            rows = ((n, text.split(line, " ")) for n, line in enumerate(file, 1))
            yield from ((n, row) for n, row in rows if row)
            return
        reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True, strict=True)
        line = 1
        try:
            for row in reader:
                if any(cell.strip() for cell in row):
                    yield line, [cell.strip() if cell[:1] != "'" else cell for cell in row]
                line = reader.line_num + 1
        except csv.Error:
            raise InputError(
                f"{path.name}, line {line}: a quoted cell is not closed properly. Correct it."
            ) from None


def _header_and_rows(path: Path, records: Records, layout: Layout) -> tuple[list[str], Records]:
    """The column names, and the rows below them."""
    at = _header_row(path, records, layout)
    header = records[at][1]
    # A header written as a comment, as NumPy does; but "#" alone can be a column's name.
    if layout.delimiter == " " and header[0] == "#" and len(header) > layout.width:
        header = header[1:]
    names = [column_name(name) for name in header]
    rows = [(line, row) for line, row in records[at + 1 :] if not is_remark(path, line, row)]
    for end, test, kind in ((0, _is_units, "units"), (-1, is_total, "totals")):
        if len(rows) > 1 and test(rows[end][1]):
            message = f"{path.name}, line {rows.pop(end)[0]} is a row of {kind}, and was skipped."
            warnings.warn(message, LcjaxWarning, stacklevel=3)
    if layout.delimiter == " " and {len(row) for _, row in rows} == {len(names) + 1}:
        names = ["", *names]  # R gives no name to its row names.
    check_lengths(path, names, rows)
    return names, rows


def column_name(cell: str) -> str:
    return unescape(re.sub(r"^#\s*(?=\w)", "", cell))


def check_lengths(path: Path, names: list[str], rows: Records) -> None:
    for line, row in rows:
        if any(row[len(names) :]) or (len(row) < len(names) and all(names[len(row) :])):
            raise InputError(
                f"{path.name}, line {line} has {len(row)} cells, but the header has {len(names)}. "
                f"Correct it, or set {text.option('delimiter')}."
            )


def _header_row(path: Path, records: Records, layout: Layout) -> int:
    """The last row of names above the data, passing over titles, group names and units."""
    above = [row for line, row in records if line <= len(layout.preamble)]
    counts = [
        0 if any(map(text.is_number, row)) else sum(not text.is_missing(c) for c in row)
        for row in above
    ]
    # A row of names may leave out the first, which belongs to row numbers.
    full = [i for i, count in enumerate(counts) if count >= max(len(layout.filled) - 1, 1)]
    plain = [i for i in full if not text.is_comment(above[i][0])] or full
    named = [i for i in plain if not _is_units(above[i])] or plain
    if not named:
        raise InputError(
            f"{path.name} has no row of names for its {len(layout.filled)} column(s). Add one, "
            f"or set {text.option('delimiter')}."
        )
    return max(named, key=lambda i: (min(counts[i], layout.width), i))


def is_remark(path: Path, line: int, row: list[str]) -> bool:
    """Whether `row` is a comment. One that holds numbers may have been meant as data."""
    remark = text.is_comment(row[0])
    if remark and any(map(text.is_number, row[1:])):
        message = f"{path.name}, line {line} starts like a comment, and was skipped."
        warnings.warn(message, LcjaxWarning, stacklevel=4)
    return remark


def _is_units(row: list[str]) -> bool:
    words = [cell for cell in row if cell and not is_merged(cell)]
    like_units = [units.is_unit(w) or w == "-" or re.fullmatch(r"\w+/\w+", w) for w in words]
    return all(like_units) and not all(w.upper() in ("NA", "N/A") for w in words)


def is_total(row: list[str]) -> bool:
    return re.fullmatch(_TOTAL, row[0], re.I) is not None


def _column(
    path: Path, name: str, lines: list[int], cells: list[str], layout: Layout
) -> np.ndarray:
    values = [layout.number(cell) if (v := stored_number(cell)) is None else v for cell in cells]
    labels = np.array([str(unescape(cell)) for cell in cells], dtype=object)
    if ROW_NAMES.fullmatch(name) and _differ_from_numbers(cells, values):
        return labels
    kinds = Counter("text" if v is None else "gap" if math.isnan(v) else "number" for v in values)
    if not kinds["text"]:
        if any(cell.endswith("%") for cell in cells):
            message = f"In {path.name}, {name!r} has percentages. Each is a value: 50% is 0.5."
            warnings.warn(message, LcjaxWarning, stacklevel=3)
        return np.array(values, dtype=np.float64)
    # A number that is refused only for its thousands mark is not a label, and nor is a formula.
    slips = sum(
        value is None and (text.is_grouped(cell, layout.decimal) or "formula" in fault_of(cell))
        for value, cell in zip(values, cells, strict=True)
    )
    if kinds["number"] + slips >= kinds["text"] - slips:
        at = values.index(None)
        raise _not_a_number(path, lines[at], cells[at])
    return labels


def _differ_from_numbers(cells: list[str], values: list[float | None]) -> bool:
    """Whether names would be lost as numbers: `control`, `007`, or `1.10` beside `1.1`."""
    numbers = {cell: value for cell, value in zip(cells, values, strict=True) if value == value}
    padded = any(re.match(r"0\d", cell) for cell in numbers)
    return padded or None in values or len(set(numbers.values())) < len(numbers)


def _not_a_number(path: Path, line: int, cell: str) -> InputError:
    if fault := fault_of(cell):
        return InputError(f"{path.name}, line {line}: {cell!r} {fault}")
    return text.not_a_number(path, line, cell)


def _needs_escape(cell: str) -> bool:
    numeric = any(text.number(cell, mark, True) is not None for mark in ".,")
    return bool(cell) and (numeric or _NOT_TEXT.match(cell) is not None)


def unescape(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and _needs_escape(cell[1:]) else cell


def write_csv(path: str | os.PathLike[str], columns: Mapping[str, ArrayLike]) -> None:
    """Write columns of equal length as CSV that spreadsheets and `read_table` both read.

    Numbers keep every digit, and NaN is an empty cell. Text that a spreadsheet would take for a
    formula, number or date gets an apostrophe in front, which `read_table` takes off again.
    A file that is there already is replaced only once the new one is complete.
    """
    cells = [_cells(name, values) for name, values in columns.items()]
    if len({len(column) for column in cells}) != 1:
        lengths = ", ".join(f"{n}: {len(c) - 1}" for n, c in zip(columns, cells, strict=True))
        raise InputError(f"A table needs columns of one length, not ({lengths}).")
    contents = "".join((",".join(row) or "nan") + "\n" for row in zip(*cells, strict=True))
    try:
        # Excel needs the byte-order mark to see UTF-8, but other readers are better off without.
        write_whole(Path(path), contents.encode("ascii" if contents.isascii() else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Check the path.") from None


def _cells(name: str, values: ArrayLike) -> list[str]:
    """A column as it is written, with its name first."""
    array = np.asarray(values, dtype=object)
    if array.ndim != 1:
        raise InputError(f"The column {name!r} must be one-dimensional, not {array.shape}.")
    return [_cell(str(name)), *map(_cell, array)]


def _cell(value: Any) -> str:
    value = value.item() if hasattr(value, "item") else value
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, int | float):
        return repr(int(value) if isinstance(value, bool) else value)
    cell = str(value)
    cell = "'" + cell if _needs_escape(cell) else cell
    if re.search(r"[\s\",;|]", cell):
        # Quoting every delimiter keeps the cell whole in any locale's spreadsheet.
        return '"' + cell.replace('"', '""') + '"'
    return cell
