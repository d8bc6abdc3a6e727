"""The way from a period doubling onto the branch of twice the period."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lcjax.compiling.program import program
from lcjax.cycles import search
from lcjax.cycles.branching.stepper import BranchPoint, Stepper
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.discretisation import first_task
from lcjax.cycles.drivers import as_cycle, ending_of, outcome_of
from lcjax.cycles.methods import Method
from lcjax.flow.section import model_section
from lcjax.flow.simulation import MAX_LAPS, RecordedLaps, Simulation, begin, simulate_and_record
from lcjax.models.model import Model, theta_of
from lcjax.periodic.problem import AbstractProblem, Point
from lcjax.results import RESULTS

# The first doubled orbit differs from the single one by this share of a state's size, at most.
_SPLIT = 0.02
# The two halves of a doubled orbit differ in length, but by less than this leaves.
_WHOLE = 0.9


@program(hot=False)
def _whole_mode(problem: AbstractProblem, point: Point, mode: Array) -> Array:
    """How all unknowns move when the orbit fails to close by `mode`."""
    residual = lambda gap: problem.residual(  # noqa: E731
        point.x, point.mesh, point.setting._replace(gap=gap), point.linearisation.gauge
    )
    return problem.solve(
        point.mesh, point.linearisation, jax.jvp(residual, (0 * mode,), (mode,))[1]
    )


def alternating_state(stepper: Stepper, solution: BranchPoint) -> np.ndarray:
    """A state just off a cycle that has a multiplier of -1, in the direction of that mode."""
    problem, point = stepper.problem_for(solution), solution.anchor.iterate.point
    values, vectors = np.linalg.eig(np.asarray(point.linearisation.monodromy))
    mode = _whole_mode(problem, point, vectors[:, np.argmin(np.abs(values + 1))].real)
    scale = np.maximum(point.linearisation.scale, np.abs(problem.initial_state))
    size = np.abs(problem.profile(mode, point.mesh, point.setting.theta).states / scale).max()
    return np.asarray(problem.start(point.x + _SPLIT / size * mode))


@program(hot=False)
def _guessed(
    problem: AbstractProblem, recording: RecordedLaps, theta: Array
) -> tuple[Point, Array]:
    scale = jnp.maximum(
        problem.scale_of(recording.trajectory.states), jnp.abs(problem.initial_state)
    )
    x, mesh = problem.guess(recording, theta)
    # The first harmonic is the only feature that tells the two halves of the orbit apart.
    features = problem.features(x, mesh, scale)
    harmonic = jnp.where(jnp.arange(len(features)) // len(scale) == 2, features, 0.0)
    heading = jnp.append(harmonic / jnp.linalg.norm(harmonic), 0.0)
    return search.unlinearised(problem, x, mesh, problem.target(theta), scale), heading


_outcome = program(hot=False)(outcome_of)


def doubled(
    model: Model, method: Method, state: np.ndarray, period: float
) -> tuple[Cycle, np.ndarray] | None:
    """A guess at the doubled cycle through `state`, and the heading that keeps its halves apart."""
    theta = theta_of(model.values)
    integrator = search.guess_integrator(model.equations, method)
    rule = search.rule_for(np.int64(0), np.int64(MAX_LAPS))._replace(
        min_laps=np.int64(0), max_laps=np.int64(0)
    )

    def record(run: Simulation, laps: int) -> tuple[Simulation, RecordedLaps]:
        return simulate_and_record(
            integrator, theta, run._replace(pattern=jnp.array(laps, int)), rule
        )

    # Reach the section, and then count the laps in one period.
    run = begin(jnp.asarray(state), model_section(model.equations))
    while not (model.equations.paced or run.aligned or run.laps > MAX_LAPS):
        run, _ = record(run, 1)
        if run.result != RESULTS.successful:
            return None
    began = float(run.time)
    for laps in range(1, MAX_LAPS // 2 + 1):  # noqa: B007
        run, _ = record(run, 1)
        if float(run.time) - began > _WHOLE * period:
            break
    run, recording = record(run, 2 * laps)
    if not recording.valid:
        return None
    task = first_task(model, method, recording)
    problem = task.problem
    point, heading = _guessed(problem, recording, theta)
    status = search.first_status(problem, recording.section, False, False)
    outcome = _outcome(problem, point, status, ending_of(run), RESULTS.not_converged)
    return as_cycle(task, point, outcome), np.asarray(heading)
