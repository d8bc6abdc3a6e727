"""`trace_branch`: a cycle followed in one parameter, with its special points."""

import dataclasses
import warnings

import numpy as np

from lcjax.branches.axis import Axis
from lcjax.branches.missed import unexplained_changes
from lcjax.branches.special import (
    SpecialPoint,
    note_chord,
    special_point,
    with_turns,
)
from lcjax.branches.starting import check_switch, starts_of
from lcjax.branches.walk import SLACK, Found, Walk
from lcjax.compiling.host import on_host
from lcjax.custom_types import AnyArray
from lcjax.cycles.branching.stepper import Stepper
from lcjax.cycles.cycle import Cycle, View
from lcjax.cycles.methods import Collocation, Equilibrium
from lcjax.errors import InputError, LcjaxWarning
from lcjax.measures.biomarkers import biomarker_names, calcium_name, measure
from lcjax.models.model import Model

# Biomarkers are kept for this many beats of a cycle, at these percentages of recovery.
_MEASURED_BEATS, _LEVELS = 4, (50.0, 90.0)
# Beside a multiplier this large, a monodromy that was not checked may have lost the others.
_HUGE = 1e6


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
            "closed_loop", "period_doubling" (a doubled branch meets its parent), "branch_point"
            (where it began), "grazing" (a reset appears or vanishes), "simultaneous_resets",
            "step_budget" or "no_convergence".
        trusted: whether the multipliers, and so `stable`, can be relied on. Where they cannot, the
            only special points are folds that the branch's turning shows. If it is left out,
            multipliers are trusted except beside a huge one.
        biomarkers: if they were asked for, by name, with a column for each of the first four beats.
        units: of the "parameter", the "observed" variable and "time", where the model states them.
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
    trusted: np.ndarray = dataclasses.field(default=None, repr=False)  # type: ignore[arg-type]
    biomarkers: dict[str, np.ndarray] = dataclasses.field(default_factory=dict, repr=False)
    units: dict[str, str] = dataclasses.field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if self.trusted is None:
            modest = np.abs(self.multipliers).max(axis=-1, initial=0.0) < _HUGE
            object.__setattr__(self, "trusted", modest | np.equal(self.periods, 0))
        for point in (each for each in self.special_points if each.kind == "branch_point"):
            note_chord(point, np.asarray(self.y0), np.asarray(self.values))

    @property
    def missed(self) -> tuple[tuple[float, float], ...]:
        """Where the number of unstable modes changes, and no special point could be named.

        Each is the lower and the higher value of the parameter that the change lies between.
        """
        special = {point.index for point in self.special_points}
        rows = unexplained_changes(self.multipliers, self.trusted, special)
        sides = (self.values[first : last + 1] for first, last in rows)
        return tuple((float(each.min()), float(each.max())) for each in sides)


@dataclasses.dataclass(frozen=True)
class Measured:
    """Some biomarkers of a solution, one after another, each for its first beats."""

    names: tuple[str, ...] = ()

    def __call__(self, view: View, beats: AnyArray) -> np.ndarray:
        if not self.names:
            return np.zeros(0)
        signals = view.equations.observed, calcium_name(view.equations) if self.names[1:] else None
        own = range(min(beats, _MEASURED_BEATS))
        found = [measure(view, beats, beat, _LEVELS, *signals) for beat in own]
        return np.ravel([np.resize([x[n] for x in found], _MEASURED_BEATS) for n in self.names])


def _warn_if_incomplete(branch: Branch) -> Branch:
    if missed := branch.missed:
        where = ", and ".join(f"from {low:.9g} to {high:.9g}" for low, high in missed)
        warnings.warn(
            f"A bifurcation was missed with {branch.parameter} {where}: the number of unstable "
            "modes changes there, and no special point could be named. Multipliers may jump, as "
            "where an orbit meets a switch. Compare `multipliers` on either side.",
            LcjaxWarning,
            stacklevel=4,
        )
    values = branch.values[~branch.trusted]
    if len(values):
        warnings.warn(
            f"The multipliers cannot be trusted at {len(values)} of the branch's "
            f"{len(branch.values)} points, with {branch.parameter} from {values.min():.9g} to "
            f"{values.max():.9g}; `trusted` marks the others. Stability is uncertain there, and "
            "bifurcations may be missing.",
            LcjaxWarning,
            stacklevel=4,
        )
    return branch


