"""What the figures share. They are built without pyplot, so they need no display."""

import re
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from lcjax.models.equations import Equations
from lcjax.names import short_names

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, PINK, GOLD = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"
GREY, INK = "#999999", "#222222"
SERIES = (BLUE, ORANGE, GREEN, PINK, GOLD, INK)
# The characters that fit beside a bar or along a whole figure, and along the smallest panel.
_ROOM_IN_A_LIST, _ROOM_ON_A_PANEL = 24, 17


def panels(
    rows: int, columns: int, width: float, height: float, used: int | None = None, **options: Any
) -> tuple[Figure, Any]:
    """A figure of this size in inches, and its grid of axes, which shows only those `used`."""
    figure = Figure(figsize=(width, height), layout="constrained", dpi=110)
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for index, axes in enumerate(grid.flat):
        axes.set_visible(used is None or index < used)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def labels(names: Sequence[str], room: int = _ROOM_IN_A_LIST) -> list[str]:
    """Names that differ: in full if they have at most `room` characters, and otherwise short."""
    pairs = zip(names, short_names(names), strict=True)
    return [_literal(name if len(name) <= room else short) for name, short in pairs]


def panel_labels(names: Sequence[str]) -> list[str]:
    """`labels` for the axes of small panels, on several lines where they must stay long."""
    return [wrapped(label) for label in labels(names, _ROOM_ON_A_PANEL)]


def with_unit(equations: Equations, name: str) -> str:
    """The label of a state or a variable, which no other in the model has."""
    (short,) = short_names([name], (*equations.state_names, *equations.variable_names))
    unit = dict(equations.units).get(name)
    return _literal(short) + f" ({unit})" * bool(unit)


def _literal(text: str) -> str:
    """With nothing that Matplotlib would read as mathematics."""
    return text.replace("$", r"\$")


def wrapped(label: str) -> str:
    """On lines that fit a panel, broken after a dot or an underscore."""
    lines = [""]
    for word in re.split(r"(?<=[._])", label):
        if lines[-1] and len(lines[-1] + word) > _ROOM_ON_A_PANEL:
            lines.append("")
        lines[-1] += word
    return "\n".join(lines)


def time_label(equations: Equations) -> str:
    unit = equations.time_unit
    return f"time ({unit})" if unit else "time"
