"""A stretch of time after a stimulus, with its steps, for a model with resets or angles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lcjax.compiling.kernel import kernel
from lcjax.control import strongly_typed, with_entry
from lcjax.custom_types import AnyArray, Result
from lcjax.flow.integrator import Integrator
from lcjax.flow.records import TriggerDepths
from lcjax.flow.stretches import KNOTS

# A piece that ends within this share of the time after a stretch does, ends with it.
_ROUNDING = 1e-12


class Position(NamedTuple):
    """How far a stretch has come."""

    piece: Int[AnyArray, ""]
    t: Float[AnyArray, ""]  # since that began
    y: Float[AnyArray, " n"]
    triggers: Float[AnyArray, " triggered"]  # or NaN, if they are still to be read
    depths: TriggerDepths


class HybridSteps(NamedTuple):
    """Runs of `KNOTS` without their first samples. A reset is a run of no length."""

    times: Float[AnyArray, "runs knots"]
    states: Float[AnyArray, "runs knots n"]
    count: Int[AnyArray, ""]  # type: ignore[assignment]
    position: Position
    finished: AnyArray
    result: Result


@kernel("integrator")
def hybrid_steps(integrator: Integrator, theta: Array, start: Position, end: Array) -> HybridSteps:
    """Go on towards the time `end` for at most `max_steps` steps. The last piece has no end."""
    from lcjax.flow.hybrid import Motion
    from lcjax.flow.hybrid_maps import stepping_of
    from lcjax.flow.orbit import FIRST_STEP
    from lcjax.flow.solvers import simulator_of

    stepping = stepping_of(integrator, simulator_of(integrator), theta, end, integrator.rtol)
    edges, last = stepping.edges, len(stepping.edges) - 2

    def step(carry: tuple[Motion, HybridSteps]) -> tuple[Motion, HybridSteps]:
        before, steps = carry
        begin, finish = edges[before.piece], edges[before.piece + 1]
        passes = (before.piece < last) & (finish <= end * (1 + _ROUNDING))
        motion, taken = stepping.advance(before, jnp.where(passes, finish, end) - begin)
        finished = (motion.piece > before.piece) & ~passes
        times = before.t + (taken.until - before.t) * KNOTS[1:]
        states = jax.vmap(taken.interpolation.evaluate)(times).at[-1].set(taken.end.before)
        jump = taken.end.before + KNOTS[1:, None] * (taken.end.after - taken.end.before)
        runs = (
            (
                taken.kept & (taken.until > before.t),
                (begin + times).at[-1].set(taken.end.time),
                states,
            ),
            (taken.end.fired >= 0, jnp.full(len(times), taken.end.time), jump),
        )
        for wanted, own_times, own_states in runs:
            steps = steps._replace(
                times=with_entry(steps.times, own_times, steps.count),
                states=with_entry(steps.states, own_states, steps.count),
                count=steps.count + wanted,
            )
        return motion, steps._replace(finished=finished, result=motion.result)

    def unfinished(carry: tuple[Motion, HybridSteps]) -> Array:
        return carry[0].going & ~carry[1].finished & (carry[0].steps < integrator.max_steps)

    motion = stepping.begin(
        start.y, FIRST_STEP * (end - edges[start.piece] - start.t), start.depths
    )
    triggers = jnp.where(jnp.isnan(start.triggers), motion.triggers, start.triggers)
    motion = motion._replace(piece=start.piece, t=start.t, triggers=triggers)
    times = jnp.zeros((2 * integrator.max_steps + 1, len(KNOTS) - 1))
    blank = times, jnp.zeros((*times.shape, len(start.y))), np.int64(0), start, np.False_
    motion, steps = jax.lax.while_loop(
        unfinished, step, (motion, HybridSteps(*blank, motion.result))
    )
    position = Position(motion.piece, motion.t, motion.y, motion.triggers, motion.depths)
    return strongly_typed(steps._replace(position=position))
