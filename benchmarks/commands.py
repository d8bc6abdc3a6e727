"""Whole commands as a new user meets them: with an empty cache, and then a second time."""

import functools
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import lcjax
from benchmarks.cardiac import ACCELERATED, MODELS, path_of
from benchmarks.measure import Row, Settings, side_by_side
from benchmarks.peer_myokit import misfit


class Finished(NamedTuple):
    seconds: float
    megabytes: float
    output: bytes


def run_module(settings: Settings, *arguments: object) -> Finished:
    """Run `python -m`, with a cache of compiled code in the scratch folder."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(settings.scratch / "cache")}
    command = [sys.executable, "-m", *map(str, arguments)]
    began = time.perf_counter()
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(command)} failed")
    return Finished(time.perf_counter() - began, usage.ru_maxrss / 1024, output)


def fit(settings: Settings) -> Iterator[Row]:
    model = lcjax.models.NobleConcentration()
    trace = lcjax.synthetic_trace(model, jax.random.key(0))
    data = settings.scratch / "recording.csv"
    np.savetxt(data, np.column_stack([trace.times, trace.values]), delimiter=",")
    standard = functools.partial(lcjax.find_cycle, model, lcjax.find_cycle(model), lcjax.Standard())
    iterations = 2000 if settings.quick else 40_000
    arguments = (
        "fit",
        "noble-concentration",
        data,
        "--parameters",
        "g_na,g_k,g_leak",
        "--iterations",
        iterations,
    )
    for cache in ("empty", "warm"):
        out = settings.scratch / cache
        seconds, megabytes, _ = run_module(settings, "lcjax", *arguments, "--out", out)
        solve = side_by_side({"": standard}, 5)[""].seconds
        note = f"{seconds / solve:.0f} solves; {megabytes:.0f} MB"
        yield Row(
            f"lcjax fit, {iterations:,} iterations, {cache} cache",
            seconds,
            "as many Standard solves",
            iterations * solve,
            note=note,
        )


def cycle(settings: Settings) -> Iterator[Row]:
    for name in MODELS:
        path = path_of(settings, name)
        shutil.rmtree(settings.scratch / "cache", ignore_errors=True)
        ours, theirs = [], []
        for _ in range(2 if settings.quick else 4):
            theirs.append(run_module(settings, "benchmarks.accelerated", path))
            ours.append(run_module(settings, "lcjax", "cycle", path, "--json"))
        right, peer = (
            json.loads(ours[0].output)["state"],
            json.loads(theirs[-1].output.splitlines()[-1]),
        )
        error = misfit(*np.array([(peer["state"][key], right[key]) for key in right]).T)
        for cache, runs in (("empty cache", ours[:1]), ("second run", ours[1:])):
            times = (float(np.median([run.seconds for run in each])) for each in (runs, theirs))
            ending = "right state" if error < 1 else f"off by {error * 1e-4:.1g}"
            note = f"{peer['beats']} beats, {ending}; {runs[0].megabytes:.0f} MB"
            yield Row(
                f"lcjax cycle on {name}, {cache}", next(times), ACCELERATED, *times, note=note
            )
