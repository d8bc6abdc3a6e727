"""An orbit as a polynomial on each interval of a mesh: reading it, and laying it on a new mesh."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from lcjax.arrays import prepended, running_max, static_field, take, tracing, tree_class, xp
from lcjax.custom_types import AnyArray, Integer
from lcjax.flow.records import Trajectory
from lcjax.flow.simulation import RecordedPattern
from lcjax.models.equations import Theta
from lcjax.periodic.collocation import radau
from lcjax.periodic.collocation.kernels import AtStages
from lcjax.periodic.collocation.mesh import Mesh, Sketch, lay_out, sketched
from lcjax.periodic.collocation.radau import STAGES
from lcjax.periodic.collocation.warp import warp
from lcjax.periodic.problem import AbstractProblem, Point, Profile

# No interval is given less than this share of the mean mass: where an error estimate is tiny,
# it says nothing about a much longer interval.
_LEAST_MASS = 0.25
# Keeps the square root differentiable for a state that does not move.
_LEAST_SQUARE = 1e-20
# A step that is this much shorter than the next, as at a reset, says nothing of its curvature.
_SHORT_STEP = 1e-3


def _cubic_term(steps: Trajectory, row: AnyArray, at: AnyArray) -> Float[AnyArray, "k n"]:
    """What the cubic through four rows adds, at these times, to the line that ends at `row`."""
    rows = (row + np.arange(-2, 2)[:, None]).clip(0, steps.count - 1)
    times, states = steps.times[rows][..., None], steps.states[rows]
    lengths, at = xp.diff(times, axis=0), at[:, None].clip(times[1], times[2])
    usable = (lengths > _SHORT_STEP * lengths[1]) & (lengths[1] > 0)
    lengths = xp.where(usable, lengths, 1.0)
    slopes = xp.diff(states, axis=0) / lengths
    before, after = usable[::2] * xp.diff(slopes, axis=0) / (lengths[:-1] + lengths[1:])
    weight = xp.where(usable[0] & usable[2], (at - times[0]) / lengths.sum(axis=0), usable[2])
    return (at - times[1]) * (at - times[2]) * (before + weight * (after - before))


def over_stages(matrix: np.ndarray, values: AnyArray) -> Float[AnyArray, "n rows intervals"]:
    """`matrix` times each state's values in each interval. XLA fuses it if it is written out."""
    if not tracing():
        return matrix @ values
    first, *others = (column[:, None] * values[:, k, None] for k, column in enumerate(matrix.T))
    return sum(others, first)


