"""Figures of cycles: in time, in a phase plane, and their multipliers."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from lcjax.cycles.cycle import Cycle
from lcjax.cycles.interface import is_solved, states_at, view_of
from lcjax.cycles.rhythms import voltage_name
from lcjax.drugs.channels import main_currents
from lcjax.errors import InputError
from lcjax.measures.biomarkers import calcium_name
from lcjax.plot.style import (
    BLUE,
    GREY,
    ORANGE,
    SERIES,
    lowest_panels,
    panels,
    time_label,
    with_unit,
    wrapped,
)

_MOST_PANELS = 12


_JUST_AFTER = 1e-9  # as a share of the period


def drawing_times(cycle: Cycle) -> np.ndarray:
    """Times over one period that crowd where the orbit is fast."""
    if not is_solved(cycle):
        raise InputError(f"There is no cycle to draw. {cycle.message}")
    period, view = float(cycle.period) or 1.0, view_of(cycle)
    nodes = (np.asarray(view.profile(fine=True).times) - float(view.origin)) % period
    if cycle.model.equations.resets:
        # At a reset's own time the state is that before it.
        repeated = nodes[1:][np.diff(nodes) == 0]
        nodes = np.append(nodes, np.unique(repeated) + _JUST_AFTER * period)
    return np.sort(np.concatenate([nodes, np.linspace(0, period, 1000)]))


def _period(cycle: Cycle, digits: int) -> str:
    text = f"period {float(cycle.period):.{digits}g} {cycle.model.equations.time_unit}"
    return text.strip() if cycle.period else "equilibrium"


def _default_names(cycle: Cycle, most: int) -> list[str]:
    """The observed variable, calcium, and then the states that move most for their size."""
    model = cycle.model
    states = states_at(cycle, drawing_times(cycle))
    motion = np.ptp(states, axis=0) / np.maximum(np.abs(states).max(axis=0), 1e-300)
    lively = [model.state_names[index] for index in np.argsort(-motion, kind="stable")]
    others = model.state_names if len(model.state_names) <= most else lively
    names = [model.equations.observed, calcium_name(model.equations), *others]
    return [name for name in dict.fromkeys(names) if name][:most]


def _main_names(cycle: Cycle) -> list[str]:
    """Those of a cell are its voltage, its calcium and its currents."""
    model = cycle.model
    if len(currents := main_currents(model)) < 2:
        return _default_names(cycle, 6)
    names = model.equations.observed, voltage_name(model.equations), calcium_name(model.equations)
    return list(dict.fromkeys(filter(None, (*names, *currents))))[:_MOST_PANELS]


def plot_cycle(cycle: Cycle, names: Sequence[str] | None = None) -> Figure:
    """Draw states or variables over one period.

    By default they are a cell's voltage, calcium and main currents. For another model they are the
    observed variable, and up to five states.
    """
    model, times = cycle.model, drawing_times(cycle)
    names = [model.variable_name(name) for name in names] if names else _main_names(cycle)
    columns = 1 if len(names) < 4 else 2 if len(names) < 7 else 3
    rows = -(-len(names) // columns)
    figure, grid = panels(rows, columns, 4 + 3 * columns, 0.8 + 1.9 * rows, len(names), sharex=True)
    for axes, name in zip(grid.flat, names, strict=False):
        axes.plot(times, cycle.observe(times, name), color=BLUE)
        axes.set_ylabel(wrapped(with_unit(model.equations, name)))
        axes.ticklabel_format(axis="y", useOffset=False)
    for axes in lowest_panels(grid):
        axes.set_xlabel(time_label(model.equations))
    figure.align_ylabels()
    beats = f", {int(cycle.beats)} beats" if cycle.beats > 1 else ""
    figure.suptitle(f"{model.equations.name}: {_period(cycle, 6)}{beats}", parse_math=False)
    return figure


def plot_phase_plane(
    cycles: Cycle | Sequence[Cycle], x: str | None = None, y: str | None = None
) -> Figure:
    """Draw cycles in the plane of two variables. Equilibria are dots; unstable cycles, dashes."""
    cycles = [cycles] if isinstance(cycles, Cycle) else list(cycles)
    if not cycles:
        raise InputError("There are no cycles to draw. Give at least one.")
    model = cycles[0].model
    defaults = _default_names(max(cycles, key=lambda cycle: float(cycle.period)), 2)
    names = [model.variable_name(name) for name in (x or defaults[0], y or defaults[-1])]
    figure, grid = panels(1, 1, 6, 4.8)
    axes = grid[0, 0]
    for index, cycle in enumerate(cycles):
        points = [cycle.observe(drawing_times(cycle), name) for name in names]
        style = ("-" if cycle.stable else "--") if cycle.period else "o"
        label = _period(cycle, 5)
        axes.plot(*points, style, color=SERIES[index % len(SERIES)], label=label)
    axes.set(
        xlabel=with_unit(model.equations, names[0]), ylabel=with_unit(model.equations, names[1])
    )
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def plot_multipliers(multipliers: np.ndarray) -> Figure:
    """Draw `cycle.multipliers` or `branch.multipliers` with the unit circle."""
    values = np.asarray(multipliers).ravel()
    figure, grid = panels(1, 1, 5.2, 5.2)
    axes = grid[0, 0]
    angles = np.linspace(0, 2 * np.pi, 361)
    axes.plot(np.cos(angles), np.sin(angles), color=GREY, linewidth=1)
    reach = 1.6
    unstable, far = np.abs(values) > 1, np.abs(values) > reach
    for chosen, colour, label in (
        (~unstable, BLUE, "stable"),
        (unstable & ~far, ORANGE, "unstable"),
    ):
        if chosen.any():
            size = 30 if len(values) < 100 else 8
            axes.scatter(
                values[chosen].real, values[chosen].imag, size, colour, label=label, zorder=3
            )
    title = "Floquet multipliers" + (
        f" ({far.sum()} beyond modulus {reach} not shown)" if far.any() else ""
    )
    axes.set(
        xlim=(-reach, reach),
        ylim=(-reach, reach),
        aspect="equal",
        xlabel="real part",
        ylabel="imaginary part",
    )
    axes.set_title(title, loc="left", fontsize="medium")
    if (~far).any():
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
