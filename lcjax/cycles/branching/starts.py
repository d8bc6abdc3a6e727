"""Guesses at an orbit that a search would not find: one at a special point, or just past it."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lcjax.arrays import to_numpy
from lcjax.cycles.cycle import Cycle, Discretisation
from lcjax.cycles.discretisation import Task, conserved_of, first_task
from lcjax.cycles.methods import Method
from lcjax.cycles.policy import FULL
from lcjax.cycles.search import cycle_of, new_search
from lcjax.cycles.tracking import guess_integrator, recorded, rule_for
from lcjax.flow.records import Trajectory
from lcjax.flow.section import model_section
from lcjax.flow.simulation import MAX_RETURNS, RecordedPattern, Simulation, begin
from lcjax.models.model import Model, theta_of
from lcjax.results import RESULTS, is_result

#: The blocks of an orbit's features, each with an entry for every state.
SPREAD, HARMONIC = 1, 2
# The returns of an orbit differ in length, but by less than this leaves.
_WHOLE = 0.9
# Samples are counted as the steps of a simulation at this tolerance would be.
_SAMPLED_RTOL = 1e-6


class Orbit(NamedTuple):
    """Samples over one period, and the mesh size that it was solved in, if it was."""

    times: Float[np.ndarray, " k"]
    states: Float[np.ndarray, "k n"]
    returns: int = 1
    sizes: Discretisation | None = None
    fired: np.ndarray | None = None  # as in a `Trajectory`


def _recording(model: Model, orbit: Orbit) -> RecordedPattern:
    trajectory = Trajectory(orbit.times, orbit.states, len(orbit.times), orbit.fired)
    section = model_section(model.equations)
    return to_numpy(RecordedPattern(trajectory, orbit.returns, section, True, _SAMPLED_RTOL))


def simulated(
    model: Model, method: Method, state: np.ndarray, period: float, times: int
) -> RecordedPattern | None:
    """So many `times` the returns in a `period`, from the orbit through `state`."""
    theta = theta_of(model.values)
    integrator = guess_integrator(model.equations, method)
    rule = rule_for(0)._replace(min_returns=np.int64(0), max_returns=np.int64(0))

    def record(run: Simulation, returns: int) -> tuple[Simulation, RecordedPattern]:
        return recorded(integrator, theta, run._replace(pattern=np.int64(returns)), rule)

    # Reach the section, and then count the returns in one period.
    run = begin(model.equations, state, model_section(model.equations))
    while not (model.equations.paced or run.aligned or run.returns > MAX_RETURNS):
        run, _ = record(run, 1)
        if not is_result(run.result, RESULTS.successful):
            return None
    began = float(run.time)
    for returns in range(1, MAX_RETURNS // times + 1):  # noqa: B007
        run, _ = record(run, 1)
        if float(run.time) - began > _WHOLE * period:
            break
    recording = record(run, times * returns)[1]
    return recording if recording.valid else None


def guessed(
    model: Model, method: Method, samples: Orbit | RecordedPattern
) -> tuple[Cycle, np.ndarray]:
    """A cycle that is still to be solved, and its features."""
    recording = _recording(model, samples) if isinstance(samples, Orbit) else samples
    task = first_task(model, method, conserved_of(model, recording)[0], recording, False)
    if isinstance(samples, Orbit) and samples.sizes:
        task = Task.of(
            method, samples.sizes, task.problem.conserved, task.problem.initial_state, task.theta
        )
    problem, states = task.problem, recording.trajectory.states
    scale = np.maximum(problem.scale_of(states), np.abs(problem.initial_state))
    x, mesh = problem.guess(recording, task.theta)
    point = problem.unlinearised(x, mesh, problem.target(task.theta), scale)
    run = begin(problem.equations, problem.initial_state, recording.section)
    search = new_search(FULL, task, point, run)
    cycle = dataclasses.replace(cycle_of(search, RESULTS.not_converged), model=model)
    return cycle, problem.features(x, mesh, scale)


def holding(cycle: Cycle, features: np.ndarray, block: int) -> tuple[Cycle, np.ndarray]:
    """The cycle, and the tangent across which Newton keeps the size of this block of features."""
    own = np.where(np.arange(len(features)) // len(cycle.y0_vector) == block, features, 0.0)
    return cycle, np.append(own / np.linalg.norm(own), 0.0)
