"""Read Axon's binary files, and put their sweeps on one clock."""

import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from lcjax.data.reading import text, units
from lcjax.data.reading.abf_header import EPISODIC, GAP_FREE, Header, read_header
from lcjax.data.reading.sweep import Column, Sweep
from lcjax.errors import InputError

SIGNATURES = (b"ABF ", b"ABF2")
# A sample takes this many bytes, or more.
_SAMPLE_BYTES = 2


def read_abf(path: Path) -> list[Sweep]:
    """The sweeps of an ABF file, on a clock that starts with the first."""
    if (size := path.stat().st_size) > _SAMPLE_BYTES * text.MAX_NUMBERS:
        raise text.too_large(path, "too many samples", text.MAX_NUMBERS)
    try:
        with path.open("rb") as stream:
            header = read_header(stream, size)
            data = _samples(stream, header)
        lengths = _lengths(header) if data.size else np.zeros(0, int)
    except (ValueError, struct.error) as error:
        cause = "it ends within its header" if isinstance(error, struct.error) else error
        raise InputError(
            f"{path.name} is a damaged or unsupported ABF file ({cause}). Export it as ATF."
        ) from None
    if not data.size:
        raise InputError(f"{path.name} holds no recorded sweeps. Check that it is not a protocol.")
    times = _times(header, lengths.max() + 1)
    starts, placed = _starts(header, times[lengths - 1], times[lengths])
    if header.mode == GAP_FREE and placed != Sweep.placed:
        lengths, starts, times = lengths.sum(keepdims=True), starts[:1], _times(header, len(data.T))
    sweeps = []
    for start, length, end in zip(starts, lengths, np.cumsum(lengths), strict=True):
        columns = [Column(start + times[:length], "Time", "time", "s")]
        for values, (name, unit, *_) in zip(data, header.signals, strict=True):
            part = values[end - length : end].astype(float)
            columns.append(Column(part, name, name, units.standard(unit) or None))
        sweeps.append(Sweep(columns, placed=placed))
    return sweeps


def _samples(stream: BinaryIO, header: Header) -> np.ndarray:
    """A row for each channel, in its unit and in single precision, as other readers give them."""
    channels = len(header.signals)
    stream.seek(header.start)
    raw = np.fromfile(stream, header.dtype, header.samples // channels * channels)
    data = raw.reshape(-1, channels).T.astype(np.float32)
    if header.dtype.kind == "f":
        return np.where(np.isfinite(data), data, np.nan)
    with np.errstate(all="ignore"):
        for row, signal in zip(data, header.signals, strict=True):
            row[:] = row * signal.gain + signal.offset
            if not (signal.gain and np.isfinite(row).all()):
                raise ValueError(f"the channel {signal.name!r} has no gain")
    return data


def _lengths(header: Header) -> np.ndarray:
    """The samples of one channel in each sweep."""
    channels, count = len(header.signals), max(header.sweeps, 1)
    samples, listed = header.samples // channels, header.synch[:, 1] // channels
    if listed.sum() == samples:
        return listed[listed > 0]
    if header.mode == GAP_FREE:
        return np.array([samples])
    # A recording that was stopped ends within its last sweep, and some are padded after it.
    is_regular = count * header.per_sweep == header.samples
    if not is_regular and len(listed) and abs(listed.sum() - samples) < listed[-1]:
        lengths = np.diff(np.minimum(np.cumsum(listed), samples), prepend=0)
        return lengths[lengths > 0]
    if count > samples:
        raise ValueError("its header counts more than the file holds")
    if samples % count:
        raise ValueError("its samples do not divide into its sweeps")
    return np.full(count, samples // count)


def _times(header: Header, count: int) -> np.ndarray:
    """The times of samples from the start of a sweep."""
    index = np.arange(count)
    if header.change is None:
        return header.step * index
    first = np.minimum(index, header.change[0] // len(header.signals))
    return header.step * first + header.change[1] * (index - first)


def _starts(header: Header, lasts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, str]:
    """The start of each sweep, and words for where those come from.

    `lasts` are the times in each sweep of its last sample, and `ends` those of the next.
    """
    ticks = header.synch[header.synch[:, 1] >= len(header.signals), 0]
    if len(ticks) == len(lasts):
        # Without a unit, the array counts the samples of all channels (ABFH_SynchCountToMS).
        tick = header.tick if 0 < header.tick < np.inf else header.step / len(header.signals)
        starts = (ticks - ticks[0]) * tick
        # Only the sweeps round detected events can overlap.
        least = lasts[:-1] if header.mode in (EPISODIC, GAP_FREE) else 0
        paused = header.mode != GAP_FREE or (np.diff(starts) > ends[:-1] + header.step / 2).any()
        if paused and (np.diff(starts) > least).all():
            return starts, Sweep.placed
    if lasts.max() < header.nominal < np.inf:
        placed = f"at the protocol's interval of {header.nominal:g} s, as their times are not known"
        return header.nominal * np.arange(len(lasts)), placed
    return np.cumsum(ends) - ends, "end to end, as their times are not known"
