"""Preparation, against signals whose upstroke times and artefacts are known."""

import dataclasses
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from lcjax.data.beats.prepare import prepare
from lcjax.data.reading.recordings import read_trace
from lcjax.data.trace import Trace
from lcjax.errors import InputError
from lcjax.plot.preparation import plot_preparation

seeds = st.integers(0, 2**32 - 1)

# Seconds from the stimulus, and mV: a foot, an upstroke, a spike, a notch and a dome.
CORNERS = [(0, -85), (0.002, -55), (0.006, 40), (0.02, 5), (0.06, 22), (0.2, 0), (0.28, -85)]


def paced(times, stimuli, stretch=None):
    values = np.full(len(times), -85.0)
    for stimulus, factor in zip(stimuli, stretch or [1] * len(stimuli), strict=True):
        when, height = np.array(CORNERS).T
        when[-2:] *= factor
        values += np.interp(times - stimulus, when, height + 85)
    return values


def latency(level):
    """The time from the stimulus until `paced` rises through `level`."""
    return np.interp(level, [-85, -55, 40], [0, 0.002, 0.006])


def noise(times, sd, seed=0):
    return sd * np.random.default_rng(seed).standard_normal(len(times))


def noted(prepared, word):
    return any(word in note for note in prepared.notes)


@given(
    seed=seeds,
    beats=st.integers(1, 5),
    onset=st.sampled_from([0, 0.0503, 0.4]),
    step=st.sampled_from([1e-4, 1e-3]),
    sd=st.sampled_from([0, 0.5, 2]),
)
def test_clean_paced_output_loses_nothing(seed, beats, onset, step, sd):
    times = np.arange(0, 0.8 * beats, step)
    stimuli = onset + 0.8 * np.arange(beats)
    trace = Trace(times, paced(times, stimuli) + noise(times, sd, seed))
    prepared = prepare(trace)
    assert prepared.alignment == "upstroke"
    assert prepared.kept.all() and prepared.artefacts == ()
    np.testing.assert_allclose(prepared.beat_times, stimuli + latency(prepared.level), atol=3e-4)
    np.testing.assert_allclose(
        prepared.times + prepared.beat_times[prepared.beat], times, atol=1e-12
    )
    assert prepared.period == (pytest.approx(0.8, abs=5e-4) if beats > 1 else None)
    assert prepared.regular == (beats > 1)
    assert not noted(prepared, "alternans") and not noted(prepared, "skipped")


ARTEFACTS = {
    "positive": lambda age: 130.0 * (age < 0.002),
    "negative": lambda age: -40.0 * (age < 0.002),
    "biphasic": lambda age: 150.0 * (age < 0.001) - 100.0 * ((age >= 0.001) & (age < 0.002)),
    "huge": lambda age: 2000.0 * (age < 0.002),
    "decaying": lambda age: 130.0 * np.exp(-age / 7e-4),
    "long": lambda age: 130.0 * (age < 0.010),
}


@pytest.mark.parametrize("step", [1e-4, 1e-3])
@pytest.mark.parametrize("delay", [0.002, 0.005, 0.015, 0.06])
@pytest.mark.parametrize("kind", ARTEFACTS)
def test_no_artefact_is_taken_for_an_upstroke(kind, delay, step):
    times = np.arange(0, 4, step)
    pulses = 0.29995 + np.arange(4)
    stimuli = pulses + delay + (0.008 if kind == "long" else 0)
    artefact = ARTEFACTS[kind]((times - pulses[0]) % 1)
    prepared = prepare(Trace(times, paced(times, stimuli) + artefact + noise(times, 0.5), "mV"))
    np.testing.assert_allclose(prepared.beat_times, stimuli + latency(prepared.level), atol=2e-4)
    assert np.abs(artefact[prepared.kept]).max() < 10
    assert len(prepared.artefacts) == 4 and prepared.kept.mean() > 0.98


