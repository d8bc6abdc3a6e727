"""Find the beats of a signal roughly, in an outline of it that has no brief pulses."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

# Stimulus artefacts last under half of this many seconds; a cardiac action potential is longer.
OUTLINE_SECONDS = 0.012
# The narrowest outline that still removes a pulse of two samples.
OUTLINE_SAMPLES = 5
# Beats this high in mV are action potentials, whatever briefer pulses there are beside them.
ACTION_POTENTIAL = 40.0
# Smaller swings of a voltage, in mV, are hum or drift. Beside artefacts they may be their tails.
SMALLEST_BEAT = 10.0
SMALLEST_BEAT_BY_ARTEFACTS = 25.0
# The outline is smoothed until its range is this many noise sd; pure noise stays below half.
CLEAR_OF_NOISE = 25.0
# Swings below this share of the range are ripples on a beat.
RIPPLE = 0.2
# A beat has at least this share of the usual height. Action potentials are all or nothing, so a
# smaller one is a stimulus that failed; other signals do alternate widely.
SMALLEST_SHARE = {True: 0.45, False: 0.25}
# A new beat needs the last to have fallen by this share, which a notch or an
# afterdepolarisation does not.
RECOVERY = 0.6
# A pulse fills less than this share of the time, and is gone within two samples.
PULSE_DUTY = 0.05
# Pulses that get through the outline are looked for with a median this many times as wide.
LONG_PULSE_WINDOWS = 4
# A lone rise that spends this share of the trace near half height is a drift.
DRIFT_SHARE = 0.3
# The waits between swings of slow noise vary by more than this share, and its mean is within
# this many sd of its median.
UNEVEN = 0.3
SKEWED = 0.15
# The median absolute deviation of a unit normal.
NORMAL_MAD = 0.6745


class Beat(NamedTuple):
    """Sample numbers within one beat of the outline."""

    trough: int  # The lowest point before it.
    rise: int  # The first sample above half height.
    peak: int
    fall: int  # The first sample back below half height, or the last there is.


@dataclass(frozen=True)
class Outline:
    """A running median of a signal, and the beats that it shows."""

    values: np.ndarray
    window: int  # Samples in the median.
    beats: list[Beat]
    height: float  # Of a usual beat, or the whole range if there is none.
    noise: float  # The sd of the signal's white noise.


def spread(residuals: np.ndarray) -> float:
    """A standard deviation that ignores beats and outliers."""
    return float(np.median(np.abs(residuals - np.median(residuals)))) / NORMAL_MAD


def smooth(values: np.ndarray, window: int) -> np.ndarray:
    """The running mean over an odd `window`."""
    return uniform_filter1d(values, window, mode="mirror") if window > 1 else values


def odd(count: float) -> int:
    """The odd number nearest to `count`, and at least 1."""
    return max(int(count) | 1, 1)


def find_outline(times: np.ndarray, values: np.ndarray, voltage: bool) -> Outline | None:
    """The outline with the widest median that keeps the beats, or None for a flat signal."""
    # Third differences cancel a smooth signal, even one with ten samples to a cycle.
    noise = spread(np.diff(values, 3)) / np.sqrt(20)
    step = np.percentile(np.diff(times), 90)
    window = odd(min(max(OUTLINE_SECONDS / step, OUTLINE_SAMPLES), len(values) / 8))
    widest = outline = _outline(values, window, noise, voltage)
    span = np.ptp(values)
    enough = ACTION_POTENTIAL if voltage and span > ACTION_POTENTIAL else span / 2
    while window > 1 and not _holds_beats(outline, enough):
        window = odd(window // 2)
        outline = _outline(values, window, noise, voltage)
    if outline is None or (outline is not widest and _are_pulses(values, outline)):
        tails = voltage and outline and widest and widest.height < SMALLEST_BEAT_BY_ARTEFACTS
        outline = None if tails else widest
    if outline is None:
        return None
    outline = _without_long_pulses(values, outline, voltage)
    return None if _wanders(outline, voltage) else outline


def _holds_beats(outline: Outline | None, height: float) -> bool:
    """Whether beats of this height pass through the median with room to spare."""
    if outline is None or np.ptp(outline.values) < height:
        return False
    widths = [
        beat.fall - beat.rise for beat in outline.beats if beat.fall < len(outline.values) - 1
    ]
    return not widths or bool(np.max(widths) >= 0.75 * outline.window)


def _without_long_pulses(values: np.ndarray, outline: Outline, voltage: bool) -> Outline:
    """A wider outline, if this one has brief beats that lie between far longer ones."""
    window = odd(LONG_PULSE_WINDOWS * outline.window)
    inner = [beat for beat in outline.beats if window < beat.rise < len(values) - window]
    brief = np.array([beat.rise for beat in inner if beat.fall - beat.rise < window / 2])
    wider = _outline(values, window, outline.noise, voltage) if len(brief) else None
    if wider is None or 3 * len(wider.beats) < len(brief):
        return outline
    rises, falls = np.array([(beat.rise, beat.fall) for beat in wider.beats]).T
    before = np.searchsorted(rises - outline.window / 2, brief) - 1
    between = (before < 0) | (brief > falls[before])
    high = wider.height >= (ACTION_POTENTIAL if voltage else RIPPLE * outline.height)
    return wider if high and between.any() and np.median(falls - rises) > window else outline


def _wanders(outline: Outline, voltage: bool) -> bool:
    """Whether the swings are a drift, or slow noise: uneven in time and as much down as up."""
    values, beats = outline.values, outline.beats
    if len(beats) == 1 and beats[0].fall == len(values) - 1 and values[0] < values[beats[0].rise]:
        rise = values[beats[0].trough : beats[0].peak]
        middle = np.abs(rise - values[beats[0].rise]) < outline.height / 4
        return bool(middle.sum() > DRIFT_SHARE * len(values))
    if len(beats) < 4 or (voltage and outline.height >= ACTION_POTENTIAL):
        return False
    waits = np.diff([beat.rise for beat in beats])
    uneven = spread(waits) > UNEVEN * np.median(waits)
    return bool(uneven and abs(values.mean() - np.median(values)) < SKEWED * values.std())


def _outline(values: np.ndarray, window: int, noise: float, voltage: bool) -> Outline | None:
    median = median_filter(values, window, mode="mirror")
    found = _clear_of_noise(median, window, noise)
    if found is None:
        return None
    outline, remaining = found
    span = float(np.ptp(outline))
    if span <= (SMALLEST_BEAT if voltage else 1e-12 * np.abs(outline).max()):
        return None
    if values[0] < outline[0] - 5 * noise:
        # The median has wiped out an upstroke in the first few samples.
        outline[0] = max(values[0], outline.min())
    beats = _beats(outline, max(RIPPLE * span, 8 * remaining), SMALLEST_SHARE[voltage])
    heights = [outline[beat.peak] - outline[beat.trough] for beat in beats]
    return Outline(outline, window, beats, float(np.median(heights)) if beats else span, noise)


def _clear_of_noise(
    median: np.ndarray, window: int, noise: float
) -> tuple[np.ndarray, float] | None:
    """`median`, smoothed no more than it must be, and the noise that is left in it."""
    best, width = None, 1
    best_ratio = 0.0
    while width == 1 or width < len(median) / 8:
        outline = smooth(median, width)
        remaining = noise / np.sqrt(max(width, 2 / np.pi * window, 1))
        if np.ptp(outline) >= CLEAR_OF_NOISE * remaining:
            return outline, remaining
        # The range of n independent normal samples is below 2 sqrt(2 log n).
        chance = 2 * np.sqrt(2 * np.log(len(median) / max(width, window))) + 4
        ratio = np.ptp(outline) / remaining / chance
        if ratio > max(best_ratio, 1):
            best, best_ratio = (outline, remaining), ratio
        width = 2 * width + 1
    return best


def _swings(outline: np.ndarray, size: float) -> list[tuple[int, int]]:
    """The trough and peak of each rise by `size` that follows a fall by as much."""
    # Only a move to another band of values can change the answer, which keeps the loop short.
    bands = np.floor((outline - outline.min()) / (size / 2))
    starts = np.concatenate([[0], np.flatnonzero(np.diff(bands)) + 1])
    lows = np.minimum.reduceat(outline, starts).tolist()
    highs = np.maximum.reduceat(outline, starts).tolist()
    swings, trough, peak = [], 0, None
    for run, (low, high) in enumerate(zip(lows, highs, strict=True)):
        if peak is None:
            trough = run if low <= lows[trough] else trough
            peak = run if high >= lows[trough] + size else None
        elif high > highs[peak]:
            peak = run
        elif low <= highs[peak] - size:
            swings.append((trough, peak))
            trough, peak = run, None
    if peak is not None:
        swings.append((trough, peak))
    ends = np.append(starts[1:], len(outline))
    return [
        (
            int(starts[a] + outline[starts[a] : ends[a]].argmin()),
            int(starts[b] + outline[starts[b] : ends[b]].argmax()),
        )
        for a, b in swings
    ]


def _beats(outline: np.ndarray, size: float, smallest_share: float) -> list[Beat]:
    """The swings that are beats, each with the ripples on it merged in."""
    merged: list[tuple[int, int]] = []
    for trough, peak in _swings(outline, size):
        if merged:
            base, top = outline[list(merged[-1])]
            if outline[trough] > top - RECOVERY * (top - base):
                merged[-1] = (merged[-1][0], peak if outline[peak] > top else merged[-1][1])
                continue
        merged.append((trough, peak))
    if not merged:
        return []
    heights = np.array([outline[peak] - outline[trough] for trough, peak in merged])
    # The range guards against a trace whose only swing is a ripple on a partial beat.
    usual = np.median(heights[heights >= 0.5 * heights.max()])
    smallest = smallest_share * max(usual, 0.7 * np.ptp(outline) if len(merged) < 3 else 0)
    merged = [swing for swing, height in zip(merged, heights, strict=True) if height >= smallest]
    beats = []
    ends = [trough for trough, _ in merged[1:]] + [len(outline) - 1]
    for (trough, peak), end in zip(merged, ends, strict=False):
        half = (outline[trough] + outline[peak]) / 2
        rise = trough + int((outline[trough : peak + 1] >= half).argmax())
        below = outline[peak : end + 1] < half
        beats.append(Beat(trough, rise, peak, peak + int(below.argmax()) if below.any() else end))
    return beats


def _are_pulses(values: np.ndarray, outline: Outline) -> bool:
    """Whether these beats are rare and end abruptly, as a stimulus does and a cell cannot."""
    beats = outline.beats
    if not beats or sum(beat.fall - beat.rise for beat in beats) > PULSE_DUTY * len(values):
        return not beats
    abrupt = 0
    for beat in beats:
        around = values[max(beat.fall - 2, 0) : beat.fall + 2]
        drop = np.max(around[:-2] - around[2:], initial=0)
        abrupt += drop > 0.8 * outline.height or beat.fall - beat.rise <= 2
    return 2 * abrupt > len(beats)
