"""Accelerated pacing of members between the chunks of a run, so that both see the same machine."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import lcjax
from benchmarks.accelerated import FROM_STEADY
from benchmarks.peer_myokit import Peer, misfit
from lcjax.populations.solved import has_cycle


def on_cores(cores: int, module: str, *arguments: Any) -> dict[str, Any]:
    """What a benchmark's module gives to `hand_back`, as a process of its own on so many cores."""
    chosen = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    command = ["taskset", "-c", chosen, sys.executable, "-m", module, *map(str, arguments)]
    with tempfile.NamedTemporaryFile() as result:
        # CVODES writes its warnings to the standard output.
        subprocess.run([*command, result.name], stdout=subprocess.DEVNULL, check=True)
        return json.load(result)


def hand_back(result: dict[str, Any]) -> None:
    Path(sys.argv[-1]).write_text(json.dumps(result))


def as_a_command() -> None:
    """Set JAX up as lcjax's commands do, but with no cache."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_cpu_enable_async_dispatch", False)


def distance_from_cycle(peer: Peer, state: np.ndarray, y0: np.ndarray, beats: int) -> float:
    """The `misfit` to the nearest onset of the cycle of so many beats through `y0`."""
    onsets = [y0]
    for _ in range(beats - 1):
        onsets.append(peer.repeat(onsets[-1], peer.period, 1))
    return min(misfit(state, onset) for onset in onsets)


class Beside:
    """An `after_chunk` that paces one in `every` new members from its nearest solved neighbour.

    The peer starts from that neighbour's exact state, which is the best that it could have reached.
    """

    def __init__(
        self,
        peer: Peer,
        control: np.ndarray,
        places_of: Callable[[lcjax.Population], np.ndarray],
        every: int,
    ) -> None:
        self.peer, self.control, self.places_of, self.every = peer, control, places_of, every
        self.solved: list[int] = []
        self.seconds: list[float] = []
        self.beats: list[int] = []
        self.misfits: list[float] = []
        self.own_time = 0.0  # the CPU time of all this, which is no part of lcjax's

    def __call__(self, population: lcjax.Population) -> None:
        began, places = time.thread_time(), self.places_of(population)
        new = np.setdiff1d(np.flatnonzero(population.results != "not_solved"), self.solved)
        cyclic = has_cycle(population.results)
        for member in new[np.argsort(np.linalg.norm(places[new], axis=1))]:
            if not len(self.solved) % self.every:
                known = np.array(self.solved, int)[cyclic[self.solved]]
                gaps = np.linalg.norm(places[known] - places[member], axis=1)
                from_control = not (gaps < np.linalg.norm(places[member])).any()
                start = self.control if from_control else population.y0[known[gaps.argmin()]]
                self._pace(population, member, start, cyclic[member])
            self.solved.append(member)
        self.own_time += time.thread_time() - began

    def _pace(
        self, population: lcjax.Population, member: int, start: np.ndarray, cyclic: bool
    ) -> None:
        self.peer.set({name: column[member] for name, column in population.parameters.items()})
        began, stalls = time.thread_time(), len(self.peer.stalls)
        paced = self.peer.accelerate(start, FROM_STEADY)
        self.seconds.append(time.thread_time() - began - sum(self.peer.stalls[stalls:]))
        self.beats.append(paced.beats)
        if cyclic:
            cycle = population.y0[member], population.beats[member]
            self.misfits.append(distance_from_cycle(self.peer, paced.state, *cycle))

    def summary(self) -> tuple[float, str]:
        """The mean time for a member, without stalled beats, and how often its state was wrong."""
        missed, far = (np.sum(np.greater(self.misfits, limit)) for limit in (1, 100))
        return float(np.mean(self.seconds)), (
            f"the peer takes a median of {np.median(self.beats):.0f} beats, and misses {missed} of "
            f"{len(self.misfits)} cycles by over 1e-4, and {far} by over 1e-2; "
            f"{len(self.peer.stalls)} beats stalled"
        )
