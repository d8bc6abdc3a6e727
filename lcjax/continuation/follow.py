"""Continuation to a target: the full step, then halved steps, then arclength round folds."""

from typing import Any, NamedTuple

import numpy as np

from lcjax.arrays import xp
from lcjax.continuation.step import FAR, Tangent, along_position, relative_size, step, tangent_at
from lcjax.control import first_that_holds, select, when, while_loop
from lcjax.custom_types import AnyArray, Flag, Integer, Real
from lcjax.periodic.newton import (
    FINAL,
    PROBE,
    ROUGH,
    Iterate,
    Path,
    Request,
    Work,
    initial_iterate,
    newton,
)
from lcjax.periodic.problem import AbstractProblem, Homotopy, Point

#: The first three of `lcjax.results.FALLBACKS`.
FULL_STEP, HALVED_STEPS, ARCLENGTH = 0, 1, 2

# Halving below this share of the way suggests a fold, which only arclength can pass.
_SHORTEST_HALVING = 1 / 40
_FIRST_ARC, _SHORTEST_ARC, _LONGEST_ARC = 0.03, 5e-4, 0.25
# An arclength step that turns more sharply than this (a cosine) may have changed branch.
_STRAIGHT = 0.7
# Past this the branch is not leading to the target, and simulation is the better way.
_FURTHEST_BACK = -0.5
_JACOBIANS_A_STEP = 4
_JACOBIANS_FROM_A_GUESS = 10
# A step with a near neighbour's factors seldom leaves more than this share of itself.
_CONTRACTION = 0.08
# A step of this share of a state's size moves fronts enough that the mesh had better follow them.
_SHIFTING = 0.003


class Arrival(NamedTuple):
    point: Point
    arrived: Flag
    error: Real
    fallback: Integer
    work: Work


class Limits(NamedTuple):
    path_steps: Integer
    newton_steps: int
    near: Real  # as in a `Request`


class _Walk(NamedTuple):
    iterate: Iterate  # the last solution
    tangent: Tangent  # along the position alone, until the walk turns to arclength
    length: Real
    fallback: Integer
    probing: Flag  # the first pass only finds the sensitivity
    refresh: Flag
    arrived: Flag
    lost: Flag
    work: Work


def _kept(accepted: Flag, trial: Iterate, last: Iterate) -> Iterate:
    """`trial` if it is accepted, otherwise `last`, whose next step must then `refresh`.

    Both come back with the trial's factors, so that those are never held twice or copied.
    """

    def with_factors(iterate: Iterate, linearisation: Any) -> Iterate:
        return iterate._replace(point=iterate.point._replace(linearisation=linearisation))

    chosen = select(accepted, with_factors(trial, None), with_factors(last, None))
    return with_factors(chosen, trial.point.linearisation)


def _advance(
    problem: AbstractProblem, path: Path, moving: Flag, limits: Limits, walk: _Walk
) -> _Walk:
    arc, left = walk.fallback == ARCLENGTH, 1 - walk.iterate.position
    reach = walk.length * walk.tangent[-1]
    last = ~walk.probing & (reach * xp.sign(left) >= xp.abs(left) * (1 - 1e-9))
    length = first_that_holds((walk.probing, 0.0), (last, left), otherwise=walk.length)
    request = Request(
        across=select(last, along_position(problem), walk.tangent),
        effort=first_that_holds((walk.probing, PROBE), (last, FINAL), otherwise=ROUGH),
        refresh=walk.refresh,
        wants_sensitivity=~last,
        max_jacobians=select(moving, _JACOBIANS_A_STEP, _JACOBIANS_FROM_A_GUESS),
        near=limits.near,
    )
    trial, converged, work = step(problem, path, walk.iterate, length, request)

    def tangent_if(wanted: Flag, iterate: Iterate, previous: Tangent) -> Tangent:
        return when(wanted, lambda _: tangent_at(problem, path, iterate, previous), previous)

    tangent = tangent_if(converged & arc & ~last, trial, walk.tangent)
    accepted = converged & (tangent @ walk.tangent > _STRAIGHT)
    iterate = _kept(accepted, trial, walk.iterate)
    growth = first_that_holds(
        (walk.probing, 1.0),
        (~accepted, 0.5),
        (work.jacobians <= 1, 2.0),
        (work.jacobians == 2, 1.4),
        otherwise=1.0,
    )
    length = growth * select(last & ~arc, left, walk.length)
    turn_to_arc = ~arc & (length < _SHORTEST_HALVING)
    fallback = select(accepted | arc, walk.fallback, HALVED_STEPS)
    return _Walk(
        iterate=iterate,
        tangent=tangent_if(turn_to_arc, iterate, select(accepted, tangent, walk.tangent)),
        length=select(turn_to_arc, _FIRST_ARC, xp.minimum(length, select(arc, _LONGEST_ARC, 1.0))),
        fallback=select(turn_to_arc, ARCLENGTH, fallback),
        probing=np.False_,
        refresh=~walk.probing,
        arrived=accepted & last,
        lost=(arc & (length < _SHORTEST_ARC)) | (iterate.position < _FURTHEST_BACK) | ~moving,
        work=walk.work.plus(work._replace(continuation_steps=~walk.probing)),
    )


