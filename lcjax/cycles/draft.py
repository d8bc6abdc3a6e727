"""A cheap, unchecked solve, for samplers that reject most of what they propose, and its check."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from lcjax.control import one_at_a_time, select
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.derivative import timing
from lcjax.cycles.methods import AbstractSimulation
from lcjax.cycles.verdict import judge
from lcjax.models.model import Model
from lcjax.periodic.newton import chord_only, polish
from lcjax.results import RESULTS, either

# The error left in a draft, as a share of its distance from the start. A proposal changes the
# log-likelihood by a few units, whatever the data, so the draft's is out by a few thousandths.
_LEFT = 2e-3


def draft_cycle(model: Model, start: Cycle) -> tuple[Cycle, Bool[Array, ""]]:
    """Chord iterations from `start` with its factors, and whether they converged.

    Neither stability nor the discretisation error is checked, so the draft's result is
    `not_converged`, and its `y0` is still that of `start`. `confirm_cycle` checks it. So does
    `find_cycle`, given it as `start`, which also carries on from a draft that failed.
    """
    if isinstance(start.method, AbstractSimulation):
        return start, jnp.zeros((), bool)
    carried = start._carried
    theta = jax.lax.stop_gradient(jnp.array(model.values, float))
    problem, point = carried.problem, carried.point
    iterate = one_at_a_time(functools.partial(chord_only, share=_LEFT))
    x, converged = iterate(problem, point._replace(setting=problem.target(theta)))
    states = jnp.stack([model.initial_state, problem.start(x)])
    converged &= carried.solved & ~problem.conserved.is_stale(theta, states)
    converged &= (model.initial_state == problem.initial_state).all()
    x, theta = select(converged, (x, theta), (point.x, jnp.asarray(point.setting.theta)))
    period, origin, _ = timing(problem, x, point.mesh, carried.section)
    point = point._replace(x=x, setting=point.setting._replace(theta=theta))
    draft = dataclasses.replace(
        start,
        model=model,
        result=either(converged, RESULTS.not_converged, start.result),
        period=period,
        _carried=carried._replace(point=point, origin=origin),
    )
    return draft, converged


def confirm_cycle(model: Model, draft: Cycle) -> Cycle:
    """Solve to tolerance from a draft, and hold the solution to every test of `find_cycle`.

    It has no fallback, and so compiles in half the time. Its result is `successful` or else
    `not_converged`, which only means that `find_cycle` must decide.
    """
    carried = draft._carried
    problem, theta = carried.problem, jnp.array(model.values, float)
    iterate, converged, work = polish(
        problem, carried.point._replace(setting=problem.target(theta))
    )
    point = iterate.point
    verdict = judge(problem, point, carried.section, point.setting.gap)
    states = jnp.stack([model.initial_state, problem.start(point.x)])
    sound = converged & (iterate.error <= 1) & (verdict.result == RESULTS.successful)
    sound &= carried.solved & ~verdict.misplaced & ~problem.conserved.is_stale(theta, states)
    sound &= (model.initial_state == problem.initial_state).all()
    period, origin, y0 = timing(problem, point.x, point.mesh, verdict.section)
    stats = jax.tree.map(jnp.zeros_like, draft.stats) | work._asdict() | {"error": iterate.error}
    return dataclasses.replace(
        draft,
        model=model,
        result=either(sound, RESULTS.successful, RESULTS.not_converged),
        period=period,
        y0=y0,
        multipliers=verdict.multipliers,
        stats=stats,
        _carried=carried._replace(
            point=point, section=verdict.section, origin=origin, laps=verdict.laps
        ),
    )
