"""Where a drift leads, to first order, and so which change to the model would end it."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lcjax.periodic.floquet import reduced_map
from lcjax.periodic.problem import AbstractProblem, Point

# States with less than this share of the chief one's blame for a drift are not named.
_NAMED, _MOST_NAMED = 0.15, 6
# What a mode would do after more cycles than one over this is left out.
_SLOWEST = 1e-5
# A state is slow if a change in it lasts for this many cycles. Others only follow the slow ones.
_LASTING = 20.0
#: A linear forecast holds, and so a cycle is there, if no slow state moves by more of its size.
NEAR = 0.5
# Modes that grow at most this much more slowly than the leading one are as neutral as it is.
_AS_NEUTRAL = 1e-6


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


def drifting_states(outlook: Outlook, blame: np.ndarray, totals: list[int]) -> list[int]:
    """The states most to `blame`, and then any that would run far even if those were held.

    If one of the running `totals` is to blame then all are. Holding them changes no other state.
    """
    blame = np.abs(blame)
    held = [int(i) for i in np.argsort(-blame)[:_MOST_NAMED] if blame[i] > _NAMED * blame.max()]
    if set(held) & set(totals):
        held += [index for index in totals if index not in held]
        if set(held) == set(totals):
            return held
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


def neutral_states(problem: AbstractProblem, point: Point) -> list[int]:
    """The states in which a change to a neutral solution lasts, the chief one first."""
    reduced, basis = reduced_map(problem, point)
    if len(reduced):
        values, right = np.linalg.eig(reduced)
        growth = np.abs(values) if problem.periodic else values.real
        unit = 1.0 if problem.periodic else np.abs(values).min()
        neutral = growth >= growth.max() - _AS_NEUTRAL * unit
        # The diagonal of the projection onto those modes leaves out states that only follow them.
        shares = ((basis @ right[:, neutral]) * (np.linalg.pinv(right)[neutral] @ basis.T).T).sum(1)
    else:
        # The orbits are the level sets of the conserved quantities.
        shares = (point.linearisation.unfolding != 0).any(axis=1).astype(float)
    shares = np.abs(shares)
    order = np.argsort(-shares, kind="stable")[:_MOST_NAMED]
    return [int(index) for index in order if shares[index] >= _NAMED * shares.max()]