def follow(
    problem: AbstractProblem, point: Point, target: Homotopy, linearised: Flag, limits: Limits
) -> Arrival:
    """Continue `point` from its own homotopy parameters to `target`.

    If the two are the same, this is one Newton solve, and `point` need only be a guess. Unless
    `linearised`, the point's factors are not used.
    """

    def unfinished(walk: _Walk) -> Flag:
        within = walk.work.continuation_steps < limits.path_steps
        return ~walk.arrived & ~walk.lost & within & (walk.work.newton_steps < limits.newton_steps)

    direction = target.moved(point.homotopy, -1.0)
    moving = xp.concatenate([xp.ravel(each) for each in direction]).any()
    path = Path(point.homotopy, direction, point.linearisation.scale)
    walk = _Walk(
        iterate=initial_iterate(problem, point),
        tangent=along_position(problem),
        length=np.float64(1),
        fallback=np.int64(FULL_STEP),
        probing=moving,
        refresh=~linearised,
        arrived=np.False_,
        lost=np.False_,
        work=Work(),
    )
    walk = while_loop(unfinished, lambda walk: _advance(problem, path, moving, limits, walk), walk)
    arrived = walk.arrived & (walk.work.newton_steps <= limits.newton_steps)
    # The sum along the path can differ from the target in its last bit.
    point = walk.iterate.point._replace(homotopy=target)
    return Arrival(point, arrived, walk.iterate.error, walk.fallback, walk.work)


def _standing(point: Point, target: Homotopy) -> Path:
    """The path that stays at `target`."""
    return Path(target, target.moved(target, -1.0), point.linearisation.scale)


def correct_after(
    problem: AbstractProblem, point: Point, change: AnyArray, near: Real, trusts_mesh: bool
) -> Arrival:
    """Newton at the point's own parameters, given the `change` of its first iteration.

    A solution's mesh is trusted, and moves with all but a small change. Any mesh moves with a `FAR`
    one, and then needs new factors.
    """
    size = relative_size(problem, point, change)
    if trusts_mesh and problem.movable and _SHIFTING < size <= FAR:
        x, mesh = problem.moved(point, change, point.linearisation.scale)
        point, change = point._replace(x=x, mesh=mesh), 0 * change
    request = Request(
        across=along_position(problem),
        effort=np.int64(FINAL),
        refresh=np.bool_(trusts_mesh and _CONTRACTION * size / problem.rtol < near),
        wants_sensitivity=np.False_,
        max_jacobians=np.int64(_JACOBIANS_A_STEP - 1),
        near=near,
        trusts_mesh=np.bool_(trusts_mesh),
        last_step=size / problem.rtol,
    )
    path = _standing(point, point.homotopy)
    iterate = initial_iterate(problem, point)._replace(sensitivity=change)
    iterate, converged, work = step(problem, path, iterate, np.float64(1), request)
    work = work.plus(Work(newton_steps=np.int64(1), continuation_steps=np.int64(1)))
    return Arrival(iterate.point, converged, iterate.error, np.int64(FULL_STEP), work)


def correct(problem: AbstractProblem, point: Point, target: Homotopy) -> Arrival:
    """`follow` with no steps: Newton at `target`, from the point's own mesh and factors."""
    path = _standing(point, target)
    request = Request(None, FINAL, np.False_, np.False_, _JACOBIANS_A_STEP)
    iterate, converged, work = newton(problem, path, initial_iterate(problem, point), request)
    return Arrival(iterate.point, converged, iterate.error, np.int64(FULL_STEP), work)
