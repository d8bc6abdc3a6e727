"""`lcjax population`: solve many variants of a model."""

import argparse
import collections
import contextlib
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import lcjax
from lcjax.cli.options import (
    add_device_options,
    add_model_options,
    add_named,
    method_of,
    model_of,
    positive_integer,
    span,
)
from lcjax.cli.output import Folder, Report, add_output_options, say, table
from lcjax.errors import InputError, unknown_name
from lcjax.measures.biomarkers import biomarker_names
from lcjax.models.model import Model
from lcjax.populations.population import Population

# Seconds between saves of the members solved so far.
_SAVE_INTERVAL = 10.0
_NAMES = ["population.nc", "population.csv", "population.json", "population.png", "kept.csv"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    group = parser.add_argument_group("members")
    group.add_argument(
        "--table", type=Path, metavar="FILE", help="one member a row, one parameter a column"
    )
    add_named(
        group,
        "--vary",
        "NAME=LOW:HIGH",
        "sample these multiples of a parameter; NAME may be A,B,C",
        span,
    )
    add_named(group, "--range", "NAME=LOW:HIGH", "sample these values of a parameter", span)
    group.add_argument(
        "--members", type=positive_integer, default=1000, metavar="N", help="how many to sample"
    )
    group.add_argument("--seed", type=int, default=0)
    add_named(group, "--keep", "BIOMARKER=LOW:HIGH", "keep the members in this range", span)
    for name in ("delimiter", "decimal", "encoding"):
        group.add_argument(f"--{name}", help="of the table, if it is ambiguous")
    add_device_options(parser)
    output = add_output_options(parser, "the members as netCDF and CSV, and a figure")
    output.add_argument(
        "--resume", action="store_true", help="keep the members that a stopped run solved"
    )


def _members(options: argparse.Namespace, model: Model) -> dict[str, np.ndarray]:
    if bool(options.table) == bool(options.vary or options.range):
        raise InputError("Give either --table FILE, or ranges such as --vary g_Kr,g_Ks=0.5:2.")
    if options.table:
        return lcjax.read_table(
            options.table,
            delimiter=options.delimiter,
            decimal=options.decimal,
            encoding=options.encoding,
        )
    if options.seed < 0:
        raise InputError("--seed must be zero or more.")
    ranges = {model.parameter_name(name): ends for name, ends in options.range}
    factors = {
        model.parameter_name(name.strip()): ends
        for names, ends in options.vary
        for name in names.split(",")
    }
    columns = lcjax.sample_parameters(ranges | factors, options.members, seed=options.seed)
    return columns | {name: columns[name] * float(model.parameters[name]) for name in factors}


def _checked_ranges(
    options: argparse.Namespace, model: Model
) -> tuple[dict[str, tuple[float, float]], list[float]]:
    """The ranges to keep, and the levels of recovery that they need."""
    ranges = dict(options.keep)
    asked = [name[3:] for name in ranges if name[:3] in ("apd", "ctd")]
    levels = sorted({50.0, 90.0, *(float(level) for level in asked if level.isdecimal())})
    for name, (low, high) in ranges.items():
        if name not in biomarker_names(model, levels):
            raise unknown_name("biomarker", name, biomarker_names(model, levels))
        if not low <= high:
            raise InputError(f"The range of {name} is reversed. Give its lower end first.")
    return ranges, levels


def _values(population: Population, kept: np.ndarray) -> dict[str, Any]:
    percentiles = {"min": 0, "median": 50, "max": 100}
    quantiles = {
        name: {key: float(np.percentile(values[kept], at)) for key, at in percentiles.items()}
        for name, values in population.biomarkers.items()
        if kept.any()
    }
    results = dict(collections.Counter(population.results).most_common())
    return {
        "members": len(population),
        "results": results,
        "kept": int(kept.sum()),
        "biomarkers": quantiles,
    }


@contextlib.contextmanager
def saving(folder: Folder, names: list[str]) -> Iterator[Callable[[Population], None]]:
    """Gives an `after_chunk` that saves now and then. The last is saved however the run ends."""
    latest: list[Population] = []
    saved_at = time.perf_counter()

    def save() -> None:
        nonlocal saved_at
        for name in names if folder.writes and latest else ():
            lcjax.save_population(latest[0], folder / name, overwrite=True)
        saved_at = time.perf_counter()

    def after_chunk(population: Population) -> None:
        latest[:] = [population]
        if time.perf_counter() - saved_at > _SAVE_INTERVAL:
            save()

    try:
        yield after_chunk
    finally:
        save()


def run(options: argparse.Namespace) -> Report:
    began = time.perf_counter()
    folder = Folder(options, _NAMES)
    model = model_of(options, options.period, options.observe)
    members = _members(options, model)
    ranges, levels = _checked_ranges(options, model)
    earlier = lcjax.load_population(folder / _NAMES[0]) if options.resume else None
    say(*model.equations.notes, "Solving; the first run on a model also compiles it.")
    with saving(folder, _NAMES[:2]) as after_chunk:
        population = lcjax.solve_population(
            model,
            members,
            method=method_of(options),
            levels=levels,
            resume=earlier,
            after_chunk=after_chunk,
        )
        after_chunk(population)
    kept = population.within(ranges)
    values = _values(population, kept)
    values["seconds"] = time.perf_counter() - began
    if folder.writes:
        folder.write("population.json", json.dumps(values, indent=2))
        folder.draw("population.png", lcjax.plot_population(population, ranges))
        if ranges:
            lcjax.save_population(population.select(kept), folder / "kept.csv", overwrite=True)
        folder.keep_only(_NAMES[: 4 + bool(ranges)])
    rows = [(name, *quantiles.values()) for name, quantiles in values["biomarkers"].items()]
    text = [
        f"{model.equations.name}: {len(population)} members in "
        f"{values['seconds']:.3g} s, compiling included",
        table(values["results"].items(), "  "),
        f"{values['kept']} kept",
        table([("biomarker", "min", "median", "max"), *rows], "  ") if rows else "",
    ]
    return Report("\n".join(text).rstrip(), values, "successful" in values["results"])
