"""Read a text recording, plain or from LabChart, into named columns with units."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from lcjax.data.reading import text, units
from lcjax.data.reading.layout import Layout, find_layout, is_clock
from lcjax.data.reading.rows import Block, read_blocks
from lcjax.data.reading.sweep import Column, Sweep
from lcjax.errors import InputError

# A header is at most a row of names, a row of units and a row of remarks.
HEADER_ROWS = 3

# A name and the unit after it, where only spaces part one column's name from the next.
_SPACED_NAME = re.compile(r'"([^"]*)"|([^\s(\[]+(?:\s*[(\[][^)\]]*[)\]]|\s+/\s*\S+)?)')
_STATED = r"[\W_]*?(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)[\s,;\"]*"
_INTERVAL = re.compile(
    rf"^\W*(?:sampl\w+[ _]?(?:interval|period)|interval|dt){_STATED}([^\W\d]+)", re.I
)
_RATE = re.compile(rf"sampl\w+[ _]?(?:rate|freq\w*){_STATED}(k?)hz", re.I)


def read_delimited(
    path: Path, encoding: str | None, delimiter: str | None, decimal: str | None
) -> list[Sweep]:
    """The table in `path`: one sweep, or one for each LabChart block."""
    found = text.find_encoding(path, encoding)
    layout = find_layout(path, found, delimiter, decimal)
    labchart = "channeltitle" in _settings(layout.preamble, layout)
    header = [] if labchart else _header(path, layout)
    width = max([layout.width, *map(len, header)])
    sweeps = []
    for block in read_blocks(path, found, layout, width):
        sweep = Sweep(_columns(block, layout), _stated_interval(block.heading))
        if labchart:
            _name_channels(sweep, _settings(block.heading, layout), layout)
        else:
            _name_columns(sweep.columns, header)
        if block.skipped:
            sweep.notes.append(
                f"Skipped {len(block.skipped)} line(s) of text, from line {block.skipped[0]}."
            )
        if encoding is None and found == text.FALLBACK_ENCODING:
            sweep.notes.append(text.fallback_note(path))
        sweeps.append(sweep)
    if not sweeps:
        raise InputError(f"{path.name} has no rows of numbers. Check {text.option('decimal')}.")
    return sweeps


def _columns(block: Block, layout: Layout) -> list[Column]:
    table = np.concatenate(block.chunks)
    block.chunks.clear()
    columns = [Column(values, fault=block.faults.get(i)) for i, values in enumerate(table.T)]
    for column, cell in zip(columns, layout.first_row, strict=False):
        column.whole = cell.isdigit()
        if is_clock(cell):
            column.label, column.unit = "time", "s"
    return columns


def _header(path: Path, layout: Layout) -> list[list[str]]:
    """The rows that name the columns, the nearest to the data first."""
    header: list[list[str]] = []
    lines = [line for line in layout.preamble if re.search(r"\w", line)]
    for line in reversed(lines[-HEADER_ROWS:]):
        names = _names(line, layout)
        if names is not None:
            header.append(names)
    if lines and not header:
        _refuse_misfit(path, lines[-1], layout)
    return header


def _names(line: str, layout: Layout) -> list[str] | None:
    """One name for each column, if `line` has that many."""
    line = re.sub(r"^\s*(#|%|//)+(?![,;\t])\s*", "", line)
    spaced = [quoted or bare for quoted, bare in _SPACED_NAME.findall(line)]
    splits = [spaced, re.split(r"\s{2,}|\t", line.strip()), text.split(line, ",")]
    if layout.delimiter != " ":
        cells = text.split(line, layout.delimiter)
        if len(cells) >= layout.width > 1:
            return cells
        # Names set off by spaces over rows set off by tabs; but not the words of a title.
        splits = [cells] + (splits if len(cells) == 1 and _mentions_time(line) else [])
    for cells in splits:
        cells = [cell for cell in cells if cell]
        # R and pandas give no name to the row numbers that they put first.
        numbered = layout.first_row[0] in ("0", "1") and len(cells) > 1
        for places in (layout.filled, layout.filled[numbered:]):
            if len(cells) == len(places):
                named = dict(zip(places, cells, strict=True))
                return [named.get(i, "") for i in range(layout.width)]
    return None


def _mentions_time(line: str) -> bool:
    return re.search(r"(^|[\W_])(t|time)($|[\W_])", line, re.I) is not None


def _refuse_misfit(path: Path, line: str, layout: Layout) -> None:
    """Refuse a header that has units or names which cannot be matched to the columns."""
    cells = [cell for cell in text.split(line, layout.delimiter) if cell]
    if layout.delimiter != " " and len(cells) > 1 and _mentions_time(line):
        raise InputError(
            f"{path.name} names {len(cells)} columns, but its rows have {layout.width}. "
            "If commas mark both decimals and columns, save it with tabs or semicolons; "
            "otherwise name every column."
        )


def _name_columns(columns: list[Column], header: list[list[str]]) -> None:
    """Give each column its name and unit, from a row of names and perhaps one of units."""
    if not header:
        return
    below: list[str] = []
    names = max(header, key=lambda row: _mentions_time(" ".join(row)))
    for nearer, above in pairwise(header):
        words = [cell for cell in nearer if cell not in ("", "-")]
        if 2 * sum(map(units.is_unit, words)) >= len(words) > 0 and not _mentions_time(words[0]):
            names, below = above, nearer
            break
    for i, (column, name) in enumerate(zip(columns, names, strict=False)):
        label, unit = units.split_name(name)
        if i < len(below) and not text.is_missing(below[i].strip("()[]")):
            unit = units.standard(below[i].strip("()[]"))
        column.name, column.label, column.unit = name, column.label or label, column.unit or unit


def _settings(heading: list[str], layout: Layout) -> dict[str, list[str]]:
    """LabChart's "Name=" lines, each with its value for every channel."""
    settings = {}
    for line in heading:
        name, *values = text.split(line, layout.delimiter) or [""]
        if name.endswith("="):
            while values and not values[-1]:
                values.pop()
            settings[name[:-1].lower()] = values
    return settings


