"""The biomarkers of a recording, and the public function that measures it or a cycle."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from lcjax.cycles.cycle import Cycle
from lcjax.data.beats.detection import find_outline, spread
from lcjax.data.beats.prepare import Prepared, is_voltage, prepare
from lcjax.data.beats.rhythm import LEAD
from lcjax.data.trace import Trace
from lcjax.errors import InputError, count
from lcjax.measures import biomarkers as of_cycles

# A sample within this many noise sd of the running median is replaced by it.
NOISE_MULTIPLE = 5.0
# A slope is taken over a rise of this many noise sd, or else this share of the amplitude.
SLOPE_NOISE, SLOPE_SHARE = 60.0, 0.4
# A step between samples is a gap if it is this many usual steps, and this share of a beat.
GAP_STEPS, GAP_SHARE = 3.5, 0.05


class _Samples(NamedTuple):
    times: np.ndarray
    values: np.ndarray
    calm: np.ndarray  # The values without their noise, which would move extremes and crossings.
    noise: float


def biomarkers(
    cycle: Cycle | Trace,
    levels: Sequence[float] = (50, 90),
    *,
    beat: int | None = None,
    voltage: str | None = None,
    calcium: str | None = None,
    stimulus_time: float | None = None,
) -> dict[str, Any]:
    """Measures of one beat of a cycle, or of each beat of a recording.

    A cycle's are in the model's units, and are all zero if the solve failed. A trace's are in
    seconds and its own unit, as arrays with an entry for each beat.

    Args:
        cycle: what to measure: a `Cycle` or a `Trace`.
        levels: percentages of recovery at which to measure durations.
        beat: which beat, from 0; by default a cycle's first, or all of a trace's.
        voltage: the variable of a cycle to measure; by default the model's observed one.
        calcium: its calcium variable; by default one named like `Ca_i`, if there is one.
        stimulus_time: the onset of any one stimulus of a trace, in seconds on its clock. By
            default a beat is paced if an artefact comes just before it.

    Returns:
        `period`; `peak`; `rest` (at stimulus onset, or the minimum if spontaneous); `amplitude`;
        `max_upstroke_velocity`; and `apd50`, `apd90` and so on, from half-way up the upstroke to
        that recovery, or zero if it never recovers so far; and `triangulation`, which is APD90
        less APD40. With calcium, also `calcium_peak`, `calcium_rest` (its minimum),
        `calcium_amplitude`, the durations `ctd50` and so on, and `electromechanical_window`, which
        is CTD90 less APD90. The period of a trace with one beat is zero.
    """
    if isinstance(cycle, Cycle):
        if stimulus_time is not None:
            raise InputError("A cycle's stimulus is at time zero. Leave out `stimulus_time`.")
        beat = 0 if beat is None else beat
        return of_cycles.biomarkers(cycle, levels, beat=beat, voltage=voltage, calcium=calcium)
    if not isinstance(cycle, Trace):
        raise InputError(
            f"Expected a Cycle or a Trace, not {type(cycle).__name__}. Use find_cycle(model), "
            "read_trace(path) or Trace(times, values)."
        )
    if voltage is not None or calcium is not None:
        raise InputError("A trace has one signal. Leave out `voltage` and `calcium`.")
    beats = _measure_trace(cycle, of_cycles.checked_levels(levels), stimulus_time)
    if beat is None:
        return {name: np.array([each[name] for each in beats]) for name in beats[0]}
    if count(beat, "`beat`", least=0) >= len(beats):
        raise InputError(f"{cycle.name} has {len(beats)} beat(s), so `beat` must be below that.")
    return beats[int(beat)]


def _measure_trace(
    trace: Trace, levels: tuple[float, ...], stimulus_time: float | None
) -> list[dict[str, float]]:
    prepared = prepare(trace)
    samples = _without_noise(trace.times[prepared.index], prepared.values, is_voltage(trace))
    times, upstrokes = samples.times, prepared.beat_times
    onsets = _onsets(trace, prepared, stimulus_time)
    length = prepared.period or times[-1] - times[0]
    steps = np.diff(times)
    gaps = np.flatnonzero(steps > max(GAP_STEPS * np.percentile(steps, 90), GAP_SHARE * length)) + 1
    breaks = np.concatenate([[0], gaps, [len(times)]])
    rises = np.minimum(np.searchsorted(times, upstrokes), len(times) - 1)
    # Beats meet at the lowest point between their upstrokes.
    troughs = [a + samples.calm[a : b + 1].argmin() for a, b in pairwise(rises)]
    beats: list[dict[str, float]] = []
    cut_off: list[dict[str, float]] = []
    for i, rise in enumerate(rises):
        run = np.searchsorted(breaks, rise, "right")
        first = max(breaks[run - 1], troughs[i - 1] if i else 0)
        followed = i + 1 < len(rises) and rises[i + 1] < breaks[run]
        stop = max(troughs[i], rise) + 1 if followed else breaks[run]
        if np.isfinite(onsets[i]):
            rest = samples.calm[max(np.searchsorted(times, onsets[i], "right") - 1, 0)]
        else:
            # The trace may end before the last beat has reached its minimum.
            rest = samples.calm[rise if followed else first : stop].min()
        period = upstrokes[i + 1] - upstrokes[i] if followed else prepared.period or 0.0
        found = {"period": period} | _measure_beat(samples, first, rise, stop, rest, levels)
        recovered = followed or found[f"apd{max(levels):g}"] > 0
        (beats if recovered else cut_off).append({k: float(v) for k, v in found.items()})
    return beats or cut_off


def _without_noise(times: np.ndarray, values: np.ndarray, voltage: bool) -> _Samples:
    outline = find_outline(times, values, voltage)
    if outline is None:
        return _Samples(times, values, values, 0.0)
    departure = values - outline.values
    # Filtered noise shows in this residual, though it hides from differences.
    noise = max(outline.noise, spread(departure))
    calm = np.where(np.abs(departure) <= NOISE_MULTIPLE * noise, outline.values, values)
    return _Samples(times, values, calm, noise)


def _onsets(trace: Trace, prepared: Prepared, stimulus_time: float | None) -> np.ndarray:
    """The onset of the stimulus of each beat, or minus infinity if it had none."""
    if stimulus_time is None:
        stimuli = [start for start, _ in prepared.artefacts]
        reach = LEAD * (prepared.period or trace.times[-1] - trace.times[0])
    else:
        stimuli = prepare(trace, stimulus_time=stimulus_time).beat_times.tolist()
        reach = prepared.period or np.inf
    candidates = np.array([-np.inf, *stimuli])
    onsets = candidates[np.searchsorted(candidates, prepared.beat_times, "right") - 1]
    return np.where(prepared.beat_times - onsets < reach, onsets, -np.inf)


def _measure_beat(
    samples: _Samples, first: int, rise: int, stop: int, rest: float, levels: tuple[float, ...]
) -> dict[str, float]:
    """The beat among the samples from `first` up to `stop`, whose upstroke is at `rise`."""
    times, values, calm = (array[first:stop] for array in samples[:3])
    top = rise - first + int(calm[rise - first :].argmax())
    amplitude = calm[top] - rest

    def crossing(signal: np.ndarray, before: int, level: float) -> float:
        share = (level - signal[before]) / (signal[before + 1] - signal[before])
        return times[before] + share * (times[before + 1] - times[before])

    half = rest + amplitude / 2
    crossed = np.flatnonzero((calm[:top] <= half) & (calm[1 : top + 1] > half))
    start = crossing(calm, crossed[-1], half) if len(crossed) else times[0]
    found = {"peak": calm[top], "rest": rest, "amplitude": amplitude}
    enough = min(SLOPE_NOISE * samples.noise, SLOPE_SHARE * amplitude)
    found["max_upstroke_velocity"] = _steepest(times[: top + 1], values[: top + 1], enough)

    def duration(level: float) -> float:
        threshold = calm[top] - level / 100 * amplitude
        below = np.flatnonzero(calm[top:] < min(threshold, calm[top]))
        end = crossing(calm, top + below[0] - 1, threshold) if len(below) else start
        return end - start

    early, late = map(duration, of_cycles.TRIANGULATION)
    found |= {f"apd{level:g}": duration(level) for level in levels}
    return found | {"triangulation": late and late - early}


def _steepest(times: np.ndarray, values: np.ndarray, enough: float) -> float:
    """The largest slope, over the fewest samples in which the signal can rise by `enough`."""
    lag = 1
    while 2 * lag < len(values) and (values[lag:] - values[:-lag]).max() < enough:
        lag += max(lag // 4, 1)
    rises = values[lag:] - values[:-lag]
    slopes = rises / (times[lag:] - times[:-lag])
    return slopes[rises >= min(enough, rises.max(initial=0))].max(initial=0)
