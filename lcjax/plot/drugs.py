"""Figures of drugs: dose-response curves, the beats at each dose, and the ranking."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from lcjax.drugs.response import RISKS, THRESHOLDS, DoseResponse
from lcjax.errors import InputError
from lcjax.plot.doses import dose_label, drug_panels, in_own_unit, set_dose_axes
from lcjax.plot.populations import member_beats
from lcjax.plot.style import BLUE, GREEN, GREY, INK, ORANGE, in_unit, panels, time_label, with_unit
from lcjax.plot.trials import plot_trial, plot_trial_beats
from lcjax.populations.solved import has_cycle

_MOST_BEATS = 4
_RISK_COLOURS = dict(zip(RISKS, (ORANGE, BLUE, GREEN), strict=True))


def plot_dose_response(response: DoseResponse) -> Figure:
    """Draw each drug's change of APD90 and its qNet, with the 95% band of its samples.

    For a trial, draw the spread of the cells' changes, and the incidence of abnormal rhythms.
    """
    if response.cells:
        return plot_trial(response)
    labels = {"apd90_change": in_unit("change of APD90", response.model.equations.time_unit)}
    labels |= {"qnet": "qNet (µC/µF)"} if "qnet" in response.population.biomarkers else {}
    figure, stacks = drug_panels(response, len(labels), 2.1)
    for drug, stack in zip(response.doses, stacks, strict=True):
        control, *rows = [row for row in response.rows if row["drug"] == drug]
        doses = in_own_unit(response, drug, [row["concentration"] for row in rows])
        odd = np.array([row["result"] != "successful" for row in rows])
        for axes, (name, label) in zip(stack, labels.items(), strict=True):
            middle, low, high = (
                np.array([row[name + end] for row in rows], float) for end in ("", "_low", "_high")
            )
            axes.axhline(control[name] or 0.0, color=GREY, linewidth=0.8, linestyle="--")
            axes.fill_between(doses, low, high, color=BLUE, alpha=0.25, linewidth=0)
            axes.vlines(doses, low, high, color=BLUE, linewidth=0.8)
            axes.plot(doses, middle, ".-", color=BLUE)
            axes.plot(doses[odd], middle[odd], "o", color=ORANGE)
            for dose in doses[np.isnan(middle)]:
                axes.axvline(dose, color=ORANGE, linestyle=":")
            axes.set_ylabel(label)
        set_dose_axes(stack, response, drug)
    abnormal = any(row["result"] != "successful" for row in response.rows)
    key = "\ndashed: control" + "; orange: abnormal; dotted: no value" * abnormal
    figure.suptitle(response.model.equations.name + key, parse_math=False)
    return figure


def _beats(response: DoseResponse, member: int) -> tuple[np.ndarray, np.ndarray]:
    population, model = response.population, response.model
    repeats = has_cycle(population.results[member])
    beats = min(int(population.beats[member]), _MOST_BEATS) if repeats else _MOST_BEATS
    times, (values,) = member_beats(model, population, member, beats, [model.equations.observed])
    return times, values


def plot_drug_beats(response: DoseResponse) -> Figure:
    """Draw the beats at each dose. Of samples, that with the median APD90 is drawn.

    For a trial, overlay the beats of up to 50 cells at each dose.
    """
    if response.cells:
        return plot_trial_beats(response)
    figure, stacks = drug_panels(response, 1, 2.7)
    equations, columns = response.model.equations, response.members
    control = _beats(response, 0)
    for (drug, doses), (axes,) in zip(response.doses.items(), stacks, strict=True):
        colours = [GREY, *colormaps["viridis"](np.linspace(0.85, 0, len(doses) - 1))]
        drawn = [m[np.argsort(columns["apd90"][m])[(len(m) - 1) // 2]] for m in doses.values()]
        for dose, member, colour in zip(doses, drawn, colours, strict=True):
            curve = _beats(response, member) if member else control
            axes.plot(*curve, color=colour, linewidth=1.1, label=dose_label(response, drug, dose))
        if equations.paced and (columns["result"][drawn] == "successful").all():
            end = min(1.8 * columns["apd90"][drawn].max(), control[0][-1])
            axes.set_xlim(-0.03 * end, end)
        axes.set(xlabel=time_label(equations), ylabel=with_unit(equations, equations.observed))
        axes.legend(fontsize=7, frameon=False, loc="upper right", handlelength=1)
    figure.suptitle(equations.name, parse_math=False)
    return figure


def plot_drug_scores(response: DoseResponse) -> Figure:
    """Draw the drugs in the order of their scores, with 95% intervals and CiPA's thresholds."""
    if not response.scores:
        raise InputError("There are no scores. They need a qNet at 1, 2, 3 and 4 times Cmax.")
    ranked = sorted(response.scores.items(), key=lambda item: item[1].score or -np.inf)
    figure, ((axes,),) = panels(1, 1, 7, 1.7 + 0.27 * len(ranked))
    for place, (_, each) in enumerate(ranked):
        colour = _RISK_COLOURS.get(each.risk or "", INK)
        if each.interval:
            axes.plot(each.interval, [place] * 2, color=colour)
        if each.score is not None:
            axes.plot(each.score, place, "o", color=colour, mfc="white" if each.flagged else colour)
    names = [name + " (no score)" * (each.score is None) for name, each in ranked]
    axes.set_yticks(range(len(ranked)), names, parse_math=False)
    axes.set_ylim(len(ranked) - 0.4, -0.6)
    if response.classified:
        for threshold, risk in zip(THRESHOLDS, RISKS[::2], strict=True):
            label = f"{risk} risk {'below' if risk == 'high' else 'from'} {threshold}"
            axes.axvline(threshold, color=_RISK_COLOURS[risk], linestyle="--", label=label)
        figure.legend(loc="outside upper right", ncols=2, frameon=False)
    hollow = "\nhollow: 1,000 beats may give another value" * any(s.flagged for _, s in ranked)
    axes.set_xlabel("mean qNet at 1 to 4 Cmax (µC/µF)" + hollow)
    return figure
