"""Collocation for a model with resets.

Each segment after the first begins with an interval of no length, which holds the jump. Its stages
lie on the straight line from the state before to the state after, as if the rate times the length
were the jump. Where a segment ends without a reset, that jump is zero.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from lcjax.arrays import prepended, running_max, running_min, tree_class, xp, zeros
from lcjax.control import select
from lcjax.custom_types import AnyArray, Real
from lcjax.flow import field
from lcjax.models.angles import TURN, turns_in
from lcjax.models.equations import Theta
from lcjax.models.structure import structure_of
from lcjax.periodic.collocation import radau, variational
from lcjax.periodic.collocation.equations import CollocationProblem, Factors, PhaseCondition
from lcjax.periodic.collocation.kernels import AtStages, Eliminated, Intervals
from lcjax.periodic.collocation.mesh import CLOCK, Mesh, Sketch, clock_times
from lcjax.periodic.collocation.polynomials import over_stages
from lcjax.periodic.problem import Point, Profile, Transitions

# Times within this share of the period are the same.
_ROUNDING = 1e-12
# A time that is this share of the period later is after any reset at that time.
_JUST_AFTER = 1e-10
# Maps values at the Gauss points of an interval to those at its nodes.
_FROM_CHECKS = np.linalg.inv(radau.AT_CHECKS)[1:]


def _holds_jump(mesh: Mesh) -> Bool[AnyArray, " intervals"]:
    return xp.diff(mesh.segment, prepend=0) > 0


def _in_jumps(mesh: Mesh, values: AnyArray) -> AnyArray:
    """From values for the segments' ends, along the last axis, those for the intervals after."""
    return xp.where(_holds_jump(mesh), values[..., mesh.segment - 1], 0.0)


