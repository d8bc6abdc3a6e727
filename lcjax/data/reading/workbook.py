"""The cells of an Excel workbook, as the text that a person sees in them."""

import datetime
import itertools
import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from lcjax.data.reading import text, units
from lcjax.errors import InputError, unknown_name

#: The cells of each row that has any, with the number of its line.
Records = list[tuple[int, list[str]]]

# Of the unpacked sheets. openpyxl takes about fifteen times as much memory.
MAX_WORKBOOK_BYTES = 100_000_000
_SHEET_IN_PATH = re.compile(r"(.+\.xls[xm]):([^:/\\]+)", re.I)
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_LITERAL = r'"[^"]*"|\\.'


class Cell(str):
    """A workbook's cell, with what its text does not show.

    Attributes:
        value: the number that it stores, if it does.
        fault: why it holds no number or name, with the remedy, if that is the spreadsheet's doing.
        merged: whether it only continues a merged cell.
    """

    value: float | None
    fault: str
    merged: bool

    def __new__(
        cls, shown: str, value: float | None = None, fault: str = "", merged: bool = False
    ) -> "Cell":
        cell = super().__new__(cls, shown)
        cell.value, cell.fault, cell.merged = value, fault, merged
        return cell


def stored_number(cell: str) -> float | None:
    return cell.value if isinstance(cell, Cell) else None


def is_merged(cell: str) -> bool:
    return isinstance(cell, Cell) and cell.merged


def fault_of(cell: str) -> str:
    return cell.fault if isinstance(cell, Cell) else ""


def read_sheets(path: str | os.PathLike[str]) -> dict[Path, Records] | None:
    """The visible sheets that hold anything, or None if `path` is not a workbook.

    A path such as `book.xlsx:Results` chooses one sheet. The sheets of a workbook that has
    several are called in that way too, so that a message says which it means.
    """
    chosen = _SHEET_IN_PATH.fullmatch(str(path))
    file = text.existing_file(chosen[1] if chosen else path)
    with file.open("rb") as stream:
        signature = stream.read(len(_ZIP))
    if signature == _OLD_EXCEL:
        raise InputError(
            f"{file.name} is an old .xls workbook, or one with a password. Save it as .xlsx "
            "without a password, or as CSV."
        )
    if signature != _ZIP:
        return None
    written, computed, stale = _opened(file)
    titles = [sheet.title for sheet in written.worksheets if sheet.sheet_state == "visible"]
    if chosen:
        known = [sheet.title for sheet in written.worksheets]
        titles = [title for title in known if title.lower() == chosen[2].lower()]
        if not titles:
            raise unknown_name("sheet", chosen[2], known)
    sheets = {title: _records(written[title], computed[title], stale) for title in titles}
    sheets = {title: records for title, records in sheets.items() if records}
    if not sheets:
        raise InputError(f"{Path(path).name} is empty. Check that it was saved.")
    named = chosen or len(sheets) > 1
    return {Path(file.name + f":{t}" * bool(named)): records for t, records in sheets.items()}


def several_tables(sheets: list[Path]) -> InputError:
    return InputError(
        f"There are tables on several sheets: {', '.join(sheet.name for sheet in sheets)}. Choose "
        f"one by giving the path as '{sheets[0].name}'."
    )


def _opened(file: Path) -> tuple[Any, Any, bool]:
    """The workbook with its formulas, with their results, and whether those await computing."""
    import openpyxl

    def load(**options: bool) -> Any:
        # A stream, since openpyxl judges a path by its suffix. It warns of styles that it drops.
        with file.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return openpyxl.load_workbook(stream, rich_text=True, keep_links=False, **options)

    try:
        with zipfile.ZipFile(file) as archive:
            size = sum(part.file_size for part in archive.infolist() if ".xml" in part.filename)
            if size > MAX_WORKBOOK_BYTES:
                raise text.too_large(file, f"{size:,} bytes unpacked", MAX_WORKBOOK_BYTES)
            stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        written = load()
        cells = (cell for sheet in written.worksheets for cell in _stored_cells(sheet))
        has_formulas = any(cell.data_type == "f" for cell in cells)
        return written, load(data_only=True) if has_formulas else written, stale
    except (InputError, MemoryError):
        raise
    except Exception:  # zipfile, the XML parser and openpyxl each have errors of their own.
        raise InputError(
            f"{file.name} is damaged, or is not an .xlsx workbook. Open it in a spreadsheet, and "
            "save it as .xlsx or CSV."
        ) from None


