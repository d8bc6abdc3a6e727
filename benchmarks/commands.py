"""Whole commands as a new user meets them: with an empty cache, and then a second time."""

import functools
import os
import subprocess
import sys
import time
from collections.abc import Iterator

import jax
import numpy as np

import lcjax
from benchmarks.cardiac import beats, path_of
from benchmarks.measure import Row, Settings, side_by_side
from benchmarks.peer_myokit import Peer


def run_command(settings: Settings, *arguments: object) -> tuple[float, str]:
    """The command's wall time, and a note of its peak memory."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(settings.scratch / "cache")}
    command = [sys.executable, "-m", "lcjax", *map(str, arguments)]
    began = time.perf_counter()
    process = subprocess.Popen(
        command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(command)} failed")
    return time.perf_counter() - began, f"{usage.ru_maxrss / 1024:.0f} MB"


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
        seconds, memory = run_command(settings, *arguments, "--out", settings.scratch / cache)
        solve = side_by_side({"": standard}, 5)[""].seconds
        note = f"{seconds / solve:.0f} solves; {memory}"
        yield Row(
            f"lcjax fit, {iterations:,} iterations, {cache} cache",
            seconds,
            "as many Standard solves",
            iterations * solve,
            note=note,
        )


def cipa(settings: Settings) -> Iterator[Row]:
    path = path_of(settings, "CiPA")
    model = lcjax.load_model(path)
    began = time.perf_counter()
    paced = Peer(model, settings.scratch).pace(model.initial_state, 50 if settings.quick else 5000)
    peer = time.perf_counter() - began
    for cache in ("empty", "warm"):
        seconds, memory = run_command(settings, "cycle", path)
        yield Row(
            f"lcjax cycle on CiPA, {cache} cache",
            seconds,
            "Myokit, with its compiling",
            peer,
            note=f"{beats(paced)}; {memory}",
        )