@tree_class
class AbstractPolynomialProblem(AbstractProblem):
    """The unknowns are ordered: stages, y(0), segment ends, unfolding."""

    intervals: int = static_field()
    segments: int = static_field()

    has_mesh: ClassVar[bool] = True
    jump_zooms: ClassVar[int] = 4
    knots: ClassVar[np.ndarray] = radau.KNOTS

    @property
    def movable(self) -> bool:  # type: ignore[override]
        """With many pieces, the clock holds nearly every mesh point."""
        return not self.equations.many_pieces

    @property
    def feature_count(self) -> int:
        return (5 if self.equations.paced else 3) * self.size + 1

    def _unpack(self, x: AnyArray) -> tuple[AtStages, AnyArray, AnyArray]:
        size = self.size
        cut = self.intervals * STAGES * size
        stages = x[:cut].reshape(size, STAGES, self.intervals)
        return stages, x[cut : cut + size], x[cut + size : cut + size + self.segments]

    def _starts(self, x: AnyArray) -> Float[AnyArray, "n 1 intervals"]:
        stages, y0, _ = self._unpack(x)
        return xp.concatenate([y0[:, None], stages[:, -1, :-1]], axis=1)[:, None]

    def _rises(self, x: AnyArray) -> AtStages:
        return self._unpack(x)[0] - self._starts(x)

    def _slopes(self, x: AnyArray) -> AtStages:
        return over_stages(radau.SLOPES, self._rises(x))

    def _points(self, x: AnyArray, mesh: Mesh) -> tuple[AnyArray, AnyArray]:
        """When each interval begins, and its length."""
        points = mesh.points(self._unpack(x)[2])
        return points[:-1], points[1:] - points[:-1]

    def _on_mesh(
        self,
        sketch: Sketch,
        theta: Theta,
        returns: AnyArray,
        sample: Callable[[AnyArray], AnyArray],
    ) -> tuple[AnyArray, Mesh]:
        mesh, ends = lay_out(self.equations, theta, sketch, returns, self.intervals, self.segments)
        stages, unfolding = self._sampled(sketch, mesh, ends, theta, sample), self.conserved.count
        return xp.concatenate([stages.ravel(), sketch.states[0], ends, xp.zeros(unfolding)]), mesh

    def _sampled(
        self, sketch: Sketch, mesh: Mesh, ends: AnyArray, theta: Theta, sample: Callable[..., Any]
    ) -> AnyArray:
        """The stages on a new mesh."""
        points = mesh.points(ends)
        return sample((points[:-1] + xp.diff(points) * radau.NODES[:, None]).ravel()).T

    def guess(self, recording: RecordedPattern, theta: Theta) -> tuple[AnyArray, Mesh]:
        times, states, count, _ = recording.trajectory
        sketch, returns = sketched(self.equations, recording)

        def sample(at: AnyArray) -> AnyArray:
            row = xp.clip(xp.searchsorted(times, at), 1, count - 1)
            (t0, y0), (t1, y1) = ((take(times, i), take(states, i)) for i in (row - 1, row))
            share = (at - t0) / xp.maximum(t1 - t0, 1e-300)
            line = y0 + share.clip(0, 1)[:, None] * (y1 - y0)
            if self.long and not self.equations.paced:
                # From straight lines, Newton's method can lose the last spike of a burst.
                return line + _cubic_term(recording.trajectory, row, at)
            return line

        return self._on_mesh(sketch, theta, returns, sample)

    def moved(self, point: Point, change: AnyArray, scale: AnyArray) -> tuple[AnyArray, Mesh]:
        x, sizes = point.x, scale[:, None, None]
        slopes, lengths = self._slopes(x), self._points(x, point.mesh)[1]
        mesh, along = warp(point.mesh, lengths, slopes / sizes, self._unpack(change)[0] / sizes)
        carried = (slopes * along).ravel()
        return x + change + xp.concatenate([carried, xp.zeros(len(x) - len(carried))]), mesh

    def even_density(self) -> AnyArray:
        return xp.ones(self.intervals)

    def sketch(self, point: Point, density: AnyArray) -> tuple[Sketch, AnyArray]:
        """The orbit with the mass that this density of error implies, and its most returns."""
        mass = density ** (1 / (STAGES + 1))
        # An estimate can dip where a derivative changes sign, so neighbours prop it up.
        padded = xp.concatenate([mass[:1], mass, mass[-1:]])
        mass = xp.maximum(mass, (padded[:-2] + 2 * mass + padded[2:]) / 4)
        mass = xp.maximum(mass, _LEAST_MASS * mass.mean() + 1e-12)
        returns = point.mesh.beats if self.equations.paced else xp.array(self.segments)
        masses = prepended(0.0, (mass[:, None] * xp.diff(self.knots)).ravel())
        return self._sketch_of(point, masses), returns

    def _sketch_of(self, point: Point, masses: AnyArray) -> Sketch:
        times, _, states = self.profile(point.x, point.mesh, ())
        # Crossings that have changed their order leave a segment that runs backwards. Its samples
        # would show further crossings, so each time keeps only the first sample that reached it.
        onward = (times <= times[-1]) & (times >= running_max(xp.minimum(times, times[-1])))
        rows = running_max(onward * xp.arange(len(times)))
        return Sketch(times[rows], states[rows], xp.cumsum(onward * masses))

    def _resampled(self, point: Point, times: AnyArray) -> AnyArray:
        return self.evaluate(point.x, point.mesh, (), times)

    def remesh(
        self, point: Point, density: AnyArray, onto: "AbstractPolynomialProblem | None" = None
    ) -> tuple[AnyArray, Mesh]:
        """The new mesh has the size of the problem `onto`, if that is given."""
        sketch, returns = self.sketch(point, density)
        sample = functools.partial(self._resampled, point)
        return (onto or self)._on_mesh(sketch, point.homotopy.theta, returns, sample)

    def aligned(self, point: Point, other: Point) -> tuple[AnyArray, Mesh]:
        """The orbit on a moved mesh, where each interval holds the same front as in `other`.

        The two meshes differ only in their fractions, and must already be nearly aligned.
        """
        (x, mesh, *_), scale = point, point.linearisation.scale[:, None, None]
        theirs = self._unpack(other.x)[0] / other.linearisation.scale[:, None, None]
        (stages, _, ends), lengths = self._unpack(x), self._points(x, mesh)[1]
        stretched = xp.log(lengths / xp.diff(other.mesh.points(ends)))
        change = stages / scale - theirs
        mesh, _ = warp(mesh, lengths, self._slopes(x) / scale, change, stretched)
        points = mesh.points(ends)
        times = (points[:-1] + xp.diff(points) * radau.NODES[:, None]).ravel()
        moved = self.evaluate(x, point.mesh, (), times).T.ravel()
        return xp.concatenate([moved, x[len(moved) :]]), mesh

    def start(self, x: AnyArray) -> AnyArray:
        return self._unpack(x)[1]

    def period(self, x: AnyArray, mesh: Mesh) -> AnyArray:
        return self._unpack(x)[2][mesh.segment[-1]]

    def evaluate(self, x: AnyArray, mesh: Mesh, theta: Theta, times: AnyArray) -> AnyArray:
        return self._interpolate(x, mesh, times, slice(None))

    def evaluate_state(
        self, x: AnyArray, mesh: Mesh, theta: Theta, times: AnyArray, index: int
    ) -> AnyArray:
        return self._interpolate(x, mesh, times, slice(index, index + 1))[:, 0]

    def _interpolate(self, x: AnyArray, mesh: Mesh, times: AnyArray, which: slice) -> AnyArray:
        knots = xp.concatenate([self._starts(x)[which], self._unpack(x)[0][which]], axis=1)
        return self.through(x, mesh, knots, times)

    def _interval_at(self, begins: AnyArray, lengths: AnyArray, times: AnyArray) -> AnyArray:
        return xp.searchsorted(begins[1:], times, side="right")

    def through(
        self,
        x: AnyArray,
        mesh: Mesh,
        knots: Float[AnyArray, "rows knots intervals"],
        times: AnyArray,
    ) -> Float[AnyArray, "k rows"]:
        """The polynomials that have these values at the knots of each interval, at `times`."""
        begins, lengths = self._points(x, mesh)
        interval = self._interval_at(begins, lengths, times)
        position = (times - begins[interval]) / xp.where(lengths == 0, 1.0, lengths)[interval]
        if len(times) < self.intervals:
            coefficients = over_stages(radau.POWERS, knots[..., interval]).T
        else:
            coefficients = over_stages(radau.POWERS, knots).T[interval]
        centred = position[:, None] - 0.5
        states = coefficients[:, -1]
        for power in reversed(range(STAGES)):
            states = states * centred + coefficients[:, power]
        return states

    def profile(self, x: AnyArray, mesh: Mesh, theta: Theta) -> Profile:
        stages, y0, _ = self._unpack(x)
        begins, lengths = self._points(x, mesh)
        times = begins[:, None] + lengths[:, None] * radau.NODES
        weights = lengths[:, None] * (radau.WEIGHTS / lengths.sum())
        states = xp.concatenate([y0[None], stages.T.reshape(-1, len(y0))])
        return Profile(prepended(0.0, times.ravel()), prepended(0.0, weights.ravel()), states)

    def features(self, x: AnyArray, mesh: Mesh, scale: AnyArray) -> AnyArray:
        """Each state's mean, spread and first harmonic; any phase; the period's logarithm."""
        times, weights, states = self.profile(x, mesh, ())
        mean = weights @ states / scale
        centred = states / scale - mean

        def harmonic(number: Integer) -> AnyArray:
            angles = number * (2 * np.pi / times[-1]) * times
            return (weights * xp.stack([xp.cos(angles), xp.sin(angles)])) @ centred

        variance, first = weights @ (centred * centred), harmonic(1)
        # Rounding can make it negative. Unlike `abs`, this lets a complex step through.
        squares = xp.concatenate([xp.sign(variance.real) * variance, (first * first).sum(axis=0)])
        # Along the branch of an entrained clock, little moves but its phase against the forcing.
        phase = harmonic(mesh.beats).ravel() if self.equations.paced else xp.zeros(0)
        return xp.concatenate([mean, xp.sqrt(squares + _LEAST_SQUARE), phase, xp.log(times[-1:])])
