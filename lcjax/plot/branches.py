"""Figures of branches: the bifurcation diagram, APD against the parameter, and loci."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lcjax.branches.branch import Branch
from lcjax.branches.locus import Locus
from lcjax.errors import InputError
from lcjax.models.equations import MILLIVOLTS
from lcjax.plot.restitution import plot_s1s2
from lcjax.plot.style import BLUE, GOLD, GREEN, INK, ORANGE, PINK, in_unit, labels, panels
from lcjax.protocols.s1s2 import Restitution

_LINES = (ORANGE, "--", "unstable"), (BLUE, "-", "stable"), (INK, ":", "stability unknown")
_MARKS = {
    "fold": ("o", INK, "fold"),
    "period_doubling": ("s", GREEN, "period doubling"),
    "torus": ("D", PINK, "torus"),
    "hopf": ("^", GOLD, "Hopf"),
    "branch_point": ("X", INK, "branch point"),
}
# A curve is flat if it varies by less than this share of its size, plus the second.
_FLAT, _ZERO = 1e-7, 1e-14


def _listed(branches: Branch | Sequence[Branch]) -> list[Branch]:
    branches = [branches] if isinstance(branches, Branch) else list(branches)
    if len({branch.parameter for branch in branches}) != 1:
        raise InputError("Give one or more branches, all in the same parameter.")
    return branches


def _levelled(heights: np.ndarray) -> np.ndarray:
    """Heights that differ by the solver's error alone are made equal, lest the axis magnify it."""
    if np.ptp(heights) > _FLAT * np.abs(heights).max() + _ZERO:
        return heights
    return np.full_like(heights, np.median(heights) if np.abs(heights).max() > _ZERO else 0.0)


def _draw(axes: Axes, branch: Branch, heights: np.ndarray) -> None:
    """Draw columns of `heights` along the branch, solid where stable, with its special points."""
    special = np.zeros(len(branch.values), bool)
    special[[point.index for point in branch.special_points]] = True
    # A special point is neutral, so a stretch takes the stability of its other end.
    stable = np.where(special[:-1], branch.stable[1:], branch.stable[:-1])
    kinds = np.where(branch.trusted[:-1] & branch.trusted[1:], stable, 2)
    changes = np.flatnonzero(np.diff(kinds)) + 1
    for first, last in zip([0, *changes], [*changes, len(kinds)], strict=True):
        rows = slice(first, last + 1)
        colour, style, label = _LINES[kinds[first] if len(kinds) else 1]
        axes.plot(branch.values[rows], heights[rows], style, color=colour, label=label)
    for point in branch.special_points:
        marker, colour, label = _MARKS[point.kind]
        row = heights[point.index]
        axes.plot(np.full(len(row), point.value), row, marker, color=colour, label=label, zorder=3)
    for between in branch.missed:
        axes.axvspan(*between, color=PINK, alpha=0.5, linewidth=2, label="missed bifurcation")


