"""Time the upstroke of each beat, at a level that is clear of artefacts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lcjax.data.beats.detection import Beat, Outline, odd, smooth

# Levels to try, as shares of a beat's height. A voltage's lie above the foot that a stimulus
# makes; other signals are timed where they are steepest.
LEVEL_SHARES = {True: (0.65, 0.72, 0.58, 0.8, 0.5), False: (0.5, 0.4, 0.6, 0.3, 0.7)}
# Crossings are sought in a signal smoothed until a beat is this many noise sd high.
CLEAR_OF_NOISE = 20.0
# A noisy crossing is fitted over this many sd on either side, and at most this share of a beat.
FITTED_NOISE = 8.0
FITTED_SHARE = 0.25
# A step this many times longer than those around it is a gap, within which nothing can be timed.
GAP_STEPS = 3.5
# A trace starts on a level if its first sample is within this many sd, plus this share of its
# range, which allows for a solver's tolerance.
START_NOISE = 5.0
START_SHARE = 0.02
# Without a level, a start on the upstroke is this share of the range above the lowest value.
START_HEIGHT = 0.25


class Upstrokes(NamedTuple):
    """Where the beats cross one level. Each array has an entry for every beat of the outline."""

    level: float
    times: np.ndarray  # NaN where a beat does not cross it, or does so in a gap.
    hidden: np.ndarray  # Whether the crossing lies within an artefact.

    @property
    def clear(self) -> int:
        return int((np.isfinite(self.times) & ~self.hidden).sum())


@dataclass(frozen=True)
class Signal:
    """A signal that is ready to be timed."""

    times: np.ndarray
    values: np.ndarray  # With straight lines across the artefacts.
    smoothed: np.ndarray
    masked: np.ndarray
    outline: Outline


def clean_signal(
    times: np.ndarray, values: np.ndarray, masked: np.ndarray, outline: Outline
) -> Signal:
    if masked.any():
        values = values.copy()
        values[masked] = np.interp(times[masked], times[~masked], values[~masked])
    window = odd(min((CLEAR_OF_NOISE * outline.noise / outline.height) ** 2, len(values) / 8))
    return Signal(times, values, smooth(values, window), masked, outline)


def find_upstrokes(signal: Signal, wanted: float | None, voltage: bool) -> Upstrokes:
    """The crossings of the level `wanted`, or of another that more beats cross cleanly."""
    outline = signal.outline
    base = np.median([outline.values[beat.trough] for beat in outline.beats])
    top = np.median([signal.smoothed[_span(outline, beat)].max() for beat in outline.beats])
    levels = [float(base + share * (top - base)) for share in LEVEL_SHARES[voltage]]
    # A beat that is cut off by an end of the trace need not cross.
    whole = np.array([b.trough > 0 and b.fall < len(signal.times) - 1 for b in outline.beats])
    whole |= not whole.any()
    # Near the base or the peak, noise would set the time of a crossing.
    margin = max(0.1 * (top - base), 3 * outline.noise)
    if wanted is not None and base + margin < wanted < top - margin:
        levels.insert(0, wanted)
    tried = []
    for level in levels:
        crossings = [_crossing(signal, beat, level) for beat in outline.beats]
        tried.append(Upstrokes(level, *map(np.array, zip(*crossings, strict=True))))
        if (np.isfinite(tried[-1].times) & ~tried[-1].hidden)[whole].all():
            return tried[-1]
    return max(tried, key=lambda found: (found.clear, np.isfinite(found.times).sum()))


def starts_on_upstroke(signal: Signal, level: float | None) -> bool:
    """Whether the first sample is part-way up an upstroke, and on `level` if one is given."""
    values, noise = signal.values, signal.outline.noise
    low, span = signal.outline.values.min(), np.ptp(signal.outline.values)
    start, least = (values[0], START_HEIGHT) if level is None else (level, START_HEIGHT / 2)
    if abs(values[0] - start) > START_NOISE * noise + START_SHARE * span or signal.masked[0]:
        return False
    fallen = signal.smoothed < start - max(3 * noise, least * span / 2)
    opening = signal.smoothed[1 : max(fallen.argmax(), 2) if fallen.any() else None]
    # A short mean keeps the spike of an upstroke, but not one of noise.
    top = smooth(opening, 3 if noise > START_SHARE * span / 4 else 1).max()
    return bool(start > low + least * span and top > start + max(2.5 * noise, 0.05 * span))


def opening_upstroke(signal: Signal) -> Upstrokes:
    """A crossing in what is left of an upstroke that the trace starts on."""
    peak = int(signal.smoothed[: max(len(signal.values) // 2, 2)].argmax())
    level = float(signal.values[0] + signal.smoothed[peak]) / 2
    after = max(int((signal.values[: peak + 1] >= level).argmax()), 1)
    time = _interpolate(signal.times, signal.values, after - 1, level)
    return Upstrokes(level, np.array([time]), np.array([False]))


def _span(outline: Outline, beat: Beat) -> slice:
    """The samples that hold the top of a beat's upstroke."""
    # The peak of the outline may be a long artefact's, with the upstroke just after it.
    stop = max(beat.peak, beat.rise + outline.window) + outline.window + 1
    return slice(max(beat.rise - outline.window, beat.trough), stop)


def _crossing(signal: Signal, beat: Beat, level: float) -> tuple[float, bool]:
    """When `beat` rises through `level`, and whether an artefact hides that moment."""
    outline, smoothed, times = signal.outline, signal.smoothed, signal.times
    span = _span(outline, beat)
    # Going back from where the beat is surely under way passes over a false start.
    half = (outline.values[beat.trough] + outline.values[beat.peak]) / 2
    high = smoothed[span] >= max(level, half)
    if not high.any():
        return np.nan, False
    first = max(beat.trough - outline.window, 0)
    below = np.flatnonzero(smoothed[first : span.start + high.argmax()] < level)
    if not len(below):
        return np.nan, False
    before = first + int(below[-1])
    steps = np.diff(times[max(before - 3, 0) : before + 5])
    if times[before + 1] - times[before] > GAP_STEPS * np.median(steps):
        return np.nan, False
    hidden = bool(signal.masked[before : before + 2].any())
    return _refine(signal, before, level, slice(first, span.stop)), hidden


def _refine(signal: Signal, before: int, level: float, bounds: slice) -> float:
    """The crossing after sample `before`: interpolated, or fitted if it is slow and noisy."""
    times, smoothed = signal.times, signal.smoothed
    time = _interpolate(times, smoothed, before, level)
    band = min(FITTED_NOISE * signal.outline.noise, FITTED_SHARE * signal.outline.height)
    under = np.flatnonzero(smoothed[bounds.start : before + 1][::-1] < level - band)
    over = np.flatnonzero(smoothed[before + 1 : bounds.stop] > level + band)
    reach = min([found[0] for found in (under, over) if len(found)], default=0)
    if reach < 3:
        return time
    near = slice(max(before + 1 - reach, 0), before + 1 + reach)
    curve = np.polynomial.Polynomial.fit(times[near] - time, signal.values[near] - level, 2)
    roots = curve.roots()
    roots = roots.real[(roots.imag == 0) & (np.abs(roots) < np.ptp(times[near]) / 2)]
    return float(time + min(roots, key=abs, default=0))


def _interpolate(times: np.ndarray, values: np.ndarray, before: int, level: float) -> float:
    return float(np.interp(level, values[before : before + 2], times[before : before + 2]))
