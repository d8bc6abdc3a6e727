"""Work out how a text table is laid out: delimiter, decimal mark, header and first row."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from lcjax.data.reading import text
from lcjax.data.reading.text import is_missing, is_number, option, split
from lcjax.errors import InputError

# Lines searched for the start of the table, and the last of those, which show its form.
HEAD_LINES = 1000
SAMPLE_LINES = 200
# In order of preference. " " stands for any run of white space.
DELIMITERS = ("\t", ";", ",", "|", " ")
# A split that leaves a tab or semicolon unused is probably cutting through cells.
STRAY_DELIMITER_WEIGHT = 0.25

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_CLOCK = re.compile(r"(\d{4}-\d\d-\d\d[T ])?\d+:\d\d:\d\d([.,]\d+)?(Z|[+-]\d\d:\d\d)?")
_TWO_INTEGERS = re.compile(r"\s*[+-]?\d+,\d+(e[+-]?\d+)?\s*", re.I)


@dataclass(frozen=True)
class Layout:
    """The form of a text table."""

    delimiter: str
    decimal: str
    decimal_given: bool
    preamble: list[str]  # Every line above the first row of data.
    first_row: list[str]
    width: int  # The usual number of cells in a row.
    filled: list[int]  # The columns that hold anything in the rows sampled.

    def number(self, cell: str) -> float | None:
        return text.number(cell, self.decimal, self.decimal_given)


def is_clock(cell: str) -> bool:
    """Whether `cell` is a time such as 14:05:09.25, with or without an ISO date."""
    return _CLOCK.fullmatch(cell) is not None


def find_layout(path: Path, encoding: str, delimiter: str | None, decimal: str | None) -> Layout:
    """The layout of the table in `path`, with what the user gave taken as it is."""
    lines = first_lines(path, encoding)
    delimiter = find_delimiter(path, lines, delimiter, decimal)
    rows = [[] if text.is_comment(line) else split(line, delimiter) for line in lines]
    return layout_of(path, lines, rows, delimiter, decimal)


def find_delimiter(path: Path, lines: list[str], delimiter: str | None, decimal: str | None) -> str:
    """The delimiter that was given, checked, or else the one that the lines show."""
    if delimiter is None:
        content = [line for line in lines if re.search(r"\d", line) and not text.is_comment(line)]
        delimiter = _likeliest_delimiter(path, lines, content[-SAMPLE_LINES:], decimal)
    delimiter = _DELIMITER_NAMES.get(str(delimiter).lower(), delimiter)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n.0123456789':
        raise InputError(
            f"{option('delimiter')} must be one character, 'tab' or 'space', not {delimiter!r}."
        )
    return delimiter


def layout_of(
    path: Path, lines: list[str], rows: list[list[str]], delimiter: str, decimal: str | None
) -> Layout:
    """The layout of a table whose first lines have been split into these rows."""
    numeric = [row for row in rows if any(map(_is_value, row))]
    if not numeric:
        raise InputError(
            f"{path.name} has no rows of numbers in its first {HEAD_LINES} lines. "
            f"Check that the export finished, or set {option('delimiter')}."
        )
    start = _first_row(rows, numeric[len(numeric) // 2 :][-SAMPLE_LINES:])
    data = [row for row in rows[start:] if any(map(_is_value, row))]
    width = Counter(map(len, data)).most_common(1)[0][0]
    filled = [i for i in range(width) if any(i < len(row) and row[i] for row in data)]
    if delimiter == "," and decimal != "." and _has_split_numbers(data):
        raise InputError(
            f"In {path.name}, commas seem to mark both decimals and columns. Save it with tabs or "
            f"semicolons, or if these are whole numbers, set {option('decimal')} to '.'."
        )
    mark = find_decimal(path, data, delimiter, decimal)
    return Layout(delimiter, mark, decimal is not None, lines[:start], rows[start], width, filled)


def first_lines(path: Path, encoding: str) -> list[str]:
    with text.open_text(path, encoding) as file:
        head = file.read(text.HEAD_BYTES)
    if not head.strip():
        raise InputError(f"{path.name} is empty. Check that the export finished.")
    lines = head.split("\n")
    if len(head) == text.HEAD_BYTES:
        lines.pop()  # Cut short.
    if not lines:
        raise InputError(f"The first line of {path.name} is too long. Save one sample a row.")
    return lines[:HEAD_LINES]


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_clock(cell) or any(text.is_grouped(cell, mark) for mark in ".,")


def _likeliest_delimiter(
    path: Path, lines: list[str], sample: list[str], decimal: str | None
) -> str:
    """The delimiter that turns most of each line into numbers."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.I):
        return declared[1]
    bare = [line for line in sample if not re.search("[a-df-z]", line, re.I)]
    if bare and all(_TWO_INTEGERS.fullmatch(line) for line in bare):
        return _comma_role(path, lines[: lines.index(bare[0])], bare, decimal)
    best = max(DELIMITERS, key=lambda mark: sum(_score(line, mark) for line in sample))
    if best == "\t" and len({len(split(line, "\t")) for line in bare}) > 1:
        # Tabs that pad columns into line vary in number from row to row.
        padded = len({len(line.split()) for line in bare}) == 1
        return " " if padded else best
    return best