@pytest.mark.parametrize(
    ("name", "beats", "period", "delay"),
    [
        ("atrial_0.5hz.txt", 16, 2.0, (0.05, 0.08)),
        ("atrial_1hz.txt", 16, 1.0, (0.05, 0.08)),
        ("atrial_2hz_labchart.txt", 19, 0.5, (0.06, 0.12)),
        ("ipsc_1hz.csv", 2, 1.0, (0.002, 0.003)),
    ],
)
def test_lab_recordings(shared, name, beats, period, delay):
    trace = read_trace(shared / "recordings" / name)
    prepared = prepare(trace)
    assert prepared.period == pytest.approx(period, rel=1e-4) and prepared.regular
    assert len(prepared.beat_times) == len(prepared.artefacts) == beats
    delays = prepared.beat_times - np.array(prepared.artefacts)[:, 0]
    assert delay[0] < delays.min() and delays.max() < delay[1]
    # An action potential is still up 20 ms later, and an artefact is not.
    assert (np.interp(prepared.beat_times + 0.02, trace.times, trace.values) > -5).all()
    assert prepared.kept.mean() > 0.98 and prepared.values.max() < 35


def test_the_noble_recording_is_compared_as_it_is(shared):
    trace = read_trace(shared / "noble" / "recording.csv")
    for level in (None, -20.0):
        prepared = prepare(trace, level=level)
        assert (prepared.alignment, prepared.period, prepared.artefacts) == ("as_is", None, ())
        np.testing.assert_array_equal(prepared.times, trace.times)
        np.testing.assert_array_equal(prepared.values, trace.values)


def pacemaker(times, period):
    """A beat like the Noble model's, which starts and ends at -20 mV."""
    when = [0, 0.001, 0.004, 0.015, 0.17, 0.29, period - 0.03, period - 0.003, period]
    return np.interp(times % period, when, [-20, -3, 7, -4, -20, -79, -70, -48, -20])


@given(
    seed=seeds, period=st.floats(0.48, 0.56), sd=st.floats(0, 3), level=st.sampled_from([None, -20])
)
def test_one_noisy_beat_from_its_section_is_as_it_is(seed, period, sd, level):
    times = 0.001 * np.arange(518)
    prepared = prepare(
        Trace(times + 7, pacemaker(times, period) + noise(times, sd, seed)), level=level
    )
    assert prepared.alignment == "as_is" and prepared.kept.all()
    np.testing.assert_allclose(prepared.times, times, atol=1e-12)


def test_one_cycle_with_a_slow_rise_is_as_it_is():
    times = np.linspace(0, 1, 200)
    values = np.interp(times, [0, 0.2, 0.3, 1], [0, 0.5, -2, 0]) + noise(times, 0.02)
    assert prepare(Trace(times, values), level=0).alignment == "as_is"


def test_a_start_off_the_section_is_not_as_it_is():
    times = 0.001 * np.arange(500)
    trace = Trace(times, pacemaker(times, 0.518))
    prepared = prepare(trace, level=-45)
    assert prepared.alignment == "upstroke"
    assert np.interp(prepared.beat_times[0], times, trace.values) == pytest.approx(prepared.level)
    with pytest.raises(InputError, match="no beat"):
        prepare(Trace(times[:400], trace.values[50:450]))


def test_several_beats_from_the_section_are_aligned_on_upstrokes():
    times = np.arange(0, 2, 0.001)
    prepared = prepare(Trace(times, pacemaker(times, 0.518) + noise(times, 2)), level=-20)
    assert (prepared.alignment, prepared.level, prepared.kept.all()) == ("upstroke", -20, True)
    np.testing.assert_allclose(prepared.beat_times, 0.518 * np.arange(1, 4), atol=6e-4)


def test_a_slow_noisy_crossing_is_timed_better_than_one_sample_allows():
    times = np.arange(0, 40, 0.001)
    prepared = prepare(Trace(times, 5 - np.cos(2 * np.pi * times) + noise(times, 0.1)), level=5)
    errors = prepared.beat_times - (0.25 + np.arange(40))
    # One sample would give noise / slope = 16 ms.
    assert np.sqrt(np.mean(errors**2)) < 0.003 and prepared.kept.all()


