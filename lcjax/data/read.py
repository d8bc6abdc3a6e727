"""Read a recording from a file."""

import os
from pathlib import Path

import numpy as np

from lcjax.data.trace import Trace
from lcjax.errors import InputError


def read_trace(
    path: str | os.PathLike[str], *, time_unit: str | None = None, unit: str | None = None
) -> Trace:
    """Read a two-column table of times and voltages."""
    try:
        lines = Path(path).read_text().splitlines()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    lines = [line for line in lines if line.strip() and not line.strip()[0].isalpha()]
    comma = "." if "\t" in lines[0] else " "
    times, values = np.loadtxt([line.replace(",", comma) for line in lines]).T[:2]
    time_unit = time_unit or ("ms" if np.median(np.diff(times)) > 0.005 else "s")
    note = f"Times were taken to be in {time_unit}; time_unit / --time-unit overrides this."
    seconds = times * {"s": 1.0, "ms": 1e-3}[time_unit]
    return Trace(seconds, values, unit or "mV", Path(path).name, (note,))
