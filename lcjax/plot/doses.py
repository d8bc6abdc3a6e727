"""What the figures of doses share: a panel for each drug, and a logarithmic axis in its unit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from lcjax.drugs.reading.units import NANOMOLAR
from lcjax.drugs.response import DoseResponse
from lcjax.plot.style import in_unit, panels

_COLUMNS = 4
# The least distance between ticks, as a share of the axis. Labels of six characters then fit.
_APART = 0.24


def drug_panels(response: DoseResponse, each: int, height: float) -> tuple[Figure, list[Any]]:
    """For each drug, so many axes one above another."""
    count = len(response.doses)
    columns = min(count, _COLUMNS)
    rows = -(-count // columns)
    figure, grid = panels(rows * each, columns, 2.4 + 2.6 * columns, 0.9 + height * rows * each)
    stacks = list(grid.reshape(rows, each, columns).transpose(0, 2, 1).reshape(-1, each))
    for axes in np.ravel(stacks[count:]):
        axes.set_visible(False)
    for drug, stack in zip(response.doses, stacks, strict=False):
        stack[0].set_title(drug, parse_math=False)
    return figure, stacks[:count]


def in_own_unit(response: DoseResponse, drug: str, nanomolar: Any) -> Any:
    return np.asarray(nanomolar) / NANOMOLAR[response.units.get(drug, "nM")]


def _number(value: float) -> str:
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def dose_label(response: DoseResponse, drug: str, nanomolar: float) -> str:
    unit = response.units.get(drug, "nM").replace("u", "µ")
    return f"{_number(in_own_unit(response, drug, nanomolar))} {unit}" if nanomolar else "control"


def set_dose_axes(stack: Any, response: DoseResponse, drug: str) -> None:
    """Ticks are at the doses themselves, as far as they have room."""
    doses = in_own_unit(response, drug, sorted(response.doses[drug])[1:])
    span = np.log(doses[-1] / doses[0]) or 1.0
    ticks = [doses[-1]]
    for dose in doses[::-1]:
        ticks += [dose] * bool(np.log(ticks[-1] / dose) > _APART * span)
    axes: Axes
    for axes in stack:
        axes.set(xscale="log", xlim=doses[[0, -1]] * np.exp([-0.12 * span, 0.12 * span]))
        axes.set_xticks(ticks, list(map(_number, ticks)))
        axes.xaxis.set_minor_locator(NullLocator())
    stack[-1].set_xlabel(in_unit("concentration", response.units.get(drug, "nM")))
