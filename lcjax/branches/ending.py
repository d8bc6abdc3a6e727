"""Signs that a branch of cycles is ending: an amplitude vanishes, or the period has no limit."""

import numpy as np

from lcjax.cycles.branching.starts import HARMONIC, SPREAD
from lcjax.cycles.branching.stepper import BranchPoint, Stepper
from lcjax.cycles.branching.summary import Summary

# A spontaneous cycle is taken for a doubled one if its first harmonic is below the first share of
# its spread, while a real multiplier's level is within the second of +1.
_WEAK_HARMONIC, _NEAR_ONE = 0.25, 0.2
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


def _amplitude(summary: Summary, block: int) -> tuple[float, float]:
    """The size of a block of features, and its slope along the branch."""
    size = len(summary.y0)
    part = slice(block * size, (block + 1) * size)
    norm = float(np.linalg.norm(summary.place[part]))
    return norm, float(summary.place[part] @ summary.tangent[part] / norm)


def amplitudes(stepper: Stepper, summary: Summary, halving: bool) -> list[tuple[str, float, float]]:
    """Sizes whose vanishing ends the branch, each with that end and its slope along the branch."""
    blocks = [("hopf", SPREAD)] * stepper.has_phase + [("period_doubling", HARMONIC)] * halving
    return [(kind, *_amplitude(summary, block)) for kind, block in blocks]


def is_halving(stepper: Stepper, solution: BranchPoint) -> bool:
    """Whether the cycle has two halves that may be about to become equal."""
    if not stepper.has_phase:
        return stepper.periodic and int(solution.summary.beats) % 2 == 0
    mode = solution.spectrum.nearest_to_one()
    if mode is None or abs(solution.spectrum.levels[mode]) > _NEAR_ONE:
        return False
    harmonic, spread = (_amplitude(solution.summary, block)[0] for block in (HARMONIC, SPREAD))
    return harmonic < _WEAK_HARMONIC * spread


def is_stalled(stepper: Stepper, summary: Summary, limits: tuple[float, float]) -> bool:
    """Whether the period grows while the parameter all but stops, short of its bound."""
    if not stepper.has_phase or summary.tangent[-2] <= 0:
        return False
    speed = summary.tangent[-1] / summary.tangent[-2]
    room = abs(limits[int(speed > 0)] - summary.position)
    return bool(abs(speed) < min(_STALLED, room / _FORESIGHT))


def lingers(stepper: Stepper, solution: BranchPoint) -> bool:
    return stepper.least_pace(solution) < _LINGERING


def _nears_bifurcation(before: BranchPoint, here: BranchPoint) -> bool:
    """Whether a multiplier is on its way to the unit circle."""
    old, new = before.spectrum, here.spectrum
    if not (old.trusted and new.trusted):
        return False
    stretch = abs(np.log(here.summary.period / before.summary.period))
    approach = np.sign(new.growth) * (old.growth - new.growth)
    distance = np.abs(new.growth)
    return bool(((distance < _REMOTE) & (distance * stretch < _FORESIGHT * approach)).any())


def is_endless(
    stepper: Stepper, solutions: list[BranchPoint], here: BranchPoint, limits: tuple[float, float]
) -> bool:
    """Whether the period has no limit beyond `here`, and nothing else is left to find.

    `solutions` are the walk's first, and the one before `here`.
    """
    if not stepper.has_phase:
        return False
    first, before = solutions
    growth = here.summary.period / first.summary.period
    if growth > _ENDLESS:
        return True
    if growth < _GROWN or not is_stalled(stepper, here.summary, limits):
        return False
    return not _nears_bifurcation(before, here) and (
        growth > _LONG_PERIOD or lingers(stepper, here)
    )
