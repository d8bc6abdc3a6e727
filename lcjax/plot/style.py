"""What the figures share. They are built without pyplot, so they need no display."""

import collections
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from lcjax.models.equations import Equations

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, PINK, GOLD = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"
GREY, INK = "#999999", "#222222"
SERIES = (BLUE, ORANGE, GREEN, PINK, GOLD, INK)
_LONG = 24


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


def short(name: str) -> str:
    """A name without its component, and with nothing that Matplotlib would read as mathematics."""
    name = name if name.startswith("pacing.") else name.rpartition(".")[2]
    return name.replace("$", r"\$")


def labels(names: Sequence[str]) -> list[str]:
    """Names for a list: `short` if they are long, unless they would then be alike."""
    counts = collections.Counter(map(short, names))
    return [
        short(name) if len(name) > _LONG and counts[short(name)] == 1 else name.replace("$", r"\$")
        for name in names
    ]


def with_unit(equations: Equations, name: str) -> str:
    unit = dict(equations.units).get(name)
    return f"{short(name)} ({unit})" if unit else short(name)


def time_label(equations: Equations) -> str:
    unit = equations.time_unit
    return f"time ({unit})" if unit else "time"
