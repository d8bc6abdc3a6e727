"""The two drivers of a search: one on the host, which can grow the mesh, and one compiled."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lcjax.control import finite, one_at_a_time, select, strongly_typed, when
from lcjax.cycles import search
from lcjax.cycles.cycle import Carried, Cycle, Survey
from lcjax.cycles.derivative import timing
from lcjax.cycles.methods import Method
from lcjax.cycles.search import DIRECT, DONE, TRACK, Status
from lcjax.cycles.survey import enlarged, problem_of, sized
from lcjax.flow.section import Section
from lcjax.flow.simulation import Recording, Simulation, begin
from lcjax.models.model import Model
from lcjax.periodic.collocation import CollocationProblem
from lcjax.periodic.problem import AbstractProblem, Point
from lcjax.periodic.shooting import ShootingProblem, Shot
from lcjax.results import RESULTS, result_name

_MOST_GROWTHS = 4


class Outcome(NamedTuple):
    """What a `Cycle` is made of besides its point: its public fields, then those it carries."""

    public: tuple[Any, Array, Array, Array, Array, dict[str, Array]]
    carried: tuple[Section, Any, Any, Array, Array]


def outcome_of(
    problem: AbstractProblem, point: Point, status: Status, run: Simulation, result: Any
) -> Outcome:
    """Where there is no solution, the period and the state are those that simulation reached."""
    stats = {"orbits": run.laps, "steps": run.steps, "simulated_time": run.time}
    stats |= status.work._asdict() | {"fallback": status.fallback, "error": status.error}
    verdict = status.verdict
    solved = status.solved & (result != RESULTS.not_periodic)
    simulated = jnp.where((run.known > 0) & (result != RESULTS.at_rest), run.period(), 0.0)
    found = timing(problem, point.x, point.mesh, verdict.section)
    period, origin, y0 = finite(select(solved, found, (simulated, 0.0, run.y)))
    public = result, period, y0, point.mesh.beats, verdict.multipliers, stats
    return strongly_typed(
        Outcome(public, (verdict.section, origin, solved, verdict.drift, verdict.laps))
    )


def as_cycle(
    model: Model,
    method: Method,
    survey: Survey,
    problem: AbstractProblem,
    point: Point,
    outcome: Outcome,
) -> Cycle:
    return Cycle(model, *outcome.public, method, survey, Carried(problem, point, *outcome.carried))


@jax.jit
def _concluded(problem: AbstractProblem, point: Point, status: Status, run: Simulation) -> Outcome:
    return outcome_of(problem, point, status, run, search.conclusion(status, run))


@functools.partial(jax.jit, static_argnames="reusable")
def _opening(
    problem: AbstractProblem,
    y0: Array,
    section: Section,
    solved: Array,
    hurried: Array,
    reusable: bool,
) -> tuple[Status, Simulation]:
    return strongly_typed(
        (search.first_status(problem, section, solved, reusable, hurried), begin(y0, section))
    )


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


def _opened(
    problem: AbstractProblem, start: Cycle, hurried: bool
) -> tuple[Status, Simulation, Point | None]:
    """Begin from `start`: from its solution if `problem` can use that, else from its state."""
    old, point, section, _, solved, *_ = start._carried
    same = old is problem or jax.tree.structure(old) == jax.tree.structure(problem)  # type: ignore[operator]
    converted: Point | None = point if same else None
    if not same and old.periodic and isinstance(problem, ShootingProblem):
        shot = problem.shot(section, start._carried.laps, point.linearisation.scale)
        converted = _shot_at(problem, start.y0, start.period, shot, point.setting.theta)
    if not same and isinstance(old, CollocationProblem) and isinstance(problem, CollocationProblem):
        converted = remeshed(old, problem, point)
    warm = solved if converted is not None else np.False_
    status, run = _opening(problem, start.y0, section, warm, np.bool_(hurried), same)
    return status, run, converted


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
    hurried: bool = False,
) -> Cycle:
    """Search from a cycle or from the first beats, compiling only the steps that are taken.

    A later `first_attempt` simulates for longer before it turns to Newton.
    """
    recording = None
    if isinstance(start, Cycle):
        status, run, point = _opened(problem, start, hurried)
    else:
        run, recording = start
        status, point = _opening(problem, run.y, run.section, np.False_, np.False_, False)[0], None
    if first_attempt:
        status = status._replace(attempts=jnp.array(first_attempt, int))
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
            if larger != survey and result_name(status.verdict.result) == "inaccurate":
                old, problem = problem, problem_of(model, method, larger, problem.conserved)
                survey, point = larger, remeshed(old, problem, point)
                stage, growths = DIRECT, growths + 1
                status = status._replace(stage=np.int64(stage), linearised=np.False_)
    assert point is not None
    return as_cycle(model, method, survey, problem, point, _concluded(problem, point, status, run))


@functools.partial(jax.jit, static_argnames=("method", "hurried"))
def compiled(
    model: Model,
    theta: Array,
    method: Method,
    problem: AbstractProblem,
    start: Cycle,
    hurried: bool,
) -> Cycle:
    """The same search as one traceable function. It holds each step once."""
    whole = one_at_a_time(functools.partial(_whole_search, method, hurried))
    return as_cycle(model, method, start._survey, problem, *whole(problem, theta, start))


def _whole_search(
    method: Method, hurried: bool, problem: AbstractProblem, theta: Array, start: Cycle
) -> tuple[Point, Outcome]:
    status, run, point = _opened(problem, start, hurried)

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
    return point, _concluded(problem, point, status, run)
