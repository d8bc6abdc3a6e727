"""The periodic problem by Radau IIA collocation: the whole orbit is unknown at once.

A linear solve condenses the stages of each interval onto its start, and the starts onto the border
unknowns: y(0), the bordered ends of segments and the unfolding coefficients.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lcjax.arrays import solve, tree_class, xp, zeros
from lcjax.control import select
from lcjax.custom_types import AnyArray, Flag, Real
from lcjax.flow import field
from lcjax.flow.integrator import inside
from lcjax.models.equations import Theta
from lcjax.models.structure import structure_of
from lcjax.periodic.collocation import kernels, radau, variational
from lcjax.periodic.collocation.kernels import AtStages, Eliminated, Intervals
from lcjax.periodic.collocation.mesh import CLOCK, PHASE, Mesh, clock_times
from lcjax.periodic.collocation.polynomials import AbstractPolynomialProblem, over_stages
from lcjax.periodic.collocation.radau import STAGES
from lcjax.periodic.problem import Linearisation, Point, Transitions, scaled_inverse

# The density of error that is given to an interval whose estimate is not finite.
_LARGEST_DENSITY = 1e6


class PhaseCondition(NamedTuple):
    """The integral phase condition, sum(normal * stages) + sum(of_ends * ends) = offset."""

    normal: AtStages
    offset: Float[AnyArray, ""]
    of_ends: Float[AnyArray, " segments"] | None = None


class Factors(NamedTuple):
    eliminated: Eliminated
    responses: Float[AnyArray, "intervals*n n+bordered"]  # of each interval's end to the border
    switch_normals: Float[AnyArray, "bordered n"]
    phase_response: Float[AnyArray, "intervals n"]  # of the phase condition to each start
    border: Float[AnyArray, "border border"]  # inverse
    of_resets: Float[AnyArray, "terms terms segments"] | None = None  # see `field.reset_gradients`


@tree_class
class CollocationProblem(AbstractPolynomialProblem):
    """The equations are in the order of the unknowns."""

    @property
    def _has_surfaces(self) -> bool:
        """Whether a segment may end where the state reaches a switch or a trigger."""
        return bool(structure_of(self.equations).switches or self.equations.triggered)

    def _clock(
        self, point: Point, positions: AnyArray
    ) -> tuple[Float[AnyArray, "positions intervals"], AnyArray]:
        """The model's time at these positions in every interval, and the intervals' lengths."""
        begins, lengths = self._points(point.x, point.mesh)
        if not self.equations.paced:
            return xp.zeros((len(positions), self.intervals)), lengths
        beat, start, end = clock_times(self.equations, point.homotopy.theta, point.mesh.piece)
        times = begins + lengths * positions[:, None]
        return inside(self.equations, times - beat, start, end), lengths

    def _intervals(self, point: Point) -> Intervals:
        clock, lengths = self._clock(point, radau.NODES)
        return Intervals(clock, self._unpack(point.x)[0], point.mesh.sides.T, lengths)

    def switch_gradients(
        self, point: Point, intervals: Intervals, of_resets: Any = None
    ) -> tuple[AnyArray, Float[AnyArray, "bordered n"]]:
        """How the distance from the switch at each bordered end follows time and the state."""
        structure, mesh = structure_of(self.equations), point.mesh
        if not structure.switches:
            return xp.zeros(len(mesh.bordered)), xp.zeros((len(mesh.bordered), self.size))
        last, ending = mesh.in_border(mesh.last), mesh.in_border(mesh.ending)
        at_ends = intervals.clock[-1, last], intervals.states[:, -1, last], ending
        both = field.distance_gradients(self.equations, point.homotopy.theta, *at_ends)
        return both[0] * (structure.timed and self.equations.paced), both[1:].T

    def followed_sides(
        self, mesh: Mesh, theta: Theta, clocks: AnyArray, states: AnyArray
    ) -> AnyArray:
        return xp.repeat(mesh.sides, STAGES, axis=0).T

    def residual(self, point: Point) -> AnyArray:
        collocation, endings = self._equations(point)
        periodicity, levels = self.closure(point, self._unpack(point.x)[0][:, -1, -1])
        return xp.concatenate([collocation.ravel(), periodicity, endings, levels])

    def _equations(self, point: Point) -> tuple[AtStages, Float[AnyArray, " segments"]]:
        """The residuals of the stages, and of the ends of the segments."""
        (stages, _, ends), mesh, theta = self._unpack(point.x), point.mesh, point.homotopy.theta
        clock, _, sides, lengths = self._intervals(point)
        points = clock.ravel(), stages.reshape(self.size, -1), xp.concatenate([sides] * STAGES, 1)
        rates = field.rates_on_sides(self.equations, theta, *points).reshape(stages.shape)
        collocation = self._slopes(point.x) - lengths * rates
        if self.equations.paced:
            beat, _, end = clock_times(self.equations, theta, mesh.piece[mesh.last])
            endings = ends - xp.where(mesh.ending == CLOCK, beat + end, 0.0)
        else:
            normal, offset, of_ends = point.linearisation.phase_condition
            phase = xp.vdot(normal, stages) - offset + (0 if of_ends is None else of_ends @ ends)
            endings = xp.where(mesh.ending == PHASE, phase, ends)
        if len(sides):
            at_ends = clock[-1, mesh.last], stages[:, -1, mesh.last]
            distances = field.distances(self.equations, theta, *at_ends)
            own = mesh.ending == xp.arange(len(sides))[:, None]
            endings = xp.where(mesh.ending >= 0, xp.where(own, distances, 0).sum(axis=0), endings)
        return collocation, endings

    def _timings(self, mesh: Mesh) -> Float[AnyArray, "timings intervals bordered"]:
        """How each interval's length and, if paced, its place follow the bordered ends."""
        matrix = mesh.matrix()
        lengths = matrix[1:] - matrix[:-1]
        return xp.stack([lengths, matrix[:-1]]) if self.equations.paced else lengths[None]

    def _eliminated(self, point: Point, intervals: Intervals) -> tuple[Eliminated, AnyArray, Any]:
        """`kernels.eliminate`, and the gradients of any resets."""
        return *kernels.eliminate(self.equations, point.homotopy.theta, intervals), None

    def _phase_condition(self, point: Point, scale: AnyArray) -> PhaseCondition:
        normal = self._slopes(point.x) * (radau.WEIGHTS[:, None] / scale[:, None, None] ** 2)
        return PhaseCondition(normal, xp.vdot(normal, self._unpack(point.x)[0]))

    def linearise(self, point: Point) -> Linearisation:
        x, mesh, (theta, _, shift, _), _ = point
        stages, y0, _ = self._unpack(x)
        ending, last = mesh.in_border(mesh.ending), mesh.in_border(mesh.last)
        size, columns = self.size, self.size + len(ending)
        scale = self.scale_of(stages.reshape(size, -1).T)
        intervals = self._intervals(point)
        eliminated, by_timing, of_resets = self._eliminated(point, intervals)

        # Carry the response to y(0) and the segment ends through the mesh.
        timings, first = self._timings(mesh), xp.eye(size, columns)
        responses = kernels.responses(kernels.transitions_of(eliminated), by_timing, timings)

        by_time, switch_normals = self.switch_gradients(point, intervals, of_resets)
        by_own_end = xp.where(ending < 0, 1.0, by_time)
        endings = by_own_end[:, None] * xp.eye(len(ending), columns, size)
        if self._has_surfaces:
            endings += (switch_normals[:, None] @ responses[last])[:, 0]
        monodromy, velocity = self._return_map(responses[-1], endings, ending)
        phase_condition, phase_response = None, xp.zeros((0, size))
        responses = responses.reshape(-1, columns)
        if not self.equations.paced:
            normal, _, of_ends = phase_condition = self._phase_condition(point, scale)
            adjoint = kernels.solve_stages(self.equations, eliminated, normal, transposed=True)
            phase_response = over_stages(radau.FROM_START.T, adjoint)[:, 0].T
            by_ends = (adjoint * eliminated.timing[0]).sum(axis=(0, 1)) @ timings[0]
            by_ends = by_ends if of_ends is None else by_ends + of_ends
            row = phase_response[1:].ravel() @ responses[:-size]
            row += xp.concatenate([phase_response[0], by_ends])
            endings = xp.where(ending[:, None] == PHASE, row, endings)

        unfolding = self.unfolding(y0, theta, scale)
        jacobian = xp.concatenate([responses[-size:] - (1 + shift) * first, endings])
        periods, ones = xp.full(self.segments, self.period(x, mesh)), xp.ones(self.conserved.count)
        sizes = xp.concatenate([scale, periods[: len(ending)], ones])
        border = scaled_inverse(self.bordered(point, jacobian, unfolding), sizes)
        factors = Factors(eliminated, responses, switch_normals, phase_response, border, of_resets)
        sizes = xp.concatenate([xp.repeat(scale, self.intervals * STAGES), scale, periods, ones])
        weights = 1 / (self.rtol * sizes)
        return Linearisation(
            unfolding, phase_condition, weights, scale, monodromy, velocity, factors
        )

    def blank_factors(self, x: AnyArray, mesh: Mesh) -> tuple[PhaseCondition | None, Factors]:
        size, intervals, paced = self.size, self.intervals, self.equations.paced
        columns = size + len(mesh.bordered)
        factors = Factors(
            eliminated=kernels.blank(self.equations, intervals),
            responses=zeros((intervals * size, columns)),
            switch_normals=zeros((len(mesh.bordered), size)),
            phase_response=zeros((0 if paced else intervals, size)),
            border=zeros((columns + self.conserved.count,) * 2),
        )
        phase_condition = PhaseCondition(zeros((size, STAGES, intervals)), zeros(()))
        return None if paced else phase_condition, factors

    def _return_map(
        self, end: AnyArray, endings: AnyArray, ending: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        """How the end state moves with y(0) and the period, while the switch times follow."""
        size = len(end)
        right = xp.concatenate([-endings[:, :size], (ending == PHASE)[:, None]], axis=1)
        if self._has_surfaces:
            right = solve(endings[:, size:], right)
        moved = end[:, size:] @ right
        return end[:, :size] + moved[:, :size], moved[:, size]

    def transitions(self, point: Point, part: tuple[Real, Real] | None = None) -> Transitions:
        return variational.transitions(self, point, part)

    def _condensed(
        self, point: Point, collocation: AtStages, rest: list[AnyArray]
    ) -> tuple[AtStages, AnyArray, AnyArray]:
        """What arises within each interval, the border unknowns, and the end of each interval."""
        (periodicity, times, levels), mesh, factors = rest, point.mesh, point.linearisation.factors
        local, ends = kernels.sweep(self.equations, factors.eliminated, collocation)
        endings = xp.zeros(len(mesh.bordered))
        if self._has_surfaces:
            endings = (factors.switch_normals * ends[mesh.in_border(mesh.last)]).sum(axis=1)
        if not self.equations.paced:
            phase = xp.vdot(point.linearisation.phase_condition.normal, local)
            phase += xp.vdot(factors.phase_response[1:], ends[:-1])
            endings = xp.where(mesh.ending == PHASE, phase, endings)
        right = periodicity - ends[-1], mesh.in_border(times) - endings, levels
        border = factors.border @ xp.concatenate(right)
        moved = factors.responses @ border[: self.size + len(mesh.bordered)]
        return local, border, ends + moved.reshape(ends.shape)

    def _from_starts(self, point: Point, starts: Float[AnyArray, "n intervals"]) -> AtStages:
        """The right side of the stages for a change in each interval's start."""
        return radau.FROM_START * starts[:, None]

    def _solve(
        self, point: Point, collocation: AtStages, rest: AnyArray
    ) -> tuple[AnyArray, AtStages]:
        """The solution, and the part of it that arises within each interval."""
        mesh, factors, size = point.mesh, point.linearisation.factors, self.size
        timing, columns = factors.eliminated.timing, size + len(mesh.bordered)

        def by_timing(ends: AnyArray) -> AtStages:
            points = mesh.points(ends)
            right = timing[0] * (points[1:] - points[:-1])
            return right + timing[1] * points[:-1] if self.equations.paced else right

        periodicity, times, levels = xp.split(rest, [size, size + self.segments])
        if self.equations.many_pieces:
            collocation = collocation + by_timing(mesh.with_border(times, xp.zeros(columns - size)))
        local, border, ends = self._condensed(point, collocation, [periodicity, times, levels])
        starts = xp.concatenate([border[:size, None], ends[:-1].T], axis=1)
        forcing = by_timing(mesh.with_border(xp.zeros(self.segments), border[size:columns]))
        forcing += self._from_starts(point, starts)
        stages = local + kernels.solve_stages(self.equations, factors.eliminated, forcing)
        times = mesh.with_border(times, border[size:columns])
        return xp.concatenate([stages.ravel(), border[:size], times, border[columns:]]), local

    def solve(self, point: Point, residual: AnyArray) -> AnyArray:
        collocation = self._unpack(residual)[0]
        return self._solve(point, collocation, residual[collocation.size :])[0]

    def _defect(self, point: Point) -> AtStages:
        x, theta = point.x, point.homotopy.theta
        clock, lengths = self._clock(point, radau.CHECKS)
        rises = self._rises(x)
        states = self._starts(x) + over_stages(radau.AT_CHECKS[:, 1:], rises)
        rates = field.rates(self.equations, theta, clock.ravel(), states.reshape(self.size, -1))
        slopes = lengths * over_stages(radau.SLOPES_FROM_CHECKS, rates.reshape(states.shape))
        return over_stages(radau.SLOPES, rises) - slopes

    def _is_sound(self, point: Point) -> Flag:
        """A mesh with too few segments is not, however small its defect."""
        return point.mesh.fits

    def error(self, point: Point) -> tuple[AnyArray, AnyArray]:
        """Defect correction: put the residual of a more exact quadrature through the Jacobian.

        The solve closes the orbit, so slow modes magnify the estimate as they do the true error.
        Switches take their true sides, so a crossing that the mesh misses shows as an error too.
        """
        defect = self._defect(point)
        whole, local = self._solve(point, defect, xp.zeros(len(point.x) - defect.size))
        density = xp.abs(local * self._unpack(point.linearisation.weights)[0]).max(axis=(0, 1))
        density = xp.where(xp.isfinite(density), density, _LARGEST_DENSITY)
        return whole + select(self._is_sound(point), 0.0, np.inf), density
