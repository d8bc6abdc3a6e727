"""The flow map: where a state is carried in one period, and the states on the way.

This steps Diffrax's solver and controller by hand. `diffeqsolve` checks its output times through
a host callback, which rules out the compilation cache, and its derivatives miss switches.
"""

import functools
import warnings
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from lcjax.control import select, when
from lcjax.custom_types import Integer
from lcjax.errors import LcjaxWarning
from lcjax.flow.integrator import Integrator, Piece
from lcjax.flow.records import LoggedStep, StepLog
from lcjax.flow.section import Section
from lcjax.flow.solvers import controller_of, solver_of, take_step
from lcjax.models.equations import Theta
from lcjax.models.structure import structure_of

#: The first step, relative to the stretch to cover. Steps may grow tenfold, so small is cheap.
FIRST_STEP = 1e-5


class Samples(NamedTuple):
    """States at ascending times, of which the first `filled` are filled in."""

    times: Float[Array, " k"]
    states: Float[Array, "k n"]
    filled: Int[Array, ""]

    @staticmethod
    def unfilled(times: Array, size: int) -> "Samples":
        return Samples(times, jnp.full((len(times), size), jnp.nan), jnp.zeros((), int))


class _Stepping(NamedTuple):
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    y: Float[Array, " n"]
    solver_state: PyTree
    controller_state: PyTree
    steps: Int[Array, ""]
    broken: Bool[Array, ""]
    samples: Samples | None
    crossings: Int[Array, ""]
    last: Any  # the last step's interpolation
    log: StepLog | None


@jax.custom_jvp
def _never_differentiated(value: Array) -> Array:
    return value


