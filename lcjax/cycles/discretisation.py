"""What a cold start learns from the first beats, and the problem that a method makes of it."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from lcjax.arrays import static_field, tree_class, xp
from lcjax.custom_types import AnyArray, Flag, Integer, Real
from lcjax.cycles.cycle import MOST_INTERVALS, Discretisation
from lcjax.cycles.methods import Collocation, Equilibrium, Method, Shooting, looseness
from lcjax.flow import field
from lcjax.flow.integrator import Integrator
from lcjax.flow.simulation import BURST_ORBITS, MAX_RETURNS, RecordedPattern
from lcjax.models.equations import Equations, Theta
from lcjax.models.model import Model, theta_of
from lcjax.models.structure import structure_of
from lcjax.periodic.collocation.equations import CollocationProblem
from lcjax.periodic.collocation.mesh import Sketch, crossings, sketched
from lcjax.periodic.collocation.radau import STAGES
from lcjax.periodic.collocation.resets import ResetCollocationProblem
from lcjax.periodic.collocation.stages import GROUP
from lcjax.periodic.conserved.quantities import Conserved, find_conserved
from lcjax.periodic.equilibrium import EquilibriumProblem
from lcjax.periodic.problem import AbstractProblem, Point
from lcjax.periodic.reset_shooting import ResetShootingProblem
from lcjax.periodic.shooting import SAMPLES, ShootingProblem

# Measured on cardiac models: intervals that meet the default tolerance with room to move, for
# each step of a simulation at that tolerance; and how those steps grow as it is tightened.
_INTERVALS_A_STEP, _STEPS_POWER = 0.16, 0.25
_DEFAULT_RTOL = Collocation().rtol
_FEWEST_INTERVALS = 32
# With up to so many unknowns, a compiled step is four times as fast as Python's loop over kernels.
_FEW_UNKNOWNS = 2000
# With so many states, seeking conserved quantities is a large part of a cold start.
_MANY_STATES = 8
# A mesh may grow to so many intervals for each segment, and that of a long rhythm by this factor.
_MOST_A_SEGMENT, _LONG_GROWTH = 12, 4
# Shooting has room for twice the resets that a simulation met, in multiples of this.
_FEWEST_RESETS = 256
# The fewest intervals for each segment, without resets and with them.
_A_SEGMENT = 2, 4
# Crossings of switches for which a forcing of many pieces leaves room.
_SPARE_CROSSINGS = 4
# A grown mesh aims at this share of the tolerance, so that the next solves fit it too.
_HEADROOM, _LARGEST_GROWTH = 0.1, 2.5
# Tsit5 is stable up to this product of step and rate. An orbit that would force more than
# _STIFF_STEPS on it is left to the stiff solver.
_STABILITY_LIMIT, _STIFF_STEPS = 3.5, 4000
# Newton's steps in shooting are measured against this many solver tolerances: the global error
# of an orbit, magnified by slow modes.
_SHOOTING_SLACK = 100


@tree_class
class Task:
    """A method, the equations that it solves or is judged by, and the parameters to solve at."""

    method: Method = static_field()
    sizes: Discretisation = static_field()
    problem: AbstractProblem
    theta: AnyArray

    @staticmethod
    def of(
        method: Method, sizes: Discretisation, conserved: Conserved, initial: AnyArray, theta: Theta
    ) -> "Task":
        equations = conserved.equations
        rtol, atol = (looseness(method) * each for each in (method.rtol, method.atol))
        common = atol, conserved, initial
        problem: AbstractProblem
        if isinstance(method, Collocation):
            finer = (_DEFAULT_RTOL / rtol) ** (1 / (STAGES + 1))
            least = _A_SEGMENT[bool(equations.resets)] * sizes.segments
            intervals = mesh_size(max(sizes.intervals * finer, least), sizes)
            small = sizes.whole_steps and intervals * STAGES * len(initial) <= _FEW_UNKNOWNS
            # Each number of resets would compile another step.
            small &= equations.resets is None
            # The kernels that serve every mesh take whole groups of intervals.
            intervals += 0 if small else -intervals % GROUP
            kind: Any = ResetCollocationProblem if equations.resets else CollocationProblem
            flags = {"small": small, "long": sizes.long}
            problem = kind(equations, rtol, *common, intervals, sizes.segments, **flags)
        elif isinstance(method, Equilibrium):
            problem = EquilibriumProblem(equations, rtol, *common)
        else:
            max_steps = method.max_steps * (BURST_ORBITS if sizes.long else 1)
            integrator = Integrator(equations, sizes.stiff, rtol, atol, max_steps)
            integrator = integrator.using(method.solver, method.stepsize_controller)
            finder = method.root_finder if isinstance(method, Shooting) else None
            most = _FEWEST_RESETS * math.ceil(2 * sizes.segments / _FEWEST_RESETS)
            with_resets = functools.partial(ResetShootingProblem, most_resets=most)
            kind = with_resets if equations.resets else ShootingProblem
            samples = SAMPLES * (math.ceil(2 * sizes.intervals / SAMPLES) if sizes.long else 1)
            problem = kind(
                equations, _SHOOTING_SLACK * rtol, *common, integrator, samples, root_finder=finder
            )
        return Task(method, sizes, problem, theta)

    def resized(self, sizes: Discretisation) -> "Task":
        """The task on a mesh of another size, for which nothing more is compiled."""
        if (*sizes[:3], sizes.long) == (*self.sizes[:3], self.sizes.long):
            return self
        problem = self.problem
        task = Task.of(self.method, sizes, problem.conserved, problem.initial_state, self.theta)
        if problem.formulas is None:
            return task
        following = dataclasses.replace(task.problem, formulas=problem.formulas)
        return dataclasses.replace(task, problem=following)

    def conserving(self, conserved: Conserved) -> "Task":
        sizes = self.sizes._replace(whole_steps=False)
        return Task.of(self.method, sizes, conserved, self.problem.initial_state, self.theta)

    def refitted(self, y: AnyArray) -> "Task":
        """The task, with conserved quantities that are accurate at its parameters and near `y`."""
        problem = self.problem.refitted(self.theta, y)
        return self if problem is self.problem else dataclasses.replace(self, problem=problem)

    def is_stale(self, y: AnyArray) -> Flag:
        """Whether its conserved quantities are not accurate there."""
        states = xp.stack([self.problem.initial_state, y])
        return self.problem.conserved.is_stale(self.theta, states)


def mesh_size(intervals: float, sizes: Discretisation) -> int:
    """Round a mesh size up. There are few sizes, as a traced solver is compiled for each."""
    most = max(sizes.most_intervals, _MOST_A_SEGMENT * sizes.segments)
    intervals = min(max(intervals, _FEWEST_INTERVALS), most)
    spacing = 2 ** (math.floor(math.log2(intervals)) - 2)
    return math.ceil(intervals / spacing) * spacing


def _clock(equations: Equations, theta: Theta, times: np.ndarray) -> np.ndarray:
    return field.clock_of(equations, theta, times) * equations.paced


def _is_stiff(equations: Equations, theta: Theta, recording: RecordedPattern) -> bool:
    if equations.stiff is not None:
        return equations.stiff
    times, states, *_ = recording.trajectory
    rows = np.searchsorted(times, np.linspace(0, times[-1], 32)).clip(max=len(times) - 1)
    jacobians = field.jacobians(
        equations, theta, _clock(equations, theta, times[rows]), states[rows].T
    )
    rates = np.linalg.eigvals(np.nan_to_num(jacobians.T, posinf=0, neginf=0))
    period = times[-1] / recording.returns if recording.valid else 0.0
    return bool(np.abs(rates).max(axis=1).mean() * period / _STABILITY_LIMIT > _STIFF_STEPS)


def _segment_count(
    segments: int, equations: Equations, theta: Theta, sketch: Sketch, returns: Integer
) -> int:
    """`segments`, grown if this orbit needs it, with room for one more simple beat."""
    switches = structure_of(equations).switches
    needed = int(crossings(equations, theta, sketch, returns).crossed.sum()) if switches else 0
    needed += int(np.isfinite(sketch.resets[0]).sum()) if sketch.resets else 0
    if equations.paced:
        needed += int(returns) * equations.pieces
    if needed + (not equations.paced) <= segments and not (switches and segments < 3):
        return segments
    spare = math.ceil(needed / returns) if equations.paced else 1
    if equations.many_pieces:
        spare = _SPARE_CROSSINGS if switches or equations.triggered else 0
    return needed + spare + (2 if switches else 0)


def sized(
    sizes: Discretisation, equations: Equations, theta: Theta, recording: RecordedPattern
) -> Discretisation:
    """`sizes`, grown if the recorded pattern needs it."""
    if not recording.valid:
        return sizes
    segments = _segment_count(sizes.segments, equations, theta, *sketched(equations, recording))
    steps = recording.trajectory.count * (recording.rtol / _DEFAULT_RTOL) ** _STEPS_POWER
    steps *= _LARGEST_GROWTH if recording.section.slow else 1
    wanted = max(_INTERVALS_A_STEP * steps, _A_SEGMENT[bool(equations.resets)] * segments)
    sizes = sizes._replace(segments=segments, whole_steps=False)
    if recording.section.slow or recording.returns > MAX_RETURNS:
        most = MOST_INTERVALS + int(_LONG_GROWTH * wanted)
        sizes = sizes._replace(most_intervals=max(sizes.most_intervals, most))
    # The estimate is rough, so a mesh that is nearly large enough is kept.
    kept = wanted < 1.2 * sizes.intervals
    return sizes if kept else sizes._replace(intervals=mesh_size(wanted, sizes))


def enlarged(task: Task, point: Point, error: Real) -> Discretisation:
    """Sizes that should bring the error of a solution, in tolerances, well within one."""
    problem, sizes, theta = task.problem, task.sizes, point.homotopy.theta
    assert isinstance(problem, CollocationProblem)
    sketch, returns = problem.sketch(point, problem.even_density())
    # A crossing for which the mesh had no segment is an error that no more intervals remove.
    segments = _segment_count(sizes.segments, problem.equations, theta, sketch, returns)
    sizes = sizes._replace(segments=segments, whole_steps=False)
    factor = min((float(error) / _HEADROOM) ** (1 / (STAGES + 1)), _LARGEST_GROWTH)
    return sizes._replace(intervals=mesh_size(sizes.intervals * factor, sizes))


def remeshed(old: AbstractProblem, new: AbstractProblem, point: Point) -> Point:
    """`point`, on a mesh of another size."""
    assert isinstance(old, CollocationProblem) and isinstance(new, CollocationProblem)
    x, mesh = old.remesh(point, old.even_density(), onto=new)
    return new.unlinearised(x, mesh, point.homotopy, point.linearisation.scale)


def conserved_along(
    equations: Equations, theta: Theta, initial: np.ndarray, times: np.ndarray, states: np.ndarray
) -> Conserved:
    """The quantities that are conserved round this orbit and the `initial` state."""
    clock = np.append(0.0, _clock(equations, theta, times))
    return find_conserved(equations, theta, np.vstack([initial, states]), clock)


@functools.lru_cache(maxsize=16)
def _remembered(equations: Equations, initial: bytes, zeros: bytes) -> list[Conserved]:
    """What the first cold start found, from this state and with these parameters at zero."""
    return []


def conserved_of(model: Model, recording: RecordedPattern) -> tuple[Conserved, bool]:
    """The quantities that the first beats conserve, and whether they are an earlier start's.

    Those are fitted to these parameters and beats, and sought again if the search shows the need.
    """
    equations, theta = model.equations, theta_of(model.values)
    initial, (times, states, *_) = np.asarray(model.initial_vector), recording.trajectory
    remembers = equations.conserved is None and len(initial) >= _MANY_STATES and recording.valid
    known = _remembered(equations, initial.tobytes(), (theta == 0).tobytes()) if remembers else []
    if known:
        ends = np.stack([initial, states[-1]])
        if not (conserved := known[0].refitted(theta, ends)).is_stale(theta, ends):
            return conserved, True
    conserved = conserved_along(equations, theta, initial, times, states)
    known[:] = [conserved]
    return conserved, False


def first_task(
    model: Model, method: Method, conserved: Conserved, recording: RecordedPattern, continued: bool
) -> Task:
    """Stiffness and mesh sizes, from the first simulated beats.

    Only if its cycle may be `continued` is it worth compiling whole steps for a small problem.
    """
    equations, theta = model.equations, theta_of(model.values)
    initial = np.asarray(model.initial_vector)
    least = Discretisation(_is_stiff(equations, theta, recording), 0, 1)
    sizes = sized(least, equations, theta, recording)
    sizes = sizes._replace(intervals=mesh_size(sizes.intervals, sizes), whole_steps=continued)
    return Task.of(method, sizes, conserved, initial, theta)
