"""The periodic problem by Radau IIA collocation: the whole orbit is unknown at once."""

import operator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lcjax.control import marked_call
from lcjax.flow.integrator import inside
from lcjax.flow.simulation import Recording
from lcjax.models.equations import Theta
from lcjax.models.structure import structure_of
from lcjax.periodic import radau
from lcjax.periodic.mesh import CLOCK, PHASE, Mesh, Sketch, clock_times, lay_out
from lcjax.periodic.problem import (
    AbstractProblem,
    Gauge,
    Linearisation,
    Point,
    Profile,
    Setting,
    scaled_inverse,
)
from lcjax.periodic.radau import STAGES
from lcjax.periodic.stages import StageFactors, factorise, solve_stages
from lcjax.periodic.warp import warp

# No interval is given less than this share of the mean mass: where an error estimate is tiny,
# it says nothing about a much longer interval.
_LEAST_MASS = 0.25
# The share of a path over which its slope is measured.
_NUDGE = 1e-5
# Up to this many numbers, dispatching a term of a recurrence costs more than computing it.
_SMALL_TERM = 128


class _Phase(NamedTuple):
    """The integral phase condition, sum(normal * stages) = offset."""

    normal: Float[Array, "intervals stages n"]
    offset: Float[Array, ""]


class _Factors(NamedTuple):
    """An interval's inputs are its start, its length and, if paced, its place in time.

    The border unknowns are y(0), the segment ends and the unfolding coefficients.
    """

    stages: StageFactors
    response: Float[Array, "intervals stages*n inputs"]  # of the stages to the inputs
    propagators: Float[Array, " intervals*n*n"]  # of the end to the start, transposed and flat
    inputs: Float[Array, "intervals inputs n+segments"]  # their response to y(0) and the ends
    switch_normals: Float[Array, "segments n"]
    phase_response: Float[Array, "intervals n"]  # of the phase condition to each start
    border: Float[Array, "border border"]  # inverse


