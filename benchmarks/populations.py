"""A population of ten Tusscher cells on one core and on two, beside Myokit and checked by it."""

import collections
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import lcjax
from benchmarks.accelerated import FROM_STEADY
from benchmarks.cardiac import ACCELERATED, PLAIN_CAP, path_of
from benchmarks.measure import Row, Settings, once, peak_megabytes
from benchmarks.peer_myokit import Paced, Peer, misfit

CONDUCTANCES = ["g_Na", "g_CaL", "g_Kr", "g_Ks", "g_K1", "g_to"]


def _solve(path: str, count: int, cores: int, out: Path) -> None:
    """Solve the population twice, as a process of its own, so that it can have its own devices."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_num_cpu_devices", cores)
    model = lcjax.load_model(path)
    factors = lcjax.sample_parameters(dict.fromkeys(CONDUCTANCES, (0.5, 2.0)), count)
    members = {
        name: column * float(model.parameters[model.parameter_name(name)])
        for name, column in factors.items()
    }
    solved = []
    times = [
        once(lambda: solved.append(lcjax.solve_population(model, members, progress=False)))
        for _ in range(2)
    ]
    lcjax.save_population(solved[-1], out)
    print(json.dumps([*times, peak_megabytes()]))


def _on_cores(settings: Settings, count: int, cores: int) -> list[float]:
    """The first and the second time, and the peak memory."""
    chosen = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    arguments = path_of(settings, "ten Tusscher"), count, cores, settings.scratch / f"{cores}.nc"
    command = ["taskset", "-c", chosen, sys.executable, "-m", __name__, *map(str, arguments)]
    return json.loads(subprocess.check_output(command))


def _in_myokit(
    peer: Peer, settle: Callable[[], Paced], population: lcjax.Population, count: int
) -> tuple[float, str]:
    """The mean time to settle `count` random members, and how often that finds their cycle."""
    times, misfits = [], []
    for member in np.random.default_rng(0).choice(len(population), count, replace=False):
        peer.set({name: column[member] for name, column in population.parameters.items()})
        paced = settle()
        times.append(paced.seconds)
        if population.results[member] == "successful":
            onsets = [population.y0[member]]
            for _ in range(population.beats[member] - 1):
                onsets.append(peer.repeat(onsets[-1], peer.period, 1))
            misfits.append(min(misfit(paced.state, onset) for onset in onsets))
    missed, far = (np.sum(np.greater(misfits, limit)) for limit in (1, 100))
    note = f"it misses {missed} of {len(misfits)} cycles by over 1e-4, and {far} by over 1e-2"
    return float(np.mean(times)), note


def ten_tusscher(settings: Settings) -> Iterator[Row]:
    count, sampled, plain = (64, 2, 1) if settings.quick else (200, 200, 10)
    first, one, megabytes = _on_cores(settings, count, 1)
    population = lcjax.load_population(settings.scratch / "1.nc")
    results = ", ".join(
        f"{n} {name}" for name, n in collections.Counter(population.results).items()
    )
    model = lcjax.load_model(path_of(settings, "ten Tusscher"))
    peer, start = Peer(model, settings.scratch), lcjax.find_cycle(model).y0
    for name, settle, size in (
        (ACCELERATED, lambda: peer.accelerate(start, FROM_STEADY), sampled),
        ("plain pacing", lambda: peer.pace(start, PLAIN_CAP), plain),
    ):
        seconds, agreement = _in_myokit(peer, settle, population, size)
        note = f"{results}; {agreement}; {megabytes:.0f} MB"
        yield Row("ten Tusscher, a member on one core", one / count, name, seconds, first, note)
    if jax.default_backend() == "cpu" and len(os.sched_getaffinity(0)) > 1:
        first, two, megabytes = _on_cores(settings, count, 2)
        work = f"ten Tusscher, {count:,} members on two cores"
        yield Row(work, two, "one core", one, first, f"{megabytes:.0f} MB")


if __name__ == "__main__":
    _solve(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4]))
