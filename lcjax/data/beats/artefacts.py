"""Find stimulus artefacts: pulses too brief or too abrupt to come from the cell."""

import numpy as np

from lcjax.data.beats.detection import OUTLINE_SECONDS, Beat, Outline, smooth, spread
from lcjax.data.reading.units import HIGHEST_PEAK

# An artefact stands out by this many noise sd, which Gaussian noise does not reach in practice,
NOISE_MULTIPLE = 7.0
# and by this share of a beat's height if it has an abrupt edge, or else by the larger share.
ABRUPT_SHARE = 0.05
PLAIN_SHARE = 0.25
# An edge is abrupt if it takes no more than this many seconds, or one sample.
EDGE_SECONDS = 5e-4
# A dip belongs to a stimulus if the signal climbs this share of a beat's height right after it.
# The notch of a spike and dome recovers far more slowly.
REBOUND_SHARE = 0.25
# A notch stays above this share of the height.
DEEP_SHARE = 0.4
# An artefact has died away within this many noise sd, or this share of a beat's height.
SETTLED_NOISE = 3.0
SETTLED_SHARE = 0.015
# Pulses can be told from beats only if there are this many outline windows to a beat.
WINDOWS_TO_A_BEAT = 8
# More pulses than this on each beat are the spikes of a burst.
PULSES_TO_A_BEAT = 3


def find_artefacts(
    times: np.ndarray, values: np.ndarray, outline: Outline, voltage: bool
) -> np.ndarray:
    """Which samples belong to an artefact."""
    masked = np.zeros(len(values), dtype=bool)
    window = outline.window
    if window == 1 or len(values) < WINDOWS_TO_A_BEAT * window * max(len(outline.beats), 1):
        return masked
    step = np.percentile(np.diff(times), 90)
    lag = max(min(round(EDGE_SECONDS / step), window // 4), 1)
    # Filtered noise shows in this residual, though it hides from differences.
    noise = max(outline.noise, spread(values - smooth(values, window)))
    # In a coarsely sampled signal, an abrupt edge may be the signal's own.
    resolved = voltage and window * step <= 2 * OUTLINE_SECONDS
    share = ABRUPT_SHARE if resolved else PLAIN_SHARE
    threshold = max(share * outline.height, NOISE_MULTIPLE * noise)
    settled = max(SETTLED_SHARE * outline.height, SETTLED_NOISE * noise)
    rises = np.array([beat.rise for beat in outline.beats] + [len(values) + window])
    for start, stop in _pulses(values, outline, threshold, lag):
        limit = rises[np.searchsorted(rises, start)] - window // 2
        start, stop = _with_tails(values, outline, start, stop, max(limit, stop), settled)
        masked[start:stop] = True
    for beat in outline.beats:
        masked[_in_upstroke(values, outline, beat, np.sqrt(2) * threshold, lag, settled)] = True
    if voltage:
        masked |= values > max(HIGHEST_PEAK, outline.values.max() + outline.height / 2)
    return masked


def runs(flags: np.ndarray, bridge: int = 0) -> list[tuple[int, int]]:
    """The start and stop of each run of true values, joined across `bridge` false ones."""
    where = np.flatnonzero(flags)
    breaks = np.flatnonzero(np.diff(where) > bridge + 1)
    if not len(where):
        return []
    starts, stops = where[np.append(0, breaks + 1)], where[np.append(breaks, -1)] + 1
    return list(zip(starts.tolist(), stops.tolist(), strict=True))


def _pulses(
    values: np.ndarray, outline: Outline, threshold: float, lag: int
) -> list[tuple[int, int]]:
    """The spans where the signal leaves its outline, away from the sharp parts of a beat."""
    window = outline.window
    departure = values - outline.values
    outside = np.abs(departure) > threshold
    in_beat = np.zeros(len(values), dtype=bool)
    for beat in outline.beats:
        narrow = beat.fall - beat.rise < 4 * window
        outside[max(beat.rise - window, 0) : (beat.fall if narrow else beat.rise) + 2 * window] = 0
        in_beat[beat.rise : beat.fall] = True
    # At either end, the median cannot tell a pulse from a part of a beat.
    if not outline.beats or outline.values[:window].max() > outline.values.min() + threshold:
        outside[: 2 * window] = False
    if values[-1] > outline.values[-1] + threshold:
        outside[-window:] = False
    pulses = []
    for start, stop in runs(outside, window // 2):
        size = np.abs(departure[start:stop]).max()
        around = values[max(start - lag, 0) : stop + lag]
        abrupt = np.max(around[:-lag] - around[lag:], initial=0) > size / 2
        if abrupt or size > PLAIN_SHARE * outline.height:
            pulses.append((start, stop))
    if sum(in_beat[start] for start, _ in pulses) > PULSES_TO_A_BEAT * len(outline.beats):
        return [(start, stop) for start, stop in pulses if not in_beat[start]]
    return pulses


def _with_tails(
    values: np.ndarray, outline: Outline, start: int, stop: int, limit: int, settled: float
) -> tuple[int, int]:
    """A pulse, widened to where the signal is back on the line that it was following."""
    first = max(start - outline.window, 0)
    last = min(stop + 2 * outline.window, limit, len(values))
    line = np.linspace(outline.values[first], outline.values[last - 1], last - first)
    calm = np.abs(values[first:last] - line) <= settled
    before = np.flatnonzero(calm[: start - first])
    # Two calm samples together, because a biphasic pulse crosses the line on its way.
    after = np.flatnonzero((calm[:-1] & calm[1:])[stop - first :])
    return (
        first + int(before[-1]) + 1 if len(before) else start,
        stop + int(after[0]) if len(after) else last,
    )


def _in_upstroke(
    values: np.ndarray, outline: Outline, beat: Beat, threshold: float, lag: int, settled: float
) -> slice:
    """The stimulus that runs into this upstroke, if it leaves an abrupt dip on the way up."""
    first = max(beat.rise - outline.window - lag, 0)
    part = values[first : beat.rise + 2 * outline.window + 1]
    base = outline.values[max(first - outline.window, 0)]
    earlier = np.pad(part, (lag, 0), mode="edge")
    drop = np.lib.stride_tricks.sliding_window_view(earlier, lag + 1).max(axis=1) - part
    highest_after = np.maximum.accumulate(part[::-1])[::-1]
    # The rise that follows must be the beat's own, and so go beyond half its height.
    climbs = highest_after > np.maximum(
        part + REBOUND_SHARE * outline.height, base + outline.height / 2
    )
    # Late on, only a dip that is deeper than any notch counts.
    early = np.arange(first, first + len(part)) <= beat.rise + outline.window / 2
    deep = part < base + DEEP_SHARE * outline.height
    dips = np.flatnonzero((drop > threshold) & climbs & (early | deep))
    if not len(dips):
        return slice(0)
    bottom = max(dips[-1] - lag, dips[0])
    bottom += part[bottom : dips[-1] + 1].argmin()
    recovered = np.flatnonzero(part[bottom + 1 :] > base - settled)
    stop = bottom + 1 + (recovered[0] if len(recovered) else 0)
    departed = np.abs(part[: dips[0] + 1] - base) > threshold
    onset = departed.argmax() if departed.any() else dips[0]
    calm = np.flatnonzero(np.abs(part[:onset] - base) <= settled)
    return slice(first + (calm[-1] + 1 if len(calm) else onset), first + stop)
