"""A walk along a locus in one direction.

The locus is where a level is zero on the surface of solutions. Each step is predicted from the last
three points, and corrected across the locus by the secant method.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from lcjax.branches.criticality import Criticality, criticality
from lcjax.branches.walk import outgrown
from lcjax.cycles.branching.plane import Plane, SurfacePoint
from lcjax.cycles.branching.starts import SPREAD

# Lengths are arclength in the features, with the range of each parameter as one.
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.02, 0.15, 1e-5
# In radians. The step is chosen for half of this.
_SHARPEST_TURN = 0.5
# A point this near the locus is moved onto it along the tangent plane, which leaves its square.
_LOCATED = 1e-6
# A critical value this near the boundary is on it, to within rounding.
_ROUNDING = 1e-10
_MOST_PROBES = 7
# The first slopes are measured over the first length. None is measured over less than the second.
_NUDGE, _LEAST_SECANT = 1e-4, 1e-7
# A start that is further than this from the locus was no special point of this model.
_FAR_START = 0.05
# An orbit is all but at a Hopf point if its spread, relative to its states, is down to the first of
# these, and loses the second for each unit of arclength.
_VANISHED, _SHRINKING = 0.03, 0.3
# A period that has grown by this factor is on its way to infinity.
_ENDLESS = 100.0


class LocusPoint(NamedTuple):
    """A point of the locus, and the solution beside it."""

    near: SurfacePoint
    place: np.ndarray
    tangent: np.ndarray
    normal: np.ndarray
    slope: float  # of the level, along the normal
    critical: Criticality

    def reversed(self) -> "LocusPoint":
        return self._replace(tangent=-self.tangent)


class Row(NamedTuple):
    position: np.ndarray
    period: float
    y0: np.ndarray
    multipliers: np.ndarray


def _frame(near: SurfacePoint, tangent: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, ...]:
    """The unit vectors of the tangent plane that are along `tangent`, and on the side `normal`."""
    along = near.basis.T @ tangent
    along /= np.linalg.norm(along)
    across = near.basis @ np.array([-along[1], along[0]])
    return near.basis @ along, across * (1 if across @ normal >= 0 else -1)


@dataclasses.dataclass
class Corrector:
    """Finds points of one kind on a plane."""

    plane: Plane
    kind: str
    rate: float = 1.0  # by which the eigenvalues of an equilibrium are measured

    def _critical(self, near: SurfacePoint, before: Criticality | None) -> Criticality:
        pair = before.pair if before else None
        return criticality(self.kind, near.solution.spectrum, self.rate, pair)

    def first(self) -> LocusPoint | None:
        """The point at the plane's origin, with the second parameter rising along its tangent."""
        if (near := self.plane.settle()) is None:
            return None
        probes = [self.plane.advance(near, _NUDGE * column) for column in near.basis.T]
        if any(probe is None for probe in probes):
            return None
        # At a fold the least eigenvalue is no measure, but its change over a unit of arclength is.
        least = max(np.abs(probe.solution.spectrum.values).min() for probe in probes if probe)
        self.rate = least / _NUDGE if self.kind == "fold" else self.plane.stepper.rate
        critical = self._critical(near, None)
        rises = [self._critical(probe, critical).level - critical.level for probe in probes]  # type: ignore[arg-type]
        slope = float(np.linalg.norm(rises)) / _NUDGE
        if not abs(critical.level) < _FAR_START * slope or critical.is_real:
            return None
        normal = near.basis @ rises / np.linalg.norm(rises)
        tangent = near.basis @ [-rises[1], rises[0]] / np.linalg.norm(rises)
        start = LocusPoint(
            near, near.place, tangent * np.copysign(1, tangent[-1]), normal, slope, critical
        )
        return self.corrected(start, 0 * tangent, tangent=start.tangent)

    def corrected(
        self,
        origin: LocusPoint,
        move: np.ndarray,
        tangent: np.ndarray,
        bound: tuple[int, float] | None = None,
    ) -> LocusPoint | None:
        """The point across `tangent` from `origin.place + move`, or the one on a `bound`."""
        near, normal, slope, critical = origin.near, origin.normal, origin.slope, origin.critical
        reach = float(np.linalg.norm(move)) or _FAR_START
        move = move + origin.place - near.place
        for count in range(_MOST_PROBES):
            if (probe := self.plane.advance(near, move)) is None:
                return None
            found = self._critical(probe, critical)
            tangent, normal = _frame(probe, tangent, normal)
            gone = probe.place - near.place
            if count and abs(gone @ normal) > max(_LEAST_SECANT, 2 * abs(gone @ tangent)):
                slope = (found.level - critical.level) / (gone @ normal)
            if not slope * origin.slope > 0:
                return None
            near, critical = probe, found
            move = -normal * (0.0 if found.gap < _ROUNDING else found.level / slope)
            if bound is not None:
                move += tangent * (bound[1] - (near.place + move)[bound[0]]) / tangent[bound[0]]
            if count and np.linalg.norm(move) < _LOCATED:
                return LocusPoint(near, near.place + move, tangent, normal, slope, critical)
            if not np.linalg.norm(move) < reach:
                return None
            # The equations are singular on a fold itself.
            move += normal * _LOCATED / 10 * (self.kind == "fold")
        return None


