"""A trial beside its population, and S1-S2 restitution beside Myokit."""

import collections
import functools
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import lcjax
from benchmarks.beside import as_a_command, hand_back, on_cores
from benchmarks.cardiac import path_of
from benchmarks.measure import Row, Settings, once, side_by_side
from benchmarks.peer_myokit import Peer

PERIOD = 1000.0
CURRENTS = "INa", "INaL", "ICaL", "IKr", "IKs", "IK1", "Ito", "INaCa", "INaK"
#: Free Cmax and IC50s in nM, with Hill coefficients, like those of the drugs of these names.
DRUGS = [
    lcjax.Drug("dofetilide", {"IKr": 5.2}, {"IKr": 0.9}, cmax=2.0),
    lcjax.Drug("verapamil", {"IKr": 250, "ICaL": 200}, {"IKr": 0.9, "ICaL": 0.8}, cmax=81.0),
    lcjax.Drug(
        "quinidine",
        {"IKr": 720, "ICaL": 6400, "INa": 14600, "INaL": 9400, "IKs": 4900},
        {"IKr": 1.06, "ICaL": 0.68},
        cmax=3237.0,
    ),
    lcjax.Drug("moxifloxacin", {"IKr": 86200, "ICaL": 173000, "IKs": 50300}, cmax=10960.0),
]
MULTIPLES = {
    "0.1 to 0.3 Cmax": (0.1, 0.2, 0.3),
    "1 to 3 Cmax": (1, 2, 3),
    "1 to 30 Cmax": (1, 10, 30),
}
#: Myokit's relative tolerances, from the quickest. Its absolute ones are a hundredth of these.
TOLERANCES = 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7


def _trial(path: str, count: int) -> dict[str, Any]:
    """CPU times for each member and each dose. Controls are counted in the doses' time."""
    as_a_command()
    model = lcjax.with_channel_factors(lcjax.load_model(path, period=PERIOD))
    members = lcjax.sample_parameters({f"factor.{each}": (0.3, 2) for each in CURRENTS}, count)
    solve = functools.partial(lcjax.solve_population, model, progress=False)
    dose = functools.partial(lcjax.dose_response, model, DRUGS, progress=False)
    first = once(lambda: dose(multiples=[0.01], cells={"factor.IKr": [1.0]}), time.process_time)
    began, population = time.process_time(), solve(members)
    found: dict[str, Any] = {"member": (time.process_time() - began) / count, "compiling": first}
    cells = population.select(
        np.flatnonzero(population.within({"apd90": (180, 440)}))[: count // 4]
    )
    for name, multiples in MULTIPLES.items():
        began, response = time.process_time(), dose(multiples=multiples, cells=cells)
        seconds, dosed = time.process_time() - began, response.members["concentration"] > 0
        same = {key: column[dosed] for key, column in response.population.parameters.items()}
        as_members = once(functools.partial(solve, same), time.process_time)
        rhythms = collections.Counter(response.members["result"][dosed])
        found[name] = seconds, as_members, int(dosed.sum()), dict(rhythms.most_common())
    return found


def trial(settings: Settings) -> Iterator[Row]:
    found = on_cores(1, __name__, path_of(settings, "ORd"), 8 if settings.quick else 48)
    for name in MULTIPLES:
        seconds, as_members, doses, rhythms = found[name]
        work, note = f"ORd, a dose at {name}", ", ".join(f"{n} {x}" for x, n in rhythms.items())
        first = found["compiling"] + seconds
        yield Row(work, seconds / doses, "a member of its population", found["member"], first, note)
        yield Row(work, seconds / doses, "the same dose as a member", as_members / doses)


def beat_from(peer: Peer, state: Any) -> tuple[float, float, float]:
    """Of a beat in Myokit: the voltage at its onset, its rise, and its APD90 or else zero."""
    assert peer.period is not None
    fine = np.linspace(0, peer.period / 100, 4000, endpoint=False)
    times = np.append(fine, np.linspace(peer.period / 100, peer.period, 20_000, endpoint=False))
    voltage = np.array(
        peer.run(state, peer.period, log=[peer.observed], log_times=times)[1][peer.observed]
    )
    top, heights = voltage.argmax(), (voltage - voltage[0]) / (voltage.max() - voltage[0])
    if not len(below := np.flatnonzero(heights[top:] < 0.1)):
        return voltage[0], voltage[top] - voltage[0], 0.0
    up, down = np.flatnonzero(heights[:top] < 0.5)[-1] + [0, 1], top + below[0] - [0, 1]
    apd = np.interp(0.1, heights[down], times[down]) - np.interp(0.5, heights[up], times[up])
    return voltage[0], voltage[top] - voltage[0], apd


def _apds(peer: Peer, rtol: float, states: Sequence[Any]) -> np.ndarray:
    peer.simulation.set_tolerance(abs_tol=rtol / 100, rel_tol=rtol)
    return np.array([beat_from(peer, state)[2] for state in states])


def restitution(settings: Settings) -> Iterator[Row]:
    """Myokit starts each beat from the exact state at S2, and logs nothing while it is timed."""
    for name in ("ten Tusscher", "ORd", "ToR-ORd"):
        model = lcjax.load_model(path_of(settings, name), period=PERIOD)
        cycle, peer = lcjax.find_cycle(model), Peer(model, settings.scratch, 1e-10, 1e-12)
        began = time.perf_counter()
        intervals = np.asarray(lcjax.restitution(cycle).intervals)
        first = time.perf_counter() - began
        states = [peer.run(cycle.y0, min(each, PERIOD))[0] for each in intervals]
        exact = _apds(peer, 1e-10, states)
        ours = np.abs(lcjax.restitution(cycle, intervals).apd90 - exact).max()
        for rtol in TOLERANCES:
            with warnings.catch_warnings(action="ignore"):
                theirs = np.abs(_apds(peer, rtol, states) - exact).max()
            if theirs <= ours:
                break

        def curve(cycle: lcjax.Cycle = cycle, intervals: np.ndarray = intervals) -> Any:
            return lcjax.restitution(cycle, intervals)

        works = {
            "a curve of 30 intervals": lambda curve=curve: curve().apd90,
            "that and the refractory period": lambda curve=curve: curve().refractory_period,
            "peer": lambda peer=peer, states=states: [peer.run(y, PERIOD)[0] for y in states],
        }
        timings = side_by_side(works, 2 if settings.quick else 15, time.process_time)
        seconds = timings.pop("peer").seconds
        note = f"APD90 is within {ours:.2g} ms; Myokit's within {theirs:.2g} at rtol {rtol:g}"
        for work, timing in timings.items():
            yield Row(f"{name}, {work}", timing.seconds, "30 beats", seconds, first, note)


if __name__ == "__main__":
    hand_back(_trial(sys.argv[1], int(sys.argv[2])))
