"""A walk along a branch in one direction: step control, special points and how it ends."""

import dataclasses
from typing import NamedTuple

import numpy as np

from lcjax.continuation.spectrum import change_between, strain
from lcjax.cycles.branching.stepper import VERTICAL, BranchPoint, Stepper
from lcjax.cycles.branching.summary import Summary

# Lengths are arclength in the features, with the range of the parameter as one.
_FIRST_STEP, _LONGEST_STEP = 0.01, 0.12
# At this length a step is taken however the multipliers move; at the next, the walk is given up.
_SHORT_STEP, _SHORTEST_STEP = 2e-5, 1e-7
# A corner takes a few short steps. This many in a row mean that Newton has run out of precision.
_CRAWL = 100
_OUTGROWN = 3.0
# The sharpest turn in one step, in radians.
_SHARPEST_TURN = 0.45
# A special point is located to this arclength, or this growth rate.
_LOCATED = 1e-9
_MOST_PROBES = 25
# An orbit whose spread has fallen to this, relative to its states' size, is near enough to a Hopf
# point to extrapolate there: the error is of its fourth power.
_VANISHED = 2e-3
# As an orbit vanishes, a multiplier tends to +1. Below this spread and within this many tolerances
# of +1, the solver's error decides on which side it falls.
_SMALL, _BLURRED = 2e-2, 200.0
# The parameter has stalled if it moves by less than this while the period grows e-fold.
_STALLED = 1e-4
# An orbit lingers at an equilibrium, or at the ghost of one, if its least pace is below this. That
# of a canard stays near one, however slow its slow variable is.
_LINGERING = 0.03
# With the parameter stalled, the period has no limit once it has grown by the first factor on an
# orbit that lingers, or by the second on any. By the third, it has none whatever else holds.
_GROWN, _LONG_PERIOD, _ENDLESS = 3.0, 200.0, 1e6
# What the present trend would reach within this many e-fold growths of the period is still ahead.
_FORESIGHT = 3.0
# A multiplier whose logarithm is beyond this shows no trend: a small one is lost in rounding.
_REMOTE = 20.0


