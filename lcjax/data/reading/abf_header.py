"""What an ABF header says of the samples, in the same form for both versions.

pyABF parses the sections that describe samples. Its `ABF` is not used, since that fails on parts
that are not needed here: dates, tags, command waveforms and the strings of other sections.
Fields have the names and meanings of Axon's ABF File Support Pack.
"""

import io
import struct
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from lcjax.imports import import_pyabf

GAP_FREE, EPISODIC = 3, 5
_BLOCK = 512
# The header of version 1 grew at version 1.6.
_SHORT_HEADER, _LONG_HEADER, _GREW = 2048, 6144, 1.599
_MOST_CHANNELS = 16
_FORMATS = {0: "<i2", 1: "<f4"}
_TAG_BYTES = 64
# Where version 2 has the place, the entry size and the count of a section.
_ADC, _STRINGS, _DATA, _TAGS, _SYNCH = 92, 220, 236, 252, 316
_STRINGS_HEADER = 44


class Signal(NamedTuple):
    """A recorded channel. A sample that is an integer is multiplied by `gain`, then offset."""

    name: str
    unit: str
    gain: float
    offset: float


class Header(NamedTuple):
    """Times are in seconds, and counts of samples are over all channels."""

    mode: int
    signals: list[Signal]
    dtype: np.dtype
    start: int  # The byte of the first sample.
    samples: int
    sweeps: int
    per_sweep: int  # lNumSamplesPerEpisode, or zero.
    step: float  # Between the samples of one channel.
    tick: float  # fSynchTimeUnit, or zero.
    nominal: float  # fEpisodeStartToStart, or zero.
    synch: np.ndarray  # For each sweep, its start in ticks and its samples.
    change: tuple[int, float] | None = None  # The sample from which the step is another, and that.


def read_header(stream: BinaryIO, size: int) -> Header:
    """The header of a file of `size` bytes. No more is allocated than the file holds."""
    import_pyabf()
    head = stream.read(_LONG_HEADER)
    header = (
        _version_1(stream, head, size) if head[:4] == b"ABF " else _version_2(stream, head, size)
    )
    _check_within(size, header.start, header.dtype.itemsize, header.samples)
    if header.samples and header.start < _BLOCK:
        raise ValueError("its samples start within its header")
    if not 0 < header.step < np.inf:
        raise ValueError("it has no sampling interval")
    return header


def _check_within(size: int, start: int, entry: int, count: int) -> None:
    if min(start, count) < 0 or (count and start + entry * count > size):
        raise ValueError("its header counts more than the file holds")


def _check_channels(count: int) -> None:
    if not 0 < count <= _MOST_CHANNELS:
        raise ValueError(f"it has {count} channels")


def _dtype(number: int) -> np.dtype:
    if number not in _FORMATS:
        raise ValueError("its samples are neither integers nor floats")
    return np.dtype(_FORMATS[number])


def _text(field: bytes | bytearray) -> str:
    return field.partition(b"\0")[0].decode("cp1252", errors="replace").strip()


def _scale(adc: Any, index: int, converter: Any) -> tuple[float, float]:
    """A channel's gain and offset. A gain that is not known is NaN, which floats do not need."""
    factors = [adc.fInstrumentScaleFactor[index], adc.fSignalGain[index] or 1.0]
    factors.append(adc.fADCProgrammableGain[index])
    factors += [adc.fTelegraphAdditGain[index]] * (adc.nTelegraphEnable[index] == 1)
    gain = 1.0
    for factor in factors:
        gain /= factor or np.nan
    gain = gain * converter.fADCRange / (converter.lADCResolution or np.nan)
    return gain, adc.fInstrumentOffset[index] - adc.fSignalOffset[index]


def _synch_array(stream: BinaryIO, start: int, count: int) -> np.ndarray:
    stream.seek(start)
    return np.frombuffer(stream.read(8 * count), "<u4").astype(int).reshape(-1, 2)


