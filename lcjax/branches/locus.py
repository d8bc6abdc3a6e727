"""`trace_locus`: a special point followed in two parameters."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from lcjax.branches.axis import Axis
from lcjax.branches.branch import Measured
from lcjax.branches.locus_walk import Corrector, LocusWalk
from lcjax.branches.special import ORBITS, SpecialPoint
from lcjax.branches.walk import SLACK
from lcjax.compiling.host import on_host
from lcjax.cycles.branching.plane import Plane
from lcjax.cycles.branching.starts import Orbit, guessed, simulated
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.methods import Collocation, Equilibrium, Method
from lcjax.errors import InputError, NoCycleError, count
from lcjax.models.model import Model, theta_of

KINDS = ("fold", "period_doubling", "torus", "hopf")


@dataclasses.dataclass(frozen=True, eq=False)
class Locus:
    """A curve of special points, from one end to the other. Arrays have one row a point.

    Attributes:
        model_name: the name of the model.
        kind: that of the special point.
        parameters: the names of the two parameters, in the order of the bounds.
        state_names: the columns of `y0`.
        values: a column for each parameter.
        periods: of the cycle, or of those born at a Hopf point. Zero for a fold of equilibria.
        y0: the state at time zero.
        multipliers: as in `Cycle.multipliers`.
        ends: why the first and the last point are ends: "bound", "closed_loop", "hopf" (the cycle
            shrinks to a point), "bogdanov_takens" or "resonance" (the complex pair of a Hopf or
            torus point becomes real), "infinite_period", "step_budget" or "no_convergence".
        units: those of the two parameters, where the model states them.
    """

    model_name: str
    kind: str
    parameters: tuple[str, str]
    state_names: tuple[str, ...]
    values: np.ndarray = dataclasses.field(repr=False)
    periods: np.ndarray = dataclasses.field(repr=False)
    y0: np.ndarray = dataclasses.field(repr=False)
    multipliers: np.ndarray = dataclasses.field(repr=False)
    ends: tuple[str, str]
    units: tuple[str, ...] = ("", "")


def _names(model: Model, point: SpecialPoint, bounds: Mapping[str, object]) -> list[str]:
    """The two parameters, in the user's order."""
    if not isinstance(point, SpecialPoint) or point.kind not in KINDS:
        found = point.kind if isinstance(point, SpecialPoint) else type(point).__name__
        raise InputError(
            f"A locus starts at one of a branch's `special_points` of the kinds "
            f"{', '.join(KINDS)}, and not at a {found}."
        )
    if len(point.state) != len(model.state_names):
        raise InputError("The point is of a model with other states. Give the model of its branch.")
    names = list(map(model.parameter_name, bounds)) if isinstance(bounds, Mapping) else []
    if len(set(names)) != 2 or len(names) != 2:
        raise InputError(
            'Give the bounds of two different parameters, as in {"a": (0, 1), "b": (0, 2)}.'
        )
    if point.parameter not in (None, *names):
        raise InputError(
            f"The point is on a branch in {point.parameter}, so that must be one of the two "
            "parameters."
        )
    return names


def _guess(model: Model, point: SpecialPoint, method: Method | None) -> Cycle | None:
    state = np.array(point.state)
    if point.kind == "hopf" or not point.period:
        resting = method if isinstance(method, Equilibrium) else Equilibrium()
        return guessed(model, resting, Orbit(np.arange(2.0), np.stack([state, state])))[0]
    if isinstance(method, Equilibrium):
        raise InputError(f"This {point.kind} is one of cycles. Use `lcjax.Collocation()`.")
    method = method or Collocation()
    samples = ORBITS.get(point) or simulated(model, method, state, point.period, 1)
    return None if samples is None else guessed(model, method, samples)[0]


@on_host()
def trace_locus(
    model: Model,
    point: SpecialPoint,
    bounds: Mapping[str, tuple[float, float]],
    *,
    method: Collocation | Equilibrium | None = None,
    max_points: int = 1000,
) -> Locus:
    """Follow a fold, period doubling, torus or Hopf point both ways in two parameters.

    Args:
        model: the model that the point's branch was traced with.
        point: one of that branch's `special_points`.
        bounds: the lowest and highest value, by name, of the branch's parameter and of another.
        method: `Collocation` or `Equilibrium` with other tolerances. Hopf points are equilibria.
        max_points: the most points in each direction. A locus that stops early keeps its points.

    Raises:
        NoCycleError: if the model has no such point to start from.
    """
    names = _names(model, point, bounds)
    count(max_points, "`max_points`", 2)
    if not isinstance(method, Collocation | Equilibrium | None):
        raise InputError("Loci are traced with `lcjax.Collocation()` or `lcjax.Equilibrium()`.")
    # Inside, the branch's parameter comes first.
    order = slice(None, None, -1 if point.parameter == names[1] else 1)
    own, other = names[order]
    first = Axis(model, own)
    second = Axis(first.at(point.value), other)
    start, given = np.array([point.value, second.value]), list(bounds.values())[order]
    limits = first.checked(given[0], start[0], SLACK), second.checked(given[1], start[1])
    directions = np.stack([first.across(limits[0]), second.across(limits[1])])
    spans, relative = np.ptp(limits, axis=1), (np.array(limits).T - start).T
    corner = Axis(first.at(limits[0][1]), other).at(limits[1][1])
    expected = theta_of(second.model.values) + relative[:, 1] / spans @ directions
    if not np.allclose(
        theta_of(corner.values), expected, 1e-9, 1e-9 * np.abs(directions).max(axis=0)
    ):
        raise InputError(
            f"One of {own} and {other} is computed from the other, so they make no plane. Choose "
            "two that are independent."
        )

    cycle = _guess(second.model, point, method)
    corrector = cycle and Corrector(Plane(cycle, directions, Measured()), point.kind)
    if not corrector or (here := corrector.first()) is None:
        raise NoCycleError(
            f"The locus has no start: no {point.kind} could be solved at {own} = "
            f"{point.value:.9g}. Give the model that the branch was traced with. If the point is "
            "from a file and its cycle is very unstable, trace the branch again."
        )
    ahead = LocusWalk(corrector, here, relative / spans[:, None], max_points).run()
    rows, first_end = ahead.rows, ahead.end
    if ahead.end != "closed_loop":
        back = LocusWalk(corrector, here.reversed(), ahead.limits, max_points).run()
        rows, first_end = back.rows[:0:-1] + rows, back.end
    positions, periods, y0, multipliers = map(np.array, zip(*rows, strict=True))
    values = np.clip(start + spans * positions, *np.array(limits).T)[:, order]
    assert first_end and ahead.end
    named = model.equations.name, point.kind, (names[0], names[1]), model.state_names
    units = tuple(map(model.equations.unit_of, names))
    return Locus(*named, values, periods, y0, multipliers, (first_end, ahead.end), units)
