"""A recording: one signal against time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcjax.data.reading.units import MILLIVOLTS, standard
from lcjax.errors import InputError


@dataclass(frozen=True, eq=False, init=False)
class Trace:
    """One signal against time. Read one with `read_trace`, or build one from arrays.

    A value that is NaN is a gap: its sample is left out, and nothing is filled in.

    Attributes:
        times: Sample times in seconds, strictly increasing. They need not be evenly spaced.
        values: The signal at those times; millivolts if it is a voltage.
        unit: "mV" for a voltage, another signal's own unit, or None if it is not known.
            Values given in "V" or "uV" are converted.
        name: What to call the recording in messages and figures.
        notes: What was assumed in reading it, each with the option that overrides it.
    """

    times: np.ndarray
    values: np.ndarray
    unit: str | None
    name: str
    notes: tuple[str, ...]

    def __init__(
        self,
        times: ArrayLike,
        values: ArrayLike,
        unit: str | None = None,
        name: str = "trace",
        notes: tuple[str, ...] = (),
    ) -> None:
        times, values = _samples(times, values)
        if unit is not None and not isinstance(unit, str):
            raise InputError(f"The unit must be text such as 'mV', not {unit!r}.")
        factor = MILLIVOLTS.get(standard(unit or ""))
        if factor is not None:
            values, unit = values * factor, "mV"
        times.flags.writeable = values.flags.writeable = False
        notes = (notes,) if isinstance(notes, str) else tuple(notes)
        fields = {"times": times, "values": values, "unit": unit, "name": name, "notes": notes}
        for field, value in fields.items():
            object.__setattr__(self, field, value)

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return (
            f"Trace({self.name!r}, {len(self)} samples from {self.times[0]:g} s "
            f"to {self.times[-1]:g} s, unit={self.unit!r})"
        )


def _samples(times: ArrayLike, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Checked copies of the times and values, without the gaps."""
    times, values = _vector(times, "times"), _vector(values, "values")
    if len(times) != len(values):
        raise InputError(
            f"There are {len(times)} times but {len(values)} values. Give one value for each time."
        )
    for what, bad in (("times", ~np.isfinite(times)), ("values", np.isinf(values))):
        if bad.any():
            raise InputError(
                f"The {what} must be finite, but entry {bad.argmax()} is not. Leave it out."
            )
    backwards = np.diff(times) <= 0
    if backwards.any():
        at = int(backwards.argmax()) + 1
        raise InputError(
            f"The times must increase, but entry {at} ({times[at]:g}) follows {times[at - 1]:g}. "
            "Sort the samples, and make one trace of each sweep."
        )
    present = ~np.isnan(values)
    if present.sum() < 2:
        raise InputError(f"A trace needs at least two samples, and this has {present.sum()}.")
    return times[present], values[present]


def _vector(data: Any, what: str) -> np.ndarray:
    try:
        array = np.asanyarray(data)
        if array.dtype.kind in "cmM":
            raise TypeError
        array = np.ma.filled(array.astype(np.float64, copy=False), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"The {what} of a trace must be an array of real numbers.") from None
    if array.ndim != 1:
        raise InputError(
            f"The {what} of a trace must be one-dimensional, not of shape {array.shape}. "
            "Make one trace of each column."
        )
    return np.asarray(array)
