"""The solutions from which a branch is walked: those at a cycle, or just off a special point."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lcjax.branches.axis import Axis
from lcjax.branches.special import ORBITS, SpecialPoint, chord_at
from lcjax.cycles.adjoint import Measure
from lcjax.cycles.branching.crossing import crossing_solutions
from lcjax.cycles.branching.doubling import doubled
from lcjax.cycles.branching.hopf import small_cycles
from lcjax.cycles.branching.stepper import BranchPoint, Stepper, reversed_point
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.find import find_cycle
from lcjax.cycles.interface import is_solved
from lcjax.cycles.methods import Method
from lcjax.errors import InputError, NoCycleError
from lcjax.models.model import Model
from lcjax.results import result_name

#: How to guess the first orbit of a branch that leaves a point in one direction only.
_BEGINNINGS = {"period_doubling": doubled, "hopf": small_cycles}
#: A value of the parameter, a cycle that is nearly solved there, and a tangent to hold it by.
_Guess = tuple[float, Cycle, np.ndarray | None]


class Starts(NamedTuple):
    """Where to walk ahead from, and where to walk back from, if the branch goes both ways."""

    stepper: Stepper
    ahead: BranchPoint
    behind: BranchPoint | None


def check_switch(model: Model, name: str, point: SpecialPoint, method: Method) -> None:
    """Refuse a point from which no branch can be traced with this model and method."""
    if point.kind not in (*_BEGINNINGS, "branch_point"):
        raise InputError(
            "A new branch can start at a period doubling, a Hopf point or a branch point, but not "
            f"at a {point.kind}."
        )
    if point.parameter not in (None, name) or len(point.state) != len(model.state_names):
        raise InputError(
            f"The point is on a branch in {point.parameter}. Give that parameter, and the model "
            "that the branch was traced with."
        )
    if method.periodic != (point.period > 0):
        raise InputError(
            f"The branch that leaves a {point.kind} like this is of "
            f"{'cycles' if point.period else 'equilibria'}. Leave out `method`."
        )


def _leaving(
    axis: Axis, bounds: tuple[float, float], point: SpecialPoint, method: Method
) -> Iterator[_Guess]:
    """Guesses on the branch that leaves a point. A branch point has one on each side."""
    state, (low, high) = np.array(point.state), bounds
    if point.kind in _BEGINNINGS:
        guesses = _BEGINNINGS[point.kind](axis.at(point.value), method, state, point.period)
        yield from ((point.value, *each) for each in guesses)
        return
    known = (point.value, high - low), ORBITS.get(point, (state, point.period)), chord_at(point)
    for side in (1, -1):
        solutions = crossing_solutions(axis.at, method, *known, side)
        if inside := next((each for each in solutions if low < each[0] < high), None):
            yield inside


def starts_of(
    axis: Axis,
    bounds: tuple[float, float],
    start: Cycle | SpecialPoint | None,
    method: Method,
    measure: Measure,
) -> Starts:
    """The first solutions of a branch. `NoCycleError` says why there is none."""
    guesses: Iterator[_Guess]
    if isinstance(start, SpecialPoint):
        guesses = _leaving(axis, bounds, start, method)
        reason = f"the orbit that leaves the {start.kind} could not be solved."
    else:
        cycle = find_cycle(axis.model, start, method, throw=False)
        usable = is_solved(cycle) and result_name(cycle.result) != "neutral"
        reason = f"{result_name(cycle.result)}. {cycle.message}"
        guesses = iter([(axis.value, cycle, None)] if usable else [])
    span = bounds[1] - bounds[0]
    for value, cycle, tangent in guesses:
        stepper = Stepper(cycle, value, axis.across(bounds) / span, span, measure)
        if (solution := stepper.settle(tangent)) is None:
            continue
        if not isinstance(start, SpecialPoint):
            return Starts(stepper, solution, reversed_point(solution))
        # Newton's method is singular at a branch point, so each side has a start of its own.
        other = None if start.kind in _BEGINNINGS else next(guesses, None)
        return Starts(stepper, solution, other and stepper.settle_at(*other))
    raise NoCycleError(
        f"The branch has no start: {reason} Start at another value of the parameter."
    )
