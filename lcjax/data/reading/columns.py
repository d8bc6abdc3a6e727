"""Decide which column of a recording is its time, and which its signal."""

import re

import numpy as np

from lcjax.data.reading import units
from lcjax.data.reading.sweep import Column
from lcjax.data.reading.text import option
from lcjax.errors import InputError, unknown_name

# Times rise in nearly every row, even where sweeps start again or digits were rounded off.
RISING_SHARE = 0.9

_TIME = re.compile(r"^t$|^t[\W_]|[._]t$|time|^(zeit|temps|tiempo|tempo|tijd|elapsed|zt|ct)\b", re.I)
_INDEX = re.compile(
    r"#|i|n|id|idx|no\.?|nr\.?|unnamed: 0"
    r"|(index|sample|row|frame|point)s?([\W_]*(no|n\w*r|index))?\W*",
    re.I,
)
_COMMAND = re.compile(r"stim|cmd|command|trig|ttl|pace|sync", re.I)


def named_column(columns: list[Column], wanted: str | int, name: str) -> Column:
    """The column that the option `name` asks for, by its name or its number from 1."""
    for spell in (lambda c: c.name, lambda c: c.name.lower(), lambda c: c.label.lower()):
        matches = [c for c in columns if spell(c) in (wanted, str(wanted).strip().lower())]
        if isinstance(wanted, str) and len(matches) == 1:
            return matches[0]
    if matches and isinstance(wanted, str):
        raise InputError(f"Several columns are called {wanted!r}. Give {option(name)} a number.")
    if not re.fullmatch(r"-?\d+", str(wanted)):
        raise unknown_name("column", str(wanted), [c.name for c in columns if c.name])
    if not 1 <= int(wanted) <= len(columns):
        raise InputError(f"{option(name)} must be a name, or a number from 1 to {len(columns)}.")
    return columns[int(wanted) - 1]


def describe(columns: list[Column], column: Column) -> str:
    number = next(i for i, other in enumerate(columns, 1) if other is column)
    return f"column {number}" + (f" ({column.name!r})" if column.name else "")


def is_index(column: Column) -> bool:
    """Whether `column` numbers the rows, or has no name and might."""
    if not (_INDEX.fullmatch(column.label) or (not column.label and column.whole)):
        return False
    steps = np.diff(column.values[np.isfinite(column.values)])
    return len(steps) > 0 and bool(np.mean(steps == 1) >= 0.5 and (steps % 1 == 0).all())


def find_time(columns: list[Column]) -> Column | None:
    """The time column: by its name or unit, or else the first column that rises."""
    named = [c for c in columns if _TIME.search(c.label) and c.unit not in units.MILLIVOLTS]
    named = named or [c for c in columns if c.unit in units.SECONDS]
    if named:
        rising = [c for c in named if _rises(c) and c.fault is None] or named[:1]
        stated = [c for c in rising if c.unit in units.SECONDS] or rising
        if not all(_same_clock(stated[0], other) for other in stated[1:]):
            listed = ", ".join(describe(columns, c) for c in stated[:6])
            raise InputError(f"The time may be {listed}. Choose with {option('time_column')}.")
        return stated[0]
    unnamed = [c for c in columns if not is_index(c) and np.isfinite(c.values).any()]
    if len(unnamed) < 2:
        return None
    unnamed = [c for c in unnamed if c.unit is None and not _is_voltage(c)]
    if unnamed and (np.diff(unnamed[0].values) < 0).all():
        return unnamed[0]
    rising = [c for c in unnamed if _rises(c)]
    # Row numbers that were saved as 0.0, 1.0, ... give way to a time beside them.
    numbered = len(columns) > 2 and len(rising) > 1 and (np.diff(rising[0].values) == 1).all()
    if numbered and (np.diff(rising[1].values) > 0).all():
        return rising[1]
    return rising[0] if rising else None


def _same_clock(first: Column, second: Column) -> bool:
    steps = [np.diff(c.values) * units.SECONDS.get(c.unit or "s", 1) for c in (first, second)]
    return bool(np.allclose(steps[0], steps[1], rtol=1e-3, atol=0, equal_nan=True))


def _rises(column: Column) -> bool:
    steps = np.diff(column.values[np.isfinite(column.values)])
    return bool((steps > 0).any() and (steps < 0).sum() <= (1 - RISING_SHARE) * (steps > 0).sum())


def find_signal(columns: list[Column], others: list[Column]) -> tuple[Column, list[str]]:
    """The signal among `others`: the only one there is, or the only membrane potential."""
    signals = [c for c in others if not is_index(c) and not _is_clock(c)]
    # An empty voltage column is reported, and not passed over for some other column.
    signals = [c for c in signals if np.isfinite(c.values).any() or _is_voltage(c)] or [
        c for c in signals if c.fault
    ]
    if not signals:
        raise InputError("There is no column of values besides the time. Export the signal too.")
    if len(signals) == 1:
        return signals[0], []
    voltages = [c for c in signals if _is_voltage(c) and not _COMMAND.search(c.label)]
    if len(voltages) != 1:
        unnamed = [c for c in signals if c.unit is None and not _COMMAND.search(c.label)]
        voltages = [c for c in voltages or unnamed if _has_cell_range(c)]
    if len(voltages) != 1:
        listed = ", ".join(describe(columns, c) for c in signals[:6])
        more = ", ..." if len(signals) > 6 else ""
        raise InputError(f"The signal may be {listed}{more}. Choose with {option('column')}.")
    note = (
        f"Of {len(signals)} signals, {describe(columns, voltages[0])} was read, as the membrane "
        f"potential; {option('column')} picks another."
    )
    return voltages[0], [note]


def _is_clock(column: Column) -> bool:
    return bool(_TIME.search(column.label) or column.unit in units.SECONDS) and _rises(column)


def _is_voltage(column: Column) -> bool:
    if column.unit is None:
        return units.names_voltage(column.label)
    return column.unit in units.MILLIVOLTS


def _has_cell_range(column: Column) -> bool:
    return units.looks_like_millivolts(column.values * units.MILLIVOLTS.get(column.unit or "", 1))