class Found(NamedTuple):
    """A special point. It lies at the walk's solution number `row`."""

    kind: str
    position: float
    period: float
    row: int
    solution: BranchPoint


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
        self.solutions = [self.here._replace(iterate=None)]  # type: ignore[arg-type]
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
        if self.end == "no_convergence" and self._stalled() and self._lingers():
            self.end = "infinite_period"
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
            if not self.stepper.refine(trial):
                self.end = "no_convergence"
            return
        effort = np.inf if trial is None else self._effort(trial, length)
        if trial is None or effort > 1 or not self._passed(trial, length):
            self.length = length * (
                0.5 if np.isinf(effort) or effort <= 1 else max(0.7 / effort, 0.2)
            )
            return
        self.slopes = (trial.spectrum.levels - self.here.spectrum.levels) / max(length, 1e-12)
        if not (self.here.spectrum.trusted and trial.spectrum.trusted):
            self.slopes = None
        self.length = min(
            max(length, self.length / 2) * min(0.75 / max(effort, 1e-9), 2.0), _LONGEST_STEP
        )
        if trial.summary.jacobians > 3:
            self.length = min(self.length, length)
        before, self.previous, self.here = self.here, self.here.summary, trial
        self.solutions.append(trial._replace(iterate=None))  # type: ignore[arg-type]
        self.end = ending or ("infinite_period" if self._endless(before) else None)
        self._rescale()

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
            if slope < 0 and size < _VANISHED:
                self._vanish(kind, size, slope)
            elif slope < 0:
                length = min(length, 0.7 * size / -slope)
        if length * abs(speed) >= abs(room) > 0:
            return float(room / speed), "bound"
        back = self.first.place - summary.place
        ahead = back @ summary.tangent
        closing = len(self.solutions) > 4 and summary.tangent @ self.first.tangent > 0.5
        if closing and 0 < ahead <= length and np.linalg.norm(back) < 1.1 * ahead:
            return float(ahead), "closed_loop"
        return length, None

    def _amplitudes(self, summary: Summary) -> list[tuple[str, float, float]]:
        """Sizes whose vanishing ends the branch, each with its slope along the branch."""
        blocks = [("hopf", 1)] * self.stepper.has_phase + [("period_doubling", 2)] * self.halving
        size = len(summary.y0)
        amplitudes = []
        for kind, block in blocks:
            part = slice(block * size, (block + 1) * size)
            norm = float(np.linalg.norm(summary.place[part]))
            amplitudes.append((kind, norm, summary.place[part] @ summary.tangent[part] / norm))
        return amplitudes

    def _vanish(self, kind: str, size: float, slope: float) -> None:
        """End where an amplitude reaches zero. Parameter and period are even in it."""
        summary = self.here.summary
        change = size / -slope / 2 * summary.tangent
        # The Jacobian is nearly singular here, which spoils the tangent but not the points.
        larger = next(each for name, each, _ in self._amplitudes(self.previous) if name == kind)
        if larger > size:
            change = (summary.place - self.previous.place) * size**2 / (larger**2 - size**2)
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
        gaps = [np.abs(each.spectrum.values - 1).min() for each in self.solutions[found.row :]]
        return bool(max(gaps) < _BLURRED * self.stepper.rtol)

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
        turn = np.arccos(np.clip(before.tangent @ after.tangent, -1, 1)) / _SHARPEST_TURN
        predicted = (
            None if self.slopes is None else self.here.spectrum.levels + length * self.slopes
        )
        effort = max(turn, strain(self.here.spectrum, trial.spectrum, predicted))
        # At a corner, as where a switch is grazed, no step is short enough.
        return min(effort, 0.5) if length < _SHORT_STEP else effort

    def _passed(self, trial: BranchPoint, length: float) -> bool:
        """Note the special point in this step, if any. False if the step must be shorter."""
        change = change_between(self.here.spectrum, trial.spectrum)
        speeds = np.array([self.here.summary.tangent[-1], trial.summary.tangent[-1]])
        turned, vertical = speeds.prod() < 0, np.abs(speeds) < VERTICAL
        if change == "none":
            # Close in on a turn, which `turning.turns` then finds among the points.
            return not turned or vertical.all() or length < _SHORT_STEP
        if change is None:
            return length < _SHORT_STEP
        solution = self._locate(trial, length)
        if solution is None and length >= _SHORT_STEP:
            return False
        solution = solution or trial
        kind = {
            # Where the branch is vertical, its errors decide which way it seems to lean.
            "+1": "fold" if turned or vertical.any() else "branch_point",
            "-1": "period_doubling",
            "pair": "torus" if self.stepper.periodic else "hopf",
        }[change]
        period = float(solution.summary.period)
        if kind == "hopf":
            critical = solution.spectrum.values[np.argmin(np.abs(solution.spectrum.growth))]
            period = 2 * np.pi / abs(critical.imag)
        self.found.append(
            Found(kind, float(solution.summary.position), period, len(self.solutions), solution)
        )
        if solution is not trial:
            self.solutions.append(solution._replace(iterate=None))  # type: ignore[arg-type]
        return True

    def _locate(self, trial: BranchPoint, length: float) -> BranchPoint | None:
        """Where the mode that changed stability is neutral, by Anderson and Bjorck's regula falsi.

        None if a probe shows that the step holds more than this one change.
        """
        mode = min(self.here.spectrum.unstable, trial.spectrum.unstable)
        ends = [self.here, trial]
        length = float((trial.summary.place - self.here.summary.place) @ self.here.summary.tangent)
        places, levels = [0.0, length], [end.spectrum.levels[mode] for end in ends]
        best, last_side = min(ends, key=lambda end: abs(end.spectrum.levels[mode])), -1
        for _ in range(_MOST_PROBES):
            if abs(best.spectrum.levels[mode]) < _LOCATED or places[1] - places[0] < _LOCATED:
                break
            place = (places[0] * levels[1] - places[1] * levels[0]) / (levels[1] - levels[0])
            probe = self.stepper.advance(self.here, place)
            if probe is None or not probe.spectrum.trusted:
                # The Jacobian is singular at the very point, so the nearest probe will do.
                return best if abs(best.spectrum.levels[mode]) < 1e3 * _LOCATED**0.75 else None
            level = probe.spectrum.levels[mode]
            side = int(level * levels[0] < 0)
            if (
                abs(level) > _LOCATED
                and change_between(ends[side].spectrum, probe.spectrum) != "none"
            ):
                return None
            if side == last_side:
                shrink = 1 - level / levels[side]
                levels[1 - side] *= shrink if shrink > 0 else 0.5
            places[side], levels[side], last_side = place, level, side
            best = min(best, probe, key=lambda end: abs(end.spectrum.levels[mode]))
        return best

    def _stalled(self) -> bool:
        """Whether the period grows while the parameter all but stops, short of its bound."""
        summary = self.here.summary
        if not self.stepper.has_phase or summary.tangent[-2] <= 0:
            return False
        speed = summary.tangent[-1] / summary.tangent[-2]
        room = abs(self.limits[int(speed > 0)] - summary.position)
        return bool(abs(speed) < min(_STALLED, room / _FORESIGHT))

    def _lingers(self) -> bool:
        return self.stepper.least_pace(self.here) < _LINGERING

    def _nears_bifurcation(self, before: BranchPoint) -> bool:
        """Whether a multiplier is on its way to the unit circle."""
        old, new = before.spectrum, self.here.spectrum
        if not (old.trusted and new.trusted):
            return False
        stretch = abs(np.log(self.here.summary.period / before.summary.period))
        approach = np.sign(new.growth) * (old.growth - new.growth)
        distance = np.abs(new.growth)
        return bool(((distance < _REMOTE) & (distance * stretch < _FORESIGHT * approach)).any())

    def _endless(self, before: BranchPoint) -> bool:
        """Whether the period grows without limit, and nothing else is left to find."""
        if not self.stepper.has_phase:
            return False
        growth = self.here.summary.period / self.first.period
        if growth > _ENDLESS:
            return True
        if growth < _GROWN or not self._stalled() or self._nears_bifurcation(before):
            return False
        return growth > _LONG_PERIOD or self._lingers()


def outgrown(scale: np.ndarray, summary: Summary) -> np.ndarray | None:
    """A larger scale, if some state has left this one far behind."""
    size = np.maximum(np.abs(summary.low), np.abs(summary.high))
    within = size < _OUTGROWN * scale
    return None if within.all() else np.where(within, scale, _OUTGROWN * size)


def reversed_point(solution: BranchPoint) -> BranchPoint:
    """The same point, pointing the other way."""
    return solution._replace(summary=solution.summary._replace(tangent=-solution.summary.tangent))
