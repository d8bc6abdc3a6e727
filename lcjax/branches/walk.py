"""A walk along a branch in one direction: step control, special points and how it ends."""

import dataclasses
from typing import NamedTuple

import numpy as np

from lcjax.branches.crossings import Crossing
from lcjax.branches.ending import amplitudes, is_endless, is_halving, is_stalled, lingers
from lcjax.branches.pitchfork import pitchfork_ahead
from lcjax.branches.step import Step
from lcjax.continuation.spectrum import steps_to_resonance, strain
from lcjax.cycles.branching.stepper import BranchPoint, Stepper, reversed_point
from lcjax.cycles.branching.summary import Summary
from lcjax.models.angles import shortest

# Lengths are arclength in the features, with the range of the parameter as one.
_FIRST_STEP, _LONGEST_STEP = 0.01, 0.12
# At this length a step is taken however the multipliers move; at the next, the walk is given up.
_SHORT_STEP, _SHORTEST_STEP = 2e-5, 1e-7
#: A special point may be this share of the span outside the bounds, and still count as within.
SLACK = 1e-6
# A corner takes a few short steps. This many in a row mean that Newton has run out of precision.
_CRAWL = 100
_OUTGROWN = 3.0
# The sharpest turn in one step, in radians.
_SHARPEST_TURN = 0.45
# A step goes at most this share of the way to a resonance, or to the end of an amplitude.
_NEARING = 0.7
# An unstable stretch at a resonance is not looked for if it is shorter than this.
_NARROWEST_TONGUE = 1e-4
# An amplitude that would vanish within this many steps accounts for a multiplier near +1.
_FEW_STEPS = 4.0
# An orbit whose spread has fallen to this, relative to its states' size, is near enough to a Hopf
# point to extrapolate there: the error is of its fourth power.
_VANISHED = 2e-3
# A degenerate doubling brings a multiplier within tolerance of +1 long before that, and can be
# approached no further. It is taken to be one if the amplitude is below this.
_FLAT = 0.1
# A step that leaves less than this share of an amplitude has fallen onto the equilibrium or the
# parent cycle.
_COLLAPSED = 0.02
# As an orbit vanishes, a multiplier tends to +1. Below this spread and within this many tolerances
# of +1, the solver's error decides on which side it falls.
_SMALL, _BLURRED = 2e-2, 200.0


class Found(NamedTuple):
    """A special point. It lies at the walk's solution number `row`."""

    kind: str
    position: float
    period: float
    row: int
    solution: BranchPoint


def _light(solution: BranchPoint) -> BranchPoint:
    return solution._replace(iterate=None)  # type: ignore[arg-type]


def _gaps_from_one(solutions: list[BranchPoint]) -> list[float]:
    return [float(np.abs(each.spectrum.values - 1).min()) for each in solutions]


