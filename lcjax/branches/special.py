"""The special points of a branch."""

import dataclasses
import weakref

import numpy as np

from lcjax.branches.turning import turns
from lcjax.branches.walk import Found
from lcjax.cycles.branching.doubling import alternating_state
from lcjax.cycles.branching.starts import Orbit
from lcjax.cycles.branching.stepper import BranchPoint, Stepper

# A branch has turned once the parameter has gone back by this many tolerances, of its range or its
# size, whichever is larger.
_TURNED = 4.0
# A branch that turns while a multiplier comes this near +1, and no further, meets another branch.
_TOUCHING = 1e-6


@dataclasses.dataclass(frozen=True)
class SpecialPoint:
    """A bifurcation on a branch.

    Attributes:
        kind: "fold", "period_doubling", "torus" or "hopf"; or "branch_point", where a multiplier
            reaches +1 and another branch meets this one, as in a system with a symmetry.
        value: of the parameter.
        period: of the cycle there. At a Hopf point, of the cycles that are born.
        index: the nearest row of the branch's arrays.
        state: a state on the orbit. At a period doubling it is moved towards the doubled orbit.
        parameter: the name of the branch's parameter.
        subcritical: at a Hopf point, whether the cycles that are born repel. It is None at other
            points, where the cubic terms do not decide that, and where several pairs cross as one.
    """

    kind: str
    value: float
    period: float
    index: int
    state: tuple[float, ...] = dataclasses.field(repr=False)
    parameter: str | None = None
    subcritical: bool | None = None


#: The whole orbit at each point that is still in use. Simulation can lose an unstable one.
ORBITS: "weakref.WeakKeyDictionary[SpecialPoint, Orbit]" = weakref.WeakKeyDictionary()


def note_chord(point: SpecialPoint, y0: np.ndarray, values: np.ndarray) -> None:
    """Have a branch point remember the way of its own branch, which these arrays hold."""
    own, rows = np.append(point.state, point.value), np.column_stack([y0, values])
    # The nearest row may be the point itself, or lie to either side of it.
    near = rows[max(point.index - 1, 0) : point.index + 2] - own
    sizes = np.ptp(rows, axis=0) + np.finfo(float).tiny
    first, last = (each / (np.linalg.norm(each / sizes) or 1.0) for each in near[[0, -1]])
    is_between = (first / sizes) @ (last / sizes) < 0
    object.__setattr__(point, "_chord", last - first if is_between else first + last)


def chord_at(point: SpecialPoint) -> np.ndarray:
    """A change of the state and the parameter along the point's branch, or else of that."""
    return getattr(point, "_chord", np.append(np.zeros(len(point.state)), 1.0))


def special_point(stepper: Stepper, name: str, found: Found, index: int) -> SpecialPoint:
    kind, position, period, _, solution = found
    state, subcritical = solution.summary.y0, None
    if kind == "period_doubling" and solution.spectrum.values.real.min() < 0:
        state = alternating_state(stepper, solution)
    if kind == "hopf" and (hopf := stepper.hopf_near(position, state, period)):
        state, subcritical = hopf.state, hopf.subcritical
    value = stepper.value + stepper.span * position
    point = SpecialPoint(kind, value, period, index, tuple(state.tolist()), name, subcritical)
    if kind != "hopf" and stepper.periodic:
        ORBITS[point] = stepper.orbit_of(solution)
    return point


def with_turns(
    stepper: Stepper, name: str, solutions: list[BranchPoint], points: list[SpecialPoint]
) -> tuple[SpecialPoint, ...]:
    """`points`, and one for each turn of the branch that no multiplier has accounted for."""
    positions = np.array([solution.summary.position for solution in solutions])
    named = [point.index for point in points if point.kind in ("fold", "branch_point")]
    resolution = _TURNED * stepper.rtol * max(1.0, abs(stepper.value) / stepper.span)
    added = []
    for before, row, after in turns(positions, resolution):
        if any(before <= index <= after for index in named):
            continue
        _, summary, spectrum = solutions[row]
        touches = spectrum.trusted and (np.abs(spectrum.multipliers - 1) < _TOUCHING).any()
        spectra = [solution.spectrum for solution in solutions[before : after + 1]]
        steady = len({each.parities()[0] for each in spectra}) == 1
        if steady and not touches and all(each.trusted for each in spectra):
            # No branch turns without a multiplier at +1, so this is the solver's error.
            continue
        kind = "branch_point" if touches else "fold"
        value, state = stepper.value + stepper.span * positions[row], tuple(summary.y0.tolist())
        added.append(SpecialPoint(kind, float(value), float(summary.period), row, state, name))
    return tuple(sorted(points + added, key=lambda point: point.index))
