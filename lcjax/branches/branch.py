"""`trace_branch`: a cycle followed in one parameter, with its special points."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lcjax.branches.walk import Found, Walk, reversed_point
from lcjax.cycles.branching.doubling import alternating_state, doubled
from lcjax.cycles.branching.stepper import BranchPoint, Stepper
from lcjax.cycles.cycle import Cycle, View
from lcjax.cycles.find import find_cycle
from lcjax.cycles.interface import is_solved
from lcjax.cycles.methods import Collocation, Equilibrium, Method
from lcjax.errors import InputError, NoCycleError
from lcjax.measures.biomarkers import measure
from lcjax.models.model import Model
from lcjax.results import result_name

# APD is kept for this many beats of a paced cycle.
_MEASURED_BEATS = 4


@dataclasses.dataclass(frozen=True)
class SpecialPoint:
    """A bifurcation on a branch.

    Attributes:
        kind: "fold", "period_doubling", "torus" or "hopf"; or "branch_point", where a multiplier
            passes +1 and the branch does not turn, as in a system with a symmetry.
        value: of the parameter.
        period: of the cycle there. At a Hopf point, of the cycles that are born.
        index: the nearest row of the branch's arrays.
        state: a state on the orbit. At a period doubling it is moved towards the doubled orbit.
    """

    kind: str
    value: float
    period: float
    index: int
    state: tuple[float, ...] = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Branch:
    """Solutions along a branch, from one end to the other. Arrays have one row a point.

    Attributes:
        model_name: the name of the model.
        parameter: the name of the parameter that varies.
        state_names: the columns of `y0`, `low` and `high`.
        observed_name: the variable in `observed`.
        values: the parameter.
        periods: zero for equilibria.
        beats: stimuli in one cycle.
        stable: whether the solution attracts.
        multipliers: as in `Cycle.multipliers`.
        y0: the state at time zero.
        low: the lowest value of each state.
        high: the highest value of each state.
        observed: the lowest and the highest value of the observed variable.
        apd90: for a paced model, that of the first four beats; otherwise it has no columns.
        special_points: in the order in which the branch meets them.
        ends: why the first and the last point are ends: "bound", "hopf", "infinite_period",
            "closed_loop", "period_doubling" (a doubled branch meets its parent), "step_budget"
            or "no_convergence".
    """

    model_name: str
    parameter: str
    state_names: tuple[str, ...]
    observed_name: str
    values: np.ndarray = dataclasses.field(repr=False)
    periods: np.ndarray = dataclasses.field(repr=False)
    beats: np.ndarray = dataclasses.field(repr=False)
    stable: np.ndarray = dataclasses.field(repr=False)
    multipliers: np.ndarray = dataclasses.field(repr=False)
    y0: np.ndarray = dataclasses.field(repr=False)
    low: np.ndarray = dataclasses.field(repr=False)
    high: np.ndarray = dataclasses.field(repr=False)
    observed: np.ndarray = dataclasses.field(repr=False)
    apd90: np.ndarray = dataclasses.field(repr=False)
    special_points: tuple[SpecialPoint, ...]
    ends: tuple[str, str]


def _checked_bounds(model: Model, name: str, bounds: Any) -> tuple[float, float]:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        raise InputError(f"`bounds` must be two numbers, lowest first, not {bounds!r}.") from None
    if not low < high:
        raise InputError(
            f"The bounds ({low:g}, {high:g}) are reversed or empty. Give the lower one first."
        )
    for bound in (low, high):
        model.with_parameters({name: bound})
    value = float(model.parameters[name])
    if not low <= value <= high:
        raise InputError(
            f"The bounds ({low:g}, {high:g}) leave out the start, {name} = {value:g}. Widen them, "
            f"or set {name} inside them."
        )
    return low, high


def _apd90(view: View, beats: Array) -> Array:
    def of_beat(beat: Array) -> Array:
        return measure(view, beats, beat, (90.0,), view.equations.observed, None)["apd90"]

    return (
        jax.lax.map(of_beat, jnp.arange(_MEASURED_BEATS)) if view.equations.paced else jnp.zeros(0)
    )


def _first_point(
    model: Model, index: int, span: float, start: Cycle | SpecialPoint | None, method: Method
) -> tuple[Stepper, BranchPoint]:
    if isinstance(start, SpecialPoint):
        guess = doubled(model, method, np.array(start.state), start.period)
        cycle, heading = guess or (None, None)
        reason = "the doubled orbit could not be solved"
    else:
        cycle, heading = find_cycle(model, start, method, throw=False), None
        reason = f"{result_name(cycle.result)}. {cycle.message}"
        cycle = cycle if is_solved(cycle) and result_name(cycle.result) != "neutral" else None
    if cycle is not None:
        stepper = Stepper(cycle, index, span, _apd90)
        solution = stepper.settle(heading)
        if solution is not None:
            return stepper, solution
    raise NoCycleError(
        f"The branch has no start: {reason} Start at another value of the parameter."
    )


def _assembled(
    stepper: Stepper, name: str, back: Walk | None, ahead: Walk, ends: tuple[str, str]
) -> Branch:
    earlier = back.solutions[:0:-1] if back else []
    solutions = earlier + ahead.solutions

    def special(found: Found, direction: int) -> SpecialPoint:
        state = found.solution.summary.y0
        if found.kind == "period_doubling" and found.solution.spectrum.values.real.min() < 0:
            state = alternating_state(stepper, found.solution)
        value = stepper.value + stepper.span * found.position
        index = len(earlier) + direction * found.row
        return SpecialPoint(found.kind, value, found.period, index, tuple(state.tolist()))

    def column(field: str) -> np.ndarray:
        return np.array([getattr(solution.summary, field) for solution in solutions])

    points = [special(found, -1) for found in reversed(back.found if back else [])]
    equations = stepper.cycle.model.equations
    return Branch(
        model_name=equations.name,
        parameter=name,
        state_names=equations.state_names,
        observed_name=equations.observed,
        values=stepper.value + stepper.span * column("position"),
        periods=column("period"),
        stable=np.array([solution.spectrum.unstable == 0 for solution in solutions]),
        multipliers=np.array([solution.spectrum.multipliers for solution in solutions]),
        **{field: column(field) for field in ("beats", "y0", "low", "high", "observed")},
        apd90=column("measured"),
        special_points=(*points, *(special(found, 1) for found in ahead.found)),
        ends=ends,
    )


def trace_branch(
    model: Model,
    parameter: str,
    bounds: tuple[float, float],
    *,
    start: Cycle | SpecialPoint | None = None,
    method: Collocation | Equilibrium | None = None,
    max_points: int = 1000,
) -> Branch:
    """Follow a cycle both ways in one parameter, round folds and along unstable parts.

    Args:
        model: the branch starts at its value of `parameter`.
        parameter: any parameter's name, `pacing.period` included.
        bounds: the lowest and highest value to go to.
        start: a cycle to start from, such as one of several rivals; by default the one that the
            initial state leads to. Or a period doubling of a branch in the same parameter, to
            follow the branch of twice the period that begins there.
        method: `Collocation` with other tolerances, or `Equilibrium()` to follow a resting state.
        max_points: the most points in each direction. A branch that stops early keeps its points.

    Raises:
        NoCycleError: if there is no solution to start from.
    """
    name = model.parameter_name(parameter)
    if method is None:
        inherit = isinstance(start, Cycle) and isinstance(start.method, Collocation | Equilibrium)
        method = start.method if inherit else Collocation()  # type: ignore[union-attr, assignment]
    if not isinstance(method, Collocation | Equilibrium):
        raise InputError("Branches are traced with `lcjax.Collocation()` or `lcjax.Equilibrium()`.")
    if max_points < 2:
        raise InputError(f"`max_points` must be at least 2, not {max_points}.")
    switching = isinstance(start, SpecialPoint)
    if isinstance(start, SpecialPoint):
        if start.kind != "period_doubling":
            raise InputError(
                f"A new branch can start at a period doubling, but not at a {start.kind}."
            )
        model = model.with_parameters({name: start.value})
    low, high = _checked_bounds(model, name, bounds)
    index = model.equations.parameter_names.index(name)
    stepper, solution = _first_point(model, index, high - low, start, method)
    limits = (low - stepper.value) / stepper.span, (high - stepper.value) / stepper.span

    ahead = Walk(stepper, solution, limits, max_points, halving=switching).run()
    assert ahead.end is not None
    if switching or ahead.end == "closed_loop":
        return _assembled(
            stepper, name, None, ahead, ("period_doubling" if switching else ahead.end, ahead.end)
        )
    back = Walk(stepper, reversed_point(solution), limits, max_points).run()
    assert back.end is not None
    return _assembled(stepper, name, back, ahead, (back.end, ahead.end))
