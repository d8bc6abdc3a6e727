"""The two drivers of a search: one on the host, which can grow the mesh, and one compiled."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lcjax.compiling.program import program
from lcjax.continuation.follow import Arrival
from lcjax.control import finite, one_at_a_time, select, strongly_typed, when
from lcjax.cycles import search
from lcjax.cycles.cycle import Carried, Cycle, Survey
from lcjax.cycles.derivative import timing
from lcjax.cycles.methods import Method
from lcjax.cycles.search import DIRECT, DONE, TRACK, WARM, Status
from lcjax.cycles.survey import Growth, as_wanted, enlarged, problem_of, sized
from lcjax.flow.section import Section
from lcjax.flow.simulation import Recording, Simulation, begin
from lcjax.models.model import Model, theta_of
from lcjax.periodic.collocation import CollocationProblem
from lcjax.periodic.problem import AbstractProblem, Point
from lcjax.periodic.shooting import ShootingProblem, Shot
from lcjax.results import RESULTS, result_name

_MOST_GROWTHS = 4
_Search = tuple[Status, Simulation, Point]


class Options(NamedTuple):
    """What a caller inside lcjax can ask of a search on the host."""

    hurried: bool = False  # after a short path and a few simulated beats
    first_attempt: int = 0  # a later one simulates for longer before it turns to Newton
    growth: Growth = as_wanted
    continued: bool = False  # other searches will start from the result
    meanwhile: Callable[[Cycle], None] = lambda shapes: None


class Outcome(NamedTuple):
    """What a `Cycle` is made of besides its point: its public fields, then those it carries."""

    public: tuple[Any, Array, Array, Array, Array, dict[str, Array]]
    carried: tuple[Section, Any, Any, Array, Array]


class Ending(NamedTuple):
    """Where a simulation got to, and what that took."""

    y: Array
    period: Array
    change: Array
    laps: Array
    steps: Array
    time: Array


@program(hot=False)
def ending_of(run: Simulation) -> Ending:
    period = jnp.where(run.known > 0, run.period(), 0.0)
    return Ending(run.y, period, run.change, run.laps, run.steps, run.time)


def outcome_of(
    problem: AbstractProblem, point: Point, status: Status, run: Ending, result: Any
) -> Outcome:
    """Where there is no solution, the period and the state are those that simulation reached."""
    stats = {"orbits": run.laps, "steps": run.steps, "simulated_time": run.time}
    stats |= status.work._asdict() | {"fallback": status.fallback, "error": status.error}
    verdict = status.verdict
    solved = status.solved & (result != RESULTS.not_periodic)
    simulated = jnp.where(result == RESULTS.at_rest, 0.0, run.period)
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


@program(hot=False)
def _concluded(problem: AbstractProblem, point: Point, status: Status, run: Ending) -> Outcome:
    return outcome_of(problem, point, status, run, search.conclusion(status, run.change))


@program("max_steps")
def _assessed(
    problem: AbstractProblem, status: Status, arrival: Arrival, run: Ending, max_steps: int
) -> tuple[Status, Outcome]:
    """`search.assess`, with the outcome should that be the end. It saves a dispatch."""
    status = search.assess(problem, status, arrival, max_steps)
    return status, _concluded(problem, arrival.point, status, run)


def _made_finite(point: Point) -> Point:
    """`finite`, which on the host is quicker than compiling it."""
    return jax.device_put(jax.tree.map(lambda leaf: np.nan_to_num(leaf, posinf=0, neginf=0), point))


@program("warm", "linearised", "hurried", hot=False)
def _blanks(
    problem: AbstractProblem, section: Section, warm: bool, linearised: bool, hurried: bool
) -> tuple[Status, Ending]:
    status = search.first_status(problem, section, warm, linearised, hurried)
    return strongly_typed((status, ending_of(begin(problem.initial_state, section))))


_openings: dict[Any, tuple[Status, Ending]] = {}


def _opening(
    problem: AbstractProblem, y0: Array, section: Section, *flags: bool
) -> tuple[Status, Ending]:
    """The first status on the host. It is kept, as making it costs as much as a Jacobian."""
    key = y0.shape, problem.conserved.count, problem.has_phase, flags
    if key not in _openings:
        _openings[key] = _blanks(problem, section, *flags)
    status, ending = _openings[key]
    return status._replace(verdict=status.verdict._replace(section=section)), ending._replace(y=y0)


@program(hot=False)
def _shot_at(problem: ShootingProblem, y0: Array, period: Array, shot: Shot, theta: Array) -> Point:
    return search.unlinearised(
        problem, problem.at(y0, period), shot, problem.target(theta), shot.scale
    )


@program(hot=False)
def remeshed(old: CollocationProblem, new: CollocationProblem, point: Point) -> Point:
    """`point`, on a mesh of another size."""
    x, mesh = old.remesh_onto(new, point.x, point.mesh, point.setting.theta, old.even_density())
    return search.unlinearised(new, x, mesh, point.setting, point.linearisation.scale)


@program(hot=False)
def _levelled(problem: AbstractProblem, theta: Array, run: Simulation) -> Simulation:
    return run._replace(y=problem.onto_level(run.y, theta))


def _converted(problem: AbstractProblem, start: Cycle) -> tuple[Point | None, bool]:
    """The solution of `start` in the form of `problem`, if any, and whether its factors fit."""
    old, point, section, *_ = start._carried
    if old is problem or jax.tree.structure(old) == jax.tree.structure(problem):  # type: ignore[operator]
        return point, True
    if old.periodic and isinstance(problem, ShootingProblem):
        shot = problem.shot(section, start._carried.laps, point.linearisation.scale)
        return _shot_at(problem, start.y0, start.period, shot, point.setting.theta), False
    if isinstance(old, CollocationProblem) and isinstance(problem, CollocationProblem):
        return remeshed(old, problem, point), False
    return None, False


def _tracked(
    problem: AbstractProblem, theta: Array, status: Status, run: Simulation, method: Method
) -> tuple[Simulation, Recording]:
    if problem.conserved.count:
        run = when(run.laps == 0, lambda run: _levelled(problem, theta, run), run)
    scout = search.scout_of(problem.equations, method)
    return search.track(scout, theta, run, status.attempts, status.max_pattern)


def on_host(
    model: Model,
    method: Method,
    survey: Survey,
    problem: AbstractProblem,
    start: Cycle | tuple[Simulation, Recording],
    options: Options,
) -> Cycle:
    """Search from a cycle or from the first beats, compiling only the steps that are taken."""
    theta, growth, max_steps = theta_of(model.values), options.growth, method.max_steps
    alone = not isinstance(start, Cycle) and not options.continued
    from_guess = search.solve_from_guess if alone else search.solve_stage
    run = recording = point = outcome = None
    if isinstance(start, Cycle):
        point, linearised = _converted(problem, start)
        warm = point is not None and bool(start._carried.solved)
        y0, section = start.y0, start._carried.section
    else:
        run, recording = start
        y0, section, warm, linearised = run.y, run.section, False, False
    status, ending = _opening(problem, y0, section, warm, linearised, options.hurried)
    if options.first_attempt:
        status = status._replace(attempts=jnp.array(options.first_attempt, int))
    if recording is not None:
        # Each of the usual steps compiles while the next is traced.
        after, guess = search.restart.prepare(problem, theta, status, run, recording)
        arrival = from_guess.prepare(problem, theta, after, guess, max_steps)
        shapes = _assessed.prepare(problem, after, arrival, ending, max_steps)[1]
        options.meanwhile(as_cycle(model, method, survey, problem, arrival.point, shapes))
    stage, growths = WARM if warm else TRACK, 0
    while stage != DONE:
        if stage == TRACK:
            run = begin(y0, section) if run is None else run
            if recording is None:
                run, recording = _tracked(problem, theta, status, run, method)
                survey = growth(survey, sized(survey, model.equations, theta, recording))
                problem = problem_of(model, method, survey, problem.conserved)
            status, point = search.restart(problem, theta, status, run, recording)
            recording, outcome, ending = None, None, ending_of(run)
        else:
            solver = from_guess if stage == DIRECT else search.solve_stage
            arrival = solver(problem, theta, status, point, max_steps)
            status, outcome = _assessed(problem, status, arrival, ending, max_steps)
            point = arrival.point if status.solved else _made_finite(arrival.point)
        stage = int(status.stage)
        if stage == DONE and float(status.error) > 1 and growths < _MOST_GROWTHS:
            larger = growth(survey, enlarged(survey, float(status.error)))
            inaccurate = result_name(status.verdict.result) == "inaccurate"
            if inaccurate and larger.intervals > survey.intervals:
                old, problem = problem, problem_of(model, method, larger, problem.conserved)
                survey, point = larger, remeshed(old, problem, point)
                stage, growths = DIRECT, growths + 1
                status = status._replace(stage=jax.device_put(np.int64(stage)))
                status = status._replace(linearised=jax.device_put(np.False_))
    assert point is not None
    outcome = outcome or _concluded(problem, point, status, ending)
    return as_cycle(model, method, survey, problem, point, outcome)


@functools.partial(jax.jit, static_argnames="method")
def compiled(model: Model, method: Method, problem: AbstractProblem, start: Cycle) -> Cycle:
    """The same search as one traceable function. It holds each step once."""
    whole = one_at_a_time(functools.partial(_whole_search, method))
    found = whole(problem, theta_of(model.values), start)
    return as_cycle(model, method, start._survey, problem, *found)


def _whole_search(
    method: Method, problem: AbstractProblem, theta: Array, start: Cycle
) -> tuple[Point, Outcome]:
    point, linearised = _converted(problem, start)
    section, warm = start._carried.section, start._carried.solved & (point is not None)
    status = search.first_status(problem, section, warm, linearised)
    status, run = strongly_typed((status, begin(start.y0, section)))

    def retrack(state: _Search) -> _Search:
        status, run, _ = state
        run, recording = _tracked(problem, theta, status, run, method)
        status, point = search.restart(problem, theta, status, run, recording)
        return status, run, point

    def solve(state: _Search) -> _Search:
        status, run, point = state
        status, point = search.advance(problem, theta, status, point, method.max_steps)
        return status, run, point

    def turn(state: _Search) -> _Search:
        state = when(state[0].stage == TRACK, retrack, state)
        return when((state[0].stage != TRACK) & (state[0].stage != DONE), solve, state)

    if point is None:
        shapes = jax.eval_shape(retrack, (status, run, None))[2]
        point = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    status, run, point = jax.lax.while_loop(
        lambda state: state[0].stage != DONE, turn, (status, run, point)
    )
    return point, _concluded(problem, point, status, ending_of(run))
