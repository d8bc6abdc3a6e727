"""The figure of a population."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from lcjax.plot.style import BLUE, GREY, panel_labels, panels
from lcjax.populations.solved import Population

_COLUMNS, _MOST_PARAMETERS = 4, 12
# A biomarker that differs between members by less than this share of its size is constant.
_ROUNDING = 1e-12


def plot_population(
    population: Population, ranges: Mapping[str, tuple[float, float]] | None = None
) -> Figure:
    """Draw histograms of the main biomarkers, then the first of them against each parameter.

    Members whose biomarkers lie in `ranges` are blue, and the others grey.
    """
    solved, kept = population.within({}), population.within(ranges or {})
    varying = [
        name
        for name, values in population.biomarkers.items()
        if solved.any() and np.ptp(values[solved]) > _ROUNDING * np.abs(values[solved]).max()
    ]
    preferred = [
        *(ranges or {}),
        *(
            name
            for name in ("apd90", "period", "peak", "calcium_amplitude", "rest")
            if name in varying
        ),
    ]
    measures = list(dict.fromkeys([*preferred, *population.biomarkers]))[:_COLUMNS]
    parameters = list(population.parameters)[:_MOST_PARAMETERS]
    rows = 1 + -(-len(parameters) // _COLUMNS)
    figure, grid = panels(rows, _COLUMNS, 11.5, 0.6 + 2.4 * rows, _COLUMNS + len(parameters))
    for axes, name in zip(grid[0], measures, strict=True):
        values = population.biomarkers[name]
        edges = np.histogram_bin_edges(
            values[solved] if name in varying else values[solved][:1], 30
        )
        for chosen, colour in ((solved, GREY), (kept, BLUE)):
            axes.stairs(np.histogram(values[chosen], edges)[0], edges, fill=True, color=colour)
        axes.set(xlabel=name, ylabel="members")
    labels = panel_labels(list(population.parameters))
    for axes, name, label in zip(grid[1:].flat, parameters, labels, strict=False):
        for chosen, colour in ((solved & ~kept, GREY), (kept, BLUE)):
            points = population.parameters[name][chosen], population.biomarkers[measures[0]][chosen]
            axes.plot(*points, ".", color=colour, markersize=3, alpha=0.6, rasterized=True)
        axes.set(xlabel=label, ylabel=measures[0])
    for axes in grid.flat:
        axes.ticklabel_format(style="sci", scilimits=(-3, 4), useOffset=False)
    title = f"{population.model_name}: {solved.sum()} of {len(population)} members have a cycle"
    figure.suptitle(title + (f", {kept.sum()} in range" if ranges else ""), parse_math=False)
    return figure
