"""A cheap, unchecked solve, for samplers that reject most of what they propose."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from lcjax.control import one_at_a_time, select
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.derivative import timing
from lcjax.cycles.methods import AbstractSimulation
from lcjax.models.model import Model
from lcjax.periodic.newton import chord_only
from lcjax.results import RESULTS, either

# The error left in a draft, as a share of its distance from the start. A proposal changes the
# log-likelihood by a few units, whatever the data, so the draft's is out by a few thousandths.
_LEFT = 2e-3


def draft_cycle(model: Model, start: Cycle) -> tuple[Cycle, Bool[Array, ""]]:
    """Chord iterations from `start` with its factors, and whether they converged.

    Neither stability nor the discretisation error is checked, so the draft's result is
    `not_converged`, and its `y0` is still that of `start`. Pass it to `find_cycle` as the `start`
    to have it checked, or to carry on from `start` if it failed.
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
