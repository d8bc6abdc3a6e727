"""Which drug and which channel each row of a drug table is about."""

import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence

from lcjax.data.reading.table import unescape
from lcjax.data.reading.workbook import fault_of
from lcjax.drugs.drug import channel_meant, channel_named, plain
from lcjax.drugs.reading.entries import entry_of, has_number
from lcjax.drugs.reading.headers import CHANNEL_HEADERS, DRUG_HEADERS, header_of, rank_among
from lcjax.drugs.reading.layout import Sheet
from lcjax.errors import InputError, LcjaxWarning

# Columns that tell the replicates of one drug apart, and others that cannot name a drug.
_REPLICATES = re.compile(
    r"(rep(licate)?|run|cell|exp(eriment)?|trial|well|plate|draw|boot(strap)?|iter(ation)?|chain)"
    r"(id|no|number)?"
)
_REMARKS = re.compile(
    r"(note|comment|remark|source|ref(erence)?|date|lab|site|operator|batch|method|platform)s?"
)
_SUMMARY = re.compile(r"(geo(metric)?)?mean|average|avg|median|sd|sem?|stdev")


def name_key(name: str) -> str:
    """Names that differ only in case, spaces or the forms of letters are those of one drug."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def warn_of_near_names(names: Iterable[str]) -> None:
    """Names that differ only in punctuation are kept apart, though one may be a slip."""
    first: dict[str, str] = {}
    for name in (name for name in names if re.search(r"[^\W\d_]", name)):
        if (other := first.setdefault(plain(name), name)) != name:
            message = f"{other!r} and {name!r} are taken to be two drugs. If not, spell them alike."
            warnings.warn(message, LcjaxWarning, stacklevel=2)


def _best(sheet: Sheet, patterns: tuple[str, ...]) -> int | None:
    ranks = ((rank_among(header, patterns), i) for i, header in enumerate(sheet.headers))
    found = [(rank, i) for rank, i in ranks if rank is not None]
    return min(found)[1] if found else None


def _counts_rows(cells: list[str]) -> bool:
    numbers = sorted({int(cell) if cell.isdecimal() else -1 for cell in cells})
    return numbers in (list(range(len(numbers))), list(range(1, len(numbers) + 1)))


def drug_column(sheet: Sheet) -> int | None:
    if (found := _best(sheet, DRUG_HEADERS)) is not None:
        return found
    for i, (header, cells) in enumerate(zip(sheet.headers, sheet.columns, strict=True)):
        # R and pandas give no name to the column of row names.
        if (
            i == 0
            and header in ("", "Unnamed: 0")
            and not all(c.isdecimal() or not c for c in cells)
        ):
            return i
        if plain(header) == "id" and not _counts_rows(cells):
            return i
    return None


def channel_column(sheet: Sheet) -> int | None:
    """In a table with a row for each drug and channel, the column of channels."""
    found = _best(sheet, CHANNEL_HEADERS)
    if found is not None and rank_among(sheet.headers[found], CHANNEL_HEADERS[:-1]) is not None:
        return found
    for i, cells in enumerate(sheet.columns):
        # A column of "NA" is not one of sodium channels.
        if (names := {c for c in cells if entry_of(c) is None}) and all(map(channel_meant, names)):
            return i
    return found if found is not None and any(map(channel_meant, sheet.columns[found])) else None


def without_summaries(sheet: Sheet, drugs: int | None) -> Sheet:
    """The table without rows such as "Mean" and "SD" below the replicates."""
    labels = [
        cells
        for i, (header, cells) in enumerate(zip(sheet.headers, sheet.columns, strict=True))
        if i == drugs or _REPLICATES.fullmatch(plain(header)) or plain(header) == "sample"
    ]
    kept = [
        not any(_SUMMARY.fullmatch(plain(cells[row])) for cells in labels)
        for row in range(len(sheet.lines))
    ]
    if all(kept) or not any(kept):
        return sheet
    lines = ", ".join(str(line) for line, keep in zip(sheet.lines, kept, strict=True) if not keep)
    message = f"These lines of {sheet.path.name} summarise others, and were skipped: {lines}."
    warnings.warn(message, LcjaxWarning, stacklevel=2)
    columns = [list(itertools.compress(cells, kept)) for cells in sheet.columns]
    return sheet._replace(lines=list(itertools.compress(sheet.lines, kept)), columns=columns)


def require_one_drug(sheet: Sheet, unused: Iterable[int], named: Sequence[str]) -> None:
    """Refuse a table with no column of drugs if one of its other columns may be that."""
    for i in unused:
        name, cells = plain(sheet.headers[i]), sheet.columns[i]
        distinct = {name_key(cell) for cell in cells if cell}
        header = header_of(sheet.headers[i])
        is_known = _REPLICATES.fullmatch(name) or _REMARKS.fullmatch(name) or header.quantity
        # A name that the column does not hold says whose samples these are.
        is_named = len(named) == 1 and not any(name_key(named[0]) in cell for cell in distinct)
        if len(distinct) < 2 or is_known or is_named or header.role in ("spread", "unit"):
            continue
        is_text = any(entry_of(cell) is None for cell in distinct)
        is_numbered = i == 0 and all(cell.isdecimal() for cell in distinct)
        is_index = name in ("", "unnamed0", "sample", "index")
        if is_text or (is_numbered and not is_index and not _counts_rows(cells)):
            raise sheet.error(
                i,
                "It may name several drugs, and no other column does. If so, call it 'drug'. If "
                "the rows are samples of one drug, call it 'replicate'.",
            )
        if is_numbered and not (is_index and _counts_rows(cells)):
            message = (
                f"The rows of {sheet.path.name} are taken to be samples of one drug. If its first "
                "column numbers several drugs, call it 'drug'."
            )
            warnings.warn(message, LcjaxWarning, stacklevel=2)


def _filled(
    sheet: Sheet, column: int, what: str, others: list[str] | None, notes: list[str]
) -> list[str]:
    """A column of names, in which an empty cell continues the one above where that is certain.

    It is if the names are nowhere repeated instead, and each row so named has another channel or
    drug in `others`. That is how a spreadsheet saves merged cells as text.
    """
    cells = sheet.columns[column]
    is_repeated = any(a and a == b for a, b in itertools.pairwise(cells))
    names: list[str] = []
    seen = set()
    for row, cell in enumerate(cells):
        if fault := fault_of(cell):
            raise sheet.error(column, f"{cell!r} {fault}", row)
        name = " ".join(unescape(cell).split())
        if not name:
            if not row or others is None or is_repeated or (names[-1], others[row]) in seen:
                raise sheet.error(column, f"This row names no {what}. Fill it in.", row)
            name = names[-1]
            notes.append(f"In {sheet.path.name}, a row with no {what} has that of the row above.")
        names.append(name)
        seen.add((name, others and others[row]))
    return names


def drugs_of(sheet: Sheet, column: int, channels: int | None, notes: list[str]) -> list[str]:
    others = None if channels is None else sheet.columns[channels]
    return _filled(sheet, column, "drug", others, notes)


def warn_of_other_names(sheet: Sheet, drugs: list[str], unused: Iterable[int]) -> None:
    """Rows with one name are one drug, though a second column of names may tell them apart."""
    for i in (i for i in unused if rank_among(sheet.headers[i], DRUG_HEADERS) is not None):
        first: dict[str, str] = {}
        for drug, other in zip(drugs, map(name_key, sheet.columns[i]), strict=True):
            if other and first.setdefault(name_key(drug), other) != other:
                message = (
                    f"In {sheet.path.name}, the rows of {drug} differ in {sheet.headers[i]!r}, but "
                    "are taken to be one drug. If they are not, give each its own name."
                )
                warnings.warn(message, LcjaxWarning, stacklevel=2)


def channels_of(
    sheet: Sheet, column: int, drugs: list[str] | None, unused: Iterable[int], notes: list[str]
) -> list[str]:
    channels = []
    for row, name in enumerate(_filled(sheet, column, "channel", drugs, notes)):
        try:
            channels.append(channel_named(name))
        except InputError as error:
            raise sheet.error(column, f"{error} Or remove the row.", row) from None
        # Nav1.5 carries both sodium currents, and another column may say which was measured.
        for cell in (sheet.columns[i][row] for i in unused if channels[-1] == "INa"):
            if not has_number(cell) and channel_meant(f"INa {cell}") == "INaL":
                cause = f"{name!r} is the peak current, but the row says {cell!r}. Call it INaL."
                raise sheet.error(column, cause, row)
    return channels