@_never_differentiated.defjvp
def _warn_of_second_derivative(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    warnings.warn(
        "Second derivatives from Shooting, Standard and Tracking miss the jumps of this field. Use "
        "`lcjax.Collocation()`.",
        LcjaxWarning,
        stacklevel=2,
    )
    return primals[0], tangents[0]


@jax.custom_jvp
def _lead(distance: Array) -> Array:
    """Zero, with the first derivative of `distance`."""
    return jnp.zeros_like(distance)


_lead.defjvp(lambda primals, tangents: (0 * _never_differentiated(*primals), tangents[0]))


def _sides(integrator: Integrator, piece: Piece, t: Array, y: Array) -> Array:
    distances = structure_of(integrator.equations).distances
    return jnp.where(distances(integrator.clock(t, piece), y, piece.theta) > 0, 1, -1)


def across_switches(
    integrator: Integrator, piece: Piece, times: Array, states: Array, reverse: bool = False
) -> Array:
    """The end of a step itself, with the derivative from crossing a jump earlier or later."""
    structure, t = structure_of(integrator.equations), times[1]
    sides = jax.vmap(lambda t, y: _sides(integrator, piece, t, y))(times, states)
    crossed = sides[0] != sides[1]

    def distance(t: Array, y: Array) -> Array:
        return structure.distances(integrator.clock(t, piece), y, piece.theta)[jnp.argmax(crossed)]

    def saltation(y: Array) -> Array:
        rates = jax.vmap(structure.rate, (None, None, None, 0))
        before, after = rates(integrator.clock(t, piece), y, piece.theta, sides)
        above, speed = jax.jvp(distance, (t, y), (jnp.ones(()), before))
        jump = jax.lax.stop_gradient((after - before) / speed)
        return y + jnp.where(jnp.isfinite(jump), jump, 0.0) * _lead(above)

    if reverse:
        return jax.lax.cond(crossed.any(), saltation, lambda y: y, states[1])
    return when(crossed.any(), saltation, states[1])


def sampled(samples: Samples, interpolation: Any, begin: Array, until: Array) -> Samples:
    """`samples` with those up to solver time `until` filled in."""
    times = samples.times

    def due(filled: tuple[Array, Array]) -> Array:
        return (filled[1] < len(times)) & (times[filled[1]] - begin <= until)

    def fill(filled: tuple[Array, Array]) -> tuple[Array, Array]:
        states, count = filled
        y = interpolation.evaluate(times[count] - begin)
        return jax.lax.dynamic_update_index_in_dim(states, y, count, 0), count + 1

    return Samples(times, *jax.lax.while_loop(due, fill, (samples.states, samples.filled)))


def edges_of(integrator: Integrator, theta: Theta, period: Array) -> Array:
    """The ends of the pieces of one beat. A spontaneous orbit is one piece."""
    equations = integrator.equations
    return equations.edges(theta) if equations.paced else jnp.array([0.0, jnp.abs(period)])


def piece_of(edges: Array, theta: Theta, index: Integer) -> tuple[Piece, Array]:
    """A piece, counted on from beat to beat, and when it begins on the clock of the cycle."""
    pieces = len(edges) - 1
    start, end = edges[index % pieces], edges[index % pieces + 1]
    return Piece(theta, start, start, end), index // pieces * edges[-1] + start


def _stretch(
    integrator: Integrator,
    y0: Array,
    edges: Array,
    theta: Theta,
    index: Integer,
    samples: Samples | None,
    log: StepLog | None,
    stop: tuple[Section, Array] | None = None,
) -> _Stepping:
    """Integrate over the piece of the forcing that has this `index`.

    With `stop`, end on the step that makes so many upward crossings of the section.
    """
    piece, begin = piece_of(edges, theta, index)
    duration = piece.end - piece.start
    term = diffrax.ODETerm(integrator.rate)
    solver: Any = solver_of(integrator)
    # One of many pieces often needs only one step.
    first_step = duration if integrator.equations.many_pieces else FIRST_STEP * duration
    controller: Any = controller_of(integrator, integrator.rtol, first_step)
    order = solver.error_order(term)

    def step(state: _Stepping) -> _Stepping:
        t0, t1 = state.t0, jnp.where(state.t1 >= duration, duration, state.t1)
        y, error, dense, solver_state = take_step(
            solver, term, t0, t1, state.y, piece, state.solver_state
        )
        error = jnp.where(jnp.isnan(error), jnp.inf, error)
        keep, next_t0, next_t1, _, controller_state, result = controller.adapt_step_size(
            t0, t1, state.y, y, piece, error, order, state.controller_state
        )
        samples, crossings = state.samples, state.crossings
        interpolation = solver.interpolation_cls(t0=t0, t1=t1, **dense)
        if samples is not None:
            # Rounding must not leave a sample at the very end of the piece unfilled.
            reach = jnp.where(t1 >= duration, t1 + 1e-12 * (begin + t1), t1)
            samples = sampled(samples, interpolation, begin, jnp.where(keep, reach, -jnp.inf))
        log = state.log
        if log is not None:
            filled = jnp.array([0 if s is None else s.filled for s in (state.samples, samples)])
            taken = LoggedStep(jnp.asarray(index, int), t0, t1, t1 >= duration, filled, state.y)
            log = log.after(taken, keep)
        y, solver_state = select(keep, (y, solver_state), (state.y, state.solver_state))
        if stop is not None:
            which, level, sign, _ = stop[0]
            crossings += (sign * (state.y[which] - level) < 0) & (sign * (y[which] - level) >= 0)
        if structure_of(integrator.equations).switches:
            # A rejected step stays at its start, and crosses no threshold that moves with time.
            times = jnp.stack([t0, jnp.where(keep, t1, t0)])
            y = across_switches(integrator, piece, times, jnp.stack([state.y, y]))
        steps = state.steps + 1
        broken = (result != diffrax.RESULTS.successful) | (steps > integrator.max_steps)
        last = None if stop is None else interpolation
        return _Stepping(
            next_t0,
            next_t1,
            y,
            solver_state,
            controller_state,
            steps,
            broken,
            samples,
            crossings,
            last,
            log,
        )

    def unfinished(state: _Stepping) -> Array:
        going = (state.t0 < duration) & ~state.broken
        return going if stop is None else going & (state.crossings < stop[1])

    zero, none = jnp.zeros(()), jnp.zeros((), int)
    if len(edges) > 3:
        # A piece of no length takes no step, but its length may have a derivative.
        empty = duration == 0
        if log is not None:
            still = LoggedStep(jnp.asarray(index, int), zero, zero, empty, jnp.zeros(2, int), y0)
            log = log.after(still, empty)
        y0 = when(empty, lambda y: y + duration * integrator.rate(0.0, y, piece), y0)
    t1, controller_state = controller.init(
        term, zero, duration, y0, None, piece, solver.func, order
    )
    solver_state = solver.init(term, zero, t1, y0, piece)
    state = _Stepping(
        zero, t1, y0, solver_state, controller_state, none, none > 0, samples, none, None, log
    )
    if stop is not None:
        shapes = jax.eval_shape(step, state).last
        state = state._replace(last=jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), shapes))
    state = jax.lax.while_loop(unfinished, step, state)
    return state._replace(y=jnp.where(state.broken, jnp.nan, state.y))


