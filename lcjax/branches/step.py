"""Whether a step along a branch kept to that branch, and what it passed on the way."""

from typing import NamedTuple

import numpy as np

from lcjax.branches.crossings import Crossing, crossings, exchange
from lcjax.branches.locating import distance_along
from lcjax.continuation.spectrum import change_between
from lcjax.cycles.branching.stepper import VERTICAL, BranchPoint, Stepper

# A level this near zero is within its error of it, so its trend foretells nothing.
_NOISE = 1e-5
# A step that ends within this share of its start's distance from +1 has all but landed there.
_LANDED = 3e-3
# A step is retraced if it leaves a real mode less than the first share of its distance from +1; or,
# with no trend to go by, if that mode's level is within the second.
_HALFWAY, _IN_REACH = 0.5, 0.8
# A retraced step ends on the branch to within this many tolerances, and this share of how far it
# is out along the branch.
_RETRACED, _BEND = 100.0, 0.1
# Two modes may have traded places if their trends would have them do so within this many steps.
_SOON = 2.0


class Step(NamedTuple):
    """A step from `first` to `last`, in which the levels' trend foretold these `moves`, if any."""

    stepper: Stepper
    first: BranchPoint
    last: BranchPoint
    moves: np.ndarray | None
    at_bound: bool

    def crossed(self, shortest: bool, vanishing: bool) -> list[Crossing] | None:
        """The special points in the step, or None if it must be shorter.

        On a `vanishing` orbit a multiplier tends to +1, which is no sign of a branch point.
        """
        stepper, first, last, *_ = self
        speeds = np.array([first.summary.tangent[-1], last.summary.tangent[-1]])
        vertical = (np.abs(speeds) < VERTICAL).all()
        trusted = first.spectrum.trusted and last.spectrum.trusted
        guarded = trusted and not (shortest or vertical or vanishing)
        if guarded and self._lands_on_one():
            return None
        # Two modes may have crossed in opposite directions, or the step may have changed branch.
        doubtful = guarded and bool(self._overdue(1.0))
        if change_between(first.spectrum, last.spectrum) != "none":
            return None if doubtful else crossings(stepper, first, last, shortest)
        if speeds.prod() < 0 and not (vertical or shortest):
            # Close in on a turn, which `turning.turns` then finds among the points.
            return None
        nearest = {first.spectrum.unstable - 1, first.spectrum.unstable}
        if (
            guarded
            and nearest <= self._overdue(_SOON)
            and (found := exchange(stepper, first, last))
        ):
            return found
        return None if doubtful or (guarded and self._has_changed_branch()) else []

    def _lands_on_one(self) -> bool:
        """Whether the step ends so near a passage of +1 that its tangent may be any branch's."""
        mode = self.last.spectrum.nearest_to_one()
        if mode is None or self.at_bound:
            return False
        before, after = (abs(end.spectrum.levels[mode]) for end in (self.first, self.last))
        return bool(after < _LANDED * before)

    def _overdue(self, steps: float) -> set[int]:
        """The modes that were due to cross within so many `steps`, and are still on their side."""
        if self.moves is None:
            return set()
        before, after = self.first.spectrum.levels, self.last.spectrum.levels
        due = (before * (before + steps * self.moves) < 0) & (np.abs(before) > _NOISE)
        return set(np.flatnonzero(due & (before * after > 0)).tolist())

    def _has_changed_branch(self) -> bool:
        """Whether a step that may have passed a branch point fails to lead back to its start."""
        stepper, first, last, *_ = self
        if (mode := first.spectrum.nearest_to_one()) is None:
            return False
        before, after = (abs(end.spectrum.levels[mode]) for end in (first, last))
        nears = before < _IN_REACH if self.moves is None else after < _HALFWAY * before
        if before < _NOISE or not nears:
            return False
        back = stepper.advance(last, distance_along(last, first))
        if back is None or change_between(first.spectrum, back.spectrum) != "none":
            return True
        along = distance_along(first, back)
        aside = back.summary.place - first.summary.place - along * first.summary.tangent
        return bool(np.linalg.norm(aside) > _RETRACED * stepper.rtol + _BEND * abs(along))
