"""ABF files, against headers written here and against pyABF's and Myokit's own readings."""

import struct
import subprocess
import sys

import numpy as np
import pytest

from lcjax import InputError, read_trace
from lcjax.imports import import_pyabf

VOLTAGE = np.linspace(-80, 40, 200)
NAMES, UNITS = (b"Vm", b"Im", b"IN 9"), (b"mV", b"pA", b"nA")


def abf(sweeps, *, unit=b"mV", synch=None, tick=0.0, nominal=0.0, version=1.83, extra=()):
    """An ABF 1 file of sweeps shaped (samples, channels), with 2480 us between conversions."""
    size, channels = (6144 if version > 1.6 else 2048), sweeps[0].shape[1]
    header, data = bytearray(size + 512), np.concatenate(sweeps)
    entries = [x for start, s in zip(synch or (), sweeps, strict=False) for x in (start, s.size)]
    for form, offset, *values in [
        ("4sfhi", 0, b"ABF ", version, 5, data.size),
        ("3i", 16, len(sweeps), 20200420, 0),
        ("i", 40, len(header) // 512),  # Where the data start.
        ("2ih", 92, size // 512, len(entries) // 2, data.dtype == np.float32),
        (f"{len(entries)}I", size, *entries),
        ("hfff", 120, channels, 2480.0, 0.0, tick),
        ("f", 178, nominal),
        ("ffi", 244, 10.0, 10.0, 32768),  # The converter's range and resolution.
        ("16h", 410, *range(channels), *[-1] * (16 - channels)),
        ("160s", 442, b"Vm        Im".ljust(160)),
        ("128s", 602, (unit.ljust(8) + b"pA").ljust(128)),
        *[("2f", offset, gain, gain) for offset, gain in ((730, 1), (922, 0.1), (1050, 1))],
        *extra,
    ]:
        struct.pack_into("<" + form, header, offset, *values)
    samples = data if data.dtype == np.float32 else np.round(data * 327.68).astype("<i2")
    return bytes(header) + samples.tobytes()


def abf_in(version, sweeps, mode=5, tags=0, date=20200420, strings=None, extra=()):
    """A file as Clampex writes it in either version, with its synch array and tags at the end.

    Sweeps are shaped (samples, channels) and hold the stored numbers. They start 0.25 s apart, and
    are sampled at 4 kHz.
    """
    data, channels = np.concatenate(sweeps), sweeps[0].shape[1]
    synch = [(100 + 20_000 * i, s.size) for i, s in enumerate(sweeps)] if mode != 3 else []
    count = 77 if mode == 3 else len(sweeps)  # A gap-free file counts the chunks of its display.
    after = 16 + -(-data.nbytes // 512)
    content = bytearray(512 * (after + 2))
    content[8192 : 8192 + data.nbytes] = data.tobytes()
    floats, each = data.dtype == np.float32, range(channels)
    fields = [("2i", 512 * after + 8 * i, *entry) for i, entry in enumerate(synch)]
    fields += [("i56s", 512 * (after + 1) + 64 * i, 1000 * i, b"drug on") for i in range(tags)]
    if version < 2:
        physical = [3, 0, 9][:channels]
        fields += [
            ("4sfhihii", 0, b"ABF ", version, mode, data.size, 0, count, date),
            ("3i", 40, 16, after + 1, tags),
            ("2ih", 92, after, len(synch), floats),
            ("hfff", 120, channels, 250 / channels, 0.0, 12.5),
            ("3i", 138, sweeps[0].size, 0, count),
            ("2i", 150, 1, 1),
            ("f", 178, 0.25),
            ("ffi", 244, 10.0, 10.0, 32768),
            ("16h", 410, *physical, *[-1] * (16 - channels)),
            ("288s", 442, b" " * 288),
        ]
        for i, at in enumerate(physical):
            fields += [("10s", 442 + 10 * at, NAMES[i].ljust(10))]
            fields += [("8s", 602 + 8 * at, UNITS[i].ljust(8))]
            gains = {730: 2.0, 922: 0.01 * (i + 1), 986: 3.0, 1050: 1.0}
            fields += [("f", place + 4 * at, gain) for place, gain in gains.items()]
            if version > 1.6:
                fields += [("h", 4512 + 2 * at, 1), ("f", 4576 + 4 * at, 5.0)]
    else:
        strings = strings or [b"Clampex", *(x for i in each for x in (NAMES[i], UNITS[i]))]
        text = b"SSCH".ljust(44, b"\0") + b"".join(string + b"\0" for string in strings)
        fields += [
            ("4s4B3I", 0, b"ABF2", 0, 0, 6, 2, 512, count, date),
            ("H", 30, floats),
            *[("IIq", 76, 1, 512, 1), ("IIq", 92, 2, 128, channels)],
            *[("IIq", 108, 4, 256, channels), ("IIq", 220, 8, len(text), len(strings))],
            ("IIq", 236, 16, data.itemsize, data.size),
            *[("IIq", 252, after + 1, 64, tags), ("IIq", 316, after, 8, len(synch))],
            *[("hf", 512, mode, 250.0), ("ff4i", 526, 12.5, 0, sweeps[0].size, 0, count, 1)],
            *[("i", 550, 1), ("f", 574, 0.25), ("ffi", 622, 10.0, 10.0, 32768)],
            (f"{len(text)}s", 4096, text),
        ]
        for i in each:
            fields += [("3hf", 1024 + 128 * i, i, 1, 0, 5.0)]
            fields += [("6f", 1052 + 128 * i, 2.0, 1, 0, 0.01 * (i + 1), 3.0, 1.0)]
            fields += [("2i", 1098 + 128 * i, 2 + 2 * i, 3 + 2 * i)]
    for form, offset, *values in [*fields, *extra]:
        struct.pack_into("<" + form, content, offset, *values)
    return bytes(content)


def counts(*lengths, channels=1, dtype="<i2"):
    rng = np.random.default_rng(0)
    return [rng.integers(-2000, 2000, (length, channels)).astype(dtype) for length in lengths]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "cell.abf").write_bytes(content)
        return read_trace(tmp_path / "cell.abf", **options)

    return read


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize(
    ("header", "second", "words"),
    [
        ({"synch": [500, 40_500], "tick": 62.0, "nominal": 10.0}, 2.48, "recorded times"),
        ({"synch": [2**31 - 10, 2**31 + 39_990], "tick": 62.0}, 2.48, "recorded times"),
        ({"synch": [0, 1000], "nominal": 10.0}, 2.48, "recorded times"),
        ({"synch": [0, 0], "nominal": 10.0}, 10, "protocol's interval of 10 s"),
        ({"nominal": 10.0, "version": 1.3}, 10, "protocol's interval of 10 s"),
        ({}, None, "end to end"),
    ],
)
def test_sweeps_start_when_the_file_says(read, channels, header, second, words):
    sweep = np.stack([VOLTAGE, VOLTAGE / 2][:channels], axis=1)
    content, step = abf([sweep, sweep + 5], **header), 0.00248 * channels
    times, trace = step * np.arange(200), read(content)
    np.testing.assert_allclose(trace.times, np.r_[times, times + (second or 200 * step)])
    np.testing.assert_allclose(trace.values, np.r_[VOLTAGE, VOLTAGE + 5], atol=0.002)
    assert words in " ".join(trace.notes)
    np.testing.assert_array_equal(read(content, sweep=2).values, trace.values[200:])


def test_sweeps_of_different_lengths(read):
    content = abf([VOLTAGE[:50, None], VOLTAGE[50:, None]], synch=[0, 1000])
    np.testing.assert_allclose(read(content, sweep=2).values, VOLTAGE[50:], atol=0.002)


@pytest.mark.parametrize(("unit", "factor"), [(b"V", 1e3), (b"\xb5V", 1e-3), (b"mV\0\0", 1)])
def test_floats_and_units(read, unit, factor):
    trace = read(abf([(VOLTAGE[:, None] / factor).astype(np.float32)], unit=unit))
    np.testing.assert_allclose(trace.values, VOLTAGE, rtol=1e-6)


def test_samples_after_a_short_header_are_not_taken_for_a_gain(read):
    values = np.full((3000, 1), 1 / 327.68)
    np.testing.assert_allclose(read(abf([values], version=1.3)).values, values[:, 0], rtol=1e-6)


def test_what_cannot_be_read_is_named(read):
    sweeps = [VOLTAGE[:, None]]
    for content, cause in [
        (abf(sweeps)[:-50], "damaged"),
        (abf(sweeps, extra=[("i", 16, 2**31 - 1)]), "counts more"),
        (abf(sweeps, extra=[("f", 126, 100.0)]), "rate changes"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(content)


@pytest.mark.parametrize("version", [1.5, 1.83, 2.06])
@pytest.mark.parametrize("tags", [0, 3])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(
    ("mode", "lengths"), [(5, [200] * 3), (3, [1001]), (2, [90] * 4), (1, [50, 300, 120])]
)
def test_each_version_is_read_as_pyabf_reads_it(
    tmp_path, read, version, tags, channels, mode, lengths
):
    content = abf_in(version, counts(*lengths, channels=channels), mode, tags)
    times = np.concatenate([0.25 * i + np.arange(n) / 4000 for i, n in enumerate(lengths)])
    traces = [read(content, column=name.decode()) for name in NAMES[:channels]]
    file = import_pyabf().ABF(tmp_path / "cell.abf")
    assert len(file.tagComments) == tags
    for trace, values, unit in zip(traces, file.data, file.adcUnits, strict=True):
        np.testing.assert_array_equal(trace.values, values)
        np.testing.assert_allclose(trace.times, times, rtol=1e-7)
        assert trace.unit == unit
    last = read(content, column="Vm", sweep=len(lengths))
    np.testing.assert_array_equal(last.values, file.data[0, -lengths[-1] :])


@pytest.mark.parametrize("version", [1.83, 2.06])
def test_floats_need_no_gain(read, version):
    unset = [("f", 922 + 4 * 3 if version < 2 else 1064, 0.0)]
    sweeps = counts(100, 100, dtype="<f4")
    trace = read(abf_in(version, sweeps, tags=2, extra=unset))
    np.testing.assert_array_equal(trace.values, np.concatenate(sweeps)[:, 0])
    with pytest.raises(InputError, match="has no gain"):
        read(abf_in(version, counts(100, 100), extra=unset))


@pytest.mark.parametrize(
    ("version", "options"),
    [
        (1.83, {"date": 0}),
        (2.06, {"date": 0}),
        (1.83, {"extra": [("f", 1050 + 4 * 3, 0.0)]}),  # There is no signal conditioner.
        (2.06, {"extra": [("IIq", at, 9, 8, 2**30) for at in (124, 268, 284, 332)]}),  # Unused.
        (2.06, {"strings": [b"Clampex", b"Vm", b"mV", b"", b"", b"Cmd 0"]}),
        (2.06, {"extra": [("IIq", 220, 8, 400, 5000)]}),  # Few bytes follow many strings.
        (2.06, {"extra": [("I", 60, 999), ("IIq", 108, 0, 0, 0)]}),  # No creator, no commands.
    ],
)
def test_parts_that_do_not_describe_the_samples_do_not_matter(read, version, options):
    usual, odd = (read(abf_in(version, counts(80, 80), **each)) for each in ({}, options))
    np.testing.assert_array_equal([odd.times, odd.values], [usual.times, usual.values])
    assert odd.unit == "mV"


def test_a_recording_may_be_slow_stopped_or_padded(read):
    slow = read(abf_in(2.06, counts(50), mode=3, extra=[("f", 514, 2.5e6)]))
    np.testing.assert_allclose(slow.times, 2.5 * np.arange(50))
    whole = read(abf_in(1.83, counts(80, 80)))
    for samples, kept in ((131, 131), (164, 160)):
        trace = read(abf_in(1.83, counts(80, 80), extra=[("i", 10, samples)]))
        np.testing.assert_array_equal(trace.times, whole.times[:kept])
        np.testing.assert_array_equal(trace.values, whole.values[:kept])
    skipped = read(abf_in(1.83, counts(80), mode=3, extra=[("ih", 10, 77, 3)]))
    np.testing.assert_array_equal(skipped.values, whole.values[3:80])


@pytest.mark.parametrize(("change", "first"), [(0, 40), (20, 10)])
def test_a_sweep_may_go_on_at_a_second_rate(read, change, first):
    extra = [("f", 126, 500.0), ("i", 194, change)]
    trace = read(abf_in(1.83, counts(80, 80, channels=2), extra=extra), sweep=2)
    np.testing.assert_allclose(np.diff(trace.times), [250e-6] * first + [1e-3] * (79 - first))


@pytest.mark.parametrize("version", [1.83, 2.06])
def test_any_damage_gives_a_trace_or_an_input_error(read, version):
    content, rng = abf_in(version, counts(80, 80, channels=2), tags=1), np.random.default_rng(1)
    for cut in (5, 100, 600, 3000, 8300):
        with pytest.raises(InputError, match="damaged"):
            read(content[:cut])
    outcomes = set()
    for at in [
        *range(4, 340, 2),
        *range(512, 640, 2),
        *range(1024, 1106, 2),
        *range(9216, 9232, 2),
    ]:
        word = rng.choice([b"\xff\xff\xff\x7f", b"\0\0\0\0", b"\xff\xff\xff\xff", rng.bytes(4)])
        try:
            trace = read(content[:at] + bytes(word).ljust(4, b"\0") + content[at + 4 :], column=2)
            outcomes.add(bool(np.isfinite([trace.times, trace.values]).all()))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize("name", ["File_axon_2.abf", "171116sh_0020_saved.abf"])
def test_files_with_tags_or_no_date_are_read_as_pyabf_reads_them(shared, name):
    file, trace = import_pyabf().ABF(shared / "hard" / name), read_trace(shared / "hard" / name)
    np.testing.assert_array_equal(trace.values, file.data[0])
    np.testing.assert_allclose(trace.times, np.arange(len(trace)) / file.dataRate)
    assert trace.unit == file.adcUnits[0]


def test_the_synch_array_overrides_the_protocol(shared):
    from myokit.formats.axon import AbfFile

    path = shared / "hard" / "File_axon_7.abf"
    trace = read_trace(path)
    times = trace.times.reshape(12, -1)
    # Its entries are 144,001 apart, in a unit of 62 us.
    np.testing.assert_allclose(np.diff(times[:, 0]), 8.928062, rtol=1e-9)
    np.testing.assert_allclose(np.diff(times), 0.00248)
    values = [sweep[0].values() for sweep in AbfFile(str(path))]
    np.testing.assert_allclose(trace.values, np.concatenate(values), rtol=1e-6)


@pytest.mark.parametrize("name", ["130618-1-12.abf", "invalidDate-abf1.abf"])
def test_old_files_are_read_as_pyabf_reads_them(shared, name):
    file = import_pyabf().ABF(shared / "hard" / name)
    file.setSweep(2, absoluteTime=True)
    trace = read_trace(shared / "hard" / name, sweep=3)
    np.testing.assert_array_equal(trace.values, file.sweepY)
    np.testing.assert_allclose(trace.times, file.sweepX)
    assert trace.unit == "pA" and len(read_trace(shared / "hard" / name)) == file.data.size


@pytest.mark.slow
def test_reading_changes_no_global_setting(tmp_path):
    (tmp_path / "cell.abf").write_bytes(abf([VOLTAGE[:, None]]))
    script = """
import sys, numpy, lcjax
before = list(sys.path), numpy.get_printoptions()
lcjax.read_trace(sys.argv[1])
assert before == (sys.path, numpy.get_printoptions())
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "cell.abf"], check=True)
