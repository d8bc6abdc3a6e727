"""Figures of how a cycle answers to a kick, and to its parameters."""

from collections.abc import Sequence

import jax
import numpy as np
from matplotlib.figure import Figure

from lcjax.cycles.cycle import Cycle
from lcjax.cycles.interface import states_at
from lcjax.drugs.ranking import leading
from lcjax.errors import InputError, count, resolve_name, unknown_name
from lcjax.measures.phase import phase_response
from lcjax.measures.sensitivity import Sensitivities
from lcjax.plot.cycles import drawing_times
from lcjax.plot.style import (
    BLUE,
    GREY,
    ORANGE,
    biomarker_label,
    in_unit,
    labels,
    lowest_panels,
    panels,
    with_unit,
)

_MOST_PANELS = 6
# Smaller sensitivities are rounding. A biomarker with no others, like a paced period, has no panel.
_FLAT = 1e-9
_USUAL = ("period", "apd90", "peak", "calcium_amplitude", "max_upstroke_velocity", "amplitude")


def plot_phase_response(cycle: Cycle, names: Sequence[str] | None = None) -> Figure:
    """Draw the phase response of some states, each with the state itself in grey.

    By default they are the observed state, and up to five of those with the largest responses.
    """
    equations, times = cycle.model.equations, drawing_times(cycle)
    leaves = jax.tree.leaves(phase_response(cycle, times))
    response = np.hstack([np.reshape(leaf, (len(times), -1)) for leaf in leaves])
    states, known = states_at(cycle, times), equations.state_names
    sizes = np.abs(response).max(axis=0) * np.ptp(states, axis=0)
    strongest = [equations.observed, *(known[index] for index in np.argsort(-sizes))]
    usual = [name for name in dict.fromkeys(strongest) if name in known][:_MOST_PANELS]
    names = [resolve_name("state", name, known) for name in names] if names else usual
    columns = 1 if len(names) < 4 else 2
    rows = -(-len(names) // columns)
    figure, grid = panels(rows, columns, 4 + 3 * columns, 1 + 1.9 * rows, len(names), sharex=True)
    for axes, name in zip(grid.flat, names, strict=False):
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.plot(times, response[:, known.index(name)], color=BLUE)
        axes.set_title(with_unit(equations, name), loc="left", fontsize="medium")
        behind = axes.twinx()
        behind.plot(times, states[:, known.index(name)], ":", color=GREY)
        behind.set_axis_off()
    lowest_panels(grid)
    unit = equations.time_unit
    figure.supxlabel(in_unit("time of the kick", unit), fontsize="medium")
    figure.supylabel(in_unit("time gained for each unit added", unit), fontsize="medium")
    figure.suptitle(f"{equations.name}: phase response (dotted: the state)", parse_math=False)
    return figure


def plot_sensitivities(
    sensitivities: Sensitivities, names: Sequence[str] | None = None, most: int = 15
) -> Figure:
    """Draw the `most` leading sensitivities of some biomarkers; by default of up to four.

    Those are the largest. For a cell, its currents, pacing period and bath come first, and physical
    constants and duplicates are left out.
    """
    names = [names] if isinstance(names, str) else names
    if unknown := [name for name in names or () if name not in sensitivities]:
        raise unknown_name("biomarker", unknown[0], sensitivities)
    most = count(most, "`most`")
    every = {name: leading(sensitivities, name, most) for name in sensitivities}
    if not names:
        telling = [n for n, each in every.items() if sum(abs(v) > _FLAT for v in each.values()) > 1]
        order = [name for name in (*_USUAL, *every) if name in (telling or every)]
        names = list(dict.fromkeys(order))[:4]
    if not any(every[name] for name in names):
        raise InputError("There are no sensitivities to draw: the model has no parameters.")
    most = min(most, max(len(every[name]) for name in names))
    columns = min(len(names), 2)
    rows = -(-len(names) // columns)
    figure, grid = panels(rows, columns, 5.5 * columns, rows * (1.1 + 0.22 * most), len(names))
    for axes, name in zip(grid.flat, names, strict=False):
        values = [0.0 if abs(v) <= _FLAT else v for v in every[name].values()][:most]
        places = -np.arange(len(values))
        bars = axes.barh(places, values, color=[BLUE if v > 0 else ORANGE for v in values])
        axes.bar_label(bars, fmt="%.3g", padding=2, fontsize="x-small")
        axes.axvline(0, color=GREY, linewidth=0.6)
        axes.set_yticks(places, labels(list(every[name]))[:most], fontsize="small")
        axes.set_xlabel(f"d log({biomarker_label(name)}) / d log(parameter)")
        axes.use_sticky_edges = False
        axes.margins(x=0.15, y=0.02)
    return figure
