"""The benchmarks' results as a table and as figures."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def _time(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return (
        f"{1000 * seconds:.3g} ms"
        if seconds < 1
        else f"{seconds:.3g} s"
        if seconds < 1000
        else f"{seconds / 3600:.2g} h"
    )


def table(sections: dict[str, Any]) -> str:
    lines = [
        "| work | lcjax | first call | peer | its time | times faster | note |",
        "|---" * 7 + "|",
    ]
    for section in sections.values():
        for row in section["rows"]:
            ratio = (row["peer_seconds"] or 0) / row["seconds"]
            faster = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}" if ratio else ""
            times = (
                _time(row["seconds"]),
                _time(row["first"]),
                row["peer"],
                _time(row["peer_seconds"]),
            )
            lines.append("| " + " | ".join([row["work"], *times, faster, row["note"]]) + " |")
    for name, section in sections.items():
        machine = ", ".join(f"{key} {value}" for key, value in section["machine"].items())
        lines += ["", f"{name}: peak memory {section['megabytes']:.0f} MB; {machine}."]
    return "\n".join(lines) + "\n"


def _overview(rows: list[dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(10, 1.2 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots()
    places = -np.arange(len(rows))
    ours, theirs = (
        np.array([row[key] or np.nan for row in rows]) for key in ("seconds", "peer_seconds")
    )
    axes.hlines(places, ours, theirs, color="#BBBBBB")
    axes.plot(ours, places, "o", color="#0072B2", label="lcjax")
    axes.plot(theirs, places, "s", color="#D55E00", label="peer")
    axes.set_yticks(places, [f"{row['work']} / {row['peer']}" for row in rows], fontsize="small")
    axes.set(xscale="log", xlabel="seconds")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def _paper_boxes(rows: list[dict[str, Any]]) -> Figure:
    """The paper's figure of times for the two perturbations."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, size in zip(figure.subplots(1, 2, sharey=True), ("small", "large"), strict=True):
        chosen = [row for row in rows if row["work"].startswith(size)]
        labels = [row["work"].rpartition(" ")[2] for row in chosen]
        axes.boxplot([row["samples"] for row in chosen], tick_labels=labels, whis=(0, 100))
        axes.set(yscale="log", ylabel="seconds", title=f"{size} perturbation")
    return figure


def _growth(rows: list[dict[str, Any]]) -> Figure:
    """Time against size, each relative to the smallest, beside growth in proportion."""
    figure = Figure(figsize=(6.5, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.plot([1, 10], [1, 10], ":", color="#888888", label="in proportion")
    for series in dict.fromkeys(row["series"] for row in rows):
        points = np.array(
            [(row["size"], row["seconds"]) for row in rows if row["series"] == series]
        )
        axes.loglog(*(points / points[0]).T, "o-", label=series)
    axes.set(xlabel="size, over the smallest", ylabel="time, over that of the smallest")
    axes.legend(frameon=False, fontsize="small")
    return figure


def write(sections: dict[str, Any], folder: Path) -> None:
    (folder / "results.json").write_text(json.dumps(sections, indent=1))
    (folder / "results.md").write_text(table(sections))
    rows = [row for section in sections.values() for row in section["rows"]]
    if compared := [row for row in rows if not row["series"]]:
        _overview(compared).savefig(folder / "results.png")
    if sized := [row for row in rows if row["series"]]:
        _growth(sized).savefig(folder / "scaling.png")
    if "perturbations" in sections:
        _paper_boxes(sections["perturbations"]["rows"]).savefig(folder / "perturbations.png")
