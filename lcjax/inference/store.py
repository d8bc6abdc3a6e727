"""A bounded memory of solved cycles, so that each new solve starts from the nearest."""

import jax
import numpy as np

from lcjax.inference.arrays import count
from lcjax.inference.solving import Cycles

#: Cycles of a large model hold tens of megabytes of factors, so memory bounds the store too.
MAX_BYTES = 256 * 2**20


class CycleStore:
    """At most `capacity` sets of cycles, by point. The one unused for longest makes room."""

    def __init__(self, capacity: int = 64) -> None:
        self.capacity = count(capacity, "The capacity of the store")
        self._entries: list[tuple[np.ndarray, Cycles]] = []

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, point: np.ndarray, cycles: Cycles) -> None:
        size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(cycles))
        room = min(self.capacity, max(2, MAX_BYTES // max(size, 1)))
        others = [entry for entry in self._entries if not np.array_equal(entry[0], point)]
        self._entries = [*others, (np.array(point), cycles)][-room:]

    def nearest(self, point: np.ndarray) -> tuple[Cycles, float]:
        """The cycles stored nearest to `point`, and how far away they are."""
        distances = np.linalg.norm(np.array([each for each, _ in self._entries]) - point, axis=1)
        index = int(distances.argmin())
        self._entries.append(self._entries.pop(index))
        return self._entries[-1][1], float(distances[index])
