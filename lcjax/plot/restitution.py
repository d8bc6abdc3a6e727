"""The figure of an S1-S2 curve and its slope, with the dynamic curve beside them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from lcjax.plot.style import BLUE, GREEN, GREY, ORANGE, in_unit, panels
from lcjax.protocols.dynamic import SteadyBeat
from lcjax.protocols.s1s2 import Restitution


def plot_s1s2(curve: Restitution, dynamic: Sequence[SteadyBeat] = ()) -> Figure:
    """`plot_restitution` of a `Restitution`."""
    equations, count = curve.model.equations, 3 if dynamic else 2
    unit = equations.time_unit
    figure, (row,) = panels(1, count, 4.1 * count, 3.9)
    order = np.argsort(curve.intervals)
    waits = np.asarray(curve.diastolic_intervals)[order]
    timed = curve.results[order] == "successful"
    apds, slopes = (
        np.where(timed, np.asarray(x)[order], np.nan) for x in (curve.apd90, curve.slope)
    )
    row[0].plot(waits, apds, ".-", color=BLUE, label="S1-S2")
    row[1].plot(waits, slopes, ".-", color=BLUE)
    row[1].axhline(1, color=GREY, linewidth=0.8, linestyle=":")
    if (refractory := curve.refractory_period) is not None:
        wait = refractory + float(curve.diastolic_intervals[0] - curve.intervals[0])
        label = f"refractory period, {refractory:.4g} {unit}".strip()
        row[0].axvline(wait, color=GREY, linewidth=0.8, linestyle="--", label=label)
    if not timed.all():
        marks = waits[~timed], np.full((~timed).sum(), 0.03)
        place = row[0].get_xaxis_transform()
        row[0].plot(*marks, "x", color=ORANGE, transform=place, label="S2 with no APD")
    for rhythm, style in (("successful", "s-"), ("alternans", "o")):
        if any(each.rhythm == rhythm for each in dynamic):
            colour, label = (GREEN, "dynamic") if style == "s-" else (ORANGE, "dynamic, alternans")
            look = {"color": colour, "markersize": 3.5, "linewidth": 1}
            # The line breaks where the rhythm is another.
            heights = [each.apd90 if each.rhythm == rhythm else np.nan for each in dynamic]
            steady_waits = np.array([each.diastolic_interval for each in dynamic], float)
            row[0].plot(steady_waits, heights, style, label=label, **look)
            row[2].plot([each.period for each in dynamic], heights, style, **look)
    wait_label, apd_label = in_unit("diastolic interval", unit), in_unit("APD90", unit)
    names = (wait_label, apd_label), (wait_label, "slope of the S1-S2 curve")
    for axes, (x, y) in zip(
        row, (*names, (in_unit("pacing period", unit), apd_label)), strict=False
    ):
        axes.set(xlabel=x, ylabel=y)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(f"{equations.name}: restitution", parse_math=False)
    return figure
