"""The way round the tip of a pitchfork, from one arm to the other.

A step along an arm that reaches past the tip converges on the branch that the arms leave. Shorter
steps end there too, since a mesh is not quite symmetric and so joins one arm to that branch.
"""

from typing import NamedTuple

import numpy as np

from lcjax.branches.locating import branch_point
from lcjax.cycles.branching.stepper import BranchPoint, Stepper, reversed_point

# The tip is tried for from within this share of the parameter's range, or this near +1.
_NEAR_TIP = 0.01
# At a fold the parameter's speed falls as the level does, and on an arm at most as its square root.
_BETWEEN_POWERS = 0.75
# The two arms' levels must agree to this share, or else as well as this many tolerances allow.
# Those of an imperfect pitchfork do not, and its arms do not meet.
_MIRRORED, _TOLERANCES = 1e-3, 10.0
# Solutions that differ by fewer tolerances than this are one.
_DISTINCT = 200.0


class Pitchfork(NamedTuple):
    tip: BranchPoint
    other_arm: BranchPoint  # at the same parameter as the point that led here, and heading away


def _way_to_tip(previous: BranchPoint, here: BranchPoint, mode: int) -> float | None:
    """How far the parameter has to go, if `mode` is nearing +1 as it would on an arm."""
    ratio = here.spectrum.growth[mode] / previous.spectrum.growth[mode]
    slowing = here.summary.tangent[-1] / previous.summary.tangent[-1]
    if not (0 < ratio < 1 and slowing > ratio**_BETWEEN_POWERS):
        return None
    way = float((here.summary.position - previous.summary.position) * ratio / (1 - ratio))
    return way if min(abs(way), abs(here.spectrum.growth[mode])) < _NEAR_TIP else None


def _are_mirrored(stepper: Stepper, here: BranchPoint, other: BranchPoint, mode: int) -> bool:
    scale = here.iterate.point.linearisation.scale
    tolerances = np.abs((other.summary.y0 - here.summary.y0) / scale).max() / stepper.rtol
    mismatch = abs(other.spectrum.growth[mode] / here.spectrum.growth[mode] - 1)
    return bool(tolerances > _DISTINCT and mismatch < max(_MIRRORED, _TOLERANCES / tolerances))


def pitchfork_ahead(stepper: Stepper, previous: BranchPoint, here: BranchPoint) -> Pitchfork | None:
    """The pitchfork that these two points of a branch are nearing along an arm, if they are."""
    mode = here.spectrum.nearest_to_one()
    if mode is None or (way := _way_to_tip(previous, here, mode)) is None:
        return None
    # The arms form a parabola. At this parameter, its axis and its other arm are as far off as the
    # tangent goes in twice and in four times the way to the tip.
    other = stepper.beside(here, 4 * way)
    if other is None or not _are_mirrored(stepper, here, other, mode):
        return None
    if (middle := stepper.beside(here, 2 * way)) is None:
        return None
    if (beyond := stepper.advance(middle, 2 * way, by_arclength=False)) is None:
        return None
    fewest, most = sorted(end.spectrum.unstable for end in (middle, beyond))
    if fewest == most or not fewest <= here.spectrum.unstable <= most:
        return None
    if (tip := branch_point(stepper, middle, beyond, fewest, fewest)) is None:
        return None
    return Pitchfork(tip, reversed_point(other) if way > 0 else other)
