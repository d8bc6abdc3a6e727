"""Where, within one step of a branch, a mode is neutral."""

from typing import NamedTuple

import numpy as np

from lcjax.continuation.spectrum import change_between
from lcjax.cycles.branching.stepper import BranchPoint, Stepper

# A special point is located to this arclength, or this growth rate.
_LOCATED = 1e-9
_MOST_PROBES = 25
# Each probe of a branch point goes this share of the way that is left.
_APPROACH = 0.9
# A probe whose growth is not below this share of the last one's has left the branch.
_FALLING = 0.5
# The discretisation error grows as a branch point nears. Beyond this many tolerances it would move
# a multiplier by more than the probe gains.
_LARGEST_ERROR = 30.0
# Within this many tolerances of a branch point, or of a multiplier of +1, Newton's method may fail.
_SINGULAR = 100.0
# The probes that an interpolation passes through.
_NODES = 4
_INTERPOLATED = "position", "place", "period", "y0", "low", "high", "observed", "measured"


class _Probe(NamedTuple):
    position: float
    growth: float
    solution: BranchPoint
    mode: int


def _probe_of(solution: BranchPoint, mode: int) -> _Probe:
    return _Probe(float(solution.summary.position), solution.spectrum.growth[mode], solution, mode)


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
    """Lagrange's weights for the value at a growth of zero."""
    growths = np.array([probe.growth for probe in probes])
    ratios = growths / (growths - growths[:, None])
    return np.where(np.eye(len(growths)), 1.0, ratios).prod(axis=1)


def _in_order_of(nearest: _Probe, probe: _Probe) -> np.ndarray:
    """A probe's spectrum, with each mode where the nearest probe has it."""
    from scipy.optimize import linear_sum_assignment

    wanted, own = nearest.solution.spectrum.values[:, None], probe.solution.spectrum.values
    gaps = np.abs(wanted - own) / (np.abs(wanted) + np.abs(own) + np.finfo(float).tiny)
    gaps[nearest.mode, probe.mode] = -len(own)
    return own[linear_sum_assignment(gaps)[1]]


def _interpolated(probes: list[_Probe]) -> BranchPoint:
    """The nearest probe, with its numbers moved to where the growth is zero.

    The growth rates stay the probe's own, so that each mode is still on one side of the boundary.
    """
    weights, (iterate, summary, spectrum) = _weights(probes), probes[0].solution
    fields = {
        name: weights @ np.array([getattr(probe.solution.summary, name) for probe in probes])
        for name in _INTERPOLATED
    }
    values = weights @ np.array([_in_order_of(probes[0], probe) for probe in probes])
    values = np.where(spectrum.values.imag == 0, values.real, values)
    return BranchPoint(iterate, summary._replace(**fields), spectrum._replace(values=values))


def branch_point(
    stepper: Stepper, first: BranchPoint, last: BranchPoint, mode: int, later_mode: int
) -> BranchPoint | None:
    """Where a real `mode` passes +1 without a fold. Beyond that point its index is `later_mode`.

    Two branches meet there, so Newton's method is singular, and the least error in a mesh parts
    them. The point is therefore never solved for, but interpolated from probes that approach it.
    None if the probes do not confirm it.
    """
    probes = [_probe_of(first, mode), _probe_of(last, later_mode)]
    begin, end, root = probes[0].position, probes[1].position, np.inf
    for _ in range(_MOST_PROBES):
        probes = sorted(probes, key=lambda probe: abs(probe.growth))[:_NODES]
        nearest, earlier = probes[0], root
        root = _weights(probes) @ [probe.position for probe in probes]
        way = root - nearest.position
        if min(abs(root - earlier), abs(way)) < _LOCATED:
            break
        if (root - begin) * (root - end) > 0:
            return None
        # Only a guess from the nearest probe is closer to this branch than to the other.
        solution = stepper.advance(nearest.solution, _APPROACH * way, by_arclength=False)
        if solution is not None and solution.summary.error > _LARGEST_ERROR:
            break
        if solution and solution.spectrum.trusted and _lies_between(solution, first, last):
            probe = _probe_of(solution, mode if way * (end - begin) > 0 else later_mode)
            if abs(probe.growth) < _FALLING * abs(nearest.growth):
                probes.append(probe)
                continue
        gap = min(abs(way), abs(nearest.growth)) if stepper.periodic else abs(way)
        if gap > _SINGULAR * stepper.rtol:
            return None
        break
    return _interpolated(probes)