@tree_class
class ResetCollocationProblem(CollocationProblem):
    """A segment may also end where a trigger is zero, and a jump follows it."""

    def _resets(self, mesh: Mesh, theta: Theta) -> Int[AnyArray, " segments"]:
        """The number of the reset at the end of each segment, or -1."""
        equations = self.equations
        which = xp.maximum(mesh.ending - structure_of(equations).switches, -1)
        if not (equations.resets and equations.resets.timed):
            return which
        timed = field.edge_resets(equations, theta)[mesh.piece[mesh.last] % equations.pieces]
        return xp.where(mesh.ending == CLOCK, timed, which)

    def fired(self, x: AnyArray, mesh: Mesh, theta: Theta) -> AnyArray:
        return xp.where(_holds_jump(mesh), self._resets(mesh, theta)[mesh.segment - 1], -1)

    def _at_ends(self, point: Point) -> tuple[Any, ...]:
        """The arguments of `field.reset_terms` for the end of each segment."""
        mesh, theta = point.mesh, point.homotopy.theta
        clock = self._clock(point, np.ones(1))[0][0, mesh.last]
        if self.equations.paced:
            edges = clock_times(self.equations, theta, mesh.piece[mesh.last])[2]
            clock = xp.where(mesh.ending == CLOCK, edges, clock)
        states = self._unpack(point.x)[0][:, -1, mesh.last]
        return self.equations, theta, clock, states, self._resets(mesh, theta)

    def _at_trigger(self, mesh: Mesh) -> Bool[AnyArray, " segments"]:
        return mesh.ending >= structure_of(self.equations).switches

    def _clock(self, point: Point, positions: AnyArray) -> tuple[AnyArray, AnyArray]:
        """A smooth forcing goes on beyond its piece, so that a reset can pass the piece's end."""
        held, lengths = super()._clock(point, positions)
        if not self.equations.paced or self.equations.jumps is not None:
            return held, lengths
        theta = point.homotopy.theta
        period = field.edges(self.equations, theta)[-1]
        times = self._points(point.x, point.mesh)[0] + lengths * positions[:, None]
        times = times - clock_times(self.equations, theta, point.mesh.piece)[0]
        beyond = xp.abs(times - held) > 100 * _JUST_AFTER * period
        return xp.where(beyond, times % period, held), lengths

    def _equations(self, point: Point) -> tuple[AtStages, AnyArray]:
        (collocation, endings), mesh = super()._equations(point), point.mesh
        terms = field.reset_terms(*self._at_ends(point))
        endings = xp.where(self._at_trigger(mesh), terms[-1], endings)
        return collocation - _in_jumps(mesh, terms[:-1])[:, None], endings

    def _gradients(self, point: Point) -> Float[AnyArray, "terms terms segments"]:
        """Those of each end's jump and trigger. Only a trigger's time is an unknown."""
        gradients = field.reset_gradients(*self._at_ends(point))
        timed = self._at_trigger(point.mesh) & self.equations.paced
        return xp.where((np.arange(self.size + 1) > 0)[:, None] | timed, gradients, 0.0)

    def _eliminated(self, point: Point, intervals: Intervals) -> tuple[Eliminated, AnyArray, Any]:
        (eliminated, by_timing, _), mesh = super()._eliminated(point, intervals), point.mesh
        gradients = self._gradients(point)
        added = _in_jumps(mesh, gradients[:-1, 1:]).T.ravel()
        spare = xp.zeros(len(eliminated.transitions) - len(added))
        transitions = eliminated.transitions + xp.concatenate([added, spare])
        timing = eliminated.timing
        if self.equations.paced:
            by_place = _in_jumps(mesh, gradients[:-1, 0])[:, None]
            timing = (
                timing + np.stack([radau.NODES, np.ones(radau.STAGES)])[:, None, :, None] * by_place
            )
            by_timing = by_timing + by_place
        return Eliminated(eliminated.factors, transitions, timing), by_timing, gradients

    def switch_gradients(
        self, point: Point, intervals: Intervals, of_resets: Any = None
    ) -> tuple[AnyArray, AnyArray]:
        mesh, (by_time, normals) = point.mesh, super().switch_gradients(point, intervals)
        of_resets = point.linearisation.factors.of_resets if of_resets is None else of_resets
        own, at_trigger = mesh.in_border(of_resets[-1].T), mesh.in_border(self._at_trigger(mesh))
        by_time = xp.where(at_trigger, own[:, 0], by_time)
        return by_time, xp.where(at_trigger[:, None], own[:, 1:], normals)

    def _phase_condition(self, point: Point, scale: AnyArray) -> PhaseCondition:
        """With a reset, the mesh starts at a fixed share of the way between two ends of segments.

        The integral condition would let that start drift through one of them.
        """
        mesh, (stages, _, ends) = point.mesh, self._unpack(point.x)
        anchored, last = self._at_trigger(mesh).any(), mesh.segment[-1]
        normal = xp.where(
            anchored | _holds_jump(mesh), 0.0, super()._phase_condition(point, scale)[0]
        )
        before, after, index = ends[last] - ends[last - 1], ends[0], xp.arange(len(ends))
        of_ends = before * (index == 0) + after * (1.0 * (index == last - 1) - (index == last))
        of_ends = xp.where(anchored, of_ends / (before + after), 0.0)
        return PhaseCondition(normal, xp.vdot(normal, stages), of_ends)

    def blank_factors(self, x: AnyArray, mesh: Mesh) -> tuple[PhaseCondition | None, Factors]:
        phase_condition, factors = super().blank_factors(x, mesh)
        if phase_condition is not None:
            phase_condition = phase_condition._replace(of_ends=zeros((self.segments,)))
        of_resets = zeros((self.size + 1, self.size + 1, self.segments))
        return phase_condition, factors._replace(of_resets=of_resets)

    def _from_starts(self, point: Point, starts: AnyArray) -> AtStages:
        mesh, jumps = point.mesh, point.linearisation.factors.of_resets[:-1, 1:]
        changes = (jumps * starts[:, xp.minimum(mesh.last + 1, self.intervals - 1)]).sum(axis=1)
        return super()._from_starts(point, starts) + _in_jumps(mesh, changes)[:, None]

    def _defect(self, point: Point) -> AtStages:
        return xp.where(_holds_jump(point.mesh), 0.0, super()._defect(point))

    def _is_sound(self, point: Point) -> AnyArray:
        """Nor is a mesh whose resets have passed one another, or an end of the period."""
        lengths = self._points(point.x, point.mesh)[1]
        return super()._is_sound(point) & (lengths.min() >= -_JUST_AFTER * lengths.sum())

    def transitions(self, point: Point, part: tuple[Real, Real] | None = None) -> Transitions:
        mesh, gradients = point.mesh, point.linearisation.factors.of_resets
        jumps = xp.roll(_in_jumps(mesh, gradients[:-1]), -1, axis=-1).transpose(2, 0, 1)
        return variational.transitions(self, point, part, (_holds_jump(mesh), jumps))

    def profile(self, x: AnyArray, mesh: Mesh, theta: Theta) -> Profile:
        """All samples of a jump have exactly one time."""
        times, weights, states = super().profile(x, mesh, theta)
        points = mesh.points(self._unpack(x)[2])
        ends = xp.concatenate([points[:1], xp.repeat(points[1:], radau.STAGES)])
        return Profile(xp.where(np.arange(len(times)) % radau.STAGES, times, ends), weights, states)

    def _interval_at(self, begins: AnyArray, lengths: AnyArray, times: AnyArray) -> AnyArray:
        """At the time of a reset, that before it. Intervals that run backwards are passed over."""
        begins = begins.real
        ordered = select(begins.min() < 0, running_min(begins[::-1])[::-1], running_max(begins))
        return xp.searchsorted(ordered[1:], times - _ROUNDING * lengths.real.sum(), side="left")

    def _reset_times(self, point: Point) -> AnyArray:
        return xp.where(self._at_trigger(point.mesh), self._unpack(point.x)[2], xp.inf)

    def _resampled(self, point: Point, times: AnyArray) -> AnyArray:
        """Where a reset has passed an end of the period, the orbit is read a period away."""
        x, mesh, resets = point.x, point.mesh, self._reset_times(point)
        period, latest = self.period(x, mesh), xp.where(resets < xp.inf, resets, 0.0).max()
        early, late = xp.minimum(resets.min(), 0.0), xp.maximum(latest - period, 0.0)
        laps = 1.0 * (times > period + early) - ((times <= late) & (late > 0))
        gain = TURN * turns_in(self.equations.angles, self._unpack(x)[0][:, -1, -1] - self.start(x))
        return self.evaluate(x, mesh, (), times - laps * period) + laps[:, None] * gain

    def _sketch_of(self, point: Point, masses: AnyArray) -> Sketch:
        """The samples in the order of their times within the period."""
        times = self.profile(point.x, point.mesh, ()).times
        period = self.period(point.x, point.mesh)

        def folded(times: AnyArray) -> AnyArray:
            outside = xp.abs(times - period / 2) > (0.5 + _ROUNDING) * period
            inside = xp.where(outside, times % period, times.clip(0, period))
            return xp.where(times < xp.inf, inside, xp.inf)

        order = xp.argsort(folded(times), stable=True)
        times = folded(times)[order]
        repeated = prepended(False, xp.diff(times) <= _ROUNDING * period)
        states = self._resampled(point, times + repeated * _JUST_AFTER * period)
        which = point.mesh.ending - structure_of(self.equations).switches
        return Sketch(
            times, states, xp.cumsum(masses[order]), (folded(self._reset_times(point)), which)
        )

    def _sampled(
        self, sketch: Sketch, mesh: Mesh, ends: AnyArray, theta: Theta, sample: Callable[..., Any]
    ) -> AnyArray:
        """Each polynomial is fitted within its interval, as an end could be read on either side."""
        points = mesh.points(ends)
        times = points[:-1] + xp.diff(points) * radau.CHECKS[:, None]
        inner = sample(times.ravel()).T.reshape(self.size, *times.shape)
        stages = over_stages(_FROM_CHECKS, inner)
        stages = xp.where(
            (mesh.segment == 0) & (points[1:] <= 0), sketch.states[0][:, None, None], stages
        )
        x = xp.concatenate([stages.ravel(), sketch.states[0], ends, xp.zeros(self.conserved.count)])
        point = Point(x, mesh, self.target(theta), None)  # type: ignore[arg-type]
        jumps = _in_jumps(mesh, field.reset_terms(*self._at_ends(point))[:-1])[:, None]
        return xp.where(_holds_jump(mesh), self._starts(x) + radau.NODES[:, None] * jumps, stages)

    def aligned(self, point: Point, other: Point) -> tuple[AnyArray, Mesh]:
        x, mesh = super().aligned(point, other)
        empty = self._points(x, mesh)[1] <= _ROUNDING * self.period(x, mesh)
        stages = xp.where(empty, self._unpack(point.x)[0], self._unpack(x)[0]).ravel()
        return xp.concatenate([stages, x[len(stages) :]]), mesh
