"""Collocation whose linear solve stays accurate on a canard. It runs from Python only.

The ordinary solve carries a change forwards through the mesh, and so loses as many digits as the
orbit's neighbours gain on it along the way. Here the ends of all intervals are unknowns of one
sparse system, which is factorised with pivoting.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from lcjax.arrays import tree_class
from lcjax.custom_types import AnyArray
from lcjax.periodic.collocation import kernels
from lcjax.periodic.collocation.equations import CollocationProblem
from lcjax.periodic.collocation.kernels import AtStages
from lcjax.periodic.collocation.mesh import PHASE
from lcjax.periodic.collocation.resets import ResetCollocationProblem
from lcjax.periodic.problem import Linearisation, Point

# At a fixed parameter a canard's Jacobian is singular to far below rounding, and Keller's bordering
# would cancel every digit. A random matrix of rank one and this size, added to it, leaves seven
# digits and is too small to slow Newton's method.
_REGULARISATION = 1e-9


class _Border(NamedTuple):
    """In place of the border's `inverse`: the factors of the whole system, and its scaling."""

    inverse: AnyArray
    factors: Any  # None if the system is singular
    row_sizes: np.ndarray
    sizes: np.ndarray


def _with_border(linearisation: Linearisation, border: Any) -> Linearisation:
    return linearisation._replace(factors=linearisation.factors._replace(border=border))


@tree_class
class PivotedProblem(CollocationProblem):
    """The sparse system's unknowns are y(0), each interval's end, and the rest of the border."""

    @staticmethod
    def of(problem: CollocationProblem) -> "PivotedProblem":
        fields = {each.name: getattr(problem, each.name) for each in dataclasses.fields(problem)}
        fields["small"] = False
        return (_PivotedResetProblem if problem.equations.resets else PivotedProblem)(**fields)

    @staticmethod
    def unpivoted(point: Point) -> Point:
        """A point that this problem has linearised, with the factors of the ordinary one."""
        inverse = point.linearisation.factors.border.inverse
        return point._replace(linearisation=_with_border(point.linearisation, inverse))

    def linearise(self, point: Point) -> Linearisation:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        linearisation = super().linearise(point)
        periods = np.full(len(point.mesh.bordered), self.period(point.x, point.mesh))
        states = np.tile(linearisation.scale, self.intervals + 1)
        sizes = np.concatenate([states, periods, np.ones(self.conserved.count)])
        matrix = self._matrix(point._replace(linearisation=linearisation)) * sizes
        row_sizes = abs(matrix).max(axis=1).toarray().ravel()
        # One more unknown and equation add the matrix of rank one, without filling this one.
        column, row = np.random.default_rng(0).normal(size=(2, len(sizes))) * _REGULARISATION**0.5
        blocks = [[matrix / row_sizes[:, None], column[:, None]], [row[None], -np.ones((1, 1))]]
        try:
            factors = splu(sparse.block_array(blocks, format="csc"))
        except RuntimeError:
            factors = None
        border = _Border(linearisation.factors.border, factors, row_sizes, sizes)
        return _with_border(linearisation, border)

    def _matrix(self, point: Point) -> Any:
        """Its rows are the intervals, periodicity, the bordered ends and the conserved levels."""
        from scipy import sparse

        eliminated, timings = point.linearisation.factors.eliminated, self._timings(point.mesh)
        size, ends = self.size, self.intervals * self.size
        by_timing = [kernels.solve_stages(self.equations, eliminated, x) for x in eliminated.timing]
        by_border = np.einsum("tni,tib->inb", np.array(by_timing)[:, :, -1], timings)
        transitions = kernels.transitions_of(eliminated).mT
        carried = sparse.block_diag([*transitions, sparse.coo_array((0, size))])
        by_states = sparse.eye_array(ends, ends + size, k=size) - carried
        rest = np.hstack([-by_border.reshape(ends, -1), np.zeros((ends, self.conserved.count))])
        rows = sparse.hstack([by_states, rest]), self._border_rows(point, by_timing[0])
        return sparse.coo_array(sparse.vstack(rows))

    def _border_rows(self, point: Point, by_length: AtStages) -> np.ndarray:
        """`by_length` is how the stages of each interval follow its length."""
        x, mesh, homotopy, linearisation = point
        size, factors, count = self.size, linearisation.factors, self.conserved.count
        ending, last = mesh.in_border(mesh.ending), mesh.in_border(mesh.last)
        rows = size + len(ending) + count
        by_states, by_rest = (
            np.zeros((rows, self.intervals + 1, size)),
            np.zeros((rows, rows - size)),
        )
        by_states[:size, 0] = -(1 + homotopy.shift) * np.eye(size)
        by_states[:size, -1] = np.eye(size)
        by_rest[:size, len(ending) :] = linearisation.unfolding
        by_states[rows - count :, 0] = self.conserved.normals(self.start(x), homotopy.theta)
        own = np.arange(len(ending))
        by_time = self.switch_gradients(point, self._intervals(point))[0]
        by_states[size + own, last + 1] = factors.switch_normals
        by_rest[size + own, own] = np.where(ending < 0, 1.0, by_time)
        for row in size + own[ending == PHASE]:
            by_states[row] = np.vstack([factors.phase_response, np.zeros(size)])
            by_lengths = (linearisation.phase_condition.normal * by_length).sum(axis=(0, 1))
            by_rest[row, own] = by_lengths @ self._timings(mesh)[0]
            if (of_ends := linearisation.phase_condition.of_ends) is not None:
                by_rest[row, own] += of_ends
        return np.hstack([by_states.reshape(rows, -1), by_rest])

    def _condensed(
        self, point: Point, collocation: AtStages, rest: list[AnyArray]
    ) -> tuple[AtStages, AnyArray, AnyArray]:
        (periodicity, times, levels), mesh = rest, point.mesh
        eliminated, border = (
            point.linearisation.factors.eliminated,
            point.linearisation.factors.border,
        )
        local = kernels.solve_stages(self.equations, eliminated, collocation)
        if self.has_phase:
            phase = np.vdot(point.linearisation.phase_condition.normal, local)
            times = times - (mesh.ending == PHASE) * phase
        right = np.concatenate([local[:, -1].T.ravel(), periodicity, mesh.in_border(times), levels])
        right = np.append(right / border.row_sizes, 0.0)
        scaled = np.nan * right if border.factors is None else border.factors.solve(right)
        cuts = [self.size, (self.intervals + 1) * self.size]
        first, ends, others = np.split(scaled[:-1] * border.sizes, cuts)
        return local, np.concatenate([first, others]), ends.reshape(-1, self.size)


@tree_class
class _PivotedResetProblem(PivotedProblem, ResetCollocationProblem):
    """The jumps are in the transition matrices, so nothing more is needed."""
