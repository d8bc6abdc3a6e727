"""From one setting to another: the full step, then halved steps, then arclength round folds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lcjax.continuation.step import Anchor, StepPlan, keep, onwards, step
from lcjax.control import select
from lcjax.custom_types import Flag
from lcjax.periodic.newton import FINAL, PROBE, ROUGH, Path, Work, at_rest_on, solve_in_place
from lcjax.periodic.problem import AbstractProblem, Point, Setting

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


class Arrival(NamedTuple):
    point: Point
    arrived: Bool[Array, ""]
    error: Float[Array, ""]
    fallback: Int[Array, ""]
    work: Work


class _Walk(NamedTuple):
    anchor: Anchor
    length: Float[Array, ""]
    fallback: Int[Array, ""]
    probing: Bool[Array, ""]  # the first pass only finds the tangent
    refresh: Bool[Array, ""]
    arrived: Bool[Array, ""]
    lost: Bool[Array, ""]
    work: Work


def _advance(problem: AbstractProblem, path: Path, moving: Array, walk: _Walk) -> _Walk:
    anchor = walk.anchor
    arc = walk.fallback == ARCLENGTH
    left = 1 - anchor.iterate.position
    reach = walk.length * jnp.where(arc, anchor.heading[-1], 1.0)
    last = ~walk.probing & (reach * jnp.sign(left) >= jnp.abs(left) * (1 - 1e-9))
    plan = StepPlan(
        length=jnp.where(walk.probing, 0.0, jnp.where(last, left, walk.length)),
        by_arclength=arc & ~last,
        effort=jnp.where(walk.probing, PROBE, jnp.where(last, FINAL, ROUGH)),
        refresh=walk.refresh,
        wants_tangent=~last,
        max_jacobians=jnp.where(moving, _JACOBIANS_A_STEP, _JACOBIANS_FROM_A_GUESS),
    )
    trial, converged, work = step(problem, path, anchor, plan)
    accepted = converged & (~plan.by_arclength | (trial.heading @ anchor.heading > _STRAIGHT))

    tried = jnp.where(last & ~arc, left, walk.length)
    growth = jnp.where(work.jacobians <= 1, 2.0, jnp.where(work.jacobians == 2, 1.4, 1.0))
    length = tried * jnp.where(walk.probing, 1.0, jnp.where(accepted, growth, 0.5))
    turn_to_arc = ~arc & (length < _SHORTEST_HALVING)
    fallback = jnp.where(accepted, walk.fallback, jnp.maximum(walk.fallback, HALVED_STEPS))
    anchor = keep(accepted, trial, anchor)
    work = walk.work.plus(work._replace(continuation_steps=~walk.probing))
    lost = (arc & (length < _SHORTEST_ARC)) | (anchor.iterate.position < _FURTHEST_BACK)
    return _Walk(
        anchor=anchor,
        length=jnp.where(
            turn_to_arc, _FIRST_ARC, jnp.minimum(length, jnp.where(arc, _LONGEST_ARC, 1))
        ),
        fallback=jnp.where(turn_to_arc, ARCLENGTH, fallback),
        probing=jnp.zeros((), bool),
        refresh=~walk.probing,
        arrived=accepted & last,
        lost=lost | ~moving,
        work=work,
    )


def stay(problem: AbstractProblem, point: Point, max_steps: int) -> Arrival:
    """What `follow` does from a guess at the target, in a little over half the compiled code."""
    iterate, converged, work = solve_in_place(problem, point, True, _JACOBIANS_FROM_A_GUESS)
    x, mesh = select(converged, iterate.point[:2], point[:2])
    return Arrival(
        point=iterate.point._replace(x=x, mesh=mesh),
        arrived=converged & (work.newton_steps <= max_steps),
        error=jnp.where(converged, iterate.error, 0.0),
        fallback=jnp.array(FULL_STEP, int),
        work=work._replace(continuation_steps=jnp.ones((), int)),
    )


def follow(
    problem: AbstractProblem,
    point: Point,
    target: Setting,
    linearised: Flag,
    limits: tuple[Any, int],
) -> Arrival:
    """Continue `point` from its own setting to `target`, within `limits` of steps.

    If the two are the same, this is one Newton solve, and `point` need only be a guess. Unless
    `linearised`, the point's factors are not used. The limits are on continuation and Newton steps.
    """
    max_path_steps, max_steps = limits

    def unfinished(walk: _Walk) -> Array:
        within = (walk.work.continuation_steps < max_path_steps) & (
            walk.work.newton_steps < max_steps
        )
        return ~walk.arrived & ~walk.lost & within

    direction = jax.tree.map(jnp.subtract, target, point.setting)
    moving = jnp.any(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(direction)]) != 0)
    path = Path(point.setting, direction, point.linearisation.scale)
    iterate = at_rest_on(problem, point)
    no = jnp.zeros((), bool)
    walk = _Walk(
        anchor=Anchor(iterate, onwards(problem, path, iterate)),
        length=jnp.ones(()),
        fallback=jnp.array(FULL_STEP, int),
        probing=moving,
        refresh=~jnp.asarray(linearised),
        arrived=no,
        lost=no,
        work=Work.none(),
    )
    walk = jax.lax.while_loop(
        unfinished,
        lambda walk: _advance(problem, path, moving, walk),
        walk,
    )
    iterate = walk.anchor.iterate
    arrived = walk.arrived & (walk.work.newton_steps <= max_steps)
    # The sum along the path can differ from the target in its last bit.
    point = iterate.point._replace(setting=target)
    return Arrival(point, arrived, iterate.error, walk.fallback, walk.work)
