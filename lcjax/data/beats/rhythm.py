"""The rhythm of a recording: its period, and any beats that are skipped or alternate."""

from typing import NamedTuple

import numpy as np

from lcjax.data.beats.detection import Outline
from lcjax.data.beats.upstrokes import Signal, Upstrokes

# Paced beats fall within this share of a period of where they are due; their latency varies.
JITTER = 0.03
# Beats that each follow an artefact are paced, even if their latency varies by this much.
LATENCY_JITTER = 0.15
# The share of intervals that must keep time. The rest may be a first beat or an extra one.
ON_TIME = 0.85
# The most stimuli to a beat that count as a block, and not as interference.
DEEPEST_BLOCK = 4
# The share of a period before an upstroke that holds its foot, and so belongs to its beat.
LEAD = 0.1
# A beat is missing if the wait for it is this many times the usual one.
PAUSE = 1.4
# Alternans is a difference of this share between odd and even beats, in nearly every pair.
ALTERNANS_SHARE = 0.04


class Rhythm(NamedTuple):
    period: float | None
    regular: bool


def find_rhythm(events: np.ndarray) -> Rhythm:
    """The period of these times, some of which may be missing."""
    intervals = np.diff(events)
    if not len(intervals):
        return Rhythm(None, False)
    # The lower quartile is one period even if many beats are skipped.
    for guess in (np.percentile(intervals, q, method="lower") for q in (50, 25)):
        guess = np.median(intervals[np.abs(intervals / guess - 1) < 0.25])
        if keeps_time(intervals, guess, JITTER):
            return Rhythm(_fitted_period(events, guess), True)
    return Rhythm(float(np.median(intervals)), False)


def keeps_time(intervals: np.ndarray, period: float, jitter: float) -> bool:
    """Whether nearly all `intervals` are whole numbers of periods."""
    counts = np.maximum(np.rint(intervals / period), 1)
    return bool(np.mean(np.abs(intervals / period - counts) <= jitter) >= ON_TIME)


def _fitted_period(events: np.ndarray, guess: float) -> float:
    """The slope of the times against their beat numbers, without those that are out of step."""
    intervals = np.diff(events) / guess
    counts = np.rint(intervals)
    on_time = (np.abs(intervals - counts) <= JITTER) & (counts > 0)
    numbers, clock = (np.cumsum(np.append(0, x[on_time])) for x in (counts, intervals))
    # Ten digits turn 0.9999999999999998 back into the 1 that was set on the stimulator.
    return float(f"{guess * np.polyfit(numbers, clock, 1)[0]:.10g}")


def stimulus_period(onsets: np.ndarray, upstrokes: np.ndarray) -> float | None:
    """The period of the artefacts that start at `onsets`, if they are what paces the beats."""
    period, regular = find_rhythm(onsets)
    if period is None or not regular or len(onsets) < 3 or 2 * len(onsets) < len(upstrokes):
        return None
    intervals = np.diff(upstrokes)
    if not len(intervals) or not 0.5 < np.median(intervals) / period < DEEPEST_BLOCK + 0.5:
        return None
    return period if keeps_time(intervals, period, LATENCY_JITTER) else None


def in_step(
    signal: Signal, found: Upstrokes, period: float | None, regular: bool, notes: list[str]
) -> np.ndarray:
    """Which samples have a known place in a beat: not those of one that is skipped or untimed."""
    times = signal.times
    keep = np.ones(len(times), dtype=bool)
    beats = found.times[np.isfinite(found.times)]
    if not len(beats):
        return keep
    lead = LEAD * (period or 0)
    following = np.append(beats - lead, np.inf)

    def drop(start: float) -> None:
        """Leave out the samples from `start` up to the next beat."""
        end = following[np.searchsorted(beats, start)]
        keep[np.searchsorted(times, start) : np.searchsorted(times, end)] = False

    for beat, time in zip(signal.outline.beats, found.times, strict=False):
        cut_off = beat.trough == 0 or beat.peak >= len(times) - signal.outline.window
        if np.isnan(time) and not cut_off:
            drop(min(times[beat.rise - 1], times[beat.rise] - lead))
    if period is not None:
        # In a steady 2:1 block the unanswered stimulus is part of the cycle, and is kept.
        waits = np.diff(beats)
        usual = period * max(np.rint(np.median(waits) / period), 1) if len(waits) else period
        skipped = 0
        for beat_time, end in zip(beats, np.append(beats[1:], times[-1]), strict=True):
            span = times[np.searchsorted(times, beat_time) : np.searchsorted(times, end) + 1]
            has_gap = np.diff(span).max(initial=0) > lead
            if end - beat_time > PAUSE * usual and (regular or has_gap):
                drop(beat_time + usual - lead)
            if regular and not has_gap and end < times[-1]:
                skipped += max(round((end - beat_time) / period) - 1, 0)
        if regular and _starts_silent(signal, beats[0], usual):
            drop(times[0])
        if skipped:
            notes.append(f"{skipped} beat(s) were skipped: one was due, and no upstroke came.")
    if not keep.all():
        notes.append(f"Left out {(~keep).sum()} samples where a beat is missing or is not timed.")
    return keep


def _starts_silent(signal: Signal, first: float, wait: float) -> bool:
    """Whether the trace starts at rest where an earlier beat would still show."""
    times, outline = signal.times, signal.outline
    if first - times[0] > PAUSE * wait:
        return True
    early = times < min(first - LEAD * wait, times[-1] - wait)
    shortfall = np.interp(times[early] + wait, times, outline.values) - outline.values[early]
    at_rest = early.any() and np.ptp(outline.values[early]) < outline.height / 4
    return bool(at_rest and shortfall.max() > outline.height / 2)


def alternans(times: np.ndarray, outline: Outline) -> str | None:
    """A sentence on how odd and even beats differ, if they do."""
    beats = [beat for beat in outline.beats if beat.fall < len(times) - 1]
    if len(beats) < 4:
        return None
    durations, peaks = [], []
    ends = [beat.trough for beat in beats[1:]] + [len(times) - 1]
    base = np.median(outline.values[[beat.trough for beat in beats]])
    for beat, end in zip(beats, ends, strict=True):
        # Durations differ most late in a beat, so they are taken at a quarter of its height.
        low = outline.values[beat.peak : end + 1] < base + outline.height / 4
        durations.append(times[beat.peak + low.argmax() if low.any() else end] - times[beat.rise])
        peaks.append(outline.values[beat.peak] - base)
    # Noise blurs the end of a slow decay, by a share that grows with the noise.
    blur = min(5 * outline.noise / outline.height, 0.3) * np.mean(durations)
    measures = (
        ("duration", np.array(durations), max(2.5 * np.median(np.diff(times)), blur)),
        ("height", np.array(peaks), 2 * outline.noise),
    )
    for name, sizes, resolution in measures:
        changes = np.diff(sizes) * (-1) ** np.arange(len(sizes) - 1)
        usual = np.median(changes)
        steady = np.mean(changes * np.sign(usual) > abs(usual) / 2) >= ON_TIME
        if steady and abs(usual) > max(ALTERNANS_SHARE * sizes.mean(), resolution):
            return (
                f"Odd and even beats differ in {name} by {abs(usual) / sizes.mean():.0%} "
                "(alternans), so no cycle of one beat can fit both."
            )
    return None