def calcium(t):
    return 1e-4 + 8e-4 * (np.exp(-((t - 0.3) % 1) / 0.2) - np.exp(-((t - 0.3) % 1) / 0.01))


def reporter(t):
    return 900 - 20 * t - 300 * np.exp(-t / 8) * np.cos(2 * np.pi * t)


def prey(t):
    return np.round(12 * np.exp(-1.2 * np.cos(2 * np.pi * t)))


def neuron(t):
    age = (t - 0.4) % 1
    return -65 + 10 * age + 105 * np.exp(-(((age - 0.05) / 0.012) ** 2))


@pytest.mark.parametrize(
    ("shape", "period", "samples", "sd"),
    [
        (calcium, 1, 500, 4e-5),
        (reporter, 86400, 48, 10),
        (prey, 3e8, 10, 0.5),
        (neuron, 0.05, 1000, 1),
    ],
)
def test_other_signals(shape, period, samples, sd):
    phases = np.arange(6 * samples) / samples
    prepared = prepare(Trace(period * phases, shape(phases) + noise(phases, sd)))
    assert len(prepared.beat_times) == 6 and prepared.kept.all()
    assert prepared.period == pytest.approx(period, rel=0.03)


@pytest.fixture(scope="module")
def times():
    return np.arange(0, 8, 0.001)


@pytest.fixture(scope="module")
def steady(times):
    return Trace(times, paced(times, 0.1 + np.arange(8)) + noise(times, 1), "mV")


def test_alternans_is_noted(times):
    values = paced(times, 0.1 + np.arange(8), [1, 0.8] * 4) + noise(times, 1)
    prepared = prepare(Trace(times, values))
    assert noted(prepared, "alternans") and prepared.regular and prepared.kept.all()


def test_a_skipped_beat_is_noted_and_left_out(times):
    prepared = prepare(Trace(times, paced(times, 0.1 + np.array([0, 1, 2, 4, 5, 6, 7]))))
    assert noted(prepared, "1 beat(s) were skipped")
    assert prepared.period == pytest.approx(1) and prepared.regular
    np.testing.assert_allclose(times[~prepared.kept][[0, -1]], [3.005, 4.004], atol=0.002)


def test_artefacts_show_the_period_of_a_two_to_one_block(times):
    values = paced(times, 0.12 + np.arange(8)) + 120 * ((times - 0.0995) % 0.5 < 0.002)
    prepared = prepare(Trace(times, values + noise(times, 0.5)))
    assert prepared.period == pytest.approx(0.5) and noted(prepared, "7 beat(s) were skipped")
    assert len(prepared.beat_times) == 8


def test_uneven_beats_are_not_regular(times):
    prepared = prepare(Trace(times, paced(times, [0.2, 1.0, 2.3, 3.2, 4.7, 5.3, 6.4, 7.6])))
    assert not prepared.regular and noted(prepared, "irregular") and prepared.kept.all()


def test_rest_before_pacing_starts_is_left_out(times):
    prepared = prepare(Trace(times, paced(times, 0.95 + np.arange(8))))
    assert times[prepared.index[0]] == pytest.approx(0.855, abs=0.002)


def test_a_gap_stays_visible_and_an_upstroke_within_it_is_not_invented(times, steady):
    hole = ((times > 2.05) & (times < 2.15)) | ((times > 5.5) & (times < 5.6))
    trace = Trace(times, np.where(hole, np.nan, steady.values))
    prepared = prepare(trace)
    expected = 0.1 + latency(prepared.level) + np.array([0, 1, 3, 4, 5, 6, 7])
    np.testing.assert_allclose(prepared.beat_times, expected, atol=2e-4)
    assert prepared.times.max() < 0.901 and not noted(prepared, "skipped")
    np.testing.assert_array_equal(trace.values[prepared.index], prepared.values)