def _name_channels(sweep: Sweep, settings: dict[str, list[str]], layout: Layout) -> None:
    """Name the columns of a LabChart block: any date, any time, and then the channels."""
    titles = settings.get("channeltitle", [])
    comments = sum(cell.startswith("#") for cell in layout.first_row[: layout.width])
    first = max(_labchart_width(layout) - comments - len(titles), 0)
    for number, (column, title) in enumerate(zip(sweep.columns[first:], titles, strict=False)):
        column.name = column.label = title
        # A channel that has not been calibrated is in the unit of its input range.
        for key in ("range", "unitname"):
            stated = "".join(settings.get(key, [])[number : number + 1]).strip("*")
            if stated:
                column.unit = units.standard(stated.split()[-1])
    if first:
        time = sweep.columns[first - 1]
        step = np.median(np.diff(time.values[:100])) if len(time.values) > 1 else 0.0
        in_ms = sweep.interval is not None and np.isclose(step, 1e3 * sweep.interval, rtol=0.01)
        time.name, time.label, time.unit = "Time", "time", "ms" if in_ms else "s"


def _labchart_width(layout: Layout) -> int:
    """The cells in a row, not counting those after a closing delimiter."""
    return max(layout.filled, default=-1) + 1


def _stated_interval(heading: list[str]) -> float | None:
    """The seconds between samples, from a line such as "Sampling rate: 10 kHz"."""
    for line in heading:
        interval, rate = _INTERVAL.search(line), _RATE.search(line)
        if interval and (unit := units.standard(interval[2])) in units.SECONDS:
            return float(interval[1].replace(",", ".")) * units.SECONDS[unit] or None
        # "10,000 Hz" could be ten or ten thousand.
        if rate and not any(text.is_grouped(rate[1], mark) for mark in ".,"):
            hertz = float(rate[1].replace(",", ".")) * (1e3 if rate[2] else 1)
            return 1 / hertz if hertz else None
    return None
