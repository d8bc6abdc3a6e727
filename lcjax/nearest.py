"""A bounded memory of solutions, so that each new solve starts from the nearest."""

from typing import Generic, TypeVar

import jax
import numpy as np

from lcjax.errors import count

Solution = TypeVar("Solution")

# A solution of a large model takes megabytes, so memory bounds the store too.
_MOST_BYTES = 256 * 2**20


class NearestStore(Generic[Solution]):
    """At most `capacity` solutions, by point. The one unused for longest makes room."""

    def __init__(self, capacity: int) -> None:
        self.capacity = count(capacity, "The capacity of the store")
        self._solutions: list[Solution] = []
        self._points: np.ndarray = np.zeros(0)
        self._last_use = np.zeros(0, int)

    def __len__(self) -> int:
        return len(self._solutions)

    def add(self, point: np.ndarray, solution: Solution) -> None:
        size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(solution))
        room = min(self.capacity, max(2, _MOST_BYTES // max(size, 1)))
        self._points = self._points.reshape(-1, len(point))
        for same in np.flatnonzero((self._points == point).all(axis=1)):
            self._forget(same)
        while len(self) >= room:
            self._forget(self._last_use.argmin())
        self._solutions.append(solution)
        self._points = np.vstack([self._points, point])
        self._last_use = np.append(self._last_use, self._last_use.max(initial=0) + 1)

    def nearest(self, point: np.ndarray) -> tuple[Solution, float]:
        """The solution stored nearest to `point`, and how far away it is."""
        distances = np.linalg.norm(self._points - point, axis=1)
        index = distances.argmin()
        self._last_use[index] = self._last_use.max() + 1
        return self._solutions[index], float(distances[index])

    def _forget(self, index: np.integer) -> None:
        del self._solutions[index]
        self._points = np.delete(self._points, index, axis=0)
        self._last_use = np.delete(self._last_use, index)
