"""The flow map: where a state is carried in one period, and the states on the way."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lcjax.flow.integrator import Integrator, Piece
from lcjax.models.equations import Theta

# The first step, relative to the stretch to cover. Steps may grow tenfold, so small is cheap.
_FIRST_STEP = 1e-5


def flow(
    integrator: Integrator,
    theta: Theta,
    y0: Float[Array, " n"],
    period: Float[Array, ""],
    beats: Any,
    times: Float[Array, " k"] | None = None,
) -> Array:
    """The state after one period, or the states at ascending `times` within it.

    A paced model runs for `beats` of its own period. Where integration fails the result is NaN,
    for the caller to name. Only forward-mode derivatives pass through.
    """

    def solve(y: Array, piece: Piece, local_times: Array | None) -> Array:
        duration = piece.end - piece.start
        saveat = diffrax.SaveAt(ts=local_times, t1=True)
        solution = integrator.solve(y, piece, duration, _FIRST_STEP * duration, saveat=saveat)
        return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys, jnp.nan)

    def stretch(y: Array, piece: Piece, begin: Array) -> tuple[Array, Array]:
        local = None
        if times is not None:
            duration = piece.end - piece.start
            local = jnp.where(times < begin, 0.0, times - begin)
            local = jnp.where(local > duration, duration, local)
        states = integrator.fused(solve, y, piece, local)
        return states[-1], states[:-1]

    if not integrator.equations.paced:
        zero = jnp.zeros(())
        end, states = stretch(y0, Piece(theta, zero, zero, jnp.abs(period)), zero)
        return end if times is None else states

    edges = integrator.equations.edges(theta)
    pieces = len(edges) - 1

    def advance(index: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y, states = carry
        start, end = edges[index % pieces], edges[index % pieces + 1]
        begin = index // pieces * edges[-1] + start
        y, reached = stretch(y, Piece(theta, start, start, end), begin)
        if times is not None:
            states = jnp.where(((times >= begin) | (index == 0))[:, None], reached, states)
        return y, states

    states = jnp.zeros((0 if times is None else len(times), len(y0)))
    end, states = jax.lax.fori_loop(0, beats * pieces, advance, (y0, states))
    return end if times is None else states
