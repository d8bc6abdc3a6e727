"""Where, within one step of a branch, a mode is neutral."""

from typing import NamedTuple

import numpy as np

from lcjax.continuation.spectrum import change_between
from lcjax.cycles.branching.stepper import BranchPoint, Stepper

# A special point is located to this arclength, or this growth rate.
_LOCATED = 1e-9
_MOST_PROBES = 25
# Each probe of a branch point is this share as far from it as the last.
_APPROACH = 0.1
# A probe whose level is not below this share of the last one's has left the branch.
_FALLING = 0.5
# The discretisation error grows as a branch point nears. Beyond this many tolerances it would move
# a multiplier by more than the probe gains.
_LARGEST_ERROR = 100.0
# A cycle whose multiplier is within this many tolerances of +1 may be too singular to solve.
_SINGULAR = 100.0
# The probes that an interpolation passes through.
_NODES = 4
_INTERPOLATED = "position", "place", "period", "y0", "low", "high", "observed", "measured"


class _Probe(NamedTuple):
    distance: float
    level: float
    solution: BranchPoint


def distance_along(origin: BranchPoint, other: BranchPoint) -> float:
    """The length of the step from `origin` that leads to `other`."""
    return float((other.summary.place - origin.summary.place) @ origin.summary.tangent)


def _lies_between(probe: BranchPoint, first: BranchPoint, last: BranchPoint) -> bool:
    """Whether a probe has a number of unstable modes that the step passes through."""
    fewest, most = sorted(end.spectrum.unstable for end in (first, last))
    return fewest <= probe.spectrum.unstable <= most


def neutral_point(
    stepper: Stepper, first: BranchPoint, last: BranchPoint, mode: int
) -> BranchPoint | None:
    """Where `mode` is neutral, by Anderson and Bjorck's regula falsi.

    None if a probe shows that the step holds more changes than its ends do.
    """
    ends, single = [first, last], change_between(first.spectrum, last.spectrum) is not None
    places = [0.0, distance_along(first, last)]
    levels = [end.spectrum.levels[mode] for end in ends]
    best, last_side = min(ends, key=lambda end: abs(end.spectrum.levels[mode])), -1
    for _ in range(_MOST_PROBES):
        if abs(best.spectrum.levels[mode]) < _LOCATED or places[1] - places[0] < _LOCATED:
            break
        place = (places[0] * levels[1] - places[1] * levels[0]) / (levels[1] - levels[0])
        probe = stepper.advance(first, place)
        if probe is None or not probe.spectrum.trusted:
            # The Jacobian is singular at the very point, so the nearest probe will do.
            return best if abs(best.spectrum.levels[mode]) < 1e3 * _LOCATED**0.75 else None
        level = probe.spectrum.levels[mode]
        side = int(level * levels[0] < 0)
        changed = single and change_between(ends[side].spectrum, probe.spectrum) != "none"
        if abs(level) > _LOCATED and (changed or not _lies_between(probe, first, last)):
            return None
        if side == last_side:
            shrink = 1 - level / levels[side]
            levels[1 - side] *= shrink if shrink > 0 else 0.5
        places[side], levels[side], last_side = place, level, side
        best = min(best, probe, key=lambda end: abs(end.spectrum.levels[mode]))
    return best


def _weights(probes: list[_Probe]) -> np.ndarray:
    """Lagrange's weights for the value at a level of zero."""
    levels = np.array([probe.level for probe in probes])
    ratios = levels / (levels - levels[:, None])
    return np.where(np.eye(len(levels)), 1.0, ratios).prod(axis=1)


def _interpolated(probes: list[_Probe]) -> BranchPoint:
    """The nearest probe, with its numbers moved to where the level is zero."""
    weights, (iterate, summary, spectrum) = _weights(probes), probes[0].solution
    fields = {
        name: weights @ np.array([getattr(probe.solution.summary, name) for probe in probes])
        for name in _INTERPOLATED
    }
    return BranchPoint(iterate, summary._replace(**fields), spectrum)


def branch_point(
    stepper: Stepper, first: BranchPoint, last: BranchPoint, mode: int, later_mode: int
) -> BranchPoint | None:
    """Where a real `mode` passes +1 without a fold. Beyond that point its index is `later_mode`.

    Two branches meet there, so Newton's method is singular, and the least error in a mesh parts
    them. The point is therefore never solved for, but interpolated from probes that approach it.
    None if the probes do not confirm it.
    """
    length = distance_along(first, last)
    probes = [_Probe(0.0, first.spectrum.levels[mode], first)]
    probes.append(_Probe(length, last.spectrum.levels[later_mode], last))
    root = np.inf
    for _ in range(_MOST_PROBES):
        probes = sorted(probes, key=lambda probe: abs(probe.level))[:_NODES]
        nearest, earlier = probes[0], root
        root = _weights(probes) @ [probe.distance for probe in probes]
        if min(abs(root - earlier), abs(root - nearest.distance)) < _LOCATED:
            break
        distance = root + _APPROACH * (nearest.distance - root)
        # Only a guess from the nearest probe is closer to this branch than to the other.
        cosine = nearest.solution.summary.tangent @ first.summary.tangent
        step = (distance - nearest.distance) / cosine
        solution = stepper.advance(nearest.solution, step) if 0 < distance < length else None
        if solution is not None and solution.summary.error > _LARGEST_ERROR:
            break
        if solution is not None and _lies_between(solution, first, last):
            level = solution.spectrum.levels[mode if distance < root else later_mode]
            if solution.spectrum.trusted and abs(level) < _FALLING * abs(nearest.level):
                probes.append(_Probe(distance_along(first, solution), level, solution))
                continue
        if stepper.periodic and abs(nearest.level) < _SINGULAR * stepper.rtol:
            break
        return None
    return _interpolated(probes)