def _assembled(
    stepper: Stepper,
    name: str,
    walks: tuple[Walk | None, Walk],
    origin: SpecialPoint | None,
    ends: tuple[str, str],
    names: tuple[str, ...],
) -> Branch:
    """The branch of a walk back and a walk ahead, which start together or round an `origin`."""
    back, ahead = walks
    earlier = back.solutions[0 if origin else 1 :][::-1] if back else []
    solutions = earlier + ahead.solutions

    def special(found: Found, direction: int) -> SpecialPoint:
        first = len(earlier) - (origin is not None and direction < 0)
        return special_point(stepper, name, found, first + direction * found.row)

    def column(field: str) -> np.ndarray:
        return np.array([getattr(solution.summary, field) for solution in solutions])

    points = [special(found, -1) for found in reversed(back.found if back else [])]
    points += [dataclasses.replace(origin, index=len(earlier), parameter=name)] if origin else []
    points += [special(found, 1) for found in ahead.found]
    equations = stepper.cycle.model.equations
    rows = column("measured").reshape(len(solutions), len(names), _MEASURED_BEATS)
    measured = dict(zip(names, rows.swapaxes(0, 1), strict=True))
    units = {
        "parameter": equations.unit_of(name),
        "observed": equations.unit_of(equations.observed),
    }
    return Branch(
        model_name=equations.name,
        parameter=name,
        state_names=equations.state_names,
        observed_name=equations.observed,
        values=stepper.value + stepper.span * column("position"),
        periods=column("period"),
        stable=np.array([solution.spectrum.unstable == 0 for solution in solutions]),
        multipliers=np.array([solution.spectrum.multipliers for solution in solutions]),
        trusted=np.array([solution.spectrum.trusted for solution in solutions]),
        **{field: column(field) for field in ("beats", "y0", "low", "high", "observed")},
        apd90=measured["apd90"] if equations.paced else np.zeros((len(solutions), 0)),
        biomarkers=measured if names[1:] else {},
        units=units | {"time": equations.time_unit},
        special_points=with_turns(stepper, name, solutions, points),
        ends=ends,
    )


@on_host()
def trace_branch(
    model: Model,
    parameter: str,
    bounds: tuple[float, float],
    *,
    start: Cycle | SpecialPoint | None = None,
    method: Collocation | Equilibrium | None = None,
    max_points: int = 1000,
    biomarkers: bool = False,
) -> Branch:
    """Follow a cycle both ways in one parameter, round folds and along unstable parts.

    Args:
        model: the branch starts at its value of `parameter`.
        parameter: any parameter's name, `pacing.period` included.
        bounds: the lowest and highest value to go to.
        start: a cycle to start from, such as one of several rivals; by default the one that the
            initial state leads to. Or a period doubling or a Hopf point of a branch in the same
            parameter, to follow the cycles that begin there, whether they are stable or not. Or a
            branch point, to follow the branch that crosses there, both ways.
        method: `Collocation` with other tolerances, or `Equilibrium()` to follow a resting state.
        max_points: the most points in each direction. A branch that stops early keeps its points.
        biomarkers: whether to measure all biomarkers of each cycle, which doubles the time that a
            small model takes.

    Raises:
        NoCycleError: if there is no solution to start from.

    Warns:
        LcjaxWarning: if the multipliers of some points cannot be trusted, or a special point was
            `missed`.
    """
    name = model.parameter_name(parameter)
    if method is None and isinstance(start, SpecialPoint) and not start.period:
        method = Equilibrium()
    if method is None:
        inherit = isinstance(start, Cycle) and isinstance(start.method, Collocation | Equilibrium)
        method = start.method if inherit else Collocation()  # type: ignore[union-attr, assignment]
    if not isinstance(method, Collocation | Equilibrium):
        raise InputError("Branches are traced with `lcjax.Collocation()` or `lcjax.Equilibrium()`.")
    if max_points < 2:
        raise InputError(f"`max_points` must be at least 2, not {max_points}.")
    axis, origin = Axis(model, name), start if isinstance(start, SpecialPoint) else None
    if origin:
        check_switch(model, name, origin, method)
    low, high = axis.checked(bounds, *((origin.value, SLACK) if origin else (axis.value,)))
    names = ("apd90",) * model.equations.paced
    names = (*biomarker_names(model, _LEVELS),) if biomarkers and method.periodic else names
    stepper, solution, behind = starts_of(axis, (low, high), start, method, Measured(names))
    limits = (low - stepper.value) / stepper.span, (high - stepper.value) / stepper.span
    if origin and not limits[0] - SLACK <= solution.summary.position <= limits[1] + SLACK:
        raise InputError(
            f"The cycles that leave the {origin.kind} at {name} = {origin.value:g} lie outside the "
            f"bounds ({low:g}, {high:g}). Widen them."
        )
    halving = origin is not None and origin.kind == "period_doubling"
    ahead = Walk(stepper, solution, limits, max_points, halving).run()
    closed, back = ahead.end == "closed_loop", None
    if behind and not closed:
        back = Walk(stepper, behind, limits, max_points).run()
    first_end = back.end if back else ahead.end if closed or not origin else origin.kind
    assert first_end and ahead.end
    # A loop has passed its origin again, and so has named that.
    named = None if halving or closed else origin
    branch = _assembled(stepper, name, (back, ahead), named, (first_end, ahead.end), names)
    return _warn_if_incomplete(branch)
