"""Steps along a branch."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from lcjax.arrays import to_numpy
from lcjax.continuation.spectrum import Spectrum
from lcjax.continuation.step import WORN, Tangent, along_position, predicted, step
from lcjax.cycles.adjoint import Measure
from lcjax.cycles.branching.hopf import Hopf, hopf_near
from lcjax.cycles.branching.refinement import refined_spectrum
from lcjax.cycles.branching.starts import Orbit
from lcjax.cycles.branching.summary import Summary, summary_of
from lcjax.cycles.cycle import Cycle, View
from lcjax.cycles.discretisation import Task, enlarged, remeshed
from lcjax.flow.section import Section
from lcjax.models.model import theta_of
from lcjax.periodic.collocation.pivoted import PivotedProblem
from lcjax.periodic.collocation.radau import STAGES
from lcjax.periodic.newton import FINAL, Iterate, Path, Request, initial_iterate
from lcjax.results import RESULTS, is_result

# Solves of one point, between which conserved quantities follow the parameter.
_MOST_REFITS = 4
_JACOBIANS_A_STEP = 5
# Multipliers that the monodromy may have wrong by more than this are refined. So are the next
# point's, for as long as refining changes them by more than the second.
_DOUBTFUL, _MISLEADING = 1e-3, 1e-4
# Beyond this multiplier, a solve that does not pivot has too few digits left for Newton's method.
_REPELLING = 1e9
#: A branch whose tangent has less than this along the parameter is vertical, as on a canard.
VERTICAL = 1e-5


class BranchPoint(NamedTuple):
    """A solved point to step from."""

    iterate: Iterate
    summary: Summary
    spectrum: Spectrum


def reversed_point(solution: BranchPoint) -> BranchPoint:
    """The same point, pointing the other way."""
    return solution._replace(summary=solution.summary._replace(tangent=-solution.summary.tangent))


@dataclasses.dataclass
class Stepper:
    """Steps in one parameter, whose value is `value + position * span`. Its mesh can grow."""

    cycle: Cycle
    value: float
    direction: np.ndarray  # of the vector of all parameters, for each unit of the value
    span: float
    measure: Measure
    vertical: float = VERTICAL

    def __post_init__(self) -> None:
        problem, self.first_point, self.first_section, *_ = to_numpy(self.cycle._carried)
        self.problem, self.sizes = problem.following(self.cycle.model), self.cycle._discretisation
        self.periodic, self.has_phase = problem.periodic, problem.has_phase
        self.rtol, self.rate = problem.rtol, 1.0
        self.fault: str | None = None  # of the resets, if that is why a step last failed
        self.misled = False  # by the last monodromy
        self.repels = False  # whether the last solution had a multiplier above `_REPELLING`
        scale = self.first_point.linearisation.scale
        self.first_scale = np.maximum(scale, np.abs(problem.initial_state))
        self.aim(theta_of(self.cycle.model.values), self.direction, self.first_scale)

    def measure_by(self, scale: np.ndarray) -> np.ndarray:
        """Use these sizes of the states for arclength. Gives what that multiplies a place by."""
        ratio = self.path.scale / scale
        self.path: Path = self.path._replace(scale=scale)
        # Features come in blocks of one for each state, then any period, then the position.
        blocks = (self.problem.feature_count - self.periodic) // len(scale)
        return np.append(np.tile(ratio, blocks), np.ones(self.periodic + 1))

    def aim(self, theta: np.ndarray, direction: np.ndarray, scale: np.ndarray) -> None:
        """Step along another line of parameters from now on."""
        origin, along = map(self.problem.target, (theta, self.span * direction))
        self.path = Path(origin, along, scale)

    def settle(self, tangent: Tangent | None) -> BranchPoint | None:
        """Solve from the cycle without moving along `tangent`, by default the parameter's."""
        tangent = along_position(self.problem) if tangent is None else tangent
        iterate = initial_iterate(self.problem, self.first_point)
        solution = self._solve(iterate, self.first_section, 0.0, tangent)
        if solution is not None and not self.problem.periodic and len(solution.spectrum.values):
            self.rate = float(np.median(np.abs(solution.spectrum.values))) or 1.0
            spectrum = Spectrum.of(solution.summary.matrix, False, self.rate)
            solution = solution._replace(spectrum=spectrum)
        return solution

    def settle_at(self, value: float, cycle: Cycle, tangent: Any) -> BranchPoint | None:
        """`settle`, from a guess at another value that is on the first cycle's mesh."""
        iterate = initial_iterate(self.problem, cycle._carried.point)
        iterate = iterate._replace(position=np.float64((value - self.value) / self.span))
        return self._solve(iterate, self.first_section, 0.0, tangent)

    def advance(
        self, solution: BranchPoint, length: float, by_arclength: bool = True
    ) -> BranchPoint | None:
        """The solution a step further on, or None if Newton fails."""
        if (start := self._on_present_mesh(solution)) is None:
            return None
        tangent = start.summary.tangent if by_arclength else along_position(self.problem)
        return self._solve(start.iterate, start.summary.section, length, tangent)

    def beside(self, solution: BranchPoint, shift: float) -> BranchPoint | None:
        """A solution at the same parameter, from the guess for a parameter that is `shift` on."""
        if (start := self._on_present_mesh(solution)) is None:
            return None
        iterate, problem = start.iterate, self.problem
        point = predicted(problem, iterate.point, shift * iterate.sensitivity, self.path.scale)[0]
        guess = iterate._replace(point=point)
        return self._solve(guess, start.summary.section, 0.0, along_position(problem))

    def _on_present_mesh(self, solution: BranchPoint) -> BranchPoint | None:
        iterate, summary, _ = solution
        if (own := self.problem_for(solution)) is self.problem:
            return solution
        point = remeshed(own, self.problem, iterate.point)
        iterate = initial_iterate(self.problem, point)._replace(position=iterate.position)
        return self._solve(iterate, summary.section, 0.0, summary.tangent)

    def refine(self, solution: BranchPoint) -> bool:
        """Make all later steps accurate enough to remove the error of this one, if a mesh can."""
        if not self.periodic:
            return False
        task = Task(self.cycle.method, self.sizes, self.problem, self.path.origin.theta)
        larger = task.resized(enlarged(task, solution.iterate.point, solution.summary.error))
        self.problem, self.sizes = larger.problem, larger.sizes
        return larger is not task

    def least_pace(self, solution: BranchPoint) -> float:
        """How much of its swing the orbit would cover in a period, at its lowest speed."""
        times, states, *_ = self.orbit_of(solution)
        swing = np.ptp(states, axis=0) + self.rtol * solution.iterate.point.linearisation.scale
        moves, gaps = np.abs(np.diff(states, axis=0) / swing).max(axis=1), np.diff(times)
        return float(np.where(gaps > 0, moves / gaps, np.inf).min() * times[-1])

    def orbit_of(self, solution: BranchPoint) -> Orbit:
        x, mesh, homotopy, _ = solution.iterate.point
        problem = self.problem_for(solution)
        times, _, states = problem.profile(x, mesh, homotopy.theta)
        returns = int(solution.summary.beats) if not self.has_phase else self.sizes.segments
        fired = None
        if problem.equations.resets:
            fired = np.full(len(times), -1)
            fired[STAGES::STAGES] = problem.fired(x, mesh, homotopy.theta)
        return Orbit(times, states, returns, self.sizes, fired)

    def hopf_near(self, position: float, state: np.ndarray, period: float) -> Hopf | None:
        theta = self.path.at(position).theta
        conserved = self.problem.refitted(theta, state).conserved
        return hopf_near(self.cycle.model, conserved, theta, state, period)

    def problem_for(self, solution: BranchPoint) -> Any:
        """The problem with the mesh size that `solution` was solved on."""
        problem: Any = self.problem
        if not self.periodic:
            return problem
        mesh = solution.iterate.point.mesh
        sizes = {"intervals": len(mesh.piece), "segments": len(mesh.ending)}
        same = all(getattr(problem, name) == size for name, size in sizes.items())
        return problem if same else dataclasses.replace(problem, **sizes)

    def _solve(
        self, iterate: Iterate, section: Section, length: float, first: Tangent
    ) -> BranchPoint | None:
        """Step along the tangent `first`, and correct across it."""
        across = first
        pivots = self.periodic and (abs(first[-1]) < self.vertical or self.repels)
        for _ in range(_MOST_REFITS):
            problem = self.problem
            # A solution holds its own Jacobian, which can begin a step unless its mesh is worn.
            refresh = (length == 0) | (iterate.error > WORN) | pivots
            request = Request(across, FINAL, refresh, np.True_, _JACOBIANS_A_STEP)
            solver = PivotedProblem.of(problem) if pivots else problem
            reached = step(solver, self.path, iterate, *to_numpy((length, request)), wait=False)
            if pivots:
                point = PivotedProblem.unpivoted(reached[0].point)
                reached = reached[0]._replace(point=point), *reached[1:]
            summary = summary_of(problem, self.path, reached[0], across, section)
            iterate, converged, work = to_numpy(reached)
            self.last_tangent = summary.tangent
            if not (converged and np.isfinite([summary.place, summary.tangent]).all()):
                return None
            if not is_result(summary.fault, RESULTS.successful) and summary.error <= 1:
                # A reset that is missing or spare is one whose threshold the step has grazed.
                together = is_result(summary.fault, RESULTS.simultaneous_resets)
                self.fault = "simultaneous_resets" if together else "grazing"
                return None
            self.problem = problem.refitted(iterate.point.homotopy.theta, summary.y0)
            if self.problem is problem:
                break
            length, across = 0.0, self.last_tangent if first[:-1].any() else first
        x, mesh, homotopy, _ = iterate.point
        view = View(problem, x, mesh, homotopy.theta, summary.origin, np.True_, summary.y0)
        summary = summary._replace(
            measured=self.measure(view, mesh.beats), jacobians=work.jacobians
        )
        spectrum = self._spectrum(first, iterate, summary)
        self.repels = bool(np.abs(spectrum.values).max(initial=0) > _REPELLING)
        return BranchPoint(iterate, summary, spectrum)

    def _spectrum(self, before: Tangent, iterate: Iterate, summary: Summary) -> Spectrum:
        """That of the monodromy, unless there is a reason to doubt it."""
        plain = Spectrum.of(summary.matrix, self.periodic, self.rate)
        # A step past a Hopf point lands on the equilibrium, which has no direction of flow.
        at_rest = (summary.high - summary.low < self.rtol * self.first_scale).all()
        if not (self.periodic and len(plain.values)) or (self.has_phase and at_rest):
            return plain
        # Only a step that is vertical at both ends is more than a fold.
        vertical = max(abs(before[-1]), abs(summary.tangent[-1])) < self.vertical
        if summary.doubt < _DOUBTFUL and not (vertical or self.misled):
            return plain
        spectrum = refined_spectrum(self.problem, iterate.point)
        self.misled = spectrum is None or spectrum.distance(plain) > _MISLEADING
        return plain._replace(trusted=False) if spectrum is None else spectrum
