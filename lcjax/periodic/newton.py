"""The one Newton solver: chord iterations, with new Jacobians and new meshes when they pay."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from lcjax.arrays import appended, tracing, xp
from lcjax.control import finite, select, when, while_loop
from lcjax.custom_types import AnyArray, Flag, Integer, Real
from lcjax.periodic.chord import Corrected, Stopping, chord
from lcjax.periodic.problem import AbstractProblem, Homotopy, Point
from lcjax.periodic.root_finder import find_root

#: How hard to work: only find the sensitivity; get near enough to step on from; or meet the
#: tolerances and end with the Jacobian of the solution itself.
PROBE, ROUGH, FINAL = 0, 1, 2
_MAX_REMESHES = 4

#: In tolerances, as are the next four. A Jacobian this near the solution counts as its own.
NEAR = np.float64(3.0)
# The step from a new Jacobian leaves an error of its own square, so one below this is the last.
_AT_ONCE = 100.0
_ROUGH_TOLERANCE = 2000.0
_ROUGH_ERROR = 1000.0
_CORRECTABLE = 1000.0
# After a run of iterations, a correction this many times a state's size calls for a shorter step.
_ASTRAY = 1.0
# A user's root finder must get as near as the noise at which chord iterations stop. If it does not,
# it is run again while what is left is less than this share of how far it went.
_ROOT_TOLERANCE, _ROOT_PROGRESS = 0.05, 0.5
# The mesh of a long rhythm moves with corrections between these shares of a state's size.
_PLACED, _LOST, _MOST_MOVES = 3e-4, 100.0, 8


class Path(NamedTuple):
    """The parameters `origin + position * direction`, and state sizes to measure arclength by."""

    origin: Homotopy
    direction: Homotopy
    scale: Float[AnyArray, " n"]

    def at(self, position: Real) -> Homotopy:
        return self.origin.moved(self.direction, position)


class Work(NamedTuple):
    newton_steps: Integer = np.int64(0)
    jacobians: Integer = np.int64(0)
    remeshes: Integer = np.int64(0)
    continuation_steps: Integer = np.int64(0)

    def plus(self, other: "Work") -> "Work":
        return Work(*(a + b for a, b in zip(self, other, strict=True)))


class Iterate(NamedTuple):
    """A point on a path, with its sensitivity dx/d(position) and its discretisation error."""

    point: Point
    position: Real
    sensitivity: Float[AnyArray, " unknowns"]
    error: Real
    density: Float[AnyArray, " intervals"]


class Request(NamedTuple):
    """What a Newton solve should do.

    Corrections stay perpendicular to `across`, a direction in the problem's features followed by
    the position. With none, or one along the position alone, the position stays where it is.
    """

    across: Float[AnyArray, " features+1"] | None
    effort: Integer
    refresh: Flag  # the Jacobian, before iterating
    wants_sensitivity: Flag
    max_jacobians: Integer
    remesh: Flag | None = None  # before anything else; with None the mesh is never changed
    near: Real = NEAR  # how far from the solution its Jacobian may be formed
    # Whether to estimate the error only with that Jacobian, which a coarse mesh then wastes.
    trusts_mesh: Flag = np.False_
    last_step: Real = np.float64(0)  # if one with the guess's factors led to it, in tolerances


class _Progress(NamedTuple):
    iterate: Iterate
    remesh: Flag
    refresh: Flag
    accurate: Flag  # whether the last round converged, on a mesh that is to be kept
    converged: Flag
    stopped: Flag
    work: Work


def initial_iterate(problem: AbstractProblem, point: Point) -> Iterate:
    """`point` at position zero, with nothing known about it yet."""
    zero = np.float64(0)
    return Iterate(point, zero, xp.zeros_like(point.x), zero, problem.even_density())


def _with_fronts_placed(problem: AbstractProblem, point: Point) -> tuple[Point, Integer]:
    """Newton's method in which the mesh moves with each step, and how many steps it took.

    A tiny change to a slow state shifts each spike of a burst a little more than the last.
    """

    def size(carry: tuple[Point, AnyArray, Integer]) -> Real:
        return xp.abs(carry[1] * carry[0].linearisation.weights).max() * problem.rtol

    def step(carry: tuple[Point, AnyArray, Integer]) -> tuple[Point, AnyArray, Integer]:
        point, change, count = carry
        x, mesh = problem.moved(point, change, point.linearisation.scale)
        point = point._replace(x=x, mesh=mesh)
        point = point._replace(linearisation=problem.linearise(point))
        return point, problem.newton_step(point), count + 1

    def unfinished(carry: tuple[Point, AnyArray, Integer]) -> Flag:
        return (size(carry) > _PLACED) & (size(carry) < _LOST) & (carry[2] < _MOST_MOVES)

    first: tuple[Point, AnyArray, Integer] = point, problem.newton_step(point), np.int64(0)
    point, _, count = while_loop(unfinished, step, first)
    return point, count


def _prepare(problem: AbstractProblem, path: Path, request: Request, state: _Progress) -> _Progress:
    """Remesh, relinearise and find the sensitivity, each if it is due."""
    iterate = state.iterate
    point = iterate.point._replace(homotopy=path.at(iterate.position))
    remesh = False if request.remesh is None else state.remesh
    x, mesh = when(remesh, lambda _: problem.remesh(point, iterate.density), point[:2])
    point = point._replace(x=x, mesh=mesh)
    linearisation = when(state.refresh, lambda _: problem.linearise(point), point.linearisation)
    point, moves = point._replace(linearisation=linearisation), np.int64(0)
    if problem.long and problem.movable:
        fixed = request.across is None or ~request.across[:-1].any()
        placing = state.refresh & fixed & (request.effort != PROBE)
        point, moves = when(placing, lambda _: _with_fronts_placed(problem, point), (point, moves))

    def sensitivity_here(_: Any) -> AnyArray:
        return finite(-problem.solve(point, problem.slope(point, path.direction)))

    sensitivity = when(request.wants_sensitivity, sensitivity_here, iterate.sensitivity)
    return state._replace(
        iterate=iterate._replace(point=point, sensitivity=sensitivity),
        work=state.work.plus(
            Work(newton_steps=moves, jacobians=state.refresh, remeshes=state.remesh)
        ),
    )


class _System:
    """The equations of one round, whose last unknown is the distance moved along the path."""

    def __init__(
        self, problem: AbstractProblem, path: Path, request: Request, state: _Progress
    ) -> None:
        self.problem, self.point, self.direction = problem, state.iterate.point, path.direction
        self.across, self.scale = request.across, path.scale
        self.first = appended(self.point.x, 0.0)
        self.weights = appended(self.point.linearisation.weights, 1 / problem.rtol)
        self.along = appended(state.iterate.sensitivity, 1.0)
        self.normal = xp.zeros_like(self.point.x)
        self.turns = self.across is not None and self.across[:-1].any()
        if self.across is not None and tracing():
            # One gradient is cheaper than a slope in every iteration, but only JAX can form it.
            self.normal = when(self.turns, jax.grad(self._in_features), self.normal)
        self.slant = None if self.across is None else self.travelled(self.along)

    def _in_features(self, change: AnyArray) -> Real:
        assert self.across is not None
        return self.problem.feature_slope(self.point, self.scale, change) @ self.across[:-1]

    def travelled(self, change: AnyArray) -> Real:
        """How far a change of the unknowns and the position goes along `across`, to first order."""
        assert self.across is not None
        by_slope = not tracing() and self.turns
        features = self._in_features(change[:-1]) if by_slope else self.normal @ change[:-1]
        return finite(features) + self.across[-1] * change[-1]

    def at(self, value: AnyArray) -> Point:
        _, mesh, homotopy, linearisation = self.point
        homotopy = homotopy.moved(self.direction, value[-1]) if self.slant is not None else homotopy
        return Point(value[:-1], mesh, homotopy, linearisation)

    def bordered(self, change: AnyArray) -> AnyArray:
        """Keller's bordering: a change at a fixed position becomes one normal to `across`."""
        change = appended(change, 0.0)
        if self.slant is None or not (tracing() or self.turns):
            return change
        return change - self.travelled(change) / self.slant * self.along

    def correction(self, value: AnyArray) -> tuple[AnyArray, Flag]:
        """Newton's correction, and whether the residual passes the problem's own test."""
        residual = self.problem.residual(self.at(value))
        closes = self.problem.closes(residual, self.point.linearisation.scale)
        return self.bordered(self.problem.solve(self.point, residual)), closes

    def size(self, change: AnyArray) -> Real:
        """The largest entry, in tolerances."""
        return xp.abs(change * self.weights).max()


