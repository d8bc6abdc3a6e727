"""Read the rows of a text recording into arrays, a chunk at a time."""

import math
import re
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from lcjax.data.reading import text
from lcjax.data.reading.layout import Layout, is_clock
from lcjax.errors import InputError

# Small enough that a stray cell sends few rows down the slow path.
CHUNK_CHARACTERS = 1 << 16

# LabChart starts each block with lines such as "Interval=\t0.001 s".
_SETTING = re.compile(r'"?[A-Za-z]+=')


@dataclass
class Block:
    """The rows under one heading."""

    heading: list[str]
    chunks: list[np.ndarray] = field(default_factory=list)
    faults: dict[int, InputError] = field(default_factory=dict)  # The first in each column.
    skipped: list[int] = field(default_factory=list)  # Lines of text among or below the rows.


def read_blocks(path: Path, encoding: str, layout: Layout, width: int) -> list[Block]:
    """The first `width` columns of the table, split wherever a new LabChart heading starts."""
    if text.count_rows(path) * width > text.MAX_NUMBERS:
        raise text.too_large(path, "too many cells", text.MAX_NUMBERS)
    blocks = [Block(list(layout.preamble))]
    with text.open_text(path, encoding) as file:
        for _ in layout.preamble:
            file.readline()
        line = len(layout.preamble) + 1
        while lines := file.readlines(CHUNK_CHARACTERS):
            chunk = _read_clean(lines, layout, width)
            if chunk is None:
                _read_carefully(path, lines, line, layout, width, blocks)
            else:
                blocks[-1].chunks.append(chunk)
            line += len(lines)
    return [block for block in blocks if block.chunks]


def _read_clean(lines: list[str], layout: Layout, width: int) -> np.ndarray | None:
    """The rows as NumPy reads them, or None if they are anything but a full grid of numbers."""
    joined = "".join(lines)
    if not re.search(r"\d", joined):
        return None
    if layout.decimal == ",":
        if "." in joined or layout.delimiter == ",":
            return None
        joined = joined.replace(",", ".")
    delimiter = None if layout.delimiter == " " else layout.delimiter
    if delimiter:
        joined = joined.replace(f"{delimiter}\n", f"{delimiter}nan\n")
    try:
        chunk = np.loadtxt(
            joined.split("\n"), delimiter=delimiter, comments=None, quotechar='"', ndmin=2
        )
    except ValueError:
        return None
    if chunk.shape[1] != width or np.isinf(chunk).any():
        return None
    return None if width > 1 and np.isnan(chunk).all(axis=1).any() else chunk


def _read_carefully(
    path: Path, lines: list[str], first: int, layout: Layout, width: int, blocks: list[Block]
) -> None:
    """Add `lines` to `blocks` cell by cell."""
    rows: list[list[float]] = []

    def flush() -> None:
        if rows:
            blocks[-1].chunks.append(np.array(rows))
            rows.clear()

    for line_number, line in enumerate(lines, first):
        if _SETTING.match(line):
            flush()
            if blocks[-1].chunks:
                blocks.append(Block([]))
            blocks[-1].heading.append(line)
        elif line.strip() and not text.is_comment(line):
            row = _read_row(path, line, line_number, layout, width, blocks[-1])
            if row is not None:
                rows.append(row)
    flush()


def _read_row(
    path: Path, line: str, line_number: int, layout: Layout, width: int, block: Block
) -> list[float] | None:
    cells = text.split(line, layout.delimiter)
    values = [_value(cell, layout) for cell in cells]
    # Without a time column, dropping a row would move every later sample.
    if len(layout.filled) > 1 and all(value is None or math.isnan(value) for value in values):
        if not any(cells):
            return None
        if None in values and not any(cell[:1].isdigit() for cell in cells):
            block.skipped.append(line_number)
            return None
    extra = [cell for cell in cells[width:] if cell]
    # White space cannot show which of several cells is missing.
    unplaced = layout.delimiter == " " and 1 < len(cells) < layout.width
    if unplaced or (extra and text.is_number(extra[0])):
        raise InputError(
            f"{path.name}, line {line_number} has {len(cells)} cells where the others have "
            f"{layout.width}. Correct it, or set {text.option('delimiter')}."
        )
    row = [math.nan] * width
    for column, value in enumerate(values[:width]):
        if value is not None and not math.isinf(value):
            row[column] = value
        elif column not in block.faults:
            block.faults[column] = text.not_a_number(path, line_number, cells[column])
    return row


def _value(cell: str, layout: Layout) -> float | None:
    value = layout.number(cell)
    if value is not None or not is_clock(cell):
        return value
    cell = cell.replace(",", ".")
    try:
        if "-" not in cell[:5]:
            hours, minutes, seconds = map(float, cell.split(":"))
            return 3600 * hours + 60 * minutes + seconds
        moment = datetime.fromisoformat(cell)
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