def _stored_cells(sheet: Any) -> list[Any]:
    # `iter_rows` makes every cell up to the last formatted one, of which there can be billions.
    return [cell for cell in sheet._cells.values() if cell.value is not None]


def _records(written: Any, computed: Any, stale: bool) -> Records:
    cells = {
        (cell.row, cell.column): _cell(cell, computed.cell(cell.row, cell.column), stale)
        for cell in _stored_cells(written)
    }
    cells = {place: cell for place, cell in cells.items() if cell}
    lines, columns = (sorted({place[axis] for place in cells}) for axis in (0, 1))
    for area in written.merged_cells.ranges:
        if first := cells.get((area.min_row, area.min_col)):
            # A number that is merged across two columns cannot be the value of both.
            right = area.max_col if units.is_unit(first) else area.min_col
            down = range(area.min_row, min(area.max_row, lines[-1]) + 1)
            for line, column in itertools.product(down, range(area.min_col, right + 1)):
                copy = Cell(first, first.value, first.fault, merged=line > area.min_row)
                cells[line, column] = copy
    return [(line, [cells.get((line, column), "") for column in columns]) for line in lines]


def _cell(written: Any, computed: Any, stale: bool) -> Cell:
    value = computed.value
    # Programs that write formulas leave no result, or a zero, for a spreadsheet to replace.
    uncomputed = computed.data_type == "n" and (value is None or (stale and value == 0))
    if written.data_type == "f" and uncomputed:
        fault = "is a formula with no saved result. Open the file in a spreadsheet, and save it."
        return Cell(str(getattr(written.value, "text", written.value)), fault=fault)
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        fault = (
            "is a date, which a spreadsheet makes of entries such as 1.2 or 3-4. Format the cell "
            "as a number or as text, and type it again."
        )
        return Cell(str(value).removesuffix(" 00:00:00"), fault=fault)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Cell(_shown(value, computed.number_format), float(value))
    runs = value if isinstance(value, list) else [] if value is None else [value]
    return Cell("".join(map(_run, runs)).strip())


def _run(run: Any) -> str:
    """A part of a cell's text. Its font can make µM of mM, or a footnote of a digit."""
    font = getattr(run, "font", None)
    if font is not None and font.rFont == "Symbol":
        return str(run).replace("m", "\u03bc").replace("\uf06d", "\u03bc")
    return "^" * (font is not None and font.vertAlign == "superscript") + str(run)


def _shown(value: float, number_format: str) -> str:
    """Every digit of a number, with the zeros, percent sign and words that its format adds."""
    pattern = number_format.partition(";")[0]
    bare = re.sub(_LITERAL, lambda literal: " " * len(literal[0]), pattern)
    if "%" in bare:
        return f"{100 * value:.15g}%"
    shown = repr(value).removesuffix(".0")
    if re.search(r"\[[<>=]|[0#],+\s*$", bare):
        return shown  # Its words are for some values only, or for the value in thousands.
    if zeros := re.fullmatch(r"\s*(0+)(?:\.(0+))?\s*", bare):
        decimals = len(zeros[2] or "")
        padded = f"{value:0{len(zeros[0].strip())}.{decimals}f}"
        shown = padded if float(padded) == value else shown
    digits = len(bare) - len(bare.lstrip())
    before, after = (
        "".join(literal.strip('"\\') for literal in re.findall(_LITERAL, part))
        for part in (pattern[:digits], pattern[digits:])
    )
    return (before + shown + after).strip()
