"""Timing that is fair on a noisy machine, and the rows that sections report."""

import dataclasses
import resource
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np


@dataclasses.dataclass(frozen=True)
class Settings:
    """What every section is told. `models` is a folder of CellML files, if there is one."""

    quick: bool
    models: Path | None
    scratch: Path


@dataclasses.dataclass
class Row:
    """One piece of work, and the peer's time for the same. `first` includes compiling."""

    work: str
    seconds: float
    peer: str = ""
    peer_seconds: float | None = None
    first: float | None = None
    note: str = ""
    samples: list[float] = dataclasses.field(default_factory=list)
    series: str = ""  # with `size`, for work that is measured at several sizes
    size: int = 0


@dataclasses.dataclass
class Timing:
    first: float
    samples: list[float]

    @property
    def seconds(self) -> float:
        return float(np.median(self.samples))

    def row(
        self,
        work: str,
        peer: str = "",
        peer_seconds: float | None = None,
        note: str = "",
        per: int = 1,
    ) -> Row:
        samples = [sample / per for sample in self.samples]
        return Row(work, self.seconds / per, peer, peer_seconds, self.first, note, samples)


def once(work: Callable[[], Any], clock: Callable[[], float] = time.perf_counter) -> float:
    began = clock()
    jax.block_until_ready(work())
    return clock() - began


def side_by_side(
    works: Mapping[str, Callable[[], Any]],
    rounds: int,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[str, Timing]:
    """Time each work in turn, round after round, so that all see the same machine.

    Short works are repeated for a twentieth of a second in each round, as a user's loop would.
    """
    timings = {name: Timing(once(work), []) for name, work in works.items()}
    for _ in range(rounds):
        for name, work in works.items():
            repeats = [once(work, clock)]
            while sum(repeats) < 0.05:
                repeats.append(once(work, clock))
            timings[name].samples.append(float(np.median(repeats)))
    return timings


def peak_megabytes(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss / 1024
