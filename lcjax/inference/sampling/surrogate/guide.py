"""Orbits from the first draws, from which those of later proposals are predicted."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lcjax.custom_types import Position
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.interface import MOST_ORBITS, Neighbours
from lcjax.cycles.policy import Policy
from lcjax.inference.estimating import laplace
from lcjax.inference.estimating.evaluator import Evaluator
from lcjax.inference.posterior.density import Posterior
from lcjax.inference.posterior.outcomes import Cycles, by_newton
from lcjax.inference.posterior.target import PlainTarget
from lcjax.inference.sampling.surrogate.expansion import coordinates
from lcjax.models.model import Model


class Orbits(NamedTuple):
    """What one solved position adds to a guide."""

    place: np.ndarray
    rows: list[np.ndarray]  # for each recording


class Guide(NamedTuple):
    """The neighbours of every proposal, for each recording.

    They keep the factors of their first cycle, so a resumed run predicts as an unbroken one does.
    """

    shaping: np.ndarray  # the unknowns that the cycles depend on
    sizes: np.ndarray  # a large change in each of those
    neighbours: tuple[Neighbours, ...]

    @staticmethod
    def restored(
        density: Posterior | PlainTarget, arrays: Mapping[str, np.ndarray]
    ) -> "Guide | None":
        """The guide that gave these arrays, among others. None if they hold none."""
        if not (isinstance(density, Posterior) and by_newton(density.target.method)):
            return None
        neighbours = []
        for index, like in enumerate(density.cycles):
            prefix = f"orbits_{index}_"
            own = {name.removeprefix(prefix): x for name, x in arrays.items() if prefix in name}
            if (restored := Neighbours.restored(like, own)) is None:
                return None
            neighbours.append(restored)
        return _empty(density)._replace(neighbours=tuple(neighbours))

    @staticmethod
    def about(
        density: Posterior | PlainTarget, position: Position, cycles: Cycles
    ) -> "Guide | None":
        """A guide that holds the cycles at one position."""
        if not isinstance(density, Posterior):
            return None
        guide = _empty(density)
        neighbours = tuple(Neighbours.of(cycle, guide.place(position)) for cycle in cycles)
        return Guide.restored(density, guide._replace(neighbours=neighbours).as_arrays())

    def as_arrays(self) -> dict[str, np.ndarray]:
        return {
            f"orbits_{index}_{name}": array
            for index, each in enumerate(self.neighbours)
            for name, array in each.as_arrays().items()
        }

    @property
    def has_room(self) -> bool:
        return len(self.neighbours[0].places) < MOST_ORBITS

    def place(self, position: Position) -> np.ndarray:
        return np.asarray(coordinates(np.asarray(position)[self.shaping], self.sizes))

    def solve(self, index: int, model: Model, position: Position, policy: Policy) -> Cycle | None:
        """The cycle of one recording, if it is near enough."""
        return self.neighbours[index].solve(model, self.place(position), policy)

    def orbits(self, position: Position, cycles: Cycles) -> Orbits | None:
        """Those of cycles that it predicted, unless one needed another mesh."""
        rows = [each.row_of(cycle) for each, cycle in zip(self.neighbours, cycles, strict=True)]
        usable = [row for row in rows if row is not None]
        return Orbits(self.place(position), usable) if len(usable) == len(rows) else None

    def joined(self, orbits: list[Orbits | None]) -> "Guide":
        """The guide with these too. The oldest make room."""
        new, neighbours = [each for each in orbits if each is not None], []
        for index, own in enumerate(self.neighbours):
            places = np.vstack([own.places, *(each.place for each in new)])
            rows = np.vstack([own.rows, *(each.rows[index] for each in new)])
            neighbours.append(own._replace(places=places[-MOST_ORBITS:], rows=rows[-MOST_ORBITS:]))
        return self._replace(neighbours=tuple(neighbours))


def _empty(posterior: Posterior) -> Guide:
    space, shaping = posterior.target.space, Evaluator(posterior).shaping
    return Guide(shaping, laplace.sizes(space, space.initial)[shaping], ())