def _accumulate(transposed: Array, forcing: Array, first: Array) -> Array:
    """All terms of the recurrence y[j + 1] = transposed[j].T y[j] + forcing[j]."""
    small = first.size <= _SMALL_TERM

    def advance(y: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, forcing = interval
        if not small:
            return columns.T @ y + forcing, y
        # A single kernel cannot hold a product of matrices, which `vmap` would make of this.
        columns = columns.reshape(*columns.shape, *[1] * (y.ndim - 1))
        return sum((columns[i] * y[i] for i in range(len(y))), forcing), y

    def recurrence(columns: Array, forcing: Array, first: Array) -> tuple[Array, Array]:
        return jax.lax.scan(advance, first, (columns, forcing))

    call = marked_call if small else operator.call
    last, earlier = call(recurrence, transposed, forcing, first)
    return jnp.concatenate([earlier, last[None]])


class CollocationProblem(AbstractProblem):
    """Unknowns and equations are ordered: stages, y(0), segment ends, unfolding."""

    intervals: int = eqx.field(static=True)
    segments: int = eqx.field(static=True)

    movable: ClassVar[bool] = True
    knots: ClassVar[np.ndarray] = radau.KNOTS

    def _unpack(self, x: Array) -> tuple[Array, Array, Array]:
        size = len(self.equations.state_names)
        cut = self.intervals * STAGES * size
        stages = x[:cut].reshape(self.intervals, STAGES, size)
        return stages, x[cut : cut + size], x[cut + size : cut + size + self.segments]

    def _knots(self, x: Array) -> Float[Array, "intervals stages+1 n"]:
        stages, y0, _ = self._unpack(x)
        starts = jnp.concatenate([y0[None], stages[:-1, -1]])
        return jnp.concatenate([starts[:, None], stages], axis=1)

    def _slopes(self, x: Array) -> Float[Array, "intervals stages n"]:
        knots = self._knots(x)
        rises = knots[:, 1:] - knots[:, :1]
        return sum(radau.SLOPES[:, k, None] * rises[:, None, k] for k in range(STAGES))  # type: ignore[return-value, misc]

    def _times(self, x: Array, mesh: Mesh, positions: np.ndarray) -> tuple[Array, Array]:
        """The times at these positions in every interval, and the intervals' lengths."""
        points = mesh.spread @ self._unpack(x)[2]
        lengths = jnp.diff(points)
        return points[:-1, None] + lengths[:, None] * positions, lengths

    def _clock(self, times: Array, mesh: Mesh, theta: Theta) -> Array:
        if not self.equations.paced:
            return jnp.zeros_like(times)
        beat, start, end = clock_times(self.equations, theta, mesh.piece[:, None])
        return inside(times - beat, start, end)

    def _rates(self, times: Array, states: Array, mesh: Mesh, theta: Theta, held: bool) -> Array:
        """The vector field at (interval, position). Switches are `held` on the mesh's sides."""
        sides = jnp.repeat(mesh.sides * held, states.shape[1], axis=0)
        rate = jax.vmap(structure_of(self.equations).kernel_rate, (0, 1, None, 0), 1)
        columns = states.reshape(-1, states.shape[2]).T
        clock = self._clock(times, mesh, theta).ravel()
        return rate(clock, columns, theta, sides).T.reshape(states.shape)

    def _distances(self, states: Float[Array, "segments n"], mesh: Mesh, theta: Theta) -> Array:
        """How far the end of each segment is from the switch that should end it."""
        structure = structure_of(self.equations)
        distances = jax.vmap(structure.distances, (None, 0, None))(0.0, states, theta)
        return jnp.where(mesh.ending[:, None] == jnp.arange(structure.switches), distances, 0).sum(
            1
        )

    def residual(self, x: Array, mesh: Mesh, setting: Setting, gauge: Gauge) -> Array:
        stages, _, ends = self._unpack(x)
        times, lengths = self._times(x, mesh, radau.NODES)
        rates = self._rates(times, stages, mesh, setting.theta, held=True)
        collocation = self._slopes(x) - lengths[:, None, None] * rates
        if self.equations.paced:
            beat, _, end = clock_times(self.equations, setting.theta, mesh.piece[mesh.last])
            endings = ends - jnp.where(mesh.ending == CLOCK, beat + end, 0.0)
        else:
            phase = jnp.vdot(gauge.phase.normal, stages) - gauge.phase.offset
            endings = jnp.where(mesh.ending == PHASE, phase, ends)
        if structure_of(self.equations).switches:
            distances = self._distances(stages[mesh.last, -1], mesh, setting.theta)
            endings = jnp.where(mesh.ending >= 0, distances, endings)
        periodicity, levels = self.closure(x, stages[-1, -1], setting, gauge)
        return jnp.concatenate([collocation.ravel(), periodicity, endings, levels])

    def slope(
        self, x: Array, mesh: Mesh, setting: Setting, gauge: Gauge, direction: Setting
    ) -> Array:
        """By central differences, which are ample for a predictor.

        Differentiating by every parameter at once would take longer to compile than the Jacobian.
        """

        def nudged(step: Array) -> Array:
            return self.residual(
                x, mesh, jax.tree.map(lambda a, b: a + step * b, setting, direction), gauge
            )

        behind, ahead = jax.lax.map(nudged, jnp.array([-_NUDGE, _NUDGE]))
        return (ahead - behind) / (2 * _NUDGE)

    def _eliminate(self, x: Array, mesh: Mesh, theta: Theta) -> tuple[StageFactors, Array]:
        """Factorise the stages, and find how they respond to their interval's inputs."""
        stages = self._unpack(x)[0]
        size = stages.shape[2]
        times, lengths = self._times(x, mesh, radau.NODES)

        def derivative(direction: Array) -> tuple[Array, Array]:
            tangents = (
                jnp.full_like(times, direction[-1]),
                jnp.broadcast_to(direction[:size], stages.shape),
            )
            rates = lambda t, y: self._rates(t, y, mesh, theta, held=True)  # noqa: E731
            return jax.jvp(rates, (times, stages), tangents)

        directions = jnp.eye(size + self.equations.paced, size + 1)
        rates, derivatives = jax.vmap(derivative, out_axes=(None, 3))(directions)
        steps = lengths[:, None, None, None] * derivatives
        uncoupled = structure_of(self.equations).uncoupled
        factors = factorise(steps[..., :size], uncoupled)
        from_start = radau.SLOPES.sum(axis=1)[:, None, None] * np.eye(size)
        from_time = steps[..., size:]
        from_length = rates[..., None] + radau.NODES[:, None, None] * from_time.sum(
            3, keepdims=True
        )
        inputs = [jnp.broadcast_to(from_start, (*stages.shape, size)), from_length, from_time]
        return factors, solve_stages(factors, uncoupled, jnp.concatenate(inputs, axis=3))

    def linearise(self, x: Array, mesh: Mesh, setting: Setting) -> Linearisation:
        stages, y0, _ = self._unpack(x)
        size, segments, count = len(y0), self.segments, self.conserved.count
        scale = self.scale_of(stages.reshape(-1, size))
        normal = self._slopes(x) * radau.WEIGHTS[:, None] / scale**2
        phase = _Phase(normal, jnp.vdot(normal, stages))
        gauge = Gauge(self.unfolding(y0, setting.theta, scale), phase)
        stage_factors, response = self._eliminate(x, mesh, setting.theta)

        # Carry the response to y(0) and the segment ends through the mesh.
        places = [jnp.diff(mesh.spread, axis=0), mesh.spread[:-1]][: 1 + self.equations.paced]
        timing = jnp.pad(jnp.stack(places, axis=1), ((0, 0), (0, 0), (size, 0)))
        propagators = response[:, -1, :, :size].transpose(0, 2, 1)
        forcing = response[:, -1, :, size:] @ timing
        points = _accumulate(propagators, forcing, jnp.eye(size, size + segments))
        inputs = jnp.concatenate([points[:-1], timing], axis=1)

        distance = lambda y: self._distances(y, mesh, setting.theta).sum()  # noqa: E731
        switch_normals = jax.grad(distance)(stages[mesh.last, -1])
        endings = jnp.einsum("en,enz->ez", switch_normals, points[mesh.last + 1])
        endings += (mesh.ending < 0)[:, None] * jnp.eye(segments, size + segments, size)
        monodromy, velocity = self._return_map(points[-1], endings, mesh)
        response = response.reshape(self.intervals, STAGES * size, -1)
        phase_response = jnp.einsum("ja,jai->ji", normal.reshape(self.intervals, -1), response)
        phase_row = jnp.einsum("ji,jiz->z", phase_response, inputs)
        endings = jnp.where(mesh.ending[:, None] == PHASE, phase_row, endings)
        border = jnp.block([
            [points[-1] - (1 + setting.pin) * jnp.eye(size, size + segments), gauge.unfolding],
            [endings, jnp.zeros((segments, count))],
            [self.normals(y0, setting.theta), jnp.zeros((count, segments + count))],
        ])  # fmt: skip
        sizes = jnp.concatenate([scale, jnp.full(segments, self.period(x, mesh)), jnp.ones(count)])
        factors = _Factors(
            stage_factors,
            response,
            propagators.ravel(),
            inputs,
            switch_normals,
            phase_response[:, :size],
            scaled_inverse(border, sizes),
        )
        sizes = jnp.concatenate([jnp.tile(scale, self.intervals * STAGES), sizes])
        return Linearisation(gauge, 1 / (self.rtol * sizes), scale, monodromy, velocity, factors)

    def _return_map(self, end: Array, endings: Array, mesh: Mesh) -> tuple[Array, Array]:
        """How the end state moves with y(0) and the period, while the switch times follow."""
        size = len(end)
        right = jnp.concatenate([-endings[:, :size], (mesh.ending == PHASE)[:, None]], axis=1)
        if structure_of(self.equations).switches:
            right = jnp.linalg.solve(endings[:, size:], right)
        moved = end[:, size:] @ right
        return end[:, :size] + moved[:, :size], moved[:, size]

    def _local(self, linearisation: Linearisation, collocation: Array) -> Array:
        uncoupled = structure_of(self.equations).uncoupled
        return solve_stages(linearisation.factors.stages, uncoupled, collocation)

    def _complete(
        self, mesh: Mesh, linearisation: Linearisation, local: Array, rest: Array
    ) -> Array:
        """Finish a solve from each interval's own correction and the border's residuals."""
        factors: _Factors = linearisation.factors
        size = local.shape[2]
        propagators = factors.propagators.reshape(self.intervals, size, size)
        points = _accumulate(propagators, local[:, -1], jnp.zeros(size))
        endings = jnp.zeros(self.segments)
        if structure_of(self.equations).switches:
            endings = (factors.switch_normals * points[mesh.last + 1]).sum(axis=1)
        if not self.equations.paced:
            phase = jnp.vdot(linearisation.gauge.phase.normal, local)
            phase += jnp.vdot(factors.phase_response, points[:-1])
            endings = jnp.where(mesh.ending == PHASE, phase, endings)
        known = jnp.concatenate([points[-1], endings, jnp.zeros(self.conserved.count)])
        border = factors.border @ (rest - known)
        inputs = factors.inputs @ border[: size + self.segments]
        inputs += jnp.pad(points[:-1], ((0, 0), (0, inputs.shape[1] - size)))
        stages = local.ravel() + jnp.einsum("jai,ji->ja", factors.response, inputs).ravel()
        return jnp.concatenate([stages, border])

    def solve(self, mesh: Mesh, linearisation: Linearisation, residual: Array) -> Array:
        collocation = self._unpack(residual)[0]
        local = self._local(linearisation, collocation)
        return self._complete(mesh, linearisation, local, residual[collocation.size :])

    def error(self, point: Point) -> tuple[Array, Array]:
        """Defect correction: put the residual of a more exact quadrature through the Jacobian.

        The solve closes the orbit, so slow modes magnify the estimate as they do the true error.
        Switches take their true sides, so a crossing that the mesh misses shows as an error too.
        """
        x, mesh, setting, linearisation = point
        times, lengths = self._times(x, mesh, radau.CHECKS)
        states = jnp.einsum("ck,jkn->jcn", radau.AT_CHECKS, self._knots(x))
        rates = self._rates(times, states, mesh, setting.theta, held=False)
        slopes = lengths[:, None, None] * jnp.einsum("kc,jcn->jkn", radau.SLOPES_FROM_CHECKS, rates)
        local = self._local(linearisation, self._slopes(x) - slopes)
        whole = self._complete(mesh, linearisation, local, jnp.zeros(len(x) - local.size))
        density = jnp.abs(local / (self.rtol * linearisation.scale)).max(axis=(1, 2))
        return jnp.where(mesh.fits, whole, jnp.inf), jnp.nan_to_num(density, nan=1e6, posinf=1e6)

    def _on_mesh(
        self, sketch: Sketch, theta: Theta, laps: Array, sample: Any
    ) -> tuple[Array, Mesh]:
        mesh, ends = lay_out(self.equations, theta, sketch, laps, self.intervals, self.segments)
        points = mesh.spread @ ends
        stages = sample((points[:-1, None] + jnp.diff(points)[:, None] * radau.NODES).ravel())
        unfolding = jnp.zeros(self.conserved.count)
        return jnp.concatenate([stages.ravel(), sketch.states[0], ends, unfolding]), mesh

    def guess(self, recording: Recording, theta: Theta) -> tuple[Array, Mesh]:
        times, states, count = recording.trajectory
        sketch = Sketch(times, states, jnp.minimum(jnp.arange(len(times)), count - 1).astype(float))

        def sample(at: Array) -> Array:
            row = jnp.clip(jnp.searchsorted(times, at), 1, count - 1)
            share = (at - times[row - 1]) / jnp.maximum(times[row] - times[row - 1], 1e-300)
            return states[row - 1] + share.clip(0, 1)[:, None] * (states[row] - states[row - 1])

        return self._on_mesh(sketch, theta, recording.laps, sample)

    def moved(self, x: Array, mesh: Mesh, change: Array, scale: Array) -> tuple[Array, Mesh]:
        slopes, lengths = self._slopes(x), self._times(x, mesh, radau.NODES)[1]
        mesh, along = warp(mesh, lengths, slopes / scale, self._unpack(change)[0] / scale)
        carried = (slopes * along[..., None]).ravel()
        return x + change + jnp.pad(carried, (0, len(x) - len(carried))), mesh

    def even_density(self) -> Array:
        return jnp.ones(self.intervals)

    def remesh(self, x: Array, mesh: Mesh, theta: Theta, density: Array) -> tuple[Array, Mesh]:
        return self.remesh_onto(self, x, mesh, theta, density)

    def remesh_onto(
        self, other: "CollocationProblem", x: Array, mesh: Mesh, theta: Theta, density: Array
    ) -> tuple[Array, Mesh]:
        """`remesh`, onto a mesh of the size that `other` has."""
        mass = density ** (1 / (STAGES + 1))
        # An estimate can dip where a derivative changes sign, so neighbours prop it up.
        padded = jnp.pad(mass, 1, mode="edge")
        mass = jnp.maximum(mass, (padded[:-2] + 2 * mass + padded[2:]) / 4)
        mass = jnp.maximum(mass, _LEAST_MASS * mass.mean() + 1e-12)
        masses = (jnp.cumsum(mass) - mass)[:, None] + mass[:, None] * radau.NODES
        times, _, states = self.profile(x, mesh, theta)
        sketch = Sketch(jax.lax.cummax(times), states, jnp.pad(masses.ravel(), (1, 0)))
        laps = mesh.beats if self.equations.paced else jnp.array(self.segments)
        return other._on_mesh(sketch, theta, laps, lambda at: self.evaluate(x, mesh, theta, at))

    def start(self, x: Array) -> Array:
        return self._unpack(x)[1]

    def period(self, x: Array, mesh: Mesh) -> Array:
        return mesh.spread[-1] @ self._unpack(x)[2]

    def evaluate(self, x: Array, mesh: Mesh, theta: Theta, times: Array) -> Array:
        return self._interpolate(x, mesh, times, self._knots(x))

    def evaluate_state(self, x: Array, mesh: Mesh, theta: Theta, times: Array, index: int) -> Array:
        return self._interpolate(x, mesh, times, self._knots(x)[..., index, None])[:, 0]

    def _interpolate(self, x: Array, mesh: Mesh, times: Array, knots: Array) -> Array:
        points = mesh.spread @ self._unpack(x)[2]
        interval = jnp.searchsorted(points[1:-1], times, side="right")
        lengths = jnp.diff(points)
        position = (times - points[interval]) / jnp.where(lengths == 0, 1.0, lengths)[interval]
        coefficients = jnp.einsum("pk,jkn->jpn", radau.POWERS, knots)[interval]
        states = coefficients[:, -1]
        for power in reversed(range(STAGES)):
            states = states * (position[:, None] - 0.5) + coefficients[:, power]
        return states

    def profile(self, x: Array, mesh: Mesh, theta: Theta) -> Profile:
        stages, y0, _ = self._unpack(x)
        times, lengths = self._times(x, mesh, radau.NODES)
        weights = lengths[:, None] * radau.WEIGHTS / lengths.sum()
        states = jnp.concatenate([y0[None], stages.reshape(-1, len(y0))])
        return Profile(jnp.pad(times.ravel(), (1, 0)), jnp.pad(weights.ravel(), (1, 0)), states)

    def features(self, x: Array, mesh: Mesh, scale: Array) -> Array:
        """Each state's mean, spread and first harmonic, and the logarithm of the period."""
        times, weights, states = self.profile(x, mesh, ())
        period = self.period(x, mesh)
        mean = weights @ states / scale
        centred = states / scale - mean
        angle = 2 * np.pi * times / period
        cosine, sine = (weights * jnp.cos(angle)) @ centred, (weights * jnp.sin(angle)) @ centred
        squares = jnp.concatenate([jnp.abs(weights @ centred**2), cosine**2 + sine**2])
        return jnp.concatenate([mean, jnp.sqrt(squares + 1e-20), jnp.log(period)[None]])