def _score(line: str, delimiter: str) -> float:
    cells = [cell for cell in split(line, delimiter) if not is_missing(cell)]
    share = sum(is_number(cell) or is_clock(cell) for cell in cells) / max(len(cells), 1)
    rest = line.strip() if delimiter == " " else "".join(cells)
    stray = share < 1 and ("\t" in rest or ";" in rest)
    return share * (STRAY_DELIMITER_WEIGHT if stray else 1)


def _comma_role(path: Path, above: list[str], rows: list[str], decimal: str | None) -> str:
    """The delimiter for lines like 12,5: one number with a decimal comma, or two integers."""
    if decimal is not None:
        return ";" if decimal == "," else ","
    header = [line for line in above if line.strip()]
    if header and len(split(header[-1], ",")) == 2:
        return ","
    pairs = [row.strip().split(",") for row in rows]
    if any(re.fullmatch(r"0\d+|.*e.*", second, re.I) for _, second in pairs):
        return ";"
    firsts = [int(first) for first, _ in pairs]
    if len(firsts) > 2 and firsts == sorted(set(firsts)):
        return ","
    raise InputError(
        f"In {path.name}, {rows[0].strip()!r} may be one number or two. "
        f"Set {option('decimal')} to ',' for one, or to '.' for two."
    )


def _first_row(rows: list[list[str]], sample: list[list[str]]) -> int:
    """The index of the first row that has the form of those in `sample`."""
    counts = Counter(i for row in sample for i, cell in enumerate(row) if _is_value(cell))
    columns = sorted(i for i, count in counts.items() if 2 * count >= max(counts.values()))

    def cells(row: list[str]) -> list[str]:
        return [row[i] for i in columns] if len(row) > columns[-1] else []

    def is_data(row: list[str]) -> bool:
        if not any(map(_is_value, cells(row))):
            return False
        # A row with a slip in it is still data, so that the slip is reported and not skipped.
        words = [cell for cell in cells(row) if not (_is_value(cell) or is_missing(cell))]
        return _is_value(cells(row)[0]) or all(re.search(r"\d|^#", word) for word in words)

    def is_words(row: list[str]) -> bool:
        present = [cell for cell in cells(row) if not is_missing(cell)]
        return 2 * len(present) > len(columns) and not any(map(_is_value, present))

    data = [i for i, row in enumerate(rows) if is_data(row)]
    if not data:
        return rows.index(sample[0])
    # Details of an export, such as "Gain,10", can pass for data until a header follows them.
    # So can a lone row of numbers, such as the counts at the top of an ATF file.
    following = dict(pairwise(i for i, row in enumerate(rows) if any(row)))
    numbers = (i for i in data if all(map(_is_value, cells(rows[i]))))
    clean = next((i for i in numbers if i not in following or following[i] in data), data[0])
    header = max((i for i in range(clean) if is_words(rows[i])), default=-1)
    start = next(i for i in data if i > header)
    if start != data[-1] and _numbers_columns(rows[start], sample[-1]):
        return data[data.index(start) + 1]
    return start


def _numbers_columns(row: list[str], data: list[str]) -> bool:
    """Whether `row` is the header "0,1,..." that pandas writes for unnamed columns."""
    names = row[1:] if row[0] == "" else row
    counted = len(names) > 1 and names == [str(i) for i in range(len(names))]
    return counted and (row[0] == "" or not any(cell.isdigit() for cell in data))


def _has_split_numbers(rows: list[list[str]]) -> bool:
    """Whether these look like the two halves of numbers such as 0,025."""
    whole = all(re.fullmatch(r"[+-]?\d+", cell) for row in rows for cell in row)
    return whole and any(re.match(r"0\d", cell) for row in rows for cell in row[1:])


def find_decimal(path: Path, rows: list[list[str]], delimiter: str, decimal: str | None) -> str:
    """The decimal mark given, or the one that most numbers have unless it could mark thousands."""
    if decimal not in (None, ".", ","):
        raise InputError(f"{option('decimal')} must be '.' or ',', not {decimal!r}.")
    if decimal is not None:
        return decimal
    numbers = [cell for row in rows for cell in row if _is_value(cell)]
    marked = {
        mark: [cell for cell in numbers if cell.rfind(mark) > cell.rfind(other)]
        for mark, other in (".,", ",.")
    }
    sure = {
        mark: sum(not text.is_grouped(cell, other) for cell in marked[mark])
        for mark, other in (".,", ",.")
    }
    if sure["."] or sure[","]:
        return "," if sure[","] > sure["."] else "."
    # 1.234 is taken at its word, except among the hundreds of a continental spreadsheet.
    hundreds = delimiter == ";" and any(re.fullmatch(r"\d{3}", cell) for cell in numbers)
    doubtful = marked[","] or (marked["."] if hundreds else [])
    if doubtful:
        raise InputError(
            f"In {path.name}, the mark in {doubtful[0]!r} may be for decimals or for thousands. "
            f"Set {option('decimal')} to ',' or '.'."
        )
    return "."
