"""The maps of `poincare.py` and `orbit.py` for a model with resets or angles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lcjax.control import with_entry
from lcjax.custom_types import Integer, Real
from lcjax.flow.hybrid import Event, Motion, Stepping, Taken
from lcjax.flow.integrator import Integrator
from lcjax.flow.orbit import FIRST_STEP, Samples, edges_of, sampled
from lcjax.flow.records import Extent, Return, Sweeps, Trajectory
from lcjax.flow.section import Section, Start, nearest_level
from lcjax.flow.solvers import simulator_of, solver_of
from lcjax.models.angles import within_a_turn
from lcjax.models.equations import Theta
from lcjax.results import RESULTS, is_result

# A sample that is this share of its time after a reset is taken before it.
_ROUNDING = 1e-12


def stepping_of(
    integrator: Integrator, solver: Any, theta: Theta, duration: Real, rtol: Real
) -> Stepping:
    """For beats of a forced model, or for this `duration` of a spontaneous one."""
    equations, edges = integrator.equations, edges_of(integrator, theta, jnp.asarray(duration))
    resets = equations.edge_resets(theta) if equations.paced else jnp.full(1, -1)
    return Stepping(integrator, solver, theta, edges, resets, rtol)


class _Watched(NamedTuple):
    motion: Motion
    end: Event
    extent: Extent
    sweeps: Sweeps
    flight: Float[Array, "2 n"]  # the lowest and highest state since the last reset
    trajectory: Trajectory | None


def _with_row(trajectory: Trajectory, wanted: Array, t: Array, y: Array, fired: Any) -> Trajectory:
    times, states, count, numbers = trajectory
    numbers = None if numbers is None else with_entry(numbers, jnp.asarray(fired, int), count)
    return Trajectory(
        with_entry(times, t, count), with_entry(states, y, count), count + wanted, numbers
    )


def _widest(old: Array, low: Array, high: Array) -> Array:
    return jnp.where(high - low > old[1] - old[0], jnp.stack([low, high]), old)


def _area(integrator: Integrator, taken: Taken) -> Array:
    """The integral of the observed variable over a step, by the two-point Gauss rule."""
    equations, t0 = integrator.equations, taken.interpolation.t0

    def observed(share: Array) -> Array:
        t = t0 + share * (taken.until - t0)
        clock, y = integrator.clock(t, taken.piece), taken.interpolation.evaluate(t)
        return equations.read(equations.observed, clock, y, taken.piece.theta)

    mean = jax.vmap(observed)(0.5 + jnp.array([-1, 1]) / 12**0.5).mean()
    return jnp.where(taken.kept, (taken.until - t0) * mean, 0.0)


def next_return(
    integrator: Integrator,
    theta: Theta,
    start: Start,
    budget: tuple[Array, Real],
    trajectory: Trajectory | None,
) -> Return:
    """Integrate one return, or until the `budget` of steps or of time is spent."""
    equations, (max_steps, max_time), section = integrator.equations, budget, start.section
    stepping = stepping_of(integrator, simulator_of(integrator), theta, max_time, start.rtol)
    stepping = stepping._replace(section=None if equations.paced else section)
    pieces = len(stepping.edges) - 1
    clock_start = 0.0 if trajectory is None else trajectory.times[trajectory.count - 1]

    def step(run: _Watched) -> _Watched:
        motion, taken = stepping.advance(run.motion)
        time, before, after, fired, _ = taken.end
        low, high, area, _ = run.extent
        low, high = jnp.minimum(low, before), jnp.maximum(high, before)
        area += _area(integrator, taken) if equations.paced else 0.0
        extent = Extent(jnp.minimum(low, after), jnp.maximum(high, after), area, motion.step)
        least, most = jnp.minimum(run.flight[0], before), jnp.maximum(run.flight[1], before)
        rise, fall = _widest(run.sweeps.rise, least, before), _widest(run.sweeps.fall, before, most)
        flight = jnp.where(fired >= 0, after, jnp.stack([least, most]))
        rows = run.trajectory
        if rows is not None:
            rows = _with_row(rows, taken.kept, clock_start + time, before, -1)
            if equations.resets:
                rows = _with_row(rows, fired >= 0, clock_start + time, after, fired)
        return _Watched(motion, taken.end, extent, Sweeps(rise, fall), flight, rows)

    def unfinished(run: _Watched) -> Array:
        motion = run.motion
        return (
            motion.going & ~run.end.crossed & (motion.steps < max_steps) & (motion.piece < pieces)
        )

    y0, zero, both = start.y, jnp.zeros(()), jnp.stack([start.y, start.y])
    motion, extent = stepping.begin(y0, start.step, start.depths), Extent(y0, y0, zero, start.step)
    run = _Watched(motion, _no_event(y0), extent, Sweeps(both, both), both, trajectory)
    motion, end, extent, sweeps, _, trajectory = jax.lax.while_loop(unfinished, step, run)
    y = within_a_turn(equations.angles, motion.y)
    return Return(
        y=jnp.where(end.crossed, y.at[section.state].set(section.level), y),
        duration=end.time,
        extent=extent,
        steps=motion.steps,
        piece=motion.piece,
        complete=motion.going & (motion.piece == pieces if equations.paced else end.crossed),
        broken=is_result(motion.result, RESULTS.nonfinite),
        trajectory=trajectory,
        result=motion.result,
        sweeps=sweeps,
        depths=motion.depths,
    )


def _no_event(y: Array) -> Event:
    return Event(jnp.zeros(()), y, y, jnp.full((), -1, int), jnp.zeros((), bool))


class _Orbit(NamedTuple):
    motion: Motion
    end: Event
    crossings: Int[Array, ""]
    samples: Samples | None
    resets: Float[Array, "rows columns"] | None
    fired: Int[Array, ""]  # how many resets have


def _orbit(
    integrator: Integrator,
    theta: Theta,
    y0: Array,
    duration: Array,
    beats: Integer,
    samples: Samples | None = None,
    resets: Array | None = None,
    stop: tuple[Section, Array] | None = None,
) -> tuple[_Orbit, Array]:
    """Integrate with derivatives, and say whether that succeeded."""
    stepping = stepping_of(integrator, solver_of(integrator), theta, duration, integrator.rtol)
    stepping = stepping._replace(section=stop and stop[0], differentiable=True)
    pieces = (beats if integrator.equations.paced else 1) * (len(stepping.edges) - 1)

    def step(orbit: _Orbit) -> _Orbit:
        motion, taken = stepping.advance(orbit.motion)
        end, samples, resets = taken.end, orbit.samples, orbit.resets
        if samples is not None:
            reach = jnp.where(taken.kept, taken.until + _ROUNDING * jnp.abs(duration), -jnp.inf)
            samples = sampled(samples, taken.interpolation, taken.begin, reach)
        if resets is not None:
            row = jnp.hstack([end.fired, end.time, end.before, end.after])
            resets = with_entry(resets, jnp.where(end.fired >= 0, row, resets[-1]), orbit.fired)
        crossings, fired = orbit.crossings + end.crossed, orbit.fired + (end.fired >= 0)
        return _Orbit(motion, end, crossings, samples, resets, fired)

    def is_done(orbit: _Orbit) -> Array:
        return orbit.motion.piece == pieces if stop is None else orbit.crossings == stop[1]

    def unfinished(orbit: _Orbit) -> Array:
        within = (orbit.motion.piece < pieces) & (orbit.motion.steps <= integrator.max_steps)
        return orbit.motion.going & within & ~is_done(orbit)

    motion, none = stepping.begin(y0, FIRST_STEP * stepping.edges[-1]), jnp.zeros((), int)
    orbit = _Orbit(motion, _no_event(y0), none, samples, resets, none)
    orbit = jax.lax.while_loop(unfinished, step, orbit)
    return orbit, orbit.motion.going & is_done(orbit)


def flow(
    integrator: Integrator,
    theta: Theta,
    y0: Float[Array, " n"],
    period: Float[Array, ""],
    beats: Integer,
    shares: Float[Array, " k"] | None = None,
) -> Array:
    """As `orbit.flow`. At the time of a reset, the state is that before it."""
    samples = None if shares is None else Samples.unfilled(shares * period, len(y0))
    orbit, sound = _orbit(integrator, theta, y0, period, beats, samples)
    return jnp.where(
        sound, orbit.motion.y if orbit.samples is None else orbit.samples.states, jnp.nan
    )


def resets_met(
    integrator: Integrator,
    most: int,
    theta: Theta,
    y0: Float[Array, " n"],
    period: Array,
    beats: Integer,
) -> Float[Array, "rows columns"]:
    """A row for each reset in a period: its number, its time, and the state before and after.

    Spare rows have the number -1. The last is spare unless there are more than `most`.
    """
    blank = jnp.full((most + 1, 2 + 2 * len(y0)), -1.0)
    orbit, sound = _orbit(integrator, theta, y0, period, beats, resets=blank)
    assert orbit.resets is not None
    return jnp.where(sound, orbit.resets, blank)


def return_map(
    integrator: Integrator,
    theta: Theta,
    y0: Float[Array, " n"],
    max_time: Array,
    section: Section,
    returns: Array,
) -> Float[Array, " n+1"]:
    """As `orbit.return_map`."""
    y0 = jnp.where(jnp.arange(len(y0)) == section.state, section.level, y0)
    max_time = jax.lax.stop_gradient(max_time)
    orbit, sound = _orbit(integrator, theta, y0, max_time, 1, stop=(section, returns))
    # The event was placed just beyond the section, and the cycle's next return must start on it.
    end = orbit.end
    level = nearest_level(integrator.equations, section, end.before[section.state])
    beyond = jax.lax.stop_gradient(end.before[section.state] - level)
    y = end.before - jnp.where(jnp.arange(len(y0)) == section.state, beyond, 0.0)
    return jnp.where(sound, jnp.append(y, end.time), jnp.nan)