@dataclasses.dataclass
class LocusWalk:
    """Walks from `here` until `end` is set."""

    corrector: Corrector
    here: LocusPoint
    limits: np.ndarray  # the lowest and the highest position, a row for each parameter
    max_points: int

    def __post_init__(self) -> None:
        self.plane, self.stepper = self.corrector.plane, self.corrector.plane.stepper
        self.stepper.measure_by(self.stepper.first_scale)
        self.start, self.first_tangent = self.here.place, self.here.tangent
        self.rows = [self._row(self.here)]
        self.end: str | None = None
        self.length, self.obstacle = _FIRST_STEP, "no_convergence"
        # Divided differences of the last points: a unit chord, its length, and half the curvature.
        self.chord, self.span, self.bend = self.here.tangent, 0.0, 0 * self.here.tangent

    def run(self) -> "LocusWalk":
        while self.end is None:
            if len(self.rows) >= self.max_points:
                self.end = "step_budget"
            elif self.length < _SHORTEST_STEP:
                self.end = self.obstacle
            else:
                self._try_step()
        return self

    def _row(self, point: LocusPoint) -> Row:
        _, summary, spectrum = point.near.solution
        period = float(summary.period)
        if self.stepper.periodic:
            period *= np.exp(point.place[-3] - point.near.place[-3])
        elif point.critical.pair is not None:
            period = 2 * np.pi / abs(point.critical.pair[0].imag * self.corrector.rate)
        return Row(point.place[-2:], period, summary.y0, spectrum.multipliers)

    def _try_step(self) -> None:
        length, ending, bound = self._planned()
        if self.end is not None:
            return
        here = self.here
        move = length * here.tangent + length**2 * self.bend
        trial = self.corrector.corrected(here, move, here.tangent + 2 * length * self.bend, bound)
        if trial is None or not self._acceptable(trial, length):
            self.length = length / 2
            return
        span = float(np.linalg.norm(trial.place - here.place))
        chord = (trial.place - here.place) / span
        bend = (chord - self.chord) / (span + self.span)
        tangent, normal = _frame(trial.near, chord + span * bend, trial.normal)
        turn = np.arccos(np.clip(tangent @ here.tangent, -1, 1))
        if turn > _SHARPEST_TURN:
            self.length = length / 2
            return
        self.here, self.end = trial._replace(tangent=tangent, normal=normal), ending
        self.chord, self.span, self.bend = chord, span, bend
        self.length = min(length * min(_SHARPEST_TURN / 2 / max(turn, 1e-9), 2.0), _LONGEST_STEP)
        if length > _FIRST_STEP:
            self.obstacle = "no_convergence"
        self.rows.append(self._row(trial))
        if self.stepper.has_phase and self.rows[-1].period > _ENDLESS * self.rows[0].period:
            self.end = self.end or "infinite_period"
        self._rescale()

    def _acceptable(self, trial: LocusPoint, length: float) -> bool:
        before, after, gone = self.here.critical, trial.critical, trial.place - self.here.place
        if after.is_real:
            self.obstacle = "resonance" if self.stepper.periodic else "bogdanov_takens"
            return False
        if after.pair is not None and np.abs(after.pair - before.pair).max() > before.room / 2:
            return False
        low, high = self.limits.T
        inside = (low - _ROUNDING <= trial.place[-2:]) & (trial.place[-2:] <= high + _ROUNDING)
        return bool(inside.all() and 0 < gone @ self.here.tangent < 2 * length + _LOCATED)

    def _planned(self) -> tuple[float, str | None, tuple[int, float] | None]:
        """The next step's length, the end that it would reach, and the bound if that is one."""
        place, tangent, length = self.here.place, self.here.tangent, self.length
        if self.stepper.has_phase:
            spread = slice(SPREAD * len(self.rows[0].y0), (SPREAD + 1) * len(self.rows[0].y0))
            size = float(np.linalg.norm(place[spread]))
            shrinking = -place[spread] @ tangent[spread] / size
            length = min(length, size / shrinking / 2) if shrinking > 0 else length
            self.end = "hopf" if size < _VANISHED and shrinking > _SHRINKING else None
        speeds = tangent[-2:] + length * self.bend[-2:]
        goals = np.where(speeds > 0, self.limits[:, 1], self.limits[:, 0])
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.where(np.abs(speeds) > _LOCATED, (goals - place[-2:]) / speeds, np.inf)
        axis = int(np.argmin(distances))
        if distances[axis] < 1.2 * length:
            self.end = self.end or ("bound" if distances[axis] < 10 * _LOCATED else None)
            return float(distances[axis]), "bound", (axis - 2, float(goals[axis]))
        back = self.start - place
        ahead = back @ tangent
        closing = len(self.rows) > 4 and tangent @ self.first_tangent > 0.5
        if closing and 0 < ahead <= 1.2 * length and np.linalg.norm(back) < 1.1 * ahead:
            return float(ahead), "closed_loop", None
        return length, None, None

    def _rescale(self) -> None:
        if (scale := outgrown(self.stepper.path.scale, self.here.near.solution.summary)) is None:
            return
        ratio = np.append(self.stepper.measure_by(scale), 1.0)
        if (near := self.plane.rescaled(self.here.near, ratio[:-1])) is None:
            self.end = self.end or "no_convergence"
            return
        tangent, normal = _frame(near, ratio * self.here.tangent, ratio * self.here.normal)
        slope = self.here.slope / ((ratio * self.here.normal) @ normal)
        place = ratio * self.here.place
        self.here = LocusPoint(near, place, tangent, normal, slope, self.here.critical)
        self.start, self.first_tangent = ratio * self.start, ratio * self.first_tangent
        self.first_tangent /= np.linalg.norm(self.first_tangent)
        self.chord, self.span, self.bend = tangent, 0.0, 0 * tangent
