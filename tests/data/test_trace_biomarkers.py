"""Biomarkers of recordings, against shapes with known corners and against a model's cycle."""

import numpy as np
import pytest

import lcjax
from lcjax import InputError, Trace, biomarkers

TIMES = np.arange(0, 3.2, 1e-4)
ONSETS, FALLS = 0.1 + np.arange(4), np.array([0.2, 0.3, 0.25, 0.3])


def beats(undershoot=0.0):
    """Rises of 120 mV in 4 ms from -80, with straight falls. The last is cut off."""
    shapes = [
        np.interp(TIMES - onset, [0, 0.004, 0.014, 0.014 + fall], [0, 120, 120, 0])
        - undershoot * np.interp(TIMES - onset - fall, [0.014, 0.05, 0.1, 0.5], [0, 1, 1, 0])
        for onset, fall in zip(ONSETS, FALLS, strict=True)
    ]
    return sum(shapes) - 80


@pytest.mark.parametrize(("sd", "tolerance"), [(0, 1e-9), (1, 0.025)])
def test_each_whole_beat_is_measured(sd, tolerance):
    trace = Trace(TIMES, beats() + sd * np.random.default_rng(0).standard_normal(len(TIMES)), "mV")
    expected = {"period": 1, "peak": 40, "rest": -80, "amplitude": 120}
    expected |= {f"apd{level}": 0.012 + level / 100 * FALLS[:3] for level in (30, 90)}
    expected["triangulation"] = FALLS[:3] / 2
    found = biomarkers(trace, (30, 90))
    assert set(found) == {*expected, "max_upstroke_velocity"}
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value * np.ones(3), rtol=tolerance, err_msg=name)
    np.testing.assert_allclose(found["max_upstroke_velocity"], 30_000, rtol=6 * tolerance)
    assert biomarkers(trace, (30, 90), beat=1) == {name: x[1] for name, x in found.items()}


def test_rest_is_at_the_stimulus_if_there_is_one():
    values = beats(undershoot=10)
    assert biomarkers(Trace(TIMES, values))["rest"] == pytest.approx([-90] * 3)
    assert biomarkers(Trace(TIMES, values), stimulus_time=0.1)["rest"] == pytest.approx([-80] * 3)
    pulses = sum(150 * (np.abs(TIMES - onset + 0.02) < 5e-4) for onset in ONSETS)
    found = biomarkers(Trace(TIMES, values + pulses))
    assert found["rest"] == pytest.approx([-80] * 3) and found["peak"] == pytest.approx([40] * 3)


def test_a_beat_that_a_gap_cuts_off_is_left_out():
    values = np.where((TIMES > 1.2) & (TIMES < 1.9), np.nan, beats())
    assert biomarkers(Trace(TIMES, values))["apd50"] == pytest.approx(0.012 + FALLS[[0, 2]] / 2)


def test_bad_requests_are_named():
    trace = Trace(TIMES, beats())
    for subject, options, message in [
        (beats(), {}, "Cycle or a Trace"),
        (trace, {"beat": 3}, "3 beat"),
        (trace, {"voltage": "V"}, "one signal"),
        (Trace(TIMES, 0 * TIMES - 80), {}, "no action potentials"),
    ]:
        with pytest.raises(InputError, match=message):
            biomarkers(subject, **options)


@pytest.mark.slow
@pytest.mark.parametrize("model", [lcjax.models.BeelerReuter, lcjax.models.NobleConcentration])
def test_a_recording_of_a_cycle_has_its_biomarkers(model):
    cycle = lcjax.find_cycle(model())
    seconds, period = cycle.model.equations.seconds, float(cycle.period)
    times = np.linspace(0.7, 3.7, 150_001) * period
    trace = Trace(times * seconds, cycle.observe(times % period), "mV")
    paced = {"stimulus_time": period * seconds} if cycle.model.equations.paced else {}
    expected = biomarkers(cycle)
    for name, values in biomarkers(trace, **paced).items():
        power = (name in ("period", "triangulation") or "apd" in name) - ("velocity" in name)
        np.testing.assert_allclose(values[:2], expected[name] * seconds**power, rtol=3e-3)
