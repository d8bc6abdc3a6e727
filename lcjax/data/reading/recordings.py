"""Read a recording from a file, in seconds and millivolts."""

import math
import os
import re
from numbers import Real
from pathlib import Path

import numpy as np

from lcjax.data.reading import abf, atf, text, units
from lcjax.data.reading.columns import describe, find_signal, find_time, is_index, named_column
from lcjax.data.reading.delimited import read_delimited
from lcjax.data.reading.sweep import Column, Sweep
from lcjax.data.reading.text import option
from lcjax.data.trace import Trace
from lcjax.errors import InputError, plain

# No rig records more than this many volts, so a header that says so is wrong.
HIGHEST_VOLTS = 15.0

_CURRENT = re.compile(r"i(_|m?\b|na|k|ca)|.*current", re.I)
_GENERIC = re.compile(r"((signal|value|data|trace|sweep|channel|ch|in|col\w*|y)s?)?[\W\d_]*", re.I)


def read_trace(
    path: str | os.PathLike[str],
    *,
    time_unit: str | None = None,
    unit: str | None = None,
    column: str | int | None = None,
    time_column: str | int | None = None,
    interval: float | None = None,
    sweep: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Trace:
    """Read one signal from a text table, a LabChart export, or an ABF or ATF file.

    Most files need no options. What was assumed is in the trace's `notes`, and a file that
    could be read in two ways raises `InputError` with the option that settles it.

    Args:
        path: The file, of at most 2 GB, 25 million rows and 100 million cells.
        time_unit: The unit of the file's times: "us", "ms", "s", "min", "h", "d", "week",
            "month" or "year".
        unit: The unit of its values. "V" and "uV" are converted to "mV"; any other, such as
            "uM" or "1", leaves the values as they are.
        column: The signal's column, by name or by number from 1.
        time_column: The time's column, likewise.
        interval: The time between samples, in `time_unit` or else in seconds. It replaces any
            time column.
        sweep: Which sweep or LabChart block to read, from 1.
        delimiter: The character between cells, or "tab", or "space" for any white space.
        decimal: The decimal mark, "." or ",".
        encoding: The text encoding, such as "shift_jis".
    """
    interval, sweep, column, time_column = map(plain, (interval, sweep, column, time_column))
    time_unit = _checked_options(time_unit, unit, interval, sweep, time_column)
    file = text.existing_file(path)
    sweeps = _read_file(file, encoding, delimiter, decimal)
    try:
        chosen = _choose_sweep(sweeps, sweep, time_column)
        notes = list(chosen.notes)
        time, signal = _choose_columns(chosen, column, time_column, notes)
        unit = units.standard(unit) if unit else _value_unit(signal, notes)
        if interval is not None:
            times = _count(chosen, time) * interval * units.SECONDS[time_unit or "s"]
            times, values = _in_order(times, signal.values, notes)
        elif time is None or (is_index(time) and time_column is None):
            times = _times_without_column(chosen, time, time_unit, notes)
            times, values = _in_order(times, signal.values, notes)
        else:
            times, values = _in_order(time.values, signal.values, notes)
            time_unit = time_unit or _time_unit(time, times, values, unit, notes)
            times = times * units.SECONDS[time_unit]
        return Trace(times, values, unit, file.name, tuple(notes))
    except InputError as error:
        if file.name in str(error):
            raise
        raise InputError(f"{file.name}: {error}") from None


def _checked_options(
    time_unit: object, unit: object, interval: object, sweep: object, time_column: object
) -> str | None:
    """Refuse options that cannot be right, and return `time_unit` in its usual spelling."""
    if unit is not None and not isinstance(unit, str):
        raise InputError(f"{option('unit')} must be text such as 'mV', not {unit!r}.")
    if interval is not None and not (isinstance(interval, Real) and 0 < float(interval) < math.inf):
        raise InputError(f"{option('interval')} must be a positive number, not {interval!r}.")
    if interval is not None and time_column is not None:
        raise InputError(f"Give {option('interval')} or {option('time_column')}, not both.")
    if sweep is not None and not re.fullmatch(r"[1-9]\d*", str(sweep)):
        raise InputError(f"{option('sweep')} must be a whole number from 1, not {sweep!r}.")
    if time_unit is None:
        return None
    if units.standard(str(time_unit)) not in units.SECONDS:
        known = ", ".join(units.SECONDS)
        raise InputError(f"{option('time_unit')} must be one of {known}, not {time_unit!r}.")
    return units.standard(str(time_unit))


def _read_file(
    path: Path, encoding: str | None, delimiter: str | None, decimal: str | None
) -> list[Sweep]:
    with path.open("rb") as file:
        signature = file.read(4)
    if signature in abf.SIGNATURES:
        return abf.read_abf(path)
    sweeps = atf.read_atf(path) if signature in atf.SIGNATURES else None
    return sweeps or read_delimited(path, encoding, delimiter, decimal)


def _choose_sweep(sweeps: list[Sweep], number: int | None, time_column: str | int | None) -> Sweep:
    """The sweep asked for, or all of them if they follow each other on one clock."""
    if len(sweeps) == 1:
        sweeps = _split_sweeps(sweeps[0], time_column)
    if number is not None:
        if int(number) > len(sweeps):
            raise InputError(f"There are {len(sweeps)} sweep(s), so {option('sweep')} is too high.")
        return sweeps[int(number) - 1]
    if len(sweeps) == 1:
        return sweeps[0]
    clocks = [_time_column(sweep, time_column) for sweep in sweeps]
    ends = [end for clock in clocks if clock for end in (clock.values[0], clock.values[-1])]
    alike = len({tuple((c.name, c.unit) for c in sweep.columns) for sweep in sweeps}) == 1
    if not (alike and len(ends) == 2 * len(sweeps) and (np.diff(ends)[1::2] > 0).all()):
        raise InputError(
            f"There are {len(sweeps)} sweeps or blocks, which are not on one clock in one unit. "
            f"Choose one, from 1 to {len(sweeps)}, with {option('sweep')}."
        )
    joined = sweeps[0]
    for i, column in enumerate(joined.columns):
        column.fault = next(filter(None, (sweep.columns[i].fault for sweep in sweeps)), None)
        column.values = np.concatenate([sweep.columns[i].values for sweep in sweeps])
    joined.notes.append(
        f"{len(sweeps)} sweeps were joined {joined.placed}; {option('sweep')} picks one."
    )
    return joined


def _split_sweeps(table: Sweep, time_column: str | int | None) -> list[Sweep]:
    """The sweeps of one table: side by side as Clampfit has them, or one below another."""
    tags = [re.match(r"trace #(\d+)", column.label, re.I) for column in table.columns]
    numbers = sorted({int(tag[1]) for tag in tags if tag})
    if len(numbers) > 1:
        pairs = list(zip(table.columns, tags, strict=True))
        groups = [[c for c, tag in pairs if not tag or int(tag[1]) == n] for n in numbers]
        return [Sweep(columns, table.interval, table.notes) for columns in groups]
    time = _time_column(table, time_column)
    if time is None:
        return [table]
    starts = np.flatnonzero(np.diff(time.values) < 0) + 1
    lengths = np.diff(starts, prepend=0, append=len(time.values))
    if not len(starts) or lengths.min() < 2 or (time.values[starts] != time.values[0]).any():
        return [table]
    return [table.rows(start, start + n) for start, n in zip([0, *starts], lengths, strict=True)]


def _time_column(sweep: Sweep, time_column: str | int | None) -> Column | None:
    if time_column is not None:
        return named_column(sweep.columns, time_column, "time_column")
    return find_time(sweep.columns)


def _choose_columns(
    sweep: Sweep, column: str | int | None, time_column: str | int | None, notes: list[str]
) -> tuple[Column | None, Column]:
    """The column of times or, failing that, of row numbers; and the signal's."""
    columns = sweep.columns
    if len(columns) > 10 * len(columns[0].values) and not any(c.name for c in columns):
        raise InputError("The samples seem to run along the rows. Save one sample a row.")
    signal = None if column is None else named_column(columns, column, "column")
    time = _time_column(sweep, time_column)
    if time is not None and time is signal:
        raise InputError(
            f"{describe(columns, time).capitalize()} is the time. Columns count from 1: "
            f"check {option('column')} and {option('time_column')}."
        )
    if time is None and len(columns) > 1:
        time = next((c for c in columns if c is not signal and is_index(c)), None)
    if time is not None and time.fault is not None:
        raise time.fault
    if signal is None:
        signal, remarks = find_signal(columns, [c for c in columns if c is not time])
        notes += remarks
    if signal.fault is not None:
        raise signal.fault
    if np.isfinite(signal.values).sum() < 2:
        raise InputError(f"There are fewer than two values in {describe(columns, signal)}.")
    return time, signal


def _count(sweep: Sweep, time: Column | None) -> np.ndarray:
    """The number of each sample. Row numbers in the file show where rows are missing."""
    if time is not None and is_index(time):
        return time.values - np.nanmin(time.values)
    return np.arange(len(sweep.columns[0].values), dtype=np.float64)


def _times_without_column(
    sweep: Sweep, index: Column | None, time_unit: str | None, notes: list[str]
) -> np.ndarray:
    unnamed = index is not None and not index.label
    if index is not None and unnamed and time_unit is not None:
        return index.values * units.SECONDS[time_unit]
    if sweep.interval is not None:
        notes.append(
            f"Samples are {sweep.interval:g} s apart, as the heading says; "
            f"{option('interval')} overrides this."
        )
        return _count(sweep, index) * sweep.interval
    if index is not None and unnamed:
        raise InputError(
            f"{describe(sweep.columns, index).capitalize()} counts up in ones. If it is the time, "
            f"set {option('time_unit')}; if it numbers the samples, set {option('interval')}."
        )
    raise InputError(
        f"No column of increasing times was found. Give the seconds between samples with "
        f"{option('interval')}, or the column with {option('time_column')}."
    )


def _in_order(
    times: np.ndarray, values: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The samples that have a time and a value, checked to run forwards."""
    present = np.isfinite(times) & np.isfinite(values)
    if not present.all():
        notes.append(f"{(~present).sum()} row(s) lack a time or a value, and are left as gaps.")
        times, values = times[present], values[present]
    if len(times) < 2:
        raise InputError("Fewer than two rows have both a time and a value.")
    if (np.diff(times) < 0).all():
        notes.append("The rows run backwards in time, and were reversed.")
        return times[::-1], values[::-1]
    stalled = np.diff(times) <= 0
    # Solvers log the moment of an event twice; rounded times repeat far more often.
    repeated = (np.diff(times) == 0) & (np.diff(values) == 0)
    if (stalled & ~repeated).any():
        at = int((stalled & ~repeated).argmax())
        raise InputError(
            f"The times must increase, but {times[at + 1]:.10g} follows {times[at]:.10g} at "
            f"sample {at + 2}. Sort the rows or, if the times were rounded, set "
            f"{option('interval')}."
        )
    if repeated.any():
        notes.append(f"{repeated.sum()} row(s) repeat the row before, and were read once.")
        first = np.concatenate([[True], ~repeated])
        return times[first], values[first]
    return times, values


def _value_unit(signal: Column, notes: list[str]) -> str | None:
    """The unit that the header states, or that of a membrane potential with these values."""
    override = f"{option('unit')} overrides this"
    if signal.unit == "V" and np.nanmedian(np.abs(signal.values)) > HIGHEST_VOLTS:
        raise InputError(
            f"The header says volts, but the values reach {np.nanmin(signal.values):g}. "
            f"Say what they are in with {option('unit')}."
        )
    if signal.unit in units.MILLIVOLTS:
        if not units.looks_like_millivolts(signal.values * units.MILLIVOLTS[signal.unit]):
            notes.append(
                f"Values are in {signal.unit}, as the header says, but they are outside the usual "
                f"range of a membrane potential, so check the amplifier's gain; {override}."
            )
        return signal.unit
    if signal.unit is not None:
        return signal.unit
    if not _CURRENT.match(signal.label) and units.looks_like_millivolts(signal.values):
        notes.append(f"Values were taken as mV, from their range; {override}.")
        return "mV"
    # Volts change the numbers, so the name must not suggest anything else.
    may_be_volts = units.names_voltage(signal.label) or _GENERIC.fullmatch(signal.label)
    if may_be_volts and units.looks_like_millivolts(signal.values * units.MILLIVOLTS["V"]):
        notes.append(f"Values were taken as V, from their range, and are now in mV; {override}.")
        return "V"
    notes.append(f"The values have no unit, and were left as they are; {override}.")
    return None


def _time_unit(
    time: Column, times: np.ndarray, values: np.ndarray, unit: str | None, notes: list[str]
) -> str:
    """The unit that the header states, or the only one that the samples allow."""
    if time.unit in units.SECONDS:
        return time.unit
    if time.unit is not None:
        raise InputError(f"The time unit {time.unit!r} is unknown. Set {option('time_unit')}.")
    millivolts = values * units.MILLIVOLTS.get(unit or "", 1)
    voltage = unit in (None, *units.MILLIVOLTS) and units.looks_like_millivolts(millivolts)
    plausible = units.plausible_time_units(times, millivolts, voltage)
    step = np.median(np.diff(times))
    if len(plausible) != 1:
        raise InputError(
            f"The times have no unit, and their step of {step:g} does not settle it. "
            f"Set {option('time_unit')}, for example to 's' or 'ms'."
        )
    notes.append(
        f"Times were taken as {plausible[0]}, from their step of {step:g}; "
        f"{option('time_unit')} overrides this."
    )
    return plausible[0]
