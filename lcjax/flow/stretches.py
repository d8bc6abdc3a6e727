"""Stretches of time after a stimulus, of any length and several side by side, with their steps.

Time counts from the last stimulus. Past the end of its period, a forcing keeps its last value.
A tape's own work is shared by all the points that it runs on, so 64 stretches cost as much as ten.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lcjax.custom_types import AnyArray, Real
from lcjax.flow.integrator import Integrator, Piece
from lcjax.models.equations import Theta
from lcjax.models.parameters import theta_of

#: Where in each step its interpolant is sampled. It is a cubic, so these give all of it.
KNOTS = np.linspace(0, 1, 4)
# A state that is smaller than this share of its usual size need not be exact relative to itself.
_SMALL = 0.03
# The first step, relative to the first piece.
_FIRST_STEP = 1e-2


class Stretches(NamedTuple):
    """Where each begins and ends. Its twins are states that take the same steps."""

    y: Float[AnyArray, "stretches twins n"]
    start: Float[AnyArray, " stretches"]
    end: Float[AnyArray, " stretches"]


class Stop(NamedTuple):
    """A stretch ends early once, after the stimulus, each twin has fallen back or risen enough.

    Attributes:
        sign: that of the observed variable's spike.
        left: the share of its rise below which it has fallen back.
        rise: the rise that is enough.
    """

    sign: Real = 1.0
    left: Real = -np.inf
    rise: Real = np.inf


class Steps(NamedTuple):
    """The accepted steps of each stretch, as runs of `KNOTS`. The last sample fills up the rest."""

    times: Float[AnyArray, "stretches samples"]
    values: Float[AnyArray, "stretches samples twins read"]
    y: Float[AnyArray, "stretches twins n"]  # at the end
    count: Int[AnyArray, " stretches"]  # type: ignore[assignment]
    finished: Bool[AnyArray, " stretches"]
    broken: Bool[AnyArray, " stretches"]


class _Progress(NamedTuple):
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    y: Float[Array, "twins n"]
    controller: Any
    top: Float[Array, " twins"]  # the largest rise so far
    count: Int[Array, ""]  # type: ignore[assignment]
    finished: Bool[Array, ""]
    broken: Bool[Array, ""]


def _edges(integrator: Integrator, theta: Theta) -> Array:
    equations = integrator.equations
    return equations.edges(theta) if equations.paced else jnp.array([0.0, 1.0])


def _piece_at(edges: Array, theta: Theta, t: Array) -> tuple[Piece, Array]:
    """The piece that goes on from `t`, and the time of its end. The last has none."""
    index = (edges[1:-1] <= t).sum()
    until = jnp.where(index == len(edges) - 2, jnp.inf, edges[index + 1])
    return Piece(theta, jnp.zeros(()), edges[index], edges[index + 1]), until


def _observed(integrator: Integrator, piece: Piece, t: Array, y: Array) -> Array:
    equations = integrator.equations
    return equations.read(equations.observed, integrator.clock(t, piece), y, piece.theta)


def _sampled(integrator: Integrator, whole: bool, piece: Piece, interpolation: Any) -> Array:
    """The state, or else the observed variable, at the knots of a step after the first."""
    times = interpolation.t0 + (interpolation.t1 - interpolation.t0) * KNOTS[1:]
    states = jax.vmap(interpolation.evaluate)(times)
    read = functools.partial(_observed, integrator, piece)
    return states if whole else jax.vmap(read)(times, states)[:, None]


def _first_values(integrator: Integrator, whole: bool, theta: Theta, t: Array, y: Array) -> Array:
    piece = _piece_at(_edges(integrator, theta), theta, t)[0]
    return y if whole else jax.vmap(functools.partial(_observed, integrator, piece, t))(y)[:, None]


def _as_runs(
    first: tuple[Array, Array], ends: Array, values: Array, count: Array
) -> tuple[Array, Array]:
    """The times and values of one stretch, from its start and those of `count` steps."""
    starts = jnp.append(first[0], ends[:-1])
    times = jnp.append(first[0], starts[:, None] + (ends - starts)[:, None] * KNOTS[1:])
    values = jnp.concatenate([first[1][None], values.reshape(-1, *values.shape[2:])])
    last = count * (len(KNOTS) - 1)
    used = jnp.arange(len(times)) <= last
    times = jnp.where(used, times, times[last])
    return times, jnp.where(used[:, None, None], values, values[last])


def _integrated(
    integrator: Integrator, whole: bool, theta: Theta, sizes: Array, given: Stretches, stop: Stop
) -> tuple[Steps, Array]:
    """The steps, and the exact time at which each ends."""
    import diffrax

    from lcjax.flow.solvers import Controller, simulator_of

    edges, capacity = _edges(integrator, theta), integrator.max_steps
    term, solver = diffrax.ODETerm(integrator.rate), simulator_of(integrator)
    order: Any = solver.error_order(term)
    control = diffrax.PIDController(integrator.rtol, _SMALL * integrator.rtol * sizes)

    def begin(y: Array, start: Array, end: Array) -> _Progress:
        piece, until = _piece_at(edges, theta, start)
        controller = Controller(control, _FIRST_STEP * (jnp.minimum(until, end) - start))
        t1, state = controller.init(term, start, end, y, None, piece, solver.func, order)
        none = jnp.zeros((), int)
        return _Progress(start, t1, y, state, jnp.zeros(len(y)), none, start >= end, none > 0)

    def step(own: _Progress, end: Array, first: Array) -> tuple[_Progress, Array]:
        t0, (piece, until) = own.t0, _piece_at(edges, theta, own.t0)
        t1 = jnp.minimum(own.t1, jnp.minimum(until, end))

        def of_twin(y: Array) -> tuple[Array, Any, Array]:
            y, error, dense, *_ = solver.step(term, t0, t1, y, piece, None, False)
            interpolation = solver.interpolation_cls(t0=t0, t1=t1, **dense)
            return y, error, _sampled(integrator, whole, piece, interpolation)

        y, error, values = jax.vmap(of_twin, out_axes=(0, 0, 1))(own.y)
        error = jnp.where(jnp.isfinite(error) & jnp.isfinite(y), error, jnp.inf)
        keep, _, next_t1, _, state, result = Controller(control, 0.0).adapt_step_size(
            t0, t1, own.y, y, piece, error, order, own.controller
        )
        going = _is_going(own, capacity)
        keep &= going
        rise = stop.sign * (values[-1, :, 0] - first[:, 0])
        top = jnp.where(keep, jnp.maximum(own.top, rise), own.top)
        decided = (t1 > edges[-2]) & ((rise < stop.left * top) | (top > stop.rise)).all()
        # A step that was cut short by an edge says little of the next one's length.
        next_t1 = jnp.where(keep & (t1 == until), jnp.maximum(next_t1, own.t1), next_t1)
        return _Progress(
            t0=jnp.where(keep, t1, t0),
            t1=next_t1,
            y=jnp.where(keep, y, own.y),
            controller=state,
            top=top,
            count=own.count + keep,
            finished=own.finished | (keep & ((t1 >= end) | decided)),
            broken=own.broken | (going & (result != diffrax.RESULTS.successful)),
        ), values

    # Mapping the loop itself would copy its buffers in every pass.
    def advance(carry: tuple[_Progress, Array, Array]) -> tuple[_Progress, Array, Array]:
        before, ends, values = carry
        after, new = jax.vmap(step)(before, given.end, first)
        places = jnp.arange(len(ends)), before.count
        return after, ends.at[places].set(after.t0), values.at[places].set(new)

    first_of = functools.partial(_first_values, integrator, whole, theta)
    first = jax.vmap(first_of)(given.start, given.y)
    ends = jnp.zeros((len(first), capacity + 1))
    values = jnp.zeros((*ends.shape, len(KNOTS) - 1, *first.shape[1:]))
    last, ends, values = jax.lax.while_loop(
        lambda carry: _is_going(carry[0], capacity).any(),
        advance,
        (jax.vmap(begin)(*given), ends, values),
    )
    runs = jax.vmap(_as_runs)((given.start, first), ends, values, last.count)
    return Steps(*runs, last.y, last.count, last.finished, last.broken), ends


def _is_going(progress: _Progress, capacity: int) -> Array:
    return ~progress.finished & ~progress.broken & (progress.count < capacity)


def _repeated(
    integrator: Integrator, whole: bool, theta: Theta, given: Stretches, ends: Array, count: Array
) -> tuple[Array, Array, Array]:
    """The times, values and last state of one stretch again, by steps that have derivatives."""
    from lcjax.flow.adjoint import step_again

    edges = _edges(integrator, theta)
    fixed_edges, fixed = jax.lax.stop_gradient((edges, given))
    starts = jnp.append(fixed.start, ends[:-1])
    # Steps stretch with the pieces of the forcing. The last piece moves with its start.
    moved = jnp.stack([starts, ends])
    if len(edges) > 2:
        moved += jnp.interp(moved, fixed_edges[:-1], (edges - fixed_edges)[:-1])

    @jax.checkpoint
    def step(y: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        index, start, (t0, t1) = row
        piece = _piece_at(fixed_edges, theta, start)[0]

        def of_twin(y: Array) -> tuple[Array, Array]:
            y, interpolation = step_again(integrator, piece, t0, t1, y)
            return y, _sampled(integrator, whole, piece, interpolation)

        taken = functools.partial(jax.lax.map, of_twin)
        blank = jnp.zeros((len(y), len(KNOTS) - 1, y.shape[1] if whole else 1))
        y, values = jax.lax.cond(index < count, taken, lambda y: (y, blank), y)
        return y, values.swapaxes(0, 1)

    y, values = jax.lax.scan(step, given.y, (jnp.arange(len(ends)), starts, moved.T))
    first = fixed.start, _first_values(integrator, whole, theta, fixed.start, given.y)
    piece = _piece_at(fixed_edges, theta, fixed.end)[0]
    rates = jax.vmap(lambda y: integrator.rate(fixed.end, y, piece, plain=True))(y)
    longer = (given.end - fixed.end) - (given.start - fixed.start)
    return *_as_runs(first, moved[1], values, count), y + longer * rates


@eqx.filter_custom_jvp
def _steps(
    inputs: tuple[Theta, Stretches],
    sizes: Array,
    stop: Stop,
    *,
    integrator: Integrator,
    whole: bool,
) -> tuple[Steps, Array]:
    theta, given = inputs
    vector = theta_of(theta) if isinstance(theta, tuple) else theta
    return _integrated(integrator, whole, vector, sizes, given, stop)


@_steps.def_jvp
def _steps_jvp(primals: Any, tangents: Any, *, integrator: Integrator, whole: bool) -> Any:
    steps, ends = _steps(*primals, integrator=integrator, whole=whole)
    fixed = jax.lax.stop_gradient((ends, jnp.where(steps.broken, 0, steps.count)))

    def again(inputs: tuple[Theta, Stretches]) -> tuple[Array, Array, Array]:
        one = functools.partial(_repeated, integrator, whole, inputs[0])
        return jax.lax.map(lambda each: one(*each), (inputs[1], *fixed))

    slopes = eqx.filter_jvp(again, primals[:1], tangents[:1])[1]
    return (steps, ends), (Steps(*slopes, None, None, None), None)  # type: ignore[arg-type, call-arg]


def integrate(
    integrator: Integrator, whole: bool, theta: Theta, sizes: AnyArray, given: Stretches, stop: Stop
) -> Steps:
    """Integrate under a trace, for at most `max_steps` steps. Derivatives repeat those steps.

    Args:
        integrator: a stiff one. Its `rtol` is relative to each state, or to `sizes` if it is small.
        whole: whether to sample the whole state, and not the observed variable alone.
        theta: a tuple, if it may be differentiated.
        sizes: the usual size of each state.
        given: the stretches.
        stop: when to end one early, which needs the observed variable.
    """
    inputs = jax.tree.map(jnp.asarray, (theta, given))
    return _steps(inputs, sizes, stop, integrator=integrator, whole=whole)[0]
