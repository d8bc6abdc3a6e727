"""The figure of what preparation kept, masked and aligned."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lcjax.data.beats.prepare import Prepared
from lcjax.data.trace import Trace
from lcjax.errors import InputError

KEPT, MASKED, LEFT_OUT, ALIGNED = "#0072B2", "#D55E00", "#999999", "#222222"
# More points than this in a line, or more beats in an overlay, only slow the drawing.
MOST_POINTS = 20_000
MOST_BEATS = 40
# A line is broken where its samples are this many usual steps apart.
GAP_STEPS = 5

_ORIGINS = {"as_is": "first sample", "upstroke": "upstroke", "stimulus": "stimulus"}


def plot_preparation(trace: Trace, prepared: Prepared) -> Figure:
    """Draw the whole recording, its beats laid over each other, and their start enlarged."""
    if len(prepared.kept) != len(trace):
        raise InputError("The preparation is of another trace. Pass prepare(trace) for this one.")
    figure = Figure(figsize=(10, 6), layout="constrained")
    axes = figure.subplot_mosaic([["whole", "whole"], ["beats", "start"]], sharey=True)
    masked = np.zeros(len(trace), dtype=bool)
    for start, end in prepared.artefacts:
        masked[np.searchsorted(trace.times, start) : np.searchsorted(trace.times, end, "right")] = 1
    _draw_whole(axes["whole"], trace, prepared, masked)
    _draw_beats(axes["beats"], axes["start"], trace, prepared, masked)
    # An artefact far larger than the beats must not flatten them.
    low, high = prepared.values.min(), prepared.values.max()
    span = high - low
    axes["whole"].set_ylim(
        max(trace.values.min(), low - span / 2) - span / 20,
        min(trace.values.max(), high + span / 2) + span / 8,
    )
    label = "voltage (mV)" if trace.unit == "mV" else f"signal ({trace.unit or 'no unit'})"
    for name in ("whole", "beats"):
        axes[name].set_ylabel(label, parse_math=False)
    for panel in axes.values():
        panel.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def _draw_whole(axes: Axes, trace: Trace, prepared: Prepared, masked: np.ndarray) -> None:
    times, values = trace.times, trace.values
    step = np.percentile(np.diff(times), 99)
    left_out = ~prepared.kept & ~masked
    kept = np.where(prepared.kept, values, np.nan)
    axes.plot(*_line(times, kept, step), color=KEPT, linewidth=0.7, label="kept")
    if masked.any():
        # The line starts and ends on the neighbours, so that one masked sample shows.
        near = np.convolve(masked, np.ones(3), "same") > 0
        line = _line(times, np.where(near, values, np.nan), step)
        axes.plot(*line, color=MASKED, linewidth=0.9, label="masked")
    if left_out.any():
        line = _line(times, np.where(left_out, values, np.nan), step)
        axes.plot(*line, color=LEFT_OUT, linewidth=0.7, label="left out")
    points = prepared.beat_times
    marks: dict[str, Any] = {
        "color": ALIGNED,
        "markersize": 4,
        "label": _ORIGINS[prepared.alignment],
    }
    axes.plot(
        points, np.full(len(points), 0.98), "v", transform=axes.get_xaxis_transform(), **marks
    )
    period = f", period {prepared.period:.4g} s" if prepared.period else ""
    beats = f"{len(points)} beat{'s' if len(points) > 1 else ''}"
    title = f"{trace.name}: {beats}{period}, {prepared.kept.mean():.1%} of samples kept"
    axes.set_title(title, loc="left", parse_math=False)
    axes.set_xlabel("time (s)")


def _draw_beats(
    whole: Axes, start: Axes, trace: Trace, prepared: Prepared, masked: np.ndarray
) -> None:
    step = np.percentile(np.diff(trace.times), 99)
    present = np.unique(prepared.beat)
    # An odd plan shows both kinds of beat in alternans.
    shown = present[:: len(present) // MOST_BEATS | 1]
    style = {"linewidth": 0.7, "alpha": max(len(shown) ** -0.4, 0.3)}
    length = prepared.period or np.ptp(prepared.times)
    reach = max(0.03 * length, 15 * step)
    left, right = -reach, reach
    for beat in shown:
        first = prepared.index[np.searchsorted(prepared.beat, beat)]
        last = prepared.index[np.searchsorted(prepared.beat, beat, "right") - 1]
        origin = prepared.beat_times[beat]
        part = slice(min(first, np.searchsorted(trace.times, origin - reach)), last + 1)
        times, values = trace.times[part] - origin, trace.values[part]
        line = _line(times, np.where(prepared.kept[part], values, np.nan), step)
        near = masked[part] & (np.abs(times) < 0.25 * length)
        left = min(left, 1.2 * times[near].min(initial=0))
        for axes in (whole, start):
            axes.plot(*line, color=KEPT, **style)
            axes.plot(times[masked[part]], values[masked[part]], ".", color=MASKED, markersize=3)
    start.set_xlim(max(left, prepared.times.min() - reach / 10), right)
    for axes, title in ((whole, "Beats, aligned"), (start, "Their start, enlarged")):
        axes.axvline(0, color=ALIGNED, linewidth=0.6)
        if prepared.alignment != "stimulus":
            label = "upstroke level" if axes is start else None
            axes.axhline(prepared.level, color=ALIGNED, linewidth=0.6, linestyle=":", label=label)
        axes.set_title(title, loc="left")
        axes.set_xlabel(f"time from the {_ORIGINS[prepared.alignment]} (s)")


def _line(times: np.ndarray, values: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """A line that breaks at gaps, and if it is long, keeps only the extremes of each stretch."""
    plan = 2 * len(times) // MOST_POINTS
    if plan > 10:
        starts = np.arange(0, len(times), plan)
        extremes = [np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
        times, values = np.repeat(times[starts], 2), np.column_stack(extremes).ravel()
        step *= plan
    gaps = np.flatnonzero(np.diff(times) > GAP_STEPS * step) + 1
    return np.insert(times, gaps, np.nan), np.insert(values, gaps, np.nan)