def through_pieces(
    integrator: Integrator,
    theta: Theta,
    y0: Float[Array, " n"],
    period: Float[Array, ""],
    beats: Integer,
    shares: Float[Array, " k"] | None,
    log: StepLog | None,
    edges: Array | None = None,
) -> tuple[Array, Any, Any]:
    """The state after one period, those at `shares` of it, and the `log` of the steps."""
    edges = edges_of(integrator, theta, period) if edges is None else edges

    def advance(index: Integer, carry: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        state = _stretch(integrator, carry[0], edges, theta, index, *carry[1:])
        return state.y, state.samples, state.log

    samples = None if shares is None else Samples.unfilled(shares * period, len(y0))
    if integrator.equations.paced:
        pieces = beats * (len(edges) - 1)
        end, samples, log = jax.lax.fori_loop(0, pieces, advance, (y0, samples, log))
    else:
        end, samples, log = advance(0, (y0, samples, log))
    return end, None if samples is None else samples.states, log


def flow(
    integrator: Integrator,
    theta: Theta,
    y0: Float[Array, " n"],
    period: Float[Array, ""],
    beats: Integer,
    shares: Float[Array, " k"] | None = None,
) -> Array:
    """The state after one period, or the states at ascending `shares` of it.

    A paced model runs for `beats` of its own period. Where integration fails the result is NaN,
    for the caller to name. Only forward-mode derivatives pass through.
    """

    def whole(edges: Array | None, *arguments: Any) -> Array:
        end, states, _ = through_pieces(integrator, *arguments, None, edges)  # type: ignore[call-arg]
        return end if states is None else states

    # Several jumps have to be sorted, which a single kernel cannot do.
    equations = integrator.equations
    edges = equations.edges(theta) if equations.paced and equations.pieces > 2 else None
    return integrator.fused(whole, edges, theta, y0, period, beats, shares)


def to_section(
    integrator: Integrator,
    theta: Theta,
    y0: Float[Array, " n"],
    max_time: Array,
    section: Section,
    returns: Array,
    log: StepLog | None = None,
) -> tuple[PyTree, Array, Any]:
    """The interpolation of the step that ends the `returns`, whether one does, and the `log`."""
    y0 = jnp.where(jnp.arange(len(y0)) == section.state, section.level, y0)
    edges = edges_of(integrator, theta, max_time)
    state = _stretch(integrator, y0, edges, theta, 0, None, log, (section, returns))
    return state.last, (state.crossings == returns) & ~state.broken, state.log


def return_map(
    integrator: Integrator,
    theta: Theta,
    y0: Float[Array, " n"],
    max_time: Array,
    section: Section,
    returns: Array,
) -> Float[Array, " n+1"]:
    """The state and the time at which a start on the section has come back to it `returns` times.

    NaN if that does not happen within `max_time`.
    """
    whole = functools.partial(to_section, integrator)
    max_time = jax.lax.stop_gradient(max_time)
    last, returned, _ = integrator.fused(whole, theta, y0, max_time, section, returns)
    return jnp.where(returned, on_section(integrator, theta, last, section), jnp.nan)


def on_section(integrator: Integrator, theta: Theta, last: PyTree, section: Section) -> Array:
    """The state and the time at which the step with the interpolation `last` meets the section."""
    fixed, level = jax.lax.stop_gradient((last, section.level))

    def newton_step(_: Any, t: Array) -> Array:
        y, slope = jax.jvp(fixed.evaluate, (t,), (jnp.ones(()),))
        return t - (y[section.state] - level) / slope[section.state]

    # The step's derivatives are those from before any switch in it, which may be the section too.
    zero = jnp.zeros(())
    sides = _sides(integrator, Piece(theta, zero, zero, zero), zero, fixed.evaluate(fixed.t0))

    def rate(y: Array) -> Array:
        return structure_of(integrator.equations).rate(zero, y, theta, sides)

    # Derivatives reach the section along the field itself, since the interpolant's slope is too
    # rough beside a large shift of phase. Two midpoint steps are exact for two derivatives.
    def onto_section(_: Any, end: Array) -> Array:
        y = end[:-1]
        first = rate(y)
        delay = (section.level - y[section.state]) / first[section.state]
        return end + delay * jnp.append(rate(y + delay / 2 * first), 1.0)

    t = jax.lax.fori_loop(0, 6, newton_step, (fixed.t0 + fixed.t1) / 2)
    return jax.lax.fori_loop(0, 2, onto_section, jnp.append(last.evaluate(t), t))
