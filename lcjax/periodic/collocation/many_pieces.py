"""Collocation for a forcing of many pieces, at a cost in proportion to their number.

The equation of a segment's end on the clock has no other unknown in it. So its correction is known
before the solve and goes to the right side, and only the ends at switches stay in the dense border.
"""

from typing import Any, ClassVar

from lcjax.arrays import appended, replaced, tree_class, xp
from lcjax.custom_types import AnyArray, Real
from lcjax.periodic.collocation.equations import CollocationProblem
from lcjax.periodic.collocation.kernels import AtStages
from lcjax.periodic.collocation.mesh import CLOCK, Mesh, SparseSpread, spread_of
from lcjax.periodic.problem import Linearisation, Point, Transitions


def _sparse(mesh: Mesh) -> SparseSpread:
    assert isinstance(mesh.spread, SparseSpread)
    return mesh.spread


def _from_clock(mesh: Mesh, ends: AnyArray) -> AnyArray:
    """What the `ends` outside the border contribute to the mesh times."""
    return mesh.spread @ replaced(ends, _sparse(mesh).bordered, 0.0)


@tree_class
class ManyPiecesProblem(CollocationProblem):
    """The unknowns and equations of `CollocationProblem`, on a mesh with a `SparseSpread`."""

    # The clock holds nearly every mesh point.
    movable: ClassVar[bool] = False

    def _narrow(self, mesh: Mesh) -> CollocationProblem:
        """The problem in the border's ends alone, and one more."""
        common = self.equations, self.rtol, self.atol, self.conserved, self.initial_state
        return CollocationProblem(*common, self.intervals, len(_sparse(mesh).bordered) + 1)

    def _narrow_mesh(self, mesh: Mesh, clock: AnyArray) -> Mesh:
        """The mesh of that problem. Its last end, at a value of one, adds the times `clock`."""
        segment, fraction, bordered = _sparse(mesh)
        return mesh._replace(
            spread=xp.column_stack([spread_of(segment, fraction, bordered), clock]),
            ending=appended(mesh.ending[bordered], CLOCK),
            last=appended(mesh.last[bordered], self.intervals - 1),
        )

    def _narrow_point(self, point: Point) -> Point:
        clock = _from_clock(point.mesh, self._unpack(point.x)[2])
        x = self._narrowed(point.x, point.mesh, 1.0)
        return point._replace(x=x, mesh=self._narrow_mesh(point.mesh, clock))

    def _around_ends(self, vector: AnyArray, count: int) -> list[AnyArray]:
        """What comes before the `count` ends in `vector`, those ends, and what follows."""
        stop = len(vector) - self.conserved.count
        return xp.split(vector, [stop - count, stop])

    def _narrowed(self, vector: AnyArray, mesh: Mesh, extra: float) -> AnyArray:
        before, ends, after = self._around_ends(vector, self.segments)
        return xp.concatenate([before, ends[_sparse(mesh).bordered], xp.full(1, extra), after])

    def linearise(self, point: Point) -> Linearisation:
        problem = self._narrow(point.mesh)
        linearisation = problem.linearise(self._narrow_point(point))
        before, ends, after = self._around_ends(linearisation.weights, problem.segments)
        weights = xp.concatenate([before, xp.full(self.segments, ends[-1]), after])
        return linearisation._replace(weights=weights)

    def blank_factors(self, x: AnyArray, mesh: Mesh) -> tuple[Any, Any]:
        return self._narrow(mesh).blank_factors(x, mesh)

    def transitions(self, point: Point, part: tuple[Real, Real] | None = None) -> Transitions:
        return self._narrow(point.mesh).transitions(self._narrow_point(point), part)

    def _solve(
        self, point: Point, collocation: AtStages, rest: AnyArray
    ) -> tuple[AnyArray, AtStages]:
        mesh, timing = point.mesh, point.linearisation.factors.eliminated.timing
        problem, ends = self._narrow(mesh), self._around_ends(rest, self.segments)[1]
        shifts = _from_clock(mesh, ends)
        right = collocation + timing[0] * xp.diff(shifts) + timing[1] * shifts[:-1]
        narrow = point._replace(mesh=self._narrow_mesh(mesh, xp.zeros(self.intervals + 1)))
        solved, local = problem._solve(narrow, right, self._narrowed(rest, mesh, 0.0))
        before, own, after = self._around_ends(solved, problem.segments)
        return xp.concatenate(
            [before, replaced(ends, _sparse(mesh).bordered, own[:-1]), after]
        ), local

    def moved(self, point: Point, change: AnyArray, scale: AnyArray) -> tuple[AnyArray, Mesh]:
        return point.x + change, point.mesh

    def period(self, x: AnyArray, mesh: Mesh) -> AnyArray:
        return self._unpack(x)[2][_sparse(mesh).segment[-1]]