def test_a_given_stimulus_time_and_mask(times, steady):
    prepared = prepare(steady, stimulus_time=3.1, period=1.0, mask=[(4.4995, 4.6005)])
    assert prepared.alignment == "stimulus" and prepared.artefacts == ((4.4995, 4.6005),)
    np.testing.assert_allclose(prepared.beat_times, 0.1 + np.arange(8))
    np.testing.assert_array_equal(np.flatnonzero(~prepared.kept), np.arange(4500, 4601))
    assert np.abs(prepared.values - paced(prepared.times % 1, [0])).max() < 5


def test_a_level_that_is_not_crossed_is_replaced_with_a_note(steady):
    assert prepare(steady, level=-20).level == -20
    prepared = prepare(steady, level=70)
    assert -30 < prepared.level < 20 and noted(prepared, "level 70 was not used")


def test_artefacts_can_be_kept(times, steady):
    trace = Trace(times, steady.values + 120 * ((times - 0.0495) % 1 < 0.002))
    assert not prepare(trace).kept.all()
    prepared = prepare(trace, keep_artefacts=True)
    assert prepared.kept.all() and len(prepared.beat_times) == 8


@pytest.mark.parametrize(
    "shape",
    [
        lambda t: np.full(len(t), -80.0),
        lambda t: noise(t, 1),
        lambda t: -80 + noise(t, 3),
        lambda t: -80 + lfilter([1], [1, -0.9], noise(t, 1)),
        lambda t: -80 + np.sin(2 * np.pi * 50 * t),
        lambda t: -80 + noise(t, 0.5) + 120 * ((t - 0.0995) % 1 < 0.002),
        lambda t: t,
        lambda t: np.exp(-t),
    ],
)
def test_a_trace_without_beats_is_refused(times, shape):
    with pytest.raises(InputError, match="no beat"):
        prepare(Trace(times, shape(times)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 1000}, "beats are 1 s apart"),
        ({"period": 0.7}, "beats are 1 s apart"),
        ({"period": -1}, "--period"),
        ({"level": float("nan")}, "--level"),
        ({"stimulus_time": 100}, "runs from 0 to"),
        ({"mask": [(2, 1)]}, "pairs of times"),
        ({"mask": [(100, 102)]}, "runs from 0 to"),
        ({"mask": [(0, 9)]}, "0 unmasked samples"),
    ],
)
def test_bad_options_are_named(steady, options, message):
    with pytest.raises(InputError, match=message):
        prepare(steady, **options)


@given(seed=seeds, size=st.integers(2, 300), walk=st.booleans(), scale=st.sampled_from([1, 30]))
def test_any_trace_is_prepared_consistently_or_refused(seed, size, walk, scale):
    rng = np.random.default_rng(seed)
    times, values = np.cumsum(rng.exponential(0.001, size)), rng.standard_t(2, size)
    trace = Trace(times, scale * (np.cumsum(values) if walk else values) - 60)
    try:
        prepared = prepare(trace)
    except InputError:
        return
    np.testing.assert_allclose(
        prepared.times + prepared.beat_times[prepared.beat], times[prepared.kept], atol=1e-12
    )


def test_the_result_is_frozen(steady):
    prepared = prepare(steady)
    with pytest.raises(dataclasses.FrozenInstanceError):
        prepared.period = 2.0
    with pytest.raises(ValueError, match="read-only"):
        prepared.times[0] = 0


def test_the_figure_shows_what_was_kept_and_masked(times, steady):
    trace = Trace(times, steady.values + 120 * ((times - 0.0495) % 1 < 0.002), "mV", "$x_$.csv")
    prepared = prepare(trace)
    figure = plot_preparation(trace, prepared)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    kept = lines["kept"].get_ydata()
    np.testing.assert_array_equal(kept[np.isfinite(kept)], prepared.values)
    assert np.nanmax(lines["masked"].get_ydata()) > 30
    np.testing.assert_array_equal(lines["upstroke"].get_xdata(), prepared.beat_times)
    with pytest.raises(InputError, match="another trace"):
        plot_preparation(Trace(times[:9], times[:9]), prepared)
