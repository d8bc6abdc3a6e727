"""The two drivers of a search: one on the host, which can grow the mesh, and one compiled."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lcjax.control import finite, strongly_typed, when
from lcjax.cycles import search
from lcjax.cycles.cycle import Carried, Cycle, Survey
from lcjax.cycles.methods import Method
from lcjax.cycles.search import DIRECT, DONE, TRACK, Status
from lcjax.cycles.survey import enlarged, problem_of, sized
from lcjax.flow.section import Section
from lcjax.flow.simulation import Recording, Simulation, begin
from lcjax.models.model import Model
from lcjax.periodic.collocation import CollocationProblem
from lcjax.periodic.problem import AbstractProblem, Point
from lcjax.periodic.shooting import ShootingProblem, Shot
from lcjax.results import RESULTS

_MOST_GROWTHS = 4


class Outcome(NamedTuple):
    """Everything that a `Cycle` is made of, but for its factors."""

    result: Any
    period: Array
    y0: Array
    beats: Array
    multipliers: Array
    stats: dict[str, Array]
    section: Section
    solved: Array
    drift: Array
    laps: Array


def outcome_of(status: Status, run: Simulation, beats: Array, result: Any) -> Outcome:
    """The outcome, with the period and state that simulation reached in place of the solution's."""
    stats = {"orbits": run.laps, "steps": run.steps, "simulated_time": run.time}
    stats |= status.work._asdict() | {"fallback": status.fallback, "error": status.error}
    verdict = status.verdict
    solved = status.solved & (result != RESULTS.not_periodic)
    period = jnp.where((run.known > 0) & (result != RESULTS.at_rest), run.period(), 0.0)
    return Outcome(
        result, finite(period), run.y, beats, verdict.multipliers, stats, verdict.section, solved, verdict.drift, verdict.laps
    )  # fmt: skip


def as_cycle(
    model: Model,
    method: Method,
    survey: Survey,
    problem: AbstractProblem,
    point: Point,
    outcome: Outcome,
) -> Cycle:
    """A cycle whose `period` and `y0` are still to be read from `point` by `attach`."""
    origin = outcome.stats["error"]  # any scalar will do until then
    carried = Carried(problem, point, outcome.section, origin, *outcome[-3:])
    return Cycle(model, *outcome[:6], method, survey, carried)


@jax.jit
def _concluded(status: Status, run: Simulation, beats: Array) -> Outcome:
    return strongly_typed(outcome_of(status, run, beats, search.conclusion(status, run)))


@functools.partial(jax.jit, static_argnames="reusable")
def _opening(
    problem: AbstractProblem, y0: Array, section: Section, solved: Array, reusable: bool
) -> tuple[Status, Simulation]:
    return strongly_typed((search.first_status(problem, section, solved, reusable), begin(y0, section)))


@jax.jit
def _shot_at(problem: ShootingProblem, y0: Array, period: Array, shot: Shot, theta: Array) -> Point:
    return search.unlinearised(
        problem, problem.at(y0, period), shot, problem.target(theta), shot.scale
    )


@jax.jit
def remeshed(old: CollocationProblem, new: CollocationProblem, point: Point) -> Point:
    """`point`, on a mesh of another size."""
    x, mesh = old.remesh_onto(new, point.x, point.mesh, point.setting.theta, old.even_density())
    return search.unlinearised(new, x, mesh, point.setting, point.linearisation.scale)


@jax.jit
def _levelled(problem: AbstractProblem, theta: Array, run: Simulation) -> Simulation:
    return run._replace(y=problem.onto_level(run.y, theta))


