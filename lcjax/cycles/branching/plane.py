"""Solutions over a plane of two parameters, each reached by the step that branches take.

They form a surface in the features and the parameters. A point of it is predicted along the tangent
plane, and corrected on a line of parameters. The line is chosen so that this stays regular where
the surface folds, and at a cusp.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lcjax.continuation.step import predicted
from lcjax.cycles.adjoint import Measure
from lcjax.cycles.branching.stepper import BranchPoint, Stepper
from lcjax.cycles.cycle import Cycle


class SurfacePoint(NamedTuple):
    """A solution, and the surface round it."""

    solution: BranchPoint
    place: Float[np.ndarray, " features+2"]  # the features, then the position in the plane
    basis: Float[np.ndarray, "features+2 2"]  # of the tangent plane, and orthonormal
    shifts: Float[np.ndarray, "2 2"]  # the change of position that gives each of its columns
    sensitivities: Float[np.ndarray, "2 unknowns"]  # by the position


class Plane:
    """The parameters `theta + position @ directions`, where `theta` is the cycle's."""

    def __init__(
        self, cycle: Cycle, directions: Float[np.ndarray, "2 theta"], measure: Measure
    ) -> None:
        # Every step along a curve of folds is vertical, so that says nothing of the multipliers.
        self.stepper = Stepper(cycle, 0.0, directions[0], 1.0, measure, vertical=0.0)
        self.theta, self.directions = self.stepper.path.origin.theta, directions

    def settle(self) -> SurfacePoint | None:
        """Solve from the cycle, which is at a special point in the first parameter."""
        solution = self.stepper.settle(None)
        if solution is None or solution.summary.error > 1:
            # At a fold that fails or has no bound on its error, but finds the branch's direction.
            solution = self.stepper.settle(self.stepper.last_tangent)
        if (solution := self._accurate(solution)) is None:
            return None
        return self._charted(solution, np.array([float(solution.summary.position), 0.0]))

    def advance(self, origin: SurfacePoint, move: np.ndarray) -> SurfacePoint | None:
        """The solution near `origin.place + move`, or None if Newton fails."""
        shift = origin.shifts @ (origin.basis.T @ move)
        iterate, problem = origin.solution.iterate, self.stepper.problem_for(origin.solution)
        scale = self.stepper.path.scale
        point = predicted(problem, iterate.point, shift @ origin.sensitivities, scale)[0]
        # The parameter that the surface is best described by stays fixed. The other is free.
        lines, _, combinations = np.linalg.svd(origin.basis[-2:])
        line, across = lines[:, 1], origin.basis @ combinations[1]
        tangent = np.append(across[:-2], across[-2:] @ line)
        position = origin.place[-2:] + shift
        self.stepper.aim(self.theta + position @ self.directions, line @ self.directions, scale)
        iterate = iterate._replace(point=point, position=np.float64(0))
        summary = origin.solution.summary._replace(tangent=tangent)
        reached = self.stepper.advance(BranchPoint(iterate, summary, origin.solution.spectrum), 0.0)
        if (reached := self._accurate(reached)) is None:
            return None
        return self._charted(reached, position + float(reached.summary.position) * line)

    def rescaled(self, here: SurfacePoint, ratio: np.ndarray) -> SurfacePoint | None:
        """`here`, after `Stepper.measure_by` has given this `ratio`."""
        summary = here.solution.summary._replace(place=ratio * here.solution.summary.place)
        return self._charted(here.solution._replace(summary=summary), here.place[-2:])

    def _accurate(self, solution: BranchPoint | None) -> BranchPoint | None:
        """The solution, on a larger mesh if its error needs one."""
        stepper = self.stepper
        while solution is not None and solution.summary.error > 1:
            solution = stepper.advance(solution, 0.0) if stepper.refine(solution) else None
        return solution

    def _charted(self, solution: BranchPoint, position: np.ndarray) -> SurfacePoint | None:
        problem, point = self.stepper.problem_for(solution), solution.iterate.point
        by_residual = (problem.slope(point, problem.target(each)) for each in self.directions)
        sensitivities = np.array([-problem.solve(point, each) for each in by_residual])
        slopes = [problem.feature_slope(point, self.stepper.path.scale, x) for x in sensitivities]
        columns = np.vstack([np.transpose(slopes), np.eye(2)])
        if not (np.isfinite(columns).all() and solution.spectrum.trusted):
            return None
        basis, triangle = np.linalg.qr(columns)
        place = np.append(solution.summary.place[:-1], position)
        return SurfacePoint(solution, place, basis, np.linalg.pinv(triangle, 0), sensitivities)
