"""Standard and Tracking: simulate until the state at time zero stops changing."""

import dataclasses
from typing import Any

import numpy as np

from lcjax.arrays import to_jax, tracing, xp
from lcjax.compiling.host import numpy_or_jit
from lcjax.control import finite, first_that_holds, one_at_a_time, select, when
from lcjax.custom_types import AnyArray, Result
from lcjax.cycles.bursts import survey
from lcjax.cycles.classification import classify
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.discretisation import Task, sized
from lcjax.cycles.legs import one_return
from lcjax.cycles.methods import AbstractSimulation, Tracking, fixed_beats
from lcjax.cycles.policy import FULL
from lcjax.cycles.search import TRACKING, cycle_of, new_search
from lcjax.cycles.tracking import guess_integrator, is_at_equilibrium, recorded_returns
from lcjax.flow.section import Section
from lcjax.flow.simulation import FOREVER, MAX_RETURNS, Rule, begin, simulate
from lcjax.models.angles import shortest
from lcjax.periodic.conserved.review import with_restored
from lcjax.periodic.problem import Point
from lcjax.periodic.shooting import ShootingProblem
from lcjax.results import AT_RESETS, RESULTS, is_result

_DEFAULT_SECONDS = 10_000.0
# A longer pattern must change this much less than a shorter one. Otherwise an alternation that is
# slowly dying away would pass for alternans.
_CONTRAST = 1e-4
# The stopping rule can be met far from the cycle, if a mode is slow or the states are small. A
# run is no success if Newton would still move a state by this share of its size.
_FAR = 1e-2
# A rhythm that ends its time changing by this share of its swing is not periodic.
_IRREGULAR = 1e-3
_UNSETTLED = RESULTS.not_periodic, RESULTS.not_converged, RESULTS.drifting


@numpy_or_jit()
def settle(task: Task, y0: AnyArray, section: Section) -> Cycle:
    """Simulate, then linearise the last orbit to see what was reached. Only Tracking uses `y0`."""
    cycle = one_at_a_time(_settle)(task, y0, section)
    if not tracing() and task.problem.has_phase and is_result(cycle.result, *_UNSETTLED):
        return _on_slow_section(task, cycle)
    if tracing() or not (task.problem.equations.paced and is_result(cycle.result, RESULTS.neutral)):
        return cycle
    problem, point = cycle._carried[:2]
    times, _, states = problem.profile(point.x, point.mesh, task.theta)
    conserved = with_restored(problem.conserved, task.theta, problem.initial_state, times, states)
    if conserved is problem.conserved:
        return cycle
    return _settle(task.conserving(conserved), y0, section)


def _on_slow_section(task: Task, cycle: Cycle) -> Cycle:
    """Simulate again if the rhythm has bursts, whose spikes are too many to show a pattern."""
    equations, y = task.problem.equations, np.asarray(cycle.y0_vector)
    if fixed_beats(task.method) or (section := cycle._carried.section).slow:
        return cycle
    integrator = guess_integrator(equations, task.method)
    seen = survey(integrator, task.theta, begin(equations, y, section))
    if seen.section:
        run = one_return(integrator, task.theta, seen.run._replace(section=seen.section))[0]
        if burst := recorded_returns(integrator, task.theta, run, 1):
            task = task.resized(sized(task.sizes, equations, task.theta, burst))
            return _settle(task, y, seen.section)
    result: Result = to_jax(RESULTS.not_converged)
    unsure = seen.unfinished and is_result(cycle.result, RESULTS.not_periodic)
    return dataclasses.replace(cycle, result=result) if unsure else cycle


def _settle(task: Task, y0: AnyArray, section: Section) -> Cycle:
    method, problem, theta = task.method, task.problem, task.theta
    assert isinstance(method, AbstractSimulation) and isinstance(problem, ShootingProblem)
    max_time = method.max_time or _DEFAULT_SECONDS / min(problem.equations.seconds, 1.0)
    rule = Rule(method.change, _CONTRAST, False, 1, 2**40, MAX_RETURNS, max_time)
    y0 = problem.onto_level(y0, theta) if isinstance(method, Tracking) else problem.initial_state
    run = begin(problem.equations, y0, section)
    if beats := fixed_beats(method):
        rule = Rule(0.0, _CONTRAST, False, beats, beats, 1, method.max_time or FOREVER)
        # Only crossings of the given section may count as returns.
        run = run._replace(patience=np.int64(method.max_steps), aligned=np.True_)
    run = simulate(problem.integrator, theta, run, rule)
    resting = not problem.equations.paced and is_result(run.result, RESULTS.at_rest)
    stuck = when(resting, lambda _: ~is_at_equilibrium(problem.integrator, theta, run), np.False_)
    run = run._replace(result=select(stuck, RESULTS.not_converged, run.result))
    broken = ~is_result(run.result, RESULTS.successful)
    repeating = ~broken & (run.known > 0)

    low, high = run.extremes()
    shot = problem.shot(run.section, run.pattern, problem.scale_of(xp.stack([low, high])))
    x = problem.at(run.y, run.period())
    point = problem.unlinearised(x, shot, problem.target(theta), shot.scale)
    search = new_search(FULL, task, finite(point), run)._replace(fallback=TRACKING)
    if beats:
        kind = search.kind._replace(multipliers=xp.zeros(0, complex))
        result = first_that_holds(
            (repeating, RESULTS.not_settled), (broken, run.result), otherwise=RESULTS.not_converged
        )
        return cycle_of(search._replace(solved=repeating, kind=kind), result)
    change = shortest(problem.equations.angles, run.y - run.history.starts[run.pattern - 1])

    def examine(_: Any) -> tuple[Point, Any, AnyArray, AnyArray]:
        linearisation = problem.linearise(point)
        examined = point._replace(linearisation=linearisation)
        remaining = problem.solve(examined, xp.concatenate([change, xp.zeros(len(x) - len(y0))]))
        distance = xp.abs(problem.start(remaining) / linearisation.scale).max()
        error = xp.abs(problem.error(examined)[0] * linearisation.weights).max()
        error = xp.nan_to_num(error, nan=np.finfo(float).max)
        return examined, classify(problem, examined, run.section, change), distance, error

    zero = np.float64(0)
    point, kind, distance, error = when(repeating, examine, (point, search.kind, zero, zero))
    irregular = repeating & (run.change > _IRREGULAR * (high - low).sum()) & ~run.is_one_way()
    result = first_that_holds(
        (broken, run.result),
        (is_result(kind.result, RESULTS.drifting), RESULTS.drifting),
        (~run.settled & irregular, RESULTS.not_periodic),
        (~run.settled, RESULTS.not_converged),
        (~is_result(kind.result, RESULTS.successful), kind.result),
        (~(distance < _FAR), RESULTS.not_converged),
        (error > 1, RESULTS.inaccurate),
        otherwise=RESULTS.successful,
    )
    solved = repeating & run.settled & ~is_result(result, RESULTS.drifting) & ~kind.singular
    solved &= ~is_result(result, *AT_RESETS)
    search = search._replace(point=finite(point), kind=kind, linearised=repeating, error=error)
    return cycle_of(search._replace(solved=solved), result)
