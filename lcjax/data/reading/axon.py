"""Read Axon's ABF and ATF files through Myokit."""

import warnings
from pathlib import Path

import numpy as np

from lcjax.data.reading import text, units
from lcjax.data.reading.sweep import Column, Sweep
from lcjax.errors import InputError

ABF_SIGNATURES = (b"ABF ", b"ABF2")
ATF_SIGNATURES = (b"ATF\t", b"ATF ")
# ABF stores a sample in two bytes, or more.
ABF_SAMPLE_BYTES = 2


def read_abf(path: Path) -> list[Sweep]:
    """The sweeps of an ABF file, on the clock of the whole recording."""
    import myokit
    from myokit.formats.axon import AbfFile

    if path.stat().st_size > ABF_SAMPLE_BYTES * text.MAX_NUMBERS:
        raise text.too_large(path, "too many samples", text.MAX_NUMBERS)
    known = {myokit.units.V: "V", myokit.units.mV: "mV", myokit.units.V * 1e-6: "uV"}
    try:
        with warnings.catch_warnings():
            # Myokit warns of any unit that it cannot parse, in any channel.
            warnings.filterwarnings("ignore", "Unsupported units")
            file = AbfFile(str(path))
        # The channels after the recorded ones are commands that Myokit reconstructs.
        recorded = [sweep[: file.channel_count()] for sweep in file]
        sweeps = [
            Sweep([Column(channels[0].times(), "Time", "time", "s")]) for channels in recorded
        ]
        for sweep, channels in zip(sweeps, recorded, strict=True):
            for channel in channels:
                unit = known.get(channel.unit(), str(channel.unit()).strip("[]"))
                values = np.asarray(channel.values(), dtype=np.float64)
                name = channel.name().strip("\0 ")
                sweep.columns.append(Column(values, name, name, None if unit == "1" else unit))
    except Exception as error:  # Myokit raises many kinds, Exception itself among them.
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(
            f"{path.name} is a damaged or unsupported ABF file ({cause}). Export it as ATF."
        ) from None
    if not sweeps:
        raise InputError(f"{path.name} holds no recorded sweeps. Check that it is not a protocol.")
    return sweeps


def read_atf(path: Path) -> list[Sweep] | None:
    """The columns of an ATF file, or None if it is better read as a plain table.

    Myokit refuses a file that has been edited, and keeps only one of two columns of one name.
    """
    from myokit.formats.axon import AtfFile

    text.count_rows(path)
    try:
        columns = [(name, np.array(values)) for name, values in AtfFile(str(path)).items()]
        declared = int(_second_line(path).split()[1])
    except Exception:  # As above.
        return None
    if len(columns) != declared or any(np.isinf(values).any() for _, values in columns):
        return None
    return [Sweep([Column(values, name, *units.split_name(name)) for name, values in columns])]


def _second_line(path: Path) -> bytes:
    with path.open("rb") as file:
        file.readline()
        return file.readline()
