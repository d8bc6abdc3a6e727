"""The special points within one step of a branch, from the modes that change stability in it."""

from typing import NamedTuple

import numpy as np

from lcjax.branches.locating import branch_point, distance_along, neutral_point
from lcjax.continuation.spectrum import Spectrum, change_between
from lcjax.cycles.branching.stepper import VERTICAL, BranchPoint, Stepper

# Modes that seem to cross within this share of a step of each other may do so together.
_NEARLY_TOGETHER = 1e-2
# They do if they cross within the first arclength, or their levels there agree to the second.
_TOGETHER, _SAME_LEVEL = 1e-7, 1e-8
# A mode whose level gets no nearer to zero than this has jumped across the boundary.
_NEUTRAL = 1e-4
# A symmetry makes modes equal. They are taken to be so if they agree to this many tolerances.
_EQUAL = 10.0
# Two modes that trade places both come within this share of their first distance from +1.
_BOTH_NEAR = 0.05


class Crossing(NamedTuple):
    kind: str
    period: float  # of the cycle there, or of those that are born at a Hopf point
    solution: BranchPoint


def _equal_to(spectrum: Spectrum, mode: int, rtol: float) -> np.ndarray:
    """Which modes have the value of `mode`, or its conjugate."""
    values = spectrum.values.real + 1j * np.abs(spectrum.values.imag)
    return np.abs(values - values[mode]) <= _EQUAL * rtol * np.abs(values[mode])


def _plus_one_kind(first: BranchPoint, last: BranchPoint) -> str:
    speeds = np.array([first.summary.tangent[-1], last.summary.tangent[-1]])
    # Where the branch is vertical, its errors decide which way it seems to lean.
    folds = speeds.prod() < 0 or (np.abs(speeds) < VERTICAL).any()
    return "fold" if folds else "branch_point"


def _named(
    first: BranchPoint, last: BranchPoint, solution: BranchPoint, mode: int, change: str
) -> Crossing:
    period = float(solution.summary.period)
    if change == "+1":
        return Crossing(_plus_one_kind(first, last), period, solution)
    if change == "-1":
        return Crossing("period_doubling", period, solution)
    if solution.spectrum.periodic:
        return Crossing("torus", period, solution)
    return Crossing("hopf", float(2 * np.pi / abs(solution.spectrum.values[mode].imag)), solution)


def _as_one(
    stepper: Stepper, first: BranchPoint, last: BranchPoint, modes: np.ndarray
) -> list[Crossing] | None:
    """The point at which a mode, a complex pair, or several that a symmetry makes equal cross."""
    mode, change = int(modes[0]), change_between(first.spectrum, last.spectrum)
    if len(modes) > 1:
        at_ends = {end.spectrum.kind_of(mode) for end in (first, last)}
        change = at_ends.pop() if len(at_ends) == 1 else "pair"
    if change == "+1" and _plus_one_kind(first, last) == "branch_point":
        solution = branch_point(stepper, first, last, mode, mode)
    else:
        solution = neutral_point(stepper, first, last, mode)
    return [_named(first, last, solution, mode, change)] if solution and change else None


def _one_by_one(
    stepper: Stepper, first: BranchPoint, last: BranchPoint, modes: np.ndarray
) -> list[Crossing] | None:
    """The points at which different modes cross. Those that do so together share a solution."""
    slopes = np.abs(last.spectrum.levels - first.spectrum.levels) / distance_along(first, last)
    found, changes, left = [], [], np.isin(np.arange(len(slopes)), modes)
    while left.any():
        if (solution := neutral_point(stepper, first, last, int(left.argmax()))) is None:
            return None
        spectrum = solution.spectrum
        if abs(spectrum.levels[left.argmax()]) > _NEUTRAL:
            return None
        gaps = np.abs(spectrum.levels - spectrum.levels[left.argmax()])
        together = gaps <= _TOGETHER * slopes + _SAME_LEVEL
        while (left & together).any():
            mode = int((left & together).argmax())
            equal = left & _equal_to(spectrum, mode, stepper.rtol) & together
            changes += [spectrum.kind_of(mode)] * int(equal.sum())
            found.append(_named(first, last, solution, mode, changes[-1]))
            left &= ~equal
    flips = np.not_equal(first.spectrum.parities(), last.spectrum.parities())
    accounted = flips.tolist() == [changes.count(each) % 2 for each in ("+1", "-1")]
    # A step that turns has one fold, from which its other passages of +1 cannot be told.
    if not accounted or [each.kind for each in found].count("fold") > 1:
        return None
    return sorted(found, key=lambda crossing: distance_along(first, crossing.solution))


def crossings(
    stepper: Stepper, first: BranchPoint, last: BranchPoint, shortest: bool
) -> list[Crossing] | None:
    """The points of a step in order, or None if it must be shorter to tell them.

    A step that is the `shortest` gives those that it can.
    """
    before, after, found = first.spectrum, last.spectrum, None
    modes = np.arange(*sorted((before.unstable, after.unstable)))
    if len(modes):
        equal = all(_equal_to(end, modes[0], stepper.rtol)[modes].all() for end in (before, after))
        shares = before.levels[modes] / (before.levels - after.levels)[modes]
        if equal and (len(modes) % 2 or before.parities() == after.parities()):
            found = _as_one(stepper, first, last, modes)
        elif shortest or np.ptp(shares) < _NEARLY_TOGETHER:
            found = _one_by_one(stepper, first, last, modes)
    if found is not None or not shortest:
        return found
    # At a corner the multipliers jump, and only a simple change has a name.
    change = change_between(before, after)
    if change is None or (change == "pair" and after.kind_of(modes[0]) != "pair"):
        return []
    return [_named(first, last, last, modes[0], change)]


def exchange(stepper: Stepper, first: BranchPoint, last: BranchPoint) -> list[Crossing] | None:
    """A branch point at which one real mode becomes stable as another becomes unstable.

    That is how an asymmetric branch passes through the symmetric one in a ring of three.
    """
    mode = first.spectrum.unstable - 1
    both = [mode, mode + 1]
    if any(end.spectrum.kind_of(each) != "+1" for end in (first, last) for each in both):
        return None
    if (solution := branch_point(stepper, first, last, mode, mode + 1)) is None:
        return None
    gaps = [np.abs(each.spectrum.levels[both]).max() for each in (solution, first, last)]
    if gaps[0] > _BOTH_NEAR * max(gaps):
        return None
    return [Crossing("branch_point", float(solution.summary.period), solution)]
