"""Figures of a trial: changes and incidence against the dose, and the cells' beats."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lcjax.drugs.response import DoseResponse
from lcjax.drugs.trial import AFFECTED
from lcjax.measures.biomarkers import unit_of
from lcjax.plot.doses import dose_label, drug_panels, in_own_unit, set_dose_axes
from lcjax.plot.populations import evenly, member_beats, overlay
from lcjax.plot.style import (
    BLUE,
    GOLD,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PINK,
    biomarker_label,
    in_unit,
    lowest_panels,
    panels,
    time_label,
    with_unit,
)

_CHANGES = "apd90", "triangulation", "electromechanical_window"
_RESULTS = {
    "abnormal": (INK, "any abnormal rhythm"),
    "any_afterdepolarisation": (ORANGE, "afterdepolarisations"),
    "alternans": (GREEN, "alternans"),
    "not_repolarised": (PINK, "not repolarised"),
    "not_periodic": (GOLD, "irregular"),
}
_KINDS = {"normal": BLUE, "abnormal": ORANGE, "undecided": GREY}
# Each beat that is drawn is simulated.
_MOST_CELLS, _MOST_DOSES = 50, 5


def _draw_changes(axes: Axes, response: DoseResponse, drug: str, name: str) -> None:
    rows = [row for row in response.changes if (row["drug"], row["biomarker"]) == (drug, name)]
    columns = {key: np.array([row[key] for row in rows], float) for key in list(rows[0])[-5:]}
    doses = in_own_unit(response, drug, [row["concentration"] for row in rows])
    axes.axhline(0, color=GREY, linewidth=0.7)
    axes.vlines(doses, columns["low"], columns["high"], color=BLUE, linewidth=1)
    quartiles = columns["lower_quartile"], columns["upper_quartile"]
    axes.vlines(doses, *quartiles, color=BLUE, linewidth=6, alpha=0.45)
    axes.plot(doses, columns["median"], "o-", color=BLUE, markersize=3.5, linewidth=0.9)


def _draw_incidence(axes: Axes, response: DoseResponse, drug: str) -> None:
    rows = [row for row in response.incidence if row["drug"] == drug][1:]
    doses = in_own_unit(response, drug, [row["concentration"] for row in rows])
    spacing = 0.025 * (np.log(doses[-1] / doses[0]) or 1.0)
    for place, name in enumerate(name for name in _RESULTS if name in rows[0]):
        low, share, high = (
            100 * np.array([x[name + end] for x in rows]) for end in ("_low", "", "_high")
        )
        colour, label = _RESULTS[name]
        # They stand a little apart, so that their intervals can be told from one another.
        beside = doses * np.exp(spacing * (place - 2))
        axes.vlines(beside, low, high, color=colour, linewidth=0.6)
        axes.plot(beside, share, "o-", color=colour, markersize=3, linewidth=0.9, label=label)
    axes.set_ylim(-4, 104)


def plot_trial(response: DoseResponse) -> Figure:
    """`plot_dose_response` of a trial."""
    equations = response.model.equations
    names = [name for name in _CHANGES if f"{name}_change" in response.members]
    figure, stacks = drug_panels(response, len(names) + 1, 2.1)
    for drug, stack in zip(response.doses, stacks, strict=True):
        for axes, name in zip(stack, names, strict=False):
            _draw_changes(axes, response, drug, name)
            label = biomarker_label(name).replace("electromechanical", "electromech.")
            axes.set_ylabel(in_unit(f"change of\n{label}", unit_of(equations, name)))
        _draw_incidence(stack[-1], response, drug)
        stack[-1].set_ylabel("cells (%)")
        set_dose_axes(stack, response, drug)
    entries = stacks[0][-1].get_legend_handles_labels()
    columns = 2 if len(stacks) < 3 else 5
    figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False)
    title = f"{equations.name}: {response.incidence[0]['cells']} cells"
    key = "changes of normal beats: median, quartiles and 95%"
    figure.suptitle(f"{title}\n{key}", parse_math=False)
    return figure


def plot_trial_beats(response: DoseResponse) -> Figure:
    """`plot_drug_beats` of a trial: the same cells in a row for each drug, at rising doses."""
    equations, population, count = (
        response.model.equations,
        response.population,
        response.incidence[0]["cells"],
    )
    cells = evenly(np.arange(count), _MOST_CELLS)
    shown = {
        d: [0.0, *evenly(np.array(sorted(x)[1:]), _MOST_DOSES)] for d, x in response.doses.items()
    }
    rows, columns = len(shown), max(map(len, shown.values()))
    figure, grid = panels(
        rows, columns, 1 + 2.7 * columns, 1.1 + 2 * rows, sharex=True, sharey=True
    )
    others = np.where(np.isin(population.rhythms, AFFECTED), "abnormal", "undecided")
    kinds = np.where(population.rhythms == "successful", "normal", others)
    curves: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for row, (drug, doses) in zip(grid, shown.items(), strict=True):
        for axes, dose in zip(row, doses, strict=False):
            members = response.doses[drug][dose].reshape(count, -1)[cells, 0]
            for member in set(members) - curves.keys():
                times, (values,) = member_beats(
                    response.model, population, member, 1, [equations.observed]
                )
                curves[member] = times, values
            for kind in _KINDS:
                chosen = members[kinds[members] == kind]
                overlay(axes, [curves[member] for member in chosen], _KINDS[kind])
            title = f"{drug}, " * bool(dose) + dose_label(response, drug, dose)
            axes.set_title(title, fontsize="medium", parse_math=False)
        row[0].set_ylabel(with_unit(equations, equations.observed))
    for axes in lowest_panels(grid):
        axes.set_xlabel(time_label(equations))
    keys = [Line2D([], [], color=c, label=kind) for kind, c in _KINDS.items() if kind in kinds]
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    part = f"{len(cells)} of " * (len(cells) < count)
    figure.suptitle(f"{equations.name}: one beat of {part}{count} cells", parse_math=False)
    return figure
