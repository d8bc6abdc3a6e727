"""A walk along a branch in one direction: step control, special points and how it ends."""

import dataclasses
from typing import NamedTuple

import numpy as np

from lcjax.analysis.spectrum import change_between, strain
from lcjax.analysis.stepper import Reading, Station, Stepper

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
    """A special point. It lies at the walk's station number `row`."""

    kind: str
    position: float
    period: float
    row: int
    station: Station


@dataclasses.dataclass
class Walk:
    """Walks from `here` until `end` is set. Only light copies of earlier stations are kept."""

    stepper: Stepper
    here: Station
    limits: tuple[float, float]
    max_points: int
    halving: bool = False  # whether the branch began at a period doubling

    def __post_init__(self) -> None:
        self.first = self.here.reading
        self.scale = self.stepper.first_scale
        self.stepper.measure_by(self.scale)
        self.stations = [self.here._replace(anchor=None)]  # type: ignore[arg-type]
        self.found: list[Found] = []
        self.end: str | None = None
        self.length = _FIRST_STEP
        self.slopes: np.ndarray | None = None

    def run(self) -> "Walk":
        while self.end is None:
            if len(self.stations) >= self.max_points:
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
        if trial is not None and trial.reading.error > 1:
            if not self.stepper.refine(float(trial.reading.error)):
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
        if trial.reading.jacobians > 3:
            self.length = min(self.length, length)
        self.here = trial
        self.stations.append(trial._replace(anchor=None))  # type: ignore[arg-type]
        self.end = ending or self._slowed()
        self._rescale()

    def _rescale(self) -> None:
        """Measure a state that has outgrown its scale by a larger one, or the walk would crawl."""
        anchor, reading, spectrum = self.here
        size = np.maximum(np.abs(reading.low), np.abs(reading.high))
        if (size < _OUTGROWN * self.scale).all():
            return
        scale = np.where(size < _OUTGROWN * self.scale, self.scale, _OUTGROWN * size)
        # Features come in blocks of one for each state, then the period and the position.
        blocks = 3 if self.stepper.periodic else 1
        ratio = np.ones(len(reading.place))
        ratio[: blocks * len(size)] = np.tile(self.scale / scale, blocks)

        def converted(reading: Reading) -> Reading:
            heading = ratio * reading.heading
            return reading._replace(
                place=ratio * reading.place, heading=heading / np.linalg.norm(heading)
            )

        self.first, reading = converted(self.first), converted(reading)
        self.here = Station(anchor._replace(heading=reading.heading), reading, spectrum)
        self.scale, self.slopes = scale, None
        self.stepper.measure_by(scale)

    def _planned(self) -> tuple[float, str | None]:
        """The next step's length, and the end that it would reach."""
        reading, length = self.here.reading, self.length
        speed = reading.heading[-1]
        room = self.limits[int(speed > 0)] - reading.position
        if abs(room) < 1e-12:
            self.end = "bound"
        for kind, size, slope in self._amplitudes():
            if slope < 0 and size < _VANISHED:
                self._vanish(kind, size, slope)
            elif slope < 0:
                length = min(length, 0.7 * size / -slope)
        if length * abs(speed) >= abs(room) > 0:
            return float(room / speed), "bound"
        back = self.first.place - reading.place
        ahead = back @ reading.heading
        closing = len(self.stations) > 4 and reading.heading @ self.first.heading > 0.5
        if closing and 0 < ahead <= length and np.linalg.norm(back) < 1.1 * ahead:
            return float(ahead), "closed_loop"
        return length, None

    def _amplitudes(self) -> list[tuple[str, float, float]]:
        """Sizes whose vanishing ends the branch, each with its slope along the branch."""
        reading = self.here.reading
        blocks = [("hopf", 1)] * self.stepper.has_phase + [("period_doubling", 2)] * self.halving
        size = len(reading.y0)
        amplitudes = []
        for kind, block in blocks:
            part = slice(block * size, (block + 1) * size)
            norm = float(np.linalg.norm(reading.place[part]))
            amplitudes.append((kind, norm, reading.place[part] @ reading.heading[part] / norm))
        return amplitudes

    def _vanish(self, kind: str, size: float, slope: float) -> None:
        """End where an amplitude reaches zero. Parameter and period are even in it."""
        reading = self.here.reading
        distance = size / -slope / 2
        position = reading.position + distance * reading.heading[-1]
        period = reading.period * np.exp(distance * reading.heading[-2])
        if self.limits[0] <= position <= self.limits[1]:
            self.found.append(
                Found(kind, float(position), float(period), len(self.stations) - 1, self.here)
            )
        self.end = kind

    def _reach(self, length: float, ending: str | None) -> Station | None:
        if ending != "bound":
            trial = self.stepper.advance(self.here, length)
            inside = (
                trial is not None and self.limits[0] <= trial.reading.position <= self.limits[1]
            )
            return trial if inside else None
        shift = length * float(self.here.reading.heading[-1])
        trial = self.stepper.advance(self.here, shift, by_arclength=False)
        # A step at a fixed parameter heads towards larger values, whichever way it came.
        return trial if trial is None or shift > 0 else reversed_station(trial)

    def _effort(self, trial: Station, length: float) -> float:
        """Above one if the step was too long to be sure of what it passed."""
        before, after = self.here.reading, trial.reading
        if np.linalg.norm(after.place - before.place) > 1.5 * length + 1e-5:
            return np.inf
        turn = np.arccos(np.clip(before.heading @ after.heading, -1, 1)) / _SHARPEST_TURN
        predicted = (
            None if self.slopes is None else self.here.spectrum.levels + length * self.slopes
        )
        effort = max(turn, strain(self.here.spectrum, trial.spectrum, predicted))
        # At a corner, as where a switch is grazed, no step is short enough.
        return min(effort, 0.5) if length < _SHORT_STEP else effort

    def _passed(self, trial: Station, length: float) -> bool:
        """Note the special point in this step, if any. False if the step must be shorter."""
        change = change_between(self.here.spectrum, trial.spectrum)
        turned = self.here.reading.heading[-1] * trial.reading.heading[-1] < 0
        if change == "none":
            return not turned or length < _SHORT_STEP
        if change is None:
            return length < _SHORT_STEP
        station = self._locate(trial, length)
        if station is None:
            return length < _SHORT_STEP
        kind = {
            "+1": "fold" if turned else "branch_point",
            "-1": "period_doubling",
            "pair": "torus" if self.stepper.periodic else "hopf",
        }[change]
        period = float(station.reading.period)
        if kind == "hopf":
            critical = station.spectrum.values[np.argmin(np.abs(station.spectrum.growth))]
            period = 2 * np.pi / abs(critical.imag)
        self.found.append(
            Found(kind, float(station.reading.position), period, len(self.stations), station)
        )
        self.stations.append(station._replace(anchor=None))  # type: ignore[arg-type]
        return True

    def _locate(self, trial: Station, length: float) -> Station | None:
        """Where the mode that changed stability is neutral, by Anderson and Bjorck's regula falsi.

        None if a probe shows that the step holds more than this one change.
        """
        mode = min(self.here.spectrum.unstable, trial.spectrum.unstable)
        ends = [self.here, trial]
        length = float((trial.reading.place - self.here.reading.place) @ self.here.reading.heading)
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
        reading = self.here.reading
        if not self.stepper.has_phase:
            return None
        growth = reading.period / self.first.period
        stalled = growth > 3 and abs(reading.heading[-1]) < _STALLED * reading.heading[-2]
        return "infinite_period" if stalled or growth > _LONG_PERIOD else None


def reversed_station(station: Station) -> Station:
    """The same point, heading the other way."""
    heading = -station.reading.heading
    anchor = station.anchor._replace(heading=-station.anchor.heading)
    return Station(anchor, station.reading._replace(heading=heading), station.spectrum)