def _version_1(stream: BinaryIO, head: bytes, size: int) -> Header:
    from pyabf.abf1.headerV1 import HeaderV1

    (version,) = struct.unpack_from("<f", head, 4)
    data, _, tags = struct.unpack_from("<3i", head, 40)
    _check_within(size, 0, _TAG_BYTES, max(tags, 0))
    # pyABF would take samples for the fields of the long header.
    length = min(_LONG_HEADER, _BLOCK * data) if version > _GREW else _SHORT_HEADER
    shown = bytearray(head[: max(length, _SHORT_HEADER)].ljust(_LONG_HEADER, b"\0"))
    # It would look elsewhere in the file for tags, and on the disk for a missing date.
    for form, offset, value in (("<f", 4, 1.83), ("<i", 20, -1), ("<i", 48, 0)):
        struct.pack_into(form, shown, offset, value)
    fields = HeaderV1(io.BytesIO(shown))
    _check_channels(channels := fields.nADCNumChannels)
    signals = [
        Signal(
            _text(shown[442 + 10 * index :][:10]),
            _text(shown[602 + 8 * index :][:8]),
            *_scale(fields, index, fields),
        )
        for index in (each % _MOST_CHANNELS for each in fields.nADCSamplingSeq[:channels])
    ]
    dtype, place, count = _dtype(fields.nDataFormat), fields.lSynchArrayPtr, fields.lSynchArraySize
    # Programs other than Axon's leave these fields unset.
    has_synch = place > 0 and 0 < 8 * count <= size - _BLOCK * place
    return Header(
        fields.nOperationMode,
        signals,
        dtype,
        _BLOCK * data + dtype.itemsize * fields.nNumPointsIgnored,
        fields.lActualAcqLength,
        fields.lActualEpisodes,
        fields.lNumSamplesPerEpisode,
        fields.fADCSampleInterval * channels / 1e6,
        fields.fSynchTimeUnit / 1e6,
        struct.unpack_from("<f", shown, 178)[0],
        _synch_array(stream, *((_BLOCK * place, count) if has_synch else (0, 0))),
        _clock_change(fields, shown),
    )


def _clock_change(fields: Any, header: bytearray) -> tuple[int, float] | None:
    """Where a sweep goes on at a second rate, as ABFH_GetClockChange gives it."""
    (second,), (at,) = struct.unpack_from("<f", header, 126), struct.unpack_from("<i", header, 194)
    if fields.nOperationMode != EPISODIC or second in (0, fields.fADCSampleInterval):
        return None
    at = at if at > 0 else fields.lNumSamplesPerEpisode // 2
    if at <= 0 or not 0 < second < np.inf:
        raise ValueError("its sampling rate changes within a sweep, and it does not say how")
    return at, second * fields.nADCNumChannels / 1e6


def _strings(section: bytes) -> list[str]:
    """The strings that other sections refer to, counting from one."""
    if section.startswith(b"SSCH"):
        section = section[_STRINGS_HEADER:]
    else:
        section = section.rstrip(b"\0").rpartition(b"\0\0")[2]
    return ["", *map(_text, section.split(b"\0"))]


def _version_2(stream: BinaryIO, head: bytes, size: int) -> Header:
    from pyabf.abf2.adcSection import ADCSection
    from pyabf.abf2.protocolSection import ProtocolSection

    def section(at: int) -> tuple[int, int, int]:
        block, entry, count = struct.unpack_from("<IIi", head, at)
        return _BLOCK * block, entry, count

    _check_channels(section(_ADC)[2])
    _check_within(size, 0, _TAG_BYTES, max(section(_TAGS)[2], 0))
    protocol, adc = ProtocolSection(stream), ADCSection(stream)
    # The size of this section's entry is that of all its strings.
    start, length, _ = section(_STRINGS)
    stream.seek(start)
    strings = dict(enumerate(_strings(stream.read(min(length, size)))))
    signals = [
        Signal(strings.get(name, ""), strings.get(unit, ""), *_scale(adc, index, protocol))
        for index, (name, unit) in enumerate(
            zip(adc.lADCChannelNameIndex, adc.lADCUnitsIndex, strict=True)
        )
    ]
    start, _, count = section(_SYNCH)
    if count < 0 or (protocol.nOperationMode == GAP_FREE and 8 * count > size - start):
        count = 0
    _check_within(size, start, 8, count)
    sweeps, data_format = struct.unpack_from("<I14xH", head, 12)
    return Header(
        protocol.nOperationMode,
        signals,
        _dtype(data_format),
        section(_DATA)[0],
        section(_DATA)[2],
        sweeps,
        protocol.lNumSamplesPerEpisode,
        protocol.fADCSequenceInterval / 1e6,
        protocol.fSynchTimeUnit / 1e6,
        protocol.fEpisodeStartToStart,
        _synch_array(stream, start, count),
    )
