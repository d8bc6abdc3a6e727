"""One step of a hybrid model, which ends where a reset fires or a section is crossed.

Diffrax's events compare signs at the ends of a step. A falling ball takes steps of any length, and
its table can pass it twice within one. So here a step is kept only if each trigger stays clear of
zero throughout, or is monotonic, as the Chebyshev series of its dense output shows.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree
from numpy.polynomial import chebyshev

from lcjax.control import first_that_holds, select, when
from lcjax.custom_types import Real, Result
from lcjax.flow.integrator import Integrator, Piece
from lcjax.flow.orbit import across_switches, piece_of
from lcjax.flow.records import TriggerDepths
from lcjax.flow.section import Section, nearest_level
from lcjax.flow.solvers import controller_of, take_step
from lcjax.models.equations import Theta
from lcjax.models.structure import structure_of
from lcjax.results import RESULTS, is_result

_NODES = (1 + chebyshev.chebpts2(6)) / 2
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, len(_NODES) - 1))
# Bounds on the size and on the slope of each term after the first. Those of the last two stand for
# the terms that were left out too.
_SIZES, _SLOPES = np.array([1.1, 1.1, 1.1, 10, 10]), np.array([0, 4, 9, 50, 50])
# These are shares of how far below zero a trigger has been. An event is placed the first above
# zero, beyond rounding. A change below the second is not resolved. A trigger that falls by less
# than the third before it fires again is piling up. One that starts above the fourth has jumped.
_BEYOND, _UNRESOLVED, _SHALLOW, _JUMPED = 1e-12, 1e-9, 1e-7, 1e-6
# One that ends a located event this many times the last above zero has jumped within the step.
_LEAPT = 100.0
# A state is stuck on a threshold if it leaves at less than this share of the speed it came at.
_STUCK = 1e-4
# Times within this share of one another are the same.
_INSTANT = 1e-12
# Radians by which an angle may turn in a step, and the fewest steps in a forced period.
_LARGEST_TURN, _FEWEST_STEPS = 1.0, 16
_GROWTH, _SHRINKAGE = 3.0, 0.4
_BISECTIONS = 52
# The error estimate of a step across a switch may be too small by this factor.
_AT_SWITCH = 100.0
# Stands in for the level of a section that is never crossed.
_REMOTE = 1e100


class Motion(NamedTuple):
    """An integration, between two steps."""

    piece: Int[Array, ""]  # of the forcing, counted on from beat to beat
    t: Float[Array, ""]  # since that began
    y: Float[Array, " n"]
    step: Float[Array, ""]  # the length to try next
    controller: PyTree
    triggers: Float[Array, " triggered"]  # before any jump at this time
    depths: TriggerDepths
    last_reset: Float[Array, ""]  # its time
    steps: Int[Array, ""]
    result: Result

    @property
    def going(self) -> Array:
        return is_result(self.result, RESULTS.successful)


class Event(NamedTuple):
    """The end of a step. At an event, derivatives follow its time."""

    time: Float[Array, ""]
    before: Float[Array, " n"]
    after: Float[Array, " n"]
    fired: Int[Array, ""]  # the number of a reset, or -1
    crossed: Bool[Array, ""]  # whether the event is a crossing of the section


class Taken(NamedTuple):
    """A step that was tried. Its interpolation counts time from `begin`, and holds `until` then."""

    kept: Bool[Array, ""]
    piece: Piece
    begin: Float[Array, ""]
    interpolation: Any
    until: Float[Array, ""]
    end: Event


def _zero_valued(value: Array) -> Array:
    return value - jax.lax.stop_gradient(value)


class Stepping(NamedTuple):
    """What stays the same from step to step. A spontaneous orbit is one piece of any length."""

    integrator: Integrator
    solver: Any
    theta: Theta
    edges: Float[Array, " edges"]
    edge_resets: Int[Array, " pieces"]
    rtol: Real
    section: Section | None = None
    differentiable: bool = False

    @property
    def _term(self) -> diffrax.ODETerm:
        return diffrax.ODETerm(self.integrator.rate)

    def begin(self, y: Array, step: Real, depths: TriggerDepths | None = None) -> Motion:
        """At time zero. A trigger that is zero there fires if it rises."""
        equations, edges = self.integrator.equations, self.edges
        zero, none = jnp.zeros(()), jnp.zeros((), int)
        last = piece_of(edges, self.theta, len(edges) - 2)[0]
        # A forced trigger may cross zero just as the period ends.
        clock = self.integrator.clock(last.end - last.start, last)
        triggers = jax.lax.stop_gradient(equations.triggers(clock, y, self.theta))
        depths = depths or TriggerDepths(jnp.zeros_like(triggers), jnp.full_like(triggers, jnp.inf))
        order, control = self.solver.error_order(self._term), self._controller()
        state = control.init(self._term, zero, zero + 1, y, None, last, self.solver.func, order)[1]
        step, never = jax.lax.stop_gradient(zero + step), zero - jnp.inf
        return Motion(none, zero, y, step, state, triggers, depths, never, none, RESULTS.successful)

    def _controller(self) -> Any:
        return controller_of(self.integrator, self.rtol, 1.0)

    def _heights(self, piece: Piece, level: Real, t: Array, y: Array) -> Array:
        """The triggers, and then how far the state is past any section."""
        clock = self.integrator.clock(t, piece)
        triggers = self.integrator.equations.triggers(clock, y, piece.theta)
        if self.section is None:
            return triggers
        return jnp.append(triggers, self.section.sign * (y[self.section.state] - level))

    def _level(self, y: Array) -> Real:
        if self.section is None:
            return 0.0
        level = nearest_level(self.integrator.equations, self.section, y[self.section.state])
        return jnp.minimum(level, _REMOTE)

    def _speeds(self, piece: Piece, level: Real, t: Array, y: Array) -> tuple[Array, Array]:
        """The `_heights`, and how fast they rise. They have no derivatives."""
        piece, t, y = jax.lax.stop_gradient((piece, t, y))
        along = jnp.ones(()), self.integrator.rate(t, y, piece, plain=True)
        return jax.jvp(lambda t, y: self._heights(piece, level, t, y), (t, y), along)

    def _moved(self, piece: Piece, t: Array, y: Array, delay: Array) -> Array:
        """`y` after a `delay` of zero. A midpoint step gets two of its derivatives."""
        if not self.differentiable:
            return y

        def later(index: Array, end: Array) -> Array:
            rate = self.integrator.rate(t + index * delay / 2, end, piece, plain=True)
            return y + (index + 1) * delay / 2 * rate

        return jax.lax.fori_loop(0, 2, later, y)

    def _event(
        self, piece: Piece, level: Real, t: Array, y: Array, which: Array
    ) -> tuple[Event, Array, Array]:
        """The event of one of the `_heights`, the state at `t` after it, and whether that is stuck.

        The derivative of that state is the saltation matrix's (di Bernardo et al., Piecewise-smooth
        Dynamical Systems, 2008, section 2.5).
        """
        equations, speed = self.integrator.equations, self._speeds(piece, level, t, y)[1][which]

        def nearer(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            delay, y_then = carry
            height = self._heights(piece, level, t + delay, y_then)[which]
            delay -= _zero_valued(height) / jnp.where(speed > 0, speed, jnp.inf)
            return delay, self._moved(piece, t, y, delay)

        delay, before = jnp.zeros(()), y
        if self.differentiable:
            delay, before = jax.lax.fori_loop(0, 2, nearer, (delay, before))
        crossed = which == equations.triggered
        fired, clock = jnp.where(crossed, -1, which), self.integrator.clock(t + delay, piece)
        after = before + equations.jump(fired, clock, before, piece.theta)
        event = Event(t + delay, before, after, fired, crossed)
        if not equations.triggered:
            return event, y, jnp.full((), jnp.inf)
        heights, speeds = self._speeds(piece, level, t, after)
        gap = jnp.where(jnp.abs(speeds[which]) > _STUCK * speed, jnp.inf, jnp.abs(heights[which]))
        return event, jnp.where(crossed, y, self._moved(piece, t + delay, after, -delay)), gap

    def _is_resolved(self, states: Array, heights: Array, noise: Array) -> Array:
        """Whether the samples of a step show every crossing in it."""
        mean, *terms = jnp.abs((_TO_SERIES[..., None] * (heights - heights[0])).sum(axis=1))
        mean = jnp.abs((_TO_SERIES[0, :, None] * heights).sum(axis=0))
        size, slope = (sum(w * x for w, x in zip(each, terms)) for each in (_SIZES, _SLOPES))  # noqa: B905
        resolved = ((mean > size) | (terms[0] > slope) | (size <= noise)).all()
        for index in self.integrator.equations.angles:
            resolved &= jnp.ptp(states[:, index]) <= _LARGEST_TURN
        return resolved

    def advance(self, motion: Motion, until: Real = np.inf) -> tuple[Motion, Taken]:
        """Try one step, which goes no further into its piece than `until`."""
        integrator, equations, term = self.integrator, self.integrator.equations, self._term
        piece, begin = piece_of(self.edges, self.theta, motion.piece)
        duration, t0, y0 = piece.end - piece.start, motion.t, motion.y
        limit = jnp.where(jnp.isfinite(until), until, duration)
        length = motion.step
        if equations.paced and equations.triggered:
            length = jnp.minimum(length, jax.lax.stop_gradient(self.edges[-1]) / _FEWEST_STEPS)
        at_limit = t0 + length >= limit
        t1 = jnp.where(at_limit, limit, t0 + length)

        fresh = self.solver.init(term, t0, t1, y0, piece)
        y1, error, dense, _ = take_step(self.solver, term, t0, t1, y0, piece, fresh)
        error = jnp.where(jnp.isnan(error) | ~jnp.isfinite(y1), jnp.inf, error)
        if self.differentiable and structure_of(equations).switches:
            distances = structure_of(equations).distances
            ends = (
                distances(integrator.clock(t, piece), y, piece.theta) > 0
                for t, y in ((t0, y0), (t1, y1))
            )
            error *= jnp.where(jnp.not_equal(*ends).any(), _AT_SWITCH, 1.0)
        accurate, next_t0, next_t1, _, controller, outcome = self._controller().adapt_step_size(
            t0, t1, y0, y1, piece, error, self.solver.error_order(term), motion.controller
        )
        interpolation = self.solver.interpolation_cls(t0=t0, t1=t1, **dense)

        fixed = jax.lax.stop_gradient((piece, interpolation, t1, y0, y1))
        found = self._search(motion, *fixed)
        kept = accurate & found.resolved
        fires = kept & found.firing.any()
        until = jnp.where(fires, found.time, jnp.where(kept, t1, t0))
        y = jnp.where(fires, interpolation.evaluate(found.time), jnp.where(kept, y1, y0))
        if self.differentiable and structure_of(equations).switches:
            y = across_switches(integrator, piece, jnp.stack([t0, until]), jnp.stack([y0, y]))

        no_event = Event(until, y, y, jnp.full((), -1, int), jnp.zeros((), bool))
        end, y, gap = no_event, y, jnp.full((), jnp.inf)
        if len(found.firing):
            located = piece, found.level, until, y, found.which
            end, y, gap = when(fires, lambda _: self._event(*located), (end, y, gap))
        ends_piece = kept & at_limit & ~fires
        if equations.resets and equations.resets.timed:
            timed = self.edge_resets[motion.piece % len(self.edge_resets)]
            timed = jnp.where(ends_piece & (limit == duration), timed, -1)
            y = when(timed >= 0, lambda y: y + equations.jump(timed, piece.end, y, piece.theta), y)
            end = select(timed >= 0, end._replace(after=y, fired=timed), end)

        now = jax.lax.stop_gradient(begin + until)
        again = (end.fired >= 0) & (now - motion.last_reset <= _INSTANT * now)
        own = jnp.arange(equations.triggered) == end.fired
        deepest, since = (
            jnp.maximum(each, jnp.where(kept, found.depth, 0)) for each in motion.depths
        )
        shallow = (since <= _SHALLOW * deepest) | (gap <= found.jumped)
        piled = (own & ((again & ~found.together) | shallow)).any()
        proposed = jnp.minimum(next_t1 - next_t0, _GROWTH * (t1 - t0))
        step = first_that_holds(
            (accurate & ~found.resolved, _SHRINKAGE * (t1 - t0)),
            # A step that was cut short by an edge says little of the next one's length.
            (kept & at_limit, jnp.maximum(proposed, motion.step)),
            otherwise=proposed,
        )
        failed = ~kept & (outcome != diffrax.RESULTS.successful)
        result = first_that_holds(
            (piled, RESULTS.resets_pile_up),
            (again | (kept & found.together), RESULTS.simultaneous_resets),
            (failed | ~jnp.isfinite(y).all() | (kept & found.undefined), RESULTS.nonfinite),
            otherwise=RESULTS.successful,
        )
        moved = Motion(
            piece=motion.piece + ends_piece,
            t=jnp.where(ends_piece, 0.0, jax.lax.stop_gradient(until)),
            y=y,
            step=jax.lax.stop_gradient(step),
            controller=controller,
            triggers=jnp.where(kept, found.triggers, motion.triggers),
            depths=TriggerDepths(deepest, jnp.where(own, 0.0, since)),
            last_reset=jnp.where(end.fired >= 0, now, motion.last_reset),
            steps=motion.steps + 1,
            result=result,
        )
        end = end._replace(time=begin + end.time)
        return moved, Taken(kept, piece, begin, interpolation, until, end)

    def _search(
        self, motion: Motion, piece: Piece, interpolation: Any, t1: Array, y0: Array, y1: Array
    ) -> "_Found":
        """The first event in a step."""
        t0, level, count = motion.t, self._level(y0), self.integrator.equations.triggered

        def heights_at(t: Array) -> Array:
            return self._heights(piece, level, t, interpolation.evaluate(t))

        times = t0 + (t1 - t0) * _NODES
        states = jnp.vstack([y0, jax.vmap(interpolation.evaluate)(times[1:-1]), y1])
        heights = jax.vmap(lambda t, y: self._heights(piece, level, t, y))(times, states)
        first, last = heights[0], heights[-1]
        of_section = jnp.abs(first[count:]) + jnp.abs(level)
        sizes = jnp.append(motion.depths.deepest, of_section) + self.integrator.atol / _JUMPED
        noise, jumped = _UNRESOLVED * sizes, _JUMPED * sizes[:count]
        # No step resolves a trigger that jumps.
        resolved = self._is_resolved(states, heights, noise) | (t1 - t0 <= _INSTANT * t1)

        armed = jnp.append((motion.triggers <= 0) | (first[:count] < -jumped), first[count:] < 0)
        firing = armed & (last > 0) & (last > first)

        def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            past = (firing & (heights_at(middle) > _BEYOND * sizes)).any()
            return select(past, (bracket[0], middle), (middle, bracket[1]))

        def located(_: Any) -> tuple[Array, Array]:
            time = jax.lax.fori_loop(0, _BISECTIONS, halve, (t0, t1))[1]
            return time, heights_at(time)

        time, then = when(resolved & firing.any(), located, (t1, last))
        reached = armed & (last > first) & (then > -noise)
        # A section on a reset's threshold is crossed first, and the reset fires in the next step.
        ranks = (
            jnp.where(firing, then / sizes, -jnp.inf)
            .at[count:]
            .set(jnp.where(reached[count:], jnp.inf, -jnp.inf))
        )
        which = jnp.argmax(ranks) if len(ranks) else jnp.zeros((), int)
        deferred = (which == count) & firing.any() & reached[:count]
        leapt = armed[:count] & ((first[:count] > jumped) | (then[:count] > _LEAPT * jumped))
        return _Found(
            resolved=resolved,
            firing=firing,
            which=which,
            time=time,
            level=level,
            triggers=jnp.where(deferred, 0.0, then[:count]),
            depth=-jnp.minimum(first, then)[:count],
            jumped=jumped,
            together=leapt.any() | (firing.any() & (reached[:count].sum() > 1)),
            undefined=~jnp.isfinite(then).all(),
        )


class _Found(NamedTuple):
    """What the triggers and the section do in a step, up to its first event."""

    resolved: Bool[Array, ""]
    firing: Bool[Array, " heights"]
    which: Int[Array, ""]
    time: Float[Array, ""]
    level: Real  # of the section
    triggers: Float[Array, " triggered"]
    depth: Float[Array, " triggered"]
    jumped: Float[Array, " triggered"]  # how far a trigger may be from zero, and count as there
    together: Bool[Array, ""]
    undefined: Bool[Array, ""]