def _by_chord(system: _System, request: Request, state: _Progress) -> Corrected:
    fresh, final = state.refresh, xp.equal(request.effort, FINAL)

    def correct(value: AnyArray) -> tuple[AnyArray, Flag]:
        correction, closes = system.correction(value)
        return correction, closes | ~(final & fresh)

    tolerance = select(final, select(fresh, 1.0, 2 / 3 * request.near), _ROUGH_TOLERANCE)
    slowest, skip = system.problem.slowest_contraction, xp.equal(request.effort, PROBE)
    at_once = select(fresh, select(state.remesh, _AT_ONCE, xp.minimum(request.near, _AT_ONCE)), 0.0)
    last_step = select(fresh, 0.0, request.last_step)
    stopping = Stopping(tolerance, 0.0, slowest, fresh, skip, at_once, last_step)
    return chord(correct, system.first, system.weights, stopping)


def _by_root_finder(system: _System, request: Request, state: _Progress) -> Corrected:
    """Only the user's root finder moves the iterate. lcjax's factors measure what it leaves."""
    first, wanted = system.first, xp.not_equal(request.effort, PROBE)
    arguments = system.problem, system.point, system.direction, system.across, system.scale
    # After a round that converged, this one only checks it with the solution's own Jacobian.
    value, steps = when(
        wanted & ~state.accurate, lambda _: find_root(*arguments), (first, np.int64(0))
    )
    left = when(wanted, lambda _: system.size(system.correction(value)[0]), np.float64(0))
    converged = left < select(request.effort == FINAL, _ROOT_TOLERANCE, _ROUGH_TOLERANCE)
    improving = state.accurate | (left < _ROOT_PROGRESS * system.size(value - first))
    return Corrected(select(converged | improving, value, first), converged, left, improving, steps)


