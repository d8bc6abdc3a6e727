"""Cut a recording into beats that a model's cycle can be compared with."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from lcjax.data.trace import Trace
from lcjax.errors import InputError


@dataclass(frozen=True, eq=False)
class Prepared:
    """The samples of a trace that are to be fitted, each placed within its beat."""

    times: np.ndarray
    values: np.ndarray
    beat: np.ndarray
    index: np.ndarray
    kept: np.ndarray
    beat_times: np.ndarray
    period: float | None
    regular: bool
    alignment: Literal["as_is", "upstroke", "stimulus"]
    level: float
    artefacts: tuple[tuple[float, float], ...]
    notes: tuple[str, ...]


def prepare(
    trace: Trace,
    *,
    period: float | None = None,
    stimulus_time: float | None = None,
    level: float | None = None,
    mask: Sequence[tuple[float, float]] | None = None,
) -> Prepared:
    """Find the beats of `trace`, and place each sample within its own."""
    from scipy.ndimage import median_filter

    t, v = trace.times, trace.values
    smooth = median_filter(v, 7, mode="nearest")
    low, high = np.percentile(smooth, 5), smooth.max()
    level = float(low + 0.65 * (high - low)) if level is None else level
    state = np.where(smooth > level, 1, np.where(smooth < low + 0.25 * (high - low), -1, 0))
    known = np.flatnonzero(state)
    up = known[1:][np.diff(state[known]) > 0]
    beats = t[up] - (t[up] - t[up - 1]) * (smooth[up] - level) / (smooth[up] - smooth[up - 1])
    kept = np.abs(v - smooth) < 0.3 * (high - low)
    alignment: Literal["as_is", "upstroke", "stimulus"] = "upstroke"
    if not len(beats):
        if v[0] < low + 0.25 * (high - low):
            raise InputError("The trace has no beats.")
        alignment, beats, kept = "as_is", t[:1], np.ones(len(t), bool)
    if period is None and len(beats) > 1:
        period = float(np.median(np.diff(beats)))
    if stimulus_time is not None:
        alignment = "stimulus"
        beats = stimulus_time + (period or 0.0) * np.arange(len(beats))
    for start, end in mask or ():
        kept &= (t < start) | (t > end)
    index = np.flatnonzero(kept)
    beat = np.maximum(np.searchsorted(beats - 0.05 * (period or 0), t[index], "right") - 1, 0)
    regular = len(beats) > 1 and bool(np.diff(beats).std() < 0.01 * np.diff(beats).mean())
    times = t[index] - beats[beat]
    return Prepared(
        times, v[index], beat, index, kept, beats, period, regular, alignment, level, (), ()
    )
