"""Populations of cells on one core and on two, beside Myokit and checked by it."""

import collections
import os
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import lcjax
from benchmarks.accelerated import ATOL, FROM_STEADY, RTOL
from benchmarks.beside import Beside, as_a_command, distance_from_cycle, hand_back, on_cores
from benchmarks.cardiac import ACCELERATED, MODELS
from benchmarks.measure import Row, Settings, once, peak_megabytes
from benchmarks.peer_myokit import Peer
from lcjax.populations import runs
from lcjax.populations.solved import has_cycle

#: The file, the parameters that vary, and the range of their factors.
VARIED = {
    "ten Tusscher": (MODELS["ten Tusscher"][0], "g_Na g_CaL g_Kr g_Ks g_K1 g_to", (0.5, 2.0)),
    "Bartolucci": (
        "../mmt/bartolucci-2020.mmt",
        "ina.gNa inal.gNaL ito.gto ikr.gKr iks.gKs ik1.gK1 inaca.gNaCa inak.PNaK ical.PCa_base",
        (0.3, 2.0),
    ),
}
PERIOD = 1000.0
#: Members that are checked, half of them the costliest, and the plain beats that each is given.
CHECKED, PLAIN_BEATS = 20, 1000


def _members(path: str, name: str, count: int) -> tuple[lcjax.Model, dict[str, np.ndarray]]:
    model, (_, names, ends) = lcjax.load_model(path, period=PERIOD), VARIED[name]
    factors = lcjax.sample_parameters(dict.fromkeys(names.split(), ends), count)
    full = {model.parameter_name(short): column for short, column in factors.items()}
    return model, {each: column * float(model.parameters[each]) for each, column in full.items()}


def _solve(path: str, name: str, count: int, out: Path) -> dict[str, Any]:
    """Wall times with compiling and without, and on one core the CPU times beside the peer's."""
    as_a_command()
    model, members = _members(path, name, count)
    few = {each: column[:2] for each, column in members.items()}
    compiling = once(lambda: lcjax.solve_population(model, few, progress=False))
    if len(os.sched_getaffinity(0)) > 1:
        wall = once(lambda: lcjax.solve_population(model, members, progress=False))
        return {"wall": wall, "compiling": compiling, "megabytes": peak_megabytes()}

    own = [float(model.parameters[each]) for each in members]
    places = np.log(np.column_stack(list(members.values())) / own)
    beside = Beside(Peer(model, out.parent), lcjax.find_cycle(model).y0, lambda _: places, 1)
    costs, solve, first = np.zeros(count), runs.solve, next(iter(members))

    main_thread = time.pthread_getcpuclockid(threading.get_ident())

    def clock() -> float:
        """XLA runs long kernels on threads of its own. The peer runs on the main one."""
        return time.process_time() - time.clock_gettime(main_thread)

    def timed(member: lcjax.Model, *arguments: Any) -> lcjax.Cycle:
        began, cycle = clock(), solve(member, *arguments)
        value = member.values[model.equations.parameter_names.index(first)]
        costs[np.abs(members[first] - float(value)).argmin()] += clock() - began
        return cycle

    began = time.process_time()
    with mock.patch.object(runs, "solve", timed):
        population = lcjax.solve_population(model, members, after_chunk=beside, progress=False)
    seconds = time.process_time() - began - beside.own_time
    lcjax.save_population(population, out)
    found = {"seconds": seconds, "compiling": compiling, "megabytes": peak_megabytes()}
    return found | {"peer": beside.summary(), "costs": costs.tolist()}


def _left_after_pacing(
    peer: Peer, state: np.ndarray, cycle: tuple[np.ndarray, int], more_beats: int
) -> float:
    """The distance from a cycle after accelerated pacing, or else after more plain beats.

    Acceleration stops at once where the slowest mode moves a state by less than its tolerance.
    """
    left = distance_from_cycle(peer, peer.accelerate(state, FROM_STEADY, cycle[1]).state, *cycle)
    if left <= 1:
        return left
    return distance_from_cycle(peer, peer.repeat(state, PERIOD, more_beats), *cycle)


def _checked(
    model: lcjax.Model, population: lcjax.Population, costs: np.ndarray, settings: Settings
) -> tuple[float, float, str]:
    """Pace some members from the control in Myokit, and then take what is left of the transient.

    Gives the times of the member that is costliest beside its plain beats, and what was found.
    """
    count, beats = (2, 20) if settings.quick else (CHECKED, PLAIN_BEATS)
    order = np.argsort(-costs)
    others = np.random.default_rng(0).choice(order[count // 2 :], count // 2, replace=False)
    peer, control = Peer(model, settings.scratch, RTOL, ATOL), lcjax.find_cycle(model).y0
    times, misfits, lacking = [], {}, []
    for member in (*order[: count // 2], *others):
        peer.set({name: column[member] for name, column in population.parameters.items()})
        began, state = time.process_time(), peer.repeat(control, PERIOD, beats)
        times.append((costs[member], (time.process_time() - began) * PLAIN_BEATS / beats))
        if has_cycle(population.results)[member]:
            cycle = population.y0[member], int(population.beats[member])
            misfits[int(member)] = _left_after_pacing(peer, state, cycle, beats)
        else:
            settled = peer.pace(state, 2, 1e-3)
            lacking.append(
                f"{population.results[member]}, and {'so' if settled.capped else 'not'} in Myokit"
            )
    wrong = {member: f"{1e-4 * each:.1g}" for member, each in misfits.items() if each > 1}
    note = f"{len(misfits) - len(wrong)} of {len(misfits)} cycles are reached to 1e-4"
    note += f"; the others by member: {wrong}" * bool(wrong) + f"; {lacking}" * bool(lacking)
    return *max(times, key=lambda pair: pair[0] / pair[1]), note


def population(settings: Settings, name: str) -> Iterator[Row]:
    assert settings.models is not None
    count, path = 8 if settings.quick else 200, str(settings.models / VARIED[name][0])
    out = settings.scratch / f"{name}.nc"
    one = on_cores(1, __name__, path, name, count, out)
    solved = lcjax.load_population(out)
    results = ", ".join(f"{n} {each}" for each, n in collections.Counter(solved.rhythms).items())
    seconds, agreement = one["peer"]
    note, first = f"{results}; {agreement}", one["compiling"] + one["seconds"]
    yield Row(f"{name}, a member", one["seconds"] / count, ACCELERATED, seconds, first, note)
    if len(os.sched_getaffinity(0)) > 1:
        two = on_cores(2, __name__, path, name, count, out)
        work, first = f"{name}, {count} members on two cores", two["compiling"] + two["wall"]
        yield Row(
            work, two["wall"], "one core", one["seconds"], first, f"{two['megabytes']:.0f} MB"
        )
    model = lcjax.load_model(path, period=PERIOD)
    ours, plain, note = _checked(model, solved, np.array(one["costs"]), settings)
    yield Row(f"{name}, the costliest member", ours, f"{PLAIN_BEATS:,} beats", plain, note=note)


if __name__ == "__main__":
    hand_back(_solve(sys.argv[1], sys.argv[2], int(sys.argv[3]), Path(sys.argv[4])))