@dataclasses.dataclass
class Walk:
    """Walks from `here` until `end` is set. Only light copies of earlier solutions are kept."""

    stepper: Stepper
    here: BranchPoint
    limits: tuple[float, float]
    max_points: int
    halving: bool = False  # whether the branch began at a period doubling

    def __post_init__(self) -> None:
        self.first = self.previous = self.here.summary
        self.stepper.measure_by(self.stepper.first_scale)
        self.stepper.fault = None
        self.before = _light(self.here)
        self.solutions = [self.before]
        self.tried_row = 0  # the number of solutions when a pitchfork was last looked for
        self.found: list[Found] = []
        self.end: str | None = None
        self.length = _FIRST_STEP
        self.slopes: np.ndarray | None = None

    def run(self) -> "Walk":
        while self.end is None:
            if len(self.solutions) >= self.max_points:
                self.end = "step_budget"
            elif self.length < _SHORTEST_STEP or self._crawls():
                self.end = "no_convergence"
            else:
                self._try_step()
        # A walk that began at a long period can run out of precision before that has grown much.
        stalled = is_stalled(self.stepper, self.here.summary, self.limits)
        if self.end == "no_convergence" and stalled and lingers(self.stepper, self.here):
            self.end = "infinite_period"
        if self.end == "no_convergence" and self.stepper.fault:
            self.end = self.stepper.fault
        return self

    def _crawls(self) -> bool:
        if len(self.solutions) <= _CRAWL:
            return False
        places = np.array([solution.summary.place for solution in self.solutions[-_CRAWL:]])
        return bool(np.linalg.norm(np.diff(places, axis=0), axis=1).mean() < _SHORT_STEP)

    def _try_step(self) -> None:
        length, ending = self._planned()
        if self.end is not None:
            return
        trial = self._reach(length, ending)
        if trial is not None and trial.summary.error > 1:
            if not (self._rounded_pitchfork(length) or self.stepper.refine(trial)):
                self.end = "no_convergence"
            return
        if trial is None and ending == "bound" and length < SLACK:
            # The Jacobian is singular on a bound that is itself a special point.
            self.end = ending
            return
        effort = np.inf if trial is None else self._effort(trial, length)
        if trial is None or effort > 1 or (crossed := self._crossed(trial, length)) is None:
            if not self._rounded_pitchfork(length):
                self.length = length * (max(0.7 / effort, 0.2) if 1 < effort < np.inf else 0.5)
            return
        self._plan_next(trial, length, effort, bool(crossed))
        self._move_to(trial, crossed)
        if length > _FIRST_STEP:
            self.stepper.fault = None
        endless = is_endless(self.stepper, [self.solutions[0], self.before], trial, self.limits)
        self.end = ending or ("infinite_period" if endless else None)
        self._rescale()

    def _plan_next(self, trial: BranchPoint, length: float, effort: float, special: bool) -> None:
        """Take the modes' trend and the next length from a step that has been accepted."""
        before, after = self.here.spectrum, trial.spectrum
        # Modes that have traded places have no trend in their sorted levels.
        traded = special and before.unstable == after.unstable
        known = before.trusted and after.trusted and not traded
        self.slopes = (after.levels - before.levels) / max(length, 1e-12) if known else None
        grown = max(length, self.length / 2) * min(0.75 / max(effort, 1e-9), 2.0)
        resonant = max(_NEARING * length * steps_to_resonance(before, after), _NARROWEST_TONGUE)
        self.length = min(grown, resonant, _LONGEST_STEP)
        if trial.summary.jacobians > 3:
            self.length = min(self.length, length)

    def _move_to(self, solution: BranchPoint, crossed: list[Crossing]) -> None:
        """Keep the special points on the way to `solution`, and then that."""
        for kind, period, point in crossed:
            position = float(point.summary.position)
            shared = bool(self.found) and self.found[-1].solution is point
            row = self.found[-1].row if shared else len(self.solutions)
            self.found.append(Found(kind, position, period, row, point))
            if not shared and point is not solution:
                self.solutions.append(_light(point))
        self.before, self.previous, self.here = _light(self.here), self.here.summary, solution
        self.solutions.append(_light(solution))

    def _rescale(self) -> None:
        """Measure a state that has outgrown its scale by a larger one, or the walk would crawl."""
        summary = self.here.summary
        if (scale := outgrown(self.stepper.path.scale, summary)) is None:
            return
        ratio = self.stepper.measure_by(scale)

        def converted(summary: Summary) -> Summary:
            tangent = ratio * summary.tangent
            return summary._replace(
                place=ratio * summary.place, tangent=tangent / np.linalg.norm(tangent)
            )

        self.first, self.previous, summary = map(converted, (self.first, self.previous, summary))
        self.here, self.slopes = self.here._replace(summary=summary), None

    def _planned(self) -> tuple[float, str | None]:
        """The next step's length, and the end that it would reach."""
        summary, length = self.here.summary, self.length
        speed = summary.tangent[-1]
        room = self.limits[int(speed > 0)] - summary.position
        if abs(room) < 1e-12:
            self.end = "bound"
        for kind, size, slope in self._amplitudes(summary):
            flat = kind == "period_doubling" and size < _FLAT and self._stays_at_one()
            if slope < 0 and (size < _VANISHED or flat):
                self._vanish(kind, size, slope)
            elif slope < 0:
                length = min(length, _NEARING * size / -slope)
        if length * abs(speed) >= abs(room) > 0:
            return float(room / speed), "bound"
        back = self.first.place - summary.place
        # An angle may come back a turn on. Its mean is in the first block of features.
        scale, angles = self.stepper.path.scale, self.stepper.cycle.model.equations.angles
        back[: len(scale)] = shortest(angles, back[: len(scale)] * scale) / scale
        ahead = back @ summary.tangent
        closing = len(self.solutions) > 4 and summary.tangent @ self.first.tangent > 0.5
        if closing and 0 < ahead <= length and np.linalg.norm(back) < 1.1 * ahead:
            return float(ahead), "closed_loop"
        return length, None

    def _stays_at_one(self) -> bool:
        last, now = _gaps_from_one([self.before, self.here])
        return now < self.stepper.rtol and last < _BLURRED * self.stepper.rtol

    def _amplitudes(self, summary: Summary) -> list[tuple[str, float, float]]:
        halving = self.halving or is_halving(self.stepper, self.here)
        return amplitudes(self.stepper, summary, halving)

    def _vanish(self, kind: str, size: float, slope: float) -> None:
        """End where an amplitude reaches zero. Parameter and period are even in it."""
        summary = self.here.summary
        change = size / -slope / 2 * summary.tangent
        # The Jacobian is nearly singular here, which spoils the tangent but not the points.
        larger = next(each for name, each, _ in self._amplitudes(self.previous) if name == kind)
        if larger > size:
            change = (summary.place - self.previous.place) * size**2 / (larger**2 - size**2)
        if size >= _VANISHED:
            # At a degenerate doubling it is the multiplier that they are linear in.
            last, now = _gaps_from_one([self.before, self.here])
            change = (
                (summary.place - self.previous.place)
                * now
                / max(last - now, now, np.finfo(float).eps)
            )
        position, period = summary.position + change[-1], summary.period * np.exp(change[-2])
        while self.found and self._is_blurred(self.found[-1]):
            del self.solutions[self.found.pop().row :]
        if self.limits[0] <= position <= self.limits[1]:
            self.found.append(
                Found(kind, float(position), float(period), len(self.solutions) - 1, self.here)
            )
        self.end = kind

    def _is_blurred(self, found: Found) -> bool:
        """Whether this is a passage of +1 that only the error in a vanishing orbit has made."""
        spread = min(size for _, size, _ in self._amplitudes(found.solution.summary))
        if found.kind not in ("fold", "branch_point") or spread > _SMALL:
            return False
        return max(_gaps_from_one(self.solutions[found.row :])) < _BLURRED * self.stepper.rtol

    def _reach(self, length: float, ending: str | None) -> BranchPoint | None:
        if ending != "bound":
            trial = self.stepper.advance(self.here, length)
            inside = (
                trial is not None and self.limits[0] <= trial.summary.position <= self.limits[1]
            )
            return trial if inside else None
        shift = length * float(self.here.summary.tangent[-1])
        trial = self.stepper.advance(self.here, shift, by_arclength=False)
        # A step at a fixed parameter heads towards larger values, whichever way it came.
        return trial if trial is None or shift > 0 else reversed_point(trial)

    def _effort(self, trial: BranchPoint, length: float) -> float:
        """Above one if the step was too long to be sure of what it passed."""
        before, after = self.here.summary, trial.summary
        if np.linalg.norm(after.place - before.place) > 1.5 * length + 1e-5:
            return np.inf
        sizes = zip(self._amplitudes(before), self._amplitudes(after), strict=True)
        if any(last < _COLLAPSED * first for (_, first, _), (_, last, _) in sizes):
            return np.inf
        turn = np.arccos(np.clip(before.tangent @ after.tangent, -1, 1)) / _SHARPEST_TURN
        predicted = (
            None if self.slopes is None else self.here.spectrum.levels + length * self.slopes
        )
        effort = max(turn, strain(self.here.spectrum, trial.spectrum, predicted))
        # At a corner, as where a switch is grazed, no step is short enough.
        return min(effort, 0.5) if length < _SHORT_STEP else effort

    def _crossed(self, trial: BranchPoint, length: float) -> list[Crossing] | None:
        """The special points in this step, or None if it must be shorter."""
        at_bound = np.abs(np.subtract(self.limits, trial.summary.position)).min() < 1e-12
        moves = None if self.slopes is None else length * self.slopes
        step = Step(self.stepper, self.here, trial, moves, bool(at_bound))
        return step.crossed(length < _SHORT_STEP, self._is_vanishing(length))

    def _is_vanishing(self, length: float) -> bool:
        sizes = self._amplitudes(self.here.summary)
        return any(size < _FEW_STEPS * length * abs(slope) for _, size, slope in sizes)

    def _rounded_pitchfork(self, length: float) -> bool:
        """Go on along the other arm, if a step has failed because a pitchfork is just ahead."""
        tried, self.tried_row = self.tried_row, len(self.solutions)
        if tried == self.tried_row or self.slopes is None or self._is_vanishing(length):
            return False
        found = pitchfork_ahead(self.stepper, self.before, self.here)
        low, high = self.limits[0] - SLACK, self.limits[1] + SLACK
        if found is None or not low <= found.tip.summary.position <= high:
            return False
        tip = Crossing("branch_point", float(found.tip.summary.period), found.tip)
        self._move_to(found.other_arm, [tip])
        self.slopes, self.length = None, min(length, _FIRST_STEP)
        return True


def outgrown(scale: np.ndarray, summary: Summary) -> np.ndarray | None:
    """A larger scale, if some state has left this one far behind."""
    size = np.maximum(np.abs(summary.low), np.abs(summary.high))
    within = size < _OUTGROWN * scale
    return None if within.all() else np.where(within, scale, _OUTGROWN * size)