def _label_points(axes: Axes, branches: list[Branch], heights: list[np.ndarray]) -> None:
    """Write each special point's value beside it. Points that overlap share a stack of labels."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    placed: dict[str, np.ndarray] = {}
    for branch, height in zip(branches, heights, strict=True):
        for point in branch.special_points:
            text, y = f"{_MARKS[point.kind][2]} {point.value:.6g}", height[point.index].max()
            # Cycles and equilibria meet at a Hopf point, and both branches hold it.
            if text in placed:
                continue
            where = np.array([(point.value - left) / (right - left), (y - bottom) / (top - bottom)])
            near = sum(
                bool((np.abs(where - other) < (0.12, 0.06)).all()) for other in placed.values()
            )
            placed[text] = where
            down, side = (-1 if where[1] > 0.8 else 1), (-1 if where[0] > 0.88 else 1)
            axes.annotate(
                text,
                (point.value, y),
                (7 * side, down * (7 + 10 * near) - 3),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                fontsize="x-small",
                bbox={"facecolor": "white", "alpha": 0.7, "edgecolor": "none", "pad": 0.5},
            )


def _finish(figure: Figure, axes: Axes, branch: Branch | Locus) -> Figure:
    entries = (zip(*each.get_legend_handles_labels(), strict=True) for each in figure.axes)
    unique = {text: handle for pairs in entries for handle, text in pairs}
    figure.legend(
        unique.values(), unique, loc="outside lower center", ncols=len(unique), frameon=False
    )
    figure.suptitle(branch.model_name, parse_math=False)
    if isinstance(branch, Branch):
        label = labels([branch.parameter, branch.observed_name])[0]
        axes.set_xlabel(in_unit(label.replace("pacing.", "pacing "), branch.units.get("parameter")))
    return figure


def plot_branch(branches: Branch | Sequence[Branch]) -> Figure:
    """Draw the extremes of the observed variable and, if it is free, the period."""
    branches = _listed(branches)
    timed = [branch for branch in branches if branch.periods.any() and not branch.apd90.size]
    figure, grid = panels(1 + bool(timed), 1, 8.5, 7.5 if timed else 5, sharex=True)
    heights = [_levelled(branch.observed) for branch in branches]
    for branch, height in zip(branches, heights, strict=True):
        _draw(grid[0, 0], branch, height)
    observed = labels([branches[0].parameter, branches[0].observed_name])[1]
    units = branches[0].units
    observed = "voltage" if units.get("observed") in MILLIVOLTS else observed
    grid[0, 0].set_ylabel(in_unit(f"lowest and highest {observed}", units.get("observed")))
    _label_points(grid[0, 0], branches, heights)
    if timed:
        for branch in timed:
            _draw(grid[1, 0], branch, _levelled(branch.periods[:, None]))
        grid[1, 0].set_ylabel(in_unit("period", units.get("time")))
    return _finish(figure, grid[-1, 0], branches[0])


def plot_restitution(branches: Branch | Sequence[Branch] | Restitution) -> Figure:
    """Draw APD90 of each beat against the parameter, which is usually the pacing period.

    Given an S1-S2 curve from `restitution`, draw that and its slope.
    """
    if isinstance(branches, Restitution):
        return plot_s1s2(branches)
    branches = _listed(branches)
    if not all(branch.apd90.size for branch in branches):
        raise InputError("APD is kept only for a paced model. Use `plot_branch` for this one.")
    figure, grid = panels(1, 1, 8.5, 5)
    heights = [branch.apd90[:, : branch.beats.max()] for branch in branches]
    for branch, height in zip(branches, heights, strict=True):
        _draw(grid[0, 0], branch, height)
    grid[0, 0].set_ylabel(in_unit("APD90", branches[0].units.get("time")))
    _label_points(grid[0, 0], branches, heights)
    return _finish(figure, grid[0, 0], branches[0])


def plot_locus(loci: Locus | Sequence[Locus]) -> Figure:
    """Draw loci in their plane, with the name of any end that is not a bound."""
    loci = [loci] if isinstance(loci, Locus) else list(loci)
    if len({frozenset(locus.parameters) for locus in loci}) != 1:
        raise InputError("Give one or more loci, all in the same two parameters.")
    figure, grid = panels(1, 1, 7.5, 5.5)
    axes, names = grid[0, 0], loci[0].parameters
    for locus in loci:
        marker, colour, label = _MARKS[locus.kind]
        values = locus.values[:, [locus.parameters.index(name) for name in names]]
        axes.plot(*values.T, "-", marker=marker, markersize=3, color=colour, label=label)
        for end, place in zip(locus.ends, values[[0, -1]], strict=True):
            if end not in ("bound", "closed_loop"):
                axes.plot(*place, "o", color=INK, fillstyle="none")
                text = end.replace("_", " ")
                axes.annotate(text, place, (6, 4), textcoords="offset points", fontsize="x-small")
    x, y = map(in_unit, labels(names), loci[0].units)
    axes.set(xlabel=x.replace("pacing.", "pacing "), ylabel=y.replace("pacing.", "pacing "))
    return _finish(figure, axes, loci[0])