def _round(problem: AbstractProblem, path: Path, request: Request, state: _Progress) -> _Progress:
    """One run of iterations, and the decision on what must follow it."""
    state = _prepare(problem, path, request, state)
    iterate, fresh, work = state.iterate, state.refresh, state.work
    system, final = _System(problem, path, request, state), xp.equal(request.effort, FINAL)
    correct = _by_chord if problem.root_finder is None else _by_root_finder
    run = correct(system, request, state)
    point, converged = system.at(run.value), run.converged
    exact = fresh & (system.size(run.value - system.first) < request.near)

    def estimated(_: Any) -> tuple[Real, AnyArray, AnyArray]:
        # Near a fold the error is unbounded at a fixed position, but not across the branch.
        errors, density = problem.error(point)
        errors = system.bordered(errors)
        error = system.size(errors)
        corrected = select(error < _CORRECTABLE, point.x - errors[:-1], point.x)
        return select(xp.isfinite(error), error, np.inf), density, corrected

    checked = converged & (fresh | ~request.trusts_mesh)
    estimate = checked & ~state.accurate & (request.effort != PROBE)
    error, density, corrected = when(estimate, estimated, (iterate.error, iterate.density, point.x))
    too_coarse = estimate & (error > select(final, 1.0, _ROUGH_ERROR))
    may_remesh = problem.has_mesh and request.remesh is not None
    remesh = too_coarse & may_remesh & (work.remeshes < _MAX_REMESHES)
    # Without its error, the solution is often near enough to the next mesh's for one Jacobian.
    point = point._replace(x=select(remesh, corrected, point.x))
    done = converged & ~remesh & (exact | ~final)
    astray = run.last_correction * problem.rtol > _ASTRAY
    stuck = fresh & ~converged & (~run.improving | astray)
    spent = ~converged & (work.jacobians >= request.max_jacobians + 2 * work.remeshes)
    spent |= work.jacobians >= request.max_jacobians + 3 * _MAX_REMESHES
    return _Progress(
        iterate=Iterate(
            point, iterate.position + run.value[-1], iterate.sensitivity, error, density
        ),
        remesh=remesh,
        refresh=np.True_,
        accurate=checked & ~remesh,
        converged=done,
        stopped=done | stuck | spent,
        work=work.plus(Work(newton_steps=run.steps)),
    )


def newton(
    problem: AbstractProblem, path: Path, guess: Iterate, request: Request
) -> tuple[Iterate, Flag, Work]:
    """Correct `guess` onto the path's solutions. Gives it, whether it converged, and the work.

    A solution can converge and still have an `error` above one, if its mesh is too small.
    """
    no = np.False_
    remesh = no if request.remesh is None else request.remesh
    state = _Progress(guess, remesh, remesh | request.refresh, no, no, no, Work())
    state = while_loop(lambda at: ~at.stopped, lambda at: _round(problem, path, request, at), state)
    positive = problem.period(state.iterate.point.x, state.iterate.point.mesh) >= 0
    return state.iterate, state.converged & positive, state.work
