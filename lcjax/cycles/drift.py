"""Where a drift leads, to first order, and so which change to the model would end it."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lcjax.periodic.problem import AbstractProblem, Point

# States with less than this share of the chief one's blame for a drift are not named.
_NAMED, _MOST_NAMED = 0.15, 6
# What a mode would do after more cycles than one over this is left out.
_SLOWEST = 1e-5
# A state is slow if a change in it lasts for this many cycles. Others only follow the slow ones.
_LASTING = 20.0
#: A linear forecast holds, and so a cycle is there, if no slow state moves by more of its size.
NEAR = 0.5


class Outlook(NamedTuple):
    """The return map about an orbit that does not close, in states divided by their `scale`.

    The modes of conserved quantities are taken out of it.
    """

    monodromy: Float[np.ndarray, "n n"]
    change: Float[np.ndarray, " n"]  # over that orbit
    scale: Float[np.ndarray, " n"]

    @staticmethod
    def of(problem: AbstractProblem, point: Point) -> "Outlook":
        scale, change = np.asarray(point.linearisation.scale), np.asarray(problem.change(point))
        monodromy = np.asarray(point.linearisation.monodromy) * scale / scale[:, None]
        across = np.nan_to_num(np.asarray(point.linearisation.unfolding) / scale[:, None])
        level = np.eye(len(scale)) - across @ np.linalg.pinv(across)
        return Outlook(level @ np.nan_to_num(monodromy), np.nan_to_num(change / scale), scale)

    def with_added(self, index: int, amount: float) -> "Outlook":
        """The same, with this much more added to one state in each cycle."""
        added = amount * (np.arange(len(self.scale)) == index) / self.scale
        return self._replace(change=self.change + added)

    def forecast(self, held: Collection[int] = ()) -> tuple[np.ndarray, np.ndarray]:
        """How far each slow state has still to go, and for how many cycles a change in it lasts."""
        free = np.array([index not in held for index in range(len(self.scale))])
        monodromy = self.monodromy * free * free[:, None]
        sums = np.linalg.pinv((1 + _SLOWEST) * np.eye(len(free)) - monodromy, rcond=0)
        lasting = np.abs(np.diag(sums))
        return np.abs(sums @ (free * self.change)) * (lasting > _LASTING), lasting


def drifting_states(outlook: Outlook, blame: np.ndarray) -> list[int]:
    """The states most to `blame`, and then any that would run far even if those were held."""
    blame = np.abs(blame)
    held = [int(i) for i in np.argsort(-blame)[:_MOST_NAMED] if blame[i] > _NAMED * blame.max()]
    blamed = len(held)
    while held and len(held) < _MOST_NAMED:
        distances, lasting = outlook.forecast(held)
        if distances.max() < NEAR:
            break
        held.append(int((distances * lasting).argmax()))
    for index in held[blamed:]:
        if outlook.forecast(set(held) - {index})[0].max() < NEAR:
            held.remove(index)
    return held
