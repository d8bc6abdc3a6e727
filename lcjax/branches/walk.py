"""A walk along a branch in one direction: step control, special points and how it ends."""

import dataclasses
from typing import NamedTuple

import numpy as np

from lcjax.continuation.spectrum import change_between, strain
from lcjax.cycles.branching.stepper import BranchPoint, Stepper, Summary

# Lengths are arclength in the features, with the range of the parameter as one.
_FIRST_STEP, _LONGEST_STEP = 0.01, 0.12
# At this length a step is taken however the multipliers move; at the next, the walk is given up.
_SHORT_STEP, _SHORTEST_STEP = 2e-5, 1e-7
_OUTGROWN = 3.0
# The sharpest turn in one step, in radians.
_SHARPEST_TURN = 0.45
# A special point is located to this arclength, or this growth rate.
_LOCATED = 1e-9
_MOST_PROBES = 25
# An orbit whose spread has fallen to this, relative to its states' size, is near enough to a Hopf
# point to extrapolate there: the error is of its fourth power.
_VANISHED = 2e-3
# The period grows without limit if it is this many times the first, or if it has tripled and the
# parameter has all but stopped moving.
_LONG_PERIOD, _STALLED = 200.0, 1e-4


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
        self.first = self.here.summary
        self.scale = self.stepper.first_scale
        self.stepper.measure_by(self.scale)
        self.solutions = [self.here._replace(anchor=None)]  # type: ignore[arg-type]
        self.found: list[Found] = []
        self.end: str | None = None
        self.length = _FIRST_STEP
        self.slopes: np.ndarray | None = None

    def run(self) -> "Walk":
        while self.end is None:
            if len(self.solutions) >= self.max_points:
                self.end = "step_budget"
            elif self.length < _SHORTEST_STEP:
                self.end = "no_convergence"
            else:
                self._try_step()
        return self

    def _try_step(self) -> None:
        length, ending = self._planned()
        if self.end is not None:
            return
        trial = self._reach(length, ending)
        if trial is not None and trial.summary.error > 1:
            if not self.stepper.refine(float(trial.summary.error)):
                self.end = "no_convergence"
            return
        effort = np.inf if trial is None else self._effort(trial, length)
        if trial is None or effort > 1 or not self._passed(trial, length):
            self.length = length * (
                0.5 if np.isinf(effort) or effort <= 1 else max(0.7 / effort, 0.2)
            )
            return
        self.slopes = (trial.spectrum.levels - self.here.spectrum.levels) / max(length, 1e-12)
        self.length = min(
            max(length, self.length / 2) * min(0.75 / max(effort, 1e-9), 2.0), _LONGEST_STEP
        )
        if trial.summary.jacobians > 3:
            self.length = min(self.length, length)
        self.here = trial
        self.solutions.append(trial._replace(anchor=None))  # type: ignore[arg-type]
        self.end = ending or self._slowed()
        self._rescale()

    def _rescale(self) -> None:
        """Measure a state that has outgrown its scale by a larger one, or the walk would crawl."""
        anchor, summary, spectrum = self.here
        size = np.maximum(np.abs(summary.low), np.abs(summary.high))
        if (size < _OUTGROWN * self.scale).all():
            return
        scale = np.where(size < _OUTGROWN * self.scale, self.scale, _OUTGROWN * size)
        # Features come in blocks of one for each state, then the period and the position.
        blocks = 3 if self.stepper.periodic else 1
        ratio = np.ones(len(summary.place))
        ratio[: blocks * len(size)] = np.tile(self.scale / scale, blocks)

        def converted(summary: Summary) -> Summary:
            heading = ratio * summary.heading
            return summary._replace(
                place=ratio * summary.place, heading=heading / np.linalg.norm(heading)
            )

        self.first, summary = converted(self.first), converted(summary)
        self.here = BranchPoint(anchor._replace(heading=summary.heading), summary, spectrum)
        self.scale, self.slopes = scale, None
        self.stepper.measure_by(scale)

    def _planned(self) -> tuple[float, str | None]:
        """The next step's length, and the end that it would reach."""
        summary, length = self.here.summary, self.length
        speed = summary.heading[-1]
        room = self.limits[int(speed > 0)] - summary.position
        if abs(room) < 1e-12:
            self.end = "bound"
        for kind, size, slope in self._amplitudes():
            if slope < 0 and size < _VANISHED:
                self._vanish(kind, size, slope)
            elif slope < 0:
                length = min(length, 0.7 * size / -slope)
        if length * abs(speed) >= abs(room) > 0:
            return float(room / speed), "bound"
        back = self.first.place - summary.place
        ahead = back @ summary.heading
        closing = len(self.solutions) > 4 and summary.heading @ self.first.heading > 0.5
        if closing and 0 < ahead <= length and np.linalg.norm(back) < 1.1 * ahead:
            return float(ahead), "closed_loop"
        return length, None

    def _amplitudes(self) -> list[tuple[str, float, float]]:
        """Sizes whose vanishing ends the branch, each with its slope along the branch."""
        summary = self.here.summary
        blocks = [("hopf", 1)] * self.stepper.has_phase + [("period_doubling", 2)] * self.halving
        size = len(summary.y0)
        amplitudes = []
        for kind, block in blocks:
            part = slice(block * size, (block + 1) * size)
            norm = float(np.linalg.norm(summary.place[part]))
            amplitudes.append((kind, norm, summary.place[part] @ summary.heading[part] / norm))
        return amplitudes

    def _vanish(self, kind: str, size: float, slope: float) -> None:
        """End where an amplitude reaches zero. Parameter and period are even in it."""
        summary = self.here.summary
        distance = size / -slope / 2
        position = summary.position + distance * summary.heading[-1]
        period = summary.period * np.exp(distance * summary.heading[-2])
        if self.limits[0] <= position <= self.limits[1]:
            self.found.append(
                Found(kind, float(position), float(period), len(self.solutions) - 1, self.here)
            )
        self.end = kind

    def _reach(self, length: float, ending: str | None) -> BranchPoint | None:
        if ending != "bound":
            trial = self.stepper.advance(self.here, length)
            inside = (
                trial is not None and self.limits[0] <= trial.summary.position <= self.limits[1]
            )
            return trial if inside else None
        shift = length * float(self.here.summary.heading[-1])
        trial = self.stepper.advance(self.here, shift, by_arclength=False)
        # A step at a fixed parameter heads towards larger values, whichever way it came.
        return trial if trial is None or shift > 0 else reversed_point(trial)

    def _effort(self, trial: BranchPoint, length: float) -> float:
        """Above one if the step was too long to be sure of what it passed."""
        before, after = self.here.summary, trial.summary
        if np.linalg.norm(after.place - before.place) > 1.5 * length + 1e-5:
            return np.inf
        turn = np.arccos(np.clip(before.heading @ after.heading, -1, 1)) / _SHARPEST_TURN
        predicted = (
            None if self.slopes is None else self.here.spectrum.levels + length * self.slopes
        )
        effort = max(turn, strain(self.here.spectrum, trial.spectrum, predicted))
        # At a corner, as where a switch is grazed, no step is short enough.
        return min(effort, 0.5) if length < _SHORT_STEP else effort

    def _passed(self, trial: BranchPoint, length: float) -> bool:
        """Note the special point in this step, if any. False if the step must be shorter."""
        change = change_between(self.here.spectrum, trial.spectrum)
        turned = self.here.summary.heading[-1] * trial.summary.heading[-1] < 0
        if change == "none":
            return not turned or length < _SHORT_STEP
        if change is None:
            return length < _SHORT_STEP
        solution = self._locate(trial, length)
        if solution is None:
            return length < _SHORT_STEP
        kind = {
            "+1": "fold" if turned else "branch_point",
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
        self.solutions.append(solution._replace(anchor=None))  # type: ignore[arg-type]
        return True

    def _locate(self, trial: BranchPoint, length: float) -> BranchPoint | None:
        """Where the mode that changed stability is neutral, by Anderson and Bjorck's regula falsi.

        None if a probe shows that the step holds more than this one change.
        """
        mode = min(self.here.spectrum.unstable, trial.spectrum.unstable)
        ends = [self.here, trial]
        length = float((trial.summary.place - self.here.summary.place) @ self.here.summary.heading)
        places, levels = [0.0, length], [end.spectrum.levels[mode] for end in ends]
        best, last_side = min(ends, key=lambda end: abs(end.spectrum.levels[mode])), -1
        for _ in range(_MOST_PROBES):
            if abs(best.spectrum.levels[mode]) < _LOCATED or places[1] - places[0] < _LOCATED:
                break
            place = (places[0] * levels[1] - places[1] * levels[0]) / (levels[1] - levels[0])
            probe = self.stepper.advance(self.here, place)
            if probe is None:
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

    def _slowed(self) -> str | None:
        summary = self.here.summary
        if not self.stepper.has_phase:
            return None
        growth = summary.period / self.first.period
        stalled = growth > 3 and abs(summary.heading[-1]) < _STALLED * summary.heading[-2]
        return "infinite_period" if stalled or growth > _LONG_PERIOD else None


def reversed_point(solution: BranchPoint) -> BranchPoint:
    """The same point, heading the other way."""
    heading = -solution.summary.heading
    anchor = solution.anchor._replace(heading=-solution.anchor.heading)
    return BranchPoint(anchor, solution.summary._replace(heading=heading), solution.spectrum)
