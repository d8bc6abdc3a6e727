"""What each job still compiles after a model's first solve, and the CPU time of a warm solve."""

import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import lcjax
from benchmarks.cardiac import MODELS, path_of
from benchmarks.measure import Row, Settings, once


def _compiling_in(work: Callable[[], Any]) -> float:
    """The seconds of `work` during which JAX traces, lowers or compiles, on any thread."""
    spans = []

    def note(event: str, start: float, end: float, **_: Any) -> None:
        if "/compile/" in event:
            spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(note)
    once(work)
    jax.monitoring.unregister_event_time_span_listener(note)
    total, reached = 0.0, 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(end, reached)
    return total


def _later_jobs(settings: Settings, name: str) -> Iterator[Row]:
    model = lcjax.load_model(path_of(settings, name))
    conductance = model.parameter_name(MODELS[name][1])
    value, cycles = float(model.parameters[conductance]), []
    first = once(lambda: cycles.append(lcjax.find_cycle(model)))
    (start,) = cycles
    warm = functools.partial(
        lcjax.find_cycle, model.with_parameters({conductance: 1.01 * value}), start
    )
    members = {conductance: value * np.linspace(0.8, 1.2, 4)}
    drug = lcjax.Drug("blocker", {"IKr": 1000.0, "ICaL": 3000.0}, cmax=100.0)
    jobs = {
        "warm solve": warm,
        "larger mesh": lambda: lcjax.find_cycle(model, start, lcjax.Collocation(rtol=1e-8)),
        "branch": lambda: lcjax.trace_branch(model, conductance, (value, 1.1 * value), start=start),
        "population": lambda: lcjax.solve_population(model, members, progress=False),
        "drug screen": lambda: lcjax.dose_response(model, drug, progress=False),
    }
    seconds = {job: _compiling_in(work) for job, work in jobs.items()}
    note = ", ".join(f"{job} {each / first:.3f}" for job, each in seconds.items())
    total = sum(seconds.values())
    yield Row(f"{name}, compiling for later jobs", total, "the first solve", first, note=note)

    began = time.process_time()
    walls = [once(warm) for _ in range(20)]
    cpu = (time.process_time() - began) / len(walls)
    yield Row(f"{name}, a warm solve", float(np.mean(walls)), "its own CPU time", cpu)


def later_jobs(settings: Settings) -> Iterator[Row]:
    warnings.simplefilter("ignore", lcjax.LcjaxWarning)
    for name in MODELS:
        jax.clear_caches()
        yield from _later_jobs(settings, name)