def _opened(problem: AbstractProblem, start: Cycle) -> tuple[Status, Simulation, Point | None]:
    """Begin from `start`: from its solution if `problem` can use that, else from its state."""
    old, point, section, _, solved, *_ = start._carried
    same = jax.tree.structure(old) == jax.tree.structure(problem)
    converted: Point | None = point if same else None
    if not same and old.periodic and isinstance(problem, ShootingProblem):
        shot = problem.shot(section, start._carried.laps, point.linearisation.scale)
        converted = _shot_at(problem, start.y0, start.period, shot, point.setting.theta)
    if not same and isinstance(old, CollocationProblem) and isinstance(problem, CollocationProblem):
        converted = remeshed(old, problem, point)
    warm = solved if converted is not None else np.False_
    return *_opening(problem, start.y0, section, warm, same), converted


def _tracked(
    problem: AbstractProblem, theta: Array, status: Status, run: Simulation, method: Method
) -> tuple[Simulation, Recording]:
    if problem.conserved.count:
        run = when(run.laps == 0, lambda run: _levelled(problem, theta, run), run)
    scout = search.scout_of(problem.equations, method)
    return search.track(scout, theta, run, status.attempts, status.max_pattern)


def on_host(
    model: Model,
    theta: Array,
    method: Method,
    survey: Survey,
    problem: AbstractProblem,
    start: Cycle | tuple[Simulation, Recording],
    first_attempt: int = 0,
) -> Cycle:
    """Search from a cycle or from the first beats, compiling only the steps that are taken.

    A later `first_attempt` simulates for longer before it turns to Newton.
    """
    recording = None
    if isinstance(start, Cycle):
        status, run, point = _opened(problem, start)
    else:
        run, recording = start
        status, point = _opening(problem, run.y, run.section, np.False_, False)[0], None
    status = status._replace(attempts=np.int64(first_attempt))
    stage, growths = int(status.stage), 0
    while stage != DONE:
        if stage == TRACK:
            if recording is None:
                run, recording = _tracked(problem, theta, status, run, method)
                survey = sized(survey, model.equations, theta, recording)
                problem = problem_of(model, method, survey, problem.conserved)
            status, point = search.restart(problem, theta, status, run, recording)
            recording = None
        else:
            status, point = search.advance(problem, theta, status, point, method.max_steps)
        stage = int(status.stage)
        if stage == DONE and float(status.error) > 1 and growths < _MOST_GROWTHS:
            larger = enlarged(survey, float(status.error))
            if larger != survey and status.verdict.result == RESULTS.inaccurate:
                old, problem = problem, problem_of(model, method, larger, problem.conserved)
                survey, point = larger, remeshed(old, problem, point)
                stage, growths = DIRECT, growths + 1
                status = status._replace(stage=np.int64(stage))
    assert point is not None
    return as_cycle(
        model, method, survey, problem, point, _concluded(status, run, point.mesh.beats)
    )


@functools.partial(jax.jit, static_argnames="method")
def compiled(
    model: Model, theta: Array, method: Method, problem: AbstractProblem, start: Cycle
) -> Cycle:
    """The same search as one traceable function. It holds each step once."""
    status, run, point = _opened(problem, start)

    def retrack(state: tuple[Status, Simulation, Any]) -> tuple[Status, Simulation, Point]:
        status, run, _ = state
        run, recording = _tracked(problem, theta, status, run, method)
        status, point = search.restart(problem, theta, status, run, recording)
        return status, run, point

    def solve(state: tuple[Status, Simulation, Point]) -> tuple[Status, Simulation, Point]:
        status, run, point = state
        status, point = search.advance(problem, theta, status, point, method.max_steps)
        return status, run, point

    def turn(state: tuple[Status, Simulation, Point]) -> tuple[Status, Simulation, Point]:
        state = when(state[0].stage == TRACK, retrack, state)
        return when((state[0].stage != TRACK) & (state[0].stage != DONE), solve, state)

    if point is None:
        shapes = jax.eval_shape(retrack, (status, run, None))[2]
        point = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    status, run, point = jax.lax.while_loop(
        lambda state: state[0].stage != DONE, turn, (status, run, point)
    )
    outcome = _concluded(status, run, point.mesh.beats)
    return as_cycle(model, method, start._survey, problem, point, outcome)
